"""The base of NUTS and SVI, which work in the coordinates that a Laplace fit whitens."""

from typing import Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrm._core.problem import Observation, Setting
from jaxrm._inference.base import Diagnostics, Inference
from jaxrm._inference.enumeration import Enumerable
from jaxrm._inference.gauss_newton import LaplaceState
from jaxrm._inference.laplace import Laplace
from jaxrm._model.program import Latents, Program, Target
from jaxrm._model.standardise import PartialCentring

Inner = TypeVar("Inner")


class PreconditionedState(NamedTuple, Generic[Inner]):
    laplace: LaplaceState
    data_precision: Latents | None  # see `PartialCentring`; a linear program needs none
    inner: Inner  # the method's own state, in whitened coordinates

    def unwhiten(
        self, target: Target, whitened: Float[Array, " D"]
    ) -> tuple[Latents, PartialCentring | None]:
        """The arguments of `target.run` and `target.log_density` at a whitened point."""
        mode = self.laplace.mode
        move = self.laplace.mean_offset + self.laplace.covariance_factor @ whitened
        if self.data_precision is None:
            return mode + move, None

        def loc_and_scale(position: Latents) -> tuple[Latents, Latents]:
            run = target.run(position)
            return run.loc, run.scale

        at_mode, change = jax.jvp(loc_and_scale, (mode,), (move,))
        centring = PartialCentring(mode, at_mode[0], at_mode[1], self.data_precision, move)
        # Without its linear part the change of variables is the identity to first order, so the
        # Laplace fit still whitens the result.
        linear_part = jax.jvp(centring.conditional, at_mode, change)[1][0]
        return mode + move, centring._replace(residual=move - linear_part)


class Preconditioned(Enumerable[PreconditionedState[Inner]]):
    """Keeps a Laplace fit up to date. A subclass adds its own state, from `init_inner`."""

    laplace: Laplace

    def prepare(self, program: Program, setting: Setting) -> Inference:
        return self.preconditioned(program, setting).enumerating(program)

    def preconditioned(self, program: Program, setting: Setting) -> Self:
        return self.replace(laplace=Laplace().examine(program, setting)[0])

    def init(self, target: Target, key: PRNGKeyArray) -> PreconditionedState[Inner]:
        laplace = self.laplace.init(target, key)
        precision = None if self.laplace.linear else jnp.zeros_like(laplace.mode)
        return PreconditionedState(laplace, precision, self.init_inner(target.size, key))

    def init_inner(self, size: int, key: PRNGKeyArray) -> Inner:
        raise NotImplementedError

    def log_weight(self, target: Target, state: PreconditionedState[Inner]) -> Float[Array, ""]:
        return self.laplace.log_weight(target, state.laplace)

    def absorb(
        self, target: Target, state: PreconditionedState[Inner], seen: Observation
    ) -> PreconditionedState[Inner]:
        return state._replace(laplace=self.laplace.absorb(target, state.laplace, seen))

    def update(
        self, target: Target, state: PreconditionedState[Inner]
    ) -> tuple[PreconditionedState[Inner], Diagnostics]:
        laplace, diagnostics = self.laplace.update(target, state.laplace)
        if state.data_precision is not None:
            jacobian = target.outputs_and_jacobian(laplace.mode)[1]
            precision = jacobian**2 @ laplace.output_curvature
            state = state._replace(data_precision=jnp.nan_to_num(precision, posinf=0))
        return state._replace(laplace=laplace), diagnostics
