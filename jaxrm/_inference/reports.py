"""What a posterior says, as arrays and tables on the host. All of it is read from its draws."""

from __future__ import annotations

import functools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxrm._core.arrays import JitInput
from jaxrm._core.compiling import cached_jit
from jaxrm._core.lazy import pandas as pd
from jaxrm._data.rows import Block, Covariates, block_length, padded_size
from jaxrm._inference import chunks, filtering
from jaxrm._inference.draws import MOST_LEVELS, Drawn, levels_given
from jaxrm._inference.preparing import Room, packed
from jaxrm._inference.target import Target
from jaxrm._model.history import History
from jaxrm._model.likelihood import Likelihood, Parameters
from jaxrm._model.program import Latents

Given = Mapping[str, ArrayLike] | None
Column = Float[np.ndarray, " N"]

_ROUNDING = 1e-5  # an effect and a deviation below this are none that the prior has
_ROW_DRAWS, _FEWEST_DRAWS = 2 * 10**6, 8  # rows × draws, from which a row's moments are taken


def parameters(posterior: Drawn) -> Parameters:
    """The likelihood's, at their medians."""
    return {name: np.median(draws) for name, draws in posterior.draws.parameters.items()}


def contrast(
    posterior: Drawn, weights: Float[ArrayLike, "T K"], covariates: Given = None
) -> tuple[float, float]:
    """The mean and the deviation of Σ weights · log mean demand."""
    totals = posterior.at_draws(_contrast, np.asarray(weights, float), covariates=covariates)
    return float(totals.mean()), float(totals.std())


def _contrast(target: Target, latents: Latents, weights: Array) -> Float[Array, ""]:
    return (weights * jnp.log(target.forecast(latents).mean)).sum()


def typical(
    posterior: Drawn, prices: ArrayLike | None = None, covariates: Given = None
) -> tuple[Float[np.ndarray, "T K"], Float[np.ndarray, "T K"]]:
    """The mean and the deviation of the linked mean, at the average season's level."""
    draws = posterior.at_draws(
        _typical, np.int32(posterior.seasons), count=200, prices=prices, covariates=covariates
    )
    draws = np.broadcast_to(draws, (len(draws), posterior.problem.periods, *draws.shape[2:]))
    return draws.mean(axis=0), draws.std(axis=0)


def _typical(target: Target, latents: Latents, seasons: Array) -> Float[Array, "P K"]:
    linked = chunks.linked(target.model, latents, target.covariates, target.cells)
    level = _seasons(target, latents)[0]
    return linked.reshape(target.shape) + level.mean(where=jnp.arange(len(level)) < seasons)


def _seasons(target: Target, latents: Latents) -> Float[Array, "6 S"]:
    """The mean and variance of each level, of each drift, and of each level before its rows."""
    if (found := levels_given(target, latents)) is None:
        return jnp.zeros((6, 1))
    walk = found.walk or jax.tree.map(jnp.zeros_like, found.level)
    normals = found.level, walk, found.before
    return jnp.stack([part for each in normals for part in (each.mean[:, 0], each.variance)])


def season_draws(posterior: Drawn, count: int | None) -> Float[np.ndarray, "6 draw S"]:
    """`_seasons` at `count` draws."""
    found = posterior.at_draws(_seasons, count=count).swapaxes(0, 1).astype(float)
    return found[..., np.arange(posterior.seasons).clip(max=found.shape[-1] - 1)]


