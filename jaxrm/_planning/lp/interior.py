"""A primal-dual interior-point method for the LP on a network, with or without entropy.

    maximise  Σ x·revenue + temperature·entropy(x)   subject to   Σ x·use <= 1,   Σ_j x[j, t] = 1

There are J = K + 1 choices a period, the last of which is to close. Only the R stock rows couple
the periods, so a Newton step (Mehrotra's predictor and corrector) is one R by R system.

The solver lays arrays out as [J, T, *lanes]; see `lanes`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxrm._planning.lp.lanes import (
    batch_last,
    combine,
    gram,
    identity,
    product,
    times,
    total,
    whitener,
)
from jaxrm._planning.lp.solver import OptStep, Solver

_MAX_STEPS = 200  # small problems take about 8, the largest 40 to 70
_PATIENCE = 3  # steps without progress before an acceptable point is taken as final
_TO_BOUNDARY = 0.995
# Beyond these, one problem's matrix products fill the vector lanes better than a batch does.
_LANE_RESOURCES, _LANE_ENTRIES = 8, 4096
_UNROLL_LIMIT = 8  # choices up to which a period's mean is faster written out


class Scaled(NamedTuple):
    """An LP in units where each stock is 1 and the value is at most about 1."""

    revenue: Float[Array, "J T *lanes"]
    use: Float[Array, "J T R *lanes"]
    temperature: Float[Array, "*lanes"] | None


class Point(NamedTuple):
    """Primal and dual variables, or a step in them."""

    x: Float[Array, "J T *lanes"]
    spare: Float[Array, "R *lanes"]  # stock left over
    loss: Float[Array, "J T *lanes"]  # how far a choice's margin is below its period's best
    bid: Float[Array, "R *lanes"]


class _Residuals(NamedTuple):
    primal: Float[Array, "R *lanes"]  # what the stock rows are off by
    dual: Float[Array, "J T *lanes"]  # what the losses are off by
    value: Float[Array, "*lanes"]


class _Progress(NamedTuple):
    best: Point
    best_error: Float[Array, "*lanes"]
    stalls: Int[Array, "*lanes"]
    done: Bool[Array, "*lanes"]
    error: Bool[Array, ""]  # some lane is not done


def tolerances(dtype: jnp.dtype) -> tuple[float, float]:
    """The relative error to aim for, and the largest that counts as converged."""
    return (2e-6, 3e-5) if dtype == jnp.float32 else (1e-12, 3e-8)


def centred(
    use: Float[Array, "J T R *lanes"], weight: Float[Array, "J T *lanes"]
) -> Float[Array, "J T R *lanes"]:
    """`use` less each period's weighted mean."""
    # Written plainly, this compiles for CPUs to one kernel that costs more than the rest of a step.
    # Unrolling the sum prevents that, and so does selecting the mean, which is never negative.
    if len(use) <= _UNROLL_LIMIT:
        terms = (each[:, None] * row for each, row in zip(weight, use, strict=True))
        return use - functools.reduce(jnp.add, terms) / total(weight)[:, None]
    mean = total(weight[:, :, None] * use) / total(weight)[:, None]
    return use - jnp.where(mean > 0, mean, 0)


def _gap(point: Point) -> Float[Array, "*lanes"]:
    return total(point.x * point.loss, 2) + total(point.spare * point.bid)


def _residuals(point: Point, lp: Scaled) -> _Residuals:
    x, eps = point.x, jnp.finfo(point.x.dtype).eps
    earned = lp.revenue if lp.temperature is None else lp.revenue - lp.temperature * jnp.log(x)
    paid = times(lp.use, point.bid)
    excess = earned - paid + point.loss  # the same for all of a period's choices, when all is well
    size = abs(earned) + paid + point.loss + (0 if lp.temperature is None else lp.temperature)
    dual = total(x * excess) - excess
    primal = 1 - point.spare - combine(x, lp.use)
    # Chasing residuals that are only rounding would block the last steps when offers tie.
    dual = jnp.where(abs(dual) > 4 * eps * (size + total(x * size)), dual, 0)
    primal = jnp.where(abs(primal) > 8 * eps, primal, 0)
    return _Residuals(primal, dual, jnp.maximum(total(x * earned, 2), eps))


