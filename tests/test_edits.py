"""A user's code runs as it stands at the call, and what outlives the call keeps it as it was."""

import copy
import functools
import gc
import importlib
import pickle
import sys
import types
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from runner_cases import market

import jaxrm
from jaxrm._core import pytrees, tracing
from jaxrm._core.compiling import cached_jit
from jaxrm._core.problem import true_demand
from jaxrm.markets import RandomMarket, Season, SeasonalMarket

PROBLEM, KEY = market().problem, jax.random.key(0)
NOW = {"x": 1.0}
LISTED, HOLDER, ARRAY = [1.0], types.SimpleNamespace(x=1.0), np.ones(1, np.float32)


def edit(value):
    NOW["x"] = LISTED[0] = HOLDER.x = ARRAY[0] = value


@pytest.fixture(autouse=True)
def _undo_edits():
    yield
    edit(1.0)


def flat(problem, size=1.0):
    return size * jnp.exp(numpyro.sample("level", dist.Normal(0, 0.01))) * jnp.ones((1, 3))


def from_dict(problem):
    return flat(problem, NOW["x"])


def _step(carry, _):
    return carry * NOW["x"], None


_jitted = jax.jit(lambda x: x * NOW["x"])


class CallableObject:
    def __call__(self, problem):
        return from_dict(problem)


PRIORS = {
    "a dict": from_dict,
    "a list": lambda problem: flat(problem, LISTED[0]),
    "an attribute": lambda problem: flat(problem, HOLDER.x),
    "an array in a partial": functools.partial(flat, size=ARRAY),
    "under a handler": numpyro.handlers.scope(from_dict, "inner"),
    "under vmap": lambda problem: jax.vmap(lambda x: x * NOW["x"])(flat(problem)),
    "a callable object": CallableObject(),
    "a loop's body": lambda problem: jax.lax.scan(_step, flat(problem), length=1)[0],
    "a jitted helper": lambda problem: _jitted(flat(problem)),
}


def size_of(program):
    return float(program.run(PROBLEM, jnp.zeros(1)).result.mean[0, 0])


@pytest.mark.parametrize("reads", PRIORS)
def test_a_prior_is_bound_as_it_stands_and_stays_so(reads):
    model = jaxrm.DemandModel(PRIORS[reads])
    before = model.bind(PROBLEM)
    edit(3.0)
    after = model.bind(PROBLEM)
    edit(5.0)
    assert [size_of(each) for each in (before, copy.deepcopy(before), after)] == [1, 1, 3]


def test_a_helper_in_a_reloaded_module(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "edited_helper.py").write_text("def size(): return 2.0")
    helper = importlib.import_module("edited_helper")
    model = jaxrm.DemandModel(lambda problem: flat(problem, helper.size()))
    before = size_of(model.bind(PROBLEM))
    (tmp_path / "edited_helper.py").write_text("def size(): return 40.0")
    importlib.reload(helper)
    assert (before, size_of(model.bind(PROBLEM))) == (2, 40)


def test_a_library_that_changes_under_a_live_process(monkeypatch):
    model = jaxrm.DemandModel(flat)
    before = size_of(model.bind(PROBLEM))
    start = dist.Normal.__init__
    monkeypatch.setattr(dist.Normal, "__init__", lambda self, loc, scale: start(self, 1.0, scale))
    assert size_of(model.bind(PROBLEM)) == pytest.approx(before * np.e)


def test_a_loaded_program_keeps_its_numbers_and_refuses_another_form(monkeypatch):
    stored = pickle.dumps(jaxrm.DemandModel(from_dict).bind(PROBLEM))
    edit(4.0)
    assert size_of(pickle.loads(stored)) == 1
    monkeypatch.setitem(globals(), "flat", lambda *given, flat=flat: jnp.sqrt(flat(*given)))
    with pytest.raises(ValueError, match=r"was edited after.*fit or prepare it again"):
        pickle.loads(stored)


def test_a_custom_likelihood():
    family = jaxrm.likelihoods.custom(lambda mean: dist.Poisson(NOW["x"] * mean), largest_count=9)
    model = jaxrm.DemandModel(jaxrm.priors.exponential(), family)
    log_zero = cached_jit(lambda likelihood: likelihood.log_pmf(np.zeros(2), np.ones((3, 1))))
    before = model.bind(PROBLEM).likelihood
    edit(2.0)
    assert log_zero(before).tolist() == [[-1, -1]] * 3
    assert log_zero(model.bind(PROBLEM).likelihood).tolist() == [[-2, -2]] * 3


