"""A recursion that stays an upper bound when several requests can arrive in a period.

Splitting a period evenly is no bound: it adds variance that demand may not have, and it fixes an
order of arrival. Here each resource meets a period's requests in falling order of share, which for
concave values is as good as seeing them all at once, and so at least as good as any order of
service. They are then dealt into steps of at most one request each:

- Steps that each hold one whole request replace demand by its mean. By Jensen's inequality that is
  a bound for every distribution.
- Poisson demand is a Poisson process, which Bernoulli steps of any size dominate, and mixtures of
  Poissons such as the negative binomial earn less still. Smaller steps keep most of their variance,
  and give a tighter bound.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxrm._planning.lagrangian import recursion
from jaxrm._planning.lagrangian.recursion import Requests

_POISSON_STEPS = 4  # for each request expected in the busiest period
_MOST_WORK = 10**10  # terms of the recursion


def bound_in_order(
    requests: Requests, stock: Int[Array, " R"], levels: int, poisson: Bool[Array, ""]
) -> Float[Array, ""]:
    """The bound from each period's requests for single units; infinite if it would take long."""
    periods, *_, resources = requests.share.shape
    chance, share = (each.reshape(periods, -1, resources) for each in requests)
    negated, chance = jax.lax.sort((-share, chance), dimension=1, num_keys=1)
    ends = jnp.cumsum(chance, axis=1)
    load = ends[:, -1:]
    splits = jnp.ceil(load.max() * jnp.where(poisson, _POISSON_STEPS, 1)).clip(min=1)
    affordable = splits <= _MOST_WORK / (share.size * levels)
    size = jnp.where(poisson, load / splits, 1)
    splits = jnp.where(affordable, splits, 0).astype(int)

    def step(back: Int[Array, ""], later: Float[Array, "R N"]) -> Float[Array, "R N"]:
        period, part = jnp.divmod(periods * splits - 1 - back, splits)
        reach = jnp.clip(ends[period] - part * size[period], 0, size[period])
        dealt = jnp.diff(reach, axis=0, prepend=0)
        return later + recursion.accepted(dealt, -negated[period], recursion.costs(later, 1))[0]

    values = jax.lax.fori_loop(
        0, periods * splits, step, jnp.zeros((resources, levels), size.dtype)
    )
    total = (values * jax.nn.one_hot(stock - 1, levels, dtype=size.dtype)).sum()
    return jnp.where(affordable, total, jnp.inf)
