"""Integrate over the level's scale, the drift's and the dispersion together, for intervals.

A refit learns each scale with the others held fixed, though all three explain the same scatter
between seasons. Here their joint marginal likelihood is taken on a grid, in the refit's Gaussian
model of the seasons. It runs on the host in float64, and only when an interval is asked for.
"""

from typing import NamedTuple

import numpy as np
import scipy  # its modules load when first used, so only those who ask for intervals wait
from jaxtyping import Float

from jaxrm._core.arrays import JitInput
from jaxrm._inference.seasons.hierarchy import Hierarchy
from jaxrm._inference.seasons.scales import ScalePosterior
from jaxrm._inference.seasons.state import LEVEL

_NODES, _REACH = 13, 6  # on each scale's axis, and its half-width in deviations
_WIDENINGS = 3
_CHUNK_NUMBERS = 2**17
_NEGLIGIBLE = 0.01  # of a latent's precision, if that is all that comes from between seasons
_LEAST_STEP = 1e-11  # the variance that stands in for a step of none

Seasons = Float[np.ndarray, " S"]
Points = Float[np.ndarray, "N 3"]  # the level's scale, the drift's, and a factor on all weights
Columns = Float[np.ndarray, "N S X"]


class SeasonMeans(NamedTuple):
    """What each season's rows, taken together, observe: its level + Jacobian · whitened latents."""

    data: Float[JitInput, "S 1+D"]  # the observation, then the Jacobian
    weight: Float[JitInput, " S"]  # its precision
    log_weight_deviation: Float[JitInput, ""]  # from not knowing the likelihood's parameters


class JointScales(NamedTuple):
    posterior: ScalePosterior  # with the first two rows marginal
    variance: Float[np.ndarray, "S 2"]  # that the scales add to each season's level and drift


def integrate(
    model: Hierarchy, means: SeasonMeans, time: Seasons, fitted: ScalePosterior
) -> JointScales:
    """Levels are measured against the average season's."""
    seasons = _Seasons(means, time, np.asarray(fitted.mean[:2], float) * model.learnt[:2])
    factors, factor_chances = np.ones(1), np.ones(1)
    if means.log_weight_deviation > 0.01:  # Gauss-Hermite
        factors = np.exp(3**0.5 * means.log_weight_deviation * np.array([-1, 0, 1]))
        factor_chances = np.array([1, 4, 1])
    reach = _REACH * np.asarray(fitted.deviation[:2], float)
    for _ in range(_WIDENINGS):
        axes = [
            np.linspace(max(centre - half, 0), centre + half, _NODES) if learnt else np.zeros(1)
            for centre, half, learnt in zip(seasons.scales, reach, model.learnt, strict=False)
        ]
        points = np.stack(np.meshgrid(*axes, factors, indexing="ij"), axis=-1)
        log_density, variance = _average(model, seasons, points, factor_chances)
        marginals = [
            scipy.special.logsumexp(log_density, axis=others) for others in ((1, 2), (0, 2))
        ]
        # Scales that trade off against each other spread further together than each does alone.
        cut = [
            x[-1] > 0 and max(each[-1], each[0] if x[0] > 0 else -np.inf) > each.max() - 4
            for x, each in zip(axes, marginals, strict=True)
        ]
        if not any(cut):
            break
        reach *= 1 + np.array(cut)

    values, chances = (np.array(each) for each in fitted)
    for row in np.flatnonzero(model.learnt[:2]):
        share = (np.arange(values.shape[1]) + 0.5) / values.shape[1]
        values[row] = axes[row][0] + np.ptp(axes[row]) * share
        # The root of the fall from the peak is smooth where the density itself plunges near zero.
        fall = np.sqrt(4 + marginals[row].max() - marginals[row])
        chances[row] = scipy.special.softmax(
            -(scipy.interpolate.CubicSpline(axes[row], fall)(values[row]) ** 2)
        )
    return JointScales(ScalePosterior._make((values, chances)), variance)


