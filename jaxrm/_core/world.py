"""The state of a market in play, and the records of one period."""

from typing import NamedTuple, TypeAlias

from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree, UInt32

from jaxrm._core.problem import Observation, Problem

Memory: TypeAlias = PyTree[Array]  # what a market keeps from one season or period to the next
DemandGrid = Int[Array, "T K *M"] | None


class World(NamedTuple):
    """The state of an `Environment`. A policy may read the four attributes below, and no more.

    Attributes:
        problem: This season's, with its covariates and opening stock.
        season: From 0.
        period: The next to be played, from 1 to T.
        stock: What may still be sold.
    """

    problem: Problem
    season: Int[Array, ""]
    period: Int[Array, ""]
    stock: Int[Array, "*R"]
    bookings: Int[Array, "*M"] | None  # held, where there are terms
    last_offer: Int[Array, "*M"] | None  # where there are price rules; -1 before the first
    demand_grid: DemandGrid
    memory: Memory


class Outcome(NamedTuple):
    """What happened in one period."""

    profit: Float[Array, ""]
    seen: Observation
    demand: Int[Array, "*M"]
    sales: Int[Array, "*M"]
    cancelled: Int[Array, "*M"]
    bumped: Int[Array, "*M"]  # after the last period
    unused: Int[Array, "*R"]  # units, after the last period
    broke_price_rule: Bool[Array, ""]


class Randomness(NamedTuple):
    """A period's random numbers. They do not depend on the offer, which pairs policies."""

    demand_bits: UInt32[Array, "*M"]
    order_bits: UInt32[Array, "*M"]
    key: PRNGKeyArray


class Sale(NamedTuple):
    """A period's demand, once it has met the stock."""

    stock: Int[Array, "*R"]  # that is left
    demand: Int[Array, "*M"]
    sales: Int[Array, "*M"]
    sold_out: Bool[Array, "*M"]  # so that more demand would not have shown in the sales
    shown: Bool[Array, "*M"]  # whether customers could ask for the product at all
    takings: Float[Array, ""] | None = None  # where a market keeps its own books: the revenue
    memory: Memory = None  # and those books
