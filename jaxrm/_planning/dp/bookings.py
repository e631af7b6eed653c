"""What becomes of the bookings held: cancellations, no-shows, and the final reckoning."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import special

from jaxrm._core import checks
from jaxrm._core.arrays import Tensor
from jaxrm._core.problem import Problem

_TINY = 1e-20
_NEGLIGIBLE_LOG = -75.0  # lower probabilities would be slow subnormal numbers in float32


def matmul(left: Float[Tensor, "A B"], right: Float[Tensor, "B C"]) -> Float[Tensor, "A C"]:
    """At full precision, which an accelerator does not give by default."""
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return left @ right
    return jnp.matmul(left, right, precision="highest")


class Bookings:
    """The grid of 0 to `levels` lots left to sell. With n units left, limit - n bookings are held.

    Args:
        xp: `numpy` or `jax.numpy`.
        problem: One product, with any terms.
        levels: The number of lots.
        lot: The units in a lot, which need not be whole. None is single units, and is exact.
    """

    def __init__(
        self, xp: ModuleType, problem: Problem, levels: int, lot: Float[Array, ""] | None = None
    ) -> None:
        self.xp, self._problem, self._levels, self._lot = xp, problem, levels, lot
        terms, self._held = problem.terms, self._lots_held()
        self._cancel = None if terms is None or _is_zero(terms.cancel) else terms.cancel
        # What does not vary by period is built here, outside the loop over periods.
        self._log_ways = self._combinations() if loses_bookings(problem) and lot is None else None
        self._each_period = None
        if self._cancel is not None and np.ndim(self._cancel) == 0:
            self._each_period = self._transitions(self._cancel)

    def _lots_held(self) -> Float[Tensor, " N+1"]:
        """At each level. It is negative at any levels above the booking limit."""
        limit = self._problem.booking_limit
        if self._lot is None:
            return (limit - np.arange(self._levels + 1)) * 1.0
        top = jnp.where(self._lot > 1, self._levels, limit)  # limit / lot, without its rounding
        return (top - np.arange(self._levels + 1)) * 1.0

    def final_values(self) -> Float[Tensor, " N+1"]:
        """The expected salvage, less the costs of serving and of bumping, after the last period."""
        xp, terms = self.xp, self._problem.terms
        if terms is None:
            return xp.zeros(self._levels + 1)
        capacity = self._problem.stock / (1.0 if self._lot is None else self._lot)
        served = xp.minimum(self._held, capacity)
        values = terms.salvage * (capacity - served) - terms.unit_cost * served
        values = values - terms.bump_cost * (self._held - served)
        if _is_zero(1 - terms.show):
            return values
        return matmul(values[None], self._transitions(1 - terms.show))[0]

    def before_cancellations(
        self, values: Float[Tensor, "Q N+1"], period: int | Int[Array, ""]
    ) -> Float[Tensor, "Q N+1"]:
        """The expectation of the next period's values over this period's cancellations."""
        if self._cancel is None:
            return values
        if self._each_period is not None:
            return matmul(values, self._each_period)
        return matmul(values, self._transitions(self.xp.asarray(self._cancel)[period - 1]))

    def _transitions(self, chance: Float[Tensor, ""]) -> Float[Tensor, "N+1 N+1"]:
        """[after, before]: how what is left to sell grows if each booking goes with `chance`."""
        if self._log_ways is None:
            return self._transitions_in_lots(chance)
        xp, size = self.xp, self._levels + 1
        reach = size if checks.is_traced(chance) else min(_most_lost(size, float(chance)), size)
        lost = np.arange(reach)
        kept = xp.maximum(self._held[:, None] - lost, 0)
        logs = lost * self._log(chance) + kept * self._log(1 - chance)
        logs = logs + self._log_ways[:, :reach]
        weights = xp.exp(xp.maximum(logs, _NEGLIGIBLE_LOG)) * (logs > _NEGLIGIBLE_LOG)
        # Reshaping to rows one shorter shifts row i by i places. That turns an index by the number
        # of bookings lost into an index by level.
        band = xp.pad(weights / weights.sum(axis=1, keepdims=True), ((0, 0), (0, size)))
        return band.ravel()[:-size].reshape(size, -1)[:, :size].T

    def _log(self, chance: Float[Tensor, ""]) -> Float[Tensor, ""]:
        """Finite at 0, with a gradient there. XLA would fold a plain constant into 1 - x."""
        return self.xp.log(chance + self.xp.where(chance > 0, 0, _TINY))

    def _combinations(self) -> Float[Tensor, "N+1 N+1"]:
        """[level, number lost]: the log of the binomial coefficient, or -inf."""
        limit, lost = self._problem.booking_limit, np.arange(self._levels + 1)
        xp = jnp if isinstance(limit, jax.Array) else np  # float64 wherever it can be
        held = xp.maximum(limit - lost, 0)[:, None]
        log_factorials = xp.asarray(special.gammaln(lost + 1))
        ways = log_factorials[held] - log_factorials[abs(held - lost)] - log_factorials
        return xp.where(lost <= held, ways, -np.inf)

    def _transitions_in_lots(self, chance: Float[Tensor, ""]) -> Float[Array, "N+1 N+1"]:
        """The lots that come back are taken as normal, and shared between the nearest two levels.

        With L(x) = E max(R - x, 0) for the R lots that come back, L(j - 1) - L(j) is the expected
        share of lot j that they reach. L(0) is exact, and so therefore is the mean.
        """
        assert self._lot is not None
        held, level = jnp.maximum(self._held, 0), np.arange(self._levels + 2)
        mean, back = held * chance, level[:, None] - level[:-1]
        deviation = jnp.sqrt(mean * (1 - chance) / self._lot + _TINY)
        z = jnp.minimum(abs(back - mean) / deviation, 8)
        normal = jax.scipy.stats.norm
        spread = jnp.where((back > 0) & (z < 8), deviation * (normal.pdf(z) - z * normal.sf(z)), 0)
        # The two parts of L are differenced apart, so that a small mean is not lost to rounding.
        # As a product, since XLA would fuse `diff` and work out each normal tail several times.
        steps = matmul(np.diff(np.eye(len(level), dtype=np.float32), axis=0), spread)
        reached = jnp.clip(mean - back[:-1], 0, 1) - steps * (back[:-1] >= 0)
        return -jnp.diff(reached[:-1], axis=0, prepend=1, append=0)


def loses_bookings(problem: Problem) -> bool:
    """Whether bookings may cancel or fail to show. If those terms are traced, they may."""
    terms = problem.terms
    return terms is not None and not (_is_zero(terms.cancel) and _is_zero(1 - terms.show))


def _is_zero(term: Float[Tensor, "..."]) -> bool:
    return not checks.is_traced(term) and not np.any(term)


def _most_lost(held: int, chance: float) -> int:
    """A count that the bookings lost reach with a chance below 1e-16, by Bernstein's inequality."""
    return int(held * chance + 9 * (held * chance) ** 0.5 + 26)
