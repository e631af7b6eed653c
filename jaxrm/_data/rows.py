"""A history kept row by row. Where seasons differ there is no statistic of fixed size."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxrm._core import loops
from jaxrm._core.arrays import JitInput, Tensor

Covariates = Mapping[str, Float[Tensor, "..."]]
EMPTY = -1  # the cell of a product that was closed, or of a slot that holds no row

_LONGEST_BLOCK = 64  # periods
_FEW_BLOCKS = 256


class Cells(NamedTuple):
    """Places on the flattened grid. With `other`, each lies `share` of the way to that cell.

    `shift` is a known amount that is added to the linked mean there, such as a log exposure.
    `sold_out_at` is the count at which a product ran out, where its customers then choose again.
    """

    index: Int[Array, "*N"]  # type: ignore[assignment]
    other: Int[Array, "*N"] | None = None
    share: Float[Array, "*N"] | None = None
    shift: Float[Array, "*N"] | None = None
    sold_out_at: Float[Array, "*N"] | None = None

    @classmethod
    def between(
        cls, grid: Float[Tensor, " K"], periods: int, period: ArrayLike, price: ArrayLike
    ) -> "Cells":
        """Linear in log price between the rising prices of a grid with `periods` rows.

        Beyond the ends it is the line through the first and last prices, which is steadier than
        the last short segment. NumPy arguments give NumPy results.
        """
        xp = jnp if any(isinstance(x, jax.Array) for x in (grid, period, price)) else np
        knots, at = (xp.log(xp.maximum(x, 1e-30)) for x in (grid, price))
        last, outside = len(grid) - 1, (at < knots[0]) | (at > knots[-1])
        above = (at[..., None] > knots).sum(axis=-1)
        right = xp.where(outside, last, xp.clip(above, min(1, last), last))
        left = xp.where(outside, 0, xp.maximum(right - 1, 0))
        share = (at - knots[left]) / xp.where(right > left, knots[right] - knots[left], np.inf)
        start = (xp.minimum(period, periods) - 1) * len(grid)
        return cls(*xp.broadcast_arrays(start + left, start + right, share))


def take(table: Float[Tensor, "C *X"], cells: Cells | None) -> Float[Array, "W *X"]:
    """A table's values at some places. None stands for every cell of the grid."""
    if cells is None:
        return jnp.asarray(table)
    near = jnp.take(table, cells.index, axis=0, mode="clip")
    if cells.other is None or cells.share is None:
        return near
    share = cells.share.reshape(cells.share.shape + (1,) * (table.ndim - 1))
    return near + share * (jnp.take(table, cells.other, axis=0, mode="clip") - near)


class Block(NamedTuple):
    """Rows of one season that share their covariates. A row's products lie side by side.

    Attributes:
        cells: The whole offer of each row.
        count: The demand, or its lower bound where `censored`.
        censored: None if no row can be.
    """

    cells: Cells
    count: Float[Array, "*B W"]  # type: ignore[assignment]
    censored: Bool[Array, "*B W"] | None
    season: Int[Array, "*B"]
    covariates: Covariates


