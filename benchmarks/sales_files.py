"""Measure pricing from sales files against its targets.

python benchmarks/sales_files.py plan elasticity formats scaling limit
python benchmarks/sales_files.py scores speed --airline FOLDER

FOLDER holds one CSV a route, such as BOS_JAX.csv, made from the data of Williams (2022), "The
Welfare Effects of Dynamic Pricing". `speed` waits for NUTS, for at most --patience seconds.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
from synthetic import Truth, history

import jaxrm
from jaxrm._files import limits
from jaxrm._files.reader import read_sales
from jaxrm._pricing import backtest, grid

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


def scores(args: argparse.Namespace) -> None:
    """Held-out log score. Target: at most 0.005 below the regression's."""
    for path in sorted(args.airline.glob("*.csv")):
        sales = read_sales(path)
        table = backtest.score(*backtest.hold_out(sales.rows), sales.periods, None).scores
        print(f"{path.stem}: the regression has {REGRESSION_SCORES.get(path.stem, 'no figure')}")
        print(backtest.score_table(table).to_string(index=False))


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
        tracemalloc.start()  # counts NumPy's arrays; nothing that JAX holds depends on the rows
        jaxrm.Pricer(path).recommend(explore=False)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        start = time.perf_counter()
        jaxrm.Pricer(path).recommend(explore=False)
        print(f"{len(rows):,} rows: {time.perf_counter() - start:.2f} s, peak {peak / 1e6:.0f} MB")


def limit(args: argparse.Namespace) -> None:
    """One row past the limit, whole process. Target: refused quickly."""
    index, path = np.arange(limits.MAX_ROWS + 1), args.scratch / "long.csv"
    rows = {"season": index // 50, "period": index % 50 + 1, "price": 100, "sales": index % 3}
    pd.DataFrame(rows).to_csv(path, index=False)
    start = time.perf_counter()
    done = subprocess.run([*RECOMMEND, path], capture_output=True, text=True)
    print(f"{time.perf_counter() - start:.1f} s, exit {done.returncode}: {done.stderr.strip()}")


def speed(args: argparse.Namespace) -> None:
    """BOS_JAX, whole process. Target: a fifth of plain NUTS on the same model."""
    path = args.airline / "BOS_JAX.csv"

    def seconds(command: list, cache: str) -> float:
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(args.scratch / cache)}
        start = time.perf_counter()
        subprocess.run(
            command, env=environment, capture_output=True, check=True, timeout=args.patience
        )
        return time.perf_counter() - start

    command = [*RECOMMEND, path, "--period", "30", "--stock", "25"]
    cold, warm = seconds(command, "ours"), seconds(command, "ours")
    print(f"recommend: {cold:.1f} s with an empty compilation cache, then {warm:.1f} s", flush=True)
    try:
        slow = seconds([sys.executable, __file__, "nuts", "--airline", args.airline], "nuts")
        print(f"NUTS: {slow:.0f} s, which is {slow / cold:.1f} times the first")
    except subprocess.TimeoutExpired:
        print(f"NUTS: unfinished after {args.patience / cold:.1f} times the first")


def nuts(args: argparse.Namespace) -> None:
    """The same model on BOS_JAX's raw rows: one chain, 500 warm-up steps and 500 draws."""
    import jax
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist

    from jaxrm._pricing import newton, prior

    sales = read_sales(args.airline / "BOS_JAX.csv")
    rows, problem = sales.rows, grid.fitting_problem(sales.rows, sales.periods)
    season, names = pd.factorize(rows["season"])
    offer = np.searchsorted(problem.prices, rows["price"])  # each of its fares is on the grid
    cell = (rows["period"].to_numpy() - 1) * len(problem.prices) + offer
    count, sold_out = rows["sales"].to_numpy(), rows["sold_out"].to_numpy()
    terms = prior.added_terms(problem, believed=False)
    default = prior.FilePrior(None, problem, believed=False, levels=True)
    program, parts = default.program, [part[:-1] for part in default.parts]

    def model() -> None:
        standard = numpyro.sample("latents", dist.Normal().expand((len(default.start) - 1,)))
        sizes = numpyro.sample("sizes", dist.HalfNormal(newton.SIZE_SCALE).expand((len(parts),)))
        scaled = standard + sum(
            (sizes[i] - 1) * (part @ (standard @ part)) for i, part in enumerate(parts)
        )
        latents, weights = jnp.split(scaled, [program.layout.size])
        demand = program.run(problem, latents).result
        spread = numpyro.sample("spread", dist.HalfNormal(prior.SPREAD_SCALE))
        level = spread * numpyro.sample("season_level", dist.Normal().expand(names.shape))
        cells = jnp.log(demand.mean).ravel() + terms @ weights
        mean, dispersion = jnp.exp(cells[cell] + level[season]), demand.parameters["dispersion"]
        numpyro.sample(
            "sales", dist.NegativeBinomial2(mean[~sold_out], dispersion), obs=count[~sold_out]
        )
        tails = program.likelihood.log_tail(
            count[sold_out] * 1.0, mean[sold_out], dispersion=dispersion
        )
        numpyro.factor("sell_outs", tails.sum())

    chain = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=500, num_samples=500, progress_bar=False
    )
    chain.run(jax.random.key(0))
    print(f"spread of season levels: {chain.get_samples()['spread'].mean():.3f}")


def main() -> None:
    parts = {
        each.__name__: each
        for each in (scores, plan, elasticity, formats, scaling, limit, speed, nuts)
    }
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--airline", type=Path, metavar="FOLDER")
    parser.add_argument("--seeds", type=int, default=10, help="histories for each synthetic market")
    parser.add_argument("--patience", type=float, default=200, help="seconds to wait for NUTS")
    args = parser.parse_args()
    if {"scores", "speed", "nuts"} & set(args.parts) and not (
        args.airline and args.airline.is_dir()
    ):
        parser.error("scores, speed and nuts need the folder of airline files: --airline FOLDER")
    with tempfile.TemporaryDirectory() as scratch:
        args.scratch = Path(scratch)
        for name in args.parts:
            print(f"\n{name}: {parts[name].__doc__}", flush=True)
            parts[name](args)


if __name__ == "__main__":
    main()