def test_a_prior_with_a_reverse_rule_alone_is_refused():
    double = jax.custom_vjp(lambda x: 2 * x)
    double.defvjp(lambda x: (2 * x, None), lambda _, slope: (2 * slope,))
    with pytest.raises(ValueError, match=r"write the rule with jax\.custom_jvp"):
        jaxrm.DemandModel(lambda problem: double(flat(problem))).bind(PROBLEM)


def offer():
    return jax.nn.one_hot(int(NOW["x"]) - 1, 3)


class Tally(NamedTuple):
    periods: int


class Posted(jaxrm.Policy):
    def init(self, problem, key):
        return Tally(0)

    def act(self, problem, state, period, stock, key):
        assert true_demand(problem) is None
        return Tally(state.periods + 1), offer()


class PostedPlan(jaxrm.Planner):
    def plan(self, problem, forecast):
        return ()

    def decide(self, problem, plan, period, stock):
        return jaxrm.Decision(offer())


class PostedDraw(jaxrm.Inference):
    def init(self, target, key):
        return ()

    def sample(self, target, state, key):
        return state, target.decode(9 * offer() - 9), jaxrm.Diagnostics()


POLICIES = {
    "policy": Posted(),
    "planner": jaxrm.baselines.oracle(jaxrm.thompson(planner=PostedPlan())),
    "inference": jaxrm.ts_fixed(jaxrm.DemandModel(flat), PostedDraw()),
}
SURE = jaxrm.Market(PROBLEM, dist.Delta(np.ones((1, 3))))


def revenue(market, policy):
    return jaxrm.simulate(market, policy, seasons=1, trials=2).revenue.mean()


@pytest.mark.parametrize("part", POLICIES)
def test_a_users_class(part):
    before, prepared = (
        revenue(SURE, POLICIES[part]),
        POLICIES[part].prepare(PROBLEM, seasons=1, market=SURE),
    )
    edit(3.0)
    assert (before, revenue(SURE, POLICIES[part])) == (4, 12)
    state = prepared.start_season(PROBLEM, prepared.init(PROBLEM, KEY), jax.random.PRNGKey(0))
    assert prepared.act(PROBLEM, state, 1, 6, KEY)[1].argmax() == 0


def test_a_prepared_policy_pickles():
    stored = pickle.dumps(Posted().prepare(PROBLEM, seasons=1))
    assert pickle.loads(stored).act(PROBLEM, Tally(4), 1, 6, KEY)[0] == (5,)
    edit(2.0)
    with pytest.raises(ValueError, match="was edited after"):
        pickle.loads(stored)


def demand():
    return dist.Delta(jnp.full((1, 3), NOW["x"]))


class Sure(dist.Distribution):
    """Its methods read the global, and its parameters do not."""

    support = dist.constraints.nonnegative_integer

    def sample(self, key, sample_shape=()):
        return jnp.full(sample_shape + self.batch_shape, NOW["x"])

    def log_prob(self, value):
        return jnp.where(value == NOW["x"], 0, -jnp.inf)

    @property
    def mean(self):
        return self.sample(None)


class Cheapest(jaxrm.Policy):
    def act(self, problem, state, period, stock, key):
        assert true_demand(problem) is None
        return state, jax.nn.one_hot(0, 3)


MARKETS = {
    "random": RandomMarket(PROBLEM, lambda key: demand()),
    "seasonal": SeasonalMarket(PROBLEM, lambda key, season: Season(demand())),
    "own family": SeasonalMarket(PROBLEM, lambda key, season: Season(Sure((1, 3)))),
}


@pytest.mark.parametrize("kind", MARKETS)
def test_a_markets_draw_and_a_global_that_a_sweeps_case_sets(kind):
    def case(size):
        edit(size)
        return MARKETS[kind], Cheapest()

    table = jaxrm.sweep(case, {"size": [1.0, 2.0]}, seasons=1, trials=2)
    assert table[["revenue", "optimum"]].to_numpy().tolist() == [[4, 12], [6, 18]]


