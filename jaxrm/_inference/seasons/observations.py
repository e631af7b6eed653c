"""`jaxrm.fit` for a model with a level, a drift or covariates."""

import operator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxrm._core import rng
from jaxrm._core.problem import Problem
from jaxrm._data.rows import Covariates
from jaxrm._inference.base import Inference
from jaxrm._inference.seasons import draws
from jaxrm._inference.seasons.fit import fit_combinations
from jaxrm._inference.seasons.hierarchy import Hierarchy, bind, warn_of
from jaxrm._inference.seasons.host import call
from jaxrm._inference.seasons.posterior import SeasonFit
from jaxrm._inference.seasons.sampling import sampler_of
from jaxrm._inference.seasons.state import DRIFT, LEVEL
from jaxrm._model.covariates import of_season
from jaxrm._model.history import History
from jaxrm._model.model import DemandModel

_MOST_LEVELS = 10**7  # draws × seasons, beyond which the seasons' levels are not a site


def fit_history(
    model: DemandModel,
    problem: Problem,
    history: History,
    inference: Inference | None,
    count: int,
    seed: int,
) -> tuple[SeasonFit, Float[np.ndarray, "count T K *M"], dict[str, np.ndarray]]:
    """The most probable fit, and draws of the next season's mean demand and of the sites."""
    sampler, own = sampler_of(inference), {name: x[None] for name, x in problem.covariates.items()}
    predictor, caveat = bind(model, problem, history.covariates if history else own)
    warn_of(None if sampler else caveat)
    hierarchy = Hierarchy(predictor, *model.level_and_drift(seasons_differ=False), inference)
    rows = history.packed(predictor.program, problem, predictor.problem.covariates)
    time = np.arange(float(history.seasons))
    fits, chances = fit_combinations(hierarchy, rows, time, sampler, count, seed)
    known = of_season(problem.covariates, predictor.problem.covariates, required=False)
    seasons = history.seasons if count * history.seasons <= _MOST_LEVELS else 0
    chosen, drawn = np.random.default_rng(seed).choice(len(fits), count, p=chances), []
    for index in np.unique(chosen):
        fit = fits[index].replace(scale_posterior=fits[index].joint_scales().posterior)
        every = call(_draw, fit, known, seasons, count, rng.seed_key(seed), optimise=True)
        drawn.append(jax.tree.map(operator.itemgetter(chosen == index), every))
    places = np.argsort(np.argsort(chosen, kind="stable"))
    demand, sites = jax.tree.map(lambda *parts: np.concatenate(parts)[places], *drawn)
    return fits[chances.argmax()], demand, sites


def _draw(
    fit: SeasonFit, covariates: Covariates, seasons: int, count: int, key: PRNGKeyArray
) -> tuple[Array, dict[str, Array]]:
    model, shared, level = fit.model, fit.shared, fit.open()
    fitted, (values, chances) = fit.level(jnp.arange(seasons)), fit.scale_posterior

    def one(index: Int[Array, ""]) -> tuple[Array, dict[str, Array]]:
        own, here = rng.subkey(key, 2, index), fit
        if shared.draws is not None:  # each of the sampler's draws once, in order
            here = fit.replace(shared=shared._replace(draws=shared.draws[index, None]))
        latents = draws.latents(here.shared, own)
        sites = model.predictor.sites(latents)
        uniform = rng.to_uniform(rng.bits(own, 2, np.arange(2))[0])
        scales = values[np.arange(2), (chances[:2].cumsum(axis=1) < uniform[:, None]).sum(axis=1)]
        if model.level:
            sites["level_scale"] = scales[LEVEL]
        if model.drift:
            sites["drift_scale"] = scales[DRIFT]
        if seasons and (model.level or model.drift):
            mean = fitted.mean[:, LEVEL] + fitted.slope[:, LEVEL] @ (latents - shared.centre)
            noise = rng.normal(rng.subkey(own, 3), (seasons,))
            sites["season_level"] = mean + fitted.variance**0.5 * noise
        return here.forecast(level, covariates, own, vary_level=True).mean, sites

    return jax.lax.map(one, jnp.arange(count))
