"""Markets whose seasons differ, and regret against each season's own optimum."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from runner_cases import Reinforcing
from scipy import stats

import jaxrm
from jaxrm import baselines
from jaxrm.markets import Season, SeasonalMarket

PROBLEM = jaxrm.Problem(prices=[1, 2, 3], periods=4, stock=6)
MEAN = np.array([[5.0, 3.0, 1.5]])


def growing(key, season, size):
    """Demand and stock grow, and the seller is told of a coin toss that doubles demand."""
    busy = jax.random.bernoulli(key).astype(float)
    demand = dist.NegativeBinomial2(MEAN * size * (1 + busy), 3.0)
    return Season(demand, {"busy": busy}, stock=6 + 2 * season, memory=size * 1.2)


@pytest.fixture(scope="module")
def result():
    market = SeasonalMarket(PROBLEM, growing, memory=1)
    policies = {"optimum": baselines.optimum(), "learner": Reinforcing()}
    return jaxrm.simulate(
        market, policies, seasons=3, trials=2000, keep="periods", decision_regret=True
    )


def test_each_season_has_its_own_optimum(result):
    for season in range(3):
        problem = jaxrm.Problem(prices=[1, 2, 3], periods=4, stock=6 + 2 * season)
        demands = (dist.NegativeBinomial2(MEAN * 1.2**season * each, 3.0) for each in (1, 2))
        values = [jaxrm.solve_dp(jaxrm.Market(problem, each)).value for each in demands]
        np.testing.assert_allclose(np.unique(result.optima[:, season]), values, rtol=1e-5)
    opening = result.periods().xs(1, level="period").groupby("season")["stock"]
    assert opening.min().tolist() == opening.max().tolist() == [6, 8, 10]


def test_the_optimum_earns_it(result):
    regret, error = result.summary().loc["optimum", ["regret", "regret_se"]]
    assert abs(regret) < 4.5 * error < 0.02


def test_decision_regret_is_regret_with_less_noise(result):
    optimum, learner = result.summary().to_dict("records")
    assert abs(optimum["decision_regret"]) < 1e-5
    assert abs(learner["decision_regret"] - learner["regret"]) < 4.5 * learner["regret_se"]
    assert learner["decision_regret_se"] < learner["regret_se"]


def test_regret_is_a_ratio_of_totals(result, tmp_path):
    result.save(tmp_path / "result.npz")
    loaded = jaxrm.load(tmp_path / "result.npz")
    earned, possible = result.revenue[1].sum(axis=1, dtype=float), result.optima.sum(axis=1)
    error = stats.bootstrap(
        (earned, possible), lambda a, b: a.sum() / b.sum(), paired=True, n_resamples=999, rng=0
    ).standard_error
    for row in (loaded.summary().loc["learner"], loaded.curves().loc["learner", 3]):
        assert row["regret"] == pytest.approx(1 - earned.sum() / possible.sum(), rel=1e-5)
        assert row["regret_se"] == pytest.approx(error, rel=0.1)


def test_a_number_that_draw_reads_from_outside_is_never_stale():
    def draw(key, season):
        return Season(dist.Delta(jnp.full((1, 3), size)))

    size, key = 1, jax.random.key(0)
    market = SeasonalMarket(PROBLEM, draw)
    for size in (1, 5):
        env = jaxrm.Environment(market)
        assert env.step(key, env.reset(key)[1], 0)[2] == size


def test_memory_is_never_rounded_in_silence():
    with pytest.raises(ValueError, match="start it as floats"):
        SeasonalMarket(PROBLEM, growing, memory=np.array(1))


def poisson(scale=1.0):
    return dist.Poisson(MEAN * scale)


@pytest.mark.parametrize(
    ("draw", "cause"),
    [
        (lambda k, s: poisson(), "must be a jaxrm.markets.Season"),
        (lambda k, s: Season(dist.Poisson(jnp.ones(3))), "shape of problem.grid"),
        (lambda k, s: Season(poisson(), {"day": "Monday"}), "covariate 'day' must be numbers"),
        (lambda k, s: Season(poisson(), {"x": jnp.ones((3, 2))}), r"covariate 'x'.*\[4, n\]"),
        (lambda k, s: Season(poisson(), {"x": 1 / (s - 2.0)}), "'x' is not finite in season 2"),
        (lambda k, s: Season(poisson(), stock=3 - s), "stock is not a whole.*season 4"),
        (lambda k, s: Season(poisson(1e9**s)), "mean demand is not.*season 1"),
        (lambda k, s: Season(poisson(), memory=1.0), "memory="),
    ],
)
def test_a_bad_season_is_named(draw, cause):
    with pytest.raises(ValueError, match=cause):
        jaxrm.simulate(SeasonalMarket(PROBLEM, draw), Reinforcing(), seasons=5)
