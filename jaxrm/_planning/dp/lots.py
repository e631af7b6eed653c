"""The recursion for one product in compiled code, where large stock is counted in equal lots."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxrm._core import sums
from jaxrm._core.arrays import Tensor
from jaxrm._core.forecast import Forecast
from jaxrm._core.problem import CLOSED, Problem
from jaxrm._planning.dp import bellman
from jaxrm._planning.dp.bookings import Bookings

EXACT_UNITS = 128
EXACT_SEASON_UNITS = 512  # for the optimum of each season, where seasons differ


class PlanTables(NamedTuple):
    """A plan, by period, last offer and lots left to sell. Column i stands for i · lot units.

    The axis of the last offer has length 1 without price rules. With them, `CLOSED` indexes its
    final row, which is for the last price before the plan. `stock` is what may still be sold.
    """

    offers: Int[Array, "T Q N+1"]
    values: Float[Array, "T Q N+1"]
    bid_prices: Float[Array, "T Q N"]
    lot: Float[Array, ""]

    @property
    def stocks(self) -> Int[Tensor, " N+1"]:
        """The stock of each column, to the nearest unit."""
        return (np.arange(self.offers.shape[-1]) * self.lot).round().astype(int)

    def offer(
        self, period: ArrayLike, stock: ArrayLike, last_offer: ArrayLike = CLOSED
    ) -> Int[Array, ""]:
        """The best offer, or `CLOSED`."""
        return offer_at(self.offers, self.lot, period, stock, last_offer)

    def offers_after(self, period: ArrayLike, offer: ArrayLike) -> Int[Array, "T N+1"]:
        """The offers up to this period, and then those for as long as `offer` stays the last."""
        offers = jnp.asarray(self.offers)
        later = np.arange(1, len(offers) + 1)[:, None] > period
        return jnp.where(later, offers[:, offer if offers.shape[1] > 1 else 0], offers[:, CLOSED])

    def value(
        self, period: ArrayLike, stock: ArrayLike, last_offer: ArrayLike = CLOSED
    ) -> Float[Array, ""]:
        """The expected profit from this period on, less the refunds of bookings made before it."""
        row = _row(self.values, period, last_offer)
        # Rounded, so that float32 error cannot mix in a neighbour at the booking limit.
        position = jnp.round(stock / self.lot, 4)
        return (row * jnp.maximum(1 - abs(position - np.arange(len(row))), 0)).sum()

    def bid_price(
        self, period: ArrayLike, stock: ArrayLike, last_offer: ArrayLike = CLOSED
    ) -> Float[Array, ""]:
        """What one more sale in this period gives up. With no stock, what one unit would."""
        row = _row(self.bid_prices, period, last_offer)
        return jnp.interp((stock - 0.5) / self.lot, np.arange(len(row)) + 0.5, row)

    def overbooking(
        self, problem: Problem, period: ArrayLike, last_offer: ArrayLike = CLOSED
    ) -> Int[Array, ""]:
        """How many bookings beyond the stock the plan is willing to hold in this period."""
        opens = _row(self.offers, period, last_offer)[1:] != CLOSED
        least_left = jnp.where(opens, self.stocks[:-1], problem.booking_limit).min()
        return jnp.maximum(problem.booking_limit - problem.stock - least_left, 0)


def sizes(
    problem: Problem, largest_stock: int, exact_units: int = EXACT_UNITS
) -> tuple[int, Float[Array, ""] | None]:
    """The number of lots, and the units in each: None if they are single units in every case."""
    if largest_stock <= exact_units:
        return max(int(largest_stock), 1), None
    return exact_units, jnp.maximum(problem.booking_limit / exact_units, 1.0)


def solve(
    problem: Problem,
    forecast: Forecast,
    largest_stock: int,
    start: bellman.Period = 1,
    allowed: Bool[Array, "T K"] | None = None,
    last_price: float | Float[Array, ""] | None = None,
    exact_units: int = EXACT_UNITS,
) -> PlanTables:
    """Plan one product under its terms, from period `start` on.

    `largest_stock` is static, and at least the booking limit. Above `exact_units`, stock is counted
    in that many lots, and values are taken as linear within a lot. The other arguments are those of
    `bellman.solve`.
    """
    levels, lot = sizes(problem, largest_stock, exact_units)
    survival, bookings = (
        forecast.survival_by_period(levels, lot),
        Bookings(jnp, problem, levels, lot),
    )
    values, offers, bids = bellman.solve(problem, survival, bookings, start, allowed, last_price)
    lot = jnp.ones(()) if lot is None else lot
    return PlanTables(jnp.asarray(offers), jnp.asarray(values * lot), jnp.asarray(bids), lot)


def optimal_value(problem: Problem, forecast: Forecast, largest_stock: int) -> Float[Array, ""]:
    """A season's largest expected profit, counted in single units."""
    levels = sums.padded_width(largest_stock)
    tables = solve(problem, forecast, levels, exact_units=levels)
    return tables.values[0, CLOSED, problem.booking_limit]


def offer_at(
    offers: Int[Array, "T Q N+1"],
    lot: Float[Array, ""] | None,
    period: ArrayLike,
    stock: ArrayLike,
    last_offer: ArrayLike = CLOSED,
) -> Int[Array, ""]:
    """The offer of the nearest column. Any stock at all counts as at least one lot."""
    level = stock if lot is None else jnp.maximum(jnp.round(stock / lot).astype(int), stock > 0)  # type: ignore[operator]
    row = last_offer if offers.shape[1] > 1 else 0
    return jnp.asarray(offers)[period - 1, row, jnp.minimum(level, offers.shape[-1] - 1)]


def _row(table: Array, period: ArrayLike, last_offer: ArrayLike) -> Array:
    return jnp.asarray(table)[period - 1, last_offer if table.shape[1] > 1 else 0]
