"""Draws of counts that keep their variance at any size.

JAX's Poisson and binomial samplers compare differences of large logarithms, which float32 loses: a
Poisson of mean 1e8 gets 1.45 times its variance. Large counts come from the normal distribution
with a correction for skew (Cornish and Fisher), whose error is then smaller.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxrm._core import elementary, probabilities, rng
from jaxrm._core.arrays import Tensor
from jaxrm._core.market import unexpanded
from jaxrm._core.problem import MAX_STOCK

_LARGE_MEAN, _MANY_TRIALS, _LARGE_VARIANCE = 5e3, 5e4, 100
_WINDOW = np.arange(-6, 4)  # about the skewed normal's quantile; the Poisson's lies within it

Counts = Int[Array, "*N"]


def poisson(key: PRNGKeyArray, mean: Float[Array, "*N"]) -> Counts:
    mean = jnp.minimum(mean, MAX_STOCK)
    small = jax.random.poisson(key, jnp.minimum(mean, _LARGE_MEAN)).astype(int)
    return jnp.where(mean > _LARGE_MEAN, _near_normal(key, mean, mean, 1), small)


def poisson_quantile(chance: Float[Array, "*N"], mean: Float[Array, "*N"]) -> Counts:
    """A draw by inversion, with no loop. `chance` comes from `rng.to_uniform`."""
    z, mean = elementary.once(rng.normal_quantile(chance)), mean.clip(1e-15, MAX_STOCK)
    guess, modest = _skewed(z, mean, mean, 1), jnp.minimum(mean, _LARGE_MEAN)[..., None]
    near = guess.clip(1 - _WINDOW[0], 2 * _LARGE_MEAN).astype(mean.dtype)[..., None] + _WINDOW
    log_pmf = probabilities.poisson_log_pmf(near, modest)
    beyond = jnp.exp(probabilities.poisson_log_tail(near[..., -1:], modest, log_pmf[..., -1:]))
    later = np.tri(len(_WINDOW)) * (_WINDOW[:, None] < _WINDOW[-1])  # `beyond` holds the last
    tails = beyond + jnp.matmul(jnp.exp(log_pmf), later, precision="highest")
    exact = elementary.once(near[..., 0] - 1 + (tails > 1 - chance[..., None]).sum(axis=-1))
    return jnp.where(mean > _LARGE_MEAN, guess, exact.astype(int))


def binomial(key: PRNGKeyArray, trials: Int[Tensor, "*N"], chance: Float[Tensor, "*N"]) -> Counts:
    rarer = jnp.minimum(chance, 1 - chance)
    mean, many = trials * rarer, trials > _MANY_TRIALS
    # Among many trials a rare outcome is nearly Poisson, so fewer trials with its mean serve.
    fewer = jnp.where(many, jnp.minimum(mean / _MANY_TRIALS, 0.5), chance)
    small = jax.random.binomial(key, jnp.minimum(trials, _MANY_TRIALS), fewer).astype(int)
    large = _near_normal(key, mean, mean * (1 - rarer), 1 - 2 * rarer)
    count = jnp.where(many & (mean > _LARGE_VARIANCE), large, small)
    return jnp.where(many & (chance > 0.5), trials - count, count)


def sample(key: PRNGKeyArray, demand: dist.Distribution, shape: tuple[int, ...]) -> Counts:
    """Of any distribution on the counts, broadcast to `shape`."""
    core, other_key = unexpanded(demand), rng.subkey(key, 1)
    if type(core) is dist.Poisson:
        return poisson(key, jnp.broadcast_to(core.rate, shape))
    if isinstance(core, dist.GammaPoisson):
        return poisson(key, jax.random.gamma(other_key, core.concentration, shape) / core.rate)
    if isinstance(core, dist.BinomialProbs | dist.BinomialLogits):
        return binomial(key, jnp.broadcast_to(core.total_count, shape).astype(int), core.probs)
    if isinstance(core, dist.discrete.ZeroInflatedProbs):
        is_zero = jax.random.bernoulli(other_key, core.gate, shape)
        return jnp.where(is_zero, 0, sample(rng.subkey(key, 2), core.base_dist, shape))
    counts = demand.expand(shape).sample(key)
    return jnp.clip(counts, 0, MAX_STOCK).astype(int)  # an overflow must never raise stock


def _near_normal(key: PRNGKeyArray, mean: Tensor, variance: Tensor, skew: Tensor | int) -> Counts:
    return _skewed(rng.normal(rng.subkey(key, 0), jnp.shape(mean)), mean, variance, skew)


def _skewed(z: Array, mean: Tensor, variance: Tensor, skew: Tensor | int) -> Counts:
    """`skew` is the third moment over the variance. The mean's whole part stays an integer."""
    whole = jnp.floor(mean)
    rest = mean - whole + jnp.sqrt(variance) * z + skew * (z**2 - 1) / 6
    return whole.astype(int) + jnp.round(rest).astype(int)
