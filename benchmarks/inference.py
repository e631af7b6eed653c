"""What each inference method costs, and what it earns."""

import time
import warnings

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC
from regret_markets import season_regrets
from timing import main, timed
from user_priors import PRIORS

import jaxrm
from jaxrm._model.prior import PriorProgram

MARKET = jaxrm.markets.named("poisson-falling")
GP = jaxrm.DemandModel(jaxrm.priors.gaussian_process())
METHODS = {"Laplace": jaxrm.Laplace(), "NUTS": jaxrm.NUTS(), "SVI": jaxrm.SVI()}


def cost() -> None:
    """a TS-episodic season on the GP"""
    costs = {}
    for name, method in METHODS.items():
        policy = jaxrm.ts_episodic(GP, method)
        trials = 128 if name == "Laplace" else 32
        total = {
            n: n * timed(MARKET, policy, seasons=n, trials=trials, repeats=1).season
            for n in (100, 300, 1700, 2300)
        }
        costs[name], late = (total[300] - total[100]) / 200, (total[2300] - total[1700]) / 600
        print(
            f"{name}: {costs[name] * 1e6:,.0f} µs around season 200, "
            f"{costs[name] / costs['Laplace']:.1f} times Laplace; "
            f"around season 2000, {late / costs[name]:.2f} times that",
            flush=True,
        )
    plain = seconds_of_mcmc_run()
    print(f"MCMC.run once a season: {plain * 1e3:,.0f} ms, {plain / costs['NUTS']:,.0f} times NUTS")


def seconds_of_mcmc_run() -> float:
    """On per-cell statistics of 200 seasons, compiled once, with 100 warm-up steps and one draw."""

    def model(exposure: jax.Array, total: jax.Array) -> None:
        rate = exposure * GP.prior(MARKET.problem)
        numpyro.sample("total", dist.Poisson(rate + 1e-9), obs=total)

    random = np.random.default_rng(0)
    sampler = MCMC(
        numpyro.infer.NUTS(model),
        num_warmup=100,
        num_samples=1,
        jit_model_args=True,
        progress_bar=False,
    )
    times = []
    for season in range(4):
        exposure = random.multinomial(200, np.full(9, 1 / 9), size=10)
        start = time.perf_counter()
        sampler.run(jax.random.key(season), exposure, random.poisson(exposure * MARKET.mean))
        jax.block_until_ready(sampler.get_samples())
        times.append(time.perf_counter() - start)
    return min(times[1:])


def on_two_markets(prior: PriorProgram, method: jaxrm.Inference) -> dict[str, float]:
    """TS-episodic for 8 trials of 60 seasons, on poisson-falling and on poisson-rising."""
    policy, rows = jaxrm.ts_episodic(jaxrm.DemandModel(prior), method), []
    for market in MARKET, jaxrm.markets.named("poisson-rising"):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            result = jaxrm.simulate(
                market, policy, seasons=60, trials=8, keep="periods", progress=False
            )
        summary, fits = result.summary().iloc[0], result.revenue.size
        rows.append(
            {
                "regret %": 100 * season_regrets(market, result).mean(),
                "failed fits %": 100 * summary["unconverged"] / fits,
                "diverged %": 100 * summary["divergences"] / (fits * jaxrm.NUTS().transitions),
                "warnings": len(caught),
            }
        )
    return {name: round(float(np.mean([row[name] for row in rows])), 2) for name in rows[0]}


def own_priors() -> None:
    """Laplace on users' priors"""
    for name, prior in PRIORS.items():
        for method in "Laplace", "NUTS":
            print(name, method, on_two_markets(prior, METHODS[method]), flush=True)


def divergences() -> None:
    """NUTS on the shipped priors whose posteriors are curved"""
    priors, scale = jaxrm.priors, dist.LogNormal(1, 0.5)
    learnt = priors.gaussian_process(scale, scale, amplitude=dist.HalfNormal(1.5))
    for prior in priors.monotone(), learnt, priors.hierarchical(), priors.trend_with_residual():
        print(prior, on_two_markets(prior, METHODS["NUTS"]), flush=True)


if __name__ == "__main__":
    main(__doc__, cost, own_priors, divergences)
