"""A demand model's program as a file fit sees it: outputs, prior density, and their derivatives."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import linalg

from jaxrm._compat.lapack import one_matrix_at_a_time
from jaxrm._core import pytrees
from jaxrm._core.problem import Problem
from jaxrm._inference.laplace import check_size
from jaxrm._model import probe
from jaxrm._model.model import DemandModel
from jaxrm.priors._basis import KERNELS, eigenbasis

SPREAD_SCALE = 0.5  # of the half-normal prior on the spread of season levels
_NO_SPREAD = 1e-4
_PROFILE_LENGTH, _PROFILE_RANK, _PROFILE_SIZE = 0.1, 64, 0.2  # the length is in seasons
_LEAST_CURVATURE = 0.05

Point = Float[np.ndarray, " D"]


class Local(NamedTuple):
    """The prior near a point. Every part has size 1 here."""

    outputs: Float[np.ndarray, " O"]  # each cell's linked mean, learnt parameters, log spread
    jacobian: Float[np.ndarray, "O D"]
    height: float
    slope: Point
    curvature: Float[np.ndarray, "D D"]


class FilePrior:
    """A point holds the program's latents, the weights of added terms, and the log spread.

    The default model gains two terms: a constant elasticity, and a rough time profile for the
    deadlines and late surges of real seasons. It also has `parts`: orthogonal subspaces of the
    latents, whose sizes the fit learns. A file can show that demand has no bends, where a few
    simulated seasons cannot. A user's model is taken as it is.
    """

    def __init__(
        self, model: DemandModel | None, problem: Problem, *, believed: bool, levels: bool
    ) -> None:
        self.program, self._problem = (model or DemandModel()).bind(problem), problem
        self._size, self._levels = self.program.layout.size, levels
        cells = problem.periods * len(problem.prices)
        check_size(self._size, cells)
        start = np.random.default_rng(0).standard_normal(self._size) / 100  # off any saddle
        self.doubt, self._terms = None, np.zeros((cells, 0))
        if model is None:
            self._terms = added_terms(problem, believed)
        else:
            start, _, self.doubt = probe.examine(self.program, problem)
        added = self._terms.shape[1]
        self.start = np.concatenate([start, np.zeros(added), [-1.0]])
        self.parts: list[Float[np.ndarray, "D F"]] = []
        if model is None:
            jacobian = self._run(_expand, start)[1][:cells].reshape(*problem.shape, -1)
            bends = _bends(jacobian, problem.prices) if self.program.layout.gaussian else []
            self.parts = [np.pad(each, ((0, added + 1), (0, 0))) for each in bends if each.size]
            self.parts.append(np.eye(len(self.start))[:, self._size + 1 : -1])

    def near(self, point: Point) -> Local:
        latents, weights = point[: self._size], point[self._size : -1]
        outputs, jacobian, height, slope, curvature = self._run(_expand, latents)
        if not self.program.layout.gaussian:
            values, vectors = np.linalg.eigh(np.nan_to_num(curvature))
            curvature = vectors * np.maximum(np.abs(values), _LEAST_CURVATURE) @ vectors.T
        terms = np.pad(self._terms, ((0, len(outputs) - len(self._terms)), (0, 0)))
        square = np.exp(2 * point[-1]) / SPREAD_SCALE**2
        log_spread = point[-1] if self._levels else np.log(_NO_SPREAD)
        return Local(
            np.append(outputs + terms @ weights, log_spread),
            linalg.block_diag(np.hstack([jacobian, terms]), float(self._levels)),
            float(height - weights @ weights / 2 + point[-1] - square / 2),
            np.concatenate([slope, -weights, [1 - square]]),
            linalg.block_diag(curvature, np.eye(len(weights)), max(2 * square, 1)),
        )

    def volume_slope(self, point: Point, pull: Float[np.ndarray, "O D"]) -> Point:
        """The slope of -Σ pull · jacobian, for pull = curvature · jacobian · covariance."""
        slope = self._run(_volume_slope, point[: self._size], pull[:-1, : self._size])
        return np.pad(slope, (0, len(point) - self._size))

    def _run(self, function: Any, *arguments: np.ndarray) -> Any:
        skeleton, arrays = pytrees.split((self.program, self._problem))
        with jax.enable_x64(True), jax.default_device("cpu"):
            return jax.device_get(function(skeleton, arrays, *arguments))


def added_terms(problem: Problem, believed: bool) -> Float[np.ndarray, "C F"]:
    log_price = np.log(problem.prices) - np.log(problem.prices).mean()
    # A stated belief takes the place of the prior's own, so it must be free to move the slope.
    elasticity = np.tile(log_price, problem.periods) * (10 if believed else 1)
    time = np.arange(problem.periods) / (problem.periods * _PROFILE_LENGTH)
    profile = eigenbasis(time, functools.partial(KERNELS["matern12"], np))[:, :_PROFILE_RANK]
    return np.column_stack([elasticity, np.repeat(_PROFILE_SIZE * profile, len(log_price), axis=0)])


def _bends(jacobian: Float[np.ndarray, "T K D"], prices: np.ndarray) -> list[np.ndarray]:
    """The latents that change the price curve over time, bend it, or bend the time profile."""

    def beyond(values: np.ndarray, *trends: np.ndarray) -> np.ndarray:
        basis = linalg.orth(np.column_stack([np.ones(len(values)), *trends]))
        return values - basis @ (basis.T @ values)

    by_period, by_price = jacobian.mean(axis=1), jacobian.mean(axis=0)
    effects = (
        (jacobian - by_period[:, None] - by_price + by_price.mean(axis=0)).reshape(
            -1, by_price.shape[1]
        ),
        beyond(by_price, prices / prices.max(), np.log(prices)),
        beyond(by_period, np.arange(len(by_period))),
    )
    left, parts = np.eye(jacobian.shape[2]), []
    for effect in effects:
        variances, axes = np.linalg.eigh(left.T @ (effect.T @ effect) @ left / len(effect))
        moving = variances > 1e-10
        parts.append(left @ axes[:, moving])
        left = left @ axes[:, ~moving]
    return parts


def _outputs(skeleton: pytrees.Skeleton, arrays: Any, at: jax.Array) -> tuple[jax.Array, jax.Array]:
    program, problem = skeleton.fill(arrays)
    demand, log_prior, *_ = program.run(problem, at)
    whole_grid = program.demand(jnp.broadcast_to(demand.mean, problem.shape), demand.parameters)
    return program.encode(whole_grid), log_prior


@functools.partial(jax.jit, static_argnums=0)
def _expand(skeleton: pytrees.Skeleton, arrays: Any, at: jax.Array) -> tuple[jax.Array, ...]:
    def expand(at: jax.Array) -> tuple[jax.Array, ...]:
        run = functools.partial(_outputs, skeleton, arrays)
        (jacobian, slope), (outputs, height) = jax.jacfwd(lambda x: (run(x),) * 2, has_aux=True)(at)
        if skeleton.fill(arrays)[0].layout.gaussian:
            return outputs, jacobian, height, slope, jnp.eye(len(at))
        return outputs, jacobian, height, slope, -jax.hessian(lambda x: run(x)[1])(at)

    return one_matrix_at_a_time(expand)(at)


@functools.partial(jax.jit, static_argnums=0)
def _volume_slope(
    skeleton: pytrees.Skeleton, arrays: Any, at: jax.Array, pull: jax.Array
) -> jax.Array:
    jacobian = jax.jacfwd(lambda x: _outputs(skeleton, arrays, x)[0])
    return one_matrix_at_a_time(jax.grad(lambda x: -(pull * jacobian(x)).sum()))(at)
