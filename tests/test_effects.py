"""The effects of covariates in a user's prior."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxrm
from jaxrm._inference import reports


def prior(problem, event, heat, room):
    _, p = problem.grid()
    b = numpyro.sample("b", dist.Normal(jnp.zeros(7), 1))
    effects = b[2] * (event > 0) + b[3] * (heat - 20) / 10 * p + b[4:] @ room
    return jnp.exp(b[0] - b[1] * p + effects)


def test_they_are_the_priors_own_coefficients_and_are_plotted():
    random, season = np.random.default_rng(0), np.repeat(np.arange(12), 4)
    known = {"event": season % 2, "heat": 15 + season, "room": np.array([*"abc"])[season % 3]}
    sales = {"price": random.choice([1, 2, 3], 48), "sales": random.poisson(3 + 5 * (season % 2))}
    rows = pd.DataFrame({"season": season, "period": np.tile([1, 2, 3, 4], 12)} | sales | known)
    pricer = jaxrm.Pricer(rows, jaxrm.DemandModel(prior), covariates=list(known))
    posterior = pricer._run.catch_up().posterior
    mean, deviation = posterior.sites["b"].mean(axis=0), posterior.sites["b"].std(axis=0)
    found = reports.effects(posterior).set_index(["covariate", "on", "column"])
    expected = {
        ("event", "level", 0): mean[2],
        ("heat", "level", 0): mean[3] / 10 * 2,  # the mean price
        ("heat", "price", 0): mean[3] / 10 * (3 - 1),
        **{("room", "level", k): mean[4 + k] - mean[4:].mean() for k in range(3)},
    }
    assert found["mean"].to_dict() == pytest.approx(
        expected, abs=4 * float(deviation.max()) / 400**0.5
    )
    assert found["deviation"].iloc[0] == pytest.approx(deviation[2], rel=4 / 800**0.5)
    labels = [each.get_text() for each in pricer.plot_seasons().axes[0].get_yticklabels()]
    assert labels == ["event", "heat", "room: a", "room: b", "room: c"]
