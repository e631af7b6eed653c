"""The default model with own ladders: its block fit against dense algebra, and what it earns."""

import jax
import numpy as np
import pytest
from scipy import linalg

import jaxrm
from jaxrm import likelihoods, markets, priors
from jaxrm._inference.block_laplace import BlockLaplace
from jaxrm._model.hierarchy import SCALE_WEIGHT
from jaxrm._model.history import History
from jaxrm._model.program import Target


def test_the_block_fit_is_the_dense_laplace_approximation():
    market = markets.synthetic_hotel(nights=3, periods=3, prices=2)
    model = jaxrm.DemandModel(priors.trend_with_residual(), likelihoods.poisson())
    program, random = model.bind(market.problem), np.random.default_rng(0)
    exposure = random.integers(3, size=market.mean.shape) * (np.arange(6) > 0)  # one is never seen
    total = random.poisson(exposure * market.mean)
    seen = jaxrm.Observation(2, np.array([0, 1, -1, 0, 1, 1]), np.full(6, 3), np.zeros(6, bool))

    @jax.jit
    def fitted(exposure, total):
        empty = program.likelihood.empty(exposure.shape, None)
        statistics = empty._replace(exposure=exposure, total=empty.total.add(total))
        target, fit, key = (
            Target(program, market.problem, statistics),
            BlockLaplace(),
            jax.random.key(0),
        )
        state, counts = fit.converge(target, fit.init(target, key))
        draws = jax.vmap(lambda key: fit.sample(target, state, key)[1].mean)
        later = fit.moments(target, fit.absorb(target, state, seen), key)[1]
        moments = fit.moments(target, state, key)[1:3]
        return state.scale, counts.unconverged, *moments, draws(jax.random.split(key, 4000)), later

    scale, unconverged, centre, spread, draws, later = jax.device_get(fitted(exposure, 1.0 * total))
    assert not unconverged

    prior = program.prior
    shared = np.einsum("tf,kmf,maf->tkmaf", prior.time, prior.price, prior.loadings)
    own = np.einsum("tf,kmf,mn->tkmnf", prior.time, prior.price * scale, np.eye(6))
    design = np.hstack([each.reshape(total.size, -1) for each in (shared, own)])
    offset = np.broadcast_to(prior.offset, total.shape).ravel()

    def dense(exposure, total):
        latents = np.zeros(design.shape[1])
        for _ in range(60):
            expected = exposure.ravel() * np.exp(offset + design @ latents)
            covariance = linalg.inv(np.eye(len(latents)) + design.T * expected @ design)
            latents += covariance @ (design.T @ (total.ravel() - expected) - latents) / 2
        return latents, covariance

    latents, covariance = dense(exposure, total)
    cells = design @ covariance @ design.T
    np.testing.assert_allclose(centre, offset + design @ latents, atol=0.01)
    np.testing.assert_allclose(spread, np.sqrt(np.diag(cells)), rtol=0.02)
    sampled = np.cov(np.log(draws).reshape(4000, -1).T) / np.outer(spread, spread)
    np.testing.assert_allclose(
        sampled, cells / np.outer(spread, spread), atol=6 * (2 / 4000) ** 0.5
    )

    # Each scale is where the marginal likelihood, times its prior, is flat.
    squares = (latents**2 + np.diag(covariance))[shared[0, 0, 0].size :].reshape(6, -1).sum(axis=0)
    pull = SCALE_WEIGHT * (prior.usual_scale / scale) ** 2
    np.testing.assert_allclose(squares + pull, 6 + SCALE_WEIGHT, rtol=0.01)

    added = np.zeros(total.shape)
    added[1] = np.arange(2)[:, None] == seen.offer
    refitted = offset + design @ dense(exposure + added, total + 3 * added)[0]
    assert np.abs(later - refitted).max() < 0.25 * np.abs(centre - refitted).max()


def test_ts_dp_learns_a_network_too_large_for_the_exact_dp():
    market = markets.synthetic_hotel(nights=5, rooms=12, periods=12, prices=3)
    result = jaxrm.simulate(market, jaxrm.ts_dp(), seasons=16, trials=8, censored=True)
    assert result.summary().against.item() == "Lagrangian bound"
    assert result.optimum == pytest.approx(jaxrm.solve_network(market).bound)
    shares = result.revenue[0] / result.optimum
    late = shares[:, 6:].mean(axis=1)
    assert shares[:, 0].mean() < late.mean()
    assert 0.9 - 4 * late.std() / 8**0.5 < late.mean() < 1


def test_a_table_of_own_prices_is_read():
    market = markets.synthetic_hotel(nights=2, periods=2, prices=2)
    low, high = market.problem.prices
    table = {"period": [1, 2], "demand": [[1, 0, 2], [3, 4, 5]]}
    history = History.read(market.problem, table | {"price": [[low[0], np.nan, high[2]], high]})
    assert history.rows.offer.tolist() == [[0, -1, 1], [1, 1, 1]]
    model = jaxrm.DemandModel(priors.independent_gamma(1, 1))
    total = history.reduce(model.bind(market.problem), None).total.value
    assert total.tolist() == [[[1, 0, 0], [0, 0, 2]], [[0, 0, 0], [3, 4, 5]]]
    with pytest.raises(ValueError, match="not on product 0's ladder"):
        History.read(market.problem, table | {"price": [high + 1, high]})
