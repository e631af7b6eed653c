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
from jaxtyping import Array, Float, Int

from jaxrm._planning.lagrangian import recursion
from jaxrm._planning.lagrangian.recursion import Requests


def bound_in_order(
    requests: Requests, stock: Int[Array, " R"], levels: int, splits: int, poisson: bool
) -> Float[Array, ""]:
    """The bound from each period's requests for single units; infinite if `splits` is too few."""
    periods, *_, resources = requests.share.shape
    chance, share = (each.reshape(periods, -1, resources) for each in requests)
    negated, chance = jax.lax.sort((-share, chance), dimension=1, num_keys=1)
    ends = jnp.cumsum(chance, axis=1)
    load = ends[:, -1:]
    size = load / splits if poisson else jnp.ones_like(load)

    def step(later: Float[Array, "R N"], index: Int[Array, ""]) -> tuple[Array, None]:
        period, first = index // splits, index % splits * size[index // splits]
        reach = jnp.clip(ends[period] - first, 0, size[period])
        dealt = jnp.diff(reach, axis=0, prepend=0)
        gain, _ = recursion.accepted(dealt, -negated[period], recursion.costs(later, 1))
        return later + gain, None

    final = jnp.zeros((resources, levels), share.dtype)
    values, _ = jax.lax.scan(step, final, jnp.arange(periods * splits), reverse=True)
    total = (values * jax.nn.one_hot(stock - 1, levels, dtype=share.dtype)).sum()
    return jnp.where(load.max() <= splits * (1 + 1e-5), total, jnp.inf)
