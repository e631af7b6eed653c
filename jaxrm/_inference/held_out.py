"""The log probability of each row, or each season, under a fit that leaves it out."""

import copy
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from jaxrm._core.problem import CLOSED
from jaxrm._inference import predictive, psis, reports
from jaxrm._inference.draws import Drawn
from jaxrm._inference.fit import posterior_of
from jaxrm._model.history import History

_LARGEST_K = 0.7
_MOST_REFITS = 16
_MOST_VALUES, _FEWEST_DRAWS = 10**7, 200  # draws × rows
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)


class Scores(NamedTuple):
    values: Float[np.ndarray, " N"]
    unreliable: int  # how many rest on weights that are too uneven


def by_row(posterior: Drawn, refits: int = _MOST_REFITS) -> Scores:
    """With levels, the other rows of its season stay in."""
    history, count = posterior.history, _draws_for(posterior)
    counts = predictive.counts_of(posterior, history)

    def rows(fit: Drawn) -> Float[np.ndarray, "draw N"]:
        level = predictive.with_levels(fit, count, history)
        return predictive.log_likelihood(fit, counts, level)

    return _left_out(posterior, rows, np.arange(len(history)), refits)


def by_season(posterior: Drawn) -> Scores:
    """A season's level is integrated out, given what the other seasons say of its drift."""
    history, count = posterior.history, _draws_for(posterior)
    counts, lengths = predictive.counts_of(posterior, history), np.bincount(history.season)
    order, present = np.argsort(history.season, kind="stable"), np.flatnonzero(lengths)

    def totals(values: Float[np.ndarray, "draw N"]) -> Float[np.ndarray, "draw S"]:
        starts = (lengths.cumsum() - lengths)[present]
        return np.add.reduceat(values[:, order], starts, axis=1, dtype=float)

    def averages(linked: predictive.BySlot) -> Float[np.ndarray, "draw S"]:
        return totals(linked.mean(axis=-1)) / lengths[present]

    unit = np.searchsorted(present, history.season)
    if posterior.belief.has_level:
        level, variance = reports.season_draws(posterior, count)[:2, :, present].mean(axis=1)
        height = level + averages(predictive.linked(posterior, history, count)).mean(axis=0)

    def seasons(fit: Drawn) -> Float[np.ndarray, "draw S"]:
        linked = predictive.linked(fit, history, count)
        if not fit.belief.has_level:
            return totals(predictive.log_likelihood(fit, counts, linked))
        # Gauss-Hermite, about the level that gives each season the sales that it had.
        before, prior = reports.season_draws(fit, count)[4:, :, present]
        prior, centre = prior + 1e-12, height - averages(linked)
        spread = np.minimum(variance + 1e-12, prior)
        centre = np.where(spread < 0.9 * prior, centre, before)
        terms = []
        for node, weight in zip(_NODES, _WEIGHTS / _WEIGHTS.sum(), strict=True):
            at = centre + node * np.sqrt(spread)
            ratio = (node**2 - (at - before) ** 2 / prior + np.log(spread / prior)) / 2
            shifted = linked + at[:, unit, None].astype(linked.dtype)
            terms.append(
                np.log(weight) + ratio + totals(predictive.log_likelihood(fit, counts, shifted))
            )
        return special.logsumexp(terms, axis=0)

    return _left_out(posterior, seasons, unit, _MOST_REFITS)


def _left_out(
    posterior: Drawn,
    log_likelihood: Callable[[Drawn], Float[np.ndarray, "draw U"]],
    unit: Int[np.ndarray, " N"],
    refits: int,
) -> Scores:
    """By importance sampling or, for the units that sway the fit most, by fitting again."""
    logs = log_likelihood(posterior)
    weights, shapes = psis.smoothed(-logs)
    values = special.logsumexp(weights + logs, axis=0)
    uneven = np.argsort(-shapes)[: np.count_nonzero(shapes > _LARGEST_K)]
    for index in uneven[:refits]:
        rest = copy.copy(posterior)
        rest.history = _without(posterior.history, unit == index)
        logs = log_likelihood(posterior_of(rest, posterior.inference, len(posterior.demand), 0))
        values[index] = special.logsumexp(logs[:, index], b=1 / len(logs))
    return Scores(values, len(uneven[refits:]))


def _without(history: History, rows: np.ndarray) -> History:
    """They are closed and not dropped, so that the fit is not compiled again."""
    offer = np.where(rows, CLOSED, history.rows.offer.T).T
    return dataclasses.replace(history, rows=history.rows._replace(offer=offer))  # type: ignore[arg-type]


def _draws_for(posterior: Drawn) -> int:
    return max(_MOST_VALUES // max(posterior.history.rows.demand.size, 1), _FEWEST_DRAWS)
