"""Integrate over the scales of level and drift together, for the draws of a `Posterior`.

Both explain the same scatter between seasons, and near zero they are far from Gaussian. Their joint
marginal is taken on a grid, in the fit's Gaussian model of the seasons, and the latents that
seasons as wholes inform are drawn given them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrm._core import rng
from jaxrm._inference import levels
from jaxrm._inference.gaussian import refined
from jaxrm._inference.target import Fit, Target
from jaxrm._model.program import Latents

MOST_SEASONS = 4096  # with more, the scales are Gaussian enough
_NODES = {1: 129, 2: 33}  # on each axis, by the number of scales
_REACH, _DIRECTIONS = 4.0, 16


class ScaleGrid(NamedTuple):
    corners: Float[Array, "G 2 2"]  # the least and the greatest latents of each point's cell
    chances: Float[Array, " G"]
    directions: Float[Array, "S R"]  # in the coordinates that the fit whitens
    shift: Float[Array, "G R"]  # the mean along them
    factor: Float[Array, "G R R"]

    @classmethod
    def of(cls, target: Target, fit: Fit) -> "ScaleGrid":
        seasons, model = fit.levels, target.model
        assert seasons is not None
        observed = levels.value_of(seasons.observed, fit.mean)

        def between(slopes: Array, scales: levels.Scales) -> tuple[Array, Float[Array, ""]]:
            lines = jnp.column_stack([observed, slopes])
            found = levels.innovations(lines, seasons.weight, scales, target.timeline)
            return found.values.T * found.precision @ found.values, found.log_spread.sum()

        slopes = seasons.observed[:, 1:] @ fit.gaussian.factor
        fitted = between(slopes, seasons.scales)[0]
        shares, directions = (x[..., -_DIRECTIONS:] for x in jnp.linalg.eigh(fitted[1:, 1:]))
        # The rest of the fit is what leaves those latents N(0, I) at the fitted scales.
        rest, pull = jnp.diag(jnp.maximum(1 - shares, 1e-4)), fitted[0, 1:] @ directions
        slopes @= directions

        def given(corners: Float[Array, "2 2"]) -> tuple[Array, Array, Array]:
            latents = corners.mean(axis=0)
            products, log_spread = between(slopes, model.scales(latents))
            factor = refined(jnp.eye(len(rest)), rest + products[1:, 1:])
            step = (pull - products[0, 1:]) @ factor
            squares = step @ step - products[0, 0] - log_spread - latents @ latents
            volume = jnp.log(jnp.diag(factor)).sum() + jnp.log(corners[1] - corners[0]).sum()
            return squares / 2 + volume, factor @ step, factor

        corners = _corners(fit, (model.level, model.drift))
        density, shift, factor = jax.lax.map(given, corners, batch_size=_NODES[2])
        chances = jax.nn.softmax(jnp.nan_to_num(density, nan=-jnp.inf))
        return cls(corners, chances, directions, shift, factor)

    def draw(self, noise: Latents, key: PRNGKeyArray) -> tuple[Latents, Float[Array, " 2"]]:
        """Whitened latents from standard normal noise, and the scales' latents."""
        uniform = rng.to_uniform(rng.bits(key, 5, np.arange(3))[0])
        point = jnp.minimum((self.chances.cumsum() < uniform[2]).sum(), len(self.chances) - 1)
        low, high = self.corners[point]
        along = noise[-len(self.directions) :] @ self.directions
        change = self.directions @ (self.shift[point] + self.factor[point] @ along - along)
        return noise.at[-len(change) :].add(change), low + (high - low) * uniform[:2]


def _corners(fit: Fit, learnt: tuple[bool, bool]) -> Float[Array, "G 2 2"]:
    """Cells that are finest near the fitted scales, and reach far along a ridge."""
    spread, axes = jnp.sqrt(fit.gaussian.variance[-2:]), []
    for axis, is_learnt in enumerate(learnt):
        steps = np.linspace(-1, 1, (_NODES[sum(learnt)] if is_learnt else 1) + 1)
        reach = jnp.arcsinh(_REACH / spread[axis])
        axes.append(fit.mean[axis - 2] + spread[axis] * jnp.sinh(reach * steps))
    low, high = (
        jnp.stack(jnp.meshgrid(*(edges[part] for edges in axes)), axis=-1).reshape(-1, 2)
        for part in (slice(-1), slice(1, None))
    )
    return jnp.stack([low, high], axis=1)
