"""The upper bound on a market's profit that comes from its LP."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrm._core import terms
from jaxrm._core.arrays import Tensor
from jaxrm._core.choice import Logit
from jaxrm._core.compiling import cached_jit
from jaxrm._core.devices import in_float64
from jaxrm._core.market import Demand, Market, traced_mean, traced_variance
from jaxrm._core.problem import Problem, has_price_vectors
from jaxrm._planning import price_vectors
from jaxrm._planning.choice import lp as choice_lp
from jaxrm._planning.choice.groups import EXACT_OFFERS
from jaxrm._planning.fluid import FluidProblem

_vector_bound = cached_jit(price_vectors.bound)


def lp_bound(market: Market) -> float:
    """`upper_bound` on the host, in float64."""
    with in_float64():
        bound = float(upper_bound(market.problem, market.demand, market.pooled_mean))
    if math.isnan(bound):
        raise ValueError(f"the LP bound of {market} could not be solved")
    return bound


def upper_bound(
    problem: Problem, demand: Demand, mean: Float[Tensor, "P K *M"] | None = None
) -> Float[Array, ""]:
    """A bound on any policy's expected profit in a season, or NaN if the LP could not be solved.

    Price rules, and the booking limit before the last period, are left out, which can only raise
    it. `mean` is that of `demand`, where it is known more precisely.
    """
    fluid = FluidProblem.of(problem)
    if isinstance(demand, Logit):  # own ladders can make any offer that a sell-out leaves
        plan = choice_lp.solve_season(fluid, demand, fluid.capacity, 1, "own", EXACT_OFFERS)
        return plan.bound + fluid.beyond_the_lp(plan.bound_at)
    mean = traced_mean(demand) if mean is None else mean
    if problem.terms is not None:
        mean = jnp.broadcast_to(mean, problem.shape)
    if has_price_vectors(problem):
        repeats = jnp.full(len(mean), problem.periods / len(mean))
        capacity = jnp.asarray(fluid.capacity, float)
        arrays = fluid.lasting_demand(mean), fluid.margins, repeats, problem.usage, capacity
        season = price_vectors.SeasonArrays._make(arrays)
        returns = {"cancel", "overbook"} & set(terms.stated(problem.terms))
        value, bids = _vector_bound(season, None if returns else traced_variance(demand))
        return value + fluid.beyond_the_lp(bids)
    if problem.terms is None and len(mean) == 1:
        lp = fluid.solve_period(mean[0] * problem.periods, fluid.capacity, 1)
    else:
        lp = fluid.solve_season(mean, fluid.capacity)
    return jnp.where(lp.converged, lp.value + fluid.beyond_the_lp(lp.bid_price), jnp.nan)
