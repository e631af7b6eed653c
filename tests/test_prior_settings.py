"""A prior from a file, with settings and covariates."""

import jax
import numpy as np
import pytest

import jaxrm
from jaxrm._cli import names

SOURCE = """
import jax.numpy as jnp, numpyro, numpyro.distributions as dist
def mean(problem, size):
    return size + 0 * numpyro.sample("unused", dist.Normal()) * problem.grid()[1]
def needs(problem, event, lift): return mean(problem, 1 + lift * event)
def optional(problem, lift, event=0): return mean(problem, 1 + lift * event)
def takes_all(problem, lift, **known): return mean(problem, 1 + lift * known["event"])
"""


@pytest.fixture
def model(tmp_path):
    (tmp_path / "my.py").write_text(SOURCE)
    return lambda name, **settings: names.model("weekdays", f"my.py:{name}", settings, tmp_path)


def problem(**covariates):
    return jaxrm.Problem(prices=[1, 2], periods=2, stock=3, covariates=covariates)


@pytest.mark.parametrize("name", ["needs", "optional", "takes_all"])
def test_a_policy_gives_the_prior_its_settings_and_each_seasons_covariates(model, name):
    policy = jaxrm.ts_dp(model(name, lift=2.0)).prepare(problem(event=0, lift=9), seasons=2)
    season, key = problem(event=3, lift=9), jax.random.key(0)

    def draw():
        return policy.belief.draw(season, policy.belief.init(season, key), key)[1].mean

    np.testing.assert_allclose(jax.jit(draw)(), 7, rtol=1e-5)


def test_a_missing_covariate_is_named(model):
    with pytest.raises(ValueError, match="covariate 'event', which is missing"):
        jaxrm.ts_dp(model("needs", lift=2.0)).prepare(problem(), seasons=2)


def test_settings_with_a_decimal_point_share_compiled_code(model):
    low, high = (model("needs", lift=x).bind(problem(event=1)) for x in (1.0, 2.0))
    assert jax.tree.structure(low) == jax.tree.structure(high)
