"""Any numpyro program is a prior, and a bad one is refused with its cause."""

import pickle
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.contrib.hsgp.approximation import hsgp_squared_exponential
from numpyro.infer.reparam import LocScaleReparam
from numpyro.infer.util import log_density

import jaxrm
from jaxrm import priors
from jaxrm._compat import handlers as compat
from jaxrm._model import probe
from jaxrm._model.model import bound_model, prior_draws

PROBLEM = jaxrm.Problem(prices=[3, 1, 2], periods=4, stock=12)
NETWORK = jaxrm.Problem(
    prices=[[1, 5], [2, 5], [3, 9]], periods=4, stock=[8, 9], usage=[[1, 0], [1, 1]]
)
CATALOGUE = {
    name: getattr(priors, name)()
    for name in (
        "exponential",
        "linear",
        "logit",
        "constant_elasticity",
        "monotone",
        "hierarchical",
    )
} | {
    "pooled": priors.linear(pooled=True),
    "gp": priors.gaussian_process(),
    "learnt gp": priors.gaussian_process(
        dist.LogNormal(1, 0.5), 2, amplitude=dist.HalfNormal(), kernel="matern32"
    ),
}


def everything(problem):
    t, p = problem.grid()
    shares = numpyro.sample("shares", dist.Dirichlet(jnp.ones(3) * 3))
    spread = numpyro.sample("spread", dist.HalfCauchy(0.1))
    with numpyro.plate("prices", 3), handlers.scope(prefix="inner"):
        bump = numpyro.sample("bump", dist.StudentT(4, 0, spread))
    both = numpyro.sample("both", dist.MultivariateNormal(jnp.ones(2), jnp.eye(2) / 10 + 0.05))
    low = numpyro.sample("low", dist.Uniform(0, 1))
    high = numpyro.sample("high", dist.Uniform(low, 2))
    numpyro.factor("gap", -((high - low) ** 2))

    def step(last, _):
        now = numpyro.sample("walk", dist.Normal(last, spread))
        return now, now

    walk = scan(step, 0.0, None, length=4)[1]
    return numpyro.deterministic(
        "demand",
        shares * high * jnp.exp(jnp.tanh(walk[:, None] + bump) + both[0] - both[1] * p / t),
    )


def draws(prior, problem, count):
    keys = jax.random.split(jax.random.key(0), count)
    return np.asarray(jax.jit(jax.vmap(lambda key: handlers.seed(prior, key)(problem)))(keys))


def test_the_flat_density_is_the_programs_own():
    """By the change of variables, with numpyro's density and a numerical Jacobian."""
    program = jaxrm.DemandModel(everything).bind(PROBLEM)
    names = ("shares", "spread", "inner/bump", "both", "low", "high", "walk")

    def gap(at):
        def free(at):
            sites = program.run(PROBLEM, at).sites
            return jnp.concatenate([sites[name].ravel() for name in names])[1:]  # shares sum to 1

        run = program.run(PROBLEM, at)
        theirs = log_density(everything, (PROBLEM,), {}, {n: run.sites[n] for n in names})[0]
        return run.log_density - theirs - jnp.linalg.slogdet(jax.jacfwd(free)(at))[1]

    points = np.random.default_rng(0).normal(size=(5, program.layout.size))
    assert np.ptp(jax.jit(lambda points: jax.lax.map(gap, points))(points)) < 1e-3


def test_reparameterisation_and_hsgp():
    def prior(problem):
        t, p = problem.grid()
        with handlers.reparam(config={"level": LocScaleReparam(centered=0)}):
            level = numpyro.sample("level", dist.Normal(1, 2))
        parts = [
            handlers.scope(hsgp_squared_exponential, name)(x, alpha=1.0, length=2.0, ell=8.0, m=4)
            for name, x in (("time", t[:, 0]), ("price", p[0]))
        ]
        return jnp.exp(level + parts[0][:, None] + parts[1])

    program = jaxrm.DemandModel(prior).bind(PROBLEM)
    assert program.layout.size == 9
    assert probe.examine(program, PROBLEM).linear


