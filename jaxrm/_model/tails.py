"""Heavy tails and learnt scales, as one thing: groups of latents that share a Gamma precision.

A group of one is a Student-t latent. A larger one is a set of effects whose size is learnt.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrm._core.arrays import JitInput

_NORMAL = 1e-7  # a weight at which the tails are a normal's, to rounding

Latents = Float[Array, " D"]


class Tails(NamedTuple):
    """A multivariate Student-t for each group.

    Attributes:
        group: For each latent, the index of its group's first latent.
        weight: One over the degrees of freedom of each latent's group. It is 0 for a normal.
    """

    group: Int[JitInput, " D"]
    weight: Float[JitInput, " D"]

    def extended(self, size: int) -> "Tails":
        """On the host: followed by normal latents."""
        added = np.arange(len(self.group), size)
        return Tails(np.append(self.group, added), np.append(self.weight, 0.0 * added))

    def log_density(self, latents: Latents) -> Float[Array, ""]:
        weight, members = jnp.maximum(self.weight, _NORMAL), self._sum(jnp.ones_like(latents))
        each = (1 / weight + members) / members * jnp.log1p(weight * self._sum(latents**2))
        return -each.sum() / 2

    def precision(self, old: Latents, mean: Latents, variance: Latents) -> Latents:
        """The next guess of each latent's prior precision, given a fit under the `old` one.

        Its fixed point is the precision's variational mean, with the latents integrated out: at the
        joint mode a scale would collapse. MacKay's form gets there sooner than EM does.
        """
        determined = self._sum(jnp.maximum(1 - old * variance, 0))
        return (1 + self.weight * determined) / (1 + self.weight * self._sum(mean**2))

    def _sum(self, values: Latents) -> Latents:
        """For each latent, over its group."""
        return jax.ops.segment_sum(values, self.group, len(values))[self.group]
