"""The default model with own ladders: its block fit against dense algebra, and what it earns."""

import jax
import numpy as np
import pytest
from scipy import linalg

import jaxrm
from jaxrm import likelihoods, markets, priors
from jaxrm._core.compiling import cached_jit
from jaxrm._inference import reports
from jaxrm._model.history import History

KEY = jax.random.key(0)


@cached_jit
def before_and_after(belief, state, problem, seen):
    later = belief.observe(problem, state, seen)
    return belief.moments(problem, state, KEY)[1][1:], belief.moments(problem, later, KEY)[1].mean


def test_the_block_fit_is_the_dense_laplace_approximation():
    market = markets.synthetic_hotel(nights=3, periods=3, prices=2)
    problem, random = market.problem, np.random.default_rng(0)
    period, offer = np.tile([1, 2, 3], 3), random.integers(2, size=(9, 6))
    offer[:, 0] = -1  # one product is never seen
    cells = (period[:, None] - 1, offer, np.arange(6))
    table = {"period": period, "offer": offer, "demand": random.poisson(market.mean[cells])}
    exposure, total = np.zeros((2, *problem.shape))
    np.add.at(exposure, cells, offer >= 0)
    np.add.at(total, cells, table["demand"] * (offer >= 0))
    model = jaxrm.DemandModel(priors.trend_with_residual(), likelihoods.poisson())
    posterior = jaxrm.fit(model, problem, table, jaxrm.Laplace(), draws=4000)
    assert not posterior.diagnostics["unconverged"]
    seen = jaxrm.Observation(2, np.array([0, 1, -1, 0, 1, 1]), np.full(6, 3), np.zeros(6, bool))
    (centre, spread), later = before_and_after(posterior.belief, posterior.state, problem, seen)

    bound, precision = posterior.bound, posterior.state.fit.precision
    linked = jax.jit(lambda latents: bound.predictor.linked(latents, {}, None))
    offset = np.asarray(linked(np.zeros(bound.size)))
    design = np.asarray(jax.jacfwd(linked)(np.zeros(bound.size)), float)

    def dense(exposure, total):
        latents = np.zeros(design.shape[1])
        for _ in range(60):
            expected = exposure.ravel() * np.exp(offset + design @ latents)
            covariance = linalg.inv(np.diag(precision) + design.T * expected @ design)
            latents += (
                covariance @ (design.T @ (total.ravel() - expected) - precision * latents) / 2
            )
        return latents, covariance

    latents, covariance = dense(exposure, total)
    cells = design @ covariance @ design.T
    np.testing.assert_allclose(centre, offset + design @ latents, atol=0.01)
    np.testing.assert_allclose(spread, np.sqrt(np.diag(cells)), rtol=0.02)
    sampled = np.cov(np.log(posterior.demand).reshape(4000, -1).T) / np.outer(spread, spread)
    np.testing.assert_allclose(
        sampled, cells / np.outer(spread, spread), atol=6 * (2 / 4000) ** 0.5
    )

    # Each group's precision is its mean given the latents' second moments.
    group, weight = bound.tails
    squares = np.bincount(group, latents**2 + np.diag(covariance))[group]
    expected = (1 + weight * np.bincount(group)[group]) / (1 + weight * squares)
    np.testing.assert_allclose(precision, expected, rtol=0.01)

    added = np.zeros(total.shape)
    added[1] = np.arange(2)[:, None] == seen.offer
    refitted = offset + design @ dense(exposure + added, total + 3 * added)[0]
    assert np.abs(later - refitted).max() < 0.25 * np.abs(centre - refitted).max()


def test_own_ladders_take_a_covariate_and_a_level():
    market, random = (
        markets.synthetic_hotel(nights=6, periods=3, prices=2),
        np.random.default_rng(1),
    )
    season, row = np.divmod(np.arange(180), 3)
    products = np.arange(market.mean.shape[-1])
    offer, level = random.integers(2, size=(180, len(products))), random.normal(0, 0.3, 60)
    mean = (
        market.mean[row[:, None], offer, products]
        * np.exp(level + 0.5 * (np.arange(60) % 2))[season, None]
    )
    table = {"period": row + 1, "offer": offer, "demand": random.poisson(mean), "event": season % 2}
    model = jaxrm.DemandModel(level=True)
    posterior = jaxrm.fit(model, market.problem, table, jaxrm.Laplace(), covariates=["event"])
    assert not posterior.diagnostics["unconverged"]
    assert posterior.state.fit.gaussian.own is not None
    effect, found = reports.effects(posterior).iloc[0], reports.levels(posterior)
    assert abs(effect["mean"] - 0.5) < 4 * effect["deviation"] < 4 * 1.5 * 0.3 * (4 / 60) ** 0.5
    assert effect["deviation"] > 0.3 * (4 / 60) ** 0.5 / 1.5
    errors = (found["level"] - level + level.mean()) / found["level_deviation"]
    assert abs(errors.std() - 1) < 4 / 120**0.5


def test_ts_dp_learns_a_network_too_large_for_the_exact_dp():
    market = markets.synthetic_hotel(nights=5, rooms=12, periods=12, prices=3)
    policies = {"learner": jaxrm.ts_dp(), "known": jaxrm.baselines.oracle(jaxrm.ts_dp())}
    result = jaxrm.simulate(market, policies, seasons=16, trials=8, censored=True)
    assert result.summary().against["learner"] == "Lagrangian bound"
    assert result.optimum == pytest.approx(jaxrm.solve_network(market).bound)
    shares = result.revenue[0] / result.optimum
    late = shares[:, 6:].mean(axis=1)
    behind = result.revenue[1] - result.revenue[0]
    assert behind[:, 6:].mean() < behind[:, :3].mean()
    assert 0.9 - 4 * late.std() / 8**0.5 < late.mean() < 1


def test_a_table_of_own_prices_is_read():
    market = markets.synthetic_hotel(nights=2, periods=2, prices=2)
    low, high = market.problem.prices
    table = {"period": [1, 2], "demand": [[1, 0, 2], [3, 4, 5]]}
    history = History.read(market.problem, table | {"price": [[low[0], np.nan, high[2]], high]})
    assert history.rows.offer.tolist() == [[0, -1, 1], [1, 1, 1]]
    total = history.reduce(likelihoods.poisson(), market.problem.shape, None).total.value
    assert total.tolist() == [[[1, 0, 0], [0, 0, 2]], [[0, 0, 0], [3, 4, 5]]]
    with pytest.raises(ValueError, match="not on product 0's ladder"):
        History.read(market.problem, table | {"price": [high + 1, high]})
