"""Where seasons differ: regret, the accuracy of the fit and of the filter, and time."""

import time
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import regret_markets
import seasons_cases as cases
import timing
from numpyro.infer import MCMC, NUTS

import jaxrm
from jaxrm._core.compiling import cached_jit
from jaxrm._data.rows import Sales
from jaxrm._inference.seasons import SeasonFit, fit_seasons

SEASONS, TRIALS, Z = 200, 16, 1.645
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
    """How often 90% intervals hold a truth drawn from the prior, in 1,000 censored histories."""
    for seasons in (8, 60):
        inside = []
        for seed in range(1000):
            random = np.random.default_rng(seed)
            true = cases.truth(random, seasons)
            fit = fit_seasons(cases.MODEL, cases.PROBLEM, cases.history_of(random, true))
            scales, last = fit.scales(), fit.levels().iloc[-1]
            mean, deviation = fit.site("b")
            root = np.linalg.norm(fit.shared.factor[-1]) * cases.DISPERSION.scale
            row = dict(
                zip(
                    ("size", "slope", "time", "event"),
                    np.abs(mean - true["b"]) < Z * deviation,
                    strict=True,
                )
            )
            row["dispersion"] = abs(np.log(true["dispersion"]) - fit.unconstrained[0]) < Z * root
            for name in ("level", "drift"):
                row[f"{name} scale"] = scales.low[name] < true[f"{name}_scale"] < scales.high[name]
            level = true["level"][-1] - true["level"].mean()
            row["last level"] = abs(last["level"] - level) < Z * last["level_deviation"]
            inside.append(row | {"converged": fit.converged})
        print(f"{seasons} seasons:", pd.DataFrame(inside).mean().round(3).to_dict(), flush=True)


def default_calibration() -> None:
    """The same for the default prior, with the sizes of its parts drawn too: 300 histories."""
    covariates = {"event": (np.arange(40) % 4 == 1) * 1.0}
    empty = Sales(*np.zeros((5, 0), int), covariates)
    model = fit_seasons(None, cases.PROBLEM, empty).model
    members, outputs = np.asarray(model.part_members), jax.jit(model.predictor.outputs)
    inside = []
    for seed in range(300):
        random = np.random.default_rng(seed)
        scales = np.abs(random.normal(0, model.scale_priors))
        latents = random.normal(0, scales[2:] @ members + 1 - members.sum(axis=0))
        latents[0] /= 8  # the level's prior is so wide that most draws sell all or nothing at once
        levels = cases.truth(random, 40, level_scale=scales[0], drift_scale=scales[1])["level"]
        both = np.array([outputs(latents, {"event": np.float32(x)}) for x in (0, 1)])
        linked = (
            both[covariates["event"].astype(int), :-1].reshape(40, 10, 5) + levels[:, None, None]
        )
        sales = cases.history(random, linked, np.exp(both[0, -1]))
        fit = fit_seasons(None, cases.PROBLEM, sales._replace(covariates=covariates))
        mean, deviation = _moments(fit, np.int32(39), {"event": np.float32(0)})
        effect, found = fit.effects().iloc[0], fit.scales()
        true_effect = (both[1] - both[0])[2]
        inside.append(
            {
                "cells": (np.abs(mean - linked[-1]) < Z * deviation).mean(),
                "event": abs(effect["mean"] - true_effect) < Z * effect["deviation"],
                "level scale": found.low["level"] < scales[0] < found.high["level"],
                "drift scale": found.low["drift"] < scales[1] < found.high["drift"],
                "converged": fit.converged,
            }
        )
    print(pd.DataFrame(inside).mean().round(3).to_dict())


@cached_jit
def _moments(fit: SeasonFit, season: int, covariates: dict) -> tuple:
    return fit.moments(fit.level(season), covariates)


def filter_error() -> None:
    """The policy's posterior as each season opens, against a fit of its history as a file."""
    market = jaxrm.markets.named("weekdays")
    problem, env = market.problem, jaxrm.Environment(market, censored=True)
    policy = jaxrm.ts_dp().prepare(problem, seasons=SEASONS, censored=True, market=market)

    def season(carry: tuple, key: jax.Array) -> tuple:
        def period(carry: tuple, key: jax.Array) -> tuple:
            mind, world = carry
            mind, offers = policy.act(known, mind, world.period, world.stock, key)
            action = jnp.argmax(jnp.append(offers, 1 - offers.sum()))
            _, world, *_, info = env.step(key, world, action)
            return (policy.observe(known, mind, info["seen"]), world), info["seen"]

        known = carry[1].problem
        mind = policy.start_season(known, carry[0], key)
        moments = policy.belief.moments(known, mind.belief, key)[1][1:]
        carry, seen = jax.lax.scan(period, (mind, carry[1]), jax.random.split(key, problem.periods))
        return carry, (seen, known.covariates, moments)

    @jax.jit
    def play(key: jax.Array) -> tuple:
        world = env.reset(key)[1]
        start = policy.init(world.problem, key), world
        return jax.lax.scan(season, start, jax.random.split(key, SEASONS))[1]

    errors, ratios = [], []
    for seed in range(3):
        seen, covariates, (means, deviations) = jax.device_get(play(jax.random.key(seed)))
        for now in range(20, SEASONS, 9):
            season_of, row = np.nonzero(seen.offer[:now] >= 0)
            offer, count, cut = (each[season_of, row] for each in seen[1:4])
            known = {name: each[: now + 1] for name, each in covariates.items()}
            sales = Sales(season_of, row + 1, problem.prices[offer], count, cut, known)
            today = {name: each[now] for name, each in covariates.items()}
            mean, deviation = map(
                np.ravel, _moments(fit_seasons(None, problem, sales), np.int32(now), today)
            )
            errors.append(np.abs(means[now] - mean) / deviation)
            ratios.append(deviations[now] / deviation)
    print(
        f"means differ by {np.mean(errors):.3f} deviations, and {np.max(errors):.2f} at worst; "
        f"deviations by {np.abs(np.log(ratios)).mean():.1%}, and {np.abs(np.log(ratios)).max():.0%}"
    )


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
        fit_seasons(None, cases.PROBLEM, sales)
        tracemalloc.start()
        start = time.process_time()
        fit = fit_seasons(None, cases.PROBLEM, sales)
        seconds, memory = time.process_time() - start, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(
            f"{len(sales.count):9,} rows: {seconds:.2f} CPU-s in {fit.steps} steps, and "
            f"{memory / 1e6:.0f} MB on the host; converged: {fit.converged}",
            flush=True,
        )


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
        default_calibration,
        filter_error,
        speed,
        scaling,
    )
