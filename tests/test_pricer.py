"""`Pricer`: recommending and observing."""

import math
import pickle
import runpy
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxrm
from jaxrm._files.flags import EXAMPLE
from jaxrm._pricing import terms as seller_terms

synthetic = runpy.run_path(str(Path(__file__).parents[1] / "benchmarks" / "synthetic.py"))
Truth, history = synthetic["Truth"], synthetic["history"]
MANY = 160  # seasons; a longer history would compile a program of its own


@pytest.fixture(scope="module")
def pricer():
    return jaxrm.Pricer(EXAMPLE)


def warned(answer, words):
    return any(words in warning for warning in answer.warnings)


def test_the_plan_earns_nearly_the_optimum():
    truth = Truth()
    answer = jaxrm.Pricer(history(truth, MANY)).recommend(1, truth.stock, explore=False)
    offers = np.where(answer.plan.isna(), -1, np.searchsorted(truth.prices, answer.plan))
    assert (
        truth.revenue(np.pad(offers, ((0, 0), (1, 0)), constant_values=-1)) > 0.98 * truth.revenue()
    )
    assert answer.expected_revenue == pytest.approx(truth.revenue(), rel=0.05)


@pytest.mark.parametrize(("scale", "stock"), [(1, 25), (20, 500)])
def test_the_figures_match_the_exact_dp_once_the_data_are_many(scale, stock):
    truth = Truth(stock=10**6, demand=60 * scale, dispersion=20)
    answer = jaxrm.Pricer(history(truth, MANY)).recommend(15, stock, explore=False)
    problem = jaxrm.Problem(prices=truth.prices, periods=30, stock=stock)
    exact = jaxrm.solve_dp(jaxrm.Market(problem, dist.NegativeBinomial2(truth.mean_demand(), 20)))
    assert answer.bid_price == pytest.approx(exact.bid_prices[14, stock], rel=0.08)
    assert answer.expected_revenue == pytest.approx(exact.values[14, stock], rel=0.03)
    mean = truth.mean_demand()[14]
    alone = np.sqrt((mean + mean**2 / 20) * len(mean) / MANY)  # the error of one cell's own rows
    assert np.sqrt(np.mean(((answer.ladder["expected_sales"] - mean) / alone) ** 2)) < 0.8


def test_the_bid_price_is_a_difference_of_the_next_periods_values(pricer):
    more, fewer = (pricer.recommend(11, n, explore=False).expected_revenue for n in (20, 19))
    assert pricer.recommend(10, 20, explore=False).bid_price == pytest.approx(
        more - fewer, rel=1e-3
    )
    assert pricer.recommend(30, 20).bid_price == 0


def test_exploring_varies_and_its_seed_repeats_it(pricer):
    first = pricer.recommend(10, 30)
    assert pricer.recommend(10, 30, seed=first.seed).plan.equals(first.plan)
    assert pricer.recommend(10, 30).seed != first.seed
    assert len({pricer.recommend(10, 30, seed=seed).bid_price for seed in range(4)}) == 4
    steady = [pricer.recommend(10, 30, explore=False, seed=seed) for seed in (1, 2)]
    assert steady[0].plan.equals(steady[1].plan)
    assert steady[0].price == first.best_price == steady[0].plan.loc[10, 30]
    assert first.ladder["chance_best"].sum() + first.chance_close == pytest.approx(1)


def test_no_stock_closes(pricer):
    answer = pricer.recommend(10, 0)
    assert (answer.price, answer.expected_sales, answer.expected_revenue) == (None, 0, 0)


def test_guardrails_bind(pricer):
    assert pricer.recommend(30, 30, floor=95).plan.min().min() == 100
    assert pricer.recommend(5, 25, ceiling=120).plan.max().max() == 115
    for step in (10, "10%"):
        answer = pricer.recommend(30, 30, last_price=100, max_step=step)
        assert answer.price == 90
        assert answer.ladder.query("allowed or chance_best > 0").index.tolist() == [90, 100]
        assert any("guardrails allow no lower" in note for note in answer.notes)
    assert pricer.recommend(1, 1, last_price=60, max_step=0).price is None


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"period": 31}, "period"),
        ({"period": 1.5}, "period"),
        ({"stock": -1}, "stock"),
        ({"seed": -1}, "seed"),
        ({"floor": 120, "ceiling": 100}, "above the ceiling"),
        ({"floor": 500}, "allow none"),
        ({"max_step": 5}, "together"),
        ({"last_price": 100, "max_step": "ten"}, "largest step"),
        ({"days_to_go": 3}, "no days to go"),
        ({"period": 2, "days_to_go": 3}, "not both"),
    ],
)
def test_a_bad_question_names_its_cause(pricer, options, cause):
    with pytest.raises(ValueError, match=cause):
        pricer.recommend(**options)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"prices": [0, 5]}, "above 0"),
        ({"prices": range(1, 300)}, "limited to 200"),
        ({"periods": 20}, "at least 30"),
        ({"elasticity": 1.5}, "write it as -1.5"),
        ({"elasticity": (-1, 0)}, "deviation"),
        ({"model": "gp"}, "DemandModel"),
        ({"horizon": 0}, "horizon"),
    ],
)
def test_a_bad_setting_names_its_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        jaxrm.Pricer(EXAMPLE, **options)


