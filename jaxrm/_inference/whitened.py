"""The base of the methods that refine a Laplace fit, in the coordinates that it whitens."""

from typing import Any, NamedTuple, Self

from jaxtyping import Array, Float

from jaxrm._inference.base import Diagnostics, Inference
from jaxrm._inference.gaussian import Gaussian
from jaxrm._inference.laplace import Laplace
from jaxrm._model.program import Latents, Program, Target
from jaxrm._problem import Observation, Setting


class Whitened(NamedTuple):
    frame: Gaussian
    own: Any  # the method's own state, which moves with the frame as data arrive

    def latents(self, whitened: Float[Array, " D"]) -> Latents:
        return self.frame.point + self.frame.shift + self.frame.root @ whitened


class Refinement(Inference):
    laplace: Laplace

    def prepare(self, program: Program, setting: Setting) -> Self:
        return self._with(laplace=Laplace().examine(program, setting)[0])

    def absorb(self, target: Target, state: Whitened, seen: Observation) -> Whitened:
        return state._replace(frame=self.laplace.absorb(target, state.frame, seen))

    def update(self, target: Target, state: Whitened) -> tuple[Whitened, Diagnostics]:
        frame, diagnostics = self.laplace.update(target, state.frame)
        return state._replace(frame=frame), diagnostics