def test_a_prior_may_use_prices_in_python_or_build_on_the_catalogue():
    def prior(problem):
        return priors.exponential()(problem) * float(np.max(problem.prices))

    scaled = prior_draws(bound_model(jaxrm.DemandModel(prior), PROBLEM, {}), 5)
    plain = prior_draws(bound_model(jaxrm.DemandModel(priors.exponential()), PROBLEM, {}), 5)
    np.testing.assert_allclose(scaled, 3 * plain, rtol=1e-5)


@pytest.mark.parametrize("name", CATALOGUE)
def test_the_catalogue_is_sound_on_a_network(name):
    program = jaxrm.DemandModel(CATALOGUE[name]).bind(NETWORK)
    assert program.layout.shape == (1 if name == "pooled" else 4, 3, 2)
    findings = probe.examine(program, NETWORK)
    assert findings.caveat is None
    assert bool(findings.linear) == (name in ("gp", "constant_elasticity"))
    scales = probe.learnt_scales(program, NETWORK)
    owners = [site for site, shape in program.layout.sites for _ in np.ndindex(shape)]
    assert {owners[index] for index in (scales.latents if scales else ())} == {
        "hierarchical": {"level_spread", "slope_spread"},
        "learnt gp": {"time_scale", "amplitude"},
    }.get(name, set())


def test_monotone_demand_never_rises_with_price():
    demand = draws(priors.monotone(), PROBLEM, 200)[..., [1, 2, 0]]
    assert (np.diff(demand, axis=-1) < 0).all()


@pytest.mark.parametrize("time_scale", [3, dist.LogNormal(np.log(3), 1e-3)])
def test_the_gp_has_the_papers_covariance(time_scale):
    problem = jaxrm.Problem(prices=range(1, 6), periods=5, stock=1)
    t, p = (np.ravel(each) for each in problem.grid())
    kernel = np.exp(-(((t[:, None] - t) / 3) ** 2) / 2 - ((p[:, None] - p) / 2.5) ** 2 / 2)
    count = 20_000
    logs = np.log(draws(priors.gaussian_process(time_scale, 2.5), problem, count)).reshape(
        count, -1
    )
    assert np.abs(logs.T @ logs / count - kernel).max() < 5 * np.sqrt(2 / count)


def test_the_gp_has_a_capped_rank():
    problem = jaxrm.Problem(prices=range(50), periods=365, stock=100)
    assert jaxrm.DemandModel(priors.gaussian_process()).bind(problem).layout.size == 200


def level():
    return numpyro.sample("level", dist.Normal())


@pytest.mark.parametrize(
    ("prior", "cause"),
    [
        (lambda problem: jnp.exp(level()) * jnp.ones(3), "shape"),
        (lambda problem: 2 + level() - problem.grid()[1], "negative mean"),
        (lambda problem: jnp.log(level() - 9) * problem.grid()[1], "NaN"),
        (
            lambda problem: numpyro.sample("n", dist.Poisson(3)) * problem.grid()[1],
            "'n' is discrete",
        ),
        (
            lambda problem: numpyro.sample("y", dist.Normal(level()), obs=1.0) * problem.grid()[1],
            "observes data at 'y'",
        ),
        (lambda problem: problem.grid()[1], "no latent"),
        (lambda problem: dist.Poisson(jnp.exp(level())), "array of mean demand"),
        (priors.independent_beta(), "needs likelihood"),
        (
            lambda problem: numpyro.sample("many", dist.Bernoulli(jnp.full((4, 3), 0.5))) + 1.0,
            "1,024 combinations.*'many'",
        ),
    ],
)
def test_bad_prior(prior, cause):
    with pytest.raises(ValueError, match=cause):
        jaxrm.fit(jaxrm.DemandModel(prior), PROBLEM)


def many_effects():
    return numpyro.sample("many", dist.Normal().expand([500]))


def twice(problem):
    numpyro.sample("a", dist.Normal())
    return numpyro.sample("a", dist.LogNormal()) * problem.grid()[1]


def site(distribution):
    return numpyro.sample("a", distribution) * 0 + jnp.ones((4, 3))


