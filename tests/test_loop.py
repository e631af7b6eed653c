"""What must hold of inference inside the compiled loop."""

import jax
import numpy as np
import pytest
from calibration import hierarchy, p_values, ranks

import jaxrm
from jaxrm import baselines, priors
from jaxrm._simulation.trial import Trial

MARKET = jaxrm.markets.named("poisson-falling", periods=3, stock=12)
GAMMA = jaxrm.DemandModel(priors.independent_gamma())
HIERARCHY = jaxrm.DemandModel(hierarchy)


def trial_of(policy, market=MARKET, censored=False):
    prepared = policy.prepare(market.problem, seasons=100, censored=censored, market=market)
    return Trial(jaxrm.Environment(market, censored=censored), prepared, True)


@pytest.mark.parametrize("censored", [False, True])
@pytest.mark.usefixtures("optimised")
def test_nuts_is_calibrated(censored):
    assert p_values(ranks(jaxrm.NUTS(), censored=censored, seasons=5, trials=300)).min() > 1e-5


def test_season_by_season_equals_one_fit():
    model = jaxrm.DemandModel(priors.gaussian_process())
    trial = jax.tree.map(
        lambda x: jax.numpy.asarray(x) if isinstance(x, np.ndarray) else x,
        trial_of(jaxrm.ts_dynamic(model)),
    )
    belief, key = trial.policy.belief, jax.random.key(0)

    @jax.jit
    def run():
        state, seasons = trial.run(key, trial.init(key), 0, 100, 100)
        return belief.moments(trial.problem, state.policy.belief, key)[1][1:], seasons.periods

    (centre, spread), periods = jax.device_get(run())
    seen = periods.offer >= 0
    rows = {
        "period": np.nonzero(seen)[1] + 1,
        "offer": periods.offer[seen],
        "demand": periods.demand[seen],
    }
    posterior = jaxrm.fit(model, MARKET.problem, rows, jaxrm.Laplace(), draws=20_000)
    draws = np.log(posterior.demand).reshape(20_000, -1)
    np.testing.assert_allclose((centre - draws.mean(axis=0)) / spread, 0, atol=0.1)
    np.testing.assert_allclose(spread, draws.std(axis=0), rtol=0.05)


NETWORK = jaxrm.markets.named("ferreira-logit", periods=3, stock=[3, 4, 5])
EXPORTS = {
    "episodic, NUTS": (jaxrm.ts_episodic(HIERARCHY, jaxrm.NUTS()), MARKET, False),
    "fixed, SVI": (jaxrm.ts_fixed(HIERARCHY, jaxrm.SVI()), MARKET, False),
    "dynamic, Laplace, censored": (jaxrm.ts_dynamic(), MARKET, True),
    "dp": (jaxrm.ts_dp(GAMMA), MARKET, False),
    "dp in lots": (jaxrm.ts_dp(GAMMA), jaxrm.markets.named("poisson-falling", stock=500), False),
    "update, network": (jaxrm.ts_update(GAMMA, redraw="period"), NETWORK, False),
    "dp, network": (jaxrm.ts_dp(GAMMA), NETWORK, False),
    "ucb": (baselines.ucb(GAMMA), MARKET, False),
    "explore then commit": (baselines.explore_then_commit(GAMMA), MARKET, False),
    "optimum": (baselines.optimum(), MARKET, False),
    "fixed price": (baselines.best_fixed_price(), MARKET, False),
    "oracle": (baselines.oracle(jaxrm.ts_dynamic()), MARKET, False),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_the_loop_lowers_for_accelerators(name):
    skeleton, arrays = jaxrm._core.pytrees.split(trial_of(*EXPORTS[name]))

    def loop(arrays, key):
        trial = skeleton.fill(arrays)
        return trial.run(key, trial.init(key), 0, 2, 2)[1].revenue

    batched = jax.jit(jax.vmap(loop, (None, 0)))
    keys = jax.random.split(jax.random.key(0), 2)
    text = jax.export.export(batched, platforms=("cuda", "tpu"))(arrays, keys).mlir_module()
    assert "callback" not in text
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert all("HIGHEST" in line for line in products)
