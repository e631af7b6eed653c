"""The regret of `ts_dp()` with its defaults, on synthetic markets.

    python benchmarks/regret.py listed random --trials 40

Parts:
    listed     against the paper's best policy, on markets of different shapes
    random     the same, on random markets that took no part in tuning
    awkward    cliffs, two segments and rushes, against both of the paper's priors
    long       5000 seasons: regret keeps falling, and no trial locks on to a wrong price
    large      365 periods by 50 prices, and 100,000 units: time, memory and regret
    units      every price multiplied by 1000
    lots       what counting stock in 128 lots costs, evaluated exactly
    baselines  simple learners, with regret split into planning and learning
"""

import argparse
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
import regret_markets
from regret_markets import PERIOD, PRICE, market_of, season_regrets
from scipy import signal, stats

import jaxrm
from jaxrm import baselines
from jaxrm._core.problem import CLOSED, Setting
from jaxrm._planning.dp.lots import offer_at, sizes
from jaxrm._policies.dp_planners import DynamicProgramme

FIRST_FRESH_MARKET = 1000
Args = argparse.Namespace


def papers_best() -> jaxrm.Policy:
    return jaxrm.ts_dynamic(jaxrm.DemandModel(jaxrm.priors.gaussian_process()))


def run(market: jaxrm.Market, policies: Any, args: Args, **options: Any) -> jaxrm.Result:
    size = {"seasons": args.seasons, "trials": args.trials, "seed": args.seed}
    return jaxrm.simulate(market, policies, censored=args.censored, **size | options)


def percent(market: jaxrm.Market, policies: Any, args: Args, **options: Any) -> np.ndarray:
    """Regret in percent, [policy, trial, season]."""
    return 100 * season_regrets(market, run(market, policies, args, keep="periods", **options))


def show(table: Any) -> None:
    print(pd.DataFrame.from_dict(table, orient="index").round(3).to_string(), flush=True)


def against_the_paper(markets: dict[Any, jaxrm.Market], args: Args) -> None:
    rows, policies = {}, {"default": jaxrm.ts_dp(), "paper": papers_best()}
    for name, market in markets.items():
        ours, theirs = percent(market, policies, args).mean(axis=2)
        rows[name] = {
            "ts_dp %": ours.mean(),
            "se": stats.sem(ours),
            "paper's best %": theirs.mean(),
            "its se": stats.sem(theirs),
            "ratio": ours.mean() / theirs.mean(),
            "worse by, in se": (ours - theirs).mean() / stats.sem(ours - theirs),
        }
    show(rows)
    ratio = stats.gmean([row["ratio"] for row in rows.values()])
    worse = [name for name, row in rows.items() if row["worse by, in se"] > 2]
    print(f"Geometric mean of the ratios: {ratio:.3f}. Worse beyond noise on: {worse or 'none'}")


def listed(args: Args) -> None:
    against_the_paper(regret_markets.listed(), args)


def random(args: Args) -> None:
    first = FIRST_FRESH_MARKET + args.seed * args.markets
    seeds = range(first, first + args.markets)
    against_the_paper({seed: regret_markets.random_market(seed) for seed in seeds}, args)


def awkward(args: Args) -> None:
    gamma = jaxrm.DemandModel(jaxrm.priors.independent_gamma())
    policies = {"ts_dp": jaxrm.ts_dp(), "GP": papers_best(), "Gamma": jaxrm.ts_dynamic(gamma)}
    seeds = range(FIRST_FRESH_MARKET, FIRST_FRESH_MARKET + args.markets)
    fresh = {seed: regret_markets.random_awkward_market(seed) for seed in seeds}
    rows = {}
    for name, market in (regret_markets.awkward() | fresh).items():
        regret = percent(market, policies, args, seasons=100, trials=32)
        late = regret[0, :, -20:].mean(axis=1)
        rows[name] = dict(zip(policies, regret.mean(axis=(1, 2)), strict=True)) | {
            "ts_dp's se": stats.sem(regret[0].mean(axis=1)),
            "its worst trial's last 20": late.max(),
            "its trials over 10% then": (late > 10).sum(),
        }
    rows["mean of the random ones"] = pd.DataFrame([rows[seed] for seed in seeds]).mean().to_dict()
    show(rows)


def long(args: Args) -> None:
    market = jaxrm.markets.named("poisson-falling")
    ours = percent(market, jaxrm.ts_dp(), args, seasons=5000)[0]
    curves = {f"ts_dp, {seasons} seasons": ours[:, :seasons] for seasons in (200, 1000, 5000)}
    curves["ts_dp, the last 1000"] = ours[:, -1000:]
    for recipe in jaxrm.ts_episodic, jaxrm.ts_dynamic:
        oracle = baselines.oracle(recipe())
        curves[f"{recipe.__name__}, knowing demand"] = percent(market, oracle, args, seasons=1000)[
            0
        ]
    trials = {name: regret.mean(axis=1) for name, regret in curves.items()}
    show(
        {
            name: {"regret %": each.mean(), "se": stats.sem(each), "worst trial": each.max()}
            for name, each in trials.items()
        }
    )


