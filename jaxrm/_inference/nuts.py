"""numpyro's No-U-Turn sampler, with the chain carried from one draw to the next."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32
from numpyro.infer.hmc import hmc

from jaxrm._core import checks, rng
from jaxrm._core.problem import Setting
from jaxrm._data.rows import Rows
from jaxrm._inference.base import Diagnostics, FitBased, Inference
from jaxrm._inference.target import Target
from jaxrm._inference.whitened import Whitened, noise_shape
from jaxrm._model.bound import BoundModel
from jaxrm._model.forecast import ModelForecast, Outputs

_DIVERGENCE_PENALTY = 0.5  # taken off the log step size
_CURVED_REJECTION = 0.2  # the share of the allowed rejections that a curved posterior keeps
_FUNNEL_REJECTION = 0.1  # and one with learnt scales
# New data move the coordinates, which can leave the chain off a curved ridge until it has moved.
_CURVED_BURN_IN = 2
_POOL = 64


class ChainState(NamedTuple):
    position: Float[Array, " D"]  # whitened
    log_step_size: Float[Array, ""]
    transitions: Int[Array, ""]


class Pool(NamedTuple):
    """Draws to choose among. They are whitened, so they move and narrow with the filter."""

    draws: Float[Array, "N D"]
    key: UInt32[Array, " 2"]  # of the next ones, as plain numbers, which a checkpoint can hold


_State = Whitened[tuple[ChainState, Pool | None]]


class NUTS(FitBased[_State]):
    """Draws from the exact posterior by numpyro's No-U-Turn sampler.

    Each trial keeps one chain, and advances it on all the data so far before every draw. A Laplace
    fit sets the sampler's coordinates and nothing else: it affects speed, never the target. Where
    seasons differ a pass over the rows is dear, so it makes 64 draws at each refit instead.

    Args:
        transitions: NUTS transitions before each draw.
        warmup: Extra transitions before the first draw.
        target_acceptance: What the step size adapts toward. Raise it if transitions diverge.
            Unless log demand is linear in normal latents, the target is four fifths of the
            way from this to 1 (nine tenths, with learnt scales), and each draw follows two more
            transitions of burn-in. A divergence also shortens the step.
        max_tree_depth: A transition takes fewer than 2^max_tree_depth steps.
    """

    is_exact = True
    burn_in = 0  # transitions that are discarded before every draw

    def __init__(
        self,
        *,
        transitions: int = 4,
        warmup: int = 50,
        target_acceptance: float = 0.85,
        max_tree_depth: int = 7,
    ) -> None:
        self.transitions = checks.whole_number("transitions", transitions)
        self.warmup = checks.whole_number("warmup", warmup, least=0)
        self.target_acceptance = checks.number("target_acceptance", target_acceptance, 0.05, 0.999)
        self.max_tree_depth = checks.whole_number("max_tree_depth", max_tree_depth, most=15)

    def __repr__(self) -> str:
        return (
            f"NUTS(transitions={self.transitions}, warmup={self.warmup}, "
            f"target_acceptance={self.target_acceptance:g}, max_tree_depth={self.max_tree_depth})"
        )

    def prepare(self, program: BoundModel, setting: Setting) -> Inference:
        if program.predictor.linear and program.tails is None and not program.runs_for_density:
            return self
        share = _CURVED_REJECTION if program.learnt_scales is None else _FUNNEL_REJECTION
        acceptance = 1 - share * (1 - self.target_acceptance)
        return self.replace(target_acceptance=acceptance, burn_in=_CURVED_BURN_IN)

    def init(self, target: Target, key: PRNGKeyArray) -> _State:
        # In many dimensions a chain that starts at the mode is slow to leave it.
        position = jnp.append(jnp.zeros(target.size), rng.normal(key, noise_shape(target)))
        log_step_size = jnp.full((), -math.log(len(position)) / 4, float)
        chain, pool = ChainState(position, log_step_size, jnp.zeros((), int)), None
        if isinstance(target.data, Rows):
            draws = rng.normal(rng.subkey(key, 1), (_POOL, target.size))
            pool = Pool(draws, jax.random.key_data(rng.subkey(key, 2)))
        return Whitened.of(target, (chain, pool))

    def update(self, target: Target, state: _State) -> tuple[_State, Diagnostics]:
        state, (chain, pool) = Whitened.of(target, state.inner), state.inner
        if pool is None:
            return state, Diagnostics()
        key = jax.random.wrap_key_data(pool.key, impl="threefry2x32")

        def draw(carry: tuple[ChainState, Diagnostics], index: Array) -> tuple[tuple, Array]:
            burn_in = self.transitions * (index == 0)
            chain, counts = self.replace(transitions=1, burn_in=burn_in)._advance(
                lambda at: -state.log_density(target, at), carry[0], rng.subkey(key, 1, index)
            )
            return (chain, carry[1].plus(counts)), chain.position[: target.size]

        (chain, counts), draws = jax.lax.scan(draw, (chain, Diagnostics.zeros()), jnp.arange(_POOL))
        pool = Pool(draws, jax.random.key_data(rng.subkey(key, 0)))
        return state._replace(inner=(chain, pool)), counts

    def for_posterior(self, target: Target, state: _State) -> _State:
        return state._replace(inner=(state.inner[0], None))

    def sample(
        self, target: Target, state: _State, key: PRNGKeyArray
    ) -> tuple[_State, ModelForecast, Diagnostics]:
        chain, pool = state.inner
        if pool is not None:
            whitened = pool.draws[rng.bits(key, 0, 0)[0] % _POOL]
            return state, state.forecast(target, whitened), Diagnostics()
        sampler = self.replace(transitions=1, burn_in=0) if isinstance(target.data, Rows) else self
        chain, counts = sampler._advance(lambda at: -state.log_density(target, at), chain, key)
        return state._replace(inner=(chain, None)), state.forecast(target, chain.position), counts

    def moments(
        self, target: Target, state: _State, key: PRNGKeyArray
    ) -> tuple[_State, Outputs, Outputs, Diagnostics]:
        if (pool := state.inner[1]) is None:
            return super().moments(target, state, key)
        outputs = jax.vmap(lambda each: state.forecast(target, each).outputs())(pool.draws)
        return state, outputs.mean(axis=0), outputs.std(axis=0), Diagnostics()

    def _advance(
        self, potential: Callable[[Array], Float[Array, ""]], chain: ChainState, key: PRNGKeyArray
    ) -> tuple[ChainState, Diagnostics]:
        init_kernel, sample_kernel = hmc(potential, algo="NUTS")
        # Starting the kernel anew recomputes the energy and gradient that new data made stale.
        kernel = init_kernel(
            chain.position,
            num_warmup=0,
            adapt_step_size=False,
            adapt_mass_matrix=False,
            max_tree_depth=self.max_tree_depth,
            rng_key=key,
        )
        warmup = self.warmup * (chain.transitions == 0)
        discarded = warmup + self.burn_in

        def transition(index: Array, carry: tuple) -> tuple:
            kernel, log_step_size, counts = carry
            adapted = kernel.adapt_state._replace(step_size=jnp.exp(log_step_size))
            kernel = sample_kernel(kernel._replace(adapt_state=adapted))
            acceptance, kept = jnp.nan_to_num(kernel.accept_prob), index >= discarded
            log_step_size += jnp.where(
                index >= warmup, 0, self._adaptation(acceptance, kernel.diverging, index)
            )
            step = Diagnostics(
                transitions=kept, divergences=kept & kernel.diverging, accepted=kept * acceptance
            )
            return kernel, log_step_size, counts.plus(step)

        start = kernel, chain.log_step_size, Diagnostics.zeros()
        kernel, log_step_size, counts = jax.lax.fori_loop(
            0, discarded + self.transitions, transition, start
        )
        # The step changes only between draws, so each draw's transitions keep the posterior exact.
        done = chain.transitions + self.transitions
        log_step_size += self._adaptation(
            counts.accepted / self.transitions, counts.divergences > 0, done
        )
        return ChainState(kernel.z, log_step_size, done), counts

    def _adaptation(
        self, acceptance: Float[Array, ""], diverged: Bool[Array, ""], age: Array
    ) -> Float[Array, ""]:
        """A Robbins-Monro step of the log step size. Its gain has a floor, as the target moves."""
        gain = 1 / jnp.sqrt(1 + jnp.minimum(age / 10, 400))
        return gain * (acceptance - self.target_acceptance) - _DIVERGENCE_PENALTY * diverged

    def log_weight(self, target: Target, state: _State) -> Float[Array, ""]:
        """All combinations share one whitened position, so choosing one is an exact Gibbs step."""
        if isinstance(target.data, Rows):
            return super().log_weight(target, state)
        density = state.log_density(target, state.inner[0].position)
        return density + self.fit_of(target).gaussian.log_volume

    def share(self, states: _State, drawn: _State) -> _State:
        chains = jax.tree.map(jnp.full_like, states.inner[0], drawn.inner[0])
        return states._replace(inner=(chains, states.inner[1]))
