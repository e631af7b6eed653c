"""The default prior where seasons differ: the default's terms, a rough time profile, covariates.

Log demand is a matrix times standard normal latents. The latents fall into parts, and the fit
learns each part's size: long histories can show that demand has no bends, or that a covariate
does not matter, and the part then shrinks away.
"""

import functools
import math
import warnings
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from jaxrm._core.arrays import Tensor
from jaxrm._core.problem import Problem
from jaxrm._core.pytrees import Node
from jaxrm._data.rows import Cells, Covariates
from jaxrm._model.covariates import Samples
from jaxrm.priors._basis import KERNELS, eigenbasis
from jaxrm.priors._default import default_terms
from jaxrm.priors._units import ScaledGrid

# The deadlines and late surges of real seasons. The length is in seasons.
_ROUGH_LENGTH, _ROUGH_RANK, _ROUGH_SCALE = 0.1, 64, 0.2
# The most weights a product. A refit's time grows with their square, and the rough profile holds
# the detail in time that these would.
_RANKS = {"time_profile": 8, "slope_profile": 4, "residual": 10}
# The default's terms whose size is learnt, and the part that each belongs to.
_PARTS = {
    "time_profile": "time_profile",
    "price_curve": "price_curve",
    "slope_by_time": "price_by_time",
    "slope_profile": "price_by_time",
    "residual": "price_by_time",
}
# The prior scale of a covariate's effect on log demand: overall, and from end to end of the ladder.
_EFFECTS = {"level": 0.4, "price": 0.25}


class Site(NamedTuple):
    """A run of latents. Each weight is loc + scale · latent."""

    name: str
    part: str | None
    size: int


class Effect(NamedTuple):
    """The latents that hold one covariate's effects of one kind, one for each of its columns."""

    covariate: str
    on: str
    latents: slice
    scale: Float[np.ndarray, " n"]  # turns a latent into the effect of one unit of the covariate


class LinearPrior(Node):
    """A numpyro program whose linked mean is linear in its latents, with the matrix at hand.

    Args:
        problem: The grid.
        samples: Covariates of typical seasons, by which they are centred and scaled.
        shift: Added to log demand, to put it on the likelihood's link.
        elasticity_scale: Of the constant-elasticity term.
    """

    def __init__(
        self, problem: Problem, samples: Samples, shift: float, elasticity_scale: float
    ) -> None:
        offset, columns = _fixed_terms(problem, elasticity_scale)
        self.offset = offset + shift
        self.basis = np.hstack(list(columns.values()))
        price = np.broadcast_to(ScaledGrid.of(problem).price, problem.shape).ravel()
        self.shapes = np.column_stack([np.ones_like(price), price]) * list(_EFFECTS.values())
        self.centre = {name: _by_column(values).mean(axis=0) for name, values in samples.items()}
        self.scale = {name: _scale(name, values) for name, values in samples.items()}
        parts = _PARTS | {"rough_profile": "rough_profile"}
        self.sites = tuple(
            Site(name, parts.get(name), each.shape[1]) for name, each in columns.items()
        )
        self.sites += tuple(
            Site(f"{name}_on_{on}", f"{name}_on_{on}", len(self.scale[name]))
            for on in _EFFECTS
            for name in sorted(samples)
        )
        self.shape = problem.shape

    @property
    def size(self) -> int:
        return sum(site.size for site in self.sites)

    def __call__(self, problem: Problem) -> Float[Array, "T K *M"]:
        latents = numpyro.sample("weights", dist.Normal().expand([self.size]).to_event())
        every = Cells(jnp.arange(len(self.offset)))
        return jnp.exp(self.linked(latents, problem.covariates, every)).reshape(self.shape)

    def linked(
        self, latents: Float[Array, " D"], covariates: Covariates, cells: Cells
    ) -> Float[Array, " L"]:
        matrix = jnp.hstack([cells.take(self.basis), self.features(covariates, cells)])
        return cells.take(self.offset) + matrix @ latents[: self.size]

    def features(self, covariates: Covariates, cells: Cells) -> Float[Array, "L E"]:
        """The columns that covariates add to the matrix, at some cells of one season."""
        columns = [jnp.zeros((len(cells.index), 0))]
        for name in sorted(self.centre):
            values = (covariates[name] - self.centre[name]) / self.scale[name]
            if values.ndim == 2:
                values = values[jnp.maximum(cells.index, 0) // math.prod(self.shape[1:])]
            columns.append(jnp.broadcast_to(values, (len(cells.index), len(self.scale[name]))))
        features = cells.take(self.shapes)[:, :, None] * jnp.hstack(columns)[:, None]
        return features.reshape(len(features), -1)

    def effects(self) -> list[Effect]:
        found, start = [], self.basis.shape[1]
        for on, size in _EFFECTS.items():
            for name in sorted(self.scale):
                end = start + len(self.scale[name])
                found.append(Effect(name, on, slice(start, end), size / self.scale[name]))
                start = end
        return found


def _fixed_terms(
    problem: Problem, elasticity_scale: float
) -> tuple[Float[np.ndarray, " C"], Mapping[str, Float[np.ndarray, "C F"]]]:
    """Log demand at zero latents, and the columns of each term that no covariate touches."""
    periods, offers, *products = problem.shape
    each_product = np.eye(math.prod(products))
    offset, terms = default_terms(problem)
    offset = np.broadcast_to(offset, problem.shape).ravel()

    def product(time: np.ndarray, price: np.ndarray) -> Float[np.ndarray, "C F"]:
        time, price = time.reshape(periods, -1), price.reshape(offers, -1, len(each_product))
        return np.einsum("tf,kfm,mn->tkmfn", time, price, each_product).reshape(len(offset), -1)

    columns = {}
    for name, term in terms.items():
        if name in _RANKS:
            term = term._replace(
                time=term.time[:, : _RANKS[name]], price=term.price[:, : _RANKS[name]]
            )
        matrix = product(term.time, term.price)
        loc, scale = (
            np.broadcast_to(x, term.price.shape[1:]).ravel() for x in (term.loc, term.scale)
        )
        offset = offset + matrix @ loc
        columns[name] = matrix * (elasticity_scale if name == "log_price_slope" else scale)
    if periods > 1:
        time = np.arange(periods) / (periods * _ROUGH_LENGTH)
        rough = eigenbasis(time, functools.partial(KERNELS["matern12"], np))[:, :_ROUGH_RANK]
        columns["rough_profile"] = np.repeat(_ROUGH_SCALE * rough, problem.prices.size, axis=0)
    return offset, columns


def _by_column(values: Float[Tensor, "S ..."]) -> Float[Tensor, "N n"]:
    return values.reshape(-1, values.shape[-1] if values.ndim > 1 else 1)


def _scale(name: str, values: Float[Tensor, "S ..."]) -> Float[np.ndarray, " n"]:
    """Two standard deviations, or the gap between two values such as 0 and 1 (Gelman, 2008)."""
    columns = _by_column(values)
    low, high = columns.min(axis=0), columns.max(axis=0)
    size = np.maximum(np.abs(low), np.abs(high))
    constant = high - low <= 1e-6 * size
    if constant.all() and len(values) > 1:
        warnings.warn(
            f"the covariate {name!r} is the same in all {len(values):,} seasons, so its effect "
            "cannot be learnt; it stays at its prior, which is centred on none",
            stacklevel=2,
        )
    two_valued = ((columns == low) | (columns == high)).all(axis=0)
    spread = np.where(two_valued, high - low, 2 * columns.std(axis=0))
    return np.where(constant, np.maximum(size, 1), spread)
