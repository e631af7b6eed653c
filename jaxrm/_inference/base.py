"""The interface of an inference method, and the counters through which it reports trouble."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxrm._core.problem import Observation, Setting
from jaxrm._core.pytrees import Node
from jaxrm._model.likelihood import Demand
from jaxrm._model.program import Outputs, Program, Target

_MOMENT_DRAWS = 16
_ADVICE = {
    "unconverged": "fits did not converge (try NUTS(), or a smoother, tighter prior)",
    "divergences": "NUTS transitions diverged, over 1% (raise target_acceptance, or tighten the "
    "prior)",
    "nonfinite_draws": "draws of demand were not finite (tighten the prior)",
    "lost_observations": "observations did not fit the likelihood's tables and were left out "
    "(raise its largest count, or use fewer cells or less stock)",
    "failed_plans": "periods had no valid plan, and got a price at random",
}
_TOLERATED_DIVERGENCES = 0.01  # of transitions; fewer are counted in the summary without a warning


class Diagnostics(NamedTuple):
    """Running counts. Compiled code cannot raise, so failure is data, reported afterwards."""

    unconverged: Int[Any, ""] = 0  # fits that stopped short of the mode
    transitions: Int[Any, ""] = 0
    divergences: Int[Any, ""] = 0
    accepted: Float[Any, ""] = 0.0  # the sum of acceptance probabilities
    nonfinite_draws: Int[Any, ""] = 0
    lost_observations: Int[Any, ""] = 0
    failed_plans: Int[Any, ""] = 0

    @classmethod
    def zeros(cls) -> "Diagnostics":
        return cls(*(jnp.zeros((), type(each)) for each in cls()))

    def plus(self, other: "Diagnostics") -> "Diagnostics":
        return jax.tree.map(lambda a, b: a + jnp.asarray(b, a.dtype), self, other)

    def report(self) -> dict[str, Any]:
        """On the host: NUTS's mean acceptance, or NaN, and the counts of trouble."""
        acceptance = self.accepted / np.where(self.transitions > 0, self.transitions, np.nan)
        return {"acceptance": acceptance} | {name: getattr(self, name) for name in _ADVICE}

    def advice(self) -> str:
        """On the host: what went wrong and what to try, or nothing."""
        allowed = {"divergences": _TOLERATED_DIVERGENCES * self.transitions}
        return "; ".join(
            f"{count:,} {advice}"
            for name, advice in _ADVICE.items()
            if (count := getattr(self, name)) > allowed.get(name, 0)
        )


class Inference(Node):
    """A method for one trial. Its state is any pytree of arrays."""

    def prepare(self, program: Program, setting: Setting) -> Self:
        """On the host: refuse what cannot work, and return a copy that suits this program."""
        return self

    def init(self, target: Target, key: PRNGKeyArray) -> Any:
        return ()

    def update(self, target: Target, state: Any) -> tuple[Any, Diagnostics]:
        """Fit the target's statistics, starting from the last fit."""
        return state, Diagnostics()

    def absorb(self, target: Target, state: Any, seen: Observation) -> Any:
        """Cheaply take in one observation between updates. The statistics already hold it."""
        return state

    def sample(
        self, target: Target, state: Any, key: PRNGKeyArray
    ) -> tuple[Any, Demand, Diagnostics]:
        raise NotImplementedError

    def moments(
        self, target: Target, state: Any, key: PRNGKeyArray
    ) -> tuple[Any, Outputs, Outputs, Diagnostics]:
        """The posterior mean and standard deviation of the outputs: by default, over some draws."""

        def draw(carry: tuple[Any, Diagnostics], key: PRNGKeyArray) -> tuple[Any, Outputs]:
            state, demand, counts = self.sample(target, carry[0], key)
            return (state, carry[1].plus(counts)), target.program.encode(demand)

        keys = jax.random.split(key, _MOMENT_DRAWS)
        (state, counts), outputs = jax.lax.scan(draw, (state, Diagnostics.zeros()), keys)
        return state, outputs.mean(axis=0), outputs.std(axis=0, ddof=1), counts

    def converge(self, target: Target, state: Any) -> tuple[Any, Diagnostics]:
        """A thorough `update`, for a fit outside a simulation."""
        return self.update(target, state)

    def sites(self, target: Target, state: Any, key: PRNGKeyArray) -> dict[str, Array]:
        """The program's sites in the draw for which `sample` took this key and gave this state."""
        return {}