def test_the_ladder_and_the_stock_never_change_the_fit(pricer):
    answer = jaxrm.Pricer(EXAMPLE, prices=[400, 50, 65, 75, 85, 95, 105, 120, 140]).recommend(1, 1)
    assert answer.elasticity == pricer.recommend(1, 30).elasticity
    assert answer.ladder.index[0] == answer.price == 400
    assert warned(answer, "extrapolated")
    assert warned(answer, "top end of the ladder")


def test_open_seasons_keep_their_own_levels():
    pricer = jaxrm.Pricer(history(Truth(level_spread=0.5), 40))
    for period in range(1, 9):
        pricer.observe(season="busy", period=period, price=100, sales=4, stock=66 - 4 * period)
        pricer.observe(season="slow", period=period, price=100, sales=0, stock=30)
    busy, slow = (pricer.recommend(season=name, explore=False) for name in ("busy", "slow"))
    assert (busy.period, busy.stock) == (slow.period, slow.stock) == (9, 30)
    assert busy.bid_price > pricer.recommend(9, 30, explore=False).bid_price > slow.bid_price
    assert busy.price > slow.price


def test_observing_agrees_with_one_fit(pricer):
    rows = pd.read_csv(EXAMPLE)
    later = (rows["season"] > 36) | ((rows["season"] == 35) & (rows["period"] > 5))
    told = jaxrm.Pricer(rows[~later])
    before = told.recommend(10, 30, explore=False)
    for row in rows[later].sort_values(["period", "season"]).to_dict("records"):
        told.observe(**row)
    found = [told.recommend(10, 30, season=name, explore=False) for name in (35, 40)]
    for answer in found:
        expected = pricer.recommend(10, 30, season=answer.season, explore=False)
        assert answer.bid_price == pytest.approx(expected.bid_price, rel=0.05)
    width = np.ptp(expected.elasticity_interval)
    assert answer.elasticity == pytest.approx(expected.elasticity, abs=width / 10)
    assert np.ptp(answer.elasticity_interval) < np.ptp(before.elasticity_interval)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"season": 1.0}, "already has a row"),
        ({"season": None}, "needs a name"),
        ({"sales": 9}, "above the stock"),
        ({"sales": -1}, "sales"),
        ({"price": float("nan")}, "price"),
        ({"price": None}, "closed period"),
        ({"period": 31}, "period"),
        ({"exposure": 0}, "exposure"),
    ],
)
def test_a_bad_observation_is_refused_and_leaves_no_trace(pricer, change, cause):
    before = repr(pricer)
    with pytest.raises(ValueError, match=cause):
        pricer.observe(
            **{"season": "new", "period": 1, "price": 90, "sales": 2, "stock": 5} | change
        )
    assert repr(pricer) == before


def test_a_season_moves_on_through_closed_periods(tmp_path):
    pricer = jaxrm.Pricer(EXAMPLE)
    assert any("taken as new" in note for note in pricer.recommend(season="June").notes)
    pricer.observe(season="June", period=28, price=None, sales=0, stock=7)
    pricer.save(tmp_path / "pricer.json")
    pricer = jaxrm.Pricer.load(tmp_path / "pricer.json")
    answer = pricer.recommend(season="June")
    assert (answer.period, answer.stock) == (29, 7)
    pricer.observe(season="June", period=30, price=90, sales=0, stock=0)
    with pytest.raises(ValueError, match="is over"):
        pricer.recommend(season="June")


def test_stock_is_counted_down_from_the_last_one_known():
    pricer = jaxrm.Pricer(jaxrm.Problem(prices=Truth.prices, periods=30, stock=30))
    for period, stock, left in ((1, None, 26), (2, 20, 16), (3, None, 12)):
        pricer.observe(season="J", period=period, price=100, sales=4, stock=stock)
        assert pricer.recommend(season="J").stock == left


def test_a_step_that_looks_like_a_share_is_refused(pricer):
    with pytest.raises(ValueError, match="write '20%' for the share"):
        pricer.recommend(last_price=100, max_step=0.2)


def test_an_unknown_reading_option_lists_the_known_ones():
    with pytest.raises(ValueError, match=r"decimals.*columns, .*sheet"):
        jaxrm.Pricer(EXAMPLE, decimals=",")


def test_a_pricer_can_start_from_a_problem_and_learn(tmp_path):
    pricer = jaxrm.Pricer(jaxrm.Problem(prices=Truth.prices, periods=30, stock=30))
    first = pricer.recommend()
    assert first.stock == 30
    assert warned(first, "too little data")
    pricer.save(tmp_path / "empty.json")
    pricer = jaxrm.Pricer.load(tmp_path / "empty.json")
    for row in history(Truth(), 14).to_dict("records"):
        pricer.observe(**row)
    assert np.ptp(pricer.recommend().elasticity_interval) < np.ptp(first.elasticity_interval) / 3


