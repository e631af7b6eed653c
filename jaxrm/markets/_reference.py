"""A synthetic market whose customers remember prices."""

import functools

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxrm._core.arrays import Numbers
from jaxrm._core.problem import Observation, Problem, at_offer
from jaxrm._core.reactive import ReactiveMarket
from jaxrm._core.terms import Terms

_FIRST_REFERENCE, _MEMORY = 5.0, 0.7


def reference_price(
    stock: Numbers | None, periods: int | None, terms: Terms | None
) -> ReactiveMarket:
    """The reference is a moving average of the season's prices, and a price below it sells more."""
    problem = Problem(
        prices=range(1, 10),
        periods=10 if periods is None else periods,
        stock=50 if stock is None else stock,
        terms=terms,
    )
    demand, update = (functools.partial(each, problem) for each in (_demand, _update))
    market = ReactiveMarket(problem, demand, update, _FIRST_REFERENCE, covariates=_covariates)
    return market.replace(name="reference-price")


def _demand(
    problem: Problem, reference: Float[Array, ""], period: Int[Array, ""]
) -> dist.Distribution:
    return dist.Poisson(12 * jnp.exp(-problem.prices / 5 + 0.2 * (reference - problem.prices)))


def _update(
    problem: Problem, reference: Float[Array, ""], seen: Observation, key: PRNGKeyArray
) -> Float[Array, ""]:
    moved = _MEMORY * reference + (1 - _MEMORY) * at_offer(problem.prices, seen.offer)
    return jnp.where(seen.offer < 0, reference, moved)


def _covariates(reference: Float[Array, ""]) -> dict[str, Float[Array, ""]]:
    return {"reference": reference}
