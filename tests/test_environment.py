"""The selling rules, played by hand and through Gymnasium."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from gymnasium.utils.env_checker import check_env
from scipy import stats

from jaxrm import Environment, Market, Problem, Terms, markets

KEY = jax.random.key(0)


def market(mean=(6.0, 4.0, 2.0), stock=8, **more):
    problem = Problem(prices=[10, 12, 20], periods=4, stock=stock, **more)
    return Market(problem, dist.Poisson(np.array([mean])))


def play(env, actions, trials=4000):
    """Rewards and infos, [trial, step], of a fixed list of actions."""

    def one(key):
        def step(world, pair):
            _, world, reward, *_, info = env.step(pair[0], world, pair[1])
            return world, (reward, info)

        keys = jax.random.split(key, len(actions))
        return jax.lax.scan(step, env.reset(key)[1], (keys, jnp.array(actions)))[1]

    return jax.device_get(jax.jit(jax.vmap(one))(jax.random.split(KEY, trials)))


def assert_mean(values, expected):
    assert abs(values.mean() - expected) < 4.5 * stats.sem(values) + 1e-5


def test_an_episode_is_a_season_and_the_last_step_opens_the_next():
    env = Environment(market(mean=(50.0, 50, 50)), censored=True)
    obs, world = env.reset(KEY)
    assert obs.tolist() == [0, 1]
    log = []
    for action in (3, 2, 0, 0):
        obs, world, reward, terminated, truncated, info = env.step(KEY, world, action)
        log.append((reward, terminated, truncated, *info["seen"][:4], world.period, world.stock))
    assert np.array(log).tolist() == [
        [0, 0, 0, 1, -1, 0, 0, 2, 8],
        [160, 0, 0, 2, 2, 8, 1, 3, 0],
        [0, 0, 0, 3, -1, 0, 0, 4, 0],
        [0, 1, 0, 4, -1, 0, 0, 1, 8],
    ]
    assert (obs.tolist(), world.season) == ([0, 1], 1)


def test_params_stand_for_another_market():
    env, other = Environment(market()), Environment(market(mean=(0.1, 0.1, 90.0), stock=3))
    world = env.reset(jax.random.PRNGKey(0), other.default_params)[1]
    assert env.step(KEY, world, 2, other.default_params)[2] == 60


@pytest.mark.parametrize("action", [1.0, [0, 1]])
def test_a_bad_action(action):
    env = Environment(market())
    with pytest.raises(ValueError, match="one whole number from 0 to 3"):
        env.step(KEY, env.reset(KEY)[1], action)


@pytest.mark.parametrize("action", [99, -3, 4, jnp.array(4)])
def test_an_action_out_of_range(action):
    env = Environment(market())
    with pytest.raises(ValueError, match="from 0 to 2, or 3 or -1 to close"):
        env.step(KEY, env.reset(KEY)[1], action)


def test_terms_match_their_arithmetic():
    terms = Terms(2, 1, cancel=[0.1, 0, 0.2, 0], refund=0.5, show=0.9, overbook=4, bump_cost=30)
    reward, info = play(Environment(market(mean=(99.0, 99, 99), terms=terms)), [2, 3, 3, 3])
    kept, shows = 0.9 * 0.8, stats.binom(12, 0.9 * 0.8 * 0.9)
    assert (info["sales"] == [12, 0, 0, 0]).all()
    assert_mean(info["cancelled"].sum(axis=1), 12 * (1 - kept))
    assert_mean(info["bumped"][:, -1], shows.expect(lambda a: np.maximum(a - 8, 0)))
    costs = shows.expect(
        lambda a: 2 * np.minimum(a, 8) + 30 * np.maximum(a - 8, 0) - np.maximum(8 - a, 0)
    )
    assert_mean(reward.sum(axis=1), 12 * 20 * (1 - 0.5 * (1 - kept)) - costs)


def test_terms_return_a_cancelled_booking_to_sale():
    env = Environment(market(mean=(99.0, 99, 99), terms=Terms(cancel=[1, 0, 0, 0])))
    assert (play(env, [0, 0, 0], trials=2)[1]["sales"] == [8, 8, 0]).all()


def test_an_episode_that_just_sells_out_is_censored():
    env = Environment(Market(market().problem, dist.Delta(np.array([[8, 7, 9]]))), censored=True)
    world = env.reset(KEY)[1]
    assert [env.step(KEY, world, k)[-1]["seen"].censored for k in range(3)] == [True, False, True]


def test_an_offer_that_breaks_a_price_rule_sells_nothing():
    env = Environment(market(stock=999, terms=Terms(max_rise=0.2, max_fall=0)))
    _, info = play(env, [0, 2, 1, 0, 2, 3, 1, 2], trials=50)
    broke = np.array([0, 1, 0, 1, 0, 0, 1, 0], bool)  # a new season's first offer is free
    assert (info["broke_price_rule"] == broke).all()
    assert not info["sales"][:, broke].any()
    assert (info["seen"].offer == [0, -1, 1, -1, 2, -1, -1, 2]).all()


def network(mean, family=dist.Poisson, **options):
    prices, usage = [[1, 5, 2], [2, 7, 3]], [[1, 0], [1, 1], [0, 1]]
    problem = Problem(prices=prices, periods=2, stock=[99, 99], usage=usage, ladders="own")
    return Environment(Market(problem, family(np.array([mean])), **options))


def test_each_product_takes_its_own_price():
    reward, info = play(network([[4.0, 3, 2], [2, 1, 1]]), [[0, 1, 2]])
    for product, mean in enumerate([4, 1, 0]):
        assert_mean(info["sales"][:, 0, product], mean)
    assert (reward[:, 0] == info["sales"][:, 0] @ [1, 7, 0]).all()


def test_at_most_one_request_arrives():
    env = network([[0.5, 0.3, 0.2], [0.2, 0.1, 0.05]], dist.Bernoulli, single_request=True)
    sales = play(env, [[1, 0, 1]])[1]["sales"][:, 0]
    assert sales.sum(axis=1).max() == 1
    for product, chance in enumerate([0.2, 0.3, 0.05]):
        assert_mean(sales[:, product], chance)
    with pytest.raises(ValueError, match=r"in period 1 they add up to 1\.1"):
        network([[0.5, 0.3, 0.3], [0, 0, 0]], dist.Bernoulli, single_request=True)


def test_a_random_market_lasts_until_the_next_reset():
    problem = Problem(prices=[1], periods=1, stock=10**6)
    random = markets.RandomMarket(
        problem, lambda k: dist.Delta(jax.random.randint(k, (1, 1), 0, 99))
    )
    sales = play(Environment(random), [0, 0, 0], trials=20)[1]["sales"]
    assert (sales == sales[:, :1]).all()
    assert len(set(sales[:, 0])) > 10


@pytest.mark.filterwarnings("ignore:.*not having a spec")
@pytest.mark.parametrize("make", [lambda: Environment(market()), lambda: network([[1.0] * 3] * 2)])
def test_gymnasium_accepts_the_adapter(make):
    check_env(make().gymnasium())


def test_gymnasium_ends_with_the_stock_that_is_left():
    env = Environment(market()).gymnasium()
    env.reset(seed=0)
    assert [env.step(3) for _ in range(4)][-1][0].tolist() == [1, 1]


def test_gymnasium_goes_on_to_the_next_season_unless_it_is_seeded():
    env = pickle.loads(pickle.dumps(Environment(markets.named("weekdays", periods=1)).gymnasium()))
    weekdays = []
    for seed in (1, None, None, 1):
        weekdays.append(env.reset(seed=seed)[0][3:].argmax())
        assert env.step(0)[2] is True
    assert weekdays == [0, 1, 2, 0]
