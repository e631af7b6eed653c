"""Synthetic sales histories with a known truth, in NumPy alone.

python benchmarks/synthetic.py sales.csv --seasons 400 --level-spread 0.5 --pricing stock
python benchmarks/synthetic.py --example     # rewrites the file that ships in the package
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import stats


@dataclass(frozen=True)
class Truth:
    """A market with negative-binomial demand of constant elasticity.

    Attributes:
        demand: a season's expected demand at the middle price, at level 1.
        growth: how much log demand rises from the first period to the last.
        dispersion: demand with mean m has variance m + m²/dispersion.
        level_spread: the standard deviation of a season's log level, which has mean 0.
    """

    prices: tuple[float, ...] = (60, 70, 80, 90, 100, 115, 130, 150, 175)
    periods: int = 30
    stock: int = 60
    demand: float = 60.0
    elasticity: float = -2.0
    growth: float = 1.0
    dispersion: float = 3.0
    level_spread: float = 0.0

    def mean_demand(self) -> NDArray[np.float64]:
        """Mean demand at level 1, by period and price."""
        shape = np.exp(self.growth * np.linspace(0, 1, self.periods))
        response = (np.asarray(self.prices) / np.median(self.prices)) ** self.elasticity
        return self.demand * np.outer(shape / shape.sum(), response)

    def revenue(self, plan: NDArray[np.integer] | None = None, level: float = 1.0) -> float:
        """The exact expected revenue of a season of known level under a plan, or the best plan.

        `plan[t, n]` is the position in `prices` to offer in period t + 1 with n units left, from
        0 to `stock`; -1 closes.
        """
        units = np.arange(self.stock + 1)
        prices = np.asarray(self.prices)[:, None]
        value = np.zeros(self.stock + 1)
        for period, mean in reversed(list(enumerate(level * self.mean_demand()))):
            demand = stats.nbinom(
                self.dispersion, self.dispersion / (self.dispersion + mean[:, None])
            )
            beyond = demand.sf(units)
            sold = beyond.cumsum(axis=1) - beyond  # E min(D, n) is the sum of P(D > d) for d < n
            later = np.array([np.convolve(row, value)[units] for row in demand.pmf(units)])
            offers = np.vstack([prices * sold + later, value])
            value = offers.max(axis=0) if plan is None else offers[plan[period], units]
        return float(value[-1])


def history(truth: Truth, seasons: int, *, pricing: str = "random", seed: int = 0) -> pd.DataFrame:
    """Rows of season, period, price, sales and stock. A season's rows end when it sells out.

    With `pricing="random"` each period's price is uniform on the ladder. With "stock" the seller
    charges more the further sales are ahead of an average season's, give or take a step, so
    that popular seasons get high prices.
    """
    if pricing not in ("random", "stock"):
        raise ValueError(f"pricing must be 'random' or 'stock', not {pricing!r}")
    rng = np.random.default_rng(seed)
    mean, rungs = truth.mean_demand(), len(truth.prices)
    level = np.exp(truth.level_spread * rng.standard_normal(seasons))
    share_to_come = mean[::-1, 0].cumsum()[::-1] / mean[:, 0].sum()
    stock = np.full(seasons, truth.stock)
    periods = []
    for period in range(truth.periods):
        if pricing == "random":
            rung = rng.integers(rungs, size=seasons)
        else:
            scarcity = np.log(share_to_come[period] * truth.stock / np.maximum(stock, 1))
            aim = (rungs - 1) * (0.5 + scarcity) + rng.normal(0, 0.7, seasons)
            rung = np.clip(np.rint(aim), 0, rungs - 1).astype(int)
        success = truth.dispersion / (truth.dispersion + level * mean[period, rung])
        sales = np.minimum(rng.negative_binomial(truth.dispersion, success), stock)
        rows = {
            "season": np.arange(1, seasons + 1),
            "period": period + 1,
            "price": np.asarray(truth.prices)[rung],
            "sales": sales,
            "stock": stock,
        }
        periods.append(pd.DataFrame(rows)[stock > 0])
        stock = stock - sales
    return pd.concat(periods).sort_values(["season", "period"], ignore_index=True)


EXAMPLE_TRUTH = Truth(level_spread=0.15)


def example() -> pd.DataFrame:
    """The history that ships in the package."""
    return history(EXAMPLE_TRUTH, seasons=40)


def main() -> None:
    parser = argparse.ArgumentParser(description="Write a synthetic sales history as CSV.")
    target = parser.add_mutually_exclusive_group(required=True)
    target.add_argument("out", nargs="?", type=Path)
    target.add_argument("--example", action="store_true", help="rewrite the package's example")
    parser.add_argument("--seasons", type=int, default=200)
    parser.add_argument("--elasticity", type=float, default=Truth.elasticity)
    parser.add_argument("--level-spread", type=float, default=Truth.level_spread)
    parser.add_argument("--pricing", choices=("random", "stock"), default="random")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    if args.example:
        out, rows = Path(__file__).parents[1] / "jaxrm" / "_files" / "example.csv", example()
    else:
        truth = Truth(elasticity=args.elasticity, level_spread=args.level_spread)
        out, rows = args.out, history(truth, args.seasons, pricing=args.pricing, seed=args.seed)
    rows.to_csv(out, index=False, lineterminator="\n")
    print(f"Wrote {len(rows):,} synthetic rows to {out}")


if __name__ == "__main__":
    main()
