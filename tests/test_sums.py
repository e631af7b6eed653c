"""Blocked running sums and convolutions, against NumPy."""

import jax
import numpy as np
import pytest

from jaxrm._core import sums


@pytest.mark.parametrize(("reach", "size"), [(1, 1), (24, 70), (67, 67), (150, 131)])
def test_blocks_give_the_plain_sums(reach, size):
    random = np.random.default_rng(0)
    rows, other = random.random((3, reach)), random.normal(size=size)
    running, convolved = jax.jit(lambda a, b: (sums.running_sum(a), sums.convolved(a, b)))(
        rows, other
    )
    np.testing.assert_allclose(running, rows.cumsum(axis=1), rtol=1e-5)
    np.testing.assert_allclose(convolved, [np.convolve(x, other)[:size] for x in rows], atol=1e-5)
