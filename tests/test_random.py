import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

import jaxrm
from jaxrm._core import counts, elementary, loops, rng, samplers
from jaxrm._core.gamma import gamma, gamma_pair, quantile

UNLIKELY = 1e-5  # the p-value below which a test of fit fails
KEYS = jax.random.split(jax.random.key(0), 2000)


def test_the_cipher_is_threefry():
    expected = threefry_2x32(jax.random.key_data(KEYS[0]), np.array([7, 9], np.uint32))
    assert list(rng.bits(KEYS[0], 7, 9)) == list(expected)


def test_normal():
    draws = rng.normal(KEYS[0], (200_000,))
    assert stats.kstest(draws, "norm").pvalue > UNLIKELY


def test_gamma_is_exact_for_mixed_shapes():
    shapes = np.tile([0.2, 1, 1.9, 2, 10, 300, 1e5], 15).reshape(15, 7)
    rates = jnp.full(shapes.shape, 4.0)
    draws = jax.jit(jax.vmap(lambda key: gamma(key, jnp.asarray(shapes), rates, 0.2)))(KEYS) * 4
    for column, shape in enumerate(shapes[0]):
        assert stats.kstest(draws[..., column].ravel(), stats.gamma(shape).cdf).pvalue > UNLIKELY
    ranks = stats.gamma(shapes).cdf(draws).reshape(len(KEYS), -1)
    assert np.abs(np.corrcoef(ranks.T) - np.eye(shapes.size)).max() < 6 / np.sqrt(len(KEYS))


def test_gamma_quantiles_match_scipys():
    normal = np.linspace(-5.3, 5.3, 2001, dtype=np.float32)[:, None]
    shapes = np.geomspace(2, 1e6, 200, dtype=np.float32)  # beyond, SciPy's lower tail is off
    found = np.asarray(jax.jit(quantile)(normal, shapes), float)
    exact = stats.gamma(shapes.astype(float))
    rounding = np.spacing(found.astype(np.float32)) * exact.pdf(found)
    assert (abs(exact.cdf(found) - stats.norm.cdf(normal)) <= 2e-6 + rounding).all()
    # In the tails a probability is small anyway, so there the error is taken in deviations.
    np.testing.assert_allclose(stats.norm.ppf(exact.cdf(found)) - normal, 0, atol=0.01)


def test_gamma_draws_do_not_depend_on_the_batch_the_loops_or_the_rows_skipped():
    shapes = jnp.asarray(np.random.default_rng(0).uniform(0.5, 4, (13, 7)))

    def draws(trials, skipped=0, fixed_steps=False):
        with loops.fixed_steps(fixed_steps):
            one = jax.vmap(lambda key: gamma(key, shapes, 1 / shapes, 0.5, jnp.int32(skipped)))
            return jax.jit(one)(KEYS[:trials])

    wide = draws(300)
    np.testing.assert_allclose(draws(3), wide[:3], rtol=1e-4)
    np.testing.assert_allclose(draws(300, fixed_steps=True), wide, rtol=1e-4)
    np.testing.assert_allclose(draws(300, skipped=8)[:, 8:], wide[:, 8:], rtol=1e-4)


@pytest.mark.parametrize("fixed_steps", [False, True])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (dist.Poisson(3.0), stats.poisson(3)),
        (dist.NegativeBinomial2(40.0, 2.0), stats.nbinom(2, 2 / 42)),
        (dist.Bernoulli(0.3), stats.bernoulli(0.3)),
    ],
)
def test_demand_by_inversion(ours, theirs, fixed_steps):
    problem = jaxrm.Problem(prices=[1, 2], periods=2, stock=1)
    (sampler,) = samplers.with_equal_tables(
        [samplers.sampler_of(jaxrm.Market(problem, ours.expand((2, 2))))]
    )
    words = np.random.default_rng(0).integers(2**32, size=5000, dtype=np.uint32)
    draw = jax.vmap(lambda random: sampler.draw(problem, None, 2, 1, random))
    with loops.fixed_steps(fixed_steps):
        counts = draw(samplers.Randomness(words, None, None))
    assert (counts == theirs.isf((words + 0.5) / 2**32)).mean() > 0.999


def test_beta_draws_at_shapes_whose_gamma_draws_underflow():
    a, b = np.array([0.01, 0.001, 0.02, 3.0]), np.array([0.01, 0.002, 2.0, 5.0])
    first, second = jax.jit(gamma_pair)(KEYS[0], *(np.tile(x, (20_000, 1)) for x in (a, b)), 0.001)
    draws = np.asarray(first / (first + second))
    for point in 1e-9, 0.1, 0.5, 0.9:
        chance = stats.beta(a, b).cdf(point)
        error = np.sqrt(chance * (1 - chance) / len(draws))
        assert (abs((draws <= point).mean(axis=0) - chance) <= 4.5 * error + 1e-4).all()


@pytest.mark.parametrize(
    "demand",
    [
        dist.Poisson(np.array([3, 4e3, 6e3, 1e6, 1e8])),
        dist.GammaPoisson(1e6, 1e6 / np.array([3, 4e3, 6e3, 1e6, 1e7])),
        dist.Binomial(
            np.array([9, 4e4, 1e8, 1e8, 1e6], int), np.array([0.9, 0.5, 1e-7, 0.4, 0.99])
        ),
    ],
)
def test_counts_of_any_size_have_their_mean_and_variance(demand):
    size = 40_000
    draws = np.asarray(jax.jit(lambda key: counts.sample(key, demand, (size, 5)))(KEYS[0]), float)
    standard = (draws - np.asarray(demand.mean, float)) / np.sqrt(demand.variance)
    assert (abs(standard.mean(axis=0)) < 4.5 / np.sqrt(size)).all()
    assert (abs(standard.var(axis=0) - 1) < 4.5 * stats.sem(standard**2)).all()


def test_the_elementary_functions_match_scipy():
    x = np.exp(np.random.default_rng(0).uniform(-80, 80, 10**5)).astype(np.float32)
    x[:1000] = 1 + np.linspace(-0.01, 0.01, 1000)
    np.testing.assert_allclose(jax.jit(elementary.log)(x), np.log(x.astype(float)), rtol=3e-7)
    chances = ((np.r_[0:999, 0 : 2**23 : 97, 2**23 - 1] + 0.5) / 2**23).astype(np.float32)
    quantiles = jax.jit(rng.normal_quantile)(chances)
    np.testing.assert_allclose(quantiles, stats.norm.ppf(chances.astype(float)), rtol=1e-6)
