"""Where seasons differ: regret, the accuracy of the fit and of the filter, and time."""

import time

import jax
import numpy as np
import pandas as pd
import regret_markets
import seasons_cases as cases
import timing
from numpyro.infer import MCMC, NUTS

import jaxrm

SEASONS, TRIALS = 200, 16
STATIONARY = jaxrm.DemandModel(jaxrm.priors.trend_with_residual(), jaxrm.DemandModel().likelihood)
READY = jaxrm.DemandModel(level=True, drift=True)


def _compare(markets: dict, trials: int, censored: bool = False) -> None:
    policies = {"default": jaxrm.ts_dp(), "stationary": jaxrm.ts_dp(STATIONARY)}
    for name, market in markets.items():
        result = jaxrm.simulate(
            market,
            policies,
            seasons=SEASONS,
            trials=trials,
            seed=1,
            censored=censored,
            progress=False,
        )
        late = 1 - result.revenue[..., -50:].sum(axis=-1) / result.optima[:, -50:].sum(axis=-1)
        table = result.summary()
        for row, policy in enumerate(policies):
            whole, error = 100 * table.loc[policy, ["regret", "regret_se"]]
            print(
                f"{name:28} {policy:10} {whole:5.2f} ± {error:.2f}%; last 50: "
                f"{100 * late[row].mean():5.2f} ± {100 * late[row].std() / trials**0.5:.2f}%; "
                f"{table.loc[policy, 'unconverged']} unconverged",
                flush=True,
            )


def regret() -> None:
    """ts_dp() and the stationary model on the named markets."""
    _compare({name: jaxrm.markets.named(name) for name in ("weekdays", "drift", "shock")}, TRIALS)


