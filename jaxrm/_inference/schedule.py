"""When to refit: once the periods seen have grown by a quarter, or after a jump in demand.

All refits together then cover each row about five times, so the time a season takes does not grow.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrm._core import kernels
from jaxrm._inference.filtering import Innovation

GROWTH = 1.25
# Sales that run this many deviations off the forecast get a refit at the next, more frequent check.
_SURPRISE, _CHECK_GROWTH = 4.0, 1.02
_MEMORY = 0.8  # what is kept of a surprise from one season to the next


class Schedule(NamedTuple):
    seen: Int[Array, ""]  # periods, closed ones too
    marks: Int[Array, " 2"]  # how many at the last regular refit, and at the last check
    surprise: Float[Array, " 2"] | None  # the recent rows' total score, and its variance

    @classmethod
    def start(cls, seen: Int[Array, ""] | int, watches_for_jumps: bool) -> "Schedule":
        surprise = jnp.zeros(2) if watches_for_jumps else None
        return cls(jnp.asarray(seen, int), jnp.full(2, -1, int), surprise)

    def after(self, found: Innovation | None, periods: int) -> "Schedule":
        """One period later."""
        surprise = self.surprise
        if surprise is not None and found is not None:
            kept = _MEMORY ** (np.array([1, 2]) / periods)
            surprise = kept * surprise + jnp.stack([found.score.sum(), found.score_variance.sum()])
        seen = self.seen + 1 if found is None else kernels.beside(self.seen, found.variance) + 1
        return Schedule(seen, self.marks, surprise)

    def check(self) -> tuple["Schedule", Bool[Array, ""]]:
        """Whether a refit is due. The marks depend on no data, so all trials refit together."""
        growth = np.array([GROWTH, _CHECK_GROWTH])
        reached = (self.seen > self.marks) & (self.seen >= growth * self.marks)
        due, surprise = reached[0], self.surprise
        if surprise is not None:
            due |= reached[1] & (surprise[0] ** 2 > _SURPRISE**2 * surprise[1])
            surprise *= ~due
        return Schedule(self.seen, jnp.where(reached, self.seen, self.marks), surprise), due
