"""The Laplace approximation, for any program."""

import warnings
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxrm._core import rng
from jaxrm._core.problem import Observation, Setting
from jaxrm._inference import gaussian
from jaxrm._inference.base import Diagnostics, Inference
from jaxrm._inference.gaussian import Gaussian
from jaxrm._model import probe
from jaxrm._model.likelihood import Demand, flat_cells
from jaxrm._model.program import Latents, Outputs, Program, Target

MAX_LATENTS = 3000
MAX_JACOBIAN = 10**8  # latents × cells
# In standard deviations. The last Newton step is taken too, so far less error than this is left.
_NEAR_ENOUGH = 0.4


class Laplace(Inference):
    """A Gaussian approximation at the posterior's peak. Fast, and the default where none is exact.

    Learnt scales are fitted with the other latents integrated out. Draws follow curved ridges, so
    they tighten wherever there is data. It assumes one smooth peak, and warns if the prior shows
    signs of breaking that. It takes up to 3,000 latents.
    """

    start: Latents
    linear: bool

    def __repr__(self) -> str:
        return "Laplace()"

    def prepare(self, program: Program, setting: Setting) -> Self:
        prepared, doubt = self.examine(program, setting)
        if doubt:
            message = f"Laplace cannot be trusted on this prior: {doubt}. Use NUTS()."
            warnings.warn(message, stacklevel=2)
        return prepared

    def examine(self, program: Program, setting: Setting) -> tuple[Self, str | None]:
        check_size(program.layout.size, program.layout.cells)
        start, linear, doubt = probe.examine(program, setting.problem)
        return self.replace(start=start, linear=bool(linear)), doubt

    def init(self, target: Target, key: PRNGKeyArray) -> Gaussian:
        zero = jnp.zeros(len(self.start))
        outputs = target.program.layout.cells + len(target.program.likelihood.learnt)
        return Gaussian(zero + self.start, zero, jnp.eye(len(zero)), jnp.zeros(outputs), zero)

    def update(self, target: Target, state: Gaussian) -> tuple[Gaussian, Diagnostics]:
        return self._fit(target, state, tolerance=_NEAR_ENOUGH, rounds=30)

    def converge(self, target: Target, state: Gaussian) -> tuple[Gaussian, Diagnostics]:
        return self._fit(target, state, tolerance=0.005, rounds=100)

    def _fit(
        self, target: Target, state: Gaussian, tolerance: float, rounds: int
    ) -> tuple[Gaussian, Diagnostics]:
        state, distance = gaussian.fit(target, state, self.linear, tolerance, rounds)
        return state, Diagnostics(unconverged=~(distance < _NEAR_ENOUGH))

    def absorb(self, target: Target, state: Gaussian, seen: Observation) -> Gaussian:
        # A rank-one update for each count: D² work, where a new fit takes D³.
        program = target.program
        outputs, pull = jax.vjp(target.outputs, state.point)
        parameters = program.decode(outputs).parameters
        likelihood, censoring = program.likelihood, target.statistics.sell_outs is not None

        def one(state: Gaussian, entry: tuple[Array, Array, Array]) -> tuple[Gaussian, None]:
            cell, count, censored = entry

            def log_prob(linked: Float[Array, ""]) -> Float[Array, ""]:
                mean = likelihood.inverse_link(linked)
                whole = likelihood.log_pmf(count, mean, **parameters)
                if not censoring:
                    return whole
                tail = likelihood.log_tail(jnp.maximum(count, 1), mean, **parameters)
                return jnp.where(censored, tail, whole)

            picked = (jnp.arange(len(outputs)) == cell).astype(float)
            row = pull(picked)[0]
            whitened = row @ state.root
            variance = whitened @ whitened + 1e-20
            move, weight = _scalar_fit(log_prob, outputs[cell] + row @ state.shift, variance)
            usable = (seen.offer >= 0) & ~(censored & (count == 0)) & jnp.isfinite(move + weight)
            move, weight = jnp.where(usable, move, 0), jnp.where(usable, weight, 0)
            # Potter's square-root form keeps the covariance positive in float32.
            along, growth = state.root @ whitened, jnp.sqrt(1 + weight * variance)
            return state._replace(
                shift=state.shift + along * (move / variance),
                root=state.root - jnp.outer(along * (weight / (growth * (growth + 1))), whitened),
                weights=state.weights + weight * picked,
            ), None

        cells = flat_cells(program.layout.shape, seen)
        entries = cells, seen.demand.ravel().astype(float), seen.censored.ravel()
        return jax.lax.scan(one, state, entries)[0]

    def _move(self, state: Gaussian, key: PRNGKeyArray) -> Latents:
        return state.shift + state.root @ rng.normal(key, state.point.shape)

    def sample(
        self, target: Target, state: Gaussian, key: PRNGKeyArray
    ) -> tuple[Gaussian, Demand, Diagnostics]:
        move = self._move(state, key)
        outputs = target.outputs(state.point + move)
        if not self.linear:
            # Keep the program's own curvature where data allow it, and take it out where not.
            centre, push = jax.linearize(target.outputs, state.point)
            straight = centre + push(move)
            bend = jnp.clip(jnp.nan_to_num(outputs - straight), -3, 3)
            outputs = straight + bend + push(gaussian.pull_back(target, state, state.point, bend))
        return state, target.program.decode(outputs), Diagnostics()

    def sites(self, target: Target, state: Gaussian, key: PRNGKeyArray) -> dict[str, Array]:
        return target.run(state.point + self._move(state, key)).sites

    def moments(
        self, target: Target, state: Gaussian, key: PRNGKeyArray
    ) -> tuple[Gaussian, Outputs, Outputs, Diagnostics]:
        centre = jnp.add(*jax.jvp(target.outputs, (state.point,), (state.shift,)))
        spread = jnp.linalg.norm(gaussian.columns(target, state.point, state.root), axis=0)
        return state, centre, spread, Diagnostics()


def check_size(latents: int, cells: int) -> None:
    if latents > MAX_LATENTS or latents * cells > MAX_JACOBIAN:
        raise ValueError(
            f"inference is limited to {MAX_LATENTS:,} latents and {MAX_JACOBIAN:,} latents × "
            f"cells, and this model has {latents:,} on {cells:,} cells; use a prior with fewer"
        )


def _scalar_fit(
    log_prob: Any, centre: Float[Array, ""], variance: Float[Array, ""]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """How far one observation moves a Gaussian's peak, and its curvature there."""

    def newton(carry: tuple[Array, ...]) -> tuple[Array, Array, Array, Array]:
        move, _, _, steps = carry
        slope, bend = jax.jvp(jax.grad(log_prob), (centre + move,), (jnp.ones(()),))
        weight = jnp.maximum(-bend, 0)
        reach = 2 / (1 + steps / 4)  # shrinks, so that overshooting cannot cycle
        step = jnp.clip((slope * variance - move) / (1 + weight * variance), -reach, reach)
        return move + step, weight, step, steps + 1

    def moving(carry: tuple[Array, ...]) -> Bool[Array, ""]:
        return (jnp.abs(carry[2]) > 0.05) & (carry[3] < 30)

    zero = jnp.zeros(())
    return jax.lax.while_loop(moving, newton, (zero, zero, zero + 1, zero))[:2]
