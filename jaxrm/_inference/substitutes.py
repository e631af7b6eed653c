"""What a posterior of customers who choose says of sales at any prices."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrm._core import checks
from jaxrm._core.arrays import Numbers
from jaxrm._core.lazy import pandas as pd
from jaxrm._inference.draws import Drawn
from jaxrm._inference.target import Target
from jaxrm._model.choice import NEVER
from jaxrm._model.program import Latents

Weights = Float[np.ndarray, "K M"]  # on each product's utilities along its ladder


def sales(posterior: Drawn, prices: Numbers, period: int | None) -> Float[np.ndarray, "draw M"]:
    prices, periods = _checked(posterior, prices, period)
    value, _ = _weights(posterior, prices)
    return posterior.at_draws(_sales, value, ~np.isnan(prices), periods)


def elasticities(posterior: Drawn, prices: Numbers | None, period: int | None) -> "pd.DataFrame":
    ladders = posterior.problem.prices
    prices, periods = _checked(
        posterior, np.median(ladders, 0) if prices is None else prices, period
    )
    is_open, (value, slope) = ~np.isnan(prices), _weights(posterior, prices)
    moves = is_open & slope.any(axis=0)
    if not moves.any():
        raise ValueError("an elasticity needs a product that is open, and has two different prices")
    draws = posterior.at_draws(
        _elasticities, value, slope * np.nan_to_num(prices), is_open, periods
    )
    pairs = np.flatnonzero(is_open), np.flatnonzero(moves)
    index = pd.MultiIndex.from_product(pairs, names=["sales of", "price of"])
    table = pd.DataFrame(draws[:, pairs[0][:, None], pairs[1]].reshape(len(draws), -1), None, index)
    return table.describe([0.05, 0.95]).T[["mean", "std", "5%", "95%"]]


def _checked(
    posterior: Drawn, prices: Numbers, period: int | None
) -> tuple[Float[np.ndarray, " M"], Float[np.ndarray, " T"]]:
    """The prices, and how much each period counts."""
    problem = posterior.problem
    if posterior.bound.choice is None:
        raise ValueError("this needs customers who choose: fit DemandModel(priors.substitutes())")
    try:
        given = np.array(prices, float)
    except (TypeError, ValueError):
        given = np.zeros(())
    if given.shape != problem.prices.shape[1:] or np.isinf(given).any() or (given < 0).any():
        raise ValueError(
            f"prices must be {problem.prices.shape[1]} numbers, one a product, with NaN for one "
            f"that is closed; not {prices!r}"
        )
    if period is None:
        return given, np.full(problem.periods, 1 / problem.periods)
    period = checks.whole_number("period", period, most=problem.periods)
    return given, (np.arange(1, problem.periods + 1) == period) * 1.0


def _weights(posterior: Drawn, prices: Float[np.ndarray, " M"]) -> tuple[Weights, Weights]:
    """For the utility at these prices, and its slope. It is linear between a ladder's prices."""
    ladders = np.asarray(posterior.problem.prices, float)
    value, slope = np.zeros((2, *ladders.shape))
    for product in np.flatnonzero(~np.isnan(prices)):
        price, (knots, first) = prices[product], np.unique(ladders[:, product], return_index=True)
        if len(knots) == 1:
            if not np.isclose(price, knots[0]):
                raise ValueError(
                    f"product {product} was fitted at the one price {knots[0]:g}, which says "
                    f"nothing of {price:g}"
                )
            value[first, product] = 1
            continue
        # At a price of the ladder, the slope is the mean of those on its two sides.
        for side in "left", "right":
            high = np.searchsorted(knots, price, side).clip(1, len(knots) - 1)  # type: ignore[call-overload]
            ends, gap = first[[high - 1, high]], knots[high] - knots[high - 1]
            value[ends, product] += (
                np.array([knots[high] - price, price - knots[high - 1]]) / gap / 2
            )
            slope[ends, product] += np.array([-1, 1]) / gap / 2
    return value, slope


def _sales(
    target: Target, latents: Latents, value: Array, is_open: Bool[Array, " M"], periods: Array
) -> Float[Array, " M"]:
    choice = target.forecast(latents).choice
    assert choice is not None
    utility = jnp.where(is_open & choice.considers, (choice.utility * value).sum(axis=2), NEVER)
    shares = jax.nn.softmax(jnp.pad(utility, ((0, 0), (0, 0), (0, 1))))[..., :-1]
    return (periods[:, None] * (choice.arrivals[..., None] * shares).sum(axis=1)).sum(axis=0)


def _elasticities(
    target: Target, latents: Latents, value: Array, slope: Array, is_open: Array, periods: Array
) -> Float[Array, "M M"]:
    def at(change: Float[Array, " M"]) -> Float[Array, " M"]:  # in each log price
        return jnp.log(_sales(target, latents, value + change * slope, is_open, periods))

    return jax.jacfwd(at)(jnp.zeros(len(is_open)))
