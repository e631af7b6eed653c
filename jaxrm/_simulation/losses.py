"""Regret decision by decision: what each offer is expected to lose against the best one.

Over a season these losses have the same expectation as the optimum less the profit. They leave out
the noise of demand, so they vary far less.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrm._core.arrays import Tensor
from jaxrm._core.choice import Logit
from jaxrm._core.market import Market, survival
from jaxrm._core.problem import CLOSED, Problem, Setting, has_price_rules, row_of, true_demand
from jaxrm._core.pytrees import Node
from jaxrm._core.samplers import AnyMarket
from jaxrm._core.seasonal import SeasonalMarket
from jaxrm._model.forecast import forecast_of
from jaxrm._planning.choice import exact as choice
from jaxrm._planning.dp import bellman, exact, network
from jaxrm._planning.dp.bookings import Bookings
from jaxrm._simulation.benchmark import EXACT_UNITS

Offers = Int[Array, "T *M"]
Stocks = Int[Array, "T *R"]


class DecisionLosses(Node):
    def total(
        self, problem: Problem, offers: Offers, stocks: Stocks, bound: Float[Array, ""] | None
    ) -> Float[Array, ""]:
        """The loss of a season in which these offers were made with these stocks left.

        Where seasons differ, it also holds the distance from the optimum up to `bound`, if given.
        """
        raise NotImplementedError


def losses_of(market: AnyMarket, setting: Setting) -> DecisionLosses:
    """Tables are padded to the setting's largest stock, so that cases share compiled code."""
    one_product, units = market.problem.usage is None, np.max(setting.largest_stock)
    if isinstance(market, SeasonalMarket) and one_product and units <= EXACT_UNITS:
        return _SeasonLosses(int(units))
    if isinstance(market, Market) and exact.is_solvable(market):
        return (_OneProductLosses if one_product else _NetworkLosses)(market, setting.largest_stock)
    raise ValueError(
        "decision_regret needs the exact value of every offer, so it takes a market that solve_dp "
        f"can solve or, where seasons differ, one product and up to {EXACT_UNITS:,} units"
    )


class _OneProductLosses(DecisionLosses):
    """From the optimum in float64. Values are kept less that of closing with no last offer."""

    def __init__(self, market: Market, largest_stock: Int[Tensor, ""]) -> None:
        problem, limit = market.problem, max(int(market.problem.booking_limit), 1)
        tails, bookings = survival(market.demand, limit), Bookings(np, problem, limit)
        tables = _tables(np, problem, lambda period: tails[(period - 1) % len(tails)], bookings)
        spare = (0, 0), (0, 0), (0, max(int(largest_stock), 1) - limit)
        self.best, self.closed, self.offered = (np.pad(each, spare) for each in tables[1:])

    def total(
        self, problem: Problem, offers: Offers, stocks: Stocks, bound: Float[Array, ""] | None
    ) -> Float[Array, ""]:
        return _sum_of_losses(problem, self.best, self.closed, self.offered, offers, stocks)


class _SeasonLosses(DecisionLosses):
    """From the demand that each season carries."""

    def __init__(self, largest_stock: int) -> None:
        self.levels = max(largest_stock, 1)

    def total(
        self, problem: Problem, offers: Offers, stocks: Stocks, bound: Float[Array, ""] | None
    ) -> Float[Array, ""]:
        tails = forecast_of(true_demand(problem)).survival_by_period(self.levels, None)
        first, best, closed, offered = _tables(
            jnp, problem, tails, Bookings(jnp, problem, self.levels)
        )
        loss = _sum_of_losses(problem, best, closed, offered, offers, stocks)
        return loss if bound is None else loss + bound - first[problem.booking_limit]


class _NetworkLosses(DecisionLosses):
    def __init__(self, market: Market, largest_stock: Int[Tensor, " R"]) -> None:
        problem, self.single_request = market.problem, market.single_request
        spare = [(0, 0), *((0, int(units)) for units in largest_stock - problem.booking_limit)]
        self.values, self.demand = np.pad(exact.solve_dp(market).values, spare), market.demand
        if not isinstance(market.demand, Logit):
            most = network.most_sales(problem, largest_stock, market.single_request)
            self.demand = survival(market.demand, most)

    def total(
        self, problem: Problem, offers: Offers, stocks: Stocks, bound: Float[Array, ""] | None
    ) -> Float[Array, ""]:
        values = jnp.asarray(self.values)

        def loss(played: tuple[Array, Array, Array]) -> Float[Array, ""]:
            period, offer, stock = played
            if isinstance(self.demand, Logit):
                got = choice.offer_value(problem, self.demand, values[period], period, stock, offer)
            else:
                now = row_of(self.demand, period), values[period], stock, offer
                got = network.offer_value(problem, *now, self.single_request)
            return values[period - 1, *stock] - got

        return jax.lax.map(loss, (jnp.arange(1, problem.periods + 1), offers, stocks)).sum()


def _tables(
    xp: Any, problem: Problem, tails: bellman.Survival, bookings: Bookings
) -> tuple[Float[Tensor, "... N+1"], ...]:
    """The first values; then those of the best offer and of closing by last offer, and by offer."""
    values = bellman.solve(problem, tails, bookings).values
    values = xp.concatenate([values, bookings.final_values() + xp.zeros_like(values[:1])])
    fares = xp.asarray(bellman.net_fares(problem))

    def stage(period: Any) -> tuple[Tensor, ...]:
        later, fare = (
            bookings.before_cancellations(values[period], period),
            fares[(period - 1) % len(fares)],
        )
        following = later[: len(fare)]  # a row for each offer under price rules, and otherwise one
        gains = xp.pad(bellman.gains(fare, tails(period), xp.diff(following)), ((0, 0), (1, 0)))
        base = later[CLOSED]
        return values[period - 1] - base, later - base, following - base + gains

    periods = np.arange(1, problem.periods + 1)
    if xp is np:
        return values[0, CLOSED], *map(np.stack, zip(*map(stage, periods), strict=True))
    return values[0, CLOSED], *jax.lax.map(stage, periods)


def _sum_of_losses(
    problem: Problem,
    best: Float[Tensor, "T Q N+1"],
    closed: Float[Tensor, "T Q N+1"],
    offered: Float[Tensor, "T K N+1"],
    offers: Offers,
    stocks: Stocks,
) -> Float[Array, ""]:
    best, closed, offered = map(jnp.asarray, (best, closed, offered))
    period, last = np.arange(problem.periods), jnp.full_like(offers, CLOSED)
    if has_price_rules(problem):
        latest = jax.lax.cummax(jnp.where(offers >= 0, period, -1))
        last = last.at[1:].set(jnp.where(latest >= 0, offers[latest], CLOSED)[:-1])
    got = jnp.where(offers >= 0, offered[period, offers, stocks], closed[period, last, stocks])
    return (best[period, last, stocks] - got).sum()
