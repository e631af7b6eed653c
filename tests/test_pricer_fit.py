"""The fit of a sales file, against brute force and known truths."""

import runpy
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import jaxrm
from jaxrm import likelihoods
from jaxrm._files.reader import read_sales
from jaxrm._pricing import backtest, grid, scoring
from jaxrm._pricing.counts import Counts
from jaxrm._pricing.fit import Estimate, FileFit
from jaxrm._pricing.levels import SeasonLikelihood

synthetic = runpy.run_path(str(Path(__file__).parents[1] / "benchmarks" / "synthetic.py"))
Truth, history = synthetic["Truth"], synthetic["history"]


def rows_of(truth, seasons, **options):
    return read_sales(history(truth, seasons, **options)).rows


def fitted(rows, periods=30, **options):
    return FileFit(rows, grid.fitting_problem(rows, periods), **options)


@pytest.mark.parametrize(
    ("likelihood", "free", "reference"),
    [
        (likelihoods.poisson(), [], stats.poisson),
        (
            likelihoods.negative_binomial(dist.LogNormal(0, 1)),
            [np.log(2.5)],
            lambda mean: stats.nbinom(2.5, 2.5 / (2.5 + mean)),
        ),
        (likelihoods.binomial(40), [], lambda mean: stats.binom(40, mean / 40)),
    ],
)
def test_row_probabilities_match_scipy(likelihood, free, reference):
    rng, counts = np.random.default_rng(0), Counts(likelihood)
    sales, sold_out = rng.integers(30, size=50) * 1.0, rng.random(50) < 0.5
    linked = rng.normal(0, 1, (50, 3))
    family, count = reference(counts.mean(linked)), sales[:, None]
    expected = np.where(sold_out[:, None], family.logsf(count - 1), family.logpmf(count))
    found = counts.log_prob(sales, sold_out, linked, np.array(free))
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_levels_are_integrated_out_as_by_a_fine_grid():
    truth = Truth(periods=6, stock=40, level_spread=0.5)
    rows = rows_of(truth, 12)
    assert rows["sold_out"].any()
    problem = jaxrm.Problem(prices=truth.prices, periods=6, stock=40)
    cell = (rows["period"] - 1) * 9 + np.searchsorted(truth.prices, rows["price"])
    steps, sales = np.linspace(-8, 8, 801), rows[["sales"]].to_numpy()

    def brute_force(outputs):
        dispersion, spread = np.exp(outputs[-2:])
        mean = np.exp(outputs[cell, None] + spread * steps)
        family = stats.nbinom(dispersion, dispersion / (dispersion + mean))
        each = np.where(rows[["sold_out"]], family.logsf(sales - 1), family.logpmf(sales))
        seasons = pd.DataFrame(each).groupby(rows["season"]).sum().to_numpy()
        return special.logsumexp(seasons, b=stats.norm.pdf(steps) * 0.02, axis=1).sum()

    outputs = np.log([*truth.mean_demand().ravel(), 3, 0.5])
    counts = Counts(likelihoods.negative_binomial(dist.LogNormal(0, 1)))
    found = SeasonLikelihood(rows, problem, counts).expand(outputs, np.zeros(12))
    assert found.height == pytest.approx(brute_force(outputs), abs=0.01)
    for move in 1e-4 * np.random.default_rng(0).standard_normal((3, len(outputs))):
        change = (brute_force(outputs + move) - brute_force(outputs - move)) / 2
        assert found.slope @ move == pytest.approx(change, abs=5e-6)


def test_interpolation_is_exact_for_a_constant_elasticity_even_beyond_the_ends():
    knots, price, period = (
        np.array([10, 14, 30.0]),
        np.array([5, 10, 12, 30, 80.0]),
        np.array([1, 2, 1, 2, 2]),
    )
    values = np.array([[1], [4]]) - 1.7 * np.log(knots)
    found = grid.interpolation(knots, 2, period, price) @ values.ravel()
    np.testing.assert_allclose(found, np.where(period == 1, 1, 4) - 1.7 * np.log(price))


