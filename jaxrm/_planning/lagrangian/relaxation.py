"""Search for the shares of each fare that make the resources' values least."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxrm._core.arrays import JitInput
from jaxrm._core.lazy import optax
from jaxrm._planning.lagrangian import recursion
from jaxrm._planning.lagrangian.cancellations import Cancellations
from jaxrm._planning.lagrangian.classes import FareClasses
from jaxrm._planning.lagrangian.incidence import Incidence
from jaxrm._planning.lagrangian.recursion import VECTOR, Requests, Returns
from jaxrm._planning.lagrangian.steps import Steps, interpolate

# The search's first move, as a fraction of an equal share. It falls linearly to zero.
COLD_MOVE, WARM_MOVE = 0.2, 0.05
# Steps for each unit of stock where periods are split, so that sales are nearly Poisson.
_FINAL_STEPS = 6
_FEWEST_UNITS = 16  # steps are counted as if there were at least this much stock

Fractions = Float[Array, "T K L R"]  # of each class's fare, paid to each of its resources


class ValueTables(NamedTuple):
    """What each resource's stock is worth, by step and level."""

    values: Float[Array, "S R N+1"]  # after each step
    rows: Float[Array, " T"]  # the fractional row against which each period's prices are chosen
    lot: Float[Array, " R"] | None  # units a level, if not 1

    def in_period(self, period: ArrayLike) -> Float[Array, "R N+1"]:
        return interpolate(self.values, self.rows[period - 1])

    def costs(
        self, period: ArrayLike, stock: Int[Array, " R"], units: Int[JitInput, "L R"]
    ) -> Float[Array, "L R"]:
        """What selling so many units of each resource gives up, where the stock allows it."""
        values = self.in_period(period)

        def at(level: Int[Array, "L R"]) -> Float[Array, "L R"]:
            return jnp.take_along_axis(values.T, jnp.maximum(level, 0), axis=0, mode="clip")

        if self.lot is None:
            return at(stock[None]) - at(stock - units)
        level = jnp.clip(jnp.ceil(stock / self.lot).astype(int), 1, values.shape[1] - 1)[None]
        return units / self.lot * (at(level) - at(level - 1))


