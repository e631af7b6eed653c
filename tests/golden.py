"""Short runs of every recipe, prior and inference, and the trajectories that they must give.

After a deliberate change to an algorithm, pin its cases again: `python tests/golden.py NAME...`.
Only released names are used, so any release can play these cases.
"""

import json
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
from numpy._core._multiarray_umath import __cpu_features__

import jaxrm
from jaxrm import DemandModel, baselines, likelihoods, priors

FOLDER = Path(__file__).with_name("fixtures") / "golden"


def one_product(stock=14, size=12.0):
    problem = jaxrm.Problem(prices=[2, 3, 5, 7], periods=4, stock=stock)
    t, p = np.meshgrid(np.arange(1.0, 5), problem.prices, indexing="ij")
    return jaxrm.Market(problem, dist.Poisson(size * np.exp(-t / 8 - p / 4)))


SMALL = one_product()
# Too large to table. Samplers of such counts round differently on each machine, so it is certain.
HUGE = jaxrm.Market(one_product(10**7).problem, dist.Delta((10**6 * SMALL.mean.round(2)).round()))
NETWORK = jaxrm.markets.named("ferreira-linear", periods=4, stock=[6, 9, 8])
GAMMA = DemandModel(priors.independent_gamma(3, 1))
POOLED = DemandModel(priors.independent_gamma(1, 1, pooled=True))
BETA = DemandModel(priors.independent_beta(), likelihoods.negative_binomial(10))

TERMS = jaxrm.Terms(unit_cost=1, cancel=0.05, show=0.9, overbook=3, bump_cost=9, max_rise=0.7)
WITH_TERMS = jaxrm.Market(
    jaxrm.Problem(prices=[2, 3, 5, 7], periods=4, stock=14, terms=TERMS), SMALL.demand
)
OWN_LADDERS = jaxrm.markets.synthetic_hotel(nights=2, rooms=4, periods=4, prices=3)


def season_with_event(key, season):
    event, level = (season % 2).astype(float), 0.2 * jax.random.normal(key)
    mean = SMALL.mean * jax.numpy.exp(0.5 * event + level)
    return jaxrm.markets.Season(dist.Poisson(mean), covariates={"event": event})


EVENTS = jaxrm.markets.SeasonalMarket(SMALL.problem, season_with_event)

# Each is a policy, its market, and whether sales are censored.
CASES = {
    "episodic-gamma": (jaxrm.ts_episodic(GAMMA), SMALL, False),
    "dynamic-gamma": (jaxrm.ts_dynamic(GAMMA), SMALL, False),
    "fixed-beta": (jaxrm.ts_fixed(BETA), SMALL, False),
    "update-network": (jaxrm.ts_update(POOLED, redraw="period"), NETWORK, False),
    "dp-default": (jaxrm.ts_dp(), SMALL, False),
    "dp-seasons-differ": (jaxrm.ts_dp(), EVENTS, True),
    "dp-terms": (jaxrm.ts_dp(GAMMA, exploration=0.5), WITH_TERMS, False),
    "dp-own-ladders": (jaxrm.ts_dp(), OWN_LADDERS, False),
    "dp-lots": (
        jaxrm.ts_dp(GAMMA, redraw="period", exploration=0.5),
        one_product(300, 250.0),
        False,
    ),
    "dp-network": (jaxrm.ts_dp(POOLED, exploration=0.5), NETWORK, False),
    "dynamic-gp-censored": (jaxrm.ts_dynamic(DemandModel(priors.gaussian_process())), SMALL, True),
    "dp-exponential-nuts": (
        jaxrm.ts_dp(DemandModel(priors.exponential()), jaxrm.NUTS(warmup=5), exploration=1),
        SMALL,
        False,
    ),
    "episodic-hierarchical-svi": (
        jaxrm.ts_episodic(DemandModel(priors.hierarchical()), jaxrm.SVI()),
        SMALL,
        False,
    ),
    "update-monotone": (jaxrm.ts_update(DemandModel(priors.monotone())), SMALL, False),
    "greedy-linear": (baselines.greedy(DemandModel(priors.linear())), SMALL, False),
    "ucb-logit": (baselines.ucb(DemandModel(priors.logit())), SMALL, False),
    "commit-elasticity": (
        baselines.explore_then_commit(DemandModel(priors.constant_elasticity()), seasons=2),
        SMALL,
        False,
    ),
    "optimum": (baselines.optimum(), SMALL, False),
    "fixed-price": (baselines.best_fixed_price(), HUGE, False),
    "oracle-dp": (baselines.oracle(jaxrm.ts_dp()), SMALL, False),
    "oracle-random": (
        baselines.oracle(jaxrm.ts_dynamic()),
        jaxrm.markets.from_prior(SMALL.problem, GAMMA),
        False,
    ),
}


def platform():
    """What decides rounding."""
    vectors = [name for name in ("AVX2", "AVX512F", "ASIMD") if __cpu_features__.get(name)]
    return " ".join([jax.__version__, jax.default_backend(), *vectors])


def play(name):
    """A line for each trial: the offer and the sales of each period."""
    policy, market, censored = CASES[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # so short a NUTS run may diverge
        result = jaxrm.simulate(
            market, policy, seasons=5, trials=8, seed=7, censored=censored, keep="periods"
        )
    table = result.periods().filter(regex="offer|sales")
    return [
        " ".join(":".join(map(str, row)) for row in rows.to_numpy())
        for _, rows in table.groupby("trial")
    ]


if __name__ == "__main__":
    jax.config.update("jax_disable_most_optimizations", True)  # as the tests do
    FOLDER.mkdir(exist_ok=True)
    for name in sys.argv[1:] or CASES:
        pinned = {"platform": platform(), "trials": play(name)}
        (FOLDER / f"{name}.json").write_text(json.dumps(pinned, indent=1) + "\n")
