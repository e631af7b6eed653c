"""Synthetic markets for the regret benchmark, and a low-noise measure of regret on them."""

from typing import Any

import numpy as np
import numpyro.distributions as dist
from scipy import special, stats

import jaxrm

# The paper's grid: 10 periods by prices 1 to 9.
PERIOD, PRICE = np.meshgrid(np.arange(1.0, 11), np.arange(1.0, 10), indexing="ij")


def market_of(
    mean: np.ndarray, stock: int = 50, dispersion: float | None = None, prices: Any = PRICE[0]
) -> jaxrm.Market:
    """Poisson demand, or negative binomial with variance mean + mean² / dispersion."""
    problem = jaxrm.Problem(prices=prices, periods=len(mean), stock=stock)
    mean = np.maximum(mean, 1e-6)
    if dispersion is None:
        return jaxrm.Market(problem, dist.Poisson(mean))
    return jaxrm.Market(problem, dist.GammaPoisson(dispersion, dispersion / mean))


def listed() -> dict[str, jaxrm.Market]:
    """Markets of different shapes at the paper's scale. Never tune on these."""
    t, p = PERIOD, PRICE
    named = ("poisson-falling", "poisson-rising", "negbin-falling", "negbin-rising")
    return {name: jaxrm.markets.named(name) for name in named} | {
        "mid-season peak": market_of((8 + 40 * np.exp(-((t - 5.5) ** 2) / 4)) * np.exp(-p / 3.5)),
        "late rush": market_of((12 + 90 * np.exp((t - 10) / 1.2)) * np.exp(-p / 3.5)),
        "sharp threshold": market_of(9 * special.expit(4 * (5.5 - p))),
        "linear": market_of((14 - 1.5 * p) * (0.7 + t / 20)),
        "constant elasticity": market_of(60 * p**-1.8 * (1.3 - t / 20)),
        "alternating": market_of(np.where(t % 2, 12, 36) * np.exp(-p / np.where(t % 2, 2.5, 4))),
        "overdispersed": market_of(30 * np.exp(-p / 3 - t / 20), dispersion=1.2),
        "sparse": market_of(1.5 * np.exp(-p / 4 + t / 20)),
        "tight stock": market_of(60 * np.exp(-p / 2 + t / 15), stock=15),
        "loose stock": jaxrm.markets.named("poisson-falling", stock=1000),
    }


