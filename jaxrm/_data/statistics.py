"""A history reduced to fixed-size arrays, so that late seasons cost no more than early ones."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

MAX_SELL_OUTS = 4096  # different (cell, stock) pairs in a simulated trial
_BLOCK = 16
_Sum = TypeVar("_Sum")


class KahanSum(NamedTuple):
    """A compensated (Kahan) sum. A plain float32 sum stops counting at 2^24."""

    value: Float[Array, "*N"]
    error: Float[Array, "*N"]

    @classmethod
    def zeros(cls, shape: tuple[int, ...]) -> "KahanSum":
        return cls(jnp.zeros(shape), jnp.zeros(shape))

    def add(self, term: Float[Array, "*N"]) -> "KahanSum":
        corrected = term - self.error
        value = self.value + corrected
        return KahanSum(value, (value - self.value) - corrected)


class SellOuts(NamedTuple):
    """How often each cell sold out with each stock. Entries fill from the front."""

    cell: Int[Array, " E"]
    stock: Int[Array, " E"]
    times: Int[Array, " E"]
    used: Int[Array, ""]

    @classmethod
    def empty(cls, capacity: int) -> "SellOuts":
        zeros = jnp.zeros(-(-max(capacity, 1) // _BLOCK) * _BLOCK, int)
        return cls(zeros, zeros + 1, zeros, jnp.zeros((), int))

    @classmethod
    def where(cls, sold_out: Bool[Array, " N"], stock: Float[Array, " N"]) -> "SellOuts":
        """An entry for each of these cells that sold out."""
        size, used = -(-len(stock) // _BLOCK) * _BLOCK, sold_out.sum()
        (cell,), times = jnp.nonzero(sold_out, size=size), (jnp.arange(size) < used).astype(int)
        return cls(cell, jnp.maximum(stock[cell], 1).astype(int), times, used)

    def add(
        self, cell: Int[Array, ""], stock: Int[Array, ""], seen: Bool[Array, ""]
    ) -> tuple["SellOuts", Bool[Array, ""]]:
        """The table with one more sell-out if `seen`, and whether that found no room."""
        capacity = len(self.cell)
        match = (self.cell == cell) & (self.stock == stock)
        slot = jnp.minimum(jnp.where(match, jnp.arange(capacity), capacity).min(), self.used)
        fits = seen & (slot < capacity)
        where = jnp.where(fits, slot, capacity)
        table = SellOuts(
            self.cell.at[where].set(cell, mode="drop"),
            self.stock.at[where].set(stock, mode="drop"),
            self.times.at[where].add(1, mode="drop"),
            self.used + (fits & (slot == self.used)),
        )
        return table, seen & ~fits

    def total(self, term: Callable[[Array, Array, Array], _Sum], like: _Sum) -> _Sum:
        """Add up `term(cell, stock, times)` over the blocks in use, so spare room costs nothing."""

        def add(index: Array, so_far: _Sum) -> _Sum:
            block = (column.reshape(-1, _BLOCK)[index] for column in self[:3])
            return jax.tree.map(jnp.add, so_far, term(*block))

        zero = jax.tree.map(lambda each: jnp.zeros(jnp.shape(each)), like)
        return jax.lax.fori_loop(0, (self.used + _BLOCK - 1) // _BLOCK, add, zero)


class Statistics(NamedTuple):
    """All that a likelihood needs of a history.

    Attributes:
        exposure: How often each cell's demand was seen uncensored.
        total: The sum of those demands.
        extra: What the likelihood needs beyond these, if anything.
        sell_outs: The censored observations, or None where there can be none.
    """

    exposure: Int[Array, "P K *M"]
    total: KahanSum
    extra: PyTree[Array]
    sell_outs: SellOuts | None

    @property
    def average(self) -> Float[Array, "P K *M"]:
        return self.total.value / jnp.maximum(self.exposure, 1)