def test_levels_recover_the_elasticity_when_prices_follow_stock():
    rows = rows_of(Truth(level_spread=0.5), 400, pricing="stock")
    fit = fitted(rows)
    assert fit.converged
    assert fit.elasticity.deviation < 0.125
    assert fit.elasticity.mean == pytest.approx(-2, abs=4 * fit.elasticity.deviation)
    assert fit.spread == pytest.approx(0.5, abs=0.1)
    assert np.exp(fit.free[0]) == pytest.approx(3, rel=0.2)
    assert fitted(rows, levels=False).elasticity.mean > -1.3


def test_hundreds_of_prices_fit_and_suggest_a_short_round_ladder():
    rows = rows_of(Truth(prices=tuple(np.geomspace(61.37, 180, 400).round(2))), 100)
    assert rows["price"].nunique() > 300
    fit, ladder = fitted(rows), grid.past_ladder(rows)
    assert fit.elasticity.mean == pytest.approx(-2, abs=4 * fit.elasticity.deviation)
    assert 10 <= len(ladder) <= 15
    assert not (ladder % 1).any()


def test_held_out_score_and_coverage_are_near_the_truths():
    truth = Truth()
    train, test = backtest.hold_out(rows_of(truth, 200))
    assert (test["season"].astype(int) % 4 == 0).all()
    assert not set(train["season"]) & set(test["season"])
    scores = backtest.score(train, test, truth.periods, None).scores
    mean = truth.mean_demand()[test["period"] - 1, np.searchsorted(truth.prices, test["price"])]
    family = stats.nbinom(3, 3 / (3 + mean))
    best = np.where(test["sold_out"], family.logsf(test["sales"] - 1), family.logpmf(test["sales"]))
    ours = scores.loc[backtest.DEFAULT]
    assert ours["log_score"] == pytest.approx(best.mean(), abs=0.015)
    assert ours["coverage_80"] == pytest.approx(0.8, abs=4 * (0.16 / len(test)) ** 0.5)
    assert ours["log_score"] > scores["log_score"].iloc[2:].max() + 0.1


def test_a_forecast_uses_earlier_rows_and_never_later_ones():
    rows = rows_of(Truth(level_spread=0.5, stock=10**4), 30)
    fit, test = fitted(rows), rows[rows["season"].isin(["1", "2"])]
    changed = test.assign(sales=test["sales"] + 9 * (np.arange(60) == 10))
    before, after = (scoring.forecast(fit, each).log_prob for each in (test, changed))
    np.testing.assert_array_equal(np.abs(before - after) > 1e-9, np.isin(range(60), range(10, 30)))


def test_intervals_cover_when_large_counts_pin_each_level_down():
    truth = Truth(demand=30_000, stock=10**7, dispersion=10**6, level_spread=1)
    train, test = backtest.hold_out(rows_of(truth, 60))
    covered = scoring.forecast(fitted(train), test).summary()["coverage_50"]
    assert covered == pytest.approx(0.5, abs=4 * (0.25 / len(test)) ** 0.5)


def test_a_belief_weighs_against_the_data_by_its_precision():
    rows = rows_of(Truth(), 30)
    data = fitted(rows).elasticity
    both = fitted(rows, belief=Estimate(data.mean + 0.4, data.deviation)).elasticity
    assert both.mean == pytest.approx(data.mean + 0.2, abs=0.04)
    assert both.deviation == pytest.approx(data.deviation / 2**0.5, rel=0.1)


def test_a_users_hierarchy_learns_its_scale():
    def by_period(problem):
        _, price = problem.grid()
        scale = numpyro.sample("scale", dist.HalfNormal(1))
        shift = numpyro.sample("shift", dist.Normal().expand((problem.periods, 1)))
        slope = numpyro.sample("slope", dist.Normal(-1, 2))
        return 2 * jnp.exp(scale * shift + slope * jnp.log(price / 100))

    truth = Truth(dispersion=1e6, stock=10**4, growth=0)
    fit = fitted(rows_of(truth, 40), model=jaxrm.DemandModel(by_period))
    assert fit.converged
    assert fit.elasticity.mean == pytest.approx(-2, abs=4 * fit.elasticity.deviation)
    # Alone, a period's 40 rows would leave a deviation of 0.11. Pooling must do better.
    linked, _ = fit.linked(np.arange(1, 31), np.full(30, 100.0))
    assert linked.std() < 0.06