class Rows(NamedTuple):
    """Blocks, which fill from the front. Any number of seasons may be open.

    Attributes:
        used: The blocks after this many are empty, and cost nothing.
        time: Of each season, in usual gaps between seasons. It is infinite until the season opens.
        cursor: The flat slot of each season's next row.
        complete: False once a row has found no room.
    """

    blocks: Block
    used: Int[Array, ""]
    time: Float[Array, " S"]
    cursor: Int[Array, " S"]
    complete: Bool[Array, ""]

    def append(self, row: Block) -> "Rows":
        """With one more row, in a new block if its season's last one is full."""
        (room, width), products = self.blocks.count.shape, len(row.count)
        cursor = self.cursor[row.season]
        opens = cursor % width == 0
        block, first = jnp.divmod(jnp.where(opens, self.used * width, cursor), width)
        complete = self.complete & (block < room) & (row.season < len(self.time) - 1)
        block, slots = jnp.where(complete, block, room), first + np.arange(products)
        by_slot = jax.tree.map(
            lambda table, new: table.at[block, slots].set(new, mode="drop"),
            self.blocks[:3],
            row[:3],
        )

        def label(tables: tuple) -> tuple:
            return jax.tree.map(lambda x, new: x.at[block].set(new, mode="drop"), tables, row[3:])

        # A block has its latest row's season and covariates, which seldom differ from the last's.
        differs = jax.tree.map(lambda x, new: (x[block] != new).any(), self.blocks[3:], row[3:])
        by_block = loops.when(jax.tree.reduce(jnp.logical_or, differs), label, self.blocks[3:])
        is_own = np.arange(len(self.cursor)) == row.season
        return Rows(
            Block._make((*by_slot, *by_block)),
            self.used + (opens & complete),
            self.time,
            jnp.where(is_own, block * width + first + products, self.cursor),
            complete,
        )


def padded_size(size: int, least: int) -> int:
    """The next power of two, so that similar sizes share compiled code."""
    return max(2 ** math.ceil(math.log2(max(size, 1))), least)


def block_length(season: Int[np.ndarray, " N"], periods: int) -> int:
    """The rows in a block: a season's worth, or fewer if most slots would then be empty."""
    lengths = np.bincount(season, minlength=1)
    full = math.ceil(periods / math.ceil(periods / _LONGEST_BLOCK))
    if lengths.sum() > 4 * full * max(int(np.count_nonzero(lengths)), 1):  # periods repeat
        full = _LONGEST_BLOCK
    for length in (full, min(full, 8)):
        if np.ceil(lengths / length).sum() * length <= max(3 * len(season), _FEW_BLOCKS * length):
            return length
    return 1


def pack(
    rows: Block, time: Float[np.ndarray, " S"], length: int, spare_seasons: int, spare_blocks: int
) -> tuple[Rows, Int[np.ndarray, "N M"]]:
    """On the host: `Rows`, and the flat slot of each count. A season keeps its rows' order.

    Args:
        rows: With a first axis over N rows, but for the covariates, which have one over seasons.
        time: Of each season.
        length: The rows in a block.
        spare_seasons: To leave room for.
        spare_blocks: Likewise.
    """
    season, products = np.asarray(rows.season), rows.count.shape[1]
    lengths = np.bincount(season, minlength=len(time))
    blocks = -(-lengths // length)
    starts = (blocks.cumsum() - blocks) * length
    order = np.argsort(season, kind="stable")
    place = np.empty(len(season), int)
    place[order] = np.arange(len(season)) + (starts - lengths.cumsum() + lengths)[season[order]]
    least = _FEW_BLOCKS if len(season) else 16  # so that all small files share compiled code
    room = padded_size(blocks.sum() + spare_blocks, least)
    seasons = padded_size(len(time) + spare_seasons + 1, least)

    def placed(values: Tensor, fill: int = 0) -> JitInput:
        table = np.full((room * length, products), fill, values.dtype)
        table[place] = values
        return table.reshape(room, -1)

    def extended(values: np.ndarray, size: int, fill: float = 0) -> JitInput:
        return np.pad(values, (0, size - len(values)), constant_values=fill)

    owner = extended(np.repeat(np.arange(len(time)), blocks), room)
    cells, count, censored = jax.tree.map(placed, rows[:3])
    cells = cells._replace(index=placed(rows.cells.index, EMPTY))
    covariates = {name: values[owner] for name, values in rows.covariates.items()}
    complete: JitInput = np.True_
    packed = Rows(
        Block(cells, count, censored, owner, covariates),
        blocks.sum(),
        extended(np.asarray(time, float), seasons, np.inf),
        extended((starts + lengths) * products, seasons),
        complete,
    )
    return packed, place[:, None] * products + np.arange(products)