def test_a_price_rarely_offered_near_the_period_warns():
    rows = pd.read_csv(EXAMPLE)
    pricer = jaxrm.Pricer(rows[(rows["price"] < 175) | (rows["period"] > 10)])
    assert warned(pricer.recommend(2, 1), "rarely offered")
    assert not warned(pricer.recommend(15, 1), "rarely offered")


def test_stray_values_are_named_and_left_out():
    rows = pd.read_csv(EXAMPLE).drop(columns="stock")
    clean = jaxrm.Pricer(rows.drop([3, 5])).recommend(10, 30, explore=False)
    rows.loc[3, "price"], rows.loc[5, "sales"] = 9000, 4000
    answer = jaxrm.Pricer(rows).recommend(10, 30, explore=False)
    assert answer.plan.equals(clean.plan)
    assert answer.bid_price == clean.bid_price
    assert warned(answer, "price of 9,000 in season '1', period 4")
    assert warned(answer, "sales of 4,000 in season '1', period 6")


def test_the_last_unit_of_a_busy_season_gets_the_top_price_and_is_not_closed():
    answer = jaxrm.Pricer(history(Truth(demand=3000, stock=10**5), 20)).recommend(1, 1)
    assert answer.plan.notna().all().all()
    assert (answer.price, answer.chance_close) == (175, 0)


def test_a_season_is_the_same_in_any_letter_case():
    pricer = jaxrm.Pricer(EXAMPLE)
    pricer.observe(season="June", period=1, price=90, sales=2, stock=50)
    pricer.observe(season="june", period=2, price=90, sales=3, stock=48)
    answer = pricer.recommend(season=" JUNE")
    assert (answer.season, answer.period, answer.stock) == ("June", 3, 45)
    assert "41 seasons" in repr(pricer)


def test_threads_share_a_pricer_and_it_pickles(pricer):
    pricers = [pricer, pricer, jaxrm.Pricer(EXAMPLE), pickle.loads(pickle.dumps(pricer))]
    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(lambda each: each.recommend(10, 30, seed=1), pricers))
    assert len({(answer.price, answer.bid_price) for answer in answers}) == 1


def test_with_no_stock_limit_each_period_earns_its_most(pricer):
    answer = pricer.recommend(30, math.inf, explore=False)
    earned = answer.ladder["expected_sales"] * answer.ladder.index
    assert (answer.price, answer.plan.columns.tolist()) == (earned.idxmax(), [math.inf])
    assert answer.expected_revenue == pytest.approx(earned.max(), rel=1e-3)


@pytest.mark.parametrize(
    ("rule", "price", "words"),
    [
        ({"max_rise": 0.05}, 100, "cannot rise above 100 for the rest of the season"),
        ({"max_rise": 0.1}, 100, "cannot rise above 110 for the rest of the season"),
        ({"max_fall": 0.1}, 150, "cannot fall below 150 for the rest of the season"),
        ({"max_rise": 0.4, "max_fall": 0.3}, 110, None),
        ({"max_rise": 0.05}, 150, None),
        ({"max_rise": 0}, 100, None),
    ],
)
def test_a_rule_that_is_finer_than_the_ladder_warns(rule, price, words):
    problem = jaxrm.Problem(prices=[150, 100, 110], periods=3, stock=5, terms=jaxrm.Terms(**rule))
    found = seller_terms.about_stuck_prices(problem, 1, price)
    assert [words in each for each in found] == [True] * (words is not None)


def test_terms_are_planned_for_as_by_the_exact_dp():
    truth = Truth(stock=10**6, dispersion=20)
    stated = {"unit_cost": 10, "show": 0.8, "cancel": 0.01, "bump_cost": 200, "max_rise": 0.2}
    pricer = jaxrm.Pricer(history(truth, MANY), terms=stated)
    answer = pricer.recommend(1, 25, booked=0, explore=False)
    terms = jaxrm.Terms(**answer.terms)
    problem = jaxrm.Problem(prices=truth.prices, periods=30, stock=25, terms=terms)
    exact = jaxrm.solve_dp(jaxrm.Market(problem, dist.NegativeBinomial2(truth.mean_demand(), 20)))
    assert answer.expected_revenue == pytest.approx(exact.value, rel=0.03)
    assert 0 < pricer.recommend(30, 5, booked=20).overbook < terms.overbook
    assert pricer.recommend(30, -2, booked=27).plan.columns[-1] == -2
    limited = pricer.recommend(1, 25, booked=0, last_price=70)
    assert limited.ladder.query("allowed or chance_best > 0").index.max() == 80
    assert any("to the end of the season" in note for note in limited.notes)
