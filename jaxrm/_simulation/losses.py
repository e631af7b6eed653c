"""Regret decision by decision: what each offer is expected to lose against the best one.

Over a season these losses have the same expectation as the optimum less the profit. They leave out
the noise of demand, so they vary far less.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxrm._core.forecast import Forecast
from jaxrm._core.problem import CLOSED, Problem, Setting, row_of, true_demand
from jaxrm._core.pytrees import Node
from jaxrm._model.forecast import forecast_of
from jaxrm._planning.dp import bellman, lots
from jaxrm._planning.dp.bookings import Bookings


class DecisionLosses(Node):
    """`known` is the market's demand, or None where each season carries its own."""

    def __init__(self, setting: Setting, known: Forecast | None) -> None:
        if setting.problem.usage is not None or setting.largest_stock > lots.EXACT_SEASON_UNITS:
            raise ValueError(
                "decision_regret needs the exact value of every offer, so it is limited to one "
                f"product and {lots.EXACT_SEASON_UNITS} units"
            )
        self.levels, self.known = max(int(setting.largest_stock), 1), known

    def total(
        self, problem: Problem, offers: Int[Array, " T"], stocks: Int[Array, " T"]
    ) -> Float[Array, ""]:
        """The loss of a season in which these offers were made with these stocks left."""
        forecast = forecast_of(true_demand(problem)) if self.known is None else self.known
        survival = forecast.survival_by_period(self.levels, None)
        bookings, fares = Bookings(jnp, problem, self.levels), bellman.net_fares(problem)
        values = bellman.solve(problem, survival, bookings).values
        values = jnp.concatenate([values, bookings.final_values() + jnp.zeros_like(values[:1])])

        def step(last: Int[Array, ""], played: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            period, offer, stock = played
            later = bookings.before_cancellations(values[period], period)
            gains = bellman.gains(
                row_of(fares, period), survival(period), jnp.diff(later)[: fares.shape[1]]
            )
            # Values have a row for each last offer only under price rules.
            following = jnp.where((offer >= 0) & (len(later) > 1), offer, last)
            gain = jnp.where((offer >= 0) & (stock > 0), gains[offer, stock - 1], 0)
            return following, values[period - 1, last, stock] - later[following, stock] - gain

        played = jnp.arange(1, problem.periods + 1), offers, stocks
        return jax.lax.scan(step, jnp.full((), CLOSED, int), played)[1].sum()
