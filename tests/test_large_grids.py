"""The short cuts that only a large grid takes."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxrm
from jaxrm._inference import curvature
from jaxrm._model.forecast import forecast_of
from jaxrm._planning.dp import lots


def test_products_over_the_cells_with_data_equal_those_over_all():
    random = np.random.default_rng(0)
    jacobian, factor = random.normal(size=(5, 2500)), random.normal(size=(5, 5))
    weights = random.exponential(size=(3, 2500)) * (random.random((3, 2500)) < [[0], [0.3], [1]])

    def both(each):
        return (
            curvature.data_precision(factor, jax.numpy.asarray(jacobian), each),
            curvature.leverage(factor, jax.numpy.asarray(jacobian), each),
        )

    precision, leverage = jax.jit(jax.vmap(both))(weights)
    whitened = factor.T @ jacobian
    expected = np.einsum("dc,nc,ec->nde", whitened, weights, whitened)
    np.testing.assert_allclose(precision, expected, rtol=1e-4, atol=0.05)
    np.testing.assert_allclose(leverage, weights * (whitened**2).sum(axis=0), rtol=1e-4)


def test_a_long_season_with_quiet_and_busy_periods_has_the_exact_value():
    problem = jaxrm.Problem(prices=[2, 3, 5], periods=60, stock=100)
    t, p = problem.grid()
    market = jaxrm.Market(problem, dist.Poisson(np.where(t == 40, 150, 3) * np.exp(-p / 3)))
    value = jax.jit(lambda: lots.optimal_value(problem, forecast_of(market.demand), 100))()
    assert value == pytest.approx(jaxrm.solve_dp(market).value, rel=2e-5)
