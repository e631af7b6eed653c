"""`Seller`: the calendar's mornings. The command runs the first, and the policy all of them."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrm._core.compiling import cached_jit
from jaxrm._core.pytrees import Node
from jaxrm._core.untyped import Json
from jaxrm._files.cells import Remarks
from jaxrm._inference.base import Diagnostics, Inference
from jaxrm._inference.belief import BeliefState
from jaxrm._pricing.calendar import opening
from jaxrm._pricing.calendar.covariates import covariates
from jaxrm._pricing.calendar.demand import Covariates, Learner
from jaxrm._pricing.calendar.house import House
from jaxrm._pricing.calendar.plan import Posted, StayPlanner
from jaxrm._pricing.calendar.pricing import Dates, Morning, Pricing, Tallies
from jaxrm._pricing.calendar.rows import rows_of
from jaxrm._pricing.calendar.rules import Rules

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


class State(NamedTuple):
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
        self.first_season, self.tomorrow = np.int32(nights.past), np.int32(nights.as_of + 1)
        self.tallies, self.posted = (
            opening.tallies(house, rows, window),
            opening.posted(house, window),
        )

    def init(self) -> State:
        tallies, posted = jax.tree.map(jnp.asarray, (self.tallies, self.posted))
        return State(self.learner.init(), jnp.zeros((), int), tallies, posted)

    def morning(self, state: State, held: Int[Array, " H"]) -> Morning:
        lead, today = jnp.arange(self.window), self.tomorrow + state.day
        dates, known = self.at(state.day, lead)
        demand = self.learner.demand(state.belief, self.first_season + state.day + lead, known)
        return self.pricing.morning(demand, dates, state.tallies, state.posted, held, today)

    def at(self, day: Int[Array, ""], lead: Int[Array, " H"]) -> tuple[Dates, Covariates]:
        """A date beyond those that the history studied is taken as like that 52 weeks before."""
        index, count = day + lead, len(self.dates.usual)
        index -= _YEAR_OF_WEEKS * -(-jnp.maximum(index + 1 - count, 0) // _YEAR_OF_WEEKS)
        dates, known = jax.tree.map(lambda each: jnp.asarray(each)[index], (self.dates, self.known))
        usual_held: Float[Array, " H"] = jnp.asarray(self.dates.usual_held)[index, lead + 1]
        return dates._replace(usual_held=usual_held), known


@cached_jit
def first_morning(seller: Seller, held: Int[Array, " H"]) -> tuple[Morning, Dates, Diagnostics]:
    state = seller.init()
    dates = seller.at(state.day, jnp.arange(seller.window))[0]
    return seller.morning(state, held), dates, state.belief.diagnostics
