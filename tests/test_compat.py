"""Canaries: each fails when a library moves the internals that one piece of `_compat` leans on."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from runner_cases import finish, python

from jaxrm._compat import jaxprs, lapack, trace_cache, xla
from jaxrm._core import devices, tracing

MATRICES = np.eye(3) + np.random.default_rng(0).random((2, 4, 1, 1))


def solves(matrices):
    factor = jnp.linalg.cholesky(matrices)
    return jnp.linalg.solve(matrices, factor), jnp.linalg.eigvalsh(matrices)


def batched_lapack_calls(function):
    lines = jax.jit(function).lower(MATRICES).as_text().splitlines()
    return [line for line in lines if "@lapack_" in line and "2x4x3x3" in line]


def test_batched_lapack_calls_become_loops():
    rewritten = lapack.one_matrix_at_a_time(solves)
    assert batched_lapack_calls(solves)
    assert not batched_lapack_calls(rewritten)
    for ours, plain in zip(jax.jit(rewritten)(MATRICES), solves(MATRICES), strict=True):
        np.testing.assert_allclose(ours, plain, rtol=1e-5, atol=1e-6)
    assert lapack.can_rewrite()


def test_without_the_rewrite_a_function_is_left_as_it_is(monkeypatch):
    assert devices.safe_in_batches(solves, types.SimpleNamespace(platform="gpu")) is solves
    monkeypatch.setattr(lapack, "can_rewrite", lambda: False)
    assert lapack.one_matrix_at_a_time(solves) is solves


def test_the_numbers_in_a_function_become_its_constants():
    like = jax.ShapeDtypeStruct((2,), jnp.float32)
    closed = jax.make_jaxpr(lambda x, _: (3 * x + np.array([1.0, 2]), 7.0))(like, like)
    jaxpr, kept, lifted = jaxprs.opened(closed, lift=True)
    assert jaxprs.reads(jaxpr)[len(lifted) :] == [True, False]
    doubled = jax.core.eval_jaxpr(jaxpr, kept, *(2 * x for x in lifted), *[jnp.ones(2)] * 2)
    assert (doubled[0].tolist(), doubled[1]) == ([8, 10], 14)


def test_a_digest_sees_inside_loops_and_rules_and_lists_callbacks():
    def summary(inside=1.0, slope=1.0):
        bend = jax.custom_jvp(jnp.tanh)
        bend.defjvps(lambda tangent, *_: slope * tangent)

        def function(x):
            jax.debug.callback(print, x)
            return jax.lax.fori_loop(0, 2, lambda _, y: inside * bend(y), x)

        return jaxprs.summary(*jaxprs.opened(jax.make_jaxpr(function)(0.0), lift=False)[:2])

    usual, again, *others = summary(), summary(), summary(inside=2.0), summary(slope=2.0)
    assert usual.digest == again.digest not in {each.digest for each in others}
    assert len(usual.callbacks) == 1


def test_traces_that_are_used_once_do_not_pile_up(monkeypatch):
    monkeypatch.setattr(trace_cache, "_MOST_SPENT", 10)
    sizes = []
    for _ in range(40):
        with tracing.afresh():
            jax.make_jaxpr(jnp.sin)(0.0)
        sizes.append(trace_cache.size())
    assert 0 < max(sizes[20:]) < 20


def test_a_jaxpr_knows_the_files_that_it_was_traced_in():
    assert __file__ in jaxprs.source_files(jax.make_jaxpr(lambda x: jax.lax.sin(x))(0.0).jaxpr)


@pytest.mark.parametrize("name", xla.CPU_OPTIONS)
def test_xla_still_knows_an_option(name):
    # From 0.11 it has only the newer emitters.
    removed = name == "xla_cpu_use_fusion_emitters" and jax.__version_info__ >= (0, 11)
    if removed and name not in xla.cpu_options():
        pytest.skip("this XLA has no older emitters to choose")
    assert name in xla.cpu_options()


def test_an_option_that_xla_does_not_know_is_left_out(monkeypatch):
    monkeypatch.setitem(xla.CPU_OPTIONS, "xla_no_such_option", 1)
    assert "xla_no_such_option" not in xla._known_options.__wrapped__(1)


def test_the_pass_that_splits_kernels_still_has_its_name():
    lowered = jax.jit(jnp.sin).lower(jax.ShapeDtypeStruct((10**7,), jnp.float32))
    if '"outer_dimension_partitions":["' not in lowered.compile().as_text():
        pytest.skip("XLA splits no kernel on this machine")
    assert '"outer_dimension_partitions":["' not in lowered.compile(xla.cpu_options()).as_text()


def test_distributions_flatten_alike_under_any_hash_seed():
    code = """
import jax, numpy as np, numpyro.distributions as dist
from jaxrm._core import devices, pytrees
skeleton, arrays = pytrees.split({"prior": dist.StudentT(*np.array([3.0, 1.0, 2.0]))})
prior = skeleton.fill(arrays)["prior"]
print(*map(float, arrays), *map(float, (prior.df, prior.loc, prior.scale)))
"""
    outputs = {finish(python(code, PYTHONHASHSEED=seed))[0] for seed in "12"}
    assert outputs == {"1.5 3.0 3.0 1.0 2.0 3.0 1.0 2.0\n"}  # first, its own Chi2
