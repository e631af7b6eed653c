"""Measure pricing from sales files.

python benchmarks/sales_files.py plan elasticity regret formats scaling limit
python benchmarks/sales_files.py scores speed --airline FOLDER

FOLDER holds one CSV a route, such as BOS_JAX.csv, made from the data of Williams (2022), "The
Welfare Effects of Dynamic Pricing".
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from synthetic import Truth, history

import jaxrm
from jaxrm._files import limits

# Of a negative-binomial regression with a level per season, on the same split.
REGRESSION_SCORES = {"BOS_SAN": -1.341, "BOS_JAX": -1.185, "SEA_SUN": -0.962}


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
    """Held-out log score."""
    for path in sorted(args.airline.glob("*.csv")):
        print(f"{path.stem}: the regression has {REGRESSION_SCORES.get(path.stem)}")
        for drift, covariates in ((False, []), (True, []), (True, ["departure_weekday"])):
            model = jaxrm.DemandModel(drift=drift)
            found = jaxrm.backtest(path, model, covariates=covariates, simulation=False)
            print(f"drift {drift}, covariates {covariates}", found, flush=True)


def plan(args: argparse.Namespace) -> None:
    """Exact revenue of the --no-explore plan from 200 seasons."""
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
    """400 seasons whose levels vary and whose prices follow the stock."""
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
    """A file as people save it."""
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
    """Reading, fitting and planning, once compiled."""
    path = args.scratch / "sales.csv"
    for seasons in (100, 1000, 10_000):
        rows = history(Truth(level_spread=0.3), seasons)
        rows.to_csv(path, index=False)
        jaxrm.Pricer(path).recommend(explore=False)  # compiles
        start = time.process_time()
        jaxrm.Pricer(path).recommend(explore=False)
        seconds = time.process_time() - start
        done = subprocess.run([sys.executable, "-c", PEAK, path], capture_output=True, check=True)
        print(f"{len(rows):,} rows: {seconds:.2f} CPU-seconds, peak {done.stdout.decode()}", end="")


def limit(args: argparse.Namespace) -> None:
    """One row past the limit, whole process."""
    index, path = np.arange(limits.MAX_ROWS + 1), args.scratch / "long.csv"
    rows = {"season": index // 50, "period": index % 50 + 1, "price": 100, "sales": index % 3}
    pd.DataFrame(rows).to_csv(path, index=False)
    start = time.perf_counter()
    done = subprocess.run([*RECOMMEND, path], capture_output=True, text=True)
    print(f"{time.perf_counter() - start:.1f} s, exit {done.returncode}: {done.stderr.strip()}")


def speed(args: argparse.Namespace) -> None:
    """BOS_JAX, whole process, with an empty cache of compiled programs and then a full one."""
    command = [*RECOMMEND, args.airline / "BOS_JAX.csv", "--period", "30", "--stock", "25"]
    environment, times = os.environ | {"JAXRM_CACHE_DIR": str(args.scratch / "cache")}, []
    for _ in range(4):
        start = time.perf_counter()
        subprocess.run(command, env=environment, capture_output=True, check=True)
        times.append(time.perf_counter() - start)
    print(f"{times[0]:.1f} s with an empty cache, then {np.median(times[1:]):.1f} s")


def regret(args: argparse.Namespace) -> None:
    """The policy of `recommend` beside plain ts_dp, on censored "weekdays"."""
    policies = {"recommend": jaxrm.ts_dp(redraw="period"), "ts_dp()": jaxrm.ts_dp()}
    market = jaxrm.markets.named("weekdays")
    print(jaxrm.simulate(market, policies, seasons=200, trials=16, seed=0, censored=True))


def main() -> None:
    parts = {
        each.__name__: each
        for each in (scores, plan, elasticity, formats, scaling, limit, speed, regret)
    }
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--airline", type=Path, metavar="FOLDER")
    parser.add_argument("--seeds", type=int, default=10, help="histories for each synthetic market")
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
