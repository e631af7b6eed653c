"""Choose a ladder and an opening stock by climbing the LP's mean value over posterior draws."""

import bisect
import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float
from scipy.interpolate import PchipInterpolator

from jaxrm._core import checks, terms
from jaxrm._core.arrays import Tensor
from jaxrm._core.problem import MAX_STOCK, Problem
from jaxrm._inference.posterior import Posterior
from jaxrm._planning.linear import solve_lp
from jaxrm._planning.lp import LPSolution

_MAX_OFFERS = 50
_MAX_CELLS = 100_000  # periods × prices, fitted or designed
_MOST_VALUES = 4 * 10**6  # draws × cells; a larger posterior is thinned
_STARTS, _STEPS, _BATCH, _RATE = 6, 250, 32, 0.03


@dataclasses.dataclass(frozen=True)
class Design:
    """What `design` returns. Intervals are central, and hold 90% of the posterior draws.

    Attributes:
        problem: The chosen prices and stock, with the fitted periods.
        profit: The posterior mean of a season's LP value, less the cost of the stock.
        profit_interval: Its credible interval.
        unit_value: The posterior mean of the bid price: the revenue that one more unit adds.
        unit_value_interval: Its credible interval.
    """

    problem: Problem
    profit: float
    profit_interval: tuple[float, float]
    unit_value: float
    unit_value_interval: tuple[float, float]