def falling(periods: int, offers: int, stock: int) -> jaxrm.Market:
    """The shape of poisson-falling, and its ratio of demand to stock, at another size."""
    t, p = np.meshgrid(np.linspace(1, 10, periods), np.linspace(1, 9, offers), indexing="ij")
    return market_of(10 * stock / periods * np.exp(-(p + t) / 5), stock, prices=p[0])


def measure(size: tuple[int, int, int], args: Args) -> dict[str, Any]:
    market, trials = falling(*size), min(args.trials, 4)
    times = [time.perf_counter()]
    for seasons in 1, args.seasons:  # the first run compiles
        result = run(market, jaxrm.ts_dp(), args, seasons=seasons, trials=trials)
        times.append(time.perf_counter())
    summary = result.summary().iloc[0]
    return {
        "regret %": 100 * summary["regret"],
        "se": 100 * summary["regret_se"],
        "against": summary["against"],
        "first call, s": times[1] - times[0],
        "ms a season": 1000 * (times[2] - times[1]) / (trials * args.seasons),
        "peak MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    }


def large(args: Args) -> None:
    # A process for each size, so that peak memory is that size's own.
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        shapes = (365, 50, 500), (10, 9, 100_000)
        label = "{} periods, {} prices, {:,} units"
        show({label.format(*size): pool.submit(measure, size, args).result() for size in shapes})


def units(args: Args) -> None:
    mean = 50 * np.exp(-(PERIOD + PRICE) / 5)
    markets = {factor: market_of(mean, prices=PRICE[0] * factor) for factor in (1, 1000, 0.01)}
    found = {
        factor: percent(m, jaxrm.ts_dp(), args)[0].mean(axis=1) for factor, m in markets.items()
    }
    show({f"prices × {k:g}": {"regret %": v.mean(), "se": stats.sem(v)} for k, v in found.items()})


def coarse_value(market: jaxrm.Market) -> float:
    """The exact expected revenue of the plan that `ts_dp` makes for known Poisson demand."""
    problem, stocks = market.problem, np.arange(market.problem.stock + 1)
    planner = DynamicProgramme().for_setting(Setting(problem, False, 0, problem.stock, 0))
    plan = planner.plan(problem, planner.known_forecast(market))
    periods = np.arange(1, problem.periods + 1)[:, None]
    offers = np.asarray(offer_at(plan, sizes(problem, problem.stock)[1], periods, stocks))
    value = np.zeros(len(stocks))
    for mean, offer in zip(market.mean[::-1], offers[::-1], strict=True):
        later = value.copy()
        for k in set(offer) - {CLOSED}:
            beyond = stats.poisson.sf(stocks, mean[k])
            left = signal.convolve(stats.poisson.pmf(stocks, mean[k]), later)[stocks]
            value[offer == k] = (problem.prices[k] * (beyond.cumsum() - beyond) + left)[offer == k]
    return float(value[-1])


def lots(args: Args) -> None:
    rows = {}
    shapes = [(10, 9, stock) for stock in (128, 129, 300, 1000, 10_000, 100_000)]
    for size in [*shapes, (60, 9, 1000), (365, 50, 500), (365, 9, 2000)]:
        market = falling(*size)
        best = jaxrm.solve_dp(market).value
        label = "{} periods, {} prices, {:,} units".format(*size)
        rows[label] = {"optimum": best, "lost %": 100 * (1 - coarse_value(market) / best)}
    show(rows)


def simple_learners(args: Args) -> None:
    policies = {
        "ts_dp": jaxrm.ts_dp(),
        "ts_dp, full spread": jaxrm.ts_dp(exploration=1),
        "paper's best": papers_best(),
        "greedy": baselines.greedy(),
        "ucb": baselines.ucb(),
        "explore then commit": baselines.explore_then_commit(),
        "best fixed price": baselines.best_fixed_price(),
    }
    for name in "poisson-falling", "poisson-rising":
        result = run(jaxrm.markets.named(name), policies, args, split_regret=True)
        print(f"{name}: {result}\nLess ts_dp's regret, in percent:")
        show((100 * result.compare("ts_dp")[["difference", "difference_se"]]).to_dict("index"))


PARTS = {part.__name__: part for part in (listed, random, awkward, long, large, units, lots)}
PARTS["baselines"] = simple_learners


def main() -> None:
    layout = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=layout)
    parser.add_argument("parts", nargs="*", metavar="part", help="default: all of them")
    parser.add_argument("--seasons", type=int, default=200)
    parser.add_argument("--trials", type=int, default=40)
    parser.add_argument("--markets", type=int, default=24, help="how many random markets")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--censored", action="store_true", help="the seller sees only sales")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"unknown part {min(unknown)!r}; choose from {', '.join(PARTS)}")
    for name in args.parts or PARTS:
        print(f"\n{name}", flush=True)
        PARTS[name](args)


if __name__ == "__main__":
    main()
