"""Covariates of a sales file: columns, categories and dates."""

import datetime
import json
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxrm
from jaxrm._cli import main, names
from jaxrm._files.reader import read_sales
from jaxrm._pricing.covariates import Coding
from jaxrm._pricing.ledger import Seasons

synthetic = runpy.run_path(str(Path(__file__).parents[1] / "benchmarks" / "synthetic.py"))
Truth, history = synthetic["Truth"], synthetic["history"]
MONDAY = datetime.date(2026, 1, 5)
WEEKDAY, EVENT, SUITE = np.array([0, -0.3, 0, 0, 0, 0.4, 0]), 0.6, -0.5


@pytest.fixture(scope="module")
def rows():
    """140 days of Poisson sales with no stock limit."""
    rng, found = np.random.default_rng(0), history(Truth(stock=10**6), 140).drop(columns="stock")
    day = found["season"].to_numpy() - 1
    event, suite = (rng.random(140)[day] < share for share in (0.2, 0.5))
    mean = Truth().mean_demand()[found["period"] - 1, np.searchsorted(Truth.prices, found["price"])]
    return found.assign(
        season=[str(MONDAY + datetime.timedelta(int(each))) for each in day],
        sales=rng.poisson(mean * np.exp(WEEKDAY[day % 7] + EVENT * event + SUITE * suite)),
        event=event * 1,
        room=np.where(suite, "Suite", "double"),
    )


@pytest.fixture(scope="module")
def pricer(rows):
    return jaxrm.Pricer(rows, covariates=["event", "room"])


def demand(pricer, season="2026-05-25", **covariates):
    given = {"event": 0, "room": "double"} | covariates
    answer = pricer.recommend(15, 60, season=season, covariates=given, explore=False)
    return np.log(answer.ladder["expected_sales"][100])


def test_numbers_categories_and_weekdays_move_demand_by_their_true_effects(pricer):
    usual = demand(pricer)
    assert demand(pricer, event="yes") - usual == pytest.approx(EVENT, abs=0.1)
    assert demand(pricer, room="suite") - usual == pytest.approx(SUITE, abs=0.1)
    assert demand(pricer, "30 May 2026") - usual == pytest.approx(WEEKDAY[5], abs=0.15)


def test_a_season_with_an_elasticity_of_its_own_says_why(pricer):
    answer = pricer.recommend(15, 60, season="30 May 2026", covariates={"event": 1})
    assert answer.overall_elasticity == pricer.recommend(15, 60).elasticity != answer.elasticity
    assert any("season's 'event' and weekday (Saturday); over all" in each for each in answer.notes)


def test_what_is_left_out_or_new_is_averaged_over_and_named(pricer):
    answer = pricer.recommend(15, 60, covariates={"room": "attic"})
    assert any("'event' is not set" in each for each in answer.warnings)
    assert any("'room' has never been 'attic'" in each for each in answer.warnings)
    assert any("averages over the weekday" in each for each in answer.notes)
    assert demand(pricer, room="suite") < demand(pricer, room="attic") < demand(pricer)
    far = pricer.recommend(15, 60, covariates={"event": 5, "room": "double"})
    assert any("'event' has run from 0 to 1" in each for each in far.warnings)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"event": np.nan}, "'event'"),
        ({"event": np.inf}, "'event'"),
        ({"event": "often"}, "'event'"),
        ({"event": [0, 1]}, "'event'"),
        ({"evnt": 1}, "no covariate 'evnt'.*'event', 'room'"),
        (["event"], "a mapping"),
    ],
)
def test_a_bad_covariate_is_named(pricer, given, cause):
    with pytest.raises(ValueError, match=cause):
        pricer.recommend(1, 60, covariates=given)


def test_a_new_season_needs_its_covariates_once_and_keeps_them(rows, tmp_path):
    pricer = jaxrm.Pricer(rows, covariates=["event", "room"])
    row = {"season": "2026-06-01", "price": 100, "sales": 2}
    with pytest.raises(ValueError, match="give its covariate 'room'"):
        pricer.observe(**row, period=1, covariates={"event": 1})
    pricer.observe(**row, period=1, covariates={"event": 1, "room": "suite"})
    pricer.observe(**row, period=2)
    with pytest.raises(ValueError, match=r"'event' of season '2026-06-01' is 1\.0"):
        pricer.observe(**row, period=3, covariates={"event": 0})
    pricer.save(tmp_path / "pricer.json")
    answer = jaxrm.Pricer.load(tmp_path / "pricer.json").recommend(stock=9, season="1 June 2026")
    assert (answer.period, answer.covariates) == (3, {"event": 1, "room": "Suite"})


