"""The synthetic histories hold the truth that they state."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxrm._files.flags import EXAMPLE

synthetic = runpy.run_path(str(Path(__file__).parents[1] / "benchmarks" / "synthetic.py"))
Truth, history = synthetic["Truth"], synthetic["history"]


def assert_mean(samples, expected):
    assert abs(np.mean(samples) - expected) < 5 * np.std(samples) / np.sqrt(len(samples))


def test_demand_has_the_stated_mean_and_variance():
    truth = Truth(stock=10**6)
    rows = history(truth, 1000)
    mean = truth.mean_demand()[rows["period"] - 1, np.searchsorted(truth.prices, rows["price"])]
    residual = (rows["sales"] - mean) / np.sqrt(mean + mean**2 / truth.dispersion)
    assert_mean(residual, 0)
    assert_mean(residual**2, 1)


def test_exact_revenue_matches_censored_sales():
    truth = Truth(prices=(100,))
    revenue = 100 * history(truth, 4000).groupby("season")["sales"].sum()
    assert revenue.max() == 100 * truth.stock
    assert_mean(revenue, truth.revenue(np.zeros((truth.periods, truth.stock + 1), int)))


def test_prices_that_follow_stock_are_higher_in_popular_seasons():
    rows = history(Truth(level_spread=0.5), 400, pricing="stock")
    seasons = rows.groupby("season")[["price", "sales"]].mean()
    assert seasons["price"].corr(seasons["sales"]) > 5 / np.sqrt(len(seasons))


def test_the_example_has_an_interior_best_price_and_its_stated_elasticity():
    truth = synthetic["EXAMPLE_TRUTH"]
    shape = truth.periods, truth.stock + 1
    fixed = [truth.revenue(np.full(shape, rung)) for rung in range(len(truth.prices))]
    assert 0 < np.argmax(fixed) < len(fixed) - 1
    assert truth.revenue() > max(fixed)

    rows = pd.read_csv(EXAMPLE)
    by_price = rows[rows["stock"] > 20].groupby("price")["sales"].agg(["mean", "sem"])
    line, covariance = np.polyfit(
        np.log(by_price.index),
        np.log(by_price["mean"]),
        1,
        w=by_price["mean"] / by_price["sem"],
        cov="unscaled",
    )
    assert line[0] == pytest.approx(truth.elasticity, abs=4 * np.sqrt(covariance[0, 0]))
