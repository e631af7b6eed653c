"""Climb to the top of a file's posterior.

Season levels tie cells together, so the curvature is not the diagonal that `Laplace` relies on.
The steps run on the host, where they cost less than compiling them would.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg

from jaxrm._pricing.levels import Expansion, SeasonLikelihood
from jaxrm._pricing.prior import FilePrior, Local, Point

_STEPS, _HALVINGS = 300, 12
_TOLERANCE, _NEAR_ENOUGH = 0.02, 0.4  # lengths of a Newton step, in standard deviations
_REACH = 2.0  # the most that one step may change an output
_LEAST_GAIN = 0.2  # as a share of what the slope promises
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
    """Damped Gauss-Newton steps.

    Where the program is not linear, the height includes the Gaussian's log volume. That integrates
    the other latents out of a learnt scale, which the joint mode would misjudge.
    """
    stated = opinion.weights / opinion.deviation

    def visit(point: Point, levels: np.ndarray) -> _Place:
        local = prior.near(point)
        surprise = stated @ local.outputs - opinion.centre / opinion.deviation
        return _Place(point, local, likelihood.expand(local.outputs, levels), surprise)

    def curve(jacobian: Float[np.ndarray, "O D"]) -> Float[np.ndarray, "O D"]:
        return here.data.curve(jacobian) + np.outer(stated, stated @ jacobian)

    def log_volume(place: _Place) -> float:
        data = place.prior.jacobian.T @ curve(place.prior.jacobian)
        return -np.linalg.slogdet(data + here.prior.curvature + shrinkage)[1] / 2

    here = visit(prior.start, np.zeros(len(likelihood.names)))
    if not np.isfinite(here.height):
        raise ValueError("the fit failed: the model gives these sales no probability")
    shrinkage = np.zeros_like(here.prior.curvature)  # what the parts' sizes add to the precision
    linear = np.allclose(here.prior.jacobian, prior.near(here.point + 0.1).jacobian, atol=1e-6)
    for _ in range(_STEPS):
        jacobian, curved = here.prior.jacobian, curve(here.prior.jacobian)
        precision = jacobian.T @ curved + here.prior.curvature
        slope = here.prior.slope + (here.data.slope - here.surprise * stated) @ jacobian
        for part in prior.parts:
            shrinkage -= part @ (part.T @ shrinkage)
            size = _size(precision + shrinkage, slope - shrinkage @ here.point, here.point, part)
            shrinkage += (size**-2 - 1) * part @ part.T
        root = _inverse_root(precision + shrinkage)
        if not linear:
            slope += prior.volume_slope(here.point, curved @ root @ root.T)
        whitened = (slope - shrinkage @ here.point) @ root
        distance, straight = np.linalg.norm(whitened), root @ whitened
        if not distance > _TOLERANCE:
            break
        longest = min(_REACH / np.abs(jacobian @ straight).max(), 1)
        for length in longest / 2.0 ** np.arange(_HALVINGS):
            move = length * straight
            if not linear:  # follow a ridge such as spread · shift, which a straight move leaves
                error = prior.near(here.point + move).outputs - here.prior.outputs - jacobian @ move
                move -= root @ (np.nan_to_num(error).clip(-_REACH, _REACH) @ curved @ root)
            there = visit(here.point + move, here.data.level)
            gain = there.height - here.height - (here.point + move / 2) @ shrinkage @ move
            if not linear:
                gain += log_volume(there) - log_volume(here)
            if gain > _LEAST_GAIN * length * distance**2:
                break
        else:
            break
        here = there
    return Top(
        here.prior.outputs, here.prior.jacobian @ root, here.data, bool(distance < _NEAR_ENOUGH)
    )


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
