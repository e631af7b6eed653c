"""The short cuts that only a large grid takes."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxrm
from jaxrm._model.forecast import forecast_of
from jaxrm._planning.dp import lots


def test_a_long_season_with_quiet_and_busy_periods_has_the_exact_value():
    problem = jaxrm.Problem(prices=[2, 3, 5], periods=60, stock=100)
    t, p = problem.grid()
    market = jaxrm.Market(problem, dist.Poisson(np.where(t == 40, 150, 3) * np.exp(-p / 3)))
    value = jax.jit(lambda: lots.optimal_value(problem, forecast_of(market.demand), 100))()
    assert value == pytest.approx(jaxrm.solve_dp(market).value, rel=2e-5)
