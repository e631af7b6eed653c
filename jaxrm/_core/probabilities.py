"""Probabilities of counts that stay accurate in float32.

The textbook formulas subtract log-gamma terms far larger than their result. Here a log
probability is its value at mean = count, less a deviance, and neither part cancels (the
saddle-point form of Loader, 2000).

The derivatives that every fit needs are written out: JAX's own take far longer to compile.
What is jitted here is traced and differentiated once, however often a fit calls it.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from jaxrm._core.arrays import Tensor
from jaxrm._core.elementary import once

Values = Float[Array, "*N"]
Operand = Tensor | float

_TINY = 1e-18  # its inverse square is finite in float32

# A double-exponential rule for the integral of a decaying function from 0 to infinity.
_STEPS = np.linspace(-2.6, 4.0, 24)
_NODES = np.exp(_STEPS - np.exp(-_STEPS))
_WEIGHTS = _NODES * (1 + np.exp(-_STEPS)) * (_STEPS[1] - _STEPS[0])


def _with_slopes(*slopes: Callable[..., Values]) -> Callable[[Callable], Callable[..., Values]]:
    """Give an elementwise function its partial derivatives, one for each argument."""

    def decorate(function: Callable[..., Values]) -> Callable[..., Values]:
        decorated = jax.custom_jvp(jax.jit(function))

        def rule(primals: tuple, tangents: tuple) -> tuple[Values, Values]:
            value, pairs = decorated(*primals), zip(slopes, tangents, strict=True)
            parts = (f(*primals) * x for f, x in pairs if not isinstance(x, SymbolicZero))
            return value, jnp.broadcast_to(functools.reduce(jnp.add, parts), value.shape)

        decorated.defjvp(rule, symbolic_zeros=True)
        return decorated

    return decorate


@_with_slopes(lambda normal: jnp.exp((half_normal(normal) ** 2 - normal**2) / 2) / 2)
def half_normal(normal: Values) -> Values:
    """The half-normal number at the same quantile."""
    return once(-jax.scipy.special.ndtri(jax.scipy.special.ndtr(-normal) / 2))


def _stirling_slope(x: Operand) -> Values:
    small = jnp.clip(x, _TINY, 6.0)
    inverse = 1 / jnp.where(x < 6, small + 6, x)
    series = inverse * (1 / 2 - inverse * (1 / 12 - inverse**2 * (1 / 120 - inverse**2 / 252)))
    steps = sum(1 / (small + step) for step in range(1, 7))
    return series + jnp.where(x < 6, jnp.log(1 + 6 / small) - steps, 0)


@_with_slopes(_stirling_slope)
def _stirling_rest(x: Operand) -> Values:
    """log(x!) - x·log(x) + x. On a CPU this is cheaper than XLA's lgamma."""
    small = jnp.clip(x, 1e-30, 6.0)
    raised = small + 6  # far enough for Stirling's series; x! = (x + 6)! / ((x + 1) ··· (x + 6))
    steps = math.prod(small + step for step in range(1, 6)) / raised**5
    correction = small * jnp.log(raised / small) - 6
    large, steps = jnp.where(x < 6, raised, x), jnp.where(x < 6, steps, 1)
    square = (1 / large) ** 2
    terms = (1 / 12 - square * (1 / 360 - square / 1260)) / large
    return jnp.log(2 * math.pi * large / steps**2) / 2 + terms + jnp.where(x < 6, correction, 0)


def _weighted_log_ratio(count: Operand, expected: Operand, excess: Operand) -> Values:
    """count·log(expected / count), given excess = expected - count without its rounding."""
    safe = jnp.where(count > 0, count, 1)
    near, change = jnp.abs(excess) < safe / 2, excess / safe
    ratio = jnp.where(near, 1 + change, jnp.maximum(expected / safe, 1e-37))
    # Adding back what 1 + change rounds away is as accurate as log1p, and saves a logarithm.
    rounded_away = jax.lax.stop_gradient(jnp.where(near, (change - (ratio - 1)) / ratio, 0))
    return count * (jnp.log(ratio) + rounded_away)  # type: ignore[return-value]


def _log_ratio(top: Operand, bottom: Operand) -> Values:
    return jnp.log(jnp.maximum(top, _TINY) / jnp.maximum(bottom, _TINY))


def _shortfall(count: Operand, mean: Operand) -> Values:
    """1 - count / mean."""
    mean = jnp.maximum(mean, _TINY)
    return (mean - count) / mean


def _dispersion_slope(count: Operand, mean: Operand, dispersion: Operand) -> Values:
    total = mean + dispersion
    return (count - mean - _weighted_log_ratio(total, count + dispersion, count - mean)) / total  # type: ignore[return-value]


