"""The optimum of a known market, in float64 on the host."""

import contextlib
import dataclasses
import functools
import math
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxrm._core import checks
from jaxrm._core.arrays import Tensor
from jaxrm._core.choice import Logit
from jaxrm._core.devices import in_float64
from jaxrm._core.market import Market, is_sound, survival
from jaxrm._core.problem import has_price_rules
from jaxrm._planning.choice import exact as choice
from jaxrm._planning.dp import bellman, network
from jaxrm._planning.dp.bookings import Bookings, loses_bookings

MAX_TABLE = 2 * 10**8  # periods × prices × stock
MAX_RULES_TABLE = 3 * 10**7  # the same, where the solution itself has an axis of prices
MAX_BOOKINGS = 3000  # cancellations and no-shows need a bookings × bookings matrix
MAX_BOOKINGS_WORK = 2 * 10**11
MAX_NETWORK_WORK = 2 * 10**9
MAX_CHOICE_WORK = 5 * 10**9


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class DPSolution:
    """What `solve_dp` returns. Tables are indexed [period - 1, stock], with an axis per resource.

    The stock is what may still be sold, overbooking included. Under price rules the tables have one
    more axis, for the last offer; its index -1 is for a season's first offer.

    Attributes:
        value: The largest expected profit of a season. Without terms, that is its revenue.
        values: The largest expected profit from each period and stock. The last row is for after
            the last period, and is zero without terms.
        offers: The index of the best price, or -1 for "close". With own ladders the last axis is
            the product.
        prices: The best price, or NaN for "close". On a network the last axis is the product.
        bid_prices: What a sale in period t gives up, and NaN with no stock. Without cancellations
            it is V[t + 1, n] - V[t + 1, n - 1]. On a network the last axis is the resource.
    """

    value: float
    values: Float[np.ndarray, "T+1 *N"]
    offers: Int[np.ndarray, "T *N"]
    _ladder: Float[np.ndarray, "K *M"]
    _bid_prices: Float[np.ndarray, "T *N"] | None  # None on a network, where they are differences

    # These two are several times as large as the rest, so they wait until they are asked for.
    @functools.cached_property
    def prices(self) -> Float[np.ndarray, "T *N"]:
        xp, ladder = self.values.__array_namespace__(), self._ladder
        ladder = xp.concatenate([ladder, np.full(ladder[:1].shape, np.nan)])
        own = self.offers.ndim > self.values.ndim
        return ladder[self.offers, np.arange(ladder.shape[1])] if own else ladder[self.offers]

    @functools.cached_property
    def bid_prices(self) -> Float[np.ndarray, "T *N"]:
        if self._bid_prices is not None:
            return self._bid_prices
        xp, later = self.values.__array_namespace__(), self.values[1:]
        steps = [xp.diff(later, axis=axis, prepend=np.nan) for axis in range(1, later.ndim)]
        return xp.stack(steps, axis=-1)

    def __repr__(self) -> str:
        value = f"{self.value:.7g}" if isinstance(self.value, float) else self.value
        return f"DPSolution(value={value}, tables of shape {self.offers.shape})"


def solve_dp(market: Market) -> DPSolution:
    """The best policy for a seller who knows the distribution of demand, under the problem's terms.

    Without terms, V[T + 1, n] = 0, and V[t, n] is the largest of V[t + 1, n] and, over prices p,
    E[p · min(D, n) + V[t + 1, n - min(D, n)]]. It runs on the host in float64. If the market is
    traced it runs in JAX, at JAX's precision, and `value` has gradients in the demand, the prices
    and the continuous terms. A gradient in a `Logit`'s Poisson arrivals is NaN above 60 a period.

    Raises:
        ValueError: If periods × prices × stock exceeds 200 million, or the tables of a network or
            of some terms are too large. `solve_lp` then gives an upper bound. A network can have
            only the terms `unit_cost`, `salvage` and `show`.

    Example:
        >>> import jaxrm
        >>> round(solve_dp(jaxrm.markets.named("poisson-falling", stock=50)).value, 2)
        330.09
    """
    problem = checks.instance("market", market, Market, "a jaxrm.Market").problem
    if obstacle := _obstacle(market):
        raise ValueError(obstacle)
    traced = checks.is_traced(market)
    xp = jnp if traced else np
    values, offers, bids = (_one_product if problem.usage is None else _network)(xp, market)
    if traced:
        values = jnp.where(is_sound(market), values, jnp.nan)
    value = values[0].ravel()[-1]
    return DPSolution(value if traced else float(value), values, offers, problem.prices, bids)  # type: ignore[arg-type]


