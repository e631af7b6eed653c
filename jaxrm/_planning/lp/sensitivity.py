"""Implicit derivatives of an interior-point solution.

Each function returns the plan and bid prices that it was given, now as functions of the LP: they
move so that the optimality conditions keep holding. The interior-point steps are never traced.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxrm._planning.lp.interior import Scaled, centred
from jaxrm._planning.lp.lanes import combine, times
from jaxrm._planning.lp.solver import implicit_root


def _stay_tied(bid: Array, revenue: Array, use: Array, lever: Array, binds: Array) -> Array:
    return combine(revenue - times(use, bid * binds), lever)


def _stay_full(
    shift: Array, use: Array, stock: Array, x: Array, lever: Array, binds: Array
) -> Array:
    return binds * (combine(x + times(lever, shift), use) - stock)


def follow_exact(
    x: Float[Array, "J T"],
    bid: Float[Array, " R"],
    weight: Float[Array, "J T"],
    lp: Scaled,
    stock: Float[Array, " R"],
) -> tuple[Float[Array, "J T"], Float[Array, " R"]]:
    """The offers in use (those with `weight`) stay tied, and the stocks that bind stay used up."""
    binds = (bid > 0).astype(x.dtype)
    lever = weight[..., None] * centred(jax.lax.stop_gradient(lp.use), weight) * binds
    bid = implicit_root(_stay_tied, bid, (lp.revenue, lp.use, lever, binds))
    shift = implicit_root(_stay_full, jnp.zeros_like(bid), (lp.use, stock, x, lever, binds))
    return x + times(lever, shift), bid * binds


def _softmax_plan(bid: Array, lp: Scaled, solved: tuple[Array, Array, Scaled]) -> Array:
    """softmax(margin / temperature), from changes in the margins: whole ones round too coarsely."""
    log_x, old_bid, old = solved
    assert lp.temperature is not None
    assert old.temperature is not None
    cost_change = lp.use * (bid - old_bid) * (old_bid > 0) + (lp.use - old.use) * old_bid
    change = lp.revenue - old.revenue - cost_change.sum(axis=-1)
    in_use: Bool[Array, "J T"] = jnp.isfinite(log_x)
    log_x = jnp.where(in_use, log_x, 0)
    logits = log_x + (change - (lp.temperature - old.temperature) * log_x) / lp.temperature
    return jax.nn.softmax(logits, axis=0, where=in_use)


def _stay_full_smoothly(
    bid: Array, lp: Scaled, stock: Array, solved: tuple[Array, Array, Scaled]
) -> Array:
    return (solved[1] > 0) * (combine(_softmax_plan(bid, lp, solved), lp.use) - stock)


def follow_smoothed(
    x: Float[Array, "J T"],
    bid: Float[Array, " R"],
    weight: Float[Array, "J T"],
    lp: Scaled,
    stock: Float[Array, " R"],
) -> tuple[Float[Array, "J T"], Float[Array, " R"]]:
    """The plan stays a softmax of the margins, and the stocks that bind stay used up."""
    solved = jnp.log(jnp.where(weight > 0, x, 0)), bid, jax.lax.stop_gradient(lp)
    moved = implicit_root(_stay_full_smoothly, bid, (lp, stock, solved))
    plan = _softmax_plan(moved, lp, solved)
    return x + (plan - jax.lax.stop_gradient(plan)), moved * (bid > 0)
