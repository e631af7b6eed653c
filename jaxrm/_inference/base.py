"""The protocol of an inference method, and the counters through which it reports trouble."""

from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxrm._core.problem import Observation, Setting
from jaxrm._core.pytrees import Node
from jaxrm._inference.target import Fit, Target
from jaxrm._model.bound import BoundModel
from jaxrm._model.forecast import ModelForecast, Outputs

State = TypeVar("State")

_MOMENT_DRAWS = 16
_ADVICE = {
    "unconverged": "fits did not converge (use NUTS(), or raise Laplace's max_iterations, or "
    "make the prior smoother and tighter)",
    "divergences": "NUTS transitions diverged (below about 1% of them this does little harm; "
    "otherwise raise target_acceptance, or tighten the prior)",
    "nonfinite_draws": "draws of demand were not finite (tighten the prior)",
    "lost_observations": "observations did not fit the likelihood's tables and were left out "
    "(raise its largest count, or use fewer cells or less stock)",
    "failed_plans": "periods had no valid plan, and got a price at random",
}


class Diagnostics(NamedTuple):
    """Counts of trouble. Compiled code cannot raise, so they are added up and reported afterwards.

    Attributes:
        unconverged: Fits that stopped short of convergence.
        transitions: MCMC transitions, after warm-up.
        divergences: Transitions that diverged.
        accepted: The sum of the transitions' acceptance probabilities.
        nonfinite_draws: Draws of demand with NaN or infinity.
        lost_observations: Counts that the statistics could not hold.
        failed_plans: Periods without a valid plan.
    """

    unconverged: ArrayLike = 0
    transitions: ArrayLike = 0
    divergences: ArrayLike = 0
    accepted: ArrayLike = 0.0
    nonfinite_draws: ArrayLike = 0
    lost_observations: ArrayLike = 0
    failed_plans: ArrayLike = 0

    @classmethod
    def zeros(cls) -> "Diagnostics":
        """No counts, as arrays that a loop can carry."""
        return cls(*(jnp.zeros((), type(each)) for each in cls()))

    def plus(self, other: "Diagnostics") -> "Diagnostics":
        """The sum, in the types of these counts."""
        return jax.tree.map(lambda a, b: a + jnp.asarray(b, a.dtype), self, other)

    def report(self) -> dict[str, np.ndarray]:
        """On the host: NUTS's mean acceptance, or NaN, and the counts of trouble."""
        transitions = np.asarray(self.transitions)
        acceptance = np.asarray(self.accepted) / np.where(transitions > 0, transitions, np.nan)
        return {"acceptance": acceptance} | {name: getattr(self, name) for name in _ADVICE}

    def advice(self) -> str:
        """On the host: what went wrong and what to try, or nothing."""
        totals = {"divergences": f" of {self.transitions:,}"}
        return "; ".join(
            f"{count:,}{totals.get(name, '')} {advice}"
            for name, advice in _ADVICE.items()
            if (count := getattr(self, name))
        )


class Inference(Node, Generic[State]):
    """A method that draws demand from a posterior. Subclass it to write your own.

    A subclass needs only `init` and `sample`. All methods but `prepare` are pure functions for one
    trial, and run under `jit` and `vmap`. The state is any pytree of arrays whose shapes never
    change. `target` is the posterior given all data so far, as a density over one flat vector.
    Attributes that are arrays are traced; all others key the cache of compiled code.

    Example:
        >>> import jaxrm
        >>> class ImportanceSampling(jaxrm.Inference):
        ...     def init(self, target, key):
        ...         return ()
        ...
        ...     def sample(self, target, state, key):
        ...         first, second = jax.random.split(key)
        ...         latents = jax.random.normal(first, (500, target.size))
        ...         weights = jax.vmap(target.log_density)(latents) + (latents**2).sum(axis=1) / 2
        ...         chosen = latents[jax.random.categorical(second, weights)]
        ...         return state, target.forecast(chosen), jaxrm.Diagnostics()
        >>> model = jaxrm.DemandModel(jaxrm.priors.exponential(pooled=True))
        >>> policy = jaxrm.ts_dp(model, ImportanceSampling())
    """

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def prepare(self, program: BoundModel, setting: Setting) -> "Inference":
        """On the host, once: refuse what cannot work, or return a copy that suits this model."""
        return self

    def init(self, target: Target, key: PRNGKeyArray) -> State:
        """The state before the first `update`."""
        raise NotImplementedError(f"{type(self).__name__} must define init(target, key)")

    def update(self, target: Target, state: State) -> tuple[State, Diagnostics]:
        """Refit to all the data, starting from the last fit.

        It is called about once a season or, if you define `absorb`, when the data have grown by a
        quarter.
        """
        return state, Diagnostics()

    def absorb(self, target: Target, state: State, seen: Observation) -> State:
        """Cheaply take in one observation between updates. `target` already holds it."""
        return state

    def sample(
        self, target: Target, state: State, key: PRNGKeyArray
    ) -> tuple[State, ModelForecast, Diagnostics]:
        """One posterior draw of demand, such as `target.forecast(latents)`."""
        raise NotImplementedError(f"{type(self).__name__} must define sample(target, state, key)")

    def moments(
        self, target: Target, state: State, key: PRNGKeyArray
    ) -> tuple[State, Outputs, Outputs, Diagnostics]:
        """The posterior mean and standard deviation of `target.outputs`. Default: over 16 draws.

        Policies that explore less than Thompson sampling move their draws toward this mean.
        """

        def draw(
            carry: tuple[State, Diagnostics], key: PRNGKeyArray
        ) -> tuple[tuple[State, Diagnostics], Outputs]:
            state, demand, counts = self.sample(target, carry[0], key)
            return (state, carry[1].plus(counts)), demand.outputs()

        keys = jax.random.split(key, _MOMENT_DRAWS)
        (state, counts), outputs = jax.lax.scan(draw, (state, Diagnostics.zeros()), keys)
        return state, outputs.mean(axis=0), outputs.std(axis=0, ddof=1), counts

    def converge(self, target: Target, state: State) -> tuple[State, Diagnostics]:
        """A thorough `update`, for a single fit outside a simulation."""
        return self.update(target, state)

    def sites(self, target: Target, state: State, key: PRNGKeyArray) -> dict[str, Array]:
        """Values to report of the draw for which `sample` took this key and gave this state.

        A draw from `target.forecast` reports the prior's own sites without this.
        """
        return {}


class FitBased(Inference[State]):
    """A method that starts from the belief's Gaussian fit, which is kept up to date for it.

    Attributes:
        is_exact: Whether the fit affects only its speed.
    """

    is_exact = False

    @staticmethod
    def fit_of(target: Target) -> Fit:
        assert target.fit is not None
        return target.fit

    def thorough(self) -> Inference:
        """The method that draws for a `Posterior`."""
        return self

    def for_posterior(self, target: Target, state: State) -> State:
        """The state that it draws from."""
        return state

    def log_weight(self, target: Target, state: State) -> Float[Array, ""]:
        """Of drawing from this combination of discrete latents next, up to a shared constant."""
        evidence = self.fit_of(target).log_evidence
        assert evidence is not None
        return evidence

    def share(self, states: State, drawn: State) -> State:
        """All combinations' states, after one has drawn and become `drawn`."""
        return states
