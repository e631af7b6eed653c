"""A sales file of several products, priced as substitutes."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxrm
from jaxrm._cli import main

LADDER, APPEAL, CUSTOMERS = np.array([40.0, 60, 80, 100, 120]), np.array([3.0, 2.5, 1]), 30
NAMES = ["early", "late", "night"]


def shares(prices):
    weights = np.nan_to_num(np.exp(APPEAL - prices / 25))
    return weights / (1 + weights.sum(axis=-1, keepdims=True))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    """Synthetic. The night flight has one price, and sometimes does not fly."""
    random = np.random.default_rng(0)
    prices = np.dstack([random.choice(LADDER, (40, 5, 2)), np.full((40, 5), 60.0)])
    prices[::3, :, 2] = np.nan
    sales = random.poisson(CUSTOMERS * random.lognormal(0, 0.2, (40, 1, 1)) * shares(prices))
    season, period, product = np.indices(prices.shape).reshape(3, -1)
    table = {"season": season + 1, "period": period + 1, "product": np.take(NAMES, product)}
    table |= {"price": prices.ravel(), "sales": sales.ravel()}
    path = tmp_path_factory.mktemp("substitutes") / "sales.csv"
    pd.DataFrame(table).dropna().to_csv(path, index=False)
    return path


def test_the_prices_allow_for_what_each_product_takes_from_the_others(path, capsys):
    main(f"recommend {path} --substitutes --stock unlimited --period 1 --no-explore --json".split())
    found = json.loads(capsys.readouterr().out)
    prices = np.array([found["products"][name]["price"] for name in NAMES], float)
    offers = np.array([[a, b, c] for a in LADDER for b in LADDER for c in (60, np.nan)])
    best = np.nansum(offers * shares(offers), axis=1).max()
    assert np.nansum(prices * shares(prices)) > 0.97 * best
    assert any("'night' do not show the effect" in text for text in found["warnings"])

    usual = np.array([80.0, 80, 60])
    truth = usual / 25 * (shares(usual) - np.eye(3))
    assert len(found["elasticities"]) == 6
    for each in found["elasticities"]:
        expected = truth[NAMES.index(each["sales of"]), NAMES.index(each["price of"])]
        assert abs(each["mean"] - expected) < 4 * each["std"]


def test_what_substitutes_cannot_take_is_refused(path):
    for options, message in [
        ({"where": {"product": "late"}}, "from 2 to 30 products"),
        ({"stock": {"noon": 3}}, "unknown product 'noon'"),
        ({}, "for 'early', the stock left is unknown"),
        ({"terms": jaxrm.Terms(cancel=0.1)}, "cannot honour the terms cancel"),
    ]:
        with pytest.raises(ValueError, match=message):
            jaxrm.price_substitutes(path, **options)
