"""Markets that react: a reference price, and a rival."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import interpolate, signal, stats

import jaxrm
from jaxrm import Environment, Problem, baselines, markets

PROBLEM = Problem(prices=[1, 2], periods=3, stock=50)


def play(market, actions, trials=2000):
    """The covariates before each step, and its sales, [trial, step]."""
    env = Environment(market)

    def one(key):
        def step(world, pair):
            _, after, *_, info = env.step(pair[0], world, pair[1])
            return after, (world.problem.covariates, info["sales"])

        keys = jax.random.split(key, len(actions))
        return jax.lax.scan(step, env.reset(key)[1], (keys, jnp.array(actions)))[1]

    return jax.device_get(jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), trials)))


def assert_means(values, expected):
    assert (abs(values.mean(axis=0) - expected) <= 4.5 * stats.sem(values) + 1e-6).all()


def counting(**options):
    given = {
        "demand": lambda sold, period: dist.Delta(jnp.full(2, 2 * period)),
        "update": lambda sold, seen, key: sold + seen.demand,
        "start": 0,
        "covariates": lambda sold: {"sold": sold},
    }
    return markets.ReactiveMarket(Problem(**vars(PROBLEM) | {"stock": 9}), **given | options)


def test_the_reference_follows_the_prices_and_starts_again():
    market = pickle.loads(pickle.dumps(markets.named("reference-price", periods=3)))
    seen, sales = play(market, [8, 9, 2, 2])
    np.testing.assert_allclose(seen["reference"][0], [5, 6.2, 6.2, 5], rtol=1e-6)
    prices = np.array([9, np.inf, 3, 3])
    assert_means(sales, 12 * np.exp(-0.4 * prices + 0.2 * seen["reference"][0]))


def test_the_market_sees_sales_and_may_carry_its_state_over():
    seen, _ = play(counting(opening=lambda sold, key: sold), [0] * 5, trials=1)
    assert seen["sold"].tolist() == [[0, 2, 6, 9, 11]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"demand": lambda state, period: dist.Poisson(jnp.ones((3, 2)))}, r"prices, \(2,\)"),
        ({"demand": lambda state, period: dist.Normal(jnp.ones(2))}, "on the counts"),
        ({"update": lambda state, seen, key: (state, 1)}, "update must return a state of the form"),
        ({"covariates": lambda state: state}, "covariates must be like"),
        ({"update": 3}, "update must be a function"),
    ],
)
def test_a_faulty_function_is_refused_at_once(options, message):
    with pytest.raises(ValueError, match=message):
        counting(**options)


def curve(problem, reference=None):
    linked = numpyro.sample("level", dist.Normal(1.5, 1))
    linked -= numpyro.sample("slope", dist.Normal(0.3, 0.3)) * (problem.prices - 5)
    if reference is not None:
        linked += numpyro.sample("memory", dist.Normal(0, 0.3)) * (reference - 5)
    return jnp.exp(linked)[None]


def test_a_prior_that_names_the_reference_plans_for_it():
    """The optimum is from a DP over stock and a fine grid of references."""
    prices, grid, units = np.arange(1, 10), np.linspace(1, 9, 65), np.arange(50)
    values = np.zeros((65, 51))
    for _ in range(10):
        later = interpolate.interp1d(grid, values, axis=0)(0.7 * grid[:, None] + 0.3 * prices)
        tails = stats.poisson.sf(units, 12 * np.exp(0.2 * grid[:, None] - 0.4 * prices)[..., None])
        gains = signal.fftconvolve(tails, prices[:, None] - np.diff(later), axes=2)[..., :50]
        values = np.pad((later[..., 1:] + gains).max(axis=1), ((0, 0), (1, 0)))

    priors = {
        "names": lambda problem, reference: curve(problem, reference),
        "not": lambda p: curve(p),
    }
    policies = {name: jaxrm.ts_dp(jaxrm.DemandModel(prior)) for name, prior in priors.items()}
    result = jaxrm.simulate(markets.named("reference-price"), policies, seasons=40, trials=32)
    named, plain = result.revenue[:, :, 10:].mean(axis=2)
    assert (named - plain).mean() > 4 * stats.sem(named - plain)
    assert named.mean() > 0.99 * values[32, 50] - 3 * stats.sem(named)


class Answering(jaxrm.Policy):
    """Knows Calvano's demand, and makes the best answer to the rival's last price."""

    def act(self, problem, state, period, stock, key):
        own, other = (
            jnp.exp(8 - 4 * p) for p in (problem.prices, problem.covariates["rival_price"])
        )
        profit = (problem.prices - 1) * own / (1 + own + other)
        return state, jax.nn.one_hot(profit.argmax(), len(profit))


def test_sellers_who_answer_each_other_settle_at_the_nash_price():
    market = markets.duopoly(Answering(), seasons=1)
    result = jaxrm.simulate(market, Answering(), seasons=1, trials=2, keep="periods")
    prices, step = result.periods()["price"], np.diff(market.problem.prices)[0]
    assert (abs(prices.xs(50, level="period") - 1.472927) < step).all()
    assert np.isnan(result.summary()["regret"]).all()
    with pytest.raises(ValueError, match="make it with seasons=2"):
        jaxrm.simulate(market, Answering(), seasons=2)


class Cheapest(jaxrm.Policy):
    def act(self, problem, state, period, stock, key):
        return state, jnp.array([1.0, 0])


def test_a_rival_that_sells_out_leaves_its_customers():
    def demand(prices, other_price, period):
        return dist.Delta(jnp.where(prices < other_price, 5, 2))

    seen, sales = play(markets.duopoly(Cheapest(), PROBLEM, demand, rival_stock=7), [1] * 4, 1)
    assert sales.tolist() == [[2, 2, 5, 2]]
    assert seen["rival_closed"].tolist() == [[0, 0, 1, 0]]
    assert seen["rival_price"].tolist() == [[1.5, 1, 1, 1.5]]


@pytest.mark.parametrize(
    "policy", [baselines.optimum(), baselines.oracle(jaxrm.ts_dp()), baselines.best_fixed_price()]
)
def test_a_policy_that_needs_the_true_demand_is_refused(policy):
    with pytest.raises(ValueError, match=r"market that reacts|no memory"):
        policy.prepare(PROBLEM, seasons=1, market=counting(covariates=None))


def test_demand_that_is_not_valid_is_refused_at_the_start_and_named_later():
    def run(start):
        market = counting(
            demand=lambda left, period: dist.Poisson(jnp.sqrt(left - period) * jnp.ones(2)),
            update=lambda left, seen, key: left,
            start=start,
        )
        return jaxrm.simulate(market, Cheapest(), seasons=1, trials=2)

    with pytest.raises(ValueError, match=r"in the first period of .* mean demand is not a finite"):
        run(0)
    with pytest.warns(UserWarning, match="2 trials have NaN revenue") as caught:
        assert "policy      -       -" in repr(run(2))
    assert len(caught) == 1
