"""Canaries: each fails when a library moves the internals that one piece of `_compat` leans on."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from runner_cases import finish, python

from jaxrm._compat import lapack, literals, xla

MATRICES = np.eye(3) + np.random.default_rng(0).random((2, 4, 1, 1))


def solves(matrices):
    factor = jnp.linalg.cholesky(matrices)
    return jnp.linalg.solve(matrices, factor), jnp.linalg.eigvalsh(matrices)


def batched_lapack_calls(function):
    lines = jax.jit(function).lower(MATRICES).as_text().splitlines()
    return [line for line in lines if "@lapack_" in line and "2x4x3x3" in line]


def test_batched_lapack_calls_become_loops():
    rewritten = lapack.one_matrix_at_a_time(solves, "cpu")
    assert batched_lapack_calls(solves)
    assert not batched_lapack_calls(rewritten)
    for ours, plain in zip(jax.jit(rewritten)(MATRICES), solves(MATRICES), strict=True):
        np.testing.assert_allclose(ours, plain, rtol=1e-5, atol=1e-6)
    assert lapack.can_rewrite()


def test_without_the_rewrite_a_function_is_left_as_it_is(monkeypatch):
    assert lapack.one_matrix_at_a_time(solves, "gpu") is solves
    monkeypatch.setattr(lapack, "can_rewrite", lambda: False)
    assert lapack.one_matrix_at_a_time(solves, "cpu") is solves


def test_the_numbers_in_a_function_become_its_constants():
    like = jax.ShapeDtypeStruct((2,), jnp.float32)
    lifted = literals.lift(lambda x, _: {"y": 3 * x + np.array([1.0, 2]), "z": 7.0}, like, like)
    assert lifted.reads == [True, False]
    doubled = lifted.call([2 * each for each in lifted.constants], [jnp.ones(2)] * 2)
    assert (doubled["y"].tolist(), doubled["z"]) == ([8, 10], 14)


def test_xla_still_knows_its_options():
    expected = set(xla.CPU_OPTIONS)
    if jax.__version_info__ >= (0, 11):  # it has only the newer emitters
        expected &= set(xla.cpu_options()) | {"xla_disable_hlo_passes"}
    assert set(xla.cpu_options()) == expected


def test_the_pass_that_splits_kernels_still_has_its_name():
    lowered = jax.jit(jnp.sin).lower(jax.ShapeDtypeStruct((10**7,), jnp.float32))
    if '"outer_dimension_partitions":["' not in lowered.compile().as_text():
        pytest.skip("XLA splits no kernel on this machine")
    assert '"outer_dimension_partitions":["' not in lowered.compile(xla.cpu_options()).as_text()


def test_a_compiled_program_survives_as_bytes():
    stored = xla.to_bytes(jax.jit(jnp.cos).lower(np.float32(0)).compile())
    assert xla.from_bytes(stored, jax.devices()[:1])(np.float32(0)) == 1
    assert xla.from_bytes(stored[:-9], jax.devices()[:1]) is None


def test_distributions_flatten_alike_under_any_hash_seed():
    code = """
import jax, numpy as np, numpyro.distributions as dist
from jaxrm._core import pytrees
skeleton, arrays = pytrees.split({"prior": dist.StudentT(*np.array([3.0, 1.0, 2.0]))})
prior = skeleton.fill(arrays)["prior"]
print(*map(float, arrays), *map(float, (prior.df, prior.loc, prior.scale)))
"""
    outputs = {finish(python(code, PYTHONHASHSEED=seed))[0] for seed in "12"}
    assert outputs == {"1.5 3.0 3.0 1.0 2.0 3.0 1.0 2.0\n"}  # first, its own Chi2
