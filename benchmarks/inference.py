"""What each inference method costs, and what it earns."""

import time

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC
from timing import main, timed

import jaxrm

MARKET = jaxrm.markets.named("poisson-falling")
GP = jaxrm.DemandModel(jaxrm.priors.gaussian_process())
METHODS = {"Laplace": jaxrm.Laplace(), "NUTS": jaxrm.NUTS(), "SVI": jaxrm.SVI()}


def cost() -> None:
    """a TS-episodic season on the GP (targets: NUTS 20 times Laplace, late 1.3 times early)"""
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


def hierarchy() -> None:
    """regret of TS-episodic on a hierarchical prior (target: Laplace within a fifth of NUTS)"""
    model = jaxrm.DemandModel(jaxrm.priors.hierarchical())
    policies = {name: jaxrm.ts_episodic(model, method) for name, method in METHODS.items()}
    for name in ("poisson-falling", "poisson-rising"):
        print(
            name,
            jaxrm.simulate(jaxrm.markets.named(name), policies, seasons=200, trials=64),
            flush=True,
        )


if __name__ == "__main__":
    main(__doc__, cost, hierarchy)
