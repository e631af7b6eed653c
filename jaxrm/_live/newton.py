"""Climb to the top of a file's posterior.

Season levels tie cells together, so the curvature is not the diagonal that `Laplace` relies on.
The steps run on the host, where they cost less than compiling them would.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg

from jaxrm._live.levels import Expansion, SeasonLikelihood
from jaxrm._live.prior import FilePrior, Local, Point

_STEPS, _HALVINGS = 100, 12
_TOLERANCE, _NEAR_ENOUGH = 0.02, 0.4  # lengths of a Newton step, in standard deviations
_REACH = 2.0  # the most that one step may change an output
_TILT_RELAXATION = 0.6
SIZE_SCALE = 1.5  # of the half-normal prior on a part's size
_SIZES = np.geomspace(0.01, 10, 200)

Matrix = Float[np.ndarray, "D D"]


class Opinion(NamedTuple):
    """A normal belief that weights · outputs is near `centre`."""

    weights: Float[np.ndarray, " O"]
    centre: float
    deviation: float


class Top(NamedTuple):
    outputs: Float[np.ndarray, " O"]
    root: Float[np.ndarray, "O D"]  # the outputs' covariance is root · rootᵀ
    data: Expansion
    converged: bool


class _Place(NamedTuple):
    point: Point
    prior: Local
    data: Expansion
    surprise: float  # of the opinion, in its deviations

    @property
    def height(self) -> float:
        return self.prior.height + self.data.height - self.surprise**2 / 2


def climb(prior: FilePrior, likelihood: SeasonLikelihood, opinion: Opinion) -> Top:
    def visit(point: Point, levels: np.ndarray) -> _Place:
        local = prior.near(point)
        surprise = (opinion.weights @ local.outputs - opinion.centre) / opinion.deviation
        return _Place(point, local, likelihood.expand(local.outputs, levels), surprise)

    here = visit(prior.start, np.zeros(len(likelihood.names)))
    if not np.isfinite(here.height):
        raise ValueError("the fit failed: the model gives these sales no probability")
    first_jacobian, tilt = here.prior.jacobian, np.zeros_like(here.point)
    stated = opinion.weights / opinion.deviation
    shrinkage = np.zeros((len(tilt), len(tilt)))  # what the parts' sizes add to the precision
    for _ in range(_STEPS):
        jacobian = here.prior.jacobian
        curved = here.data.curve(jacobian) + np.outer(stated, stated @ jacobian)
        precision = jacobian.T @ curved + here.prior.curvature
        slope = here.prior.slope + (here.data.slope - here.surprise * stated) @ jacobian
        for part in prior.parts:
            shrinkage -= part @ (part.T @ shrinkage)
            size = _size(precision + shrinkage, slope - shrinkage @ here.point, here.point, part)
            shrinkage += (size**-2 - 1) * part @ part.T
        root = _inverse_root(precision + shrinkage)
        if not np.allclose(jacobian, first_jacobian, atol=1e-6):
            # The slope of the Gaussian's log volume, without which the mode misjudges a scale.
            tilt += _TILT_RELAXATION * (prior.tilt(here.point, curved @ root @ root.T) - tilt)
        whitened = (slope + tilt - shrinkage @ here.point) @ root
        distance, move = np.linalg.norm(whitened), root @ whitened
        if not distance > _TOLERANCE:
            break
        move /= max(np.abs(jacobian @ move).max() / _REACH, 1)
        for _ in range(_HALVINGS):
            there = visit(here.point + move, here.data.level)
            added = (tilt - shrinkage @ (here.point + move / 2)) @ move
            if there.height - here.height + added > 0:
                break
            move /= 2
        else:
            break
        here = there
    outputs = here.prior.outputs
    return Top(outputs, here.prior.jacobian @ root, here.data, bool(distance < _NEAR_ENOUGH))


def _inverse_root(precision: Matrix) -> Matrix:
    """A matrix R with R · Rᵀ the covariance."""
    for jitter in (1e-12, 1e-8, 1e-4):
        try:
            factor = linalg.cholesky(precision + jitter * np.diag(np.diag(precision)))
        except (ValueError, linalg.LinAlgError):
            continue
        return linalg.solve_triangular(factor, np.eye(len(factor)))
    raise ValueError("the fit failed: the posterior has no finite curvature; try a tighter prior")


def _size(precision: Matrix, slope: Point, point: Point, part: Float[np.ndarray, "D F"]) -> float:
    """A part's size, at the posterior mean of its log, from a quadratic model in which it is 1.

    All the latents are integrated out. At their joint mode the size would collapse to zero.
    """
    root = _inverse_root(precision)
    centre, scatter = (point + root @ (slope @ root)) @ part, part.T @ root
    variances, axes = np.linalg.eigh(scatter @ scatter.T)
    information, pull = np.maximum(1 / variances - 1, 0), centre @ axes / variances
    squares = _SIZES[:, None] ** 2
    evidence = pull**2 / (information + 1 / squares) - np.log1p(information * squares)
    height = evidence.sum(axis=1) / 2 + np.log(_SIZES) - (_SIZES / SIZE_SCALE) ** 2 / 2
    return float(np.exp(np.average(np.log(_SIZES), weights=np.exp(height - height.max()))))
