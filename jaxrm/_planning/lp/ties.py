"""The one plan of an LP on one resource that is returned, where several are optimal.

Offers tie if their margins at the bid price differ by no more than rounding. Each period starts at
its tied offer that sells least. The stock that is left goes to the latest periods first, so prices
fall late and only one period mixes two of them. That loses less to chance than any blend: strong
demand meets high prices, and a sell-out cuts off the cheapest sales.

Where the tie is between a price and closing, the tied periods are all open equally often. A
learner's draws do tie in that way, and to favour some periods would leave the others unexplored.

Arrays are laid out [T, K, *lanes]; see `batch_last`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrm._core.pytrees import select

_ROUNDING = 32  # in units of the last place, of an offer's revenue
_UNROLL = 16  # offers that are compared in one kernel
_SHORT_SEASON = 64  # up to here, a product with a triangle is the quickest cumulative sum

ByPeriod = Float[Array, "T *lanes"]


class Pick(NamedTuple):
    offer: Int[Array, "T *lanes"]  # an index, or K if the period is closed
    use: ByPeriod


class Mixture(NamedTuple):
    """A plan: the offers `over` with probability `share`, and otherwise `under`."""

    over: Int[Array, "T *lanes"]
    under: Int[Array, "T *lanes"]
    share: Float[Array, "*lanes"]

    def offered(self, offers: int) -> tuple[Bool[Array, "T K"], Bool[Array, "T K"]]:
        return self.over[:, None] == np.arange(offers), self.under[:, None] == np.arange(offers)

    def chances(self, offers: int) -> Float[Array, "T K"]:
        over, under = self.offered(offers)
        return jnp.where(over, jnp.where(under, 1, self.share), jnp.where(under, 1 - self.share, 0))


def total(array: ByPeriod) -> Float[Array, "*lanes"]:
    """The sum over periods. `sum` would fuse with a choice among offers, nine times as slowly."""
    return jnp.tensordot(jnp.ones(len(array), array.dtype), array, 1, precision="highest")


def least_margin(price: Array, use: Array, bid: Array) -> Array:
    """An offer's margin, less what rounding may have added."""
    return (price * (1 - _ROUNDING * jnp.finfo(use.dtype).eps) - bid) * use


def needs_mixing(
    mean: Float[Array, "T K *lanes"],
    prices: Float[Array, "P K *lanes"],
    bid: Float[Array, "*lanes"],
    floor: ByPeriod,
    least: Pick,
    most: Pick,
) -> Bool[Array, "*lanes"]:
    """False where `mix` would only blend `least` with `most`, as it does for nearly all draws."""

    def count(k: Int[Array, ""], so_far: ByPeriod) -> ByPeriod:
        return so_far + _offer(k, mean, prices, bid, floor)[1]

    offers, closing, differ = mean.shape[1], (floor <= 0), least.offer != most.offer
    tied = jax.lax.fori_loop(0, offers, count, closing.astype(mean.dtype), unroll=_UNROLL)
    # One period may mix two prices, or any number may mix a price with closing.
    strain = jnp.where(differ, jnp.where(least.use > 0, len(mean), 1), 0)
    return total(jnp.where(tied == 1 + differ, strain, 2 * len(mean)).astype(mean.dtype)) > len(
        mean
    )


def mix(
    mean: Float[Array, "T K *lanes"],
    prices: Float[Array, "P K *lanes"],
    stock: Float[Array, "*lanes"],
    bid: Float[Array, "*lanes"],
    floor: ByPeriod,
    least: Pick,
    most: Pick,
) -> Mixture:
    """The plan at the optimal bid price. The arguments are those of `tied_offers`."""
    least, most, extra = tied_offers(mean, prices, bid, floor, least, most)
    slack, onward = stock - total(least.use), _from_the_end(extra)
    # If rounding lets every period have its extra sales, the earliest still counts as mixing.
    room = slack.clip(0, onward[0] * (1 - _ROUNDING * jnp.finfo(mean.dtype).eps))
    later = jnp.concatenate([onward[1:], jnp.zeros_like(onward[:1])])
    equally = total(jnp.where(least.use > 0, extra, 0)) == 0
    whole = (extra > 0) & (onward <= room) & ~equally
    part = (extra > 0) & ((later <= room) | equally) & ~whole
    wanted = total(jnp.where(part, extra, 0))
    share = (slack - total(jnp.where(whole, extra, 0))) / jnp.where(wanted > 0, wanted, 1)
    return Mixture(
        jnp.where(whole | part, most.offer, least.offer),
        jnp.where(whole, most.offer, least.offer),
        share.clip(0, 1),
    )


def tied_offers(
    mean: Float[Array, "T K *lanes"],
    prices: Float[Array, "P K *lanes"],
    bid: Float[Array, "*lanes"],
    floor: ByPeriod,
    least: Pick,
    most: Pick,
) -> tuple[Pick, Pick, ByPeriod]:
    """Those that sell least and most at the optimal bid price, and the sales between them.

    `floor` is the `least_margin` of each period's best offer. The search starts at `least` and
    `most`.
    """
    offers = mean.shape[1]

    def widen(k: Int[Array, ""], found: tuple[Pick, Pick]) -> tuple[Pick, Pick]:
        (use, tied), (least, most) = _offer(k, mean, prices, bid, floor), found
        other = Pick(jnp.int32(k), use)
        return (
            select(tied & (use < least.use), other, least),
            select(tied & (use > most.use), other, most),
        )

    least = select(floor > 0, least, Pick(jnp.int32(offers), jnp.zeros_like(floor)))
    least, most = jax.lax.fori_loop(0, offers, widen, (least, most), unroll=min(offers, _UNROLL))
    return least, most, jnp.where(bid > 0, jnp.maximum(most.use - least.use, 0), 0)


def _offer(
    k: Int[Array, ""], mean: Array, prices: Array, bid: Array, floor: ByPeriod
) -> tuple[ByPeriod, Bool[Array, "T *lanes"]]:
    """What offer k sells, and whether it ties with the best."""
    use, price = (jax.lax.dynamic_index_in_dim(x, k, 1, keepdims=False) for x in (mean, prices))
    margin = (price * (1 + _ROUNDING * jnp.finfo(mean.dtype).eps) - bid) * use
    return use, (use > 0) & (price > 0) & (margin >= jnp.maximum(floor, 0))


def _from_the_end(array: ByPeriod) -> ByPeriod:
    """The total of each period and all later ones."""
    if len(array) > _SHORT_SEASON:
        return jax.lax.cumsum(array, reverse=True)
    later = np.tri(len(array), dtype=array.dtype).T
    return jnp.tensordot(later, array, 1, precision="highest")
