"""The base of the methods that refine a Laplace fit, in the coordinates that it whitens."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrm._core.problem import Observation, Setting
from jaxrm._inference.base import Diagnostics, Inference
from jaxrm._inference.gaussian import Gaussian, columns
from jaxrm._inference.laplace import Laplace
from jaxrm._model.latents import Anchor
from jaxrm._model.program import Latents, Program, Target


class Whitened(NamedTuple):
    frame: Gaussian
    data: Latents | None  # see `Anchor`; a linear program needs none
    own: Any  # the method's own state, which moves with the frame as data arrive

    def locate(self, target: Target, whitened: Float[Array, " D"]) -> tuple[Latents, Anchor | None]:
        """The arguments of `target.run` and `target.log_density` at a whitened point."""
        point, move = self.frame.point, self.frame.shift + self.frame.root @ whitened
        if self.data is None:
            return point + move, None
        place, change = jax.jvp(lambda at: target.run(at)[-2:], (point,), (move,))
        anchor = Anchor(point, place[0], place[1], self.data, move)
        # To first order the anchor changes nothing, so the frame still whitens the result.
        drift = jax.jvp(anchor.conditional, place, change)[1][0]
        return point + move, anchor._replace(rest=move - drift)


class Refinement(Inference):
    laplace: Laplace

    def prepare(self, program: Program, setting: Setting) -> Self:
        return self.replace(laplace=Laplace().examine(program, setting)[0])

    def init(self, target: Target, key: PRNGKeyArray) -> Whitened:
        frame = self.laplace.init(target, key)
        data = None if self.laplace.linear else jnp.zeros_like(frame.point)
        return Whitened(frame, data, self.init_own(len(frame.point), key))

    def init_own(self, size: int, key: PRNGKeyArray) -> Any:
        raise NotImplementedError

    def absorb(self, target: Target, state: Whitened, seen: Observation) -> Whitened:
        return state._replace(frame=self.laplace.absorb(target, state.frame, seen))

    def update(self, target: Target, state: Whitened) -> tuple[Whitened, Diagnostics]:
        frame, diagnostics = self.laplace.update(target, state.frame)
        if state.data is not None:
            data = columns(target, frame.point, jnp.eye(len(frame.point))) ** 2 @ frame.weights
            state = state._replace(data=jnp.nan_to_num(data, posinf=0))
        return state._replace(frame=frame), diagnostics
