"""Gaussian processes as a few fixed basis functions with standard normal weights."""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from jaxrm._core.problem import Problem

_MOST_KNOTS = 512  # a longer axis is decomposed on this many points, and extended to the rest
_DROPPED = 1e-5  # of the prior variance

Distances = TypeVar("Distances", np.ndarray, Array)


def _rbf(xp: ModuleType, r: Distances) -> Distances:
    return xp.exp(-(r**2) / 2)


def _matern52(xp: ModuleType, r: Distances) -> Distances:
    return (1 + 5**0.5 * r + 5 / 3 * r**2) * xp.exp(-(5**0.5) * r)


def _matern32(xp: ModuleType, r: Distances) -> Distances:
    return (1 + 3**0.5 * r) * xp.exp(-(3**0.5) * r)


def _matern12(xp: ModuleType, r: Distances) -> Distances:
    return xp.exp(-r)


# Correlation at a distance measured in length scales. `xp` is NumPy or jax.numpy.
KERNELS = {"rbf": _rbf, "matern52": _matern52, "matern32": _matern32, "matern12": _matern12}


def distances(a: Float[np.ndarray, "A *X"], b: Float[np.ndarray, "B *X"]) -> np.ndarray:
    return np.linalg.norm(a.reshape(len(a), 1, -1) - b.reshape(1, len(b), -1), axis=-1)


def eigenbasis(
    points: Float[np.ndarray, "N *X"], covariance: Callable[[np.ndarray], np.ndarray]
) -> Float[np.ndarray, "N F"]:
    """Columns whose outer products add up to the covariance at each distance, largest first.

    Done once, in float64: a smooth kernel is too near singular for a float32 Cholesky factor.
    """
    knots = points[np.unique(np.linspace(0, len(points) - 1, _MOST_KNOTS).round().astype(int))]
    values, vectors = np.linalg.eigh(covariance(distances(knots, knots)))
    kept = np.flatnonzero(values > 1e-10 * values[-1])[::-1]
    vectors = vectors[:, kept] * np.where(vectors[0, kept] < 0, -1, 1)
    return covariance(distances(points, knots)) @ vectors / np.sqrt(values[kept])


class TensorBasis(NamedTuple):
    """Products of a function of time and a function of price, one column of each per weight."""

    time: Float[np.ndarray, "T F"]
    price: Float[np.ndarray, "K F"]

    @classmethod
    def leading(cls, time: np.ndarray, price: np.ndarray, most: int) -> "TensorBasis":
        """The fewest products that hold nearly all of the variance, and at most `most`."""
        variance = np.outer((time**2).sum(axis=0), (price**2).sum(axis=0))
        order = np.argsort(-variance, axis=None, kind="stable")
        needed = np.searchsorted(variance.flat[order].cumsum(), (1 - _DROPPED) * variance.sum()) + 1
        rows, columns = np.unravel_index(order[: min(needed, most)], variance.shape)
        return cls(time[:, rows], price[:, columns])

    def sample(self, name: str, problem: Problem) -> Float[Array, "T K *M"]:
        """An independent surface for each product."""
        shape = (self.time.shape[1], *problem.prices.shape[1:])
        weights = numpyro.sample(name, dist.Normal().expand(shape).to_event())
        return jnp.tensordot(self.time[:, None] * self.price, weights, axes=1)
