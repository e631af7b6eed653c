"""Priors as users write them, for the paper's grid: 10 periods by prices 1 to 9."""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.nn import sigmoid, softplus
from numpyro import plate, sample
from numpyro.contrib.control_flow import scan

from jaxrm import Problem


def exponential(problem: Problem) -> jax.Array:
    t, p = problem.grid()
    slope, decay = sample("slope", dist.HalfNormal(0.5)), sample("decay", dist.Normal(0, 0.3))
    return jnp.exp(sample("level", dist.Normal(3, 1)) - slope * p - decay * t)


def willingness_to_pay(problem: Problem) -> jax.Array:
    """An arrival bump in time, times a logistic willingness to pay."""
    t, p = problem.grid()
    size, peak = sample("size", dist.LogNormal(3, 1)), sample("peak", dist.Normal(5, 3))
    width, mean = sample("width", dist.LogNormal(1, 0.5)), sample("mean", dist.Normal(5, 2))
    spread = sample("spread", dist.LogNormal(0, 0.5))
    return size * jnp.exp(-(((t - peak) / width) ** 2) / 2) * sigmoid((mean - p) / spread)


def bounded_bump(problem: Problem) -> jax.Array:
    """The same curve, with bounded and gamma priors."""
    t, p = problem.grid()
    size, peak = sample("size", dist.Gamma(2, 0.1)), sample("peak", dist.Uniform(1, 10))
    width, mean = sample("width", dist.HalfNormal(4)), sample("mean", dist.Uniform(1, 9))
    spread = sample("spread", dist.Gamma(2, 2))
    bump = jnp.exp(-(((t - peak) / (0.5 + width)) ** 2))
    return size * (0.05 + bump) * sigmoid((mean - p) / spread)


def _network(problem: Problem, activation: jax.custom_jvp) -> jax.Array:
    t, p = problem.grid()
    inputs = jnp.stack([(t - 5.5) / 3, (p - 5) / 3], axis=-1)
    first = sample("first", dist.Normal().expand([2, 8]).to_event())
    bias = sample("bias", dist.Normal().expand([8]).to_event())
    second = sample("second", dist.Normal(0, 0.5).expand([8]).to_event())
    return jnp.exp(sample("level", dist.Normal(2, 1)) + activation(inputs @ first + bias) @ second)


def tanh_network(problem: Problem) -> jax.Array:
    return _network(problem, jnp.tanh)


def relu_network(problem: Problem) -> jax.Array:
    return _network(problem, jax.nn.relu)


def two_segments(problem: Problem) -> jax.Array:
    t, p = problem.grid()
    size = sample("size", dist.LogNormal(2.5, 1).expand([2]).to_event())
    scale = sample("scale", dist.LogNormal(jnp.array([0.7, 1.8]), 0.5).to_event())
    trend = sample("trend", dist.Normal(0, 0.2).expand([2]).to_event())
    return (size * jnp.exp(trend * (t[..., None] - 5) - p[..., None] / scale)).sum(axis=-1)


def hierarchy(problem: Problem) -> jax.Array:
    level, spread = sample("level", dist.Normal(2, 1)), sample("spread", dist.HalfCauchy(0.5))
    with plate("periods", problem.periods):
        effect = sample("effect", dist.Normal(level, spread))
    return jnp.exp(effect[:, None] - sample("slope", dist.Exponential(3)) * problem.grid()[1])


def random_walk(problem: Problem) -> jax.Array:
    spread = sample("spread", dist.HalfNormal(0.3))

    def step(last: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        now = sample("walk", dist.Normal(last, spread))
        return now, now

    walk = scan(step, sample("start", dist.Normal(3, 1)), None, length=problem.periods)[1]
    return jnp.exp(walk[:, None] - sample("slope", dist.Gamma(2, 6)) * problem.grid()[1])


def arrival_shares(problem: Problem) -> jax.Array:
    """A season's customers are shared among periods, and their valuations are Weibull."""
    shares = sample("shares", dist.Dirichlet(jnp.full(problem.periods, 2.0)))
    scale, shape = sample("scale", dist.LogNormal(1.5, 0.5)), sample("shape", dist.Gamma(6, 4))
    buying = jnp.exp(-((problem.grid()[1] / scale) ** shape))
    return sample("customers", dist.LogNormal(5, 1)) * shares[:, None] * buying


def soft_line(problem: Problem) -> jax.Array:
    t, p = problem.grid()
    weights = sample("weights", dist.StudentT(4, jnp.array([15, 1.5, 0]), jnp.array([8, 1, 1])))
    return softplus(weights[0] - weights[1] * p - weights[2] * t) + 0.01


def seasonal_wave(problem: Problem) -> jax.Array:
    t, p = problem.grid()
    phase, swing = sample("phase", dist.Uniform(-3.1, 3.1)), sample("swing", dist.HalfNormal(1))
    elasticity = sample("elasticity", dist.TruncatedNormal(1, 0.7, low=0))
    wave = swing * jnp.cos(0.3 * t + phase)
    return jnp.exp(sample("level", dist.Normal(3, 1)) + wave) * p**-elasticity


def either_curve(problem: Problem) -> jax.Array:
    """A Bernoulli latent picks an exponential curve or a power of price."""
    t, p = problem.grid()
    slope, decay = sample("slope", dist.LogNormal(0, 0.5)), sample("decay", dist.Normal(0, 0.3))
    curve = jnp.where(sample("power", dist.Bernoulli(0.5)), p**-slope, jnp.exp(-slope * p / 4))
    return jnp.exp(sample("level", dist.Normal(3, 1)) - decay * t) * curve


PRIORS = {
    prior.__name__: prior
    for prior in (
        exponential,
        willingness_to_pay,
        bounded_bump,
        tanh_network,
        relu_network,
        two_segments,
        hierarchy,
        random_walk,
        arrival_shares,
        soft_line,
        seasonal_wave,
        either_curve,
    )
}
