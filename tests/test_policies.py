import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxrm
from jaxrm import baselines, likelihoods, markets, priors

FALLING = markets.named("poisson-falling")
GAMMA = jaxrm.DemandModel(priors.independent_gamma(10, 1))
GP = jaxrm.DemandModel(priors.gaussian_process())


def assert_regret(result, name, percent, error=0.0):
    regret, se = 100 * result.summary().loc[name, ["regret", "regret_se"]]
    assert abs(regret - percent) < 4 * np.hypot(se, error)


def assert_lower(result, better, worse):
    difference, se = result.compare(worse).loc[better, ["difference", "difference_se"]]
    assert difference < -3 * se


@pytest.mark.parametrize(
    ("policy", "seasons", "percent", "error"),
    [
        (jaxrm.ts_episodic(GAMMA), 200, 7.16, 0.03),
        (jaxrm.ts_dynamic(GAMMA), 200, 4.24, 0.03),
        (jaxrm.ts_fixed(GAMMA), 200, 14.79, 0.04),
        (jaxrm.ts_update(GAMMA), 200, 14.45, 0.03),
        (jaxrm.ts_episodic(GP), 25, 5.91, 0.09),
        (jaxrm.ts_dynamic(GP), 25, 4.35, 0.09),
    ],
)
def test_the_papers_regrets(policy, seasons, percent, error):
    assert_regret(jaxrm.simulate(FALLING, {"it": policy}, seasons=seasons), "it", percent, error)


@pytest.mark.parametrize(
    ("name", "episodic", "dynamic"),
    [("poisson-falling", 2.237, 0.648), ("poisson-rising", 1.74, 2.97)],
)
def test_oracles(name, episodic, dynamic):
    policies = {
        "episodic": baselines.oracle(jaxrm.ts_episodic()),
        "dynamic": baselines.oracle(jaxrm.ts_dynamic()),
        "dp": baselines.oracle(jaxrm.ts_dp()),
        "optimum": baselines.optimum(),
    }
    result = jaxrm.simulate(markets.named(name), policies, seasons=200)
    for policy, percent in zip(policies, (episodic, dynamic, 0, 0), strict=True):
        assert_regret(result, policy, percent, 0.02)
    assert (result.revenue[2] == result.revenue[3]).mean() > 0.99  # the same luck, the same plan


class MyDynamic(jaxrm.Policy):
    def __init__(self, model):
        self.belief = jaxrm.Belief(model)

    def init(self, problem, key):
        return self.belief.init(problem, key)

    def start_season(self, problem, state, key):
        return self.belief.update(problem, state)

    def act(self, problem, state, period, stock, key):
        state, demand = self.belief.draw(problem, state, key)
        return state, jaxrm.solve_lp(demand.mean, problem.prices, stock, start=period).x[period - 1]

    def observe(self, problem, state, seen):
        return self.belief.observe(problem, state, seen)


class AverageSoFar(jaxrm.Policy):
    """Not Bayesian: plans on each cell's average, and assumes the best of a cell never tried."""

    def init(self, problem, key):
        return jnp.zeros((2, *problem.shape))

    def act(self, problem, state, period, stock, key):
        total, tries = state
        mean = (total + 10) / (tries + 1)
        return state, jaxrm.solve_lp(mean, problem.prices, stock, start=period).x[period - 1]

    def observe(self, problem, state, seen):
        change = jnp.array([seen.demand, 1]) * (seen.offer >= 0)
        return state.at[:, seen.period - 1, seen.offer].add(change)


@pytest.mark.usefixtures("optimised")
def test_policies_from_public_names_alone():
    policies = {
        "built in": jaxrm.ts_dynamic(GAMMA),
        "mine": MyDynamic(GAMMA),
        "plain": AverageSoFar(),
    }
    result = jaxrm.simulate(FALLING, policies, seasons=200)
    assert (result.revenue[0] == result.revenue[1]).mean() > 0.95
    curve = result.curves().loc["plain"]
    assert curve.regret[200] < curve.regret[5] - 4 * curve.regret_se[5]


def test_a_policy_without_a_plan_is_reported_and_keeps_exploring():
    class Broken(jaxrm.Policy):
        def act(self, problem, state, period, stock, key):
            return state, jnp.full(9, jnp.nan)

    with pytest.warns(UserWarning, match="broken: .* periods had no valid plan"):
        result = jaxrm.simulate(FALLING, {"broken": Broken()}, seasons=3, keep="periods")
    periods = result.periods()
    assert result.summary().failed_plans.item() == (periods.stock > 0).sum()
    assert periods.price.nunique() == 9
    assert (periods.sales == np.minimum(periods.demand, periods.stock)).all()
    assert (periods.offer[periods.stock == 0] == -1).all()
    earned = (periods.price * periods.sales).groupby(["trial", "season"]).sum()
    np.testing.assert_allclose(earned, result.revenue.ravel())


