"""The calendar as a `Policy`, for a `markets.Hotel`."""

from typing import NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxrm._core.problem import Observation, Problem, Setting, true_demand
from jaxrm._core.pytrees import Constant
from jaxrm._core.terms import Terms
from jaxrm._files.bookings.records import as_date
from jaxrm._files.cells import Remarks
from jaxrm._policies.policy import Policy
from jaxrm._pricing.calendar import seller, stays
from jaxrm._pricing.calendar.house import House
from jaxrm._pricing.calendar.nights import Nights
from jaxrm._pricing.calendar.plan import Bounds, Plan, Posted, StayPlanner
from jaxrm._pricing.calendar.seller import Choices, Seller
from jaxrm.markets._guests import Outlook

Offers = Float[Array, "H K"]

_ORACLE_RANGE = 1.2  # of the list rate, above the best rate for an empty night


class State(NamedTuple):
    seller: seller.SellerState
    held: Int[Array, " H"]  # as the last day opened
    counts: Bool[Array, " H"]  # whether that day's arrivals teach anything


class CalendarPolicy(Policy[State]):
    """Goes on from a house's history, whose usual rates, stays and cancellations it keeps."""

    uses_run_length = True  # which sizes the belief's rows
    _seller: Seller

    def __init__(self, house: House, choices: Choices, by_stays: bool) -> None:
        self._source: Constant | None = Constant((house, choices))
        self.by_stays = by_stays

    def __repr__(self) -> str:
        return "ts_calendar()" if self.by_stays else "ts_calendar(stays=False)"

    def for_setting(self, setting: Setting) -> Self:
        if self._source is None:
            raise ValueError("this policy is already prepared; pass the one that it was made from")
        (house, choices), problem = self._source.value, setting.problem
        ladder, min_stays = _offers(problem, house.nights)
        days = setting.seasons * problem.periods
        found = Seller(house, choices, Remarks(), len(problem.stock), days)
        most = min(choices.rules.longest_min_stay, min_stays)
        longest = found.pricing.planner.longest if self.by_stays else 1
        planner = StayPlanner(
            found.window, house.types.rooms, ladder, found.pricing.planner.terms, longest, most
        )
        found = found.replace(pricing=found.pricing.replace(planner=planner))
        return self.replace(_source=None, _seller=found)

    def init(self, problem: Problem, key: PRNGKeyArray) -> State:
        none = jnp.zeros(self._seller.window, int)
        return State(self._seller.init(), none, none > 0)

    def start_season(self, problem: Problem, state: State, key: PRNGKeyArray) -> State:
        belief = self._seller.learner.update(state.seller.belief)
        return state._replace(seller=state.seller._replace(belief=belief))

    def act(
        self,
        problem: Problem,
        state: State,
        period: Int[Array, ""],
        stock: Int[Array, " H"],
        key: PRNGKeyArray,
    ) -> tuple[State, Offers]:
        planner, own = self._seller.pricing.planner, state.seller
        held = planner.rooms - stock
        news = own.posted.news | (own.day > 0) & (held != state.held)
        own = own._replace(posted=own.posted._replace(news=news))
        morning = self._seller.morning(own, held)
        own, counts = self._seller.post(own, morning, held)
        chances = _chances(problem, planner, morning.plan) * morning.dates.is_open[:, None]
        return State(own, held, counts), chances

    def observe(self, problem: Problem, state: State, seen: Observation) -> State:
        own = self._seller.close_day(state.seller, seen.demand * state.counts)
        return state._replace(seller=own, held=seller.rolled(state.held, 0))

    def as_oracle(self) -> "CalendarOracle":
        assert self._source is not None
        house, choices = self._source.value
        most = choices.rules.longest_min_stay
        return CalendarOracle(house.nights, house.types.rooms, most, self.by_stays)


class CalendarOracle(Policy[tuple[()]]):
    """The same planner with demand known. It has no bounds to keep and no rate to hold still."""

    reads_true_demand = True
    ladder: Float[np.ndarray, " G"]

    def __init__(self, nights: Nights, rooms: int, longest_min_stay: int, by_stays: bool) -> None:
        self.nights, self.rooms, self.by_stays = Constant(nights), rooms, by_stays
        self.longest_min_stay = longest_min_stay

    def __repr__(self) -> str:
        return "oracle(ts_calendar())"

    def for_setting(self, setting: Setting) -> Self:
        ladder, min_stays = _offers(setting.problem, self.nights.value)
        return self.replace(ladder=ladder, longest_min_stay=min(self.longest_min_stay, min_stays))

    def act(
        self,
        problem: Problem,
        state: tuple[()],
        period: Int[Array, ""],
        stock: Int[Array, " H"],
        key: PRNGKeyArray,
    ) -> tuple[tuple[()], Offers]:
        truth = cast(Outlook, true_demand(problem))
        window, edges = len(stock), self.nights.value.edges
        lead, widths = np.arange(window), np.diff(edges)[::-1]
        in_period = ((lead[:, None] >= edges[:-1]) & (lead[:, None] < edges[1:]))[:, ::-1] * 1.0
        longest = len(truth.lengths) if self.by_stays else 1
        planner = StayPlanner(
            window, self.rooms, self.ladder, Terms(), longest, self.longest_min_stay
        )
        planner = planner.replace(terms=Terms(cancel=1 - (1 - truth.cancel) ** widths))
        demand = stays.Stays(
            truth.arrivals[:, None] * jnp.cumsum(truth.profile[:, None] * in_period, axis=0),
            jnp.full(in_period.shape, truth.elasticity),
            jnp.tile(truth.lengths, (window, 1)),
            truth.list_rates,
            truth.is_open,
            jnp.asarray(in_period.cumsum(axis=0) / widths),
        )
        low, none = truth.list_rates / -truth.elasticity, jnp.zeros(window)
        bounds = Bounds(low, low + _ORACLE_RANGE * truth.list_rates, none, none + jnp.inf, none)
        posted = Posted(none + jnp.nan, none, none, none, none > 0)
        plan = planner.plan(demand, self.rooms - stock, bounds, posted)
        return state, _chances(problem, planner, plan)


def _offers(problem: Problem, nights: Nights) -> tuple[Float[np.ndarray, " G"], int]:
    """A hotel's base rates, and how many minimum stays each comes with."""
    if "day" not in problem.covariates or problem.ladders != "own":
        raise ValueError("ts_calendar prices a jaxrm.markets.Hotel; for this market use ts_dp")
    if (day := int(problem.covariates["day"])) != nights.as_of + 1:
        raise ValueError(
            f"the bookings are as of {as_date(nights.as_of)}, and the hotel's past ends on "
            f"{as_date(day - 1)}; pass its export() and as_of=hotel.as_of"
        )
    ladder = np.unique(problem.prices)
    return ladder, len(problem.prices) // len(ladder)


def _chances(problem: Problem, planner: StayPlanner, plan: Plan) -> Offers:
    """A failed plan is NaN, which is how a policy tells its caller."""
    ladder = jnp.asarray(planner.ladder)
    rung = abs(plan.rate[:, None] - ladder).argmin(axis=1)
    offer = rung * (len(problem.prices) // len(ladder)) + plan.min_stay - 1
    return jax.nn.one_hot(offer, len(problem.prices)) + 0 * plan.bid_price[:, None]
