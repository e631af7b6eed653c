"""Both forms of each operation, against NumPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrm._compat import xla
from jaxrm._core import kernels, loops
from jaxrm._core.batching import with_row


@pytest.fixture(params=[False, True], ids=["cpu", "accelerator"])
def random(request):
    with loops.fixed_steps(request.param):
        yield np.random.default_rng(0)


@pytest.mark.parametrize(("reach", "size"), [(1, 1), (24, 70), (150, 131)])
def test_convolved_gaps(random, reach, size):
    rows, tops, other = random.random((3, reach)), random.random(3), random.normal(size=size)
    expected = [np.convolve(row, top - other)[:size] for row, top in zip(rows, tops, strict=True)]
    found = jax.jit(kernels.convolved_gaps)(rows, tops, other)
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("width", [2, 128, 256, 2**15])
def test_count_above(random, width):
    table = -np.sort(-random.integers(1000, size=(3, width)))
    table[:, -1] = 0
    rows, values = random.integers(3, size=200), np.append([0, 999], random.integers(999, size=198))
    found = jax.jit(kernels.count_above)(table, rows, values, width - 1)
    np.testing.assert_array_equal(found, (table[rows] > values[:, None]).sum(axis=1))


@pytest.mark.parametrize("shape", [(1, 4), (5, 4), (5, 4, 3), (40, 4, 3)])
def test_updated_cells(random, shape):
    table, row = random.random(shape, np.float32), shape[0] // 2
    offer, wanted = random.integers(4, size=shape[2:]), np.resize([True, False], shape[2:])
    place = (row, offer, *map(np.arange, shape[2:]))
    cell, expected = np.ravel_multi_index(place, shape), table.copy()
    expected[place] += wanted
    update = jax.jit(lambda *given: kernels.updated_cells(*given, lambda x: x + 1))
    old, new = update(table, cell, row, wanted)
    np.testing.assert_array_equal(old, table[place])
    np.testing.assert_array_equal(new, expected)


def test_the_best_row_is_found_in_one_copy_of_the_options():
    """Of two copies, a CPU can fuse the product and the difference in only one."""

    def best(fares, sold, lost):
        return kernels.best_row(jnp.where(fares > 0, fares * sold - lost, -np.inf))

    given = np.ones((16, 9, 1), np.float32), *np.ones((2, 16, 9, 32), np.float32)
    text = jax.jit(jax.vmap(best)).lower(*given).compile(xla.cpu_options()).as_text()
    assert text.count(" multiply(") == 1


def test_the_small_ones(random):
    options = random.integers(3, size=(5, 40)).astype(np.float32)
    best, row = jax.jit(kernels.best_row)(options)
    np.testing.assert_array_equal([best, row], [options.max(axis=0), options.argmax(axis=0)])
    np.testing.assert_allclose(jax.jit(kernels.log)(options + 0.5), np.log(options + 0.5), 1e-6)
    vector = random.random(43)
    product = jax.jit(kernels.times_first)(options, vector)
    np.testing.assert_allclose(product, options @ vector[:40], rtol=1e-5)
    np.testing.assert_array_equal(jax.jit(kernels.stored)(options[0]), options[0])
    for other in 0.0, -2.0, np.inf, np.nan:
        assert jax.jit(kernels.beside)(7, other) == 7
    for array in options, options[0], options[0, 0]:
        np.testing.assert_array_equal(jax.jit(kernels.copied)(array), array)


@pytest.mark.parametrize("batched", list(itertools.product([False, True], repeat=3)))
def test_a_row_is_replaced_under_any_batching(batched):
    random = np.random.default_rng(0)
    given = random.random((2, 3, 4, 5)), random.random((2, 3, 5)), random.integers(6, size=(2, 3))
    # The outer batch is over everything, and the inner over some of them.
    given = [x if own else x[:, :1] for x, own in zip(given, batched, strict=True)]
    inner = jax.vmap(with_row, [0 if own else None for own in batched], axis_size=3)
    found = jax.vmap(inner)(*(x if own else x[:, 0] for x, own in zip(given, batched, strict=True)))
    table, row, index = given
    chosen = np.arange(4) == np.minimum(index, 3)[..., None]
    expected = np.where(chosen[..., None], row[:, :, None], table)
    np.testing.assert_allclose(found, np.broadcast_to(expected, (2, 3, 4, 5)), rtol=1e-6)
