"""Each policy's revenue in a market fitted to a file. Wherever shown, it is called a simulation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int, PRNGKeyArray

import jaxrm
from jaxrm._core import rng
from jaxrm._core.problem import Problem, row_of
from jaxrm._model.forecast import ModelForecast
from jaxrm._policies.policy import Policy
from jaxrm._policies.thompson import PlanningPolicy
from jaxrm._pricing import cautions, drawn
from jaxrm._pricing.fit import FileFit

PAST = "usual past prices"
MEANING = (
    "The revenues are a simulation, not a forecast. The market is a typical season with the fitted "
    "demand, and the policies plan against this same fit, so any error in the fit flatters them. "
    "The usual past prices follow the period alone, and do not react to stock as a seller would. "
    "The optimum is exact and the rest are sampled, so by chance one can come out above it."
)

_RECIPES = ("ts_dp", "ts_dynamic", "ts_episodic", "ts_fixed", "ts_update")
_DRAWS, _TRIALS, _MOST_SEASONS = 64, 32, 32
_WORK = 2 * 10**9  # of solving the rest of the season in each period: periods² × prices × seasons


class _FromFit(PlanningPolicy):
    """A recipe's planner and timing, with its draws taken from the file's posterior."""

    def __init__(self, recipe: Any, fit: FileFit, prices: np.ndarray, seed: int) -> None:
        super().__init__("", recipe.planner, recipe.redraw)
        noise = drawn.exploration(recipe) * fit.noise(_DRAWS, seed)
        draws = fit.demand(prices, noise, None, vary=False)
        self._draws, self._likelihood = (draws.mean, draws.parameters), draws.likelihood

    def init_belief(self, problem: Problem, key: PRNGKeyArray) -> Any:
        return ()

    def forecast(
        self, problem: Problem, belief: Any, period: Any, key: PRNGKeyArray
    ) -> tuple[Any, Any]:
        index = rng.bits(key, 0, 0)[0] % _DRAWS
        mean, parameters = jax.tree.map(lambda each: each[index], self._draws)
        return belief, ModelForecast(mean, parameters, self._likelihood)


class _Table(Policy):
    """Follows offers by period, at the nearest of some stocks."""

    def __init__(self, offers: Int[np.ndarray, "T N"], stocks: Int[np.ndarray, " N"]) -> None:
        self._offers, self._stocks = offers.astype(np.int32), stocks

    def act(
        self, problem: Problem, state: Any, period: Array, stock: Array, key: PRNGKeyArray
    ) -> tuple[Any, Float[Array, " K"]]:
        offer = row_of(self._offers, period)[jnp.abs(self._stocks - stock).argmin()]
        return state, jax.nn.one_hot(offer, len(problem.prices))


def revenues(fit: FileFit, problem: Problem, seed: int) -> pd.DataFrame:
    """By policy: a season's mean revenue, its standard error, and the change from past prices."""
    prices, periods = problem.prices, problem.periods
    typical = fit.demand(prices, fit.noise(1, 0) * 0, None, vary=False)
    parameters = {name: value[0] for name, value in typical.parameters.items()}
    market = jaxrm.Market(problem, typical.likelihood.distribution(typical.mean[0], **parameters))
    plan = drawn.average_plan(fit, problem, 1, None, np.ones(problem.shape, bool))
    past = [
        cautions.usual(cautions.prices_near(fit.rows, t, periods)) for t in range(1, periods + 1)
    ]
    usual = pd.Series(past, dtype=float).ffill().bfill().to_numpy()
    nearest = np.abs(np.log(usual[:, None] / prices)).argmin(axis=1)
    policies = {
        PAST: _Table(np.broadcast_to(nearest[:, None], plan.offers.shape), plan.stocks),
        "best fixed price": jaxrm.baselines.best_fixed_price(),
        "recommend --no-explore": _Table(plan.offers, plan.stocks),
    }
    for name in _RECIPES:
        policies[name.replace("_", "-")] = _FromFit(getattr(jaxrm, name)(), fit, prices, seed)
    seasons = int(np.clip(_WORK // (periods**2 * len(prices) * _TRIALS), 1, _MOST_SEASONS))
    result = jaxrm.simulate(market, policies, seasons=seasons, trials=_TRIALS, seed=seed)
    by_trial = np.asarray(result.revenue, float).mean(axis=2)
    table = pd.DataFrame(
        {
            "revenue": by_trial.mean(axis=1),
            "revenue_se": by_trial.std(axis=1, ddof=1) / _TRIALS**0.5,
        },
        index=pd.Index(policies, name="policy"),
    )
    table.loc[result.settings["against"]] = result.optimum, 0.0
    return table.assign(change=table["revenue"] / (table.at[PAST, "revenue"] or np.nan) - 1)
