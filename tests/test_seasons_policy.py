"""Policies whose model has a level, a drift or covariates."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import seasons_cases as cases

import jaxrm
from jaxrm._core.compiling import cached_jit
from jaxrm._core.problem import Observation, updated
from jaxrm._data.rows import Rows

PROBLEM = jaxrm.Problem(prices=cases.PROBLEM.prices, periods=10, stock=40, covariates={"event": 0})
KEY = jax.random.key(0)


def test_the_default_policy_learns_weekdays_and_events():
    """The stationary model loses over 9%. The shapes are those of the manual's example."""
    market = jaxrm.markets.named("weekdays")
    summary = jaxrm.simulate(market, jaxrm.ts_dp(), seasons=60, trials=8, seed=0).summary().iloc[0]
    assert summary["regret"] < 0.03 + 4 * summary["regret_se"] < 0.07
    assert not summary[["unconverged", "lost_observations", "failed_plans"]].any()


@cached_jit
def replay(policy, rows, events, key):
    """As each season opens and in each period: the moments of log demand, and the offer."""

    def season(state, inputs):
        problem = updated(PROBLEM, covariates={"event": inputs[1]})

        def period(state, seen):
            state, offers = policy.act(problem, state, seen.period, jnp.array(20), key)
            return policy.observe(problem, state, seen), offers.argmax()

        state = policy.start_season(problem, state, key)
        moments = policy.belief.moments(problem, state.belief, key)[1][1:]
        state, offers = jax.lax.scan(period, state, inputs[0])
        return state, (moments, offers)

    return jax.lax.scan(season, policy.init(PROBLEM, key), (rows, events))[1]


@cached_jit
def moments(belief, state, event):
    return belief.moments(updated(PROBLEM, covariates={"event": event}), state, KEY)[1][1:]


@pytest.fixture(scope="module")
def played():
    """A history, and a policy that is shown it, but with the last season's sales changed."""
    random = np.random.default_rng(0)
    true = cases.truth(random, 30, b=cases.CENTRES + 0.1, level_scale=0.4, drift_scale=0.05)
    sales = cases.history_of(random, true)
    policy = jaxrm.ts_dp(cases.MODEL).prepare(PROBLEM, seasons=30, censored=True)
    offer, count, censored = (
        np.full((30, 10), -1),
        np.zeros((30, 10), int),
        np.zeros((30, 10), bool),
    )
    where = sales.season, sales.period - 1
    offer[where], count[where], censored[where] = sales.price - 2, sales.count, sales.censored

    def play(last):
        offer[-1], count[-1], censored[-1] = 2, last, False
        rows = Observation(np.tile(np.arange(1, 11), (30, 1)), offer, count, censored)
        return jax.device_get(replay(policy, rows, true["event"], KEY))

    return sales, play


def test_the_policy_holds_the_posterior_of_its_history_read_as_a_file(played):
    sales, play = played
    (means, deviations), _ = play(4)
    for season, error in ((24, 0.1), (29, 0.5)):  # just refitted, and just before the next refit
        events = sales.covariates["event"]
        past = sales.only(sales.season < season)._replace(covariates={"event": events[:season]})
        fit = cases.fit(cases.MODEL, past)
        mean, deviation = moments(fit.belief, fit.state, events[season])
        assert np.abs((means[season] - mean.ravel()) / deviation.ravel()).max() < error
        np.testing.assert_allclose(deviations[season], deviation.ravel(), rtol=error / 2)


def test_a_season_that_sells_fast_gets_dearer_at_the_same_stock(played):
    slow, fast = (played[1](count)[1][-1] for count in (1, 12))
    assert slow[0] == fast[0]
    assert (fast >= slow).all()
    assert fast[4] >= slow[4] + 2


def test_a_refit_is_skipped_and_not_masked_under_vmap():
    belief = jaxrm.ts_dp(jaxrm.DemandModel(cases.prior)).prepare(PROBLEM, seasons=5).belief
    program = jax.make_jaxpr(
        jax.vmap(lambda key: belief.update(PROBLEM, belief.init(PROBLEM, key)))
    )
    names = {each.primitive.name for each in program(jax.random.split(KEY)).eqns}
    assert "cond" in names
    assert "while" not in names


def test_only_models_that_need_rows_keep_them():
    def keeps_rows(model, market):
        policy = jaxrm.ts_dp(model).prepare(market.problem, seasons=5, market=market)
        state = jax.eval_shape(lambda: policy.belief.init(market.problem, KEY))
        return isinstance(state.data, Rows)

    still, drift = jaxrm.markets.named("poisson-falling"), jaxrm.markets.named("drift")
    assert keeps_rows(None, drift)
    assert keeps_rows(jaxrm.DemandModel(level=True), still)
    assert not keeps_rows(jaxrm.DemandModel(jaxrm.priors.independent_gamma(1, 1)), drift)
    assert not keeps_rows(jaxrm.DemandModel(level=False, drift=False), drift)


def test_bad_covariates_are_named():
    def market(**covariates):
        demand = jaxrm.likelihoods.poisson().distribution(jnp.ones(PROBLEM.shape))
        return jaxrm.markets.SeasonalMarket(
            cases.PROBLEM, lambda *_: jaxrm.markets.Season(demand, covariates)
        )

    def prepare(model, market):
        return jaxrm.ts_dp(model).prepare(market.problem, seasons=5, market=market)

    with pytest.raises(ValueError, match="'event', which is missing; the covariates are: rain"):
        prepare(cases.MODEL, market(rain=1.0))
    with pytest.warns(UserWarning, match="'event' is the same in all"):
        belief = prepare(None, market(event=1.0)).belief
    state = belief.init(PROBLEM, KEY)
    for covariates, message in (
        ({}, "'event', which this"),
        ({"event": np.ones(2)}, "'event' must"),
    ):
        with pytest.raises(ValueError, match=message):
            belief.draw(updated(PROBLEM, covariates=covariates), state, KEY)

    def peeks(problem):
        return cases.prior(problem, problem.covariates["event"])

    with pytest.raises(ValueError, match="name it as an argument"):
        prepare(jaxrm.DemandModel(peeks, level=True), market(event=1.0))
    with pytest.raises(ValueError, match="level must be"):
        jaxrm.DemandModel(level=0.3)
