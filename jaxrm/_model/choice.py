"""A prior's `Logit` as one unconstrained vector, and as a forecast."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrm._core.choice import Logit, Pattern
from jaxrm._core.forecast import ChoiceForecast
from jaxrm._model.forecast import ModelForecast, Outputs
from jaxrm._model.likelihood import SMALLEST_MEAN, Likelihood, Parameters

NEVER = -1e4  # stands for a utility of -inf
_LEAST_ABSENCE = 1e-6  # the chance that nobody comes, which rounding hides below this


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class ChoiceLayout:
    """The vector is [P, L, 1 + K·M]: a segment's linked arrivals, and then its utilities.

    Attributes:
        rows: The periods of the arrivals and of the utility, each 1 or T. P is the larger.
        multinomial: Whether a row is fitted as one customer's choice. Arrivals are then linked by
            their log odds against nobody coming, and otherwise by their log.
    """

    rows: tuple[int, int]
    prices: int
    pattern: Pattern
    single_request: bool = False
    multinomial: bool = False

    @classmethod
    def of(cls, choice: Logit) -> Self:
        assert choice.pattern is not None
        rows = len(choice.arrivals), len(choice.utility)
        return cls(rows, choice.utility.shape[2], choice.pattern)

    @property
    def products(self) -> int:
        return len(self.pattern[0])

    @property
    def shape(self) -> tuple[int, int, int]:
        return max(self.rows), len(self.pattern), 1 + self.prices * self.products

    @property
    def is_arrivals(self) -> np.ndarray:
        return np.broadcast_to(np.arange(self.shape[2]) == 0, self.shape).ravel()

    def encode(self, choice: Logit) -> Float[Array, " C"]:
        arrivals = jnp.log(jnp.maximum(choice.arrivals, SMALLEST_MEAN))
        if self.multinomial:
            absent = 1 - choice.arrivals.sum(axis=1, keepdims=True)
            arrivals -= jnp.log(jnp.maximum(absent, _LEAST_ABSENCE))
        utility = jnp.where(choice.utility < NEVER, NEVER, choice.utility)
        parts = arrivals[..., None], utility.reshape(*utility.shape[:2], -1)
        return jnp.dstack(
            [jnp.broadcast_to(x, (*self.shape[:2], x.shape[2])) for x in parts]
        ).ravel()

    def log_arrivals(self, linked: Float[Array, "*N L"]) -> Float[Array, "*N L"]:
        if not self.multinomial:
            return linked
        return linked - jnp.logaddexp(jax.nn.logsumexp(linked, axis=-1, keepdims=True), 0)

    def decode(self, linked: Float[Array, " C"]) -> Logit:
        table = linked.reshape(self.shape)
        arrivals = jnp.exp(self.log_arrivals(table[: self.rows[0], :, 0]).clip(max=40))
        if self.single_request:  # a season's level can push them past 1
            arrivals /= jnp.maximum(arrivals.sum(axis=1, keepdims=True), 1)
        utility = table[: self.rows[1], :, 1:].reshape(self.rows[1], -1, self.prices, self.products)
        return Logit.tree_unflatten((self.pattern, self.single_request), [arrivals, utility])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class ChoiceDraw(ChoiceForecast, ModelForecast):
    """One draw of a `Logit` from a prior or a posterior."""

    logit: Logit
    layout: ChoiceLayout

    @classmethod
    def of_logit(
        cls,
        choice: Logit,
        parameters: Parameters,
        likelihood: Likelihood,
        layout: ChoiceLayout | None = None,
    ) -> Self:
        layout = layout or ChoiceLayout.of(choice)
        return cls(
            mean=jnp.asarray(choice.mean),
            parameters=parameters,
            likelihood=likelihood,
            logit=choice,
            layout=layout,
        )

    def outputs(self) -> Outputs:
        learnt = self.likelihood.unconstrained(self.parameters)
        return jnp.append(self.layout.encode(self.logit), learnt)


def forecast_from(
    demand: Array | Logit, parameters: Parameters, likelihood: Likelihood
) -> ModelForecast:
    """Of what a prior returns."""
    if isinstance(demand, Logit):
        return ChoiceDraw.of_logit(demand, parameters, likelihood)
    return ModelForecast(demand, parameters, likelihood)