@_with_slopes(_log_ratio, _shortfall)
def poisson_deviance(count: Operand, mean: Operand) -> Values:
    """Half the unit deviance: log P(count | mean = count) - log P(count | mean)."""
    return mean - count - _weighted_log_ratio(count, mean, mean - count)  # type: ignore[return-value]


@_with_slopes(
    lambda count, mean, size: _log_ratio(count, mean) - _log_ratio(count + size, mean + size),
    lambda count, mean, size: _shortfall(count, mean) * (size / (mean + size)),
    _dispersion_slope,
)
def negative_binomial_deviance(count: Operand, mean: Operand, dispersion: Operand) -> Values:
    share = 1 / (mean + dispersion)
    excess = (mean - count) * (dispersion * share)
    total = count + dispersion
    failures = _weighted_log_ratio(count, total * (mean * share), excess)
    return -failures - _weighted_log_ratio(dispersion, total * (dispersion * share), -excess)


def binomial_deviance(count: Operand, mean: Operand, trials: Operand) -> Values:
    successes = _weighted_log_ratio(count, mean, mean - count)
    return -successes - _weighted_log_ratio(trials - count, trials - mean, count - mean)


@jax.jit
def poisson_log_pmf(count: Operand, mean: Operand) -> Values:
    return -_stirling_rest(count) - poisson_deviance(count, mean)


@jax.jit
def negative_binomial_log_pmf(count: Operand, mean: Operand, dispersion: Operand) -> Values:
    orderings = _stirling_rest(count + dispersion) - _stirling_rest(dispersion)
    peak = orderings - _stirling_rest(count) - jnp.log1p(count / dispersion)
    return peak - negative_binomial_deviance(count, mean, dispersion)


@jax.jit
def binomial_log_pmf(count: Operand, mean: Operand, trials: Operand) -> Values:
    held = jnp.minimum(count, trials)
    peak = _stirling_rest(trials) - _stirling_rest(held) - _stirling_rest(trials - held)
    return jnp.where(count <= trials, peak - binomial_deviance(held, mean, trials), -jnp.inf)


@jax.jit
def poisson_log_tail(count: Operand, mean: Operand, log_pmf: Values) -> Values:
    """log P(D >= count) from log P(D = count), for counts of at least 1."""
    limit = 1e7 * jax.lax.stop_gradient(count + mean)  # a dispersion as good as infinite
    density = jnp.log(count) + log_pmf
    return _log_beta_cdf(density, count, limit, mean / (mean + limit), limit / (mean + limit))


@jax.jit
def negative_binomial_log_tail(
    count: Operand, mean: Operand, dispersion: Operand, log_pmf: Values
) -> Values:
    density, share = jnp.log(count) + log_pmf, 1 / (mean + dispersion)
    return _log_beta_cdf(density, count, dispersion, mean * share, dispersion * share)


@jax.jit
def binomial_log_tail(count: Operand, mean: Operand, trials: Operand, log_pmf: Values) -> Values:
    failure = (trials - mean) / trials
    density = jnp.log(count * failure) + log_pmf
    return _log_beta_cdf(density, count, trials - count + 1, mean / trials, failure)


def _log_beta_cdf(log_density: Values, a: Operand, b: Operand, x: Operand, rest: Operand) -> Values:
    """log P(Beta(a, b) <= x), given rest = 1 - x and the log density of the logit at x.

    All three tails are this function. The logit's density is log-concave, so it is integrated
    away from its mode by a fixed rule. Unlike a series, that costs the same for any count, never
    underflows, and has derivatives of every order in every argument.
    """
    slope = a * rest - b * x
    below_mode = slope > 0
    far_slope = jnp.where(below_mode, a, b)
    rate = jnp.abs(slope) + jnp.minimum(jnp.sqrt((a + b) * x * rest), far_slope)
    width = jax.lax.stop_gradient(1 / rate)
    # Mirroring so that x <= 1/2 keeps the two terms of the log density from cancelling.
    mirrored = x > rest
    power, small = jnp.where(mirrored, b, a), jnp.minimum(x, rest)
    nodes, weights = (each.reshape(-1, *[1] * width.ndim) for each in (_NODES, _WEIGHTS))
    move = jnp.where(below_mode == mirrored, width, -width) * nodes
    held = jnp.minimum(move, 40)
    log_ratio = power * move - (a + b) * (jnp.log1p(small * jnp.expm1(held)) + (move - held))
    area = (weights * jnp.exp(jnp.minimum(log_ratio, 1))).sum(axis=0)
    log_area = log_density + jnp.log(width * area)
    complement = jnp.log1p(-jnp.exp(jnp.where(below_mode, -1, jnp.minimum(log_area, -1e-6))))
    return jnp.where(below_mode, log_area, complement)
