"""Measure pricing from sales files against its targets.

python benchmarks/sales_files.py plan elasticity agreement regret formats scaling limit
python benchmarks/sales_files.py scores speed --airline FOLDER [--old CHECKOUT]

FOLDER holds one CSV a route, such as BOS_JAX.csv, made from the data of Williams (2022), "The
Welfare Effects of Dynamic Pricing".
"""

import argparse
import itertools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from synthetic import Truth, history

import jaxrm
from jaxrm._files import limits
from jaxrm._pricing.advisor import Advisor
from jaxrm._pricing.question import Question

# Of a negative-binomial regression with a level per season, on the same split.
REGRESSION_SCORES = {"BOS_SAN": -1.341, "BOS_JAX": -1.185, "SEA_SUN": -0.962}
RELEASED_SCORES = {"BOS_SAN": -1.3394, "BOS_JAX": -1.1850, "SEA_SUN": -0.9582}  # of commit 5526486
DAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")


class Threshold(Truth):
    """Demand falls away around one price, which no constant elasticity describes."""

    def mean_demand(self) -> np.ndarray:
        at_middle = super().mean_demand()[:, [len(self.prices) // 2]]
        return 2 * at_middle / (1 + np.exp((np.asarray(self.prices) - 110) / 8))


class LateBuyersPayMore(Truth):
    def mean_demand(self) -> np.ndarray:
        willingness = np.linspace(30, 120, self.periods)[:, None]
        return 8 * np.exp(-np.asarray(self.prices) / willingness)


MARKETS = {
    "base": Truth(),
    "scarce": Truth(stock=30),
    "ample": Truth(stock=120, elasticity=-1.5),
    "steep, noisy": Truth(elasticity=-3, dispersion=1, growth=-1),
    "short": Truth(periods=10, growth=2),
    "threshold": Threshold(),
    "late buyers pay more": LateBuyersPayMore(),
}
RECOMMEND = [sys.executable, "-m", "jaxrm", "recommend", "--no-explore", "--json"]
PEAK = """
import pathlib, sys, jaxrm
jaxrm.Pricer(sys.argv[1]).recommend(explore=False)
status = pathlib.Path("/proc/self/status").read_text()
print(int(status.split("VmHWM:")[1].split()[0]) // 1000, "MB in a new process")
"""


def scores(args: argparse.Namespace) -> None:
    """Held-out log score. Target: above the regression's and the first release's."""
    for path in sorted(args.airline.glob("*.csv")):
        known = REGRESSION_SCORES.get(path.stem), RELEASED_SCORES.get(path.stem)
        print("{}: the regression has {}, and the first release {}".format(path.stem, *known))
        for covariates in ([], ["departure_weekday"]):
            found = jaxrm.backtest(path, covariates=covariates, simulation=False)
            print(f"covariates {covariates}", found)


def plan(args: argparse.Namespace) -> None:
    """Exact revenue of the --no-explore plan from 200 seasons. Target: 98% of the optimum."""
    for name, truth in MARKETS.items():
        shares = []
        for seed in range(args.seeds):
            pricer = jaxrm.Pricer(history(truth, 200, seed=seed), periods=truth.periods)
            table = pricer.recommend(1, truth.stock, explore=False).plan.to_numpy()
            offers = np.where(np.isnan(table), -1, np.searchsorted(truth.prices, table))
            offers = np.pad(offers, ((0, 0), (1, 0)), constant_values=-1)
            shares.append(truth.revenue(offers) / truth.revenue())
        print(f"{name}: mean {np.mean(shares):.2%}, least {min(shares):.2%}")


def elasticity(args: argparse.Namespace) -> None:
    """400 seasons whose levels vary and whose prices follow the stock. Target: within 0.25."""
    for true, spread in ((-2, 0.5), (-1.3, 0.3), (-3, 0.5)):
        truth = Truth(elasticity=true, level_spread=spread)
        errors = [
            jaxrm.Pricer(history(truth, 400, pricing="stock", seed=seed)).recommend().elasticity
            - true
            for seed in range(args.seeds)
        ]
        worst = np.abs(errors).max()
        print(f"elasticity {true}, spread {spread}: bias {np.mean(errors):+.3f}, worst {worst:.3f}")


def formats(args: argparse.Namespace) -> None:
    """A file as people save it. Target: the clean file's answer."""
    clean = history(Truth(prices=(899.5, 1099.5, 1299.5, 1599.5)), 40)
    price = clean["price"].map("{:,.2f} €".format).str.translate(str.maketrans(",.", ".,"))
    messy = (
        clean.assign(price=price, note="x").sample(frac=1, random_state=0).rename(columns=str.upper)
    )
    text = "Sales report\r\n\r\n" + messy.to_csv(sep=";", index=False, lineterminator="\r\n")
    expected = jaxrm.Pricer(clean).recommend(explore=False)
    for encoding in ("utf-8-sig", "utf-16", "cp1252"):
        (args.scratch / "messy.csv").write_bytes(text.encode(encoding))
        found = jaxrm.Pricer(args.scratch / "messy.csv").recommend(explore=False)
        same = found.bid_price == expected.bid_price and found.plan.equals(expected.plan)
        print(f"{encoding}: {'the same' if same else 'DIFFERENT'}")


def scaling(args: argparse.Namespace) -> None:
    """Reading, fitting and planning, once compiled. Target: at most linear in the rows."""
    path = args.scratch / "sales.csv"
    for seasons in (100, 1000, 10_000):
        rows = history(Truth(level_spread=0.3), seasons)
        rows.to_csv(path, index=False)
        jaxrm.Pricer(path).recommend(explore=False)  # compiles, and fills the cache
        start = time.process_time()
        jaxrm.Pricer(path).recommend(explore=False)
        seconds = time.process_time() - start
        done = subprocess.run([sys.executable, "-c", PEAK, path], capture_output=True, check=True)
        print(f"{len(rows):,} rows: {seconds:.2f} CPU-seconds, peak {done.stdout.decode()}", end="")


def limit(args: argparse.Namespace) -> None:
    """One row past the limit, whole process. Target: refused quickly."""
    index, path = np.arange(limits.MAX_ROWS + 1), args.scratch / "long.csv"
    rows = {"season": index // 50, "period": index % 50 + 1, "price": 100, "sales": index % 3}
    pd.DataFrame(rows).to_csv(path, index=False)
    start = time.perf_counter()
    done = subprocess.run([*RECOMMEND, path], capture_output=True, text=True)
    print(f"{time.perf_counter() - start:.1f} s, exit {done.returncode}: {done.stderr.strip()}")


def speed(args: argparse.Namespace) -> None:
    """BOS_JAX, whole process, beside an older checkout. Target: half its time when repeated."""
    command = [*RECOMMEND, args.airline / "BOS_JAX.csv", "--period", "30", "--stock", "25"]
    versions = {"this version": Path(jaxrm.__file__).parents[1]} | (
        {"older": args.old} if args.old else {}
    )

    def seconds(name: str) -> float:
        paths = {"PYTHONPATH": versions[name], "XDG_CACHE_HOME": args.scratch / name}
        kept = {key: value for key, value in os.environ.items() if not key.endswith("CACHE_DIR")}
        start = time.perf_counter()
        subprocess.run(command, env=kept | paths, cwd=args.scratch, capture_output=True, check=True)
        return time.perf_counter() - start

    times = np.array([[seconds(name) for name in versions] for _ in range(4)])
    for name, (first, *later) in zip(versions, times.T, strict=True):
        print(f"{name}: {first:.1f} s with an empty cache, then {np.median(later):.2f} s")


def agreement(args: argparse.Namespace) -> None:
    """A simulated ts_dp's history, read as a file. Target: its posterior and its decisions."""
    market, seasons = jaxrm.markets.named("weekdays"), 64
    env = jaxrm.Environment(market, censored=True)
    greedy = jaxrm.ts_dp(exploration=0)
    policy = greedy.prepare(market.problem, seasons=seasons, censored=True, market=market)
    exploring = jaxrm.ts_dp().prepare(market.problem, seasons=seasons, censored=True, market=market)
    prices, gaps, widths, steps = market.problem.prices, [], [], []
    moments = jax.jit(lambda *arguments: policy.belief.moments(*arguments)[1])
    for seed in range(args.seeds):
        keys, rows = iter(jax.random.split(jax.random.key(seed), 3 * 31 * seasons)), []
        world = env.reset(next(keys))[1]
        state = exploring.init(world.problem, next(keys))
        for season, period in itertools.product(range(seasons), range(1, 31)):
            problem, stock = world.problem, int(world.stock)
            known = {"weekday": DAYS[season % 7], "event": float(problem.covariates["event"])}
            if period == 1:
                state = exploring.start_season(problem, state, next(keys))
            if season >= 30 and season % 3 == 0 and period in (1, 17) and stock:
                advisor = Advisor.of_source(pd.DataFrame(rows), prices, 30, list(known), {})
                fit, key = advisor.fit(), jax.random.key(0)
                level, coded = fit.level(str(season)), fit.coding.encode_one(known, None)
                read = fit.posterior.moments(level, coded, prices)
                _, *simulated = moments(problem, state.belief, key)
                mean, deviation = (np.reshape(each, problem.shape) for each in simulated)
                gaps.append(np.abs(read[0] - mean) / deviation)
                widths.append(read[1] / deviation)
                offers = policy.act(problem, state, period, stock, key)[1]
                question = Question(period, stock, season, covariates=known, explore=False)
                steps.append(
                    abs(list(prices).index(advisor.recommend(question).price) - np.argmax(offers))
                )
            state, offers = exploring.act(problem, state, period, stock, next(keys))
            action = int(np.argmax(np.append(offers, 1 - offers.sum())))
            _, world, *_, info = env.step(next(keys), world, action)
            state = exploring.observe(problem, state, info["seen"])
            if stock and action < len(prices):
                sold = {"price": prices[action], "sales": int(info["sales"]), "stock": stock}
                rows.append({"season": season, "period": period} | sold | known)
    worst = np.max(gaps, axis=(1, 2))
    print(f"means apart, in deviations: {np.mean(gaps):.3f} on average, {worst.max():.2f} at most")
    print(
        "ratio of deviations, 5% to 95%: {:.2f} to {:.2f}".format(
            *np.quantile(widths, (0.05, 0.95))
        )
    )
    print(f"of {len(steps)} decisions, steps of the ladder apart: {np.bincount(steps).tolist()}")


def regret(args: argparse.Namespace) -> None:
    """The policy of `recommend` beside plain ts_dp, on censored "weekdays". Target: 3.5%."""
    policies = {"recommend": jaxrm.ts_dp(redraw="period"), "ts_dp()": jaxrm.ts_dp()}
    market = jaxrm.markets.named("weekdays")
    print(jaxrm.simulate(market, policies, seasons=200, trials=16, seed=0, censored=True))


def main() -> None:
    parts = {
        each.__name__: each
        for each in (scores, plan, elasticity, formats, scaling, limit, speed, agreement, regret)
    }
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--airline", type=Path, metavar="FOLDER")
    parser.add_argument("--seeds", type=int, default=10, help="histories for each synthetic market")
    parser.add_argument("--old", type=Path, metavar="FOLDER", help="a checkout to time beside")
    args = parser.parse_args()
    if {"scores", "speed"} & set(args.parts) and not (args.airline and args.airline.is_dir()):
        parser.error("scores and speed need the folder of airline files: --airline FOLDER")
    with tempfile.TemporaryDirectory() as scratch:
        args.scratch = Path(scratch)
        for name in args.parts:
            print(f"\n{name}: {parts[name].__doc__}", flush=True)
            parts[name](args)


if __name__ == "__main__":
    main()
