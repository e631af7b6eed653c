"""Planning under a seller's terms: regret, what lots lose, and the time of the DP."""

import time
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import Array
from timing import main

import jaxrm
from jaxrm._core.forecast import Forecast
from jaxrm._core.problem import CLOSED, Problem, updated
from jaxrm._core.terms import may_follow

AIRLINE = {"cancel": 0.03, "refund": 0.8, "show": 0.9, "overbook": 15, "bump_cost": 12}
EVERY = AIRLINE | {"unit_cost": 1, "salvage": 0.5, "max_rise": 0.3, "max_fall": 0.3}
ROWS = {
    "none": {},
    "cost and salvage": {"unit_cost": 2, "salvage": 1},
    "markdown": {"max_rise": 0},
    "cancellations and overbooking": AIRLINE,
    "every term": EVERY,
}
MARKETS = ("poisson-falling", "poisson-rising")


class IgnoresTerms(jaxrm.planners.DynamicProgramme):
    """Plans for revenue and never overbooks. It moves to the nearest price that the rules allow."""

    def replan(self, problem: Problem, forecast: Forecast, period: Array, stock: Array) -> Array:
        return super().replan(updated(problem, terms=None), forecast, period, stock)

    def decide_after(
        self, problem: Problem, plan: Array, period: Array, stock: Array, last_offer: Array
    ) -> jaxrm.Decision:
        unsold = stock - problem.terms.overbook
        plain, prices = updated(problem, terms=None), problem.prices
        wanted = super().decide_after(plain, plan, period, jnp.maximum(unsold, 0), CLOSED).offers
        allowed = (last_offer == CLOSED) | may_follow(problem.terms, prices[last_offer], prices)
        nearest = jnp.where(allowed, abs(prices - wanted @ prices), jnp.inf).argmin()
        return jaxrm.Decision(jax.nn.one_hot(nearest, len(prices)) * wanted.sum())


def with_terms(name: str, terms: dict, scale: int = 1) -> jaxrm.Market:
    usual = jaxrm.markets.named(name)
    terms = jaxrm.Terms(**terms | {"overbook": scale * terms.get("overbook", 0)})
    problem = jaxrm.Problem(prices=usual.problem.prices, periods=10, stock=50 * scale, terms=terms)
    return jaxrm.Market(problem, dist.Poisson(scale * usual.mean))


def show(table: pd.DataFrame, *columns: str) -> None:
    cells = [f"{100 * row.regret:.2f} ± {100 * row.regret_se:.2f}" for row in table.itertuples()]
    wide = table.assign(cell=cells).pivot(index="terms", columns=list(columns), values="cell")
    print(wide.loc[table["terms"].unique()].to_string(), flush=True)


def regret() -> None:
    """regret in percent over 200 seasons, beside a learner that ignores the terms"""
    policies = {"ts_dp": jaxrm.ts_dp()}
    policies["ignoring"] = jaxrm.thompson(planner=IgnoresTerms(), exploration=0.5)

    def case(market: str, terms: str) -> tuple:
        return with_terms(market, ROWS[terms]), policies

    grid = {"market": MARKETS, "terms": list(ROWS)}
    show(jaxrm.sweep(case, grid, seasons=200, trials=32, progress=False), "market", "policy")


def oracles() -> None:
    """what planning alone loses, in percent, with 1,000 units: the DP in 128 lots, and the LP"""

    def case(market: str, terms: str) -> tuple:
        policies = {"DP in lots": jaxrm.baselines.oracle(jaxrm.ts_dp())}
        if "max_rise" not in ROWS[terms]:
            policies["LP"] = jaxrm.baselines.oracle(jaxrm.ts_dynamic())
        return with_terms(market, ROWS[terms], 20), policies

    grid = {"market": MARKETS, "terms": list(ROWS)}
    show(jaxrm.sweep(case, grid, seasons=200, trials=32, progress=False), "market", "policy")


def falling(periods: int, offers: int, stock: int, terms: dict) -> jaxrm.Market:
    """The shape of poisson-falling, and its ratio of demand to stock, at another size."""
    t, p = np.meshgrid(np.linspace(1, 10, periods), np.linspace(1, 9, offers), indexing="ij")
    own = {"cancel": np.linspace(0.2, 0.4, periods) / periods, "overbook": stock // 10}
    problem = Problem(prices=p[0], periods=periods, stock=stock, terms=jaxrm.Terms(**terms | own))
    mean = 10 * stock / periods * np.exp(-(p + t) / 5)
    return jaxrm.Market(problem, dist.Poisson(mean))


def size() -> None:
    """solve_dp with every term, on one core"""
    for shape in (365, 30, 300), (730, 30, 300), (365, 60, 300), (365, 30, 600):
        market, seconds = falling(*shape, EVERY), []
        for _ in range(2):
            start = time.process_time()
            jaxrm.solve_dp(market)
            seconds.append(time.process_time() - start)
        tracemalloc.start()
        jaxrm.solve_dp(market)
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        print(
            "{} periods, {} prices, {} units:".format(*shape),
            f"{min(seconds):.2f} s, {peak:.0f} MB",
        )


if __name__ == "__main__":
    main(__doc__, regret, oracles, size)