@pytest.mark.usefixtures("optimised")
def test_baselines_and_the_split_of_regret():
    market = markets.named("poisson-rising")
    policies = {
        "dp": jaxrm.ts_dp(GAMMA, exploration=1),
        "half": jaxrm.ts_dp(GAMMA, exploration=0.5),
        "greedy": baselines.greedy(GAMMA),
        "ucb": baselines.ucb(GAMMA),
        "commit": baselines.explore_then_commit(GAMMA, seasons=20),
        "fixed": baselines.best_fixed_price(),
    }
    result = jaxrm.simulate(market, policies, seasons=200, split_regret=True)
    summary, curves = result.summary(), result.curves().regret
    sold = [
        dist.Poisson(m).sample(jax.random.key(0), (100_000,)).clip(0, 50).mean()
        for m in market.mean.sum(0)
    ]
    assert_regret(
        result, "fixed", 100 * (1 - max(sold * market.problem.prices) / result.optimum), 0.03
    )
    assert abs(summary.planning["dp"]) < 4 * summary.planning_se["dp"]
    np.testing.assert_allclose((summary.planning + summary.learning)[:5], summary.regret[:5])
    assert curves["commit", 20] > 2 * curves["commit", 200]
    for learner in ("dp", "half", "greedy", "ucb"):
        assert curves[learner, 200] < curves[learner, 10]
    assert result.compare("dp").difference_se["half"] < summary.regret_se["dp"] * np.sqrt(2)


def test_greedy_follows_the_dp_of_the_posterior_mean():
    period, offer = np.indices((10, 9)).reshape(2, -1).repeat(20, axis=1)
    demand = FALLING.mean.round()[period, offer]
    model = jaxrm.DemandModel(priors.independent_gamma(5, 0.5))
    seen = {"period": period + 1, "offer": offer, "demand": demand}
    policy = baselines.greedy(jaxrm.fit(model, FALLING.problem, seen, draws=1))
    rows = jaxrm.simulate(FALLING, policy, seasons=1, keep="periods").periods()
    believed = jaxrm.Market(FALLING.problem, dist.Poisson((5 + 20 * FALLING.mean.round()) / 20.5))
    best = jaxrm.solve_dp(believed).offers[rows.index.get_level_values("period") - 1, rows["stock"]]
    assert rows["offer"].nunique() > 2
    assert (rows["offer"] == best).mean() > 0.97  # the rest are ties in float32


@pytest.mark.parametrize("scale", [20, 2000])
def test_lots_lose_little(scale):
    problem = jaxrm.Problem(prices=range(1, 10), periods=10, stock=50 * scale)
    market = jaxrm.Market(problem, dist.Poisson(scale * FALLING.mean))
    summary = jaxrm.simulate(market, baselines.oracle(jaxrm.ts_dp()), seasons=20).summary()
    assert summary.regret.item() < 0.005
    assert summary.against.item() == ("optimum" if scale == 20 else "LP bound")


def test_a_simulation_starts_from_a_posterior():
    period, offer = np.indices((10, 9)).reshape(2, -1).repeat(200, axis=1)
    demand = np.random.default_rng(0).poisson(FALLING.mean[period, offer])
    posterior = jaxrm.fit(
        GAMMA, FALLING.problem, {"period": period + 1, "offer": offer, "demand": demand}
    )
    policies = {"cold": jaxrm.ts_episodic(GAMMA), "warm": jaxrm.ts_episodic(posterior)}
    assert_lower(jaxrm.simulate(FALLING, policies, seasons=10), "warm", "cold")
    with pytest.raises(ValueError, match="belongs to the prices and periods"):
        jaxrm.simulate(markets.named("poisson-falling", periods=5), policies, seasons=1)


def test_bayesian_regret_falls_as_the_seller_learns():
    problem = jaxrm.Problem(prices=[1, 2, 3], periods=4, stock=2)
    model = jaxrm.DemandModel(priors.independent_beta(), likelihoods.bernoulli())
    policies = {"learner": jaxrm.ts_dp(model, exploration=1), "optimum": baselines.optimum()}
    result = jaxrm.simulate(
        markets.from_prior(problem, model), policies, seasons=200, censored=True
    )
    assert_regret(result, "optimum", 0)  # each trial has its own optimum
    lost = result.curves(absolute=True).regret["learner"]
    assert 0 < lost[200] / 200 < lost[10] / 10 / 2


def test_demand_that_the_likelihood_calls_impossible():
    model = jaxrm.DemandModel(priors.independent_beta(), likelihoods.binomial(5))
    with pytest.raises(ValueError, match="impossible under the likelihood binomial"):
        jaxrm.simulate(FALLING, jaxrm.ts_episodic(model), seasons=1)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: jaxrm.ts_dp(redraw="day"), "season, period"),
        (lambda: jaxrm.ts_dp(exploration=2), "from 0 to 1"),
        (lambda: jaxrm.ts_dp(priors.linear()), "DemandModel"),
        (lambda: jaxrm.ts_dp(GP, jaxrm.NUTS), "the class NUTS"),
        (lambda: baselines.oracle(baselines.optimum()), "no planner"),
    ],
)
def test_bad_policy(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
