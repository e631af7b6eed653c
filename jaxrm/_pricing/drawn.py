"""Plan against draws of demand, through the `act` and the planner of `ts_dp`."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrm._core import pytrees
from jaxrm._core.forecast import TabledForecast
from jaxrm._core.problem import CLOSED, Problem
from jaxrm._model.forecast import ModelForecast
from jaxrm._planning.dp import lots
from jaxrm._policies.recipes import ts_dp
from jaxrm._pricing.fit import FileFit

_MOST_DRAWS, _LEVEL_DRAWS = 200, 16
_DRAWN_CELLS = 200_000  # draws × periods × prices, beyond which there are fewer draws
_FEW_UNITS = 32  # tables are padded to this or to EXACT_UNITS, so that stocks share compiled code

Allowed = Bool[np.ndarray, "T K"]


class Plan(NamedTuple):
    """Tables have a column for each of `stocks`, and are filled from the planned period on."""

    offer: int
    value: float
    bid_price: float
    sales: Float[np.ndarray, " K"]  # expected in this period, at each price
    votes: Float[np.ndarray, " K+1"]  # each price's share of draws where it is best, then closing's
    stocks: Int[np.ndarray, " N"]
    offers: Int[np.ndarray, "T N"]


def average_plan(
    fit: FileFit, problem: Problem, period: int, season: str | None, allowed: Allowed
) -> Plan:
    """The best plan for the posterior's mixture of demand. Its draws are the same on every run."""
    noise = fit.noise(_draws(problem), seed=0)
    return _plan(problem, fit.demand(problem.prices, noise, season), period, allowed)


def drawn_plan(
    fit: FileFit, problem: Problem, period: int, season: str | None, allowed: Allowed, seed: int
) -> Plan:
    """The best plan for one draw. The level is averaged over: any price reveals it as well."""
    noise = np.repeat(exploration(ts_dp()) * fit.noise(1, seed), _LEVEL_DRAWS, axis=0)
    return _plan(problem, fit.demand(problem.prices, noise, season), period, allowed)


def exploration(policy: Any) -> float:
    return 1.0 if policy.exploration is None else float(policy.exploration)


def _draws(problem: Problem) -> int:
    pairs = _DRAWN_CELLS // (2 * problem.periods * len(problem.prices))
    return int(np.clip(2 * pairs, _LEVEL_DRAWS, _MOST_DRAWS))


def _plan(problem: Problem, draws: ModelForecast, period: int, allowed: Allowed) -> Plan:
    stock, count = int(problem.stock), len(draws.mean)
    room = _FEW_UNITS if stock <= _FEW_UNITS else lots.EXACT_UNITS + (stock > lots.EXACT_UNITS)
    padded = np.arange(_draws(problem)) % count
    mean, parameters = jax.tree.map(lambda each: each[padded], (draws.mean, draws.parameters))
    skeleton, arrays = pytrees.split((room, problem, draws.likelihood, mean, parameters))
    votes, shares, tables = jax.device_get(_decide(skeleton, arrays, count, period, allowed))
    if not np.isfinite(tables.values).all():
        raise ValueError("the fit failed: its draws of demand are not finite; try a tighter prior")
    lot, levels = float(tables.lot), min(stock, lots.EXACT_UNITS)
    offers = tables.offers[:, 0, 1:]
    # The top price is never worse than closing, though rounding can tie them when stock is scarce.
    top = int(np.where(allowed.any(axis=0), problem.prices, 0).argmax())
    offers = np.where((offers == CLOSED) & allowed[:, [top]], top, offers)
    if allowed[period - 1, top]:
        votes = np.append(votes[:-1] + votes[-1] * (np.arange(len(votes) - 1) == top), 0)
    if stock == 0:
        votes = count * (np.arange(len(votes)) == len(votes) - 1)
    return Plan(
        offer=int(offers[period - 1, levels - 1]) if stock else CLOSED,
        value=float(tables.values[period - 1, 0, levels]),
        bid_price=max(float(tables.bid_prices[period - 1, 0, max(levels - 1, 0)]), 0.0),
        sales=np.minimum(shares[:, :levels].sum(axis=1, dtype=float) * lot, stock),
        votes=votes.astype(float) / count,
        stocks=tables.stocks[1 : levels + 1],
        offers=offers[:, :levels],
    )


@functools.partial(jax.jit, static_argnums=0)
def _decide(skeleton: pytrees.Skeleton, arrays: Any, count: Any, period: Any, allowed: Any) -> Any:
    room, problem, likelihood, means, parameters = skeleton.fill(arrays)
    levels, lot = lots.sizes(problem, room)

    def solve(shares: Array) -> lots.Tables:
        return lots.solve(problem, TabledForecast(means[0], shares), room, period, allowed)

    def add_draw(index: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
        drawn = jax.tree.map(lambda each: each[index], parameters)
        shares = ModelForecast(means[index], drawn, likelihood).survival(None, levels, lot)
        vote = solve(shares).offer(period, problem.stock)
        return totals[0].at[vote].add(1), totals[1] + shares / count

    empty = jnp.zeros(len(problem.prices) + 1), jnp.zeros((*problem.shape, levels))
    votes, shares = jax.lax.fori_loop(0, count, add_draw, empty)
    return votes, shares[period - 1], solve(shares)
