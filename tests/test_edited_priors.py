"""An edit to a prior's numbers shares the compiled code, and never the old numbers."""

import copy
import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import jaxrm
from jaxrm._core import compiling, pytrees
from jaxrm._model.traced import traced

PROBLEM = jaxrm.Problem(prices=[2, 3, 5], periods=3, stock=9, terms=jaxrm.Terms(unit_cost=1))
SIZE = np.ones(1)


def outer_size():
    return SIZE


def curve(problem, size=2.0, spread=0.5, bend=jnp.tanh):
    t, p = problem.grid()
    level = numpyro.sample("level", dist.Normal(jnp.array([size, 0.1]), 1))
    slope = (
        numpyro.sample("slope", dist.HalfNormal(spread))
        + numpyro.sample("bias", dist.Normal(size, 1)) / 50
    )
    return jnp.exp(level[0] + bend(level[1]) * t - slope * (p - problem.terms.unit_cost))


def sized(problem):
    return outer_size() * curve(problem)


def line(problem, size=2.0, terms=2):
    t, p = problem.grid()
    weights = numpyro.sample(f"w{terms}", dist.Normal(0, 0.3).expand([terms]))
    return jnp.exp(size + jnp.stack([p, t, p * t][:terms], -1) @ weights)


def prepared(prior, inference=None, **settings):
    model = jaxrm.DemandModel(functools.partial(prior, **settings))
    return jaxrm.ts_dp(model, inference).prepare(PROBLEM, seasons=3)


def identity(policy):
    """What selects its program, in this process and on disk."""
    skeleton, arrays = pytrees.split(policy)
    assert not compiling.holds_users_code(skeleton)
    return skeleton, compiling._described(skeleton), [np.shape(each) for each in arrays]


@pytest.mark.parametrize("inference", [None, jaxrm.NUTS()])
def test_other_numbers_select_the_same_program(inference):
    first = identity(prepared(curve, inference))
    assert identity(prepared(curve, inference, size=3, spread=1)) == first
    assert identity(prepared(curve, inference, bend=jnp.sin))[1] != first[1]


def test_other_numbers_select_the_same_program_with_a_level():
    def with_level(size):
        model = jaxrm.DemandModel(functools.partial(curve, size=size), level=True)
        return identity(jaxrm.ts_dp(model).prepare(PROBLEM, seasons=3))

    assert with_level(1.0) == with_level(2.0)


def test_a_changed_variable_reaches_a_prior_that_was_already_used(monkeypatch):
    def prior(problem):
        return factor * outer_size() * curve(problem, size=0.0)

    def first_cell():
        program = traced(jaxrm.DemandModel(prior).bind(PROBLEM), PROBLEM)
        return program.run(PROBLEM, jnp.zeros(4)).result.mean[0, 0]

    factor = 1.0
    before, factor = first_cell(), 3.0
    assert first_cell() == pytest.approx(3 * before)
    monkeypatch.setitem(globals(), "SIZE", np.full(1, 2.0))
    assert first_cell() == pytest.approx(6 * before)
    monkeypatch.setitem(globals(), "outer_size", jax.jit(lambda: 5.0))
    assert first_cell() == pytest.approx(15 * before)


def test_a_copy_never_mixes_two_versions_of_a_prior(monkeypatch):
    def first_cell(program):
        return program.run(PROBLEM, jnp.zeros(4)).result.mean[0, 0]

    monkeypatch.setitem(globals(), "SIZE", np.ones(1, np.float32))
    monkeypatch.setitem(globals(), "outer_size", lambda: SIZE)  # which pickle cannot name
    program = traced(jaxrm.DemandModel(sized).bind(PROBLEM), PROBLEM)
    before, stored = first_cell(program), pickle.dumps(program)
    SIZE[0] = 4
    assert first_cell(program) == first_cell(copy.deepcopy(program)) == before
    assert first_cell(pickle.loads(stored)) == pytest.approx(4 * before)


def test_all_small_linear_priors_select_one_program():
    assert identity(prepared(line)) == identity(prepared(line, size=1.0, terms=3))


def test_another_rule_of_derivatives_selects_another_program():
    def with_slope(slope):
        bend = jax.custom_jvp(jnp.tanh)
        bend.defjvps(lambda tangent, *_: slope * tangent)
        return identity(prepared(curve, bend=bend))[1]

    assert with_slope(1.0) == with_slope(1.0) != with_slope(0.5)


def test_a_traced_program_computes_what_its_own_source_does():
    other = jaxrm.Problem(prices=[1, 4, 6], periods=3, stock=2, terms=jaxrm.Terms(unit_cost=0.5))
    for size, dispersion in (2.0, 1.0), (-1.0, 3.0):  # the second call reuses the first's trace
        likelihood = jaxrm.likelihoods.negative_binomial(dist.LogNormal(dispersion, 1))
        source = jaxrm.DemandModel(functools.partial(curve, size=size), likelihood).bind(PROBLEM)
        loaded = pickle.loads(pickle.dumps(traced(source, PROBLEM)))
        assert loaded.prior is None
        ours, theirs = (each.run(other, jnp.linspace(-1, 1, 5)) for each in (loaded, source))
        for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
            np.testing.assert_allclose(a, b, rtol=1e-5)


def test_a_linear_prior_as_numbers_draws_from_that_prior():
    policy = prepared(line, size=1.5)
    key = jax.random.key(0)
    state = policy.belief.update(PROBLEM, policy.belief.init(PROBLEM, key))
    draw = jax.vmap(lambda key: policy.belief.draw(PROBLEM, state, key)[1].mean[1, 2])
    logs = np.log(jax.jit(draw)(jax.random.split(key, 4000)))
    deviation = 0.3 * np.hypot(5, 2)
    assert logs.mean() == pytest.approx(1.5, abs=5 * deviation / np.sqrt(len(logs)))
    assert logs.std() == pytest.approx(deviation, rel=5 / np.sqrt(2 * len(logs)))
