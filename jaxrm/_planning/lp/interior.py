"""A primal-dual interior-point method for the LP on a network, with or without entropy.

    maximise  Σ x·revenue + temperature·entropy(x)   subject to   Σ x·use <= 1,   Σ_j x[j, c] = 1

There are J = K + 1 choices in each cell (see `use`), the last of which is to close. Only the R
stock rows couple the cells, so a Newton step (Mehrotra's predictor and corrector) is one R by R
system.

The solver lays arrays out as [J, C, *lanes]; see `lanes`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxrm._core.batching import batch_last
from jaxrm._planning.lp.lanes import (
    combine,
    gram,
    identity,
    over_choices,
    times,
    total,
    whitener,
)
from jaxrm._planning.lp.solver import OptStep, Solver
from jaxrm._planning.lp.use import Use

_MAX_STEPS = 200  # small problems take about 8, the largest 40 to 70
_PATIENCE = 3  # steps without progress before an acceptable point is taken as final
_TO_BOUNDARY = 0.995
# Beyond these, one problem's matrix products fill the vector lanes better than a batch does.
_LANE_RESOURCES, _LANE_ENTRIES = 8, 4096


class ScaledLP(NamedTuple):
    """An LP in units where each stock is 1 and the value is at most about 1."""

    revenue: Float[Array, "J C *lanes"]
    use: Use
    temperature: Float[Array, "*lanes"] | None


class PrimalDual(NamedTuple):
    """Primal and dual variables, or a step in them."""

    x: Float[Array, "J C *lanes"]
    slack: Float[Array, "R *lanes"]  # stock left over
    reduced_cost: Float[Array, "J C *lanes"]  # a choice's margin below its cell's best
    bid: Float[Array, "R *lanes"]


class _Residuals(NamedTuple):
    primal: Float[Array, "R *lanes"]  # what the stock rows are off by
    dual: Float[Array, "J C *lanes"]  # what the reduced costs are off by
    value: Float[Array, "*lanes"]


class InteriorPointState(NamedTuple):
    best: PrimalDual
    best_error: Float[Array, "*lanes"]
    stalls: Int[Array, "*lanes"]
    done: Bool[Array, "*lanes"]
    error: Bool[Array, ""]  # some lane is not done


def tolerances(dtype: jnp.dtype) -> tuple[float, float]:
    """The relative error to aim for, and the largest that counts as converged."""
    return (2e-6, 3e-5) if dtype == jnp.float32 else (1e-12, 3e-8)


def _gap(point: PrimalDual) -> Float[Array, "*lanes"]:
    return total(point.x * point.reduced_cost, 2) + total(point.slack * point.bid)


def _residuals(point: PrimalDual, lp: ScaledLP) -> _Residuals:
    x, eps = point.x, jnp.finfo(point.x.dtype).eps
    earned = lp.revenue if lp.temperature is None else lp.revenue - lp.temperature * jnp.log(x)
    paid = lp.use.cost(point.bid)
    # At the optimum this is the same for all of a cell's choices.
    excess = earned - paid + point.reduced_cost
    size = (
        abs(earned) + paid + point.reduced_cost + (0 if lp.temperature is None else lp.temperature)
    )
    dual = over_choices(x * excess) - excess
    primal = 1 - point.slack - lp.use.total(x)
    # Chasing residuals that are only rounding would block the last steps when offers tie.
    dual = jnp.where(abs(dual) > 4 * eps * (size + over_choices(x * size)), dual, 0)
    primal = jnp.where(abs(primal) > 8 * eps, primal, 0)
    return _Residuals(primal, dual, jnp.maximum(total(x * earned, 2), eps))


def _newton(
    point: PrimalDual, lp: ScaledLP, residuals: _Residuals
) -> Callable[[Array, Array], PrimalDual]:
    """Factor the Newton system. The result maps targets for complementarity to a step."""
    x, slack, reduced_cost, bid = point
    weight = x / (reduced_cost if lp.temperature is None else reduced_cost + lp.temperature)
    share, root, ratio = weight / over_choices(weight), jnp.sqrt(weight), slack / bid
    rows = lp.use.centred(weight).scaled(root)
    # Forming the matrix squares its condition, which float32 cannot afford when resources are
    # nearly alike. So it is formed again, from stock rows that the first factor has whitened.
    basis = whitener(rows.gram() + ratio * identity(ratio))[None]
    rows = rows.in_basis(basis[0])
    factor = whitener(rows.gram() + gram(jnp.sqrt(ratio)[:, None] * basis))[None]

    def step(cell_target: Array, stock_target: Array) -> PrimalDual:
        rhs = cell_target / x - reduced_cost - residuals.dual
        rhs = root * (rhs - over_choices(share * rhs))
        shortage = rows.total(rhs) + combine(
            (stock_target / bid - slack - residuals.primal)[None], basis
        )
        change = times(factor, combine(shortage[None], factor))[0]
        d_x, d_bid = root * (rhs - rows.cost(change)), times(basis, change)[0]
        d_x -= share * over_choices(d_x)  # a dominant weight magnifies the rounding in `centred`
        d_reduced_cost = (cell_target - reduced_cost * d_x) / x - reduced_cost
        return PrimalDual(d_x, (stock_target - slack * d_bid) / bid - slack, d_reduced_cost, d_bid)

    return step


def _lengths(point: PrimalDual, step: PrimalDual, fraction: float, lp: ScaledLP) -> PrimalDual:
    """1 for the whole step, or `fraction` of the way to where a variable would reach zero."""

    def length(cells: Array, stocks: Array) -> Float[Array, "*lanes"]:
        fall = jnp.maximum(-cells.min(axis=(0, 1)), -stocks.min(axis=0))
        return fraction / jnp.maximum(fall, fraction)

    rate = jax.tree.map(jnp.divide, step, point)
    primal, dual = length(rate.x, rate.slack), length(rate.reduced_cost, rate.bid)
    if lp.temperature is not None:  # entropy ties the reduced costs to x
        primal = dual = jnp.minimum(primal, dual)
    return PrimalDual(primal, primal, dual, dual)


def _advance(point: PrimalDual, step: PrimalDual, lengths: PrimalDual) -> PrimalDual:
    return jax.tree.map(lambda value, change, length: value + length * change, point, step, lengths)


class InteriorPoint(Solver):
    """Follows the central path, and remembers the best point in case rounding spoils later ones."""

    def init_state(self, point: PrimalDual, lp: ScaledLP) -> InteriorPointState:
        lane = point.bid[0]
        stalls, done = jnp.zeros(lane.shape, jnp.int32), jnp.zeros(lane.shape, bool)
        return InteriorPointState(
            point, jnp.full_like(lane, jnp.inf), stalls, done, jnp.array(True)
        )

    def update(self, point: PrimalDual, state: InteriorPointState, lp: ScaledLP) -> OptStep:
        residuals, gap = _residuals(point, lp), _gap(point)
        newton = _newton(point, lp, residuals)
        predictor = newton(jnp.zeros_like(point.x), jnp.zeros_like(point.bid))
        reach = _lengths(point, predictor, 1.0, lp)
        predicted_gap = _gap(_advance(point, predictor, reach))
        target = (predicted_gap / gap) ** 3 * gap / (point.x.size // gap.size + len(point.bid))
        # The corrector assumes a whole predictor step, and misleads when that was cut short.
        trust = jnp.minimum(reach.x, reach.bid)
        step = newton(
            target - trust * predictor.x * predictor.reduced_cost,
            target - trust * predictor.slack * predictor.bid,
        )
        moved = _advance(point, step, _lengths(point, step, _TO_BOUNDARY, lp))
        moved = moved._replace(x=moved.x / over_choices(moved.x))

        error = (gap + total(point.x * abs(residuals.dual), 2)) / residuals.value + abs(
            residuals.primal
        ).max(axis=0)
        return OptStep(moved, _record(point, error, state))


def _record(
    point: PrimalDual, error: Float[Array, "*lanes"], state: InteriorPointState
) -> InteriorPointState:
    """A lane that is done keeps its answer, however long the others take."""
    aim, acceptable = tolerances(error.dtype)
    better = (error < state.best_error) & ~state.done
    best, best_error = jax.tree.map(
        functools.partial(jnp.where, better), (point, error), (state.best, state.best_error)
    )
    stalls = jnp.where(error < 0.7 * state.best_error, 0, state.stalls + 1)
    settled = (stalls >= _PATIENCE) & (best_error <= acceptable)
    done = state.done | settled | (best_error <= aim) | jnp.isnan(error)
    return InteriorPointState(best, best_error, stalls, done, ~done.all())


def _first_point(lp: ScaledLP) -> PrimalDual:
    """A well-centred start, at bid prices at which any offer too large for the stock loses."""
    bid = jnp.full((lp.use.resources, *lp.revenue.shape[2:]), 2, lp.revenue.dtype)
    margin = lp.revenue - lp.use.cost(bid)
    cushion = 1 / margin.shape[1] + (0 if lp.temperature is None else lp.temperature)
    reduced_cost = margin.max(axis=0) - margin + cushion
    return PrimalDual(
        1 / reduced_cost / over_choices(1 / reduced_cost), jnp.ones_like(bid), reduced_cost, bid
    )


def _run(lp: ScaledLP) -> tuple[PrimalDual, Bool[Array, "*lanes"]]:
    _, state = InteriorPoint(_MAX_STEPS).run(_first_point(lp), lp)
    return state.best, state.best_error <= tolerances(lp.revenue.dtype)[1]


def solve_scaled(lp: ScaledLP) -> tuple[PrimalDual, Bool[Array, ""]]:
    """The best point found, and whether it is within tolerance."""
    small = lp.use.resources <= _LANE_RESOURCES and lp.use.amount.size <= _LANE_ENTRIES
    return batch_last(_run)(lp) if small else _run(jax.lax.stop_gradient(lp))
