"""Merge or split the periods of a season into steps that each hold as much demand."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float


def interpolate(table: Float[Array, "N *A"], at: Float[Array, "..."]) -> Float[Array, "..."]:
    """Rows at fractional indices from 0 to N - 1."""
    below = jnp.clip(jnp.floor(at).astype(int), 0, max(len(table) - 2, 0))
    weight = (at - below).reshape(jnp.shape(at) + (1,) * (table.ndim - 1))
    first, second = (jnp.take(table, each, axis=0, mode="clip") for each in (below, below + 1))
    return first + weight * (second - first)


class Steps(NamedTuple):
    """How S steps lie against T periods. None stands for a step in each period."""

    edges: Float[Array, " S+1"] | None  # where each step starts, in periods from 0
    places: Float[Array, " T+1"] | None  # where each period starts, in steps from 0

    @classmethod
    def of(cls, demand: Float[Array, " T"], count: int | None) -> "Steps":
        if count is None:
            return cls(None, None)
        so_far = jnp.cumulative_sum(demand, include_initial=True)
        places = count * so_far / jnp.where(so_far[-1] > 0, so_far[-1], 1)
        periods = jnp.arange(len(places), dtype=demand.dtype)
        return cls(jnp.interp(jnp.arange(count + 1, dtype=demand.dtype), places, periods), places)

    def totals(self, by_period: Float[Array, "T *A"]) -> Float[Array, "S *A"]:
        """An amount that is not negative, shared out among the steps."""
        if self.edges is None:
            return by_period
        so_far = jnp.cumulative_sum(by_period, axis=0, include_initial=True)
        return jnp.maximum(jnp.diff(interpolate(so_far, self.edges), axis=0), 0)

    def from_periods(self, by_period: Float[Array, "T *A"]) -> Float[Array, "S *A"]:
        """The row of the period in the middle of each step."""
        return by_period if self.edges is None else _middle_rows(by_period, self.edges)

    def to_periods(self, by_step: Float[Array, "S *A"]) -> Float[Array, "T *A"]:
        """The row of the step in the middle of each period."""
        return by_step if self.places is None else _middle_rows(by_step, self.places)

    def decision_rows(self, periods: int) -> Float[Array, " T"]:
        """For each period, the row of values after a step against which its price is chosen.

        That is its first step's, which allows for the period's other sales, or its own end if it
        is shorter than a step.
        """
        if self.places is None:
            return jnp.arange(periods, dtype=float)
        return jnp.maximum(jnp.minimum(self.places[:-1], self.places[1:] - 1), 0)


def _middle_rows(table: Array, edges: Float[Array, " E"]) -> Array:
    return jnp.take(table, ((edges[:-1] + edges[1:]) / 2).astype(int), axis=0, mode="clip")
