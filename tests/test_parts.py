"""Policies from public parts: driven by hand, extended, and sent to other processes."""

import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import golden
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from environment import by_hand
from runner_cases import Reinforcing, assert_same, market
from scipy import stats

import jaxrm
from jaxrm import baselines, markets, planners

SMALL, KEY = golden.SMALL, jax.random.key(0)


def test_a_loop_written_by_hand_earns_what_simulate_reports():
    recipe = jaxrm.ts_dp(golden.GAMMA)
    policy, env = recipe.prepare(SMALL.problem, seasons=5), jaxrm.Environment(SMALL)
    ours = jax.jit(jax.vmap(lambda key: by_hand(env, policy, 5, key)))(jax.random.split(KEY, 4000))
    theirs = jaxrm.simulate(SMALL, recipe, seasons=5, trials=4000).revenue[0]
    ours, theirs = (np.mean(each, axis=1) for each in (np.asarray(ours), theirs))
    error = np.hypot(stats.sem(ours), stats.sem(theirs))
    assert abs(ours.mean() - theirs.mean()) < 4.5 * error < 0.02 * theirs.mean()


def test_an_oracle_driven_under_vmap_reads_each_seasons_problem():
    def draw(key, season):
        return markets.Season(dist.Delta(jnp.where(jnp.arange(3) == season % 3, 1, 0)[None]))

    env = jaxrm.Environment(markets.SeasonalMarket(market().problem, draw))
    policy = baselines.oracle(jaxrm.ts_dp()).prepare(env.reset(KEY)[1].problem, seasons=3)
    profits = jax.jit(jax.vmap(lambda key: by_hand(env, policy, 3, key)))(jax.random.split(KEY, 2))
    assert profits.tolist() == [[4, 8, 12]] * 2


def test_without_jit_each_method_compiles_once(caplog):
    problem, env = SMALL.problem, jaxrm.Environment(SMALL)
    policy = jaxrm.ts_dp(golden.GAMMA).prepare(problem, seasons=3)
    mind, world = policy.init(problem, KEY), env.reset(KEY)[1]
    for season in range(3):
        with jax.log_compiles(season == 2):
            mind = policy.start_season(problem, mind, KEY)
            for period in range(1, 5):
                mind, offers = policy.act(problem, mind, period, world.stock, KEY)
                _, world, *_, info = env.step(KEY, world, offers.argmax())
                mind = policy.observe(problem, mind, info["seen"])
    assert not caplog.records
    assert mind.belief.data.exposure.sum() > 3


@pytest.mark.parametrize(
    ("misuse", "cause"),
    [
        (lambda: jaxrm.ts_dp().init(SMALL.problem, KEY), "prepare a policy first"),
        (
            lambda: (
                baselines.oracle(jaxrm.ts_dp())
                .prepare(SMALL.problem, seasons=1)
                .init(SMALL.problem, KEY)
            ),
            "market=",
        ),
        (
            lambda: jaxrm.ts_dp().prepare(SMALL.problem, seasons=1, market=market()),
            "does not match",
        ),
        (
            lambda: baselines.optimum().prepare(SMALL.problem, seasons=1).init(SMALL.problem, KEY),
            "market=",
        ),
        (lambda: jaxrm.thompson(planner=planners.SeasonLP), "the class SeasonLP"),
    ],
)
def test_misuse_is_explained(misuse, cause):
    with pytest.raises(ValueError, match=cause):
        misuse()


class Myopic(jaxrm.Planner):
    def plan(self, problem, forecast):
        assert forecast.mean.shape == problem.shape
        return forecast.survival(None, 40).sum(axis=-1) * problem.prices + 0 * forecast.mean

    def decide(self, problem, plan, period, stock):
        return jaxrm.Decision(offers=jax.nn.one_hot(plan[period - 1].argmax(), len(problem.prices)))


def test_a_users_planner_learns_and_has_an_oracle():
    problem = jaxrm.Problem(prices=[1, 2, 3], periods=4, stock=99)
    alike = jaxrm.Market(problem, dist.Binomial(9, np.array([[0.5, 0.6, 0.1]])))
    mine = jaxrm.thompson(golden.POOLED, planner=Myopic(), redraw="period")
    result = jaxrm.simulate(
        alike, {"mine": mine, "known": baselines.oracle(mine)}, seasons=30, trials=8, keep="periods"
    )
    offers = result.periods()["offer"]
    assert set(offers["known"]) == {1}
    assert set(offers["mine"]) == {0, 1, 2}
    assert offers["mine"].xs(30, level="season").mode().item() == 1


def test_more_stock_than_was_prepared_for_is_a_failure():
    planner = (
        baselines.oracle(jaxrm.ts_dp()).prepare(SMALL.problem, seasons=1, market=SMALL).planner
    )
    plan = jnp.zeros((4, 1, 17), int)
    assert [planner.decide(SMALL.problem, plan, 1, n).solved for n in (14, 99)] == [True, False]


def test_a_recipe_is_its_public_parts():
    policy, market, _ = golden.CASES["dynamic-gamma"]
    parts = jaxrm.thompson(golden.GAMMA, planner=planners.SeasonLP(), redraw="period")
    assert_same(
        *(
            jaxrm.simulate(market, each, seasons=5, trials=8, keep="periods")
            for each in (policy, parts)
        )
    )


def test_every_shipped_object_pickles():
    cases = [part for case in golden.CASES.values() for part in case[:2]]
    others = [
        *map(markets.named, markets.NAMES),
        markets.hard_instance(periods=2, offers=2, seasons=9),
    ]
    prepared = jaxrm.ts_dp(golden.GAMMA).prepare(SMALL.problem, seasons=1)
    for each in (*cases, *others, prepared, jaxrm.Terms(max_rise=0), jaxrm.Environment(SMALL)):
        assert repr(pickle.loads(pickle.dumps(each))) == repr(each)


def test_another_process_takes_a_policy_and_returns_its_result():
    policies = {"learner": Reinforcing(), "fixed": jaxrm.ts_fixed(golden.GAMMA)}
    options = {"seasons": 3, "trials": 13, "progress": False}
    expected = jaxrm.simulate(market(), policies, **options)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_same(pool.submit(jaxrm.simulate, market(), policies, **options).result(), expected)


def test_a_subclass_of_a_shipped_planner_is_given_a_draw_of_every_period():
    class Backward(jaxrm.planners.PeriodLP):
        def decide(self, problem, plan, period, stock):
            return jaxrm.Decision(offers=plan[0])

    problem = jaxrm.Problem(prices=range(1, 10), periods=40, stock=5)
    model = jaxrm.DemandModel(jaxrm.priors.independent_gamma(shape=1000, rate=1))
    policy = jaxrm.thompson(model, planner=Backward(), redraw="period").prepare(problem, seasons=1)
    key = jax.random.key(0)
    state = policy.init(problem, key)
    last = jax.vmap(lambda key: policy.act(problem, state, 40, 5, key)[1])
    assert jax.jit(last)(jax.random.split(key, 256)).min() > 700
