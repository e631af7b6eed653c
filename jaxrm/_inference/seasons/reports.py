"""What a fit of seasons has learnt, as tables. All of it runs on the host, in NumPy."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from jaxrm._core.arrays import Tensor
from jaxrm._core.lazy import pandas as pd
from jaxrm._inference.seasons.effects import of_any_prior
from jaxrm._inference.seasons.hierarchy import Hierarchy
from jaxrm._inference.seasons.scales import ScalePosterior
from jaxrm._inference.seasons.state import DRIFT, LEVEL, Level, Shared
from jaxrm._model.predictor import LinearPredictor, Predictor


def levels(shared: Shared, seasons: Level, from_scales: Float[np.ndarray, "S 2"]) -> pd.DataFrame:
    """Against the average season: the data cannot tell a common level from the prior's own."""
    slope = np.asarray(seasons.slope, float)
    offset, root = _moments(shared)
    mean = seasons.mean + slope @ offset
    mean, slope = mean - mean[:, LEVEL].mean(), slope - slope[:, LEVEL].mean(axis=0)
    variance = ((slope @ root) ** 2).sum(axis=-1) + from_scales
    variance[:, LEVEL] += seasons.variance
    variance[:, DRIFT] += seasons.drift_share**2 * seasons.variance + seasons.drift_variance
    columns: dict[str, Tensor] = {}
    for name, index in (("level", LEVEL), ("drift", DRIFT)):
        columns |= {name: mean[:, index], f"{name}_deviation": np.sqrt(variance[:, index])}
    return pd.DataFrame(columns).rename_axis("season")


def scales(model: Hierarchy, posterior: ScalePosterior) -> pd.DataFrame:
    values, chances = (np.asarray(each, float) for each in posterior)
    below = chances.cumsum(axis=1) - chances / 2
    ends = [
        np.exp(np.interp((0.05, 0.95), *each))
        for each in zip(below, np.log(values + 1e-30), strict=True)
    ]
    table = np.column_stack([(values * chances).sum(axis=1), ends]) * model.learnt[:, None]
    return pd.DataFrame(table, model.scale_names, ["estimate", "low", "high"])


def effects(predictor: Predictor, shared: Shared) -> pd.DataFrame:
    """An effect on "price" is that at the top of the ladder less that at the bottom."""
    columns = ["covariate", "column", "on", "mean", "deviation"]
    if not isinstance(predictor, LinearPredictor):
        return pd.DataFrame(of_any_prior(predictor, shared), columns=columns)
    offset, root = _moments(shared)
    mean, rows = np.asarray(shared.centre) + offset, []
    for effect in predictor.matrix.effects():
        values, roots = (
            each[effect.latents].reshape(len(effect.scale), -1) * effect.scale[:, None]
            for each in (mean, root)
        )
        if np.isclose(predictor.problem.covariates[effect.covariate].sum(), 1) and len(values) > 1:
            # Only the differences between categories can be learnt.
            values, roots = values - values.mean(), roots - roots.mean(axis=0)
        rows += [
            (effect.covariate, column, effect.on, values[column, 0], np.linalg.norm(roots[column]))
            for column in range(len(values))
        ]
    return pd.DataFrame(rows, columns=columns)


def _moments(shared: Shared) -> tuple[np.ndarray, np.ndarray]:
    """The latents' mean less the centre, and a square root of their covariance."""
    offset, factor = np.asarray(shared.offset), np.asarray(shared.factor)
    if shared.draws is None:
        return offset, factor
    moves = factor @ np.asarray(shared.draws).T
    mean = moves.mean(axis=1)
    return offset + mean, (moves - mean[:, None]) / moves.shape[1] ** 0.5
