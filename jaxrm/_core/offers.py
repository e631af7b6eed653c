"""Draw an offer from a policy's probabilities."""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from jaxrm._core import rng
from jaxrm._core.elementary import once
from jaxrm._core.problem import CLOSED, Problem, offer_shape

# Streams of a season's key, below the environment's.
OFFER_STREAM, POLICY_STREAM = range(2)
_FEW_OFFERS = 32


def choose(
    problem: Problem, chances: Float[Array, "*M K"], key: PRNGKeyArray, period: Int[Array, ""]
) -> tuple[Int[Array, "*M"], Bool[Array, ""]]:
    """An offer drawn from a policy's probabilities, and whether it failed to give any.

    A failed policy offers a price at random, so that it goes on gathering data.
    """
    offers, products = len(problem.prices), offer_shape(problem)
    if jnp.shape(chances) != (*products, offers):
        each = f" for each of {products[0]} products" if products else ""
        raise ValueError(
            f"a policy's act must return its state and {offers} probabilities, one per offer"
            f"{each}; these have shape {jnp.shape(chances)}"
        )
    bits: UInt32[Array, "*M"] = rng.bits(key, OFFER_STREAM, period)[0]
    if products:
        bits = rng.bits(rng.subkey(key, OFFER_STREAM, period), 0, np.arange(*products))[0]
    uniform, chances = rng.to_uniform(bits), jnp.asarray(chances, float)
    if offers <= _FEW_OFFERS:  # written out, it needs no kernel
        columns = [chances[..., k] for k in range(offers)]
        sums = list(itertools.accumulate(columns))
        total, least = sums[-1], functools.reduce(jnp.minimum, columns)
        drawn = functools.reduce(jnp.add, [(each <= uniform).astype(int) for each in sums])
    else:
        below = jnp.cumsum(chances, axis=-1)
        total, least = below[..., -1], chances.min(axis=-1)
        drawn = (below <= uniform[..., None]).sum(axis=-1)
    failed = ~((total < 1.001) & (least > -0.001))
    offer = once(jnp.where(failed, uniform * offers, drawn)).astype(int)
    return jnp.where(offer < offers, offer, CLOSED), failed.any()