def _newton(point: Point, lp: Scaled, off: _Residuals) -> Callable[[Array, Array], Point]:
    """Factor the Newton system. The result maps targets for x·loss and spare·bid to a step."""
    x, spare, loss, bid = point
    weight = x / (loss if lp.temperature is None else loss + lp.temperature)
    share, root, slack = weight / total(weight), jnp.sqrt(weight), spare / bid
    rows = root[:, :, None] * centred(lp.use, weight)
    # Forming the matrix squares its condition, which float32 cannot afford when resources are
    # nearly alike. So it is formed again, from stock rows that the first factor has made unlike.
    basis = whitener(gram(rows) + slack * identity(slack))[None]
    rows = product(rows, basis[0])
    factor = whitener(gram(rows) + gram(jnp.sqrt(slack)[:, None] * basis))[None]

    def step(cell_target: Array, stock_target: Array) -> Point:
        pull = cell_target / x - loss - off.dual
        pull = root * (pull - total(share * pull))
        shortage = combine(pull, rows) + combine(
            (stock_target / bid - spare - off.primal)[None], basis
        )
        change = times(factor, combine(shortage[None], factor))[0]
        d_x, d_bid = root * (pull - times(rows, change)), times(basis, change)[0]
        d_x -= share * total(d_x)  # a dominant weight magnifies the rounding in `centred`
        d_loss = (cell_target - loss * d_x) / x - loss
        return Point(d_x, (stock_target - spare * d_bid) / bid - spare, d_loss, d_bid)

    return step


def _lengths(point: Point, step: Point, fraction: float, lp: Scaled) -> Point:
    """1 for the whole step, or `fraction` of the way to where a variable would reach zero."""

    def length(cells: Array, stocks: Array) -> Float[Array, "*lanes"]:
        fall = jnp.maximum(-cells.min(axis=(0, 1)), -stocks.min(axis=0))
        return fraction / jnp.maximum(fall, fraction)

    rate = jax.tree.map(jnp.divide, step, point)
    primal, dual = length(rate.x, rate.spare), length(rate.loss, rate.bid)
    if lp.temperature is not None:  # entropy ties the losses to x
        primal = dual = jnp.minimum(primal, dual)
    return Point(primal, primal, dual, dual)


def _advance(point: Point, step: Point, lengths: Point) -> Point:
    return jax.tree.map(lambda value, change, length: value + length * change, point, step, lengths)


class InteriorPoint(Solver):
    """Follows the central path, and remembers the best point in case rounding spoils later ones."""

    def init_state(self, point: Point, lp: Scaled) -> _Progress:
        lane = point.bid[0]
        stalls, done = jnp.zeros(lane.shape, jnp.int32), jnp.zeros(lane.shape, bool)
        return _Progress(point, jnp.full_like(lane, jnp.inf), stalls, done, jnp.array(True))

    def update(self, point: Point, state: _Progress, lp: Scaled) -> OptStep:
        off, gap = _residuals(point, lp), _gap(point)
        newton = _newton(point, lp, off)
        trial = newton(jnp.zeros_like(point.x), jnp.zeros_like(point.bid))
        reach = _lengths(point, trial, 1.0, lp)
        hoped = _gap(_advance(point, trial, reach))
        target = (hoped / gap) ** 3 * gap / (point.x.size // gap.size + len(point.bid))
        # The corrector assumes a whole predictor step, and misleads when that was cut short.
        trust = jnp.minimum(reach.x, reach.bid)
        step = newton(
            target - trust * trial.x * trial.loss, target - trust * trial.spare * trial.bid
        )
        moved = _advance(point, step, _lengths(point, step, _TO_BOUNDARY, lp))
        moved = moved._replace(x=moved.x / total(moved.x))

        error = (gap + total(point.x * abs(off.dual), 2)) / off.value + abs(off.primal).max(axis=0)
        return OptStep(moved, _record(point, error, state))


def _record(point: Point, error: Float[Array, "*lanes"], state: _Progress) -> _Progress:
    """A lane that is done keeps its answer, however long the others take."""
    aim, acceptable = tolerances(error.dtype)
    better = (error < state.best_error) & ~state.done
    best, best_error = jax.tree.map(
        functools.partial(jnp.where, better), (point, error), (state.best, state.best_error)
    )
    stalls = jnp.where(error < 0.7 * state.best_error, 0, state.stalls + 1)
    settled = (stalls >= _PATIENCE) & (best_error <= acceptable)
    done = state.done | settled | (best_error <= aim) | jnp.isnan(error)
    return _Progress(best, best_error, stalls, done, ~done.all())


def _first_point(lp: Scaled) -> Point:
    """A well-centred start, at bid prices that make any offer too large for the stock a loss."""
    bid = jnp.full_like(lp.use[0, 0], 2)
    margin = lp.revenue - times(lp.use, bid)
    cushion = 1 / margin.shape[1] + (0 if lp.temperature is None else lp.temperature)
    loss = margin.max(axis=0) - margin + cushion
    return Point(1 / loss / total(1 / loss), jnp.ones_like(bid), loss, bid)


def _run(lp: Scaled) -> tuple[Point, Bool[Array, "*lanes"]]:
    _, state = InteriorPoint(_MAX_STEPS).run(_first_point(lp), lp)
    return state.best, state.best_error <= tolerances(lp.use.dtype)[1]


def solve_scaled(lp: Scaled) -> tuple[Point, Bool[Array, ""]]:
    """The best point found, and whether it is within tolerance."""
    small = lp.use.shape[2] <= _LANE_RESOURCES and lp.use.size <= _LANE_ENTRIES
    return batch_last(_run)(lp) if small else _run(jax.lax.stop_gradient(lp))
