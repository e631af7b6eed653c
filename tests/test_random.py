import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

import jaxrm
from jaxrm._core import elementary, loops, rng, samplers
from jaxrm._core.gamma import gamma

UNLIKELY = 1e-5  # the p-value below which a test of fit fails
KEYS = jax.random.split(jax.random.key(0), 2000)


def test_the_cipher_is_threefry():
    expected = threefry_2x32(jax.random.key_data(KEYS[0]), np.array([7, 9], np.uint32))
    assert list(rng.bits(KEYS[0], 7, 9)) == list(expected)


def test_normal():
    draws = rng.normal(KEYS[0], (200_000,))
    assert stats.kstest(draws, "norm").pvalue > UNLIKELY


def test_gamma_is_exact_for_mixed_shapes():
    shapes = np.tile([0.2, 0.5, 1, 1.5, 10, 300, 1e5], 15).reshape(15, 7)
    rates = jnp.full(shapes.shape, 4.0)
    draws = jax.jit(jax.vmap(lambda key: gamma(key, jnp.asarray(shapes), rates, 0.2)))(KEYS) * 4
    for column, shape in enumerate(shapes[0]):
        assert stats.kstest(draws[..., column].ravel(), stats.gamma(shape).cdf).pvalue > UNLIKELY
    ranks = stats.gamma(shapes).cdf(draws).reshape(len(KEYS), -1)
    assert np.abs(np.corrcoef(ranks.T) - np.eye(shapes.size)).max() < 6 / np.sqrt(len(KEYS))


def test_gamma_draws_do_not_depend_on_the_batch_the_loops_or_the_rows_skipped():
    shapes = jnp.asarray(np.random.default_rng(0).uniform(0.5, 2, (13, 7)))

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
    (sampler,) = samplers.samplers_of([jaxrm.Market(problem, ours.expand((2, 2)))])
    words = np.random.default_rng(0).integers(2**32, size=5000, dtype=np.uint32)
    draw = jax.vmap(lambda random: sampler.draw(problem, None, 2, 1, random))
    with loops.fixed_steps(fixed_steps):
        counts = draw(samplers.Randomness(words, None))
    assert (counts == theirs.isf((words + 0.5) / 2**32)).mean() > 0.999


def test_the_elementary_functions_match_scipy():
    x = np.exp(np.random.default_rng(0).uniform(-80, 80, 10**5)).astype(np.float32)
    x[:1000] = 1 + np.linspace(-0.01, 0.01, 1000)
    np.testing.assert_allclose(jax.jit(elementary.log)(x), np.log(x.astype(float)), rtol=3e-7)
    chances = ((np.r_[0:999, 0 : 2**23 : 97, 2**23 - 1] + 0.5) / 2**23).astype(np.float32)
    quantiles = jax.jit(elementary.normal_quantile)(chances)
    np.testing.assert_allclose(quantiles, stats.norm.ppf(chances.astype(float)), rtol=1e-6)
