"""A history kept row by row. With a level per season there is no statistic of fixed size."""

import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxrm._core.arrays import JitInput, Tensor

Covariates = Mapping[str, Float[Tensor, "..."]]
EMPTY = -1  # the cell of a slot that holds no row

_WIDEST_BLOCK = 64
_FEWEST_BLOCKS = 256  # so that all small files share compiled code


class Sales(NamedTuple):
    """Sales of one product, as columns in any order.

    Attributes:
        season: From 0, in time order. A season may have no rows.
        period: From 1 to T.
        price: Any positive price. Demand is interpolated between the grid's.
        count: Units sold.
        censored: Whether stock ran out, so that demand was at least `count`.
        covariates: By name, each with a first axis over the seasons.
        time: Each season's time, in usual gaps between seasons. Default: 0, 1, 2, ...
    """

    season: Int[np.ndarray, " N"]
    period: Int[np.ndarray, " N"]
    price: Float[np.ndarray, " N"]
    count: Float[np.ndarray, " N"]  # type: ignore[assignment]
    censored: Bool[np.ndarray, " N"]
    covariates: Mapping[str, Float[np.ndarray, "S ..."]] = MappingProxyType({})
    time: Float[np.ndarray, " S"] | None = None


class Cells(NamedTuple):
    """Places on the flattened grid. With `other`, each lies `share` of the way to that cell.

    `shift` is a known amount that is added to the linked mean there.
    """

    index: Int[Array, "*N"]  # type: ignore[assignment]
    other: Int[Array, "*N"] | None = None
    share: Float[Array, "*N"] | None = None
    shift: Float[Array, "*N"] | None = None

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
        above = sum((at > knot).astype(np.int32) for knot in knots)
        right = xp.where(outside, last, xp.clip(above, min(1, last), last))
        left = xp.where(outside, 0, xp.maximum(right - 1, 0))
        share = (at - knots[left]) / xp.where(right > left, knots[right] - knots[left], np.inf)
        start = (xp.minimum(period, periods) - 1) * len(grid)
        return cls(*xp.broadcast_arrays(start + left, start + right, share))

    def shifted(self, linked: Float[Array, "*N"]) -> Float[Array, "*N"]:
        return linked if self.shift is None else linked + self.shift

    def take(self, table: Float[Tensor, "C *X"]) -> Float[Array, "*N_X"]:
        """A table's values at these places."""
        xp = jnp if isinstance(self.index, jax.Array) else np
        near = xp.take(table, self.index, axis=0, mode="clip")
        if self.other is None or self.share is None:
            return near
        share = self.share.reshape(self.share.shape + (1,) * (table.ndim - 1))
        return near + share * (xp.take(table, self.other, axis=0, mode="clip") - near)


class Rows(NamedTuple):
    """Rows in B blocks of L slots. A block belongs to one season; a season may have several.

    Attributes:
        cells: `EMPTY` in a slot with no row.
        count: The demand, or its lower bound where `censored`.
        censored: None if no row can be.
        season: Each block's. None if block s is season s.
        used: The blocks after this many are empty, and cost nothing.
        covariates: By name, for each of S seasons.
        gap: The time from the season before, and 0 for the first and for spare ones.
    """

    cells: Cells
    count: Float[Array, "B L"]  # type: ignore[assignment]
    censored: Bool[Array, "B L"] | None
    season: Int[Array, " B"] | None
    used: Int[Array, ""]
    covariates: Covariates
    gap: Float[Array, " S"]

    def blocks(self, first: Int[Array, ""], size: int) -> "Rows":
        """Some blocks, with the season and the covariates of each."""
        season = jnp.arange(len(self.count)) if self.season is None else self.season
        cells, count, censored, season = jax.tree.map(
            lambda each: jax.lax.dynamic_slice_in_dim(each, first, size),
            (self.cells, self.count, self.censored, season),
        )
        return Rows(cells, count, censored, season, self.used, self.of_season(season), self.gap)

    def of_season(self, season: Int[Array, "*N"]) -> Covariates:
        return {name: values[season] for name, values in self.covariates.items()}


def padded_size(size: int, least: int) -> int:
    """The next power of two, so that similar sizes share compiled code."""
    return max(2 ** math.ceil(math.log2(max(size, 1))), least)


def block_width(season: Int[np.ndarray, " N"], rows_a_season: int) -> int:
    """A width that suits full seasons, or a smaller one if most slots would then be empty."""
    lengths = np.bincount(season, minlength=1)
    full = math.ceil(rows_a_season / math.ceil(rows_a_season / _WIDEST_BLOCK))
    for width in (full, min(full, 8)):
        if np.ceil(lengths / width).sum() * width <= max(3 * len(season), _FEWEST_BLOCKS * width):
            return width
    return 1


def pack(
    season: Int[np.ndarray, " N"],
    cells: Cells,
    count: Float[Tensor, " N"],
    censored: Bool[Tensor, " N"],
    covariates: Covariates,
    gap: Float[np.ndarray, " S"],
    width: int,
) -> tuple[Rows, Int[np.ndarray, " N"]]:
    """On the host: padded `Rows`, and the flat slot of each row. A season keeps its rows' order."""
    seasons = padded_size(len(gap), _FEWEST_BLOCKS)
    lengths = np.bincount(season, minlength=len(gap))
    blocks = -(-lengths // width)
    order = np.argsort(season, kind="stable")
    spare = (blocks.cumsum() - blocks) * width - (lengths.cumsum() - lengths)
    slot = np.empty(len(season), int)
    slot[order] = np.arange(len(season)) + spare[season[order]]
    room = padded_size(blocks.sum(), _FEWEST_BLOCKS)

    def placed(values: Tensor | None, kind: type, fill: int = 0) -> JitInput:
        if values is None:
            return None
        table: np.ndarray = np.full(room * width, fill, kind)
        table[slot] = values
        return table.reshape(room, width)

    def extended(values: Tensor, size: int, mode: Literal["constant", "edge"]) -> JitInput:
        return np.pad(values, [(0, size - len(values))] + [(0, 0)] * (values.ndim - 1), mode)

    index = np.where(censored & (count == 0), EMPTY, cells.index)  # "at least 0" says nothing
    rows = Rows(
        Cells(
            placed(index, np.int32, EMPTY),
            placed(cells.other, np.int32),
            placed(cells.share, float),
            placed(cells.shift, float),
        ),
        placed(count, float),
        placed(censored, bool) if censored.any() else None,
        extended(np.repeat(np.arange(len(gap), dtype=np.int32), blocks), room, "constant"),
        blocks.sum().astype(np.int32),
        {name: extended(values, seasons, "edge") for name, values in covariates.items()},
        extended(gap, seasons, "constant"),
    )
    return rows, slot
