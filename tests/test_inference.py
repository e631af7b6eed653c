import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from nuts_cases import assert_few_diverged, may_diverge
from scipy import optimize, stats
from user_priors import tanh_network

import jaxrm
from jaxrm import likelihoods, priors

DRAWS = 2000
METHODS = {"laplace": jaxrm.Laplace(), "nuts": jaxrm.NUTS(), "svi": jaxrm.SVI()}
PROBLEM = jaxrm.Problem(prices=range(1, 10), periods=10, stock=50)
T, P = map(np.asarray, PROBLEM.grid())
GP = jaxrm.DemandModel(priors.gaussian_process())


def history(mean, rows, seed=0, offers=None):
    random = np.random.default_rng(seed)
    period = random.integers(len(mean), size=rows)
    offer = random.integers(offers or mean.shape[1], size=rows)
    return {"period": period + 1, "offer": offer, "demand": random.poisson(mean[period, offer])}


def per_cell(seen, shape):
    exposure, total = np.zeros((2, *shape))
    np.add.at(exposure, (seen["period"] - 1, seen["offer"]), 1)
    np.add.at(total, (seen["period"] - 1, seen["offer"]), seen["demand"])
    return exposure, total


def assert_matches(draws, law, bias):
    """Mean and deviation agree, within sampling error plus a bias stated in deviations."""
    error = 5 / np.sqrt(DRAWS / 2) + bias
    assert np.abs((draws.mean(axis=0) - law.mean()) / law.std()).max() < error
    assert np.abs(draws.std(axis=0) / law.std() - 1).max() < error


@may_diverge
@pytest.mark.parametrize("method", [None, *METHODS])
def test_every_method_matches_the_conjugate_posterior(method):
    problem = jaxrm.Problem(prices=[1, 2, 3], periods=2, stock=9)
    seen = history(np.array([[20, 5, 0.5], [9, 3, 1]]), 20, offers=2)
    model = jaxrm.DemandModel(priors.independent_gamma(10, 1))
    exposure, total = per_cell(seen, (2, 3))
    posterior = jaxrm.fit(model, problem, seen, METHODS.get(method), draws=DRAWS)
    assert_few_diverged(posterior, METHODS["nuts"].transitions)
    # Laplace sits at the mode of log demand, which shifts the mean by 1 / (2 √shape) deviations.
    bias = {"laplace": 0.5 / np.sqrt(10), "svi": 0.05}.get(method, 0)
    assert_matches(posterior.demand, stats.gamma(10 + total, scale=1 / (1 + exposure)), bias)


@pytest.mark.parametrize("bounded", [True, False])
def test_conjugate_beta(bounded):
    problem = jaxrm.Problem(prices=[1, 2], periods=3, stock=9)
    likelihood = likelihoods.binomial(10) if bounded else likelihoods.negative_binomial(10)
    model = jaxrm.DemandModel(priors.independent_beta(0.5, 2, pooled=True), likelihood)
    seen = {"period": [1, 3], "price": [1, 1], "demand": [4, 9]}
    mean = jaxrm.fit(model, problem, seen, draws=DRAWS).demand[:, 1]
    success = mean / 10 if bounded else 10 / (10 + mean)
    fitted = stats.beta(13.5, 9) if bounded else stats.beta(20.5, 15)
    assert stats.kstest(success[:, 0], fitted.cdf).pvalue > 1e-5
    assert stats.kstest(success[:, 1], stats.beta(0.5, 2).cdf).pvalue > 1e-5


def exact_gp(seen):
    """Mode and covariance of log demand, in float64, with every eigenvector kept."""
    t, p = T.ravel().astype(float), P.ravel().astype(float)
    kernel = np.exp(-(((t[:, None] - t) / 3) ** 2) / 2 - ((p[:, None] - p) / 2.5) ** 2 / 2)
    values, vectors = np.linalg.eigh(kernel)
    root = vectors * np.sqrt(values.clip(0))
    exposure, total = (each.ravel() for each in per_cell(seen, T.shape))

    def loss(z):
        rate = exposure * np.exp(root @ z)
        return z @ z / 2 + rate.sum() - total @ root @ z, z + (rate - total) @ root

    def hessian(z):
        return np.eye(90) + root.T * (exposure * np.exp(root @ z)) @ root

    z = optimize.minimize(loss, np.zeros(90), jac=True, hess=hessian, method="trust-exact").x
    return root @ z, root @ np.linalg.inv(hessian(z)) @ root.T


