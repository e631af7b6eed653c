"""The fit of a sales file and its scores, against known truths."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, stats

import jaxrm
from jaxrm import likelihoods
from jaxrm._files.reader import read_sales
from jaxrm._pricing import backtest_scores, grid, planning, scoring
from jaxrm._pricing.opening import opened
from jaxrm._pricing.run import Run

synthetic = runpy.run_path(str(Path(__file__).parents[1] / "benchmarks" / "synthetic.py"))
Truth, history = synthetic["Truth"], synthetic["history"]
MANY = 160  # seasons; a longer history would compile a program of its own


def fitted(rows, **stated):
    return Run(*opened(rows, None, 30, (), {}, **stated)).catch_up()


def warned(answer, words):
    return any(words in warning for warning in answer.warnings)


def test_a_predictions_probabilities_match_scipy():
    def over_levels(probability, count):
        def term(level):
            return stats.norm.pdf(level, 1, 0.3) * probability(
                count, 2.5, 2.5 / (2.5 + np.exp(level))
            )

        return np.log(integrate.quad(term, -2, 4)[0])

    counts = np.array([0.0, 1, 4, 20])
    prediction = scoring.Prediction(
        likelihoods.negative_binomial(1.0), 1, 0.09, {"dispersion": 2.5}
    )
    expected = [
        [over_levels(stats.nbinom.pmf, count) for count in counts],
        [over_levels(stats.nbinom.sf, count - 1) for count in counts],
    ]
    np.testing.assert_allclose(prediction.log_probabilities(counts), expected, atol=1e-3)


def test_a_batch_of_plans_matches_the_exact_dp():
    rng, count, likelihood = np.random.default_rng(0), 70, jaxrm.DemandModel().likelihood
    linked = np.log(Truth().mean_demand()) + rng.normal(0, 0.3, (count, 30, 9))
    prices = np.outer(rng.uniform(1, 2, count), Truth.prices)
    period, stock = rng.integers(1, 31, count), rng.integers(1, 61, count)
    forecasts = planning.Forecasts(np.exp(linked), {"dispersion": 3.0}, likelihood)
    plans = planning.plan_many(
        jaxrm.planners.DynamicProgramme(),
        forecasts,
        prices=prices,
        capacity=60,
        period=period,
        stock=stock,
    )
    for each in (0, 63, 64, 69):  # both ends of both batches
        problem = jaxrm.Problem(prices=prices[each], periods=30, stock=60)
        demand = likelihood.distribution(np.exp(linked[each]), dispersion=3.0)
        exact = jaxrm.solve_dp(jaxrm.Market(problem, demand))
        at = period[each] - 1, stock[each]
        assert plans.value[each] == pytest.approx(exact.values[at], rel=1e-4)
        assert plans.bid_price[each] == pytest.approx(exact.bid_prices[at], abs=0.05)


def test_levels_recover_the_elasticity_when_prices_follow_stock_and_scores_cover():
    rows = history(Truth(level_spread=0.5), MANY, pricing="stock")
    fit = fitted(rows)
    mean, deviation = fit.elasticity()
    assert deviation < 0.2
    assert mean == pytest.approx(-2, abs=4 * deviation)
    found = jaxrm.backtest(rows, simulation=False)
    ours, pooled = found.models.iloc[0], found.models.iloc[1]
    assert pooled["elasticity"] > -1.3
    assert found.log_score > found.models["log_score"].iloc[1:].max()
    assert ours["difference"] == 0 < 2 * pooled["difference_se"] < pooled["difference"]
    assert ours["coverage_80"] == pytest.approx(0.8, abs=4 * (0.16 / found.test_rows) ** 0.5)


def test_the_held_out_score_is_near_that_of_the_truth():
    truth, rows = Truth(), history(Truth(), MANY)
    train, test = backtest_scores.every_fourth(read_sales(rows).rows)
    assert (test["season"].astype(int) % 4 == 0).all()
    assert not set(train["season"]) & set(test["season"])
    mean = truth.mean_demand()[test["period"] - 1, np.searchsorted(truth.prices, test["price"])]
    family = stats.nbinom(3, 3 / (3 + mean))
    best = np.where(test["sold_out"], family.logsf(test["sales"] - 1), family.logpmf(test["sales"]))
    assert jaxrm.backtest(rows, simulation=False).log_score == pytest.approx(best.mean(), abs=0.015)


def test_a_prediction_uses_earlier_rows_and_never_later_ones():
    fit = fitted(history(Truth(level_spread=0.5), 30))
    test = fit.rows().query("season in ('1', '2') and period <= 8")
    changed = test.assign(sales=test["sales"] + 9 * (np.arange(16) == 3))
    before, after = (
        scoring.predict(fit.posterior, fit.history(each), held_out=False).linked
        for each in (test, changed)
    )
    np.testing.assert_array_equal(before != after, np.isin(range(16), range(4, 8)))


def test_hundreds_of_prices_suggest_a_short_round_ladder_and_a_grid_that_spans_them():
    rows = read_sales(
        history(Truth(prices=tuple(np.geomspace(61.37, 180, MANY).round(2))), 100)
    ).rows
    ladder, problem = grid.past_ladder(rows), grid.fitting_problem(rows, 30)
    assert 10 <= len(ladder) <= 15
    assert not (ladder % 1).any()
    weights = grid.slope_weights(problem.prices, grid.usage(problem, rows))
    assert (weights * -1.7 * np.log(problem.prices)).sum() == pytest.approx(-1.7)


def test_poisson_sales_of_a_million_a_row_converge():
    truth = Truth(demand=3 * 10**7, stock=3 * 10**7, dispersion=10**12)
    answer = jaxrm.Pricer(history(truth, 20), periods=30).recommend(1, 10**7, explore=False)
    assert not warned(answer, "fit")
    assert answer.elasticity == pytest.approx(-2, abs=0.02)


def test_a_belief_weighs_against_the_data_by_its_precision():
    rows = history(Truth(), 30)
    data = fitted(rows).elasticity()
    both = fitted(rows, elasticity=(data.mean + 0.3, data.deviation)).elasticity()
    assert both.mean == pytest.approx(data.mean + 0.15, abs=0.04)
    assert both.deviation == pytest.approx(data.deviation / 2**0.5, rel=0.1)


@pytest.mark.parametrize("stated", [-1.5, (-1.5, 0.25)])
def test_a_stated_elasticity_is_obeyed_and_its_conflict_reported(stated):
    rows = history(Truth(elasticity=-0.4, stock=65), 40)
    answer = jaxrm.Pricer(rows, elasticity=stated).recommend(15, 60, explore=False)
    assert answer.elasticity == -1.5
    slopes = np.diff(np.log(answer.ladder["expected_sales"])) / np.diff(np.log(Truth.prices))
    np.testing.assert_allclose(slopes, -1.5, atol=0.02)
    assert warned(answer, "conflicts with the sales, which give -0.")


def test_an_elasticity_that_the_sales_bear_out_is_no_conflict():
    answer = jaxrm.Pricer(history(Truth(elasticity=-0.5), 40), elasticity=-0.5).recommend(15, 60)
    assert not warned(answer, "conflict")
    assert warned(answer, "weaker than -1")


def test_demand_that_rises_at_a_rare_top_price_is_shown_but_not_planned_for():
    rows = history(Truth(), MANY)
    rare = (rows["price"] == 175) & (rows["season"] <= 15)
    rows = rows[(rows["price"] < 175) | rare]
    rows = rows.assign(
        sales=np.minimum(rows["sales"] + 4 * rare[rows.index], rows["stock"] - rare[rows.index])
    )
    answer = jaxrm.Pricer(
        rows.assign(stock=rows["stock"].where(rows["sales"] == rows["stock"]))
    ).recommend(15, 30, explore=False)
    assert answer.ladder["expected_sales"].diff().iloc[-1] > 0
    assert not answer.ladder["allowed"][175]
    assert answer.price < 175
    assert any("taken for noise" in note for note in answer.notes)
