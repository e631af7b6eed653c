"""A primal-dual interior-point method for the LP on a network, with or without entropy.

    maximise  Σ x·revenue + temperature·entropy(x)   subject to   Σ x·use <= 1,   Σ_j x[t, j] = 1

There are J = K + 1 choices a period, the last of which is to close. Only the R stock rows couple
the periods, so a Newton step (Mehrotra's predictor and corrector) is one R by R system.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from jaxrm._lp._jaxopt import OptStep, Solver

_MAX_STEPS = 100  # small problems take about 8, the largest about 30
_PATIENCE = 4  # steps without progress before an acceptable point is taken as final
_TO_BOUNDARY = 0.995


class Scaled(NamedTuple):
    """An LP in units where each stock is 1 and the value is at most about 1."""

    revenue: Float[Array, "T J"]
    use: Float[Array, "T J R"]
    temperature: Float[Array, ""] | None


class Point(NamedTuple):
    """Primal and dual variables, or a step in them."""

    x: Float[Array, "T J"]
    spare: Float[Array, " R"]  # stock left over
    loss: Float[Array, "T J"]  # how far a choice's margin is below its period's best
    bid: Float[Array, " R"]


class _Progress(NamedTuple):
    best: Point
    best_error: Float[Array, ""]
    stalls: Int[Array, ""]
    ridge: Float[Array, ""]
    error: Float[Array, ""]  # `best_error`, or zero to stop


def tolerances(dtype: jnp.dtype) -> tuple[float, float]:
    """The relative error to aim for, and the largest that counts as converged."""
    return (2e-7, 3e-5) if dtype == jnp.float32 else (1e-12, 3e-8)


def centred(values: Float[Array, "T J N"], weight: Float[Array, "T J"]) -> Float[Array, "T J N"]:
    """`values` less each period's weighted mean."""
    share = (weight / weight.sum(axis=1, keepdims=True))[..., None]
    # One weight may be 1e10 times the rest, and would magnify the rounding of a single pass.
    for _ in range(2):
        values = values - (share * values).sum(axis=1, keepdims=True)
    return values


def total_use(x: Float[Array, "T J"], use: Float[Array, "T J R"]) -> Float[Array, " R"]:
    return (x[..., None] * use).sum(axis=(0, 1))


def _gap(point: Point) -> Float[Array, ""]:
    return (point.x * point.loss).sum() + (point.spare * point.bid).sum()


def _residuals(point: Point, lp: Scaled) -> tuple[Array, Array, Float[Array, ""]]:
    """What the stock rows and the losses are off by, and the point's error relative to its value."""
    x, eps = point.x, jnp.finfo(point.x.dtype).eps
    earned = lp.revenue if lp.temperature is None else lp.revenue - lp.temperature * jnp.log(x)
    cost = (lp.use * point.bid).sum(axis=-1)
    excess = earned - cost + point.loss  # the same for all of a period's choices, when all is well
    size = abs(earned) + cost + point.loss + (0 if lp.temperature is None else lp.temperature)
    level, level_size = ((x * each).sum(axis=1, keepdims=True) for each in (excess, size))
    dual = level - excess
    primal = 1 - point.spare - total_use(x, lp.use)
    # Chasing residuals that are only rounding would block the last steps when offers tie.
    dual = jnp.where(abs(dual) > 4 * eps * (size + level_size), dual, 0)
    primal = jnp.where(abs(primal) > 8 * eps, primal, 0)
    error = _gap(point) + (x * abs(dual)).sum()
    return primal, dual, error / jnp.maximum((x * earned).sum(), eps) + abs(primal).max()