@pytest.mark.parametrize(
    ("prior", "cause", "line"),
    [
        (twice, "two sites named 'a';", "dist.LogNormal"),
        (lambda problem: level() * numpyro.param("b", 0.9), "numpyro.sample.'b'", "param"),
        (lambda problem: site(dist.Normal(3, -1)), "'a' a Normal.*invalid scale", '"a"'),
        (lambda problem: site(dist.Uniform(5, 2)), "'a'.*low and high", '"a"'),
        (lambda problem: site(dist.TruncatedNormal(0, -1, low=0)), "'a'.*invalid scale", '"a"'),
        (lambda problem: site(dist.Normal(0, level())), "'a'.*invalid arguments", '"a"'),
        (lambda problem: 1 if level() > 0 else 2, "jnp.where in place of `if`", "1 if level"),
        (lambda problem: problem.grid()[1] + jnp.ones(7), "raised .*shapes", "jnp.ones.7"),
    ],
)
def test_a_mistake_is_named_with_its_line(prior, cause, line):
    with pytest.raises(ValueError, match=f"(?s){cause}.*test_programs.py, line .*{line}"):
        jaxrm.fit(jaxrm.DemandModel(prior), PROBLEM)


def test_fixed_sites_keep_their_values():
    def prior(problem):
        with numpyro.plate("prices", 3):
            slope = numpyro.sample("slope", dist.Delta(0.5))
        with handlers.substitute(data={"size": 7.0}):
            size = numpyro.sample("size", dist.LogNormal())
        return size * jnp.exp(level() - slope * problem.grid()[1])

    mean = jaxrm.DemandModel(prior).bind(PROBLEM).run(PROBLEM, jnp.array([0.2])).result.mean
    np.testing.assert_allclose(mean[0], 7 * np.exp(0.2 - 0.5 * PROBLEM.prices), rtol=1e-5)


def test_scans_report_their_step_and_work_without_it(monkeypatch):
    assert compat.scan_reports_its_step()
    monkeypatch.setattr(compat, "scan_reports_its_step", lambda: False)

    def walk(problem):
        def step(last, _):
            return (numpyro.sample("walk", dist.Normal(last, 2)),) * 2

        return jnp.exp(scan(step, level(), None, length=4)[1])[:, None] * jnp.ones(3)

    latents = np.array([0.5, 1, -1, 0.25, 0], np.float32)
    run = jaxrm.DemandModel(walk).bind(PROBLEM).run(PROBLEM, latents)
    np.testing.assert_allclose(run.sites["walk"], 0.5 + 2 * latents[1:].cumsum())


def test_two_threads_can_each_run_a_program():
    together = threading.Barrier(2)

    def sites_of(name):
        def prior(problem):
            time.sleep(0.05)  # lets the other thread in
            return numpyro.sample(name, dist.LogNormal()) * problem.grid()[1]

        together.wait()
        return list(jaxrm.DemandModel(prior).bind(PROBLEM).run(PROBLEM, np.zeros(1)).sites)

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(sites_of, "ab")) == [["a"], ["b"]]
    with pytest.raises(ValueError, match="invalid scale"):  # numpyro's own validation is back on
        dist.Normal(0, -1)


def test_models_and_methods_pickle():
    negative_binomial = jaxrm.likelihoods.negative_binomial(2)
    for name in priors.__all__:
        model = jaxrm.DemandModel(getattr(priors, name)(), negative_binomial)
        problem = NETWORK if name == "substitutes" else PROBLEM
        built = (
            jax.tree.leaves(each.prior.build(problem, each.likelihood).program)
            for each in (model, pickle.loads(pickle.dumps(model)))
        )
        np.testing.assert_equal(*built)
    optimiser = pickle.loads(pickle.dumps(jaxrm.SVI(optax.sgd(0.25)))).optimiser
    assert optimiser.update(2.0, optimiser.init(0.0))[0] == -0.5


@pytest.mark.parametrize(
    ("prior", "sign"),
    [
        (lambda problem: jnp.where(problem.grid()[1] < 2 + level(), 5.0, 1.0), "in steps"),
        (lambda problem: jax.nn.relu(3 + level() - problem.grid()[1]), "cut off at zero"),
        (
            lambda problem: problem.grid()[1] * jnp.exp(level() * many_effects().mean()),
            "learnt scales",
        ),
    ],
)
def test_laplace_warns_where_it_cannot_be_trusted(prior, sign):
    with pytest.raises(UserWarning, match=f"{sign}.*NUTS"):  # warnings are errors here
        jaxrm.fit(jaxrm.DemandModel(prior), PROBLEM, inference=jaxrm.Laplace())
