"""The Kalman smoother of the seasons' levels: a random walk, plus each season's own noise.

Each column of the data is smoothed as if it were the observations. Smoothing the Jacobian beside
them integrates the levels out of the latents' fit (Durbin and Koopman, 2012, sections 4.5 and 6.2).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrm._inference.seasons.state import DRIFT, LEVEL

Seasons = Float[Array, " S"]
Columns = Float[Array, "S X"]


class Smoothed(NamedTuple):
    """V is the covariance of the seasons' observations.

    Attributes:
        innovation: The data less their prediction from earlier seasons.
        precision: Of the innovation.
        score: V⁻¹ · data. Times its prior variance, it is a season's own noise.
        information: The diagonal of V⁻¹.
        step_score: The same as `score`, for the drift's step into each season.
        step_information: The same as `information`, for that step.
        drift: The drift's mean.
        drift_variance: Its variance.
    """

    innovation: Columns
    precision: Seasons
    score: Columns
    information: Seasons
    step_score: Columns
    step_information: Seasons
    drift: Columns
    drift_variance: Seasons


def smooth(
    data: Columns, weight: Seasons, gap: Seasons, scales: Float[Array, " 2+G"], drifts: bool
) -> Smoothed:
    """`data` observe each season's level with precision `weight`, which may be 0."""
    alone = weight / (1 + weight * scales[LEVEL] ** 2)  # the precision, given the drift
    if not drifts:
        none, zero = jnp.zeros_like(data), jnp.zeros_like(weight)
        return Smoothed(data, alone, alone[:, None] * data, alone, none, zero, none, zero)

    def forward(carry: tuple[Array, Array], season: tuple[Array, ...]) -> tuple[tuple, tuple]:
        (mean, variance), (row, alone, step) = carry, season
        variance += step
        kept = 1 / (1 + alone * variance)
        # A season that sold out at once has a tiny weight and so a huge `row`: add, never cancel.
        moved = mean + alone * variance * kept * (row - mean)
        return (moved, variance * kept), (mean, variance, kept)

    def backward(carry: tuple[Array, Array], season: tuple[Array, ...]) -> tuple[tuple, tuple]:
        (score, information), (weighted, precision, kept) = carry, season
        return (weighted + kept * score, precision + kept**2 * information), carry

    start = jnp.zeros_like(data[0]), jnp.zeros_like(weight[0])
    steps = gap * scales[DRIFT] ** 2
    mean, variance, kept = jax.lax.scan(forward, start, (data, alone, steps))[1]
    innovation, precision = data - mean, alone * kept
    weighted, gain = precision[:, None] * innovation, variance * precision
    later, later_information = jax.lax.scan(
        backward, start, (weighted, precision, kept), reverse=True
    )[1]
    step_score, filtered = weighted + kept[:, None] * later, variance * kept
    return Smoothed(
        innovation,
        precision,
        weighted - gain[:, None] * later,
        precision + gain**2 * later_information,
        step_score,
        precision + kept**2 * later_information,
        mean + variance[:, None] * step_score,
        filtered * jnp.maximum(1 - filtered * later_information, 0),
    )