def levels(posterior: Drawn) -> pd.DataFrame:
    """Against the average season: the data cannot tell a common level from the prior's own."""
    found = season_draws(posterior, max(MOST_LEVELS // 10 // posterior.seasons, _FEWEST_DRAWS))
    average, columns = found[0].mean(axis=1, keepdims=True), dict[str, np.ndarray]()
    for name, (mean, variance) in (("level", found[:2]), ("drift", found[2:4])):
        spread = np.sqrt((mean - average).var(axis=0) + variance.mean(axis=0))
        columns |= {name: (mean - average).mean(axis=0), f"{name}_deviation": spread}
    return pd.DataFrame(columns).rename_axis("season")


def effects(posterior: Drawn) -> pd.DataFrame:
    """What one unit of each covariate adds to the linked mean, averaged over the grid.

    The unit is that from 0 to 1 if the covariate's average lies there, as an indicator's does, and
    otherwise the one around its average. A category is compared with the average category. An
    effect on "price" is that at the top of the ladder less that at the bottom.
    """
    model, rows = posterior.belief.parts.model, []
    steps = {
        name: np.stack(
            [model.centred({name: each})[name] for each in _steps(np.asarray(usual))], axis=1
        )
        for name, usual in model.problem.covariates.items()
    }
    for name, draws in posterior.at_draws(_changes, steps, count=400).items() if steps else ():
        if _is_one_hot(np.asarray(model.problem.covariates[name])):
            draws = draws - draws.mean(axis=1, keepdims=True)
        means, deviations = draws.mean(axis=0), draws.std(axis=0)
        rows += [
            (name, column, on, means[column, kind], deviations[column, kind])
            for kind, on in enumerate(("level", "price"))
            for column in range(len(means))
            if model.named
            or _ROUNDING < abs(means[column, kind]) + deviations[column, kind] < np.inf
        ]
    return pd.DataFrame(rows, columns=["covariate", "column", "on", "mean", "deviation"])


def _is_one_hot(usual: np.ndarray) -> bool:
    return usual.ndim > 0 and usual.shape[-1] > 1 and np.allclose(usual.sum(axis=-1), 1)


def _steps(usual: np.ndarray) -> tuple[Float[np.ndarray, "N ..."], Float[np.ndarray, "N ..."]]:
    """For each of the covariate's columns, its values before and after the step."""
    columns = usual.shape[-1] if usual.ndim else 1
    unit = np.stack([np.resize(each, usual.shape) for each in np.eye(columns)])
    if _is_one_hot(usual):
        return unit[[0] * columns], unit
    low = np.where(unit, np.where((usual >= 0) & (usual <= 1), 0, usual - 0.5), usual)
    return low, low + unit


def _changes(target: Target, latents: Latents, steps: Covariates) -> dict[str, Float[Array, "N 2"]]:
    """For each step: the mean change, and how much more it is at the top price than the bottom."""
    model = target.model
    prices = model.problem.prices.reshape(model.shape[1], -1).mean(axis=1)

    def change(name: str, ends: Float[Array, "2 ..."]) -> Float[Array, " 2"]:
        before, after = (
            model.predictor.linked(latents, {**model.usual, name: x}, None) for x in ends
        )
        by_price = (after - before).reshape(*model.shape[:2], -1).mean(axis=(0, 2))
        return jnp.stack([by_price.mean(), by_price[prices.argmax()] - by_price[prices.argmin()]])

    return {
        name: jax.vmap(functools.partial(change, name))(jnp.asarray(x)) for name, x in steps.items()
    }


def linked_draws(
    posterior: Drawn, history: History, count: int | None
) -> Float[np.ndarray, "draw N M"]:
    """Each row's linked mean, before any level."""
    model = posterior.belief.parts.model
    room = Room(0, 0, block_length(history.season, model.problem.periods))
    rows, slots = packed(model, history, history.time, True, room)
    found = posterior.at_draws(_rows, rows.blocks, count=count)
    return found.reshape(len(found), -1)[:, slots]


def _rows(target: Target, latents: Latents, blocks: Block) -> Float[Array, "B W"]:
    return jax.lax.map(
        lambda block: chunks.linked(target.model, latents, block.covariates, block.cells),
        blocks,
        batch_size=64,
    )


def fitted(posterior: Drawn, history: History) -> Column:
    """Each row's linked mean, at its season's level."""
    count = _draws_for(history)
    level = season_draws(posterior, count)[0].mean(axis=0)
    return linked_draws(posterior, history, count)[..., 0].mean(axis=0) + level[history.season]


def predicted(posterior: Drawn, history: History, held_out: bool) -> tuple[Column, Column]:
    """The mean and variance of each row's linked mean, given its season's earlier periods.

    A season that was `held_out` is one of the fit's, with no rows there, and starts from its
    neighbours' drift. Any other starts as a season picked at random.
    """
    count, rows = _draws_for(history), history.rows
    level, variance, _, _, before, variance_before = season_draws(posterior, count)
    linked = linked_draws(posterior, history, count)[..., 0]
    if held_out:
        linked, start = linked + before[:, history.season], variance_before.mean(0)[history.season]
    else:
        linked, start = linked + level.mean(1)[:, None], level.var(axis=1).mean() + variance.mean()
    order = np.lexsort((rows.period, history.season))
    opens = np.diff(history.season[order], prepend=-1) != 0
    columns = linked.mean(axis=0), start + 0 * linked[0], rows.demand * 1.0, rows.censored
    spare = 0, padded_size(len(order), 2048) - len(order)
    in_order: list[JitInput] = [
        np.pad(each, spare) for each in (opens, *(each[order] for each in columns))
    ]
    found = np.empty((2, len(order)))
    followed = _follow_level(posterior.likelihood, parameters(posterior), *in_order)
    found[:, order] = np.array(followed)[:, : len(order)]
    return linked.mean(axis=0) + found[0], linked.var(axis=0) + found[1]


@cached_jit
def _follow_level(
    likelihood: Likelihood, parameters: Parameters, opens: Bool[Array, " N"], *columns: Array
) -> tuple[Float[Array, " N"], Float[Array, " N"]]:
    """The mean and variance of what a season's level adds, just before each row."""

    def step(level: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple, tuple]:
        opens, linked, start, count, censored = row
        mean, variance = jnp.where(opens, 0, level[0]), jnp.where(opens, start, level[1]) + 1e-20
        log_prob = filtering.log_prob_of(likelihood, parameters, count, censored, variance**0.5)
        found = filtering.innovation(log_prob, linked + mean, variance, ~censored | (count > 0))
        return (mean + variance * found.score, variance / (1 + found.weight * variance)), (
            mean,
            variance,
        )

    return jax.lax.scan(step, (jnp.zeros(()),) * 2, (opens, *columns))[1]


def _draws_for(history: History) -> int:
    return int(np.clip(_ROW_DRAWS // padded_size(len(history), 1), _FEWEST_DRAWS, 200))
