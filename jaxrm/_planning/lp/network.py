"""The LP on several resources, and the smoothed LP: scale it, solve it, and tidy the answer."""

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from jaxrm._planning.lp.interior import PrimalDual, ScaledLP, solve_scaled, tolerances
from jaxrm._planning.lp.sensitivity import follow_exact, follow_smoothed
from jaxrm._planning.lp.use import Use


def _entropy(x: Float[Array, "K C"]) -> Float[Array, " C"]:
    """Each cell's entropy, with closing as one more choice."""
    offered = x.sum(axis=0)
    closing = (1 - offered) * jnp.log1p(-jnp.where(offered < 1, offered, 0))
    return -(x * jnp.log(jnp.where(x > 0, x, 1))).sum(axis=0) - closing


_ValueArguments = tuple[Array, Array, Array, Use, Array, Array | None]


@jax.custom_jvp
def _value(
    x: Array, bid: Array, revenue: Array, use: Use, stock: Array, temperature: Array | None
) -> Float[Array, ""]:
    """The objective at the optimum. Its derivatives are the Lagrangian's (the envelope theorem)."""
    return (x * revenue).sum() + (0 if temperature is None else temperature * _entropy(x).sum())


@_value.defjvp
def _value_jvp(primals: _ValueArguments, tangents: _ValueArguments) -> tuple[Array, Array]:
    x, bid, _, use, *_ = primals
    *_, revenue, use_change, stock, temperature = tangents
    _, used = jax.jvp(lambda use: use.total(x), (use,), (use_change,))
    change = (x * revenue).sum() + (bid * (stock - used)).sum()
    change += 0 if temperature is None else temperature * _entropy(x).sum()
    return _value(*primals), change


def _with_closing(array: Array, fill: float = 0) -> Array:
    return jnp.concatenate([array, jnp.full_like(array[:1], fill)])


def _tidy(
    point: PrimalDual, reach: Float[Array, "J C"], lp: ScaledLP
) -> tuple[Array, Array, Array]:
    """The plan and bid prices without the traces that an interior point leaves on unused choices.

    Also a weight that is positive on the choices in use.
    """
    share = point.x / reach
    reduced_cost = (
        point.reduced_cost if lp.temperature is None else point.reduced_cost - lp.temperature
    )
    scale = (point.x * abs(lp.revenue)).sum() / reach.shape[1]
    in_use = (share * scale >= reduced_cost * reach) | (point.x == point.x.max(axis=0))
    trace = 2 * tolerances(share.dtype)[0]
    x = jnp.where(in_use | (share > trace), point.x, 0)
    x /= x.sum(axis=0)
    binds = point.bid > point.slack * jnp.minimum(scale, trace**0.5)
    return x, jnp.where(binds, point.bid, 0), jnp.where(in_use, x * reach, 0)


def _price_empty(
    x: Float[Array, "K C"],
    bid: Float[Array, " R"],
    revenue: Float[Array, "K C"],
    use: Use,
    empty: Bool[Array, " R"],
) -> Float[Array, " R"]:
    """Give each empty resource the least bid price that rules out every offer that needs it."""
    margin = revenue - use.cost(bid)
    gain = margin - (x * margin).sum(axis=0)
    return jnp.where(empty, use.most_per_unit(gain), bid)


def solve_coupled(
    revenue: Float[Array, "K C"],
    use: Use,
    stock: Float[Array, " R"],
    planned: Bool[Array, " C"],
    temperature: Float[Array, ""] | None,
) -> tuple[Float[Array, "K C"], Float[Array, ""], Float[Array, " R"], Bool[Array, ""]]:
    """The plan, its value, a bid price per resource, and whether the solver converged."""
    eps = jnp.finfo(revenue.dtype).eps
    # An offer's reach is the most probability that the stock lets it have.
    reach = stop_gradient(use).most_probability(stop_gradient(stock))
    allowed = (reach > 0) & (revenue > 0 if temperature is None else planned)
    # An offer of less reach than eps takes none of its cell's probability, so shrinking it changes
    # nothing, and keeps the solver's numbers in range.
    shrink = jnp.where(allowed, jnp.minimum(reach / eps, 1), 0)
    worth = reach * revenue
    reach = jnp.where(allowed, jnp.maximum(reach, eps), 1)
    if temperature is not None:
        worth += temperature * reach * (1 - jnp.log(reach))
    money_unit = stop_gradient(jnp.where(allowed, worth, 0).max(axis=0).sum())
    money_unit = jnp.where(
        money_unit > 0, money_unit, 1 if temperature is None else stop_gradient(temperature)
    )
    units = stop_gradient(jnp.where(stock > 0, stock, 1))

    scaled_temperature = (
        None if temperature is None else jnp.maximum(temperature / money_unit, eps**2)
    )
    penalty = 1 / len(planned) + (0 if scaled_temperature is None else 50 * scaled_temperature)
    scaled = use.scaled(shrink).in_units(units)
    lp = ScaledLP(
        _with_closing(jnp.where(allowed, shrink * revenue / money_unit, -penalty)),
        scaled._replace(amount=_with_closing(scaled.amount)),
        scaled_temperature,
    )
    point, converged = solve_scaled(lp)
    x, bid, weight = _tidy(point, _with_closing(reach, 1), stop_gradient(lp))
    fit = stop_gradient(1 / jnp.maximum(lp.use.total(x).max(), 1))
    follow = follow_exact if temperature is None else follow_smoothed
    x, bid = follow(x, bid, weight, lp, stock / units)

    x = x[:-1] * shrink * fit
    bid = _price_empty(x, bid * money_unit / units, revenue, use, stock == 0)
    return x, _value(x, bid, revenue, use, stock, temperature), bid, converged | ~allowed.any()