def _static() -> dataclasses.Field:
    return dataclasses.field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Relaxation:
    """The shapes of one network's recursions, fixed on the host.

    Attributes:
        levels: Of stock in each table.
        in_lots: Whether some stock exceeds that, and is counted in lots.
        search_steps: Of the recursion while the shares are sought; None for one a period.
        final_steps: Of the recursion that gives the values.
    """

    incidence: Incidence
    levels: int = _static()  # type: ignore[assignment]
    in_lots: bool = _static()  # type: ignore[assignment]
    search_steps: int | None = _static()  # type: ignore[assignment]
    final_steps: int | None = _static()  # type: ignore[assignment]

    @classmethod
    def of(
        cls,
        usage: Int[np.ndarray, "M R"],
        periods: int,
        largest_stock: int,
        *,
        single_request: bool,
        steps_a_unit: int,
        most_levels: int | None = None,
    ) -> "Relaxation":
        """Good shares depend little on the size of a step, so the search takes long ones."""
        levels = -(-max(largest_stock, 1) // VECTOR) * VECTOR
        in_lots = most_levels is not None and levels > most_levels
        levels = min(levels, most_levels or levels)
        by_period, units = single_request and not in_lots, max(levels, _FEWEST_UNITS)
        search_steps = steps_a_unit * units
        return cls(
            Incidence.of(usage, whole_sales=by_period),
            levels,
            in_lots,
            None if by_period and periods <= search_steps else search_steps,
            None if by_period else _FINAL_STEPS * units,
        )

    def equal_fractions(self, classes: FareClasses) -> Fractions:
        ones = self.incidence.to_slots(jnp.ones_like(classes.rate[0, 0]))
        equal = ones / jnp.maximum(self.incidence.product_totals(ones), 1)
        return jnp.broadcast_to(equal, (*classes.rate.shape[:2], *equal.shape))

    def improve(
        self,
        classes: FareClasses,
        stock: Int[Array, " R"],
        fractions: Fractions,
        iterations: int,
        first_move: float,
        cancellations: Cancellations | None = None,
    ) -> Fractions:
        """Adam on the sum of the resources' values, with each fare's fractions adding up to 1."""
        incidence, groups = self.incidence, self.incidence.groups
        if not (incidence.has_shared_fares and iterations):
            return fractions
        # At the least value the shares have no effect on its derivatives (the envelope theorem).
        classes, fractions, lost = jax.lax.stop_gradient((classes, fractions, cancellations))
        steps, whole, returns = self._requests(classes, stock, self.search_steps, lost)
        opening = self._opening(stock, lost, fractions.dtype)
        equal = self.equal_fractions(classes)[0, 0]
        # Little momentum and a short memory: the gradient turns at every kink of the bound.
        adam = optax.adam(optax.linear_schedule(first_move, 0, iterations), 0.5, 0.9, eps=1e-3)

        def centred(array: Array) -> Array:
            return array - equal * incidence.product_totals(array)

        def iterate(carry: tuple[Array, optax.OptState], _: None) -> tuple[tuple, None]:
            fractions, state = carry
            requests = whole._replace(share=whole.share * fractions)
            tables = recursion.solve(requests, groups, self.levels, returns)
            # The gradient per unit of expected revenue, so that one eps suits every class.
            gradient = recursion.acceptance(requests, groups, tables, opening, returns)
            move, state = adam.update(centred(gradient * (whole.chance > 0)), state)
            return (fractions + centred(equal * move), state), None

        first = steps.from_periods(fractions)
        (found, _), _ = jax.lax.scan(iterate, (first, adam.init(first)), length=iterations)
        return steps.to_periods(found)

    def tables(
        self,
        classes: FareClasses,
        stock: Int[Array, " R"],
        fractions: Fractions,
        cancellations: Cancellations | None = None,
    ) -> tuple[ValueTables, Float[Array, ""]]:
        """The resources' values under these shares, and their sum at the opening stock."""
        steps, whole, returns = self._requests(classes, stock, self.final_steps, cancellations)
        requests = whole._replace(share=whole.share * steps.from_periods(fractions))
        solved = recursion.solve(requests, self.incidence.groups, self.levels, returns)
        values = jnp.pad(solved.later, ((0, 0), (0, 0), (1, 0)))
        rows, lot = steps.decision_rows(len(fractions)), self._lot(stock, cancellations)
        opening = self._opening(stock, cancellations, values.dtype)
        return ValueTables(values, rows, lot), (solved.opening * opening).sum()

    def _lot(
        self, stock: Int[Array, " R"], lost: Cancellations | None
    ) -> Float[Array, " R"] | None:
        reach = stock if lost is None else lost.reach(stock)
        return jnp.maximum(reach / self.levels, 1) if self.in_lots else None

    def _opening(
        self, stock: Int[Array, " R"], lost: Cancellations | None, dtype: np.dtype
    ) -> Float[Array, "R N"]:
        if lost is not None and (lot := self._lot(stock, lost)) is not None:
            stock = jnp.ceil(stock / lot).astype(int)
        return jax.nn.one_hot(jnp.minimum(stock, self.levels) - 1, self.levels, dtype=dtype)

    def _requests(
        self,
        classes: FareClasses,
        stock: Int[Array, " R"],
        count: int | None,
        lost: Cancellations | None,
    ) -> tuple[Steps, Requests, Returns | None]:
        """The requests of each step, as if each resource were paid the whole fare."""
        events, lot = classes.rate.sum(axis=(1, 2)), self._lot(stock, lost)
        steps = Steps.of(events if lost is None else events + lost.expected(stock).sum(1), count)
        requests = slot_requests(FareClasses(*map(steps.totals, classes)), self.incidence, lot)
        return steps, requests, lost and lost.returns(steps, self.levels, lot)


def slot_requests(
    classes: FareClasses, incidence: Incidence, lot: Float[Array, " R"] | None = None
) -> Requests:
    """Each class in each of its product's slots, at its whole fare."""
    fare = jnp.where(classes.rate > 0, classes.revenue, 0) / jnp.where(
        classes.rate > 0, classes.rate, 1
    )
    parts = (incidence.parts if lot is None else incidence.parts / lot).astype(fare.dtype)
    return Requests(incidence.to_slots(classes.rate) * parts, incidence.to_slots(fare) / parts)
