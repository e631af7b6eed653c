"""Learn the scale of a group of normal effects from the marginal likelihood.

At the joint mode a scale would collapse to zero. Here the effects and all other latents are
integrated out, and each scale is set to its posterior mean under a half-normal prior.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrm._core.arrays import Tensor

# The scales of the half-normal priors. A part's then has mean 1, its size in the stated prior.
LEVEL_PRIOR, DRIFT_PRIOR, PART_PRIOR = 0.5, 0.1, 1.25
HALF_NORMAL_MEAN = float(np.sqrt(2 / np.pi))

# Logs of a scale over its present value. They are finest near 0, where a narrow posterior ends up.
_LOG_RATIOS = 0.02 * np.sinh(np.linspace(-6.5, 6, 126))
_LOG_WIDTHS = np.log(np.gradient(_LOG_RATIOS))

Scales = Float[Array, " G"]


class Evidence(NamedTuple):
    """With H = I - (the effects' posterior covariance) / scale², for each group."""

    squares: Scales  # the sum of (posterior mean / scale)²
    trace: Scales  # of H: how many effects the data determine
    square_trace: Scales  # of H²


class ScalePosterior(NamedTuple):
    """On a grid, for each scale."""

    values: Float[Array, "G N"]
    chances: Float[Array, "G N"]

    @property
    def mean(self) -> Scales:
        return (self.values * self.chances).sum(axis=1)

    @property
    def deviation(self) -> Scales:
        return ((self.values - self.mean[:, None]) ** 2 * self.chances).sum(axis=1) ** 0.5


def blank(scales: int) -> ScalePosterior:
    return ScalePosterior(*jnp.zeros((2, scales, len(_LOG_RATIOS))))


def posterior(scales: Scales, evidence: Evidence, priors: Float[Tensor, " G"]) -> ScalePosterior:
    """Treats a group as so many equally well determined effects.

    That has the slope and the Fisher information of the marginal likelihood at the present scale.
    """
    squares, trace, square_trace = (jnp.maximum(each, 1e-10)[:, None] for each in evidence)
    determined = jnp.clip(square_trace / trace, 1e-4, 0.9999)
    growth = np.expm1(2 * _LOG_RATIOS)
    log_likelihood = (
        squares * growth / (1 + determined * growth)
        - trace / determined * jnp.log1p(determined * growth)
    ) / 2
    values = scales[:, None] * np.exp(_LOG_RATIOS)
    log_prior = _LOG_RATIOS - (values / priors[:, None]) ** 2 / 2
    return ScalePosterior(values, jax.nn.softmax(log_likelihood + log_prior + _LOG_WIDTHS))
