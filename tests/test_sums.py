"""Blocked running sums and convolutions, and Poisson quantiles, against NumPy and SciPy."""

import jax
import numpy as np
import pytest
from scipy import stats

from jaxrm._core import counts, sums


@pytest.mark.parametrize(("reach", "size"), [(1, 1), (24, 70), (67, 67), (150, 131)])
def test_blocks_give_the_plain_sums(reach, size):
    random = np.random.default_rng(0)
    rows, other = random.random((3, reach)), random.normal(size=size)
    running, convolved = jax.jit(lambda a, b: (sums.running_sum(a), sums.convolved(a, b)))(
        rows, other
    )
    np.testing.assert_allclose(running, rows.cumsum(axis=1), rtol=1e-5)
    np.testing.assert_allclose(convolved, [np.convolve(x, other)[:size] for x in rows], atol=1e-5)


def test_the_poisson_quantile_is_scipys():
    chances = np.append(np.random.default_rng(0).random(200), [2.0**-24, 1e-4, 1 - 2.0**-24])
    chance, mean = np.meshgrid(np.float32(chances), np.float32(np.geomspace(1e-6, 4e3, 60)))
    found = jax.jit(counts.poisson_quantile)(chance, mean)
    slack = 1e-4 * (1 - chance.astype(float))  # of the upper tail, for float32
    low, high = (stats.poisson.ppf((chance + x).clip(1e-12), mean) for x in (-slack, slack))
    assert ((low <= found) & (found <= high)).all()