def test_the_command_gives_pythons_answer(pricer, rows, tmp_path, capsys):
    rows.to_csv(tmp_path / "sales.csv", index=False)
    flags = "--covariate event --covariate room --set event=1 --set room=suite --stock 60 --seed 1"
    main(["recommend", str(tmp_path / "sales.csv"), *flags.split(), "--json"])
    expected = pricer.recommend(stock=60, seed=1, covariates={"event": 1, "room": "Suite"})
    assert json.loads(capsys.readouterr().out)["bid_price"] == expected.bid_price


PRIOR = """
import jax.numpy as jnp, numpyro, numpyro.distributions as dist

def prior(problem, event):
    period, price = problem.grid()
    size, slope, growth, lift = numpyro.sample("b", dist.Normal(jnp.array([0, -1, 0, 0]), 2))
    return jnp.exp(size + slope * jnp.log(price / 100) + growth * period / 30 + lift * event)
"""


def test_a_users_prior_gets_the_covariates_that_it_names_and_a_level(tmp_path, capsys):
    rows = history(Truth(level_spread=0.5, dispersion=1e6), 160, pricing="stock")
    rows = rows.assign(event=rows["season"] % 2, gate=rows["season"] % 3)
    (tmp_path / "my.py").write_text(PRIOR)
    model = names.model("", f"{tmp_path}/my.py:prior", {})
    pricer = jaxrm.Pricer(rows, model, covariates=["event", "gate"])
    answer = pricer.recommend(15, 30, covariates={"event": 1}, explore=False)
    low, high = answer.elasticity_interval  # a fit that pools the seasons finds about -0.7
    assert high - low < 0.4
    assert answer.elasticity == pytest.approx(-2, abs=1.25 * (high - low))
    slopes = np.diff(np.log(answer.ladder["expected_sales"])) / np.diff(np.log(Truth.prices))
    np.testing.assert_allclose(slopes, answer.elasticity, atol=0.05)
    assert ["changes nothing" in each for each in answer.warnings if "'gate'" in each] == [True]

    rows.to_csv(tmp_path / "sales.csv", index=False)
    command = ["recommend", f"{tmp_path}/sales.csv", "--prior", f"{tmp_path}/my.py:prior", "--json"]
    assert main(command) == 2
    assert "covariate 'event', which is missing" in capsys.readouterr().err
    main([*command, "--covariate", "event", "--set", "event=1", "--inference", "laplace"])
    assert json.loads(capsys.readouterr().out)["elasticity"] == answer.elasticity


def coding_of(rows, covariates=(), default_prior=True):
    found = read_sales(rows, covariates=covariates)
    seasons = Seasons.of(found)
    coding = Coding.of(seasons, found.rows, found.axis, default_prior=default_prior)
    return coding.encode(seasons)


def test_dates_give_the_weekday_and_over_half_a_year_the_time_of_year(rows):
    np.testing.assert_array_equal(coding_of(rows)["weekday"][:7], np.eye(7))
    assert set(coding_of(rows)) == {"weekday"}
    weeks = {
        day: str(MONDAY + datetime.timedelta(7 * i))
        for i, day in enumerate(rows["season"].unique())
    }
    assert set(coding_of(rows.replace({"season": weeks}))) == {"time_of_year"}


def test_a_numbered_weekday_is_a_category_and_a_weekly_rhythm_of_sales_is_found(rows):
    day = pd.factorize(rows["season"])[0]
    numbered = rows.assign(season=day, departure_weekday=day % 7)
    assert coding_of(numbered, ["departure_weekday"], False)["departure_weekday"].shape == (140,)
    assert coding_of(numbered, ["departure_weekday"]).keys() == {"departure_weekday"}
    sunday = (day + numbered["period"] - 30) % 7 == 6
    found = coding_of(numbered.assign(sales=numbered["sales"] * ~sunday), ["departure_weekday"])
    assert found["departure_weekday"].shape == (140, 7)
    np.testing.assert_array_equal(found["sale_weekday"][..., 6].ravel(), sunday)


def test_a_value_that_differs_from_the_seasons_own_rows_is_a_warning(rows, pricer):
    season, event = rows[["season", "event"]].iloc[0]

    def warned(value):
        answer = pricer.recommend(15, 60, season=season, covariates={"event": value})
        return any("change from now on" in each for each in answer.warnings)

    assert (warned(1 - event), warned(event)) == (True, False)
