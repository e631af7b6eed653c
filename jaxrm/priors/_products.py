"""The default prior with own ladders: smooth features for each product, shared through traits."""

import numpy as np
from jaxtyping import Float

from jaxrm._core.problem import Problem
from jaxrm._model.families import Poisson
from jaxrm._model.hierarchy import ProductHierarchy
from jaxrm._model.likelihood import Likelihood
from jaxrm.priors._units import ScaledGrid

_TIME_WAVES, _PRICE_WAVES, _SLOPE_WAVES = 5, 4, 2
_LEVEL_SCALE = 2.0  # of all products together, about the demand that would just sell the stock
# Against a feature's scale: how far a trait moves it, and how far products are expected to differ.
_TRAIT_SHARE, _OWN_SHARE = 0.6, 0.5


def product_hierarchy(problem: Problem, likelihood: Likelihood | None) -> ProductHierarchy:
    grid = ScaledGrid.of(problem)
    always, every_price = np.ones_like(grid.time), np.ones_like(grid.price)
    waves = [_wave(grid.time, order) for order in range(1, min(_TIME_WAVES + 1, problem.periods))]
    # Each feature is a function of time, a function of price, and the scale of its weight.
    features = [(always, every_price, 1.5)]
    features += [(wave, every_price, 1 / order) for order, wave in enumerate(waves, 1)]
    if (offers := len(problem.prices)) > 1:
        features.append((always, grid.price, 1.2))
        orders = range(2, min(_PRICE_WAVES + 1, offers))
        features += [(always, _wave(grid.price, order), 0.6 / order) for order in orders]
        drifts = enumerate(waves[:_SLOPE_WAVES], 1)
        features += [(wave, grid.price, 0.8 / order) for order, wave in drifts]
    time, price, scale = (np.stack(each, axis=-1) for each in zip(*features, strict=True))

    shared = np.vstack([np.ones_like(grid.log_level), _TRAIT_SHARE * _traits(problem)])
    loadings = shared.T[:, :, None] * scale
    loadings[:, 0, 0] = _LEVEL_SCALE
    low, high = problem.prices.min(axis=0), problem.prices.max(axis=0)
    above_middle = grid.price * 2 * (high - low) / np.where(high > 0, high + low, 1)
    offset = grid.log_level - 2.2 * above_middle - 0.6 * above_middle**2  # as for one product
    likelihood = Poisson() if likelihood is None else likelihood
    if np.isfinite(likelihood.largest_count):  # the link is then the logit of a share of it
        offset -= np.log(likelihood.largest_count)
    return ProductHierarchy(offset, time, price, loadings, _OWN_SHARE * scale, likelihood)


def _wave(position: np.ndarray, order: int) -> np.ndarray:
    """Half-cosines over positions from -1/2 to 1/2."""
    return np.cos(np.pi * order * (position + 0.5))


def _traits(problem: Problem) -> Float[np.ndarray, "3 M"]:
    """How dear a product is beside others on its resources, how dear a unit, and how long."""
    assert problem.usage is not None
    middle = problem.prices.mean(axis=0)
    fare = np.log(np.where(middle > 0, middle, middle.max() or 1))
    _, kind = np.unique(problem.usage, axis=0, return_inverse=True)
    kind = kind.ravel()
    usual = (np.bincount(kind, fare) / np.bincount(kind))[kind]
    length = np.log(problem.usage.sum(axis=1))
    traits = np.stack([fare - usual, usual - length, length])
    traits -= traits.mean(axis=1, keepdims=True)
    return traits / np.maximum(traits.std(axis=1, keepdims=True), 0.25)
