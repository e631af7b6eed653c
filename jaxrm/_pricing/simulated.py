"""Each policy's revenue in a market fitted to a file. Wherever shown, it is called a simulation."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int, PRNGKeyArray

import jaxrm
from jaxrm._core.problem import Problem, row_of
from jaxrm._inference import reports
from jaxrm._policies.policy import Policy
from jaxrm._pricing import guardrails, planning
from jaxrm._pricing.run import Run
from jaxrm._pricing.start import policy_of
from jaxrm._pricing.support import Support

PAST = "usual past prices"
MEANING = (
    "The revenues are a simulation, not a forecast. The market is a typical season with the fitted "
    "demand, and the policies start from this same fit, so any error in the fit flatters them. "
    "The usual past prices follow the period alone, and do not react to stock as a seller would. "
    "The rows of recommend are that command's own policy, asked in every period. "
    "The optimum is exact and the rest are sampled, so by chance one can come out above it."
)

_RECIPES = ("ts_dp", "ts_dynamic", "ts_episodic", "ts_fixed", "ts_update")
_FEWEST_TRIALS, _MOST_TRIALS, _MOST_SEASONS = 16, 32, 16
_WORK = 12 * 10**6  # of planning anew in each period: periods² × prices × seasons × trials


class _Schedule(Policy[tuple[()]]):
    """One offer for each period, whatever the stock."""

    def __init__(self, offers: Int[np.ndarray, " T"]) -> None:
        self.offers = offers.astype(np.int32)

    def act(
        self, problem: Problem, state: tuple[()], period: Array, stock: Array, key: PRNGKeyArray
    ) -> tuple[tuple[()], Float[Array, " K"]]:
        return state, jax.nn.one_hot(row_of(self.offers, period), len(problem.prices))


def revenues(
    run: Run, problem: Problem, backed: Support, seed: int
) -> tuple[pd.DataFrame, list[str]]:
    """By policy: a season's mean revenue, its standard error, and the change from past prices.

    Also notes on the policies that were left out, since they cannot honour the terms.
    """
    prices, periods, posterior = np.asarray(problem.prices), problem.periods, run.posterior
    likelihood, fitted, settings = posterior.likelihood, run.start.fitted, run.settings
    mean = likelihood.inverse_link(jnp.asarray(reports.typical(posterior, prices)[0]))
    market = jaxrm.Market(problem, likelihood.distribution(mean, **reports.parameters(posterior)))

    def recommending(explore: bool) -> Policy:
        policy = policy_of(fitted, settings, explore=explore)
        allowed = backed.exploring if explore else backed.best
        return policy.replace(planner=planning.restricted(policy.planner, allowed))

    policies = {
        PAST: _Schedule(_usual_offers(backed.usual, problem)),
        "best fixed price": jaxrm.baselines.best_fixed_price(),
        "recommend": recommending(explore=True),
        "recommend --no-explore": recommending(explore=False),
        **{n.replace("_", "-"): getattr(jaxrm, n)(fitted, settings.inference) for n in _RECIPES},
    }
    affordable = _WORK // (periods**2 * len(prices))
    trials = _MOST_TRIALS if affordable >= _MOST_TRIALS else _FEWEST_TRIALS
    seasons = int(np.clip(affordable // trials, 1, _MOST_SEASONS))
    notes = []
    for name, each in list(policies.items()) if problem.terms is not None else ():
        try:
            each.prepare(problem, seasons=seasons, market=market)
        except ValueError as refusal:
            del policies[name]
            notes.append(f"The simulation leaves out {name}: {refusal}.")
    result = jaxrm.simulate(market, policies, seasons=seasons, trials=trials, seed=seed)
    by_trial = np.asarray(result.revenue, float).mean(axis=2)
    errors = by_trial.std(axis=1, ddof=1) / trials**0.5
    table = pd.DataFrame(
        {"revenue": by_trial.mean(axis=1), "revenue_se": errors}, pd.Index(policies, name="policy")
    )
    table.loc[result.settings["against"]] = result.optimum, 0.0
    past = table.at[PAST, "revenue"]
    if problem.terms is not None:
        notes.append("With the seller's terms, each simulated revenue is a profit.")
    return table.assign(change=(table["revenue"] - past) / (abs(past) or np.nan)), notes


def _usual_offers(past: Float[np.ndarray, " T"], problem: Problem) -> Int[np.ndarray, " T"]:
    """The offer nearest to each period's usual price, among those that the price rules allow."""
    offers, last = [], np.nan
    for usual in past:
        distance = np.abs(np.log(usual / problem.prices))
        offers.append(
            np.where(
                guardrails.allowed(np.asarray(problem.prices), last=last, terms=problem.terms),
                distance,
                np.inf,
            ).argmin()
        )
        last = float(problem.prices[offers[-1]])
    return np.array(offers)
