"""The linked mean of each row, under a fit and each season's level."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxrm._core import pytrees
from jaxrm._data.rows import Rows
from jaxrm._inference.seasons import filtering
from jaxrm._inference.seasons.hierarchy import Hierarchy
from jaxrm._inference.seasons.state import LEVEL, Level, Shared


def fitted(model: Hierarchy, shared: Shared, levels: Level, rows: Rows) -> Float[Array, "B L"]:
    """At the posterior's centre."""

    def block(index: Int[Array, ""]) -> Float[Array, " L"]:
        assert rows.season is not None
        cells = jax.tree.map(lambda each: each[index], rows.cells)
        season = rows.season[index]
        level, known = jax.tree.map(lambda each: each[season], levels), rows.of_season(season)
        linked = model.predictor.linked(shared.centre + shared.offset, known, cells)
        return cells.shifted(linked) + level.mean[LEVEL] + level.slope[LEVEL] @ shared.offset

    return jax.lax.map(block, jnp.arange(len(rows.count)))


def predicted(model: Hierarchy, shared: Shared, levels: Level, rows: Rows) -> Float[Array, "2 B L"]:
    """The mean and the variance, given the earlier rows of the same season."""

    def block(index: Int[Array, ""], carry: tuple) -> tuple:
        assert rows.season is not None
        season = rows.season[index]
        opening: Bool[Array, ""] = (index == 0) | (season != rows.season[index - 1])
        start = shared, jax.tree.map(lambda each: each[season], levels)
        latest, level = pytrees.select(opening, start, carry[0])
        some = jax.tree.map(lambda each: each[index], rows[:3])
        moved, level, before = filtering.observe(
            model.predictor, latest, level, rows.of_season(season), *some
        )
        return (moved, level), carry[1].at[:, index].set(jnp.stack(before[:2]))

    start = (shared, jax.tree.map(lambda each: each[0], levels)), jnp.zeros((2, *rows.count.shape))
    return jax.lax.fori_loop(0, rows.used, block, start)[1]