def _average(
    model: Hierarchy,
    seasons: "_Seasons",
    points: Float[np.ndarray, "N M F 3"],
    factor_chances: Float[np.ndarray, " F"],
) -> tuple[Float[np.ndarray, "N M F"], Float[np.ndarray, "S 2"]]:
    """The log posterior density at each point, and the variance of the levels' means over them."""
    density = np.log(factor_chances) - ((points[..., :2] / model.scale_priors[:2]) ** 2).sum(-1) / 2
    total, moments = -np.inf, np.zeros((2, len(seasons.weight), 2))
    flat, size = points.reshape(-1, 3), max(_CHUNK_NUMBERS // seasons.data.size, 1)
    for first in range(0, len(flat), size):
        chunk = slice(first, first + size)
        evidence, levels = seasons.given(flat[chunk])
        density.flat[chunk] += evidence
        weights = density.flat[chunk] - np.log(2) * (flat[chunk] == 0).sum(axis=1)  # trapezoids
        total = scipy.special.logsumexp([total, *weights])
        change = np.stack([levels, levels**2], axis=1) - moments
        moments += np.tensordot(np.exp(weights - total), change, axes=1)
    return density, np.maximum(moments[1] - moments[0] ** 2, 0)


class _Seasons:
    """The Gaussian model, with the latents that seasons as wholes say anything about."""

    def __init__(self, means: SeasonMeans, time: Seasons, scales: Float[np.ndarray, " 2"]) -> None:
        self.scales, self.gap = scales, np.diff(time, prepend=time[0])
        self.weight = np.maximum(np.asarray(means.weight[: len(time)], float), 1e-12)
        self.data = np.asarray(means.data[: len(time)], float)
        between = self.data.T @ self._smooth(np.array([[*scales, 1]]))[0][0]
        shares, directions = np.linalg.eigh(between[1:, 1:])
        shares, directions = shares[shares > _NEGLIGIBLE], directions[:, shares > _NEGLIGIBLE]
        self.data = np.column_stack([self.data[:, 0], self.data[:, 1:] @ directions])
        # The rest of the fit is what leaves the latents N(0, I) at the fitted scales.
        self.precision = np.diag(np.maximum(1 - shares, 1e-6))
        self.gradient = -between[0, 1:] @ directions

    def given(self, points: Points) -> tuple[Float[np.ndarray, " N"], Float[np.ndarray, "N S 2"]]:
        """The log evidence, and the means of each season's level and drift."""
        score, walk, log_determinant = self._smooth(points)
        between = self.data.T @ score
        precision, gradient = self.precision + between[:, 1:, 1:], self.gradient + between[:, 0, 1:]
        latents = np.linalg.solve(precision, gradient[..., None])
        evidence = (gradient * latents[..., 0]).sum(axis=1) - between[:, 0, 0]
        evidence -= log_determinant + np.linalg.slogdet(precision)[1]
        own, drift = (each[..., :1] - each[..., 1:] @ latents for each in (score, walk))
        level = drift + points[:, LEVEL, None, None] ** 2 * own
        return evidence / 2, np.concatenate([level, drift], axis=2) - level.mean(1, keepdims=True)

    def _smooth(self, points: Points) -> tuple[Columns, Columns, Float[np.ndarray, " N"]]:
        """With V the covariance of the observations: V⁻¹ · data, the drift's mean, log det V."""
        level, drift, factor = points.T[..., None]
        alone = 1 / (level**2 + 1 / (factor * self.weight))
        steps = 1 / np.maximum(self.gap * drift**2, _LEAST_STEP)
        later = np.pad(steps[:, 1:], ((0, 0), (0, 1)))
        # A walk's precision is tridiagonal, and so is that of all the points' walks, end to end.
        root = scipy.linalg.cholesky_banded(
            [(steps + later + alone).ravel(), -later.ravel()], lower=True
        )
        weighted = alone[..., None] * self.data
        walk = scipy.linalg.cho_solve_banded((root, True), weighted.reshape(alone.size, -1))
        walk, pivots = walk.reshape(weighted.shape), root[0].reshape(alone.shape) ** 2
        return weighted - alone[..., None] * walk, walk, np.log(pivots / steps / alone).sum(axis=1)
