"""The LP on several resources, and the smoothed LP: scale it, solve it, and tidy the answer."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from jaxrm._planning.lp.interior import Point, Scaled, solve_scaled, tolerances
from jaxrm._planning.lp.lanes import combine
from jaxrm._planning.lp.sensitivity import follow_exact, follow_smoothed


def _entropy(x: Float[Array, "K T"]) -> Float[Array, " T"]:
    """Each period's entropy, with closing as one more choice."""
    offered = x.sum(axis=0)
    closing = (1 - offered) * jnp.log1p(-jnp.where(offered < 1, offered, 0))
    return -(x * jnp.log(jnp.where(x > 0, x, 1))).sum(axis=0) - closing


@jax.custom_jvp
def _value(
    x: Array, bid: Array, revenue: Array, use: Array, stock: Array, temperature: Array | None
) -> Float[Array, ""]:
    """The objective at the optimum. Its derivatives are the Lagrangian's (the envelope theorem)."""
    return (x * revenue).sum() + (0 if temperature is None else temperature * _entropy(x).sum())


@_value.defjvp
def _value_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    x, bid, *_ = primals
    *_, revenue, use, stock, temperature = tangents
    change = (x * revenue).sum() + (bid * (stock - combine(x, use))).sum()
    change += 0 if temperature is None else temperature * _entropy(x).sum()
    return _value(*primals), change


def _with_closing(array: Array, fill: float = 0) -> Array:
    return jnp.concatenate([array, jnp.full_like(array[:1], fill)])


def _tidy(point: Point, reach: Float[Array, "J T"], lp: Scaled) -> tuple[Array, Array, Array]:
    """The plan and bid prices without the traces that an interior point leaves on unused choices.

    Also a weight that is positive on the choices in use.
    """
    share = point.x / reach
    loss = point.loss if lp.temperature is None else point.loss - lp.temperature
    scale = (point.x * abs(lp.revenue)).sum() / reach.shape[1]
    in_use = (share * scale >= loss * reach) | (point.x == point.x.max(axis=0))
    trace = 2 * tolerances(share.dtype)[0]
    x = jnp.where(in_use | (share > trace), point.x, 0)
    x /= x.sum(axis=0)
    binds = point.bid > point.spare * jnp.minimum(scale, trace**0.5)
    return x, jnp.where(binds, point.bid, 0), jnp.where(in_use, x * reach, 0)


def _price_empty(
    x: Float[Array, "K T"],
    bid: Float[Array, " R"],
    revenue: Float[Array, "K T"],
    use: Float[Array, "K T R"],
    empty: Bool[Array, " R"],
) -> Float[Array, " R"]:
    """Give each empty resource the least bid price that rules out every offer that needs it."""
    margin = revenue - (use * bid).sum(axis=-1)
    gain = margin - (x * margin).sum(axis=0)
    needed = empty & (use > 0)
    per_unit = jnp.where(needed, gain[..., None], 0) / jnp.where(needed, use, 1)
    return jnp.where(empty, jnp.maximum(per_unit.max(axis=(0, 1)), 0), bid)


def solve_network(
    revenue: Float[Array, "T K"],
    use: Float[Array, "T K R"],
    stock: Float[Array, " R"],
    planned: Bool[Array, " T"],
    temperature: Float[Array, ""] | None,
) -> tuple[Float[Array, "T K"], Float[Array, ""], Float[Array, " R"], Bool[Array, ""]]:
    """The plan, its value, a bid price per resource, and whether the solver converged."""
    revenue, use = revenue.T, use.swapaxes(0, 1)
    eps = jnp.finfo(revenue.dtype).eps
    # An offer's reach is the most probability that the stock lets it have.
    reach = stop_gradient(jnp.where(use > stock, stock / use, 1).min(axis=-1))
    allowed = (reach > 0) & (revenue > 0 if temperature is None else planned)
    # An offer of less reach than eps takes none of its period's time, so shrinking it changes
    # nothing, and keeps the solver's numbers in range.
    shrink = jnp.where(allowed, jnp.minimum(reach / eps, 1), 0)
    worth = reach * revenue
    reach = jnp.where(allowed, jnp.maximum(reach, eps), 1)
    if temperature is not None:
        worth += temperature * reach * (1 - jnp.log(reach))
    money = stop_gradient(jnp.where(allowed, worth, 0).max(axis=0).sum())
    money = jnp.where(money > 0, money, 1 if temperature is None else stop_gradient(temperature))
    units = stop_gradient(jnp.where(stock > 0, stock, 1))

    warmth = None if temperature is None else jnp.maximum(temperature / money, eps**2)
    penalty = 1 / len(planned) + (0 if warmth is None else 50 * warmth)
    lp = Scaled(
        _with_closing(jnp.where(allowed, shrink * revenue / money, -penalty)),
        _with_closing(shrink[..., None] * use / units),
        warmth,
    )
    point, converged = solve_scaled(lp)
    x, bid, weight = _tidy(point, _with_closing(reach, 1), stop_gradient(lp))
    fit = stop_gradient(1 / jnp.maximum(combine(x, lp.use).max(), 1))
    follow = follow_exact if temperature is None else follow_smoothed
    x, bid = follow(x, bid, weight, lp, stock / units)

    x = x[:-1] * shrink * fit
    bid = _price_empty(x, bid * money / units, revenue, use, stock == 0)
    return x.T, _value(x, bid, revenue, use, stock, temperature), bid, converged | ~allowed.any()
