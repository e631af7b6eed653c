"""The default prior: its terms and any covariates, laid out as a matrix that Laplace fits fast."""

import math
import warnings

import numpy as np
from jaxtyping import Float

from jaxrm._core.arrays import Numbers, Tensor
from jaxrm._core.problem import Problem
from jaxrm._model.covariates import Samples, by_column
from jaxrm._model.families import Binomial
from jaxrm._model.likelihood import Likelihood
from jaxrm._model.linear import LinearPrior, MatrixPrior, Site
from jaxrm._model.predictor import CovariateColumns, LinearPredictor, ProductPredictor, check_size
from jaxrm._model.prior import Prior
from jaxrm.priors._terms import Ladder, Term, default_terms

# The prior scale of a covariate's effect on log demand: overall, and from end to end of the ladder.
EFFECTS = {"level": 0.4, "price": 0.25}
EFFECT_DEGREES = 2.0
# Against a term's scale: how far a trait moves it, and how far products are expected to differ.
_TRAIT_SHARE, _OWN_SHARE, _OWN_DEGREES = 0.6, 0.5, 4.0

Axes = tuple[int, ...]


def trend_with_residual() -> Prior:
    """Log demand is a trend in time, price and log price, plus departures from it. Free of units.

    Gaussian processes give a profile in time, a curve in price, a price slope that drifts over the
    season, and a small residual in both. Heavy-tailed terms let one period have buyers of its own,
    and let demand drop off a cliff at any price. On a network each product has its own weights.
    With shared price vectors it also responds to the others' prices; with own ladders its weights
    are drawn toward those of like products.
    """
    return MatrixPrior(_matrix, "trend_with_residual()")


def _matrix(
    problem: Problem, likelihood: Likelihood, samples: Samples, free_elasticity: bool
) -> LinearPrior:
    """`samples` are the covariates of typical seasons, which the caller centres."""
    periods, offers, *products = problem.shape
    count, own = math.prod(products), problem.ladders == "own"
    fixed, terms = default_terms(problem, free_elasticity)
    time = np.hstack([term.time.reshape(periods, -1) for term in terms.values()])
    price = np.hstack([term.price.reshape(offers, -1, count) for term in terms.values()])
    scale = np.concatenate([np.full(term.time[0].size, term.scale) for term in terms.values()])
    loc = np.vstack([np.broadcast_to(t.loc, (t.time[0].size, count)) for t in terms.values()])
    check_size(len(scale) * (1 if own else count), math.prod(problem.shape))
    basis = np.einsum("tf,kfm->tkmf", time, price)
    offset = (fixed.reshape(offers, count) + np.einsum("tkmf,fm->tkm", basis, loc)).ravel()
    if isinstance(likelihood, Binomial):  # the link is then the logit of a share of the trials
        offset -= math.log(likelihood.largest_count)

    share, columns = _OWN_SHARE if own else 1, None
    scales = {name: covariate_scale(name, values) for name, values in sorted(samples.items())}
    if scales:
        position = np.broadcast_to(Ladder.of(np.asarray(problem.prices)).position, problem.shape)
        shapes = np.column_stack([np.ones(position.size), position.ravel()]) * [*EFFECTS.values()]
        columns = CovariateColumns(share * shapes, scales)
    effects = {
        f"{name}_on_{on}": (size / each).reshape(samples[name].shape[1:][-1:])
        for on, size in EFFECTS.items()
        for name, each in scales.items()
    }
    basis *= share * scale
    if own:
        matrix = LinearPredictor(offset, basis.reshape(len(offset), -1), columns)
        return _with_traits(matrix, terms, effects, _traits(problem), likelihood)
    basis = np.einsum("tkmf,mn->tkmfn", basis, np.eye(count)).reshape(len(offset), -1)
    return LinearPrior(LinearPredictor(offset, basis, columns), _sites(terms, effects), likelihood)


