"""Implicit derivatives of an interior-point solution.

Each function returns the plan and bid prices that it was given, now as functions of the LP: they
move so that the optimality conditions keep holding. The interior-point steps are never traced.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxrm._planning.lp.interior import ScaledLP
from jaxrm._planning.lp.solver import implicit_root
from jaxrm._planning.lp.use import Use


def _tie_residual(bid: Array, revenue: Array, use: Use, response: Use, binds: Array) -> Array:
    return binds * response.total(revenue - use.cost(bid * binds))


def _stock_residual(
    shift: Array, use: Use, stock: Array, x: Array, response: Use, binds: Array
) -> Array:
    return binds * (use.total(x + response.cost(shift * binds)) - stock)


def follow_exact(
    x: Float[Array, "J C"],
    bid: Float[Array, " R"],
    weight: Float[Array, "J C"],
    lp: ScaledLP,
    stock: Float[Array, " R"],
) -> tuple[Float[Array, "J C"], Float[Array, " R"]]:
    """The offers in use (those with `weight`) stay tied, and the stocks that bind stay used up."""
    binds = (bid > 0).astype(x.dtype)
    response = jax.lax.stop_gradient(lp.use).centred(weight).scaled(weight)
    bid = implicit_root(_tie_residual, bid, (lp.revenue, lp.use, response, binds))
    shift = implicit_root(_stock_residual, jnp.zeros_like(bid), (lp.use, stock, x, response, binds))
    return x + response.cost(shift * binds), bid * binds


def _softmax_plan(bid: Array, lp: ScaledLP, solved: tuple[Array, Array, ScaledLP]) -> Array:
    """softmax(margin / temperature), from changes in the margins: whole ones round too coarsely."""
    log_x, old_bid, old = solved
    assert lp.temperature is not None
    assert old.temperature is not None
    _, cost_change = jax.jvp(
        lambda use, bid: use.cost(bid),
        (old.use, old_bid),
        (jax.tree.map(jnp.subtract, lp.use, old.use), (bid - old_bid) * (old_bid > 0)),
    )
    change = lp.revenue - old.revenue - cost_change
    in_use: Bool[Array, "J C"] = jnp.isfinite(log_x)
    log_x = jnp.where(in_use, log_x, 0)
    logits = log_x + (change - (lp.temperature - old.temperature) * log_x) / lp.temperature
    return jax.nn.softmax(logits, axis=0, where=in_use)


def _smoothed_stock_residual(
    bid: Array, lp: ScaledLP, stock: Array, solved: tuple[Array, Array, ScaledLP]
) -> Array:
    return (solved[1] > 0) * (lp.use.total(_softmax_plan(bid, lp, solved)) - stock)


def follow_smoothed(
    x: Float[Array, "J C"],
    bid: Float[Array, " R"],
    weight: Float[Array, "J C"],
    lp: ScaledLP,
    stock: Float[Array, " R"],
) -> tuple[Float[Array, "J C"], Float[Array, " R"]]:
    """The plan stays a softmax of the margins, and the stocks that bind stay used up."""
    solved = jnp.log(jnp.where(weight > 0, x, 0)), bid, jax.lax.stop_gradient(lp)
    moved = implicit_root(_smoothed_stock_residual, bid, (lp, stock, solved))
    plan = _softmax_plan(moved, lp, solved)
    return x + (plan - jax.lax.stop_gradient(plan)), moved * (bid > 0)
