"""The peer of the speed benchmarks: the paper's policies as a plain NumPy loop around HiGHS.

It is written to be fair. History is reduced to per-cell statistics, constraint matrices are built
once, only the periods left are drawn and planned, a sold-out season ends at once, and Newton's
method starts from the last mode in the kernel's leading eigenvectors.
"""

import time

import numpy as np
from scipy import linalg, optimize

PERIODS, PRICES = 10, np.arange(1.0, 10)
TIME, PRICE = np.meshgrid(np.arange(1.0, PERIODS + 1), PRICES, indexing="ij")
TRUTH = 50 * np.exp(-(TIME + PRICE) / 5)
_ONE_OFFER = {rows: np.kron(np.eye(rows), np.ones(len(PRICES))) for rows in range(1, PERIODS + 1)}


def solve(mean: np.ndarray, stock: float) -> np.ndarray:
    limits = np.vstack([mean.ravel(), _ONE_OFFER[len(mean)]])
    found = optimize.linprog(
        -(mean * PRICES).ravel(), limits, np.r_[stock, np.ones(len(mean))], method="highs"
    )
    return found.x.reshape(mean.shape)


class Gamma:
    def __init__(self) -> None:
        self.exposure, self.total = np.zeros((2, *TRUTH.shape))

    def draw(self, random: np.random.Generator, first: int) -> np.ndarray:
        return random.gamma(10 + self.total[first:], 1 / (1 + self.exposure[first:]))


class GaussianProcess(Gamma):
    def __init__(self) -> None:
        super().__init__()
        t, p = TIME.ravel() / 3, PRICE.ravel() / 2.5
        values, vectors = np.linalg.eigh(
            np.exp(-((t[:, None] - t) ** 2 + (p[:, None] - p) ** 2) / 2)
        )
        self.basis = vectors[:, values > 1e-4] * np.sqrt(values[values > 1e-4])
        self.mode = np.zeros(self.basis.shape[1])

    def draw(self, random: np.random.Generator, first: int) -> np.ndarray:
        for _ in range(50):
            rate = self.exposure.ravel() * np.exp(self.basis @ self.mode)
            slope = (self.total.ravel() - rate) @ self.basis - self.mode
            factor = linalg.cholesky(np.eye(len(slope)) + self.basis.T * rate @ self.basis)
            step = linalg.cho_solve((factor, False), slope)
            self.mode += step / max(1, np.abs(self.basis @ step).max())
            if step @ slope < 0.1:
                break
        weights = self.mode + linalg.solve_triangular(factor, random.standard_normal(len(slope)))
        return np.exp(self.basis @ weights).reshape(TRUTH.shape)[first:]


class Known(Gamma):
    def draw(self, random: np.random.Generator, first: int) -> np.ndarray:
        return TRUTH[first:]


def season(policy: str, belief: Gamma, opening: int, random: np.random.Generator) -> float:
    stock, revenue = opening, 0.0
    if policy != "dynamic":
        mean = belief.draw(random, 0)
    if policy == "episodic":
        plan = solve(mean, stock)
    for row in range(PERIODS):
        if stock == 0:
            break
        if policy == "episodic":
            chances = plan[row]
        elif policy == "dynamic":
            chances = solve(belief.draw(random, row), stock)[0]
        else:
            share = opening / PERIODS if policy == "fixed" else stock / (PERIODS - row)
            chances = solve(mean[row : row + 1], share)[0]
        offer = np.searchsorted(chances.cumsum(), random.random())
        if offer < len(PRICES):
            demand = random.poisson(TRUTH[row, offer])
            belief.exposure[row, offer] += 1
            belief.total[row, offer] += demand
            revenue += PRICES[offer] * min(demand, stock)
            stock -= min(demand, stock)
    return revenue


def seconds_a_season(
    policy: str, prior: type[Gamma], stock: int, seasons: int
) -> tuple[float, float]:
    """The time of a season in one trial, and its mean revenue."""
    belief, random = prior(), np.random.default_rng(0)
    start = time.perf_counter()
    revenue = [season(policy, belief, stock, random) for _ in range(seasons)]
    return (time.perf_counter() - start) / seasons, float(np.mean(revenue))
