"""`Planner`: from a forecast of demand to the chance of each offer."""

from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrm._core.forecast import Forecast
from jaxrm._core.market import Market
from jaxrm._core.problem import Problem, Setting
from jaxrm._core.pytrees import Node
from jaxrm._model.forecast import forecast_of

Plan = TypeVar("Plan")
Period = Int[Array, ""]
Stock = Int[Array, "*R"]


class Decision(NamedTuple):
    """What a planner would offer in one period.

    Attributes:
        offers: The probability of each offer, [K], or [M, K] with own ladders. What they lack of 1
            is the probability of closing.
        solved: False if planning failed. The period then gets a price at random, and is reported.
    """

    offers: Float[Array, "*M K"]
    solved: Bool[Array, ""] | bool = True


class Planner(Node, Generic[Plan]):
    """Subclass this to write a planner for `thompson`. Only `plan` and `decide` are required.

    Write them for one trial, as pure JAX code. A plan is any pytree of arrays whose shapes stay the
    same. A planner sees demand only as a `Forecast`, so it works with every model and as an oracle.

    Attributes:
        pools_periods: Set it if the planner can take a forecast whose period axis has length 1.
        reads_past_periods: Clear it if `replan` reads the forecast only from its period on. Earlier
            periods then need not be drawn.
    """

    pools_periods = False
    reads_past_periods = True

    def plan(self, problem: Problem, forecast: Forecast) -> Plan:
        """Plan a whole season."""
        raise NotImplementedError(f"{type(self).__name__} must define plan")

    def decide(self, problem: Problem, plan: Plan, period: Period, stock: Stock) -> Decision:
        """Follow a plan in a period from 1 to T, with `stock` left to sell."""
        raise NotImplementedError(f"{type(self).__name__} must define decide")

    def replan(self, problem: Problem, forecast: Forecast, period: Period, stock: Stock) -> Plan:
        """Plan against a new forecast in mid-season. Default: `plan`."""
        return self.plan(problem, forecast)

    def revise(self, problem: Problem, plan: Plan, period: Period, stock: Stock) -> Plan:
        """Update a plan that is kept, before each decision, for example from a warm start."""
        return plan

    def decide_after(
        self,
        problem: Problem,
        plan: Plan,
        period: Period,
        stock: Stock,
        last_offer: Int[Array, "*M"],
    ) -> Decision:
        """Decide under price rules. `last_offer` is -1 before the first. Default: `decide`."""
        return self.decide(problem, plan, period, stock)

    def for_setting(self, setting: Setting) -> "Planner":
        """On the host: refuse what cannot be planned, and return the planner to compile."""
        return self

    def known_forecast(self, market: Market) -> Forecast:
        """On the host: the true demand in the form that this planner reads, for its oracle."""
        return forecast_of(market.demand)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


def is_due(resolves: int, periods: int, period: Period) -> Bool[Array, ""]:
    """Whether a plan is solved again now, if that happens so many times at even intervals."""
    plans, due = min(resolves + 1, periods), np.zeros(periods, bool)
    due[np.arange(1, plans) * periods // plans] = True
    return jnp.asarray(due)[period - 1]


class Replanner(Planner[Plan]):
    """A planner that defines `replan`. Its plan of a season is that from the first period."""

    pools_periods = True
    reads_past_periods = False

    def __init_subclass__(cls, **kwargs: object) -> None:
        super().__init_subclass__(**kwargs)
        # A user's subclass of a built-in planner may read more than its parent does.
        if not cls.__module__.startswith("jaxrm.") and "reads_past_periods" not in vars(cls):
            cls.reads_past_periods = True

    def plan(self, problem: Problem, forecast: Forecast) -> Plan:
        return self.replan(problem, forecast, 1, problem.booking_limit)  # type: ignore[arg-type]
