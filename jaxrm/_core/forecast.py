"""`Forecast`: the distribution of demand over the grid, which is all that a planner sees."""

import dataclasses
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float, Int

from jaxrm._core.arrays import JitInput, Tensor
from jaxrm._core.choice import Logit
from jaxrm._core.problem import row_of


class Forecast:
    """A distribution of demand for each period and offer: one posterior draw, or the truth.

    Attributes:
        mean: Mean demand, [T, K], or [T, K, M] on a network. From `Belief.draw`, the period axis
            has length 1 if all periods share it.
        parameters: The likelihood's other parameters, such as the dispersion.
        choice: Where customers choose, their `Logit`, and otherwise None. Row k of `mean` then has
            all products at their k-th price.
    """

    mean: Float[Tensor, "P K *M"]
    parameters: dict[str, Float[Array, ""]]

    @property
    def choice(self) -> Logit | None:
        return None

    @property
    def distribution(self) -> dist.Distribution:
        """The same as a numpyro distribution."""
        raise NotImplementedError

    def survival(
        self, period: Int[Array, ""] | None, levels: int, lot: Float[Array, ""] | None = None
    ) -> Float[Array, "... levels"]:
        """P(D >= 1), ..., P(D >= levels) for each offer in a period, or in all of them for None.

        With `lot`, it is the expected share of each successive lot of that many units that demand
        reaches.
        """
        raise NotImplementedError

    def survival_by_period(
        self, levels: int, lot: Float[Array, ""] | None = None
    ) -> Callable[[Int[Array, ""]], Float[Array, "K *M levels"]]:
        """`survival` for a loop over periods. What they have in common is worked out once, here."""
        return lambda period: self.survival(period, levels, lot)

    def is_finite(self) -> Bool[Array, ""]:
        return jnp.array(True)

    def for_each_period(self, periods: int) -> Self:
        """The same forecast, with a row of `mean` for each period."""
        mean = jnp.broadcast_to(self.mean, (periods, *self.mean.shape[1:]))
        return dataclasses.replace(self, mean=mean)  # type: ignore[type-var]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TabledForecast(Forecast):
    """A forecast whose `survival` was worked out beforehand, in the size that its planner uses."""

    mean: Float[Tensor, "P K *M"]
    table: Float[JitInput, "P K *M levels"] | None = None

    def survival(
        self, period: Int[Array, ""] | None, levels: int, lot: Float[Array, ""] | None = None
    ) -> Float[Array, "... levels"]:
        assert self.table is not None
        return self.table if period is None else row_of(self.table, period)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ChoiceForecast(Forecast):
    """A forecast of customers who choose."""

    mean: Float[Tensor, "P K M"]
    logit: Logit

    @classmethod
    def of(cls, logit: Logit) -> Self:
        return cls(logit.mean, logit)

    @property
    def choice(self) -> Logit:
        return self.logit

    @property
    def distribution(self) -> Logit:
        return self.logit

    def survival(
        self, period: Int[Array, ""] | None, levels: int, lot: Float[Array, ""] | None = None
    ) -> Float[Array, "... levels"]:
        raise ValueError("where customers choose, demand depends on the whole offer: read .choice")

    def is_finite(self) -> Bool[Array, ""]:
        return jnp.isfinite(self.mean.sum())
