"""Fit a model to observations, outside a simulation."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Sequence

import numpy as np

from jaxrm._core import checks
from jaxrm._core.problem import Problem, Setting
from jaxrm._data.rows import padded_size
from jaxrm._inference import importance
from jaxrm._inference.base import Inference
from jaxrm._inference.belief import Belief, BeliefState
from jaxrm._inference.laplace import Laplace
from jaxrm._inference.nuts import NUTS
from jaxrm._inference.posterior import Posterior
from jaxrm._model.history import History, Observations
from jaxrm._model.model import DemandModel, Fitted, prior_draws

_COLUMNS = ("season", "period", "price", "offer", "demand", "censored", "exposure")
_MAX_VALUES = 5 * 10**8  # draws × cells
_MOST_WEIGHED = 2 * 10**7  # draws × rows


def fit(
    model: DemandModel,
    problem: Problem,
    observations: Observations | None = None,
    inference: Inference | None = None,
    *,
    draws: int = 1000,
    seed: int = 0,
    covariates: Sequence[str] = (),
    single_request: bool = False,
) -> Posterior:
    """The posterior of a demand model, given observations on a problem's grid.

    Args:
        model: The prior and likelihood.
        problem: Its prices must include every price observed.
        observations: A DataFrame or dict with a row for each period seen: "period" from 1 to T,
            "price" (or "offer", its index), "demand", and optionally "censored", true where stock
            ran out and demand was at least the figure given. On a network, a row's price, demand
            and censored each hold one value per product. For a level, a drift or covariates,
            "season" labels the seasons; without it, one begins wherever the period does not rise.
        inference: `Laplace()`, `NUTS()` or `SVI()`. Default: exact where the model is conjugate,
            and otherwise Laplace, whose draws are then weighed against the true posterior. They are
            corrected if that is sound, and NUTS takes over if it is not.
        draws: How many posterior draws to keep.
        seed: Decides the draws.
        covariates: The columns that the default prior should use, besides those that the problem
            has. Each holds a number or a vector. A prior of your own gets the ones that it names.
        single_request: Whether each row had at most one customer, or as many as its "exposure",
            who chose among the products. The default prior is then `priors.substitutes()`.

    Example:
        >>> import jaxrm
        >>> model = jaxrm.DemandModel(jaxrm.priors.independent_gamma(shape=1, rate=1))
        >>> problem = jaxrm.Problem(prices=[5, 8], periods=1, stock=20)
        >>> seen = {"period": [1, 1], "price": [5, 5], "demand": [12, 14]}
        >>> fit(model, problem, seen).demand.mean(axis=0).round().tolist()
        [[9.0, 1.0]]
    """
    checks.instance("model", model, DemandModel, "a jaxrm.DemandModel")
    checks.instance("problem", problem, Problem, "a jaxrm.Problem")
    draws = checks.whole_number("draws", draws, most=_MAX_VALUES // math.prod(problem.shape))
    seed = checks.whole_number("seed", seed, least=0, most=2**63 - 1)
    fitted = read(model, problem, observations, covariates, single_request)
    return checked_posterior(fitted, inference, draws, seed)


def read(
    model: DemandModel,
    problem: Problem,
    observations: Observations | None,
    covariates: Sequence[str],
    single_request: bool = False,
) -> Fitted:
    listed = [covariates] if isinstance(covariates, str) else covariates
    columns: Iterable[object] = getattr(observations, "keys", tuple)()
    others = [str(name) for name in columns if name not in _COLUMNS and not model.is_default]
    available = dict.fromkeys([*problem.covariates, *listed, *others])
    history = History.read(problem, observations, model.covariates_used(available))
    fitted = Fitted(model, problem, history, None, checks.flag("single_request", single_request))
    if len(history) and "offer" not in columns:
        _check_repeated_prices(fitted)
    return fitted


def posterior_of(fitted: Fitted, inference: Inference | None, draws: int, seed: int) -> Posterior:
    """By this method, unchecked."""
    belief, state = _fitted_belief(fitted, inference, seed)
    posterior = Posterior(fitted, belief, state, draws, seed)
    posterior.inference = inference
    return posterior


def checked_posterior(
    fitted: Fitted, inference: Inference | None, draws: int, seed: int, name: str | None = None
) -> Posterior:
    """A method that is named is obeyed. `name` tells one model from others in a warning."""
    which = "" if name is None else f" on {name!r}"
    belief, state = _fitted_belief(fitted, inference, seed)
    if inference is not None or not isinstance(belief.parts.method, Laplace):
        posterior = Posterior(fitted, belief, state, draws, seed)
        posterior.inference = inference
    else:
        counts, in_rows = fitted.history.rows.demand.size, state.place is not None
        most = _MOST_WEIGHED // padded_size(counts, 1) if in_rows else _MOST_WEIGHED
        weighed = importance.weigh(belief, state, max(min(max(4 * draws, 2000), most), draws), seed)
        if weighed.is_sound() and not (belief.parts.doubt or state.diagnostics.unconverged):
            posterior = Posterior(fitted, belief, state, draws, seed, weighed.resampled(draws))
        else:
            why = belief.parts.doubt or f"Pareto k is {weighed.pareto_k:.2f}"
            warnings.warn(
                f"Laplace failed its check{which} ({why}), so NUTS is used.", stacklevel=3
            )
            posterior = posterior_of(fitted, NUTS(), draws, seed)
        posterior.diagnostics["pareto_k"] = weighed.pareto_k
    if advice := posterior.counts.advice():
        warnings.warn(f"{advice}{which}.", stacklevel=3)
    return posterior


def _fitted_belief(
    fitted: Fitted, inference: Inference | None, seed: int
) -> tuple[Belief, BeliefState]:
    setting = Setting(fitted.problem, False, 0, fitted.problem.stock, 0)
    belief = Belief(fitted, inference).for_setting(setting, seed)
    assert belief.fitted is not None
    return belief, belief.fitted


def _check_repeated_prices(fitted: Fitted) -> None:
    """A price that the ladder holds twice is ambiguous, unless the prior takes both as one."""
    problem, offer = fitted.problem, fitted.history.rows.offer
    prices = problem.prices.reshape(len(problem.prices), -1)
    same = prices[:, None] == prices  # [K, K, M]
    if problem.ladders == "shared":
        same &= same.all(axis=-1, keepdims=True)
    seen = (offer.reshape(len(offer), 1, -1) == np.arange(len(prices))[:, None]).any(axis=0)
    first, second, product = np.nonzero(
        same & seen[:, None] & ~np.eye(len(prices), dtype=bool)[..., None]
    )
    if not len(first):
        return
    means = prior_draws(fitted.bound, 4).reshape(4, problem.periods, *prices.shape)
    if not np.allclose(means[:, :, first, product], means[:, :, second, product], rtol=1e-3):
        raise ValueError(
            f"the price {prices[first[0], product[0]]:g} is on the ladder more than once, and this "
            "prior gives each place its own demand; list it once, or give the column offer"
        )