def test_laplace_on_the_gp_matches_scipy():
    seen = history(50 * np.exp(-(T + P) / 5), 300, offers=6)
    mode, covariance = exact_gp(seen)
    logs = np.log(jaxrm.fit(GP, PROBLEM, seen, draws=DRAWS).demand).reshape(DRAWS, -1)
    deviation = np.sqrt(np.diag(covariance))
    assert_matches(logs, stats.norm(mode, deviation), bias=0)
    correlation = covariance / np.outer(deviation, deviation)
    assert np.abs(np.corrcoef(logs.T) - correlation).max() < 5 / np.sqrt(DRAWS)
    assert logs.std(axis=0).reshape(10, 9)[:, -1].min() > 0.3  # a price never tried


def test_laplace_reaches_counts_far_from_the_prior():
    seen = history(np.full((10, 9), 5000), 2000)
    posterior = jaxrm.fit(GP, PROBLEM, seen, draws=DRAWS)
    np.testing.assert_allclose(
        np.log(posterior.demand).mean(axis=0).ravel(), exact_gp(seen)[0], atol=0.02
    )


def centred(problem):
    level = numpyro.sample("level", dist.Normal(2, 1))
    spread = numpyro.sample("spread", dist.HalfNormal(1))
    with numpyro.plate("periods", problem.periods):
        effect = numpyro.sample("effect", dist.Normal(level, spread))
    return jnp.exp(effect[:, None] - 0.2 * problem.grid()[1])


def noncentred(problem):
    level = numpyro.sample("level", dist.Normal(2, 1))
    spread = numpyro.sample("spread", dist.HalfNormal(1))
    shift = numpyro.sample("shift", dist.Normal().expand([problem.periods, 1]))
    return jnp.exp(level + spread * shift - 0.2 * problem.grid()[1])


def fit_hierarchy(prior, method, scale, rows, seed=0):
    """The posterior, each period's total, and the distribution function of the exact scale."""
    effects = scale * stats.norm.ppf(np.linspace(0.05, 0.95, 10))
    seen = history(np.exp(2 + effects[:, None] - 0.2 * P), rows, seed)
    posterior = jaxrm.fit(jaxrm.DemandModel(prior), PROBLEM, seen, METHODS[method], draws=500)
    # With each effect pinned by its own counts, the scale's posterior is one integral.
    exposure, total = per_cell(seen, T.shape)
    total = total.sum(axis=1)
    estimate = np.log(total / (exposure * np.exp(-0.2 * P)).sum(axis=1))
    scales = np.geomspace(1e-5, 3, 600)
    weights = (scales * stats.halfnorm.pdf(scales)) * [
        stats.multivariate_normal(np.full(10, 2), 1 + np.diag(s**2 + 1 / total)).pdf(estimate)
        for s in scales
    ]
    return posterior, total, lambda at: np.interp(at, scales, weights.cumsum() / weights.sum())


def assert_follows(draws, exact):
    """Kolmogorov's bound at a level of 0.001, with a third of the draws taken as independent."""
    assert stats.kstest(draws, exact).statistic < 1.95 / np.sqrt(len(draws) / 3)


@may_diverge
@pytest.mark.parametrize(
    ("prior", "method"),
    [(centred, "laplace"), (noncentred, "laplace"), (centred, "nuts"), (centred, "svi")],
)
def test_a_hierarchy_learns_its_scale_and_tightens(prior, method):
    for rows in (300, 10_000):
        posterior, total, exact = fit_hierarchy(prior, method, 0.4, rows)
        assert 0.25 < exact(np.median(posterior.sites["spread"])) < 0.75
        if method != "svi":
            assert_follows(posterior.sites["spread"], exact)
        assert_few_diverged(posterior, METHODS["nuts"].transitions)
        spread = np.log(posterior.demand[:, :, 0]).std(axis=0)
        np.testing.assert_allclose(spread, 1 / np.sqrt(total), rtol=0.25)


