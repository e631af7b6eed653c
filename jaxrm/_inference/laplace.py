"""The Laplace approximation, for any program."""

import dataclasses
import math
import warnings
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxrm._core import checks, rng
from jaxrm._core.problem import Observation, Setting
from jaxrm._inference import gauss_newton
from jaxrm._inference.base import Diagnostics, Inference
from jaxrm._inference.block_laplace import BlockLaplace
from jaxrm._inference.enumeration import Enumerable
from jaxrm._inference.gauss_newton import LaplaceState
from jaxrm._inference.nested_laplace import NestedLaplace
from jaxrm._inference.scalar import scalar_fit
from jaxrm._model import probe
from jaxrm._model.forecast import ModelForecast
from jaxrm._model.hierarchy import ProductHierarchy
from jaxrm._model.latents import LatentLayout
from jaxrm._model.likelihood import flat_cells
from jaxrm._model.program import Latents, LinearOutputs, Outputs, Program, Target
from jaxrm._model.traced import TracedProgram

MAX_LATENTS = 3000
MAX_JACOBIAN = 10**8  # latents × cells
_PADDING = 8
_MAX_NESTED_WORK = 10**8  # latents² × (latents + cells), which each draw costs several times


class Laplace(Enumerable[LaplaceState]):
    """A Gaussian approximation at the posterior's mode. Fast, and the default where none is exact.

    Learnt scales are drawn with the other latents integrated out, and discrete latents are
    enumerated. Draws follow curved ridges, so they tighten wherever there is data. It assumes one
    smooth mode, and warns if the prior shows signs of breaking that. It takes up to 3,000 latents.

    Args:
        max_iterations: The most Gauss-Newton iterations in one update. `fit` allows four times as
            many. An update that needs more is counted as unconverged.
        tolerance: An update has converged once its next step is shorter than this many posterior
            standard deviations. That step is taken too, so the error left is much smaller.
    """

    start: Latents
    linear: LinearOutputs | None

    def __init__(self, *, max_iterations: int = 30, tolerance: float = 0.4) -> None:
        # As NumPy scalars they are traced, so changing them compiles nothing.
        self.max_iterations = np.int32(
            checks.whole_number("max_iterations", max_iterations, most=10**6)
        )
        self.tolerance = checks.positive("tolerance", tolerance)

    def __repr__(self) -> str:
        changed = (
            f"{n}={getattr(self, n):g}" for n, x in vars(Laplace()).items() if getattr(self, n) != x
        )
        return f"Laplace({', '.join(changed)})"

    def prepare(self, program: Program, setting: Setting) -> Inference:
        if isinstance(program.prior, ProductHierarchy):
            return BlockLaplace()
        prepared, caveat = self.examine(program, setting)
        scales = None if prepared.linear else probe.learnt_scales(program, setting.problem)
        size, method = program.layout.size, prepared.enumerating(program)
        if scales and size**2 * (size + program.layout.cells) > _MAX_NESTED_WORK:
            caveat = (
                caveat or "it has too many latents to draw its learnt scales from their marginal"
            )
        elif scales:
            method = NestedLaplace(prepared, scales).enumerating(program)
        if caveat:
            message = f"Laplace cannot be trusted on this prior: {caveat}. Use NUTS()."
            warnings.warn(message, stacklevel=2)
        return method

    def examine(self, program: Program, setting: Setting) -> tuple[Self, str | None]:
        """A copy prepared for this program, and why it may mislead, if it may."""
        layout = program.layout
        check_size(layout.size, layout.cells * len(layout.combinations))
        start, linear, caveat = probe.examine(program, setting.problem)
        return self.replace(start=start, linear=linear), caveat

    def without_users_code(self, program: Program) -> tuple[Program, Self]:
        """A user's normal, linear prior as a matrix alone, so that all such share compiled code.

        The program that comes back has a layout and a likelihood, and cannot be run.
        """
        if self.linear is None or not (
            program.layout.gaussian and isinstance(program, TracedProgram)
        ):
            return program, self
        spare = -len(self.start) % _PADDING  # latents on which nothing depends
        start = np.pad(self.start, (0, spare))
        linear = self.linear._replace(jacobian=np.pad(self.linear.jacobian, ((0, spare), (0, 0))))
        sites = (("latents", start.shape),)
        layout = LatentLayout(program.layout.shape, sites, (), frozenset(), (math.inf,), {})
        return program.without_prior(layout), self.replace(start=start, linear=linear)

    def simplified(self, target: Target) -> Target:
        """The target, with a matrix in place of the prior's program if that is linear."""
        return dataclasses.replace(target, linear=self.linear)

    def init(self, target: Target, key: PRNGKeyArray) -> LaplaceState:
        zero = jnp.zeros(len(self.start))
        outputs = target.program.layout.cells + len(target.program.likelihood.learnt)
        return LaplaceState(zero + self.start, zero, jnp.eye(len(zero)), jnp.zeros(outputs), zero)

    def update(self, target: Target, state: LaplaceState) -> tuple[LaplaceState, Diagnostics]:
        return self._fit(target, state, self.max_iterations, polish=False)

    def converge(self, target: Target, state: LaplaceState) -> tuple[LaplaceState, Diagnostics]:
        return self._fit(target, state, 4 * self.max_iterations, polish=True)

    def _fit(
        self, target: Target, state: LaplaceState, iterations: ArrayLike, polish: bool
    ) -> tuple[LaplaceState, Diagnostics]:
        target = self.simplified(target)
        state, decrement = gauss_newton.fit(target, state, self.tolerance, iterations, polish)
        return state, Diagnostics(unconverged=~(decrement < self.tolerance))

    def log_weight(self, target: Target, state: LaplaceState) -> Float[Array, ""]:
        """The Laplace approximation of the log evidence."""
        centres = jnp.stack([state.mode, state.mode + state.mean_offset])
        return jnp.nanmax(jax.vmap(target.log_density)(centres)) + state.log_volume

    def absorb(self, target: Target, state: LaplaceState, seen: Observation) -> LaplaceState:
        # A rank-one update for each count: D² work, where a new fit takes D³.
        program, target = target.program, self.simplified(target)
        outputs, vjp = jax.vjp(target.outputs, state.mode)
        parameters = program.decode(outputs).parameters
        likelihood, censoring = program.likelihood, target.statistics.sell_outs is not None

        def one(
            state: LaplaceState, entry: tuple[Array, Array, Array, Array]
        ) -> tuple[LaplaceState, None]:
            cell, offer, count, censored = entry

            def log_prob(linked: Float[Array, ""]) -> Float[Array, ""]:
                mean = likelihood.inverse_link(linked)
                uncensored = likelihood.log_pmf(count, mean, **parameters)
                if not censoring:
                    return uncensored
                tail = likelihood.log_tail(jnp.maximum(count, 1), mean, **parameters)
                return jnp.where(censored, tail, uncensored)

            one_hot = (jnp.arange(len(outputs)) == cell).astype(float)
            row = (
                vjp(one_hot)[0]
                if self.linear is None
                else jnp.asarray(self.linear.jacobian).T[cell]
            )
            whitened = row @ state.covariance_factor
            variance = whitened @ whitened + 1e-20
            move, weight = scalar_fit(log_prob, outputs[cell] + row @ state.mean_offset, variance)
            usable = (offer >= 0) & ~(censored & (count == 0)) & jnp.isfinite(move + weight)
            move, weight = jnp.where(usable, move, 0), jnp.where(usable, weight, 0)
            # Potter's square-root form keeps the covariance positive in float32.
            gain, growth = state.covariance_factor @ whitened, jnp.sqrt(1 + weight * variance)
            return state._replace(
                mean_offset=state.mean_offset + gain * (move / variance),
                covariance_factor=state.covariance_factor
                - jnp.outer(gain * (weight / (growth * (growth + 1))), whitened),
                output_curvature=state.output_curvature + weight * one_hot,
            ), None

        cells = flat_cells(program.layout.shape, seen)
        offers = jnp.broadcast_to(seen.offer, seen.demand.shape).ravel()
        entries = cells, offers, seen.demand.ravel().astype(float), seen.censored.ravel()
        return jax.lax.scan(one, state, entries)[0]

    def _draw_offset(self, state: LaplaceState, key: PRNGKeyArray) -> Latents:
        return state.mean_offset + state.covariance_factor @ rng.normal(key, state.mode.shape)

    def sample(
        self, target: Target, state: LaplaceState, key: PRNGKeyArray
    ) -> tuple[LaplaceState, ModelForecast, Diagnostics]:
        move = self._draw_offset(state, key)
        outputs = self.simplified(target).outputs(state.mode + move)
        if self.linear is None:
            # Keep the program's nonlinear part where data are few, and project it out elsewhere.
            centre, jvp = jax.linearize(target.outputs, state.mode)
            linearised = centre + jvp(move)
            nonlinear = jnp.clip(jnp.nan_to_num(outputs - linearised), -3, 3)
            (grad,) = jax.linear_transpose(jvp, move)(state.output_curvature * nonlinear)
            correction = state.covariance_factor @ (grad @ state.covariance_factor)
            outputs = linearised + nonlinear - jvp(correction)
        return state, target.program.decode(outputs), Diagnostics()

    def sites(self, target: Target, state: LaplaceState, key: PRNGKeyArray) -> dict[str, Array]:
        return target.run(state.mode + self._draw_offset(state, key)).sites

    def moments(
        self, target: Target, state: LaplaceState, key: PRNGKeyArray
    ) -> tuple[LaplaceState, Outputs, Outputs, Diagnostics]:
        target = self.simplified(target)
        centre = jnp.add(*jax.jvp(target.outputs, (state.mode,), (state.mean_offset,)))
        whitened = state.covariance_factor.T @ target.outputs_and_jacobian(state.mode)[1]
        return state, centre, jnp.linalg.norm(whitened, axis=0), Diagnostics()


def check_size(latents: int, cells: int) -> None:
    if latents > MAX_LATENTS or latents * cells > MAX_JACOBIAN:
        raise ValueError(
            f"inference is limited to {MAX_LATENTS:,} latents and {MAX_JACOBIAN:,} latents × "
            f"cells, and this model has {latents:,} on {cells:,} cells; use a prior with fewer"
        )
