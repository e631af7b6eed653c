"""A seller's terms as an LP sees them: demand, cancellations and shows all keep to their means.

The LP counts a booking by its chance of being held after the last period's sales. Those must fit
the booking limit, and the ones among them expected to show must fit the stock.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxrm._core.arrays import Tensor
from jaxrm._core.problem import Problem, row_of
from jaxrm._core.terms import kept_share, retention
from jaxrm._planning.lp import LPSolution
from jaxrm._planning.lp.solve import solve_margins

_LEAST_CHANCE = 1e-9  # so that a booking that is sure to cancel can still be divided by its chance


class FluidProblem(NamedTuple):
    """An LP in bookings that last. Without terms, it is the problem's own.

    Attributes:
        lasting: The chance that a booking made in each period is held after the last one's sales.
        margins: The expected profit of the sales that it takes to make one booking that lasts.
        capacity: The most bookings that may last.
    """

    problem: Problem
    lasting: Float[Array, " T"] | None
    margins: Float[Tensor, "P K *M"]
    capacity: Float[Tensor, "*R"]

    @classmethod
    def of(cls, problem: Problem) -> Self:
        if (terms := problem.terms) is None:
            return cls(problem, None, problem.prices[None], problem.stock)
        held = retention(terms, problem.periods)
        stays = jnp.broadcast_to(1 - terms.cancel, (problem.periods,))
        lasting = jnp.maximum(jnp.cumprod(stays.at[-1].set(1)[::-1])[::-1], _LEAST_CHANCE)
        earned = _by_period(kept_share(terms, problem.periods), problem) * problem.prices
        costs = _by_period(held * terms.show, problem) * _cost_of_serving(problem)
        fits = problem.stock / jnp.maximum(_arrives(problem), _LEAST_CHANCE)
        capacity = jnp.where(_arrives(problem) > 0, fits, jnp.inf).clip(max=problem.booking_limit)
        return cls(problem, lasting, (earned - costs) / _by_period(lasting, problem), capacity)

    def room(self, period: Int[Array, ""], stock: Int[Array, "*R"]) -> Float[Array, "*R"]:
        """The capacity that the bookings already held leave, with `stock` still for sale."""
        if self.lasting is None:
            return stock
        held = self.problem.booking_limit - stock
        return jnp.maximum(self.capacity - held * row_of(self.lasting, period), 0)

    def share(self, period: Int[Array, ""], stock: Int[Array, "*R"] | None) -> Float[Tensor, "*R"]:
        """A period's equal share of the room that is left or, for None, of the whole capacity."""
        if stock is None:
            return self.capacity / self.problem.periods
        return self.room(period, stock) / (self.problem.periods - period + 1)

    def in_period(self, period: Int[Array, ""] | int) -> Self:
        """With only that period's rows."""
        lasting = None if self.lasting is None else row_of(self.lasting, period)[None]
        return self._replace(lasting=lasting, margins=row_of(self.margins, period)[None])

    def lasting_demand(self, mean: Float[Tensor, "T K *M"]) -> Float[Tensor, "T K *M"]:
        return mean if self.lasting is None else mean * _by_period(self.lasting, self.problem)

    def solve_season(
        self,
        mean: Float[Tensor, "T K *M"],
        room: Float[Tensor, "*R"],
        start: ArrayLike = 1,
        temperature: ArrayLike | None = None,
    ) -> LPSolution:
        return solve_margins(
            self.lasting_demand(mean),
            self.margins,
            room,
            start=start,
            usage=self.problem.usage,
            temperature=temperature,
            ladders=self.problem.ladders,
        )

    def solve_period(
        self,
        mean: Float[Tensor, "K *M"],
        room: Float[Tensor, "*R"],
        period: Int[Array, ""] | int,
        temperature: ArrayLike | None = None,
    ) -> LPSolution:
        return self.in_period(period).solve_season(mean[None], room, 1, temperature)

    @property
    def salvage(self) -> Float[Tensor, ""] | float:
        """Of the whole stock. The margins count each sale against it."""
        terms = self.problem.terms
        return 0.0 if terms is None else (terms.salvage * self.problem.stock).sum()

    def beyond_the_lp(self, bid_price: Float[Array, "*R"]) -> Float[Tensor, ""] | float:
        """What a bound adds to the LP's value: the salvage, and the most that bumps could gain.

        The LP bumps nobody. By weak duality a bump gains at most the bid prices of what the booking
        uses, less its own net cost, and there are never more bumps than the overbooking allowed.
        """
        problem = self.problem
        if problem.terms is None:
            return 0.0
        # Elsewhere the booking limit binds, and bumping would not relax it.
        by_stock = self.capacity < problem.booking_limit
        bids = jnp.where(by_stock, bid_price, 0) / jnp.maximum(_arrives(problem), _LEAST_CHANCE)
        gain = jnp.max(_per_product(problem, bids) + _cost_of_serving(problem))
        bumps = (problem.booking_limit - problem.stock).sum()
        return self.salvage + jnp.maximum(gain - problem.terms.bump_cost, 0) * bumps


def _arrives(problem: Problem) -> Float[Tensor, ""]:
    """The chance that a booking that lasts goes on to show."""
    assert problem.terms is not None
    return problem.terms.show * (1 - jnp.ravel(problem.terms.cancel)[-1])


def _cost_of_serving(problem: Problem) -> Float[Tensor, "*M"]:
    """The unit cost, and the salvage that a booking served forgoes."""
    assert problem.terms is not None
    return problem.terms.unit_cost + _per_product(problem, problem.terms.salvage)


def _per_product(problem: Problem, by_resource: Float[Tensor, "*R"]) -> Float[Tensor, "*M"]:
    return by_resource if problem.usage is None else (problem.usage * by_resource).sum(axis=1)


def _by_period(values: Float[Tensor, " T"], problem: Problem) -> Float[Tensor, "T 1 *M"]:
    return values.reshape(-1, *[1] * problem.prices.ndim)
