"""A file's price keeps to what its sales can speak for."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxrm
from jaxrm._files.flags import EXAMPLE
from jaxrm._pricing import guardrails, shares

ROWS = pd.read_csv(EXAMPLE).drop(columns="stock")
LADDER = np.unique(ROWS["price"])
RANDOM = np.random.default_rng(0)


def warned(answer, words):
    return any(words in warning for warning in answer.warnings)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (ROWS.assign(price=100), "never varied from 100"),
        (ROWS.assign(price=LADDER[(ROWS["period"] - 1) * 9 // 30]), "never varied between seasons"),
        (ROWS.assign(sales=RANDOM.poisson(ROWS["price"] / 50)), "followed demand"),
        (ROWS.assign(sales=2), "may be anywhere"),
    ],
)
def test_the_price_stays_near_the_usual_one_where_sales_cannot_tell_its_effect(rows, cause):
    pricer = jaxrm.Pricer(rows, prices=[60, 70, 80, 90, 100, 104, 109, 130, 175])
    for stock in (1, 60):
        answer = pricer.recommend(15, stock, seed=stock)
        assert answer.best_price is None or abs(answer.best_price / answer.usual_price - 1) <= 0.05
        assert answer.price is None or abs(answer.price / answer.usual_price - 1) <= 0.1 + 1e-9
        assert warned(answer, cause)
    assert pricer.recommend(30, 50, floor=140, explore=False).price >= 140


def test_offers_are_an_exposure_and_a_kind_of_season_keeps_to_the_prices_it_has_seen():
    """More is offered at high prices, so the sales alone rise with price."""
    random, kind = np.random.default_rng(1), np.where(ROWS["season"] % 2, "low", "high")
    price = np.where(kind == "low", random.choice(LADDER[:5], len(ROWS)), ROWS["price"])
    offers = (price * random.uniform(4, 6, len(ROWS))).round()
    sales = random.poisson(offers * np.where(kind == "low", 0.1, 0.05) * (price / 100) ** -0.5)
    rows = ROWS.assign(price=price, sales=sales, offers=offers, risk=kind)
    reading = {"covariates": ["risk"], "columns": {"exposure": "offers"}}
    ask = {"period": 1, "stock": np.inf, "explore": False}
    pricer = jaxrm.Pricer(rows, **reading)
    low, high = (pricer.recommend(**ask, covariates={"risk": each}) for each in ("low", "high"))
    assert low.overall_elasticity == pytest.approx(-0.5, abs=np.ptp(low.elasticity_interval))
    assert np.ptp(low.elasticity_interval) < 0.2
    assert low.ladder["expected_sales"][100] == pytest.approx(0.1 * offers.mean(), rel=0.1)
    assert (low.plan.max().max(), high.price) == (LADDER[4], LADDER[-1])
    stated = jaxrm.Pricer(rows, prices=LADDER, **reading).recommend(
        **ask, covariates=low.covariates
    )
    assert stated.price > LADDER[4]
    assert warned(stated, "never offered in seasons with 'risk' at 'low'")


def test_a_fit_that_fails_gives_no_price():
    pricer = jaxrm.Pricer(ROWS, inference=jaxrm.Laplace(max_iterations=1, tolerance=1e-9))
    with pytest.raises(ValueError, match="the fit failed, so there is no price"):
        pricer.recommend(1, 30)


def test_a_season_whose_length_no_row_shows_is_asked_for():
    rows = pd.DataFrame(
        {"season": season, "period": period, "price": 90, "sales": 1, "stock": season + 1 - period}
        for season in range(2, 8)
        for period in range(1, season + 1)
    )
    with pytest.raises(ValueError, match="give its length with periods="):
        jaxrm.Pricer(rows)
    assert jaxrm.Pricer(rows, periods=12).periods == 12


def test_the_mask_is_that_of_exact_arithmetic():
    cents = np.arange(50, 250)
    for last, percent, floor in np.random.default_rng(2).integers(
        (80, 1, 50), (200, 40, 150), (50, 3)
    ):
        step = shares.change("step", f" {percent} %").of(last / 100)
        found = guardrails.allowed(cents / 100, floor=floor / 100, last=last / 100, step=step)
        expected = (cents >= floor) & (100 * abs(cents - last) <= percent * last)
        np.testing.assert_array_equal(found, expected)


@pytest.mark.usefixtures("optimised")
def test_the_policy_runs_under_nuts_where_laplace_would_move_the_price():
    """The first period always sells out, so its demand has only a lower bound and a long tail."""

    def prior(problem):
        first, second = numpyro.sample("level", dist.Normal(0, jnp.array([3, 0.3])))
        return jnp.exp(jnp.array([[first], [second]])) * (problem.prices / 100) ** -2.0

    rows = pd.DataFrame(
        {"season": season, "period": period, "price": price, "sales": 1, "stock": stock}
        for season, price in enumerate([50, 70, 100, 140, 200, 280] * 4)
        for period, stock in ((1, 1), (2, 9))
    )
    model = jaxrm.DemandModel(prior, level=False)
    stated = {
        "terms": {"cancel": 0},
        "stock_at": "start",
        "prices": np.geomspace(50, 1500, 30).round(),
    }
    checked, named = (
        jaxrm.Pricer(rows, model, inference=each, **stated).recommend(1, 30, explore=False)
        for each in (None, jaxrm.Laplace())
    )
    assert [any("under NUTS" in note for note in x.notes) for x in (checked, named)] == [
        True,
        False,
    ]
    assert checked.price > named.price
