"""Open seasons, in turn or in any order, and keep the place in the current one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxrm._core import loops
from jaxrm._data.rows import Rows
from jaxrm._inference.levels import Levels
from jaxrm._inference.target import Fit


class Place(NamedTuple):
    season: Int[Array, ""]  # from 0
    period: Int[Array, ""]  # the last one seen since it became the current season, or 0


def following(
    rows: Rows, fit: Fit | None, place: Place, opens: Bool[Array, ""]
) -> tuple[Rows, Fit | None, Place]:
    """If it `opens`, the next season. Those that find no room take turns in the last slot."""
    season = jnp.minimum(place.season + opens, len(rows.time) - 1)

    def open_next(both: tuple[Rows, Fit | None]) -> tuple[Rows, Fit | None]:
        return _opened(*both, season, both[0].time[place.season] + 1, place.season, opens)

    return *loops.when(opens, open_next, (rows, fit)), Place(
        season, jnp.where(opens, 0, place.period)
    )


def turn_to(
    rows: Rows, fit: Fit | None, season: Int[Array, ""], time: ArrayLike | None
) -> tuple[Rows, Fit | None, Place]:
    """A season that has sold nothing drifts on from the one nearest in time."""
    season = jnp.minimum(season, len(rows.time) - 1)
    others, opens = rows.time.at[season].set(jnp.inf), rows.time[season] == jnp.inf
    if time is None:
        time = jnp.where(others < jnp.inf, others, -1).max() + 1
    elif fit is not None and fit.levels is not None:
        opens |= (rows.time[season] != time) & (fit.levels.weight[..., season] == 0).all()
    distance = jnp.abs(others - time)[::-1]
    nearest = jnp.where(distance.min() < jnp.inf, len(distance) - 1 - distance.argmin(), season)
    opened = _opened(rows, fit, season, jnp.asarray(time, float), nearest, opens)
    return *opened, Place(season, jnp.zeros((), int))


def _opened(
    rows: Rows,
    fit: Fit | None,
    season: Int[Array, ""],
    time: Float[Array, ""],
    source: Int[Array, ""],
    opens: Bool[Array, ""],
) -> tuple[Rows, Fit | None]:
    gap, index = jnp.abs(time - rows.time[source]), jnp.where(opens, season, len(rows.time))

    def open_level(levels: Levels) -> Levels:
        return levels.with_season(index, levels.season(source).after(gap))

    if fit is not None and fit.levels is not None:
        stacked = fit.log_evidence is not None
        fit = fit._replace(levels=(jax.vmap(open_level) if stacked else open_level)(fit.levels))
    return rows._replace(time=rows.time.at[index].set(time, mode="drop")), fit