def _sites(terms: dict[str, Term], effects: dict[str, np.ndarray]) -> list[Site]:
    """`effects` turn a latent into the effect of one unit of a covariate."""
    sites: list[Site] = []

    def add(
        name: str, shape: Axes, loc: Numbers, scale: Numbers, degrees: float, pooled: Axes
    ) -> None:
        index = sum(site.index.size for site in sites) + np.arange(math.prod(shape)).reshape(shape)
        prior = np.asarray(loc, float), np.asarray(scale, float)
        sites.append(Site(name, np.asarray(index), *prior, degrees, pooled))

    for name, term in terms.items():
        shape = term.price.shape[1:]
        pooled = tuple(range(len(shape) * term.pooled))
        if term.paired:
            shape, pooled = (shape[0] // 2, 2), (1,)
        add(name, shape, term.loc, term.scale, term.degrees, pooled)
    for name, unit in effects.items():
        add(name, unit.shape, 0, unit, EFFECT_DEGREES, tuple(range(unit.ndim)))
    return sites


def _with_traits(
    matrix: LinearPredictor,
    terms: dict[str, Term],
    effects: dict[str, np.ndarray],
    traits: Float[np.ndarray, "M A"],
    likelihood: Likelihood,
) -> LinearPrior:
    """Each weight is a regression on a product's traits, and a departure of a learnt size."""
    products, count = traits.shape
    kinds: dict[str, tuple[int, float | np.ndarray, float, bool]] = {
        name: (term.time[0].size, term.scale, term.degrees, term.pooled)
        for name, term in terms.items()
    }
    kinds |= {name: (x.size, x.reshape(-1, 1), EFFECT_DEGREES, True) for name, x in effects.items()}
    size = sum(kind[0] for kind in kinds.values())
    index = np.arange((products + count) * size).reshape(-1, size).T
    sites, first, zero = [], 0, np.zeros(())
    for name, (length, scale, degrees, pooled) in kinds.items():
        own, shared = np.split(index[first : first + length], [products], axis=1)
        tails = (degrees, ()) if degrees < math.inf and not pooled else (_OWN_DEGREES, (1,))
        sites.append(Site(name, shared, zero, np.asarray(scale, float), degrees, (0, 1) * pooled))
        sites.append(Site(f"own_{name}", own, zero, _OWN_SHARE * np.asarray(scale), *tails))
        first += length
    return LinearPrior(ProductPredictor(matrix, traits / _OWN_SHARE, size), sites, likelihood)


def _traits(problem: Problem) -> Float[np.ndarray, "M 4"]:
    """1; how dear a product is beside others on its resources; how dear a unit; and how long."""
    assert problem.usage is not None
    middle = problem.prices.mean(axis=0)
    fare = np.log(np.where(middle > 0, middle, middle.max() or 1))
    kind = np.unique(problem.usage, axis=0, return_inverse=True)[1].ravel()
    usual = (np.bincount(kind, fare) / np.bincount(kind))[kind]
    length = np.log(problem.usage.sum(axis=1))
    traits = np.column_stack([fare - usual, usual - length, length])
    traits = _TRAIT_SHARE * (traits - traits.mean(axis=0)) / np.maximum(traits.std(axis=0), 0.25)
    return np.column_stack([np.ones(len(fare)), traits])


def covariate_scale(name: str, values: Float[Tensor, "S ..."]) -> Float[np.ndarray, " n"]:
    """Two standard deviations, or the gap between two values such as 0 and 1 (Gelman, 2008)."""
    columns = by_column(values)
    low, high = columns.min(axis=0), columns.max(axis=0)
    size = np.maximum(np.abs(low), np.abs(high))
    constant = high - low <= 1e-12 * size
    if constant.all() and len(values) > 1:
        warnings.warn(
            f"the covariate {name!r} is the same in all {len(values):,} seasons, so its effect "
            "cannot be learnt; it stays at its prior, which is centred on none",
            stacklevel=2,
        )
    two_valued = ((columns == low) | (columns == high)).all(axis=0)
    spread = np.where(two_valued, high - low, 2 * columns.std(axis=0))
    return np.where(constant, np.maximum(size, 1), spread)
