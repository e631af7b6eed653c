"""Discrete latents and mixtures are enumerated, and agree with exact sums."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import seasons_cases as cases
from nuts_cases import assert_few_diverged, may_diverge
from scipy import special, stats

import jaxrm
from jaxrm._core.compiling import cached_jit
from jaxrm._core.problem import Observation

PROBLEM = jaxrm.Problem(prices=[1, 2, 3], periods=2, stock=20)
CURVES = np.array([[1, 0.6, 0.3], [1, 0.8, 0.7], [1, 0.3, 0.2]])
SEEN = {"period": [1, 2, 1, 2], "offer": [0, 1, 2, 1], "demand": [9, 6, 4, 5]}


def one_of_three(problem):
    which = numpyro.sample("which", dist.Categorical(jnp.array([0.2, 0.5, 0.3])))
    rate = numpyro.sample("rate", dist.Gamma(jnp.array([20.0, 8, 30])[which], 2))
    return rate * jnp.asarray(CURVES)[which][None]


@may_diverge
@pytest.mark.parametrize("method", [jaxrm.Laplace(), jaxrm.NUTS(transitions=2)])
def test_a_choice_of_curve_has_its_conjugate_posterior(method):
    shape, counts, curves = (
        np.array([20, 8, 30]),
        np.array(SEEN["demand"]),
        CURVES[:, SEEN["offer"]],
    )
    after, rate = shape + counts.sum(), 2 + curves.sum(axis=1)
    evidence = special.gammaln(after) - special.gammaln(shape) + shape * np.log(2)
    evidence += np.log(curves) @ counts - after * np.log(rate)
    chances = special.softmax(np.log([0.2, 0.5, 0.3]) + evidence)

    draws = 4000
    posterior = jaxrm.fit(jaxrm.DemandModel(one_of_three), PROBLEM, SEEN, method, draws=draws)
    assert_few_diverged(posterior, 2)
    which, rates = posterior.sites["which"], posterior.sites["rate"]
    np.testing.assert_allclose(
        np.bincount(which, minlength=3) / draws, chances, atol=2.5 / draws**0.5
    )
    np.testing.assert_allclose(posterior.demand[:, 0], rates[:, None] * CURVES[which], rtol=1e-3)
    for each in range(2):
        assert rates[which == each].mean() == pytest.approx((after / rate)[each], rel=0.05)


def test_a_prior_may_have_only_discrete_latents():
    def prior(problem):
        with numpyro.plate("periods", 2):
            busy = numpyro.sample("busy", dist.Bernoulli(0.3))
        return jnp.where(busy[:, None], 9.0, 6.0) * CURVES[0]

    means = np.array([[6], [9]]) * CURVES[0, SEEN["offer"]]
    likelihoods = stats.poisson.pmf(SEEN["demand"], means).reshape(2, 2, 2).prod(axis=1)
    busy = 0.3 * likelihoods[1] / ([0.7, 0.3] @ likelihoods)
    posterior = jaxrm.fit(jaxrm.DemandModel(prior), PROBLEM, SEEN, draws=4000)
    np.testing.assert_allclose(posterior.sites["busy"].mean(axis=0), busy, atol=2.5 / 4000**0.5)


def test_the_components_of_a_mixture_add_up_to_its_density():
    weights, locs, scales = np.array([0.25, 0.75]), np.array([-3.0, 2]), np.array([0.1, 0.5])

    def prior(problem):
        mixture = dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(locs, scales))
        return jnp.exp(numpyro.sample("level", mixture)) * problem.grid()[1]

    program = jaxrm.DemandModel(prior).bind(PROBLEM)
    runs = jax.vmap(lambda choice: program.given(choice).run(PROBLEM, jnp.array([0.7]))[1:3])
    log_density, sites = runs(program.layout.combinations)
    np.testing.assert_allclose(sites["level"], locs + 0.7 * scales, rtol=1e-5)
    np.testing.assert_allclose(np.exp(log_density), weights * stats.norm.pdf(0.7), rtol=1e-4)


def steep_or_flat(problem):
    flat = numpyro.sample("flat", dist.Bernoulli(0.88))
    size = numpyro.sample("size", dist.Normal(jnp.where(flat, 2.0, 2.5), jnp.where(flat, 1, 0.4)))
    return jnp.exp(size - jnp.where(flat, 0.4, 0.5) * problem.grid()[1])


def test_with_a_level_a_fit_a_file_and_a_policy_all_weigh_the_values_by_their_evidence():
    random, seasons = np.random.default_rng(1), 14
    offer = random.integers(3, size=(seasons, 2))
    count = random.poisson(np.exp(3 + random.normal(0, 0.3, (seasons, 1)) - 0.45 * (offer + 1)))

    def evidence(loc, spread, slope):
        """By quadrature over the size, the level's scale and each season's level."""
        size, scale = np.meshgrid(np.linspace(1, 5, 101), np.linspace(0.01, 1.5, 50))
        nodes, weights = np.polynomial.hermite_e.hermegauss(61)
        level = (size[..., None] + scale[..., None] * nodes)[..., None]
        total = stats.norm.logpdf(size, loc, spread) + stats.norm.logpdf(scale, 0, 0.5)
        for counts, linked in zip(count, -slope * (offer + 1), strict=True):
            each = (counts * (level + linked) - np.exp(level + linked)).sum(axis=-1)
            total += special.logsumexp(each, axis=-1, b=weights)
        return special.logsumexp(total)

    flat = special.expit(special.logit(0.88) + evidence(2, 1, 0.4) - evidence(2.5, 0.4, 0.5))
    assert 0.15 < flat < 0.85
    model = jaxrm.DemandModel(steep_or_flat, level=True)
    season, period = np.divmod(np.arange(2 * seasons), 2)
    seen = {"period": period + 1, "offer": offer.ravel(), "demand": count.ravel()}
    posterior = jaxrm.fit(model, PROBLEM, seen, draws=4000)
    assert posterior.sites["flat"].mean() == pytest.approx(flat, abs=0.05)
    slopes = np.log(posterior.demand[:, 0, 0] / posterior.demand[:, 0, 1])
    np.testing.assert_allclose(slopes, 0.5 - 0.1 * posterior.sites["flat"], atol=1e-3)

    sales = cases.Sales(season, period + 1, offer.ravel() + 1.0, count.ravel(), period < 0)
    assert cases.fit(model, sales, PROBLEM, 4000).sites["flat"].mean() == pytest.approx(
        flat, abs=0.05
    )

    @cached_jit
    def drawn_slopes(belief, rows, key):
        def season(state, rows):
            state = belief.update(PROBLEM, state)
            return jax.lax.scan(lambda *x: (belief.observe(PROBLEM, *x), None), state, rows)

        state = jax.lax.scan(season, belief.init(PROBLEM, key), rows)[0]
        draw = jax.vmap(lambda key: belief.draw(PROBLEM, state, key)[1].mean[0])
        return -jnp.diff(jnp.log(draw(jax.random.split(key, 4000))))

    belief = jaxrm.ts_dp(model).prepare(PROBLEM, seasons=seasons).belief
    rows = Observation(period.reshape(-1, 2) + 1, offer, count, count < 0)
    slopes = drawn_slopes(belief, rows, jax.random.key(0))
    assert (slopes < 0.45).mean() == pytest.approx(flat, abs=0.08)