def censored() -> None:
    """The same on weekdays, seeing only sales."""
    _compare({"weekdays": jaxrm.markets.named("weekdays")}, TRIALS // 2, censored=True)


def others() -> None:
    """The same on other markets."""
    _compare(cases.other_markets(), TRIALS // 2)


def awkward() -> None:
    """ts_dp() on the awkward markets with a hidden level: 16 trials of 100 seasons."""
    for name, market in cases.awkward_markets().items():
        result = jaxrm.simulate(market, jaxrm.ts_dp(), seasons=100, trials=16, progress=False)
        late = 1 - result.revenue[0, :, -30:].sum(axis=-1) / result.optima[:, -30:].sum(axis=-1)
        whole, error = 100 * result.summary().iloc[0][["regret", "regret_se"]]
        print(
            f"{name:14} {whole:.2f} ± {error:.2f}%; last 30: {late.mean():.1%}, "
            f"{late.max():.1%} at worst, and over 10% in {(late > 0.1).sum()} trials",
            flush=True,
        )


def methods() -> None:
    """Each inference inside ts_dp, on seasons_cases.MODEL: 8 trials of 60 seasons."""
    for method in (jaxrm.Laplace(), jaxrm.NUTS(), jaxrm.SVI()):
        policy = jaxrm.ts_dp(cases.MODEL, method)
        result = jaxrm.simulate(cases.own_market(), policy, seasons=60, trials=8, progress=False)
        print(method, result.summary().iloc[0].to_dict(), flush=True)


def network() -> None:
    """A level that a network's products share, learnt and ignored: 8 trials of 60 seasons."""
    prior = jaxrm.priors.exponential(pooled=True)
    policies = {
        f"level={level}": jaxrm.ts_dp(jaxrm.DemandModel(prior, level=level))
        for level in (True, False)
    }
    result = jaxrm.simulate(cases.network_market(), policies, seasons=60, trials=8, progress=False)
    print(result.summary().T, flush=True)


def ready() -> None:
    """What a level and a drift cost where there are none."""
    policies = {"ready": jaxrm.ts_dp(READY), "stationary": jaxrm.ts_dp()}
    for name in ("poisson-falling", "poisson-rising", "negbin-falling", "negbin-rising"):
        market = jaxrm.markets.named(name)
        result = jaxrm.simulate(
            market, policies, seasons=SEASONS, trials=TRIALS, seed=1, keep="periods", progress=False
        )
        each = 100 * regret_markets.season_regrets(market, result).mean(axis=-1)
        (mine, plain), errors = each.mean(axis=1), each.std(axis=1) / TRIALS**0.5
        print(
            f"{name:16} {mine:.2f} and {plain:.2f}% (± {errors.round(2)}): {mine / plain:.2f} times"
        )


def nuts() -> None:
    """Each method against plain numpyro NUTS on the whole hierarchy: 60 censored seasons."""
    random = np.random.default_rng(0)
    sales = cases.history_of(random, cases.truth(random, 60, level_scale=0.3, drift_scale=0.06))
    chain = MCMC(NUTS(cases.whole_hierarchy), num_warmup=500, num_samples=2000, progress_bar=False)
    with jax.enable_x64(True):
        chain.run(jax.random.key(0), sales)
        found = jax.device_get(chain.get_samples())
    exact = {name: each for name, each in found.items() if name != "noise"}
    for method in (jaxrm.Laplace(), jaxrm.NUTS(), jaxrm.SVI()):
        fit = jaxrm.fit(cases.MODEL, cases.PROBLEM, cases.observations(sales), method, draws=1000)
        print(method)
        for name, draws in exact.items():
            error = np.abs(fit.sites[name].mean(axis=0) - draws.mean(axis=0)) / draws.std(axis=0)
            ratio = fit.sites[name].std(axis=0) / draws.std(axis=0)
            print(
                f"  {name:18} means within {error.max():.2f} deviations; "
                f"deviations {ratio.min():.2f} to {ratio.max():.2f} times"
            )


def calibration() -> None:
    """How often 90% intervals hold a truth drawn from the prior, in 300 censored histories."""
    for seasons in (8, 60):
        inside = []
        for seed in range(300):
            random = np.random.default_rng(seed)
            true = cases.truth(random, seasons)
            sites = cases.fit(cases.MODEL, cases.history_of(random, true), draws=400).sites
            pairs = {f"b[{i}]": (sites["b"][:, i], true["b"][i]) for i in range(4)}
            pairs |= {name: (sites[name], true[name]) for name in ("level_scale", "drift_scale")}
            pairs["dispersion"] = sites["demand_dispersion"], true["dispersion"]
            pairs["last level"] = sites["season_level"][:, -1], true["level"][-1]
            inside.append({name: 0.05 < (x < y).mean() < 0.95 for name, (x, y) in pairs.items()})
        print(f"{seasons} seasons:", pd.DataFrame(inside).mean().round(3).to_dict(), flush=True)


def speed() -> None:
    """Time a season on weekdays, against the stationary ts_dp() on one of its seasons."""
    market = jaxrm.markets.named("weekdays")
    still = jaxrm.Market(market.problem, market.draw(jax.random.key(0), 0).demand)
    runs = {
        "stationary model, stationary market": (still, jaxrm.ts_dp(), 200),
        "default, 200 seasons": (market, jaxrm.ts_dp(), 200),
        "default, 2,000 seasons": (market, jaxrm.ts_dp(), 2000),
    }
    for name, (where, policy, seasons) in runs.items():
        for length in (seasons * 2 // 3, seasons):  # the first compiles, with room for the second
            start = time.process_time()
            jaxrm.simulate(where, policy, seasons=length, trials=4, progress=False)
        print(
            f"{name:36} {(time.process_time() - start) / seasons / 4 * 1e3:.2f} CPU-ms", flush=True
        )


def scaling() -> None:
    """One refit of the default model, on ever longer histories."""
    for seasons in (3000, 30_000):
        random = np.random.default_rng(0)
        true = cases.truth(random, seasons, level_scale=0.3, drift_scale=0.3 / seasons**0.5)
        sales = cases.history_of(random, true)
        cases.fit(None, sales)
        start = time.process_time()
        cases.fit(None, sales)
        print(f"{len(sales.count):9,} rows: {time.process_time() - start:.2f} CPU-s", flush=True)


if __name__ == "__main__":
    timing.main(
        __doc__,
        regret,
        censored,
        others,
        awkward,
        methods,
        network,
        ready,
        nuts,
        calibration,
        speed,
        scaling,
    )
