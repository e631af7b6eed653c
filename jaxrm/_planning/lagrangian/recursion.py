"""The dynamic programmes of all resources at once, and their gradient in the shares.

A step brings each resource at most one request, from one of its slots. Tables of stock are laid out
[R, N] for 1 to N units, so that the innermost loop runs along the stock. Values count from that of
no stock, which is zero unless units can come back.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrm._planning.lagrangian.incidence import Groups

# Written out, a sum over the first axis compiles for CPUs to one vector kernel, several times as
# fast as XLA's own reduction.
_UNROLL = 16
VECTOR = 8  # numbers of levels that are multiples of this leave no scalar remainder


class Requests(NamedTuple):
    """What can arrive in each of S steps, in each slot of each resource."""

    chance: Float[Array, "S K L R"]
    share: Float[Array, "S K L R"]  # what the resource is paid


class Returns(NamedTuple):
    """After each step's sale, at most one of the units that a resource holds comes back."""

    hazard: Float[Array, "S R"]
    held: Float[Array, "R N+1"]  # with 0 to N units left
    final: Float[Array, "R N"]  # the values after the last step

    def chances(
        self, hazard: Float[Array, " R"]
    ) -> tuple[Float[Array, "R 1"], Float[Array, "R N"]]:
        """With no stock, and with 1 to N units. Nothing comes back at the top of the table."""
        chance = jnp.minimum(hazard[:, None] * self.held, 1).at[:, -1].set(0)
        return chance[:, :1], chance[:, 1:]


class Tables(NamedTuple):
    """The solved recursion. The lists have an entry for each size of sale."""

    opening: Float[Array, "R N"]  # values before the first step
    later: Float[Array, "S R N"]  # values after each step
    selling: list[Float[Array, "S R N"]]  # the chance of a sale


def _by_size(array: Float[Array, "S K L R"], groups: Groups) -> list[Float[Array, "S slots R"]]:
    parts = jnp.split(array, np.cumsum([rows for _, rows in groups[:-1]]), axis=2)
    return [part.reshape(len(array), -1, array.shape[-1]) for part in parts]


def _shifted(table: Float[Array, "*A N"], by: int) -> Float[Array, "*A N"]:
    """Entry n is the table's entry n - by, or zero beyond its ends."""
    by = int(np.clip(by, -table.shape[-1], table.shape[-1]))
    edges = [(0, 0, 0)] * (table.ndim - 1) + [(by, -by, 0)]
    return jax.lax.pad(table, jnp.zeros((), table.dtype), edges)


def costs(values: Float[Array, "*A N"], size: int) -> Float[Array, "*A N"]:
    """What a sale of `size` units gives up; infinite where it does not fit."""
    cost = values - _shifted(values, size)
    return cost if size == 1 else jnp.where(np.arange(values.shape[-1]) < size - 1, jnp.inf, cost)


def accepted(chance: Array, share: Array, cost: Float[Array, "R N"]) -> tuple[Array, Array]:
    """The expected margin of the requests that cover their cost, and their chance."""

    def add(totals: tuple[Array, Array], slot: tuple[Array, Array]) -> tuple[tuple, None]:
        chance, margin = slot[0][:, None], slot[1][:, None] - cost
        gain, selling = totals
        return (gain + chance * jnp.maximum(margin, 0), selling + chance * (margin > 0)), None

    zero = jnp.zeros_like(cost)
    return jax.lax.scan(add, (zero, zero), (chance, share), unroll=_UNROLL)[0]


def solve(
    requests: Requests, groups: Groups, levels: int, returns: Returns | None = None
) -> Tables:
    """Work back from the end of the season, for 1 to `levels` units."""

    def step(
        later: Float[Array, "R N"], inputs: tuple[tuple[list[Array], ...], Any]
    ) -> tuple[Array, tuple[Array, list[Array]]]:
        slots, hazard = inputs
        if returns is not None:
            at_none, chance = returns.chances(hazard)
            later += chance * (_shifted(later, -1) - later) - at_none * later[:, :1]
        cost = [costs(later, size) for size, _ in groups]
        # The barrier keeps shifts and slices out of the vector kernel.
        gains, selling = zip(
            *map(accepted, *jax.lax.optimization_barrier((*slots, cost))), strict=True
        )
        # More than one sale a step would make the recursion unstable. That needs chances that add
        # up to over 1, which no bound is given; in a plan, they are scaled down.
        excess = jnp.maximum(sum(selling), 1)
        return later + sum(gains) / excess, (later, [each / excess for each in selling])

    slots: tuple[list[Array], ...] = tuple(_by_size(each, groups) for each in requests)
    final = jnp.zeros((requests.share.shape[-1], levels), requests.share.dtype)
    hazard, final = (None, final) if returns is None else (returns.hazard, final + returns.final)
    opening, by_step = jax.lax.scan(step, final, (slots, hazard), reverse=True)
    return Tables(opening, *by_step)


def acceptance(
    requests: Requests,
    groups: Groups,
    tables: Tables,
    opening: Float[Array, "R N"],
    returns: Returns | None = None,
) -> Float[Array, "S K L R"]:
    """The chance that each request would be accepted, given the chances of each opening stock.

    Times the request's own chance, it is the gradient of the opening value in the request's share.
    The pass forward is the recursion's adjoint, at a fraction of reverse mode's memory.
    """

    def step(stock: Float[Array, "R N"], inputs: tuple[list[Array], Any]) -> tuple[Array, Array]:
        selling, hazard = inputs
        sold = [stock * each for each in selling]
        moved = (_shifted(each, -size) - each for each, (size, _) in zip(sold, groups, strict=True))
        after = stock + sum(moved)
        if returns is not None:
            at_none, chance = returns.chances(hazard)
            reopened = at_none * (1 - after.sum(axis=1, keepdims=True))
            after += jnp.hstack([reopened, (chance * after)[:, :-1]]) - chance * after
        return after, stock

    stock = jax.lax.scan(step, opening, (tables.selling, returns and returns.hazard))[1]
    steps, offers, _, resources = requests.share.shape

    def by_level(table: Float[Array, "S R N"]) -> Float[Array, "N SR"]:
        return table.reshape(steps * resources, -1).T

    def covered(share: Float[Array, "S slots R"], size: int) -> Float[Array, "S K rows R"]:
        share = share.swapaxes(0, 1).reshape(-1, steps * resources)
        levels = by_level(stock), by_level(costs(tables.later, size))
        share, levels = jax.lax.optimization_barrier((share, levels))

        def add(total: Array, level: tuple[Array, Array]) -> tuple[Array, None]:
            return total + jnp.where(share > level[1], level[0], 0), None

        total = jax.lax.scan(add, jnp.zeros_like(share), levels, unroll=VECTOR)[0]
        return jnp.moveaxis(total.reshape(offers, -1, steps, resources), 2, 0)

    shares = zip(_by_size(requests.share, groups), groups, strict=True)
    return jnp.concatenate([covered(share, size) for share, (size, _) in shares], axis=2)
