"""The checked fit, ArviZ's data and `compare`, against conjugate posteriors and ArviZ itself."""

import warnings

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from nuts_cases import may_diverge
from scipy import special, stats

import jaxrm
from jaxrm._inference import psis

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)
    import arviz

PROBLEM = jaxrm.Problem(prices=[1, 2, 3, 4], periods=4, stock=30)
GAMMA = jaxrm.DemandModel(jaxrm.priors.independent_gamma(4, 1))


def curve(shape):
    def prior(problem):
        t, p = problem.grid()
        size, slope = numpyro.sample("b", dist.Normal(jnp.array([2.0, 0.0]), 1))
        return jnp.exp(size + slope * shape(t, p))

    return prior


SHAPES = {
    "price": lambda t, p: p - 2.5,
    "time": lambda t, p: t - 2.5,
    "hump": lambda t, p: (p - 2.5) ** 2,
}
MODELS = {name: jaxrm.DemandModel(curve(shape)) for name, shape in SHAPES.items()}


def rows(random, mean, count=200):
    period, offer = random.integers(4, size=(2, count))
    return {
        "period": period + 1,
        "offer": offer,
        "demand": random.poisson(np.asarray(mean)[period, offer]),
    }


def test_smoothed_weights_are_arvizs():
    logs = np.random.default_rng(0).standard_t([30, 5, 3], (1000, 3))
    weights, shapes = psis.smoothed(logs)
    theirs = arviz.psislw(logs.T.copy())
    np.testing.assert_allclose(shapes, theirs[1], atol=1e-6)
    np.testing.assert_allclose(weights, theirs[0].T, atol=1e-6)
    assert psis.smoothed(np.zeros((1000, 1)))[1] == 0


def test_skewed_draws_are_corrected_and_a_named_method_is_obeyed():
    seen = {"period": [1] * 4, "offer": [0] * 4, "demand": [1, 0, 2, 1]}

    def prior(problem):
        return jnp.exp(numpyro.sample("size", dist.Normal(0, 0.5))) * jnp.ones((1, 4))

    size = np.linspace(-4, 3, 2001)
    mean = special.softmax(stats.norm.logpdf(size, 0, 0.5) + 4 * size - 4 * np.exp(size)) @ size
    checked, plain = (
        jaxrm.fit(jaxrm.DemandModel(prior), PROBLEM, seen, x, draws=20_000)
        for x in (None, jaxrm.Laplace())
    )
    error = 4 * checked.sites["size"].std() / 20_000**0.5
    assert checked.diagnostics["pareto_k"] < 0.5
    assert (
        abs(checked.sites["size"].mean() - mean)
        < error
        < abs(plain.sites["size"].mean() - mean) / 2
    )
    assert "pareto_k" not in plain.diagnostics


@may_diverge
def test_a_period_that_always_sells_out_has_its_true_tail_and_arviz_can_use_it():
    def prior(problem):
        return jnp.exp(numpyro.sample("size", dist.Normal(jnp.ones(4), 1.5)))[:, None] * jnp.ones(4)

    period = np.tile([1, 2, 3, 4], 10)
    count = np.where(period == 4, 5, np.random.default_rng(0).poisson(4, 40))
    seen = {"period": period, "offer": 0 * period, "demand": count, "censored": period == 4}
    with pytest.warns(UserWarning, match="failed its check.*so NUTS is used"):
        posterior = jaxrm.fit(jaxrm.DemandModel(prior), PROBLEM, seen, draws=2000)
    size = np.linspace(0, 9, 4001)
    below = special.softmax(
        stats.norm.logpdf(size, 1, 1.5) + 10 * stats.poisson.logsf(4, np.exp(size))
    ).cumsum()
    ends = np.interp(np.quantile(posterior.sites["size"][:, 3], [0.05, 0.95]), size, below)
    np.testing.assert_allclose(ends, [0.05, 0.95], atol=4 * (0.05 * 0.95 / 700) ** 0.5)

    data = posterior.to_arviz()
    assert data.posterior.sizes["chain"] == 4
    assert arviz.summary(data, var_names=["size"])["r_hat"].max() < 1.02
    mean = posterior.demand[:, period - 1, 0]
    expected = np.where(
        period == 4, stats.poisson.logsf(4, mean), stats.poisson.logpmf(count, mean)
    )
    np.testing.assert_allclose(
        data.log_likelihood["demand"].values.reshape(2000, 40), expected, atol=2e-3
    )
    predicted, before = (
        x["demand"].values.reshape(-1, 40)
        for x in (data.posterior_predictive, data.prior_predictive)
    )
    assert predicted[:, period == 4].max() == 5
    assert abs(predicted[:, 0].mean() - mean[:, 0].mean()) < 4 * (mean[:, 0].mean() / 2000) ** 0.5
    empty = (stats.norm.pdf(size - 5, 1, 1.5) * np.exp(-np.exp(size - 5))).sum() * 9 / 4000
    assert abs((before[:, 0] == 0).mean() - empty) < 4 * (empty / 500) ** 0.5
    assert arviz.plot_ppc(data, num_pp_samples=5).get_lines()
    by_period = posterior.plot_check().axes[1].get_lines()[1].get_ydata()
    np.testing.assert_allclose(by_period, count.reshape(10, 4).mean(axis=0))


