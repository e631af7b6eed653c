"""The posterior where seasons differ: a Gaussian over the shared latents, and levels given them.

A season's level is its own noise plus the drift, and is added to the linked mean of all its cells.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrm._model.predictor import Factor
from jaxrm._model.program import Latents

LEVEL, DRIFT = range(2)  # where each is in the scales, and in a `Level`'s arrays


class Shared(NamedTuple):
    """What all seasons share. The latents are N(centre + offset, factor · factorᵀ).

    Attributes:
        centre: Where the last refit ended, and the prior is linearised.
        offset: How far the filter has moved the mean since then.
        factor: A square root of the covariance.
        scales: Of a season's own noise, of the drift in one season, and of the prior's parts.
            The first two are 0 in a model that lacks them.
        draws: From NUTS or SVI, to use in place of standard normal noise.
    """

    centre: Latents
    offset: Latents
    factor: Factor
    scales: Float[Array, " 2+G"]
    draws: Float[Array, "N D"] | None = None


class Level(NamedTuple):
    """One season's level and drift, given the shared latents.

    Attributes:
        mean: Of the level and of the drift, with the latents at `Shared.centre`.
        slope: How those means change with the latents.
        variance: Of the level.
        drift_share: The regression of the drift on the level.
        drift_variance: Of the drift, given the level.
    """

    mean: Float[Array, "*S 2"]
    slope: Float[Array, "*S 2 D"]
    variance: Float[Array, "*S"]
    drift_share: Float[Array, "*S"]
    drift_variance: Float[Array, "*S"]

    @classmethod
    def zero(cls, latents: int) -> "Level":
        """Before the first season, where the drift starts from 0."""
        zero = jnp.zeros(())
        return cls(jnp.zeros(2), jnp.zeros((2, latents)), zero, zero, zero)

    def next(self, scales: Float[Array, " 2+G"], gap: Float[Array, ""] | float) -> "Level":
        """That of a season which opens `gap` later, and has sold nothing."""
        drift = self.drift_share**2 * self.variance + self.drift_variance + gap * scales[DRIFT] ** 2
        variance = drift + scales[LEVEL] ** 2
        share = drift / (variance + 1e-30)
        mean, slope = self.mean[..., [DRIFT, DRIFT]], self.slope[..., [DRIFT, DRIFT], :]
        return Level(mean, slope, variance, share, share * scales[LEVEL] ** 2)