def random_market(seed: int) -> jaxrm.Market:
    """A market on the paper's grid. Seeds below 1000 served to tune the defaults.

    Arrivals follow one of five profiles, and buy by one of four price curves whose scale drifts
    over the season. A third of the markets are overdispersed, and a fifth have stock to spare.
    """
    rng = np.random.default_rng(seed)
    time = (PERIOD - 5.5) / 9

    def log_uniform(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    profiles = (
        np.exp(rng.normal(0, 1.3) * time),
        1 + log_uniform(1, 8) * np.exp(-(((time - rng.uniform(-0.3, 0.3)) / 0.2) ** 2)),
        1 + log_uniform(2, 12) * np.exp((time - 0.5) / rng.uniform(0.08, 0.25)),
        np.exp(rng.uniform(0.2, 0.7) * np.sin(rng.uniform(5, 16) * time + rng.uniform(0, 7))),
        np.exp(rng.normal(0, 0.35, (len(time), 1)) + rng.normal(0, 0.7) * time),
    )
    drift = rng.normal(0.2, 0.6) * time + rng.normal(0, 0.6) * time**2
    drift = drift + rng.normal(0, 0.1, (len(time), 1)) * (rng.random() < 0.3)
    relative = PRICE / rng.uniform(2.5, 6.5) / np.exp(drift * (rng.random() < 0.7))
    curves = (
        np.exp(-relative * rng.uniform(1, 1.6)),
        np.maximum(1 - relative / 2, 0.005),
        special.expit(log_uniform(2, 20) * (1.15 - relative)),
        (relative + rng.uniform(0, 0.5)) ** -rng.uniform(1.3, 3),
    )
    mean = profiles[rng.integers(5)] * curves[rng.choice(4, p=(0.35, 0.2, 0.25, 0.2))]
    wanted = np.take_along_axis(mean, (mean * PRICE).argmax(axis=1)[:, None], axis=1).sum()
    sparse, loose = rng.random() < 0.12, rng.random() < 0.2
    mean = mean * (log_uniform(5, 30) if sparse else log_uniform(40, 250)) / wanted
    dispersion = log_uniform(1, 20) if rng.random() < 1 / 3 else None
    return market_of(np.minimum(mean, 200), 1000 if loose else 50, dispersion)


def awkward() -> dict[str, jaxrm.Market]:
    """Markets that a smooth prior gets wrong, with 100 units."""
    t, p, logistic = PERIOD, PRICE, special.expit
    means = {
        "cliff": np.where(p <= 6, 10, 0.02),
        "two segments": 9 * logistic((3.5 - p) / 0.25) + 4.5 * logistic((8.5 - p) / 0.2),
        "business rush": np.where(
            t == 10, 40 * logistic((9.5 - p) / 0.5), 14 * logistic((3.5 - p) / 0.5)
        ),
    }
    return {name: market_of(mean, stock=100) for name, mean in means.items()}


def random_awkward_market(seed: int) -> jaxrm.Market:
    """In turn a cliff, two segments, a late rush, and a rush in some earlier period.

    Seeds below 1000 served to tune the defaults.
    """
    rng, t, p, logistic = np.random.default_rng(seed), PERIOD, PRICE, special.expit
    uniform, kind = rng.uniform, seed % 4
    size = np.exp(uniform(np.log(6), np.log(18)))
    trend = np.exp(rng.normal(0, 0.4) * (t - 5.5) / 9 * (rng.random() < 0.5))
    if kind == 0:
        mean = size * np.where(p <= rng.integers(3, 9), 1, uniform(0.001, 0.03)) * trend
    elif kind == 1:
        low, high = rng.integers(2, 5) + 0.5, rng.choice([6, 7, 8, 8]) + 0.5
        size = 0.65 * np.exp(uniform(np.log(9), np.log(20)))
        thrifty = logistic((low - p) / uniform(0.15, 0.4))
        keen = low / high * uniform(0.9, 1.9) * logistic((high - p) / uniform(0.15, 0.4))
        mean = size * (thrifty + keen) * trend
    else:
        when = t >= rng.choice([9, 10, 10]) if kind == 2 else t == rng.integers(1, 10)
        rush = uniform(1.7, 3.5) * logistic((uniform(7, 10) - p) / uniform(0.3, 0.8))
        usual = logistic((uniform(2.8, 5) - p) / uniform(0.3, 0.8)) * trend
        mean = size * np.where(when, rush, usual)
    return market_of(mean, int(rng.choice([60, 80, 100, 100, 1000])))


def losses(market: jaxrm.Market) -> np.ndarray:
    """What each decision gives up, as a share of the optimum: [period, stock, offer or close].

    Over a season these add up to the regret in expectation, without the luck of the demand.
    """
    problem, demand, best = market.problem, market.demand, jaxrm.solve_dp(market)
    units = np.arange(int(problem.stock) + 1)
    mean = np.broadcast_to(market.mean, problem.shape)[..., None]
    if isinstance(demand, dist.GammaPoisson):
        shape = np.asarray(demand.concentration, float)[..., None]
        counts = stats.nbinom(shape, shape / (shape + mean))
    else:
        counts = stats.poisson(mean)
    chances = counts.pmf(units)
    beyond = 1 - chances.cumsum(axis=-1)
    revenue = problem.prices[:, None] * (beyond.cumsum(axis=-1) - beyond)
    worth = [
        [*(now + [np.convolve(row, later)[units] for row in rows]), later]
        for now, rows, later in zip(revenue, chances, best.values[1:], strict=True)
    ]
    return (best.values[:-1, :, None] - np.swapaxes(worth, 1, 2)) / best.value


def season_regrets(market: jaxrm.Market, result: jaxrm.Result) -> np.ndarray:
    """Each season's `losses`, [policy, trial, season], from a run with keep="periods"."""
    rows = result.periods()
    period = rows.index.get_level_values("period") - 1
    each = losses(market)[period, rows["stock"], rows["offer"]]
    return each.reshape(*result.revenue.shape, -1).sum(axis=-1)
