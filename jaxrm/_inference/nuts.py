"""numpyro's No-U-Turn sampler, with the chain carried from one draw to the next."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from numpyro.infer.hmc import hmc

from jaxrm._core import checks, rng
from jaxrm._core.setting import Setting
from jaxrm._inference.base import Diagnostics, Inference
from jaxrm._inference.preconditioned import Preconditioned, PreconditionedState
from jaxrm._model import probe
from jaxrm._model.forecast import ModelForecast
from jaxrm._model.program import Program, Target

_DIVERGENCE_PENALTY = 0.5  # taken off the log step size
_CURVED_REJECTION = 0.2  # the share of the allowed rejections that a curved posterior keeps
_FUNNEL_REJECTION = 0.1  # and one with learnt scales
# New data move the coordinates, which can leave the chain off a curved ridge until it has moved.
_CURVED_BURN_IN = 2


class ChainState(NamedTuple):
    position: Float[Array, " D"]  # whitened
    log_step_size: Float[Array, ""]
    transitions: Int[Array, ""]


_State = PreconditionedState[ChainState]


class NUTS(Preconditioned[ChainState]):
    """Draws from the exact posterior by numpyro's No-U-Turn sampler.

    Each trial keeps one chain, and advances it on all the data so far before every draw. A Laplace
    fit sets the sampler's coordinates and nothing else: it affects speed, never the target.

    Args:
        transitions: NUTS transitions before each draw.
        warmup: Extra transitions before the first draw.
        target_acceptance: What the step size adapts toward. Raise it if transitions diverge.
            Unless log demand is linear in normal latents, the target is four fifths of the
            way from this to 1 (nine tenths, with learnt scales), and each draw follows two more
            transitions of burn-in. A divergence also shortens the step.
        max_tree_depth: A transition takes fewer than 2^max_tree_depth steps.
    """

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

    def prepare(self, program: Program, setting: Setting) -> Inference:
        prepared = self.preconditioned(program, setting)
        if prepared.laplace.linear is None or not program.layout.gaussian:
            funnel = probe.learnt_scales(program, setting.problem) is not None
            share = _FUNNEL_REJECTION if funnel else _CURVED_REJECTION
            acceptance = 1 - share * (1 - self.target_acceptance)
            prepared = prepared.replace(target_acceptance=acceptance, burn_in=_CURVED_BURN_IN)
        return prepared.enumerating(program)

    def init_inner(self, size: int, key: PRNGKeyArray) -> ChainState:
        return ChainState(
            jnp.zeros(size), jnp.full((), -jnp.log(size) / 4, float), jnp.zeros((), int)
        )

    def update(self, target: Target, state: _State) -> tuple[_State, Diagnostics]:
        # An unconverged preconditioner only slows the chain, which has its own diagnostics.
        return super().update(target, state)[0], Diagnostics()

    def sample(
        self, target: Target, state: _State, key: PRNGKeyArray
    ) -> tuple[_State, ModelForecast, Diagnostics]:
        def potential(position: Float[Array, " D"]) -> Float[Array, ""]:
            return -target.log_density(*state.unwhiten(target, position))

        chain, counts = self._advance(potential, state.inner, key)
        demand = target.run(*state.unwhiten(target, chain.position)).result
        return state._replace(inner=chain), demand, counts

    def draws(
        self,
        log_density: Callable[[Array], Float[Array, ""]],
        size: int,
        noises: int,
        count: int,
        key: PRNGKeyArray,
    ) -> tuple[Float[Array, "count size"], Diagnostics]:
        """Draws from a nearly standard normal density, less its last `noises` entries."""
        single = self.replace(transitions=1)

        def step(carry: tuple[ChainState, Diagnostics], index: Array) -> tuple[tuple, Array]:
            chain, counts = single._advance(
                lambda position: -log_density(position), carry[0], rng.subkey(key, 1, index)
            )
            return (chain, carry[1].plus(counts)), chain.position[:size]

        # In many dimensions a chain that starts at the mode is slow to leave it.
        start = rng.normal(key, (size + noises,)) * (jnp.arange(size + noises) >= size)
        chain = self.init_inner(size + noises, key)._replace(position=start)
        (_, counts), draws = jax.lax.scan(step, (chain, Diagnostics.zeros()), jnp.arange(count))
        return draws, counts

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
        density = target.log_density(*state.unwhiten(target, state.inner.position))
        return density + state.laplace.log_volume

    def share(self, states: _State, index: Int[Array, ""], drawn: _State) -> _State:
        chains = jax.tree.map(lambda old, new: jnp.full_like(old, new), states.inner, drawn.inner)
        return states._replace(inner=chains)

    def sites(self, target: Target, state: _State, key: PRNGKeyArray) -> dict[str, Array]:
        return target.run(*state.unwhiten(target, state.inner.position)).sites