def is_solvable(market: Market) -> bool:
    return not _obstacle(market)


def _obstacle(market: Market) -> str | None:
    """Why `solve_dp` cannot solve a market, if it cannot."""
    problem, limit = market.problem, market.problem.booking_limit
    if problem.usage is not None:
        if obstacle := network.obstacle(problem):
            return obstacle
        if isinstance(market.demand, Logit):
            work = choice.work(problem, limit, market.single_request, market.demand)
            fits = work <= MAX_CHOICE_WORK
        else:
            fits = network.work(problem, limit, market.single_request) <= MAX_NETWORK_WORK
    else:
        rows = len(problem.prices) + 1 if has_price_rules(problem) else 1
        table = math.prod(problem.shape) * int(limit)
        fits = table <= (MAX_TABLE if rows == 1 else MAX_RULES_TABLE)
        if loses_bookings(problem):
            work = problem.periods * (rows + 20) * int(limit) ** 2
            fits &= int(limit) <= MAX_BOOKINGS and work <= MAX_BOOKINGS_WORK
    if fits:
        return None
    return (
        f"the DP table of {problem} is too large; lower the stock, the periods or the offers, or "
        f"bound the optimum with {'solve_lp' if problem.usage is None else 'solve_network'}"
    )


def fixed_price_values(market: Market) -> Float[np.ndarray, " K"]:
    """The expected profit of holding each price of one product all season, and never closing."""
    problem, limit = market.problem, int(market.problem.booking_limit)
    bookings, tails = Bookings(np, problem, max(limit, 1)), survival(market.demand, max(limit, 1))
    fares = bellman.net_fares(problem)
    values = np.tile(bookings.final_values(), (len(problem.prices), 1))
    for row in reversed(range(problem.periods)):
        values = np.asarray(bookings.before_cancellations(values, row + 1))
        tail, fare = tails[row % len(tails)], fares[row % len(fares)]
        values[:, 1:] += bellman.gains(fare, tail, np.diff(values))
    return values[:, limit]


def _one_product(xp: ModuleType, market: Market) -> bellman.Stage:
    problem, limit = market.problem, int(market.problem.booking_limit)
    tails = xp.asarray(survival(market.demand, max(limit, 1)))
    bookings = Bookings(xp, problem, max(limit, 1))
    values, offers, bids = bellman.solve(
        problem, lambda period: tails[(period - 1) % len(tails)], bookings
    )
    final = xp.broadcast_to(bookings.final_values(), values[:1].shape)
    bids = xp.pad(bids, ((0, 0), (0, 0), (1, 0)), constant_values=np.nan)
    tables = (each[..., : limit + 1] for each in (xp.concatenate([values, final]), offers, bids))
    rules = has_price_rules(problem)
    return bellman.Stage(*(each.swapaxes(1, 2) if rules else each[:, 0] for each in tables))


def _network(xp: ModuleType, market: Market) -> tuple[Tensor, Tensor, None]:
    problem, demand, single = market.problem, market.demand, market.single_request
    sizes = tuple(int(units) + 1 for units in problem.stock)
    if isinstance(demand, Logit):
        solve = functools.partial(choice.solve_differentiably, problem, demand, sizes)
    else:
        tails = survival(demand, network.most_sales(problem, problem.stock, single))
        solve = functools.partial(network.solve, problem, tails, sizes, single)
    with in_float64() if xp is np else contextlib.nullcontext():
        values, offers = (xp.asarray(x).reshape(-1, *sizes, *x.shape[2:]) for x in solve())
    return values, offers, None
