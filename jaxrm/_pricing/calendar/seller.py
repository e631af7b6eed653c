"""`Seller`: the calendar's mornings. The command runs the first, and the policy all of them."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrm._core.compiling import jit_when_eager
from jaxrm._core.problem import Observation
from jaxrm._core.pytrees import Node, select
from jaxrm._core.type_aliases import Json
from jaxrm._files.cells import Remarks
from jaxrm._inference.base import Inference
from jaxrm._inference.belief import BeliefState
from jaxrm._pricing.calendar import opening
from jaxrm._pricing.calendar.arrivals import LEAST_FIT
from jaxrm._pricing.calendar.covariates import covariates
from jaxrm._pricing.calendar.demand import Covariates, Demand, Learner
from jaxrm._pricing.calendar.house import House
from jaxrm._pricing.calendar.plan import Posted, StayPlanner
from jaxrm._pricing.calendar.pricing import RATIOS, Dates, Morning, Pricing, Tallies
from jaxrm._pricing.calendar.rows import rows_of
from jaxrm._pricing.calendar.rules import Rules
from jaxrm._pricing.calendar.stays import over_stays

_YEAR_OF_WEEKS = 364


@dataclass(frozen=True)
class Choices:
    """What the seller has decided."""

    rules: Rules
    terms: Json
    elasticity: float | None
    explore: bool
    seed: int
    prior: object
    inference: Inference | None


class SellerState(NamedTuple):
    belief: BeliefState
    day: Int[Array, ""]  # mornings since the history's end
    tallies: Tallies
    posted: Posted


class Seller(Node):
    """A house's belief, its planner and what it knows of its dates, for a `window` of them."""

    def __init__(
        self, house: House, choices: Choices, remarks: Remarks, window: int = 0, days: int = 0
    ) -> None:
        nights, types, rules = house.nights, house.types, choices.rules
        self.window = window = window or nights.ahead
        limits = rules.limits(nights.days[nights.coming], types.names)
        terms, rows = opening.terms(house, choices.terms, remarks), rows_of(house, rules)
        unstated = sorted({rule.name for rule in rules.of("event") if rule.lift is None})
        known = covariates(house, unstated)
        self.learner = Learner(rows, known, choices.prior, choices.inference, choices.seed, days)
        self.known = {name: values[nights.coming] for name, values in known.items()}
        self.dates = opening.dates(house, rows, limits)

        ladder, longest = opening.ladder(house, limits, rules.endings), self.dates.lengths.shape[1]
        to_come = (nights.sale_days > nights.as_of)[nights.coming][:window]
        self.pricing = Pricing(
            StayPlanner(window, types.rooms, ladder, terms, longest, rules.longest_min_stay),
            rows.curve,
            nights.by_bucket(to_come & house.arrivals.sells)[:, ::-1],
            (nights.by_bucket(to_come) / np.diff(nights.edges))[:, ::-1],
            choices.elasticity or np.nan,
            choices.explore,
        )
        self.ending = tuple(int(lead) for lead in nights.edges[:-1] if lead < window)
        self.least_left = house.arrivals.least_left[:window]
        self.first_season, self.tomorrow = np.int32(nights.past), np.int32(nights.as_of + 1)
        self.tallies, self.posted = (
            opening.tallies(house, rows, window),
            opening.posted(house, window),
        )

    def init(self) -> SellerState:
        tallies, posted = jax.tree.map(jnp.asarray, (self.tallies, self.posted))
        return SellerState(self.learner.init(), jnp.zeros((), int), tallies, posted)

    def morning(self, state: SellerState, held: Int[Array, " H"]) -> Morning:
        demand, dates = self.outlook(state)
        today = self.tomorrow + state.day
        return self.pricing.morning(demand, dates, state.tallies, state.posted, held, today)

    @jit_when_eager
    def outlook(self, state: SellerState) -> tuple[Demand, Dates]:
        lead = jnp.arange(self.window)
        dates, known = self.at(state.day, lead)
        return self.learner.demand(state.belief, self.first_season + state.day + lead, known), dates

    def post(
        self, state: SellerState, morning: Morning, held: Int[Array, " H"]
    ) -> tuple[SellerState, Bool[Array, " H"]]:
        """Open a day at a morning's rates. Also returns the dates whose arrivals will count."""
        plan, dates, tallies, last = morning.plan, morning.dates, state.tallies, state.posted
        longest, left = dates.lengths.shape[1], self.pricing.planner.rooms - held
        fits = over_stays(1.0 * (~dates.is_open | (left < 1)), longest) == 0
        share = (dates.lengths * fits * (np.arange(longest) >= plan.min_stay[:, None] - 1)).sum(1)
        counts = (share >= LEAST_FIT) & (left >= self.least_left)
        exposure = counts * share * dates.lift * self.pricing.curve[self.pricing.period]
        prices, usual = (over_stays(each, longest) for each in (plan.rate, dates.charged))
        ratio = (dates.lengths * prices / usual).sum(axis=1)
        tallies = tallies._replace(
            exposure=tallies.exposure + exposure,
            ratio=jnp.where(tallies.exposure > 0, tallies.ratio, ratio),
        )
        direction = jnp.nan_to_num(jnp.sign(plan.rate - last.rate))
        moved = Posted(plan.rate, direction, 0 * last.age, 1.0 * held, last.news)
        posted = select(direction != 0, moved, last._replace(rate=plan.rate))
        return state._replace(tallies=tallies, posted=posted), counts

    def close_day(self, state: SellerState, arrivals: Int[Array, " H"]) -> SellerState:
        """Count a day's bookings, give the belief the periods that have ended, and roll on."""
        tallies, period, ending = state.tallies, self.pricing.period, jnp.array(self.ending)
        rooms, ratio = tallies.rooms + arrivals, tallies.ratio
        ended = Observation(
            period=jnp.asarray(period)[ending] + 1,
            offer=jnp.zeros(len(ending), int),
            demand=rooms[ending],
            censored=jnp.zeros(len(ending), bool),
            season=self.first_season + state.day + ending,
            exposure=tallies.exposure[ending],
            price=ratio[ending],
        )
        newest = self.first_season + state.day + self.window
        belief = self.learner.observe(state.belief, ended, self.at(state.day, ending)[1], newest)
        tallies = Tallies(
            rolled(rooms.at[ending].set(0), 0),
            rolled(tallies.exposure.at[ending].set(0), 0),
            rolled(ratio, 1),
            tallies.by_ratio.at[jnp.searchsorted(RATIOS, ratio)].add(arrivals, mode="clip"),
            tallies.by_period.at[period].add(arrivals),
            tallies.variation.at[1].add(arrivals @ jnp.log(ratio) ** 2),
        )
        posted = state.posted._replace(age=state.posted.age + 1, news=arrivals > 0)
        posted = jax.tree.map(rolled, posted, Posted(np.nan, 0, 0, 0, False))  # type: ignore[arg-type]
        return SellerState(belief, state.day + 1, tallies, posted)

    def at(self, day: Int[Array, ""], lead: Int[Array, " H"]) -> tuple[Dates, Covariates]:
        """A date beyond those that the history studied is taken as like that 52 weeks before."""
        index, count = day + lead, len(self.dates.usual)
        index -= _YEAR_OF_WEEKS * -(-jnp.maximum(index + 1 - count, 0) // _YEAR_OF_WEEKS)
        dates, known = jax.tree.map(lambda each: jnp.asarray(each)[index], (self.dates, self.known))
        usual_held: Float[Array, " H"] = jnp.asarray(self.dates.usual_held)[index, lead + 1]
        return dates._replace(usual_held=usual_held), known


def rolled(by_date: Array, newest: float) -> Array:
    return jnp.append(by_date[1:], jnp.asarray(newest, by_date.dtype))
