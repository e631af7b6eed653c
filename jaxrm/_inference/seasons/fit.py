"""Fit a history of seasons, on the host."""

import warnings

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Float, PRNGKeyArray

from jaxrm._core import rng
from jaxrm._core.problem import Problem
from jaxrm._data.rows import Rows, Sales
from jaxrm._inference.base import Inference
from jaxrm._inference.seasons.hierarchy import FixedElasticity, GaussianPenalty, Hierarchy, bind
from jaxrm._inference.seasons.host import MANY_ROWS, call
from jaxrm._inference.seasons.posterior import SeasonFit
from jaxrm._inference.seasons.refit import refit
from jaxrm._inference.seasons.sales import rows_of, season_times
from jaxrm._inference.seasons.sampling import Sampler, log_evidence, refine, sampler_of
from jaxrm._model.covariates import checked_samples
from jaxrm._model.model import DemandModel

_DRAWS = 400  # that NUTS and SVI keep
_SETTLED = 0.9  # the chance of a combination of discrete latents that can stand for them all


def fit_seasons(
    model: DemandModel | None,
    problem: Problem,
    sales: Sales,
    inference: Inference | None = None,
    *,
    penalty: GaussianPenalty | None = None,
    fixed_elasticity: float | None = None,
    seed: int = 0,
) -> SeasonFit:
    """One refit, in time and memory linear in the rows.

    Discrete latents take one refit for each combination of values, and the most probable is kept.

    Args:
        model: It has a level unless it says otherwise. The default prior also drifts.
        problem: The grid to fit on, with rising prices. Its stock only centres the prior.
        sales: The rows, and each season's covariates and time.
        inference: `Laplace()`, the default, `NUTS()` or `SVI()`.
        penalty: A stated belief, such as an elasticity, that is weighed with the data.
        fixed_elasticity: An elasticity that is obeyed exactly, whatever the prior and data say.
        seed: Decides the draws of NUTS and SVI.
    """
    model, sampler = DemandModel() if model is None else model, sampler_of(inference)
    if problem.usage is not None or (np.diff(problem.prices) <= 0).any():
        raise ValueError("sales are fitted on the rising prices of one product")
    model.likelihood.check_possible(np.max(sales.count, initial=0))
    samples = checked_samples(sales.covariates, len(season_times(sales)), problem.periods)
    predictor, doubt = bind(model, problem, samples, penalty is not None)
    fixed = FixedElasticity()
    if fixed_elasticity is not None:
        usual = np.exp(np.log(sales.price if len(sales.price) else problem.prices).mean())
        fixed = FixedElasticity(np.True_, np.float64(fixed_elasticity), usual)
    level, drift = model.level is not False, model.level_and_drift(seasons_differ=True)[1]
    hierarchy = Hierarchy(predictor, level, drift, inference, penalty, fixed)
    rows, _, time = rows_of(hierarchy, sales)
    fits, chances = fit_combinations(hierarchy, rows, time, sampler, _DRAWS, seed)
    fit = fits[chances.argmax()]
    if chances.max() < _SETTLED:
        names = [name for name, *_ in predictor.program.layout.discrete]
        warnings.warn(
            f"the sales do not settle the prior's discrete {', '.join(map(repr, names))}: prices "
            f"rest on the most probable values, whose chance is {chances.max():.0%}. To average "
            "over them instead, use a continuous weight, such as a Beta",
            stacklevel=2,
        )
    return fit.replace(doubt=None if sampler else doubt)


def fit_combinations(
    model: Hierarchy,
    rows: Rows,
    time: Float[np.ndarray, " S"],
    sampler: Sampler,
    count: int,
    seed: int,
) -> tuple[list[SeasonFit], Float[np.ndarray, " combinations"]]:
    """A fit for each combination of the discrete latents' values, and its posterior chance."""
    layout = model.predictor.program.layout
    if not layout.discrete:
        return [fit_rows(model, rows, time, sampler, count, seed)], np.ones(1)
    fits = [fit_rows(model.given(x), rows, time, sampler, count, seed) for x in layout.combinations]
    evidence = np.array([each.log_evidence for each in fits], float)
    return fits, scipy.special.softmax(np.nan_to_num(evidence, nan=-1e300, neginf=-1e300))


def fit_rows(
    model: Hierarchy,
    rows: Rows,
    time: Float[np.ndarray, " S"],
    sampler: Sampler,
    count: int,
    seed: int,
) -> SeasonFit:
    """`count` is the number of draws to keep, if there is a sampler."""
    optimise = sampler is not None or bool(rows.used * rows.count.shape[1] > MANY_ROWS)
    sampling = sampler and (count, rng.seed_key(seed))
    found = call(_refit, model, rows, sampler, sampling, optimise=optimise)
    fit = SeasonFit().replace(model=model, seasons=np.int32(len(time)), doubt=None, **found)
    return fit.replace(time=np.pad(time, (0, len(rows.gap) - len(time)), "edge"))


def _refit(
    model: Hierarchy, rows: Rows, sampler: Sampler, sampling: tuple[int, PRNGKeyArray] | None
) -> dict[str, object]:
    start = model.prior_state(), jnp.zeros(len(rows.gap))
    found = refit(model, rows, *start, thorough=True)
    discrete = model.predictor.program.layout.discrete
    evidence = log_evidence(model, rows, found) if discrete else None
    found, diagnostics = refine(sampler, model, rows, found, *sampling or (0, None))
    return {
        "shared": found.shared,
        "season_levels": found.level(jnp.arange(len(rows.gap))),
        "scale_posterior": found.scale_posterior,
        "season_means": found.means if sampler is None and model.learnt[:2].any() else None,
        "unconstrained": model.predictor.prior(found.shared.centre)[1],
        "diagnostics": diagnostics,
        "log_evidence": evidence,
        "steps": found.steps,
    }