def _newton(
    point: Point, lp: Scaled, primal: Array, dual: Array, ridge: Float[Array, ""]
) -> Callable[[Array, Array], Point]:
    """Factor the Newton system. The result maps targets for x·loss and spare·bid to a step."""
    x, spare, loss, bid = point
    weight = x / (loss if lp.temperature is None else loss + lp.temperature)
    use = centred(lp.use, weight)
    lever = weight[..., None] * use
    matrix = jnp.einsum("tjr,tjs->rs", lever, use, precision="highest")
    # The ridge keeps the matrix positive definite when resources duplicate each other.
    matrix += jnp.diag(spare / bid + ridge * jnp.diag(matrix))
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    inverse = solve_triangular(factor, jnp.eye(len(bid), dtype=bid.dtype), lower=True)

    def step(cell_target: Float[Array, "T J"], stock_target: Float[Array, " R"]) -> Point:
        pull = cell_target / x - loss - dual
        pull -= (weight * pull).sum(axis=1, keepdims=True) / weight.sum(axis=1, keepdims=True)
        shortage = total_use(pull, lever) + stock_target / bid - spare - primal
        d_bid = (inverse * (inverse * shortage).sum(axis=1, keepdims=True)).sum(axis=0)
        d_x = weight * (pull - (use * d_bid).sum(axis=-1))
        d_loss = (cell_target - loss * d_x) / x - loss
        return Point(d_x, (stock_target - spare * d_bid) / bid - spare, d_loss, d_bid)

    return step


def _advance(point: Point, step: Point, fraction: float, lp: Scaled) -> Point:
    """Take the whole step, or `fraction` of the way to where a variable would reach zero."""
    fall = Point(*((-change / value).max() for value, change in zip(point, step, strict=True)))
    primal = fraction / jnp.maximum(jnp.maximum(fall.x, fall.spare), fraction)
    dual = fraction / jnp.maximum(jnp.maximum(fall.loss, fall.bid), fraction)
    if lp.temperature is not None:  # entropy ties the losses to x
        primal = dual = jnp.minimum(primal, dual)
    lengths = Point(primal, primal, dual, dual)
    return jax.tree.map(lambda value, change, length: value + length * change, point, step, lengths)


def _choose(condition: Bool[Array, ""], chosen: Point, otherwise: Point) -> Point:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


class InteriorPoint(Solver):
    """Follows the central path, and remembers the best point in case rounding spoils later ones."""

    def init_state(self, point: Point, lp: Scaled) -> _Progress:
        unknown = jnp.array(jnp.inf, point.x.dtype)
        ridge = jnp.array(2 * jnp.finfo(point.x.dtype).eps, point.x.dtype)
        return _Progress(point, unknown, jnp.int32(0), ridge, unknown)

    def update(self, point: Point, state: _Progress, lp: Scaled) -> OptStep:
        primal, dual, error = _residuals(point, lp)
        newton = _newton(point, lp, primal, dual, state.ridge)
        trial = newton(jnp.zeros_like(point.x), jnp.zeros_like(point.bid))
        gap, hoped = _gap(point), _gap(_advance(point, trial, 1.0, lp))
        target = (hoped / gap) ** 3 * gap / (point.x.size + point.bid.size)
        step = newton(target - trial.x * trial.loss, target - trial.spare * trial.bid)
        moved = _advance(point, step, _TO_BOUNDARY, lp)
        moved = moved._replace(x=moved.x / moved.x.sum(axis=1, keepdims=True))
        sound = jnp.isfinite(_gap(moved))

        best = _choose(error < state.best_error, point, state.best)
        best_error = jnp.fmin(error, state.best_error)
        stalls = jnp.where(error < 0.7 * state.best_error, 0, state.stalls + 1)
        settled = (stalls >= _PATIENCE) & (best_error <= tolerances(error.dtype)[1])
        ridge = jnp.where(sound, state.ridge, 4 * state.ridge)
        state = _Progress(best, best_error, stalls, ridge, jnp.where(settled, 0, best_error))
        return OptStep(_choose(sound, moved, point), state)


def _first_point(lp: Scaled) -> Point:
    """A well-centred start, at bid prices that make any offer too large for the stock a loss."""
    periods, _, resources = lp.use.shape
    bid = jnp.full(resources, 2, lp.use.dtype)
    margin = lp.revenue - (lp.use * bid).sum(axis=-1)
    cushion = 1 / periods + (0 if lp.temperature is None else lp.temperature)
    loss = margin.max(axis=1, keepdims=True) - margin + cushion
    x = 1 / loss / (1 / loss).sum(axis=1, keepdims=True)
    return Point(x, jnp.ones_like(bid), loss, bid)


def solve_scaled(lp: Scaled) -> tuple[Point, Bool[Array, ""]]:
    """The best point found, and whether it is within tolerance."""
    aim, acceptable = tolerances(lp.use.dtype)
    _, state = InteriorPoint(_MAX_STEPS, aim).run(_first_point(lp), lp)
    return state.best, state.best_error <= acceptable