def test_the_true_model_predicts_how_often_rows_sell_out():
    random, mean = np.random.default_rng(0), np.full((4, 4), 6.0)
    seen = rows(random, mean, 2000)
    stock = random.integers(1, 5, 2000) + 2 * (4 - seen["period"])
    seen |= {"censored": seen["demand"] >= stock, "demand": np.minimum(seen["demand"], stock)}
    data = jaxrm.fit(MODELS["price"], PROBLEM, seen, draws=200).to_arviz()
    predicted = data.posterior_predictive["demand"].values.reshape(-1, 2000)
    for statistic in (lambda x: x.mean(axis=-1), lambda x: (x >= 8).mean(axis=-1)):
        assert abs(statistic(predicted).mean() - statistic(seen["demand"])) < (
            3 * statistic(predicted).std()
        )
    assert (predicted <= 4 + 2 * (4 - seen["period"])).all()


def test_scores_are_those_of_leaving_each_row_out_and_arvizs():
    seen = rows(np.random.default_rng(0), np.full((4, 4), 6.0), 48)
    seen["demand"][0] = 25  # which sways its cell too much for importance sampling
    table = jaxrm.compare({"cells": GAMMA, "price": MODELS["price"]}, PROBLEM, seen, draws=4000)
    others = pd.DataFrame(seen).groupby(["period", "offer"])["demand"]
    shape, rate = 4 + others.transform("sum") - seen["demand"], others.transform("size")
    exact = stats.nbinom.logpmf(seen["demand"], shape, rate / (rate + 1))
    assert table.loc["cells", "elpd"] == pytest.approx(
        exact.sum(), abs=0.1 * table.loc["cells", "elpd_se"]
    )
    assert table.loc["cells", "elpd_se"] == pytest.approx(exact.std() * 48**0.5, rel=0.15)
    theirs = arviz.loo(table.posteriors["price"].to_arviz())
    assert table.loc["price", "elpd"] == pytest.approx(theirs.elpd_loo, abs=0.05)
    assert table["difference"].tolist() == pytest.approx(
        [0, table["elpd"].iloc[0] - table["elpd"].iloc[1]]
    )
    assert not table["unreliable"].any()


def test_the_prior_that_made_the_data_comes_first_and_the_others_show_where_they_lose():
    random, first = np.random.default_rng(0), []
    for name in [*SHAPES] * 4:
        mean = np.exp(
            random.normal(2, 1) + random.normal() * np.asarray(SHAPES[name](*PROBLEM.grid()))
        )
        table = jaxrm.compare(MODELS, PROBLEM, rows(random, mean), jaxrm.Laplace(), draws=200)
        first.append(table.loc[name, "difference"] <= table.loc[name, "difference_se"])
    assert sum(first) >= 11
    assert not table.losses("price")[table.index[0]].any()
    assert table["difference"].iloc[1] > 0
    np.testing.assert_allclose(table.losses("period").sum(), table["difference"])
    assert len(table.plot_losses().axes[1].get_lines()) == 3


def test_with_levels_a_season_is_left_out_and_its_level_integrated():
    random, seasons = np.random.default_rng(0), 12
    offer = random.integers(4, size=(seasons, 4))
    count = random.poisson(np.exp(2 + random.normal(0, 0.4, (seasons, 1)) - 0.3 * (offer - 1.5)))
    seen = {
        "period": np.tile([1, 2, 3, 4], seasons),
        "offer": offer.ravel(),
        "demand": count.ravel(),
    }
    models = {
        "level": jaxrm.DemandModel(MODELS["price"].prior, level=True),
        "none": MODELS["price"],
    }
    table = jaxrm.compare(models, PROBLEM, seen, jaxrm.Laplace())
    assert table.index.tolist() == ["level", "none"]
    assert (table["left_out"] == "season").all()
    np.testing.assert_allclose(table.losses("season").sum(), table["difference"])

    axes = np.linspace(1, 3, 41), np.linspace(-0.6, 0, 25), np.linspace(0.05, 1.4, 28)
    size, slope, scale = np.meshgrid(*axes, indexing="ij")
    level = np.linspace(-0.5, 4.5, 201)
    linked = level[:, None, None, None] + axes[1][:, None, None] * (offer - 1.5)
    logs = stats.poisson.logpmf(count, np.exp(linked)).sum(axis=-1)  # [level, slope, season]
    density = stats.norm.pdf(level[:, None, None], axes[0][:, None], axes[2]) * 0.025
    each = np.log(np.einsum("lac,lbs->abcs", density, np.exp(logs)) + 1e-300)
    whole = each.sum(axis=-1) - ((size - 2) ** 2 + slope**2 + (scale / 0.5) ** 2) / 2
    exact = special.logsumexp(whole) - special.logsumexp(whole[..., None] - each, axis=(0, 1, 2))
    assert table.loc["level", "elpd"] == pytest.approx(
        exact.sum(), abs=0.1 * table.loc["level", "elpd_se"]
    )


def test_a_sales_file_is_compared_and_bad_input_is_named():
    random = np.random.default_rng(1)
    season, period = np.divmod(np.arange(80), 4)
    price = random.integers(1, 5, 80)
    sales = pd.DataFrame(
        {
            "season": season,
            "period": period + 1,
            "price": price,
            "sales": random.poisson(20 / price),
        }
    )
    models = {name: MODELS[name] for name in ("time", "price")}
    assert jaxrm.compare(models, sales, inference=jaxrm.Laplace(), draws=200).index[0] == "price"
    for arguments, message in (
        (({}, PROBLEM, sales), "models is empty"),
        (({"a": MODELS["time"].prior}, PROBLEM, sales), "the model 'a' must be"),
        ((models, PROBLEM), "at least two observations"),
        ((models, sales, sales), "a sales file alone"),
    ):
        with pytest.raises(ValueError, match=message):
            jaxrm.compare(*arguments)
