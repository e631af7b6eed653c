"""What becomes of the bookings that each resource holds: some cancel, and some are bumped.

A resource with n units left holds `limit` - n. Each resource sees its own units come back, though
one cancellation frees several at once, and each pays for the bookings that it must turn away.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float, Int

from jaxrm._planning.lagrangian.recursion import Returns
from jaxrm._planning.lagrangian.steps import Steps

_CERTAIN = 1 - 1e-6


class Cancellations(NamedTuple):
    chance: Float[Array, "T R"]  # that a unit held is freed in a period; 0 in those that are over
    limit: Int[Array, " R"]
    capacity: Int[Array, " R"]
    show: Float[Array, ""]
    bump_cost: Float[Array, " R"]  # less the cost of serving, which a sale's margin has paid

    @property
    def hazard(self) -> Float[Array, "T R"]:
        return -jnp.log1p(-jnp.minimum(self.chance, _CERTAIN))

    def expected(self, stock: Int[Array, " R"]) -> Float[Array, "T R"]:
        """About how many of the units now held are freed in each period."""
        left = jnp.exp(self.hazard - jnp.cumsum(self.hazard, axis=0))
        return jnp.maximum(self.limit - stock, 0) * left * self.chance

    def reach(self, stock: Int[Array, " R"]) -> Float[Array, " R"]:
        """The stock that would rarely be passed even if nothing more were sold."""
        freed = self.expected(stock).sum(axis=0)
        return jnp.maximum(jnp.minimum(stock + freed + 2 * jnp.sqrt(freed), self.limit), stock)

    def returns(self, steps: Steps, levels: int, lot: Float[Array, " R"] | None) -> Returns:
        size = 1.0 if lot is None else lot[:, None]
        held = jnp.maximum(self.limit[:, None] - size * np.arange(levels + 1), 0)
        # Those who show are taken as normal, which is exact where all do.
        spread = jnp.sqrt(held * self.show * (1 - self.show)) + 1e-6
        excess = held * self.show - self.capacity[:, None]
        bumped = spread * norm.pdf(excess / spread) + excess * norm.cdf(excess / spread)
        final = -self.bump_cost[:, None] * jnp.where(held > self.capacity[:, None], bumped, 0)
        return Returns(steps.totals(self.hazard), held / size, final[:, 1:] - final[:, :1])