@pytest.mark.parametrize("prior", [centred, noncentred])
def test_laplace_follows_a_scale_that_is_truly_zero(prior):
    for seed, rows in enumerate([100, 300, 1000, 3000, 10_000]):
        posterior, _, exact = fit_hierarchy(prior, "laplace", 0, rows, seed)
        assert posterior.diagnostics["unconverged"] == 0
        spread = posterior.sites["spread"]
        assert_follows(spread, exact)
        # Where the scale is drawn far below what the data resolve, the effects follow their prior.
        scatter = np.log(posterior.demand[:, :, 0]).std(axis=1, ddof=1) / spread
        assert 0.85 < np.median(scatter[spread < np.quantile(spread, 0.2)]) < 1.1


def test_laplace_draws_a_scale_beside_a_discrete_latent_and_through_a_curved_link():
    def prior(problem):
        spread = numpyro.sample("spread", dist.HalfNormal(3))
        level = numpyro.sample(
            "level", dist.Normal(9 + numpyro.sample("up", dist.Bernoulli(0.5)), 5)
        )
        effect = numpyro.sample("effect", dist.Normal(level, spread).expand([10, 1]))
        return jax.nn.softplus(effect) * np.exp(-0.2 * P)

    seen = history(10 * np.exp(-0.2 * P), 1000)
    posterior = jaxrm.fit(jaxrm.DemandModel(prior), PROBLEM, seen, draws=1000)
    exposure, total = per_cell(seen, T.shape)
    exposure = (exposure * np.exp(-0.2 * P)).sum(axis=1)
    estimate, scales = total.sum(axis=1) / exposure, np.linspace(0, 3, 300)
    weights = stats.halfnorm.pdf(scales, scale=3) * [
        stats.multivariate_normal(np.full(10, 9.5), 25 + np.diag(s**2 + 10 / exposure)).pdf(
            estimate
        )
        for s in scales
    ]
    below = (weights.cumsum() - weights / 2) / weights.sum()
    assert_follows(posterior.sites["spread"], lambda at: np.interp(at, scales, below))
    drawn = posterior.sites["effect"][..., 0] * np.exp(-0.2)
    np.testing.assert_allclose(posterior.demand[:, :, 0], drawn, rtol=0.02)


def test_censoring_is_undone_and_dispersion_learnt():
    problem = jaxrm.Problem(prices=[1, 2], periods=1, stock=9)
    random = np.random.default_rng(0)
    offer, stock = random.integers(2, size=1500), random.integers(1, 16, size=1500)
    demand = random.negative_binomial(3, 3 / (3 + np.array([10, 4])[offer]))
    seen = {"period": np.ones(1500), "offer": offer, "demand": np.minimum(demand, stock)}
    likelihood = likelihoods.negative_binomial(dist.LogNormal(2, 2))
    model = jaxrm.DemandModel(priors.independent_gamma(1, 0.1), likelihood)
    aware = jaxrm.fit(model, problem, seen | {"censored": demand >= stock})
    for draws, truth in ((aware.demand[:, 0], [10, 4]), (aware.sites["demand_dispersion"], 3)):
        assert (np.abs(draws.mean(axis=0) - truth) < 4 * draws.std(axis=0)).all()
        assert (draws.std(axis=0) < 0.2 * np.array(truth)).all()
    assert seen["demand"][offer == 0].mean() < 10 - 10 * aware.demand[:, 0, 0].std()


def test_a_posterior_plots_and_exports():
    posterior = jaxrm.fit(GP, PROBLEM, history(50 * np.exp(-(T + P) / 5), 50), draws=DRAWS)
    for options, label in (({}, "price"), ({"period": 2}, "price"), ({"price": 3}, "period")):
        assert posterior.plot(**options).get_xlabel() == label
    exported = posterior.to_arviz().posterior
    assert exported["mean_demand"].dims == ("chain", "draw", "period", "offer")
    np.testing.assert_array_equal(np.vstack(exported["weights"].values), posterior.sites["weights"])
    assert "50 observations" in posterior._repr_html_()
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(posterior)).demand, posterior.demand)

    names = {"period": "period", "offer": "offer", "draw": "draw_", "mean_demand": "mean_demand_"}
    posterior.sites = {name: np.full(DRAWS, index) for index, name in enumerate(names)}
    exported = posterior.to_arviz().posterior
    assert [exported.data_vars[name].values.max() for name in names.values()] == [0, 1, 2, 3]