def design(
    posterior: Posterior, *, offers: int | None = None, unit_cost: float | None = None
) -> Design:
    """The prices and opening stock of one product that earn most, on average over a posterior.

    Each draw earns the value of `solve_lp`, as if the seller came to know that draw and demand
    kept to its mean, so `profit` is an upper bound. With neither `offers` nor `unit_cost`, this
    values the fitted problem as it stands.

    Args:
        posterior: From `fit`, on at most 100,000 periods × prices.
        offers: How many prices to choose, at most 50. They lie between the lowest and the highest
            fitted price, where log demand is interpolated. Default: keep the fitted prices.
        unit_cost: What a unit of opening stock costs. Default: keep the fitted stock, at no cost.
    """
    fitted = checks.instance("posterior", posterior, Posterior, "made by jaxrm.fit").problem
    if fitted.usage is not None:
        raise ValueError("design takes one product; on a network, differentiate solve_lp yourself")
    advice = "fit a problem without terms; design's own unit_cost is the cost of buying stock"
    terms.refuse(fitted.terms, tuple(terms.DEFAULTS), "design", advice)
    if offers is not None:
        offers = checks.whole_number("offers", offers, most=_MAX_OFFERS)
        if np.ptp(fitted.prices) == 0:
            raise ValueError("choosing prices needs a posterior fitted on two or more prices")
    cost = 0.0 if unit_cost is None else float(checks.positive("unit_cost", unit_cost))
    cells = fitted.periods * max(len(fitted.prices), offers or 0)
    if cells > _MAX_CELLS:
        raise ValueError(f"design is limited to {_MAX_CELLS:,} periods × prices, not {cells:,}")
    demand = posterior.demand[:: -(-len(posterior.demand) * cells // _MOST_VALUES)]

    ladder = _Ladder(fitted.prices, demand)
    stock = ladder.best_stock(cost) if cost else int(fitted.stock)
    if offers is not None:
        curves = _Curves.through(ladder)
        places, stocks = _optimise(curves, _starts(curves, ladder, stock, offers), stock, cost)
        found = (curves.ladder(each) for each in np.sort(places))
        ladder = max(
            zip(found, stocks, strict=True),
            key=lambda pair: pair[0].solve(pair[1]).value.mean() - cost * pair[1],
        )[0]
        stock = ladder.best_stock(cost) if cost else stock

    lp = ladder.solve(stock)
    if not lp.converged.all():
        raise ValueError("some posterior draws of demand are too large to plan for; fit more data")
    prices = np.clip(ladder.prices, fitted.prices.min(), fitted.prices.max())
    problem = Problem(prices=prices, periods=fitted.periods, stock=stock)
    return Design(problem, *_summary(lp.value, cost * stock), *_summary(lp.bid_price))


_solve_draws = jax.jit(jax.vmap(solve_lp, in_axes=(0, None, None)))


class _Ladder(NamedTuple):
    prices: Float[Tensor, " K"]
    demand: Float[Tensor, "draw T K"]

    def solve(self, stock: float) -> LPSolution:
        return jax.device_get(_solve_draws(self.demand, self.prices, np.float32(stock)))

    def best_stock(self, cost: float) -> int:
        """Profit is concave in stock, so buy until the next unit's bid price is below its cost."""

        def enough(stock: int) -> bool:
            return bool(self.solve(stock + 0.5).bid_price.mean() <= cost)

        return bisect.bisect_left(range(MAX_STOCK), True, key=enough)


class _Curves(NamedTuple):
    """Each draw's log demand as a piecewise cubic in price: smooth, and it never overshoots."""

    knots: Float[Tensor, " N"]
    cubics: Float[Tensor, "draw T N-1 4"]  # in the share of the way from one knot to the next

    @classmethod
    def through(cls, ladder: _Ladder) -> "_Curves":
        knots, which = np.unique(ladder.prices, return_inverse=True)
        same = which[:, None] == np.arange(len(knots))
        logs = np.log(np.maximum(ladder.demand, 1e-20)) @ (same / same.sum(axis=0))
        cubics = PchipInterpolator(knots, logs, axis=-1).c.transpose(2, 3, 1, 0)
        return cls(*jax.device_put((knots, cubics * np.diff(knots)[:, None] ** [3, 2, 1, 0])))

    @jax.jit
    def ladder(self, places: Float[Array, " K"]) -> _Ladder:
        """Places run from 0 to 1 evenly over the knots, so steps suit any units and spacing."""
        spans = len(self.knots) - 1
        span = jnp.minimum((places * spans).astype(int), spans - 1)
        share = places * spans - span
        log_demand = jnp.polyval(jnp.moveaxis(self.cubics[:, :, span], -1, 0), share)
        return _Ladder(self.knots[span] + share * jnp.diff(self.knots)[span], jnp.exp(log_demand))


def _starts(curves: _Curves, fitted: _Ladder, stock: int, offers: int) -> Float[np.ndarray, "S K"]:
    """An even ladder, then quantiles of the prices that earn on the fitted one.

    A price that no plan offers has no gradient, so where it starts matters.
    """
    knots = np.asarray(curves.knots)
    places = np.linspace(0, 1, len(knots))
    earned = (fitted.solve(max(stock, 1)).x * fitted.demand).mean(axis=(0, 1)) * fitted.prices
    weights = np.bincount(np.unique(fitted.prices, return_inverse=True)[1], earned) + 1e-30
    levels = np.sort(np.random.default_rng(0).random((_STARTS - 1, offers)))
    levels[0] = (np.arange(offers) + 0.5) / offers
    edges = np.r_[0, (places[1:] + places[:-1]) / 2, 1]
    even = np.interp(np.linspace(knots[0], knots[-1], offers), knots, places)
    return np.vstack([even, np.interp(levels, np.r_[0, weights.cumsum() / weights.sum()], edges)])


_AdamCarry = tuple[tuple[Array, Array], optax.OptState]


@jax.jit
def _optimise(
    curves: _Curves, starts: Float[Tensor, "S K"], stock: Float[Array, ""], cost: Float[Array, ""]
) -> tuple[Float[Array, "S K"], Float[Array, " S"]]:
    """Adam from each start, on a few draws a step. Stock moves only if it has a cost."""
    optimiser = optax.adam(optax.cosine_decay_schedule(_RATE, _STEPS), b2=0.95, eps=1e-20)
    scale = curves.knots[-1] * jnp.maximum(stock, 1)

    def units(growth: Array) -> Array:
        return jnp.where(cost > 0, jnp.maximum(stock, 1) * jnp.exp(growth), stock)

    def loss(choice: tuple[Array, Array], batch: _Curves) -> Float[Array, ""]:
        prices, demand = batch.ladder(choice[0])
        revenue = _solve_draws(demand, prices, units(choice[1])).value.mean()
        return (cost * units(choice[1]) - revenue) / scale

    def step(index: Array, carry: _AdamCarry) -> _AdamCarry:
        choice, state = carry
        draws = (index * _BATCH + jnp.arange(_BATCH)) % len(curves.cubics)
        batch = curves._replace(cubics=curves.cubics[draws])
        updates, state = optimiser.update(jax.vmap(jax.grad(loss), (0, None))(choice, batch), state)
        places, growth = optax.apply_updates(choice, updates)
        return (optax.projections.projection_box(places, 0, 1), growth), state

    choice = starts, jnp.zeros(len(starts))
    places, growth = jax.lax.fori_loop(0, _STEPS, step, (choice, optimiser.init(choice)))[0]
    return places, units(growth)


def _summary(draws: Float[Tensor, " draw"], less: float = 0) -> tuple[float, tuple[float, float]]:
    draws = draws.astype(float) - less
    return float(draws.mean()), tuple(np.quantile(draws, [0.05, 0.95]).tolist())
