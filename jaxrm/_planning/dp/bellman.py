"""The Bellman recursion for one product, under any combination of terms.

A table has a column for each of 0 to N lots left to sell, and holds money per unit of a lot. It has
one row, or with price rules a row for each last offer and a final one for the last price before
the plan. The same code runs on NumPy and on JAX arrays.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy import fft, linalg

from jaxrm._core import kernels, loops
from jaxrm._core.arrays import Tensor
from jaxrm._core.problem import CLOSED, Problem
from jaxrm._core.terms import kept_share
from jaxrm._planning.dp.bookings import Bookings
from jaxrm._planning.dp.windows import Windows, best_offer

_DIRECT_LEVELS = 256  # beyond this, convolving by FFT is faster
# In a long season, one period's demand seldom reaches more lots than this. The rest is skipped.
_LONG_SEASON, _SHORT_REACH = 50, 24
_TIE = 1e-12  # in float64, a gain below this share of the value is rounding

Period = int | Int[Array, ""]
Survival = Callable[..., Float[Tensor, "K J"]]  # of a period


class Stage(NamedTuple):
    """The solution of one period, or of all of them along a first axis."""

    values: Float[Tensor, "*T Q N+1"]
    offers: Int[Tensor, "*T Q N+1"]
    bid_prices: Float[Tensor, "*T Q N"]


def gains(
    fares: Float[Tensor, " K"], survival: Float[Tensor, "K J"], bid_prices: Float[Tensor, "#K N"]
) -> Float[Tensor, "K N"]:
    """What each offer's sales add to the value of what is left, with 1 to N lots to sell."""
    xp, levels = survival.__array_namespace__(), bid_prices.shape[-1]
    reach = survival.shape[-1]
    if levels > _DIRECT_LEVELS or len(bid_prices) > 1:
        size = fft.next_fast_len(levels + reach, real=True)
        margins = xp.fft.rfft(fares[:, None] - bid_prices, size)
        return xp.fft.irfft(xp.fft.rfft(survival, size) * margins, size)[:, :levels]
    if isinstance(survival, np.ndarray):
        lagged = linalg.toeplitz(np.eye(reach)[0] * bid_prices[0, 0], bid_prices[0])
        return fares[:, None] * (survival @ np.tri(levels, reach).T) - survival @ lagged
    return kernels.convolved_gaps(survival, jnp.asarray(fares), jnp.asarray(bid_prices[0]))


def step(
    later: Float[Tensor, "Q N+1"],
    fares: Float[Tensor, " K"],
    survival: Float[Tensor, "K J"],
    allowed: Bool[Tensor, " K"] | None = None,
    windows: Windows | None = None,
) -> Stage:
    """One period's best offers, given the values `later` of the state just after its sales.

    Closing keeps the state's row. Under price rules, which `windows` holds, offer k moves it to
    row k, even with nothing to sell.
    """
    xp, count = survival.__array_namespace__(), len(fares)
    bid_prices = later[:, 1:] - later[:, :-1]
    gain = gains(fares, survival, bid_prices[:count])
    if allowed is not None:
        gain = xp.where(allowed[:, None], gain, -np.inf)
    if windows is None:
        best, offers = (xp.concatenate([xp.zeros(1, x.dtype), x])[None] for x in best_offer(gain))
    else:
        idle = xp.zeros((count, 1)) if allowed is None else xp.where(allowed, 0, -np.inf)[:, None]
        best, offers = windows.best_offer(later[:count] + xp.hstack([idle, gain]))
        best = best - later
    values = later + xp.maximum(best, 0)
    opens = best > (_TIE * abs(values) if best.dtype == np.float64 else 0)
    return Stage(values, xp.where(opens, offers, CLOSED), bid_prices)


def net_fares(problem: Problem) -> Float[Tensor, "#T K"]:
    """What a booking earns: its price, less the refund that it can expect."""
    if problem.terms is None:
        return problem.prices[None]
    return kept_share(problem.terms, problem.periods)[:, None] * problem.prices


def solve(
    problem: Problem,
    survival: Survival,
    bookings: Bookings,
    start: Period = 1,
    allowed: Bool[Tensor, "T K"] | None = None,
    last_price: float | Float[Tensor, ""] | None = None,
) -> Stage:
    """The stages of all periods. Those before `start` may be left at zero.

    Args:
        problem: One product, with any terms.
        survival: For a period, the expected share of each successive lot that each offer's demand
            reaches. For lots of one unit that is P(D >= j), and the recursion is exact.
        bookings: The grid of stock, and what becomes of bookings on it.
        start: The first period to solve.
        allowed: The offers that may be made in each period.
        last_price: What price rules count from until the first offer. None or NaN frees that offer.
    """
    xp = bookings.xp
    fares, windows = xp.asarray(net_fares(problem)), Windows.of(xp, problem, last_price)

    def stage(period: Period, tails: Float[Tensor, "K J"], later: Float[Tensor, "Q N+1"]) -> Stage:
        held = bookings.before_cancellations(later, period)
        net = fares[period - 1 if len(fares) > 1 else 0]
        on_offer = None if allowed is None else xp.asarray(allowed)[period - 1]

        def within(reach: int | None) -> Stage:
            return step(held, net, tails[:, :reach], on_offer, windows)

        is_long = problem.periods >= _LONG_SEASON and tails.shape[1] > 2 * _SHORT_REACH
        if xp is np or not is_long or windows is not None:
            return within(None)
        reaches_far = tails[:, _SHORT_REACH].max() > 0
        return loops.shortcut(reaches_far, lambda: within(None), lambda: within(_SHORT_REACH))

    final = bookings.final_values()
    final = xp.broadcast_to(final, (1 if windows is None else len(windows.empty), len(final)))
    shape = (problem.periods, *final.shape)
    bid_prices = xp.zeros((*shape[:-1], shape[-1] - 1))
    tables = Stage(xp.zeros(shape), xp.zeros(shape, np.int32), bid_prices)
    if xp is np:
        for period in range(problem.periods, int(start) - 1, -1):
            later = final if period == problem.periods else tables.values[period]
            solved = stage(period, survival(period), later)
            for table, row in zip(tables, solved, strict=True):
                table[period - 1] = row
        return tables

    def earlier(period: Period, tails: Tensor, later: Tensor) -> tuple[Tensor, Stage]:
        solved = stage(period, tails, later)
        return solved.values, solved

    return loops.backward(earlier, survival, final, tables, start)