@pytest.mark.usefixtures("optimised")
def test_laplace_fits_a_neural_network_or_says_what_to_do():
    truth = 50 * np.exp(-(T + P) / 5)
    model, seen = jaxrm.DemandModel(tanh_network), history(truth, 400)
    logs = np.log(jaxrm.fit(model, PROBLEM, seen, jaxrm.Laplace()).demand / truth)
    assert np.sqrt((logs.mean(axis=0) ** 2).mean()) < 0.1
    with pytest.warns(UserWarning, match="did not converge.*NUTS.*max_iterations") as caught:
        jaxrm.fit(model, PROBLEM, seen, jaxrm.Laplace(max_iterations=1, tolerance=1e-4))
    assert len(caught) == 1


def test_a_student_t_weight_follows_the_data_far_into_its_tail():
    def prior(problem):
        return jnp.exp(numpyro.sample("level", dist.StudentT(2, 0, 0.02)) + 0 * problem.grid()[1])

    seen = history(np.full((10, 9), 20), 5)
    levels = np.linspace(2, 4, 2000)
    density = stats.t.pdf(levels, 2, 0, 0.02)
    density *= stats.poisson.pmf(seen["demand"][:, None], np.exp(levels)).prod(axis=0)
    exact = stats.rv_discrete(values=(levels, density / density.sum()))
    posterior = jaxrm.fit(jaxrm.DemandModel(prior), PROBLEM, seen, draws=DRAWS)
    assert_matches(posterior.sites["level"], exact, bias=0.05)


def test_an_inference_can_be_written_from_public_names():
    class Grid(jaxrm.Inference):
        def init(self, target, key):
            return ()

        def sample(self, target, state, key):
            latents = jnp.linspace(-6, 6, 400)[:, None]
            chosen = jax.random.categorical(key, jax.vmap(target.log_density)(latents))
            return state, target.forecast(latents[chosen]), jaxrm.Diagnostics()

    model = jaxrm.DemandModel(priors.independent_gamma(3, 1))
    problem, seen = jaxrm.Problem(prices=[1], periods=1, stock=9), history(np.full((1, 1), 4), 3)
    posterior = jaxrm.fit(model, problem, seen, Grid(), draws=DRAWS)
    assert_matches(posterior.demand, stats.gamma(3 + seen["demand"].sum(), scale=1 / 4), bias=0)


def test_svi_reports_and_restarts_a_guide_that_has_strayed_where_the_density_is_flat():
    svi = jaxrm.SVI()
    start = svi._start(2, jax.random.key(0))

    @jax.jit
    def optimise(location):
        strayed = start._replace(guide=start.guide._replace(location=location))
        return svi._optimise(lambda at: -jnp.minimum(at @ at / 2, 60), strayed)

    assert optimise(np.full(2, 0.5))[1]
    state, healthy = optimise(np.full(2, 15.0))
    assert not healthy
    assert not state.guide.location.any()


def test_svi_refuses_optimisers_that_need_more_than_a_gradient():
    for optimiser in optax.lbfgs(), optax.polyak_sgd(), optax.lookahead(optax.sgd(0.1), 5, 0.5):
        with pytest.raises(ValueError, match="only a noisy gradient"):
            jaxrm.SVI(optimiser)
    assert jaxrm.SVI(optax.MultiSteps(optax.sgd(0.1), 2)).optimiser.init(1.0).mini_step == 0


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"demand": [2]}, "impossible under the likelihood"),
        ({"demand": [-1]}, "not negative"),
        ({"demand": [0.5]}, "whole units"),
        ({"price": [2.5]}, "2.5 is not among"),
        ({"period": [0]}, "from 1 to 10"),
        ({"period": [1, 2]}, "as many prices"),
        ({"censored": ["no"]}, "True or False"),
    ],
)
def test_bad_observations(change, cause):
    model = jaxrm.DemandModel(priors.independent_beta(), likelihoods.bernoulli())
    with pytest.raises(ValueError, match=cause):
        jaxrm.fit(model, PROBLEM, {"period": [1], "price": [2], "demand": [1]} | change)
