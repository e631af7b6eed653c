"""The default prior where customers choose. docs/choice.md lists its terms."""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxrm._core import checks
from jaxrm._core.choice import Logit
from jaxrm._core.problem import Problem
from jaxrm._model.choice import ChoiceLayout
from jaxrm._model.covariates import Samples
from jaxrm._model.likelihood import Likelihood
from jaxrm._model.linear import LinearPrior, MatrixPrior, Site
from jaxrm._model.predictor import CovariateColumns, LinearPredictor, check_size
from jaxrm._model.prior import Prior
from jaxrm.priors._default import EFFECT_DEGREES, EFFECTS, covariate_scale
from jaxrm.priors._terms import Ladder, process
from jaxrm.priors._units import ScaledGrid

_FALL = 3.0  # in utility, as a price rises by the middle price
_SIZE_DEGREES = 4.0  # of a set of weights, whose size is learnt


def substitutes(segments: int = 2) -> Prior:
    """Customers who choose among all the products. It is the default in a market of a `Logit`.

    Log arrivals and utilities are each a trend, plus departures whose size is learnt. It is free of
    units. With several segments, the first is expected to mind prices least.

    Args:
        segments: With one, every product takes from the others in proportion to their sales.
    """
    segments = checks.whole_number("segments", segments, most=10)
    return MatrixPrior(functools.partial(_matrix, segments), f"substitutes(segments={segments})")


class _Term(NamedTuple):
    """Weights on functions of time, times functions of the segment and its arrivals or cells."""

    time: Float[np.ndarray, "T A"]
    rest: Float[np.ndarray, "L 1+KM B"]
    scale: float
    loc: float = 0.0
    degrees: float = math.inf


class _LogitPrior(LinearPrior):
    choice: ChoiceLayout

    def demand(self, linked: Float[Array, " C"], problem: Problem) -> Logit:
        return self.choice.decode(linked)


def _terms(problem: Problem, segments: int) -> dict[str, _Term]:
    grid, prices = ScaledGrid.of(problem), np.asarray(problem.prices, float)
    ladder, (offers, products) = Ladder.of(prices), prices.shape
    middle = np.log(np.maximum(np.median(prices, axis=0), 1e-3 * prices.max() or 1))
    dearness = np.broadcast_to(middle - middle.mean(), prices.shape)
    always, trend = np.ones((problem.periods, 1)), grid.time[:, None]
    profile = process(grid.time / 0.5)[:, :5]
    everyone, each = np.ones((segments, 1)), np.eye(segments) if segments > 1 else np.zeros((1, 0))
    wealth = np.linspace(0.5, -0.5, segments)[:, None][:, : segments > 1]
    own = np.eye(products)

    def arrivals(who: np.ndarray) -> np.ndarray:
        return np.pad(who[:, None], ((0, 0), (0, offers * products), (0, 0)))

    def utility(who: np.ndarray, what: Float[np.ndarray, "K M *F"]) -> np.ndarray:
        columns = what.reshape(offers * products, -1)
        columns = columns[:, abs(columns).max(axis=0) > 1e-9]
        table = np.einsum("la,cb->lcab", who, columns).reshape(segments, len(columns), -1)
        return np.pad(table, ((0, 0), (1, 0), (0, 0)))

    flat, above = np.ones(prices.shape), ladder.above
    cost = above + dearness  # of a price, against all the others
    curve = ladder.basis(lambda knots: process(knots)[:, :2]).transpose(0, 2, 1)
    # At the centre, half of the customers buy at the middle prices, and they just take the stock.
    customers = np.log(2 * np.exp(grid.log_level).sum() / segments)
    return {
        "arrivals": _Term(always, arrivals(everyone), 1.5, customers),
        "arrivals_by_segment": _Term(always, arrivals(wealth), 1),
        "arrivals_by_time": _Term(trend, arrivals(everyone), 1, degrees=_SIZE_DEGREES),
        "arrivals_profile": _Term(profile, arrivals(everyone), 0.3, degrees=2),
        "segments_by_time": _Term(trend, arrivals(wealth), 1, degrees=_SIZE_DEGREES),
        "appeal": _Term(always, utility(everyone, flat), 1.2, -math.log(products)),
        "appeal_by_segment": _Term(always, utility(wealth, flat), 1),
        "appeal_by_time": _Term(trend, utility(everyone, flat), 0.5, degrees=2),
        "appeal_by_fare": _Term(always, utility(everyone, dearness), 1, -0.5),
        "slope": _Term(always, utility(everyone, above), 1.2, -_FALL),
        "slope_by_fare": _Term(always, utility(everyone, above * dearness), 1.5, -_FALL / 2),
        "slope_by_segment": _Term(always, utility(wealth, cost), 1.5, 1.5),
        "slope_by_time": _Term(trend, utility(everyone, cost), 0.7, degrees=2),
        "price_curve": _Term(always, utility(everyone, curve), 0.3, degrees=2),
        "own_appeal": _Term(
            always, utility(everyone, flat[..., None] * own), 0.8, 0, _SIZE_DEGREES
        ),
        "own_slope": _Term(
            always, utility(everyone, above[..., None] * own), 0.5, 0, _SIZE_DEGREES
        ),
        "own_time": _Term(trend, utility(everyone, flat[..., None] * own), 0.3, degrees=2),
        "tastes": _Term(always, utility(each, flat[..., None] * own), 0.6, 0, _SIZE_DEGREES),
    }


def _matrix(
    segments: int, problem: Problem, likelihood: Likelihood, samples: Samples, free_elasticity: bool
) -> LinearPrior:
    if problem.usage is None:
        raise ValueError("priors.substitutes() is for several products; give the problem usage=")
    offers, products = problem.prices.shape
    layout = ChoiceLayout((problem.periods,) * 2, offers, ((True,) * products,) * segments)
    cells = math.prod(layout.shape)
    check_size(products * (segments + 3), cells)
    sites: list[Site] = []

    def add(name: str, shape: tuple[int, ...], loc: float, scale: object, degrees: float) -> None:
        index = sum(site.index.size for site in sites) + np.arange(math.prod(shape)).reshape(shape)
        prior = np.asarray(loc, float), np.asarray(scale, float)
        pooled = tuple(range(len(shape))) if degrees < math.inf else ()
        sites.append(Site(name, np.asarray(index), *prior, degrees, pooled))

    offset, columns = np.zeros(cells), []
    for name, term in _terms(problem, segments).items():
        basis = np.einsum("ta,lcb->tlcab", term.time, term.rest).reshape(cells, -1)
        if count := basis.shape[1]:
            add(name, (count,) * (count > 1), term.loc, term.scale, term.degrees)
            offset += term.loc * basis.sum(axis=1)
            columns.append(term.scale * basis)

    # A covariate moves the number of customers, and how much they mind the price.
    effects = None
    if scales := {name: covariate_scale(name, values) for name, values in sorted(samples.items())}:
        position = np.append(0, Ladder.of(np.asarray(problem.prices, float)).position + 0.5)
        shapes = np.column_stack([layout.is_arrivals, np.resize(position, cells)])
        effects = CovariateColumns(shapes * [*EFFECTS.values()], scales)
    for on, size in EFFECTS.items():
        for name, scale in scales.items():
            unit = (size / scale).reshape(samples[name].shape[1:][-1:])
            add(f"{name}_on_{on}", unit.shape, 0, unit, EFFECT_DEGREES)
    predictor = LinearPredictor(offset, np.hstack(columns), effects)
    return _LogitPrior(predictor, sites, likelihood).replace(choice=layout)
