import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxrm
from jaxrm import likelihoods
from jaxrm._data.statistics import KahanSum


def negbin(mean, dispersion):
    return stats.nbinom(dispersion, dispersion / (dispersion + mean))


CASES = {
    "poisson": (likelihoods.poisson(), {}, lambda m, _: stats.poisson(m)),
    "fixed negbin": (
        likelihoods.negative_binomial(2),
        {"dispersion": 2.0},
        lambda m, _: negbin(m, 2),
    ),
    "learnt negbin": (likelihoods.negative_binomial(dist.LogNormal()), None, negbin),
    "binomial": (likelihoods.binomial(30), {}, lambda m, _: stats.binom(30, m / 30)),
    "custom": (
        likelihoods.custom(
            lambda mean, dispersion: dist.NegativeBinomial2(mean, dispersion),
            largest_count=60,
            dispersion=dist.LogNormal(),
        ),
        None,
        negbin,
    ),
}


def record(likelihood, shape, rows, sell_outs):
    def run(rows):
        return jax.lax.scan(likelihood.record, likelihood.empty(shape, sell_outs), rows)

    return jax.jit(run)(jaxrm.Observation(*map(jnp.asarray, rows)))


@pytest.mark.parametrize("name", CASES)
def test_statistics_lose_nothing(name):
    """Differences of the log probability of raw rows, by SciPy, survive the reduction."""
    likelihood, fixed, law = CASES[name]
    random = np.random.default_rng(0)
    period, offer = random.integers(1, 4, 300), random.integers(-1, 2, 300)
    stock, demand = random.integers(0, 12, 300), law(4.0, 2.0).rvs(300, random_state=random)
    count, censored = np.where(offer < 0, -1, np.minimum(demand, stock)), demand >= stock
    statistics, lost = record(likelihood, (3, 2), (period, offer, count, censored), 80)
    assert lost.sum() == 0

    history = jax.jit(jax.value_and_grad(likelihood.log_history, argnums=(1, 2)))

    def exact(mean, dispersion):
        each = law(mean[period - 1, offer], dispersion)
        return np.where(censored, each.logsf(count - 1), each.logpmf(count))[offer >= 0].sum()

    gaps = []
    for dispersion in (0.3, 2.0, 50.0):
        mean = random.uniform(1, 9, (3, 2))
        value, (slope, rest) = history(
            statistics, mean, {"dispersion": dispersion} if fixed is None else fixed
        )
        gaps.append(value - exact(mean, dispersion))
        nudge = 1e-5 * np.eye(6).reshape(6, 3, 2)
        expected = [
            (exact(mean + e, dispersion) - exact(mean - e, dispersion)) / 2e-5 for e in nudge
        ]
        np.testing.assert_allclose(slope.ravel(), expected, rtol=5e-3, atol=0.02)
        if fixed is None:
            change = exact(mean, dispersion * 1.0001) - exact(mean, dispersion / 1.0001)
            assert rest["dispersion"] * dispersion == pytest.approx(
                change / 2e-4, rel=5e-3, abs=0.05
            )
    assert np.ptp(gaps) < 0.1


def test_a_sell_out_means_at_least_the_stock():
    tail = jax.jit(jax.vmap(jax.value_and_grad(likelihoods.poisson().log_tail, argnums=1)))
    values, slopes = tail(jnp.array([3.0, 20.0]), jnp.array([2.0, 2.0]))
    np.testing.assert_allclose(values, [-1.1291, -30.3731], atol=2e-4)
    law = stats.poisson(2)
    np.testing.assert_allclose(slopes, law.pmf([2, 19]) / law.sf([2, 19]), rtol=1e-3)


def test_float32_probabilities_sum_to_one():
    counts = jnp.arange(10_000.0)
    assert jnp.exp(likelihoods.poisson().log_pmf(counts, 5000.0)).sum() == pytest.approx(
        1, abs=1e-4
    )
    nearly_poisson = likelihoods.negative_binomial(1e7).log_pmf(counts, 5000.0, dispersion=1e7)
    assert jnp.exp(nearly_poisson).sum() == pytest.approx(1, abs=1e-4)


def test_totals_count_past_two_to_the_24():
    start = KahanSum(jnp.array(2.0**24), jnp.array(0.0))
    total = jax.jit(lambda s: jax.lax.fori_loop(0, 1000, lambda _, s: s.add(1.0), s))(start)
    assert total.value == 2**24 + 1000


def test_overflow_is_counted_and_never_clipped():
    rows = np.ones(20, int), np.zeros(20, int), np.arange(1, 21), np.ones(20, bool)
    statistics, lost = record(likelihoods.poisson(), (1, 1), rows, 16)
    assert (statistics.sell_outs.times.sum(), lost.sum()) == (16, 4)
    small = likelihoods.custom(dist.Poisson, largest_count=15)
    statistics, lost = record(small, (1, 1), (*rows[:3], ~rows[3]), None)
    assert (statistics.extra.sum(), lost.sum()) == (15, 5)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: likelihoods.negative_binomial(0), "positive"),
        (lambda: likelihoods.negative_binomial(dist.Normal()), "positive numbers"),
        (lambda: likelihoods.negative_binomial(dist.LogNormal(jnp.zeros(2))), "one number"),
        (lambda: likelihoods.binomial(2.5), "whole number"),
        (lambda: likelihoods.custom(dist.Poisson(1.0), largest_count=5), "function"),
        (lambda: jaxrm.DemandModel(jaxrm.priors.linear(), likelihoods.poisson), "likelihood must"),
    ],
)
def test_bad_likelihood(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
