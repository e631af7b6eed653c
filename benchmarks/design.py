"""Designed ladders and stocks on synthetic markets, judged by `solve_dp` on the true demand.

python benchmarks/design.py --offers 2 3 4 --rows 600
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import special

import jaxrm

Curve = Callable[[np.ndarray, np.ndarray], np.ndarray]  # mean demand, of period and price

FITTED = jaxrm.Problem(prices=range(1, 10), periods=10, stock=50)
CURVES: dict[str, Curve] = {
    "poisson-falling": lambda t, p: 50 * np.exp(-(p + t) / 5),
    "poisson-rising": lambda t, p: 50 * np.exp(-p / (0.5 + t / 2)),
    "threshold": lambda t, p: 9 * special.expit(2 * (4 + t / 4 - p)),
    "constant elasticity": lambda t, p: 60 * p**-1.8 * (1.3 - t / 20),
}


def fitted_to(curve: Curve, rows: int, seed: int) -> jaxrm.Posterior:
    """The default model after some periods at random prices."""
    rng = np.random.default_rng(seed)
    period, price = rng.integers(1, 11, rows), rng.choice(FITTED.prices, rows)
    seen = {"period": period, "price": price, "demand": rng.poisson(curve(period, price))}
    return jaxrm.fit(jaxrm.DemandModel(), FITTED, seen, seed=seed)


def optimum(curve: Curve, prices: np.ndarray, stock: int) -> Any:
    problem = jaxrm.Problem(prices=prices, periods=FITTED.periods, stock=stock)
    return jaxrm.solve_dp(
        jaxrm.Market(problem, dist.Poisson(curve(*map(np.array, problem.grid()))))
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--offers", type=int, nargs="+", default=[2, 3, 4])
    parser.add_argument("--rows", type=int, default=600, help="periods of data to fit")
    parser.add_argument("--unit-cost", type=float, default=2.5)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    ladders, stocks = {}, {}
    for name, curve in CURVES.items():
        posterior = fitted_to(curve, args.rows, args.seed)
        for offers in args.offers:
            start = time.perf_counter()
            chosen = jaxrm.design(posterior, offers=offers).problem.prices
            seconds = time.perf_counter() - start
            rivals = {
                "designed": chosen,
                "even": np.linspace(1, 9, offers),
                "even, inside": np.linspace(1, 9, 2 * offers + 1)[1::2],
                "81 prices": np.linspace(1, 9, 81),
            }
            ladders[name, offers] = {
                rival: optimum(curve, prices, 50).value for rival, prices in rivals.items()
            } | {"prices": chosen.round(2), "seconds": seconds}
        both = jaxrm.design(posterior, offers=args.offers[-1], unit_cost=args.unit_cost)
        revenue = optimum(curve, both.problem.prices, 400).values[0]
        profit = revenue - args.unit_cost * np.arange(len(revenue))
        stocks[name] = {
            "stock": both.problem.stock,
            "profit": profit[both.problem.stock],
            "best stock": profit.argmax(),
            "best profit": profit.max(),
            "unit value": both.unit_value,
            "90% interval": np.round(both.unit_value_interval, 2),
        }
    for title, table in ("Revenue with 50 units", ladders), ("Prices and stock together", stocks):
        print(f"{title}\n{pd.DataFrame.from_dict(table, orient='index').round(2).to_string()}\n")


if __name__ == "__main__":
    main()