def test_a_sweeps_case_keeps_its_prior_whatever_the_stock_of_later_cases():
    def case(size):
        edit(size)
        model = jaxrm.DemandModel(lambda problem: flat(problem, 1e-3 + offer()))
        sure = jaxrm.Market(market(4 + size).problem, SURE.demand)
        return sure, jaxrm.ts_fixed(model, PostedCentre())

    table = jaxrm.sweep(case, {"size": [1, 3]}, seasons=1, trials=2)
    assert table["revenue"].tolist() == [4, 12]


class PostedCentre(PostedDraw):
    def sample(self, target, state, key):
        return state, target.forecast(jnp.zeros(1)), jaxrm.Diagnostics()


def test_a_posterior_keeps_the_prior_that_it_was_fitted_with():
    seen = {"period": [1], "price": [1], "demand": [1]}
    posterior = jaxrm.fit(jaxrm.DemandModel(from_dict), PROBLEM, seen, draws=8)
    edit(50.0)
    belief = jaxrm.ts_dp(pickle.loads(pickle.dumps(posterior))).prepare(PROBLEM, seasons=1).belief
    drawn = jax.jit(lambda: belief.draw(PROBLEM, belief.init(PROBLEM, KEY), KEY)[1].mean)()
    np.testing.assert_allclose(drawn, 1, atol=0.1)


def curve(problem, size=2.0, spread=0.5, bend=jnp.tanh):
    t, p = problem.grid()
    level = numpyro.sample("level", dist.Normal(jnp.array([size, 0.1]), 1))
    slope = numpyro.sample("slope", dist.HalfNormal(spread))
    return jnp.exp(level[0] + bend(level[1]) * t - slope * (p - problem.stock / 9))


def bound(problem=PROBLEM, **settings):
    return jaxrm.DemandModel(functools.partial(curve, **settings)).bind(problem)


def test_a_running_pricer_follows_an_edit_at_once():
    now = {"elasticity": -0.5}

    def prior(problem):
        size = numpyro.sample("size", dist.LogNormal(1, 0.1))
        return size * (problem.grid()[1] / 8) ** now["elasticity"]

    problem = jaxrm.Problem(prices=[4, 8, 13], periods=2, stock=100)
    pricer = jaxrm.Pricer(problem, jaxrm.DemandModel(prior))
    assert pricer.recommend(1, 100, explore=False).price == 13
    now["elasticity"] = -3.0
    assert pricer.recommend(1, 100, explore=False).price == 4


def test_other_numbers_compile_nothing_and_leave_nothing_behind(caplog):
    def traces():
        gc.collect()
        return sum(isinstance(each, tracing.Trace) for each in gc.get_objects())

    mean = cached_jit(lambda program: program.run(PROBLEM, np.zeros(3)).result.mean[0, 0])
    first, held = mean(bound(size=0.0)), traces()
    with jax.log_compiles():
        found = [mean(bound(size=size)) for size in (1.0, 2.0, 3.0)]
    assert not [each for each in caplog.messages if "Compiling" in each]
    np.testing.assert_allclose(np.log(np.array(found) / first), [1, 2, 3], rtol=1e-5)
    assert traces() <= held


def test_another_form_or_rule_of_derivatives_is_another_program():
    def with_slope(slope):
        bend = jax.custom_jvp(jnp.tanh)
        bend.defjvps(lambda tangent, *_: slope * tangent)
        return pytrees.split(bound(bend=bend))[0]

    assert with_slope(1.0) == with_slope(1.0) != with_slope(0.5)
    assert pytrees.split(bound(bend=jnp.sin))[0] != pytrees.split(bound())[0]


def test_a_traced_program_computes_what_its_source_does_on_another_problem():
    other = jaxrm.Problem(prices=[1, 4, 6], periods=4, stock=2)
    sites = (run := bound().run(other, jnp.linspace(-1, 1, 3))).sites
    direct = numpyro.handlers.substitute(curve, data=dict(sites))(other)
    np.testing.assert_allclose(run.result.mean, direct, rtol=1e-5)


def test_a_compiled_call_follows_a_function_among_its_arguments():
    call, table = cached_jit(lambda function, x: function(x)), np.ones(50_000)

    def entry(x):
        return (x * table)[777]

    before, table[777] = call(entry, np.ones(())), 3
    assert (before, call(entry, np.ones(()))) == (1, 3)
