"""Terms as flags, in study files, and as learnt from a seller's own records."""

import math

import numpy as np
import pandas as pd
import pytest

import jaxrm
from jaxrm._cli import build_parser
from jaxrm._cli import terms as flags
from jaxrm._cli.study import Study
from jaxrm._core.terms import DEFAULTS
from jaxrm._pricing import terms

PERIODS = 12
CANCEL = np.where(np.arange(PERIODS) < 10, 0.02, 0.1)
LOST = 1 - np.prod(1 - CANCEL)
LADDER = {"prices": np.array([5.0, 8.0]), "periods": PERIODS}


def history(random, seasons, group=1):
    """Sales rows, where bookings come and go in groups."""
    held, rows = np.zeros(seasons, int), []
    for period, chance in enumerate(CANCEL, start=1):
        sold = random.poisson(2, seasons)
        columns = {"period": period, "sales": group * sold, "stock": 500.0 - group * held}
        rows.append(pd.DataFrame({"season": np.arange(seasons).astype(str), **columns}))
        held = random.binomial(held + sold, 1 - chance)
    return pd.concat(rows, ignore_index=True)


@pytest.mark.parametrize("group", [1, 4])
def test_intervals_from_returned_stock_cover_the_rate(group):
    random = np.random.default_rng(0)
    fits = [terms.rates_from_stock(history(random, 100, group), PERIODS) for _ in range(40)]
    covered = np.mean([(fit.low[:9] < 0.02) & (fit.high[:9] > 0.02) for fit in fits])
    assert 0.9 - 4 * math.sqrt(0.09 / 80) < covered < 0.995
    assert np.mean([fit.mean[10] for fit in fits]) == pytest.approx(0.1, rel=0.15)


def test_no_returns_and_restocking_are_not_cancellations():
    rows = history(np.random.default_rng(0), 20)
    assert terms.rates_from_stock(rows.assign(stock=np.nan), PERIODS) is None
    assert terms.rates_from_stock(rows.assign(stock=50.0), PERIODS) is None
    assert terms.rates_from_stock(rows.iloc[:0], PERIODS) is None


def test_a_stated_rate_wins_and_no_terms_change_nothing():
    rates = terms.rates_from_counts(100 * CANCEL, np.full(PERIODS, 100))
    learnt = terms.situation(None, rates, **LADDER, stock=30, held=20)
    assert (learnt.problem.stock, learnt.stock) == (50, 30)
    assert learnt.facts["cancel"] == rates.mean.tolist()
    assert "90% interval" in learnt.notes[0]
    plain = terms.situation({"cancel": 0}, rates, **LADDER, stock=30, held=20)
    assert (plain.problem.terms, plain.problem.stock, plain.notes) == (None, 30, ())


def test_the_cost_of_bookings_held_is_not_a_loss_to_come():
    sale = terms.situation({"unit_cost": 2, "cancel": 0.05}, None, **LADDER, stock=9, held=20)
    nobody = jaxrm.likelihoods.poisson().distribution(np.zeros((1, 2)))
    values = jaxrm.solve_dp(jaxrm.Market(sale.problem, nobody)).values
    assert values[0, sale.stock] == pytest.approx(-sale.committed_cost)


def test_a_chosen_overbooking_limit_is_ample():
    stated = {"cancel": 0.01, "show": 0.8, "bump_cost": 20}
    chosen = terms.situation(stated, None, **LADDER, stock=30, held=20)
    assert chosen.stock == 30 + chosen.facts["overbook"]
    demand = jaxrm.likelihoods.poisson().distribution(np.array([[9.0, 5.0]]))
    values = [
        jaxrm.solve_dp(jaxrm.Market(each.problem, demand)).value
        for each in (chosen, terms.situation(stated | {"overbook": 100}, None, **LADDER, stock=50))
    ]
    assert values[0] == pytest.approx(values[1], rel=1e-3)


@pytest.mark.parametrize(
    ("stated", "stock", "message"),
    [
        ({"salvage": 1}, math.inf, "salvage has no meaning"),
        ({"show": 90}, 5, "show is a share"),
        ({"overbook": 3}, 5, "needs a bump_cost"),
        ({"salvage": 9}, 5, "salvage of 9"),
        ({"cancel": [0.1, 0.2], "bump_cost": 5}, 5, "cancel must be one number"),
        ({"cost": 1}, 5, "unknown term 'cost'"),
    ],
)
def test_bad_terms_are_named(stated, stock, message):
    with pytest.raises(ValueError, match=message):
        terms.situation(stated, None, **LADDER, stock=stock)


def test_flags_and_study_files(tmp_path):
    assert tuple(DEFAULTS) == flags.NAMES
    line = ["simulate", "--unit-cost", "2", "--cancel", "1%,0.02", "--max-rise", "0"]
    stated = flags.stated(build_parser().parse_args(line))
    assert stated == {"unit_cost": 2, "cancel": [0.01, 0.02], "max_rise": 0}

    path = tmp_path / "study.toml"
    path.write_text(
        'market = "poisson-falling"\nseasons = 1\nsalvage = 1\n[sweep]\nmax_rise = [0, 0.5]\n'
    )
    market, policies = Study.read(path).case(max_rise=0.5)
    assert repr(market.problem.terms) == "Terms(salvage=1, max_rise=0.5)"
    assert list(policies) == ["ts-dp"]
    assert jaxrm.markets.named("poisson-falling").problem.terms is None
