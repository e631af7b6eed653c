"""The one fit: find the posterior's mode, and then its Gauss-Newton curvature there.

Both steps work in the coordinates that the previous fit whitens. There the posterior is nearly
N(0, I), so float32 is enough for a Cholesky factor however much data has come. Each iteration also
revises the heavy tails' precisions and the seasons' levels, and all stop together.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxrm._core.pytrees import select
from jaxrm._data.rows import Rows
from jaxrm._inference import curvature, levels, solves
from jaxrm._inference.chunks import Data
from jaxrm._inference.curvature import TINY, Curvature, Sums
from jaxrm._inference.gaussian import Gaussian, Scalar
from jaxrm._inference.levels import Innovations, Levels, Normal
from jaxrm._inference.line_search import LineSearchState, maximise
from jaxrm._inference.target import Fit, Target
from jaxrm._model.bound import BoundModel
from jaxrm._model.program import Latents

_POLISHED, _PATIENCE = 0.005, 6  # standard deviations; and iterations, after which that widens
_RECOVERY = 10  # iterations; after these, damping only grows
_SMALL_CHANGE = 0.3  # standard deviations; damping smaller changes makes a learnt scale overshoot


class _Iteration(NamedTuple):
    fit: Fit
    decrement: Scalar
    done: Int[Array, ""]
    damping: Scalar  # the share of its change that the log volume's gradient takes
    last_change: Latents  # in that gradient, before damping


def first_fit(model: BoundModel, data: Data) -> Fit:
    """Where the first `refit` starts."""
    zero, linear = jnp.zeros(model.size), model.predictor.linear
    gaussian, seasons = Gaussian.standard(model.size, model.own_shape), None
    if model.has_levels:
        assert isinstance(data, Rows)
        lines, none = jnp.zeros((len(data.time), 1 + len(gaussian.offset))), 0 * data.cursor * 1.0
        drift = Normal(lines, none) if model.drift else None
        seasons = Levels(lines, none, drift, model.scales(zero[-2:]))
    parameters = len(model.likelihood.learnt)
    return Fit(
        mode=zero if model.start is None else zero.at[: len(model.start)].set(model.start),
        gaussian=gaussian,
        precision=None if model.tails is None else jnp.ones(model.latents),
        volume_gradient=zero if parameters or model.has_levels or not linear else None,
        curvature=None if linear else jnp.zeros(math.prod(model.shape) + parameters),
        levels=seasons,
        log_evidence=None if model.combinations is None else jnp.zeros(()),
    )


def refit(
    target: Target, tolerance: ArrayLike, iterations: ArrayLike, polish: ArrayLike
) -> tuple[Fit, Scalar]:
    """The new fit, and its Newton decrement: the last step's length in standard deviations.

    With `polish`, the first iterations aim at a far smaller tolerance.
    """

    def aim(last: _Iteration) -> Scalar:
        # Rounding and the quadrature of tails can keep a fit from the smaller one.
        polished = _POLISHED * jnp.maximum(last.done / _PATIENCE, 1) ** 2
        return jnp.where(polish, jnp.minimum(tolerance, polished), tolerance)

    def iterate(last: _Iteration) -> _Iteration:
        here = dataclasses.replace(target, fit=last.fit)
        new = _step(here, last, _find_mode(here, last.fit, aim(last) / 3))
        # After a failure the next search starts nearer the prior's centre, or it would fail alike.
        retreat = jnp.where(new.done < iterations, new.done / (new.done + 1), 0)
        kept = last.fit._replace(gaussian=last.fit.gaussian.with_mean(-retreat * last.fit.mode))
        failed = last._replace(fit=kept, decrement=new.decrement, done=new.done)
        return select(jnp.isfinite(new.decrement), new, failed)

    def unfinished(last: _Iteration) -> Bool[Array, ""]:
        return ~(last.decrement < aim(last)) & (last.done < iterations)

    start, one = target.fit, jnp.ones(())
    assert start is not None
    start = start._replace(precision=_precision(target.model, start, start.mean, start.gaussian))
    first = _Iteration(start, jnp.inf * one, jnp.zeros((), int), one, jnp.zeros_like(start.mode))
    fit, decrement = jax.lax.while_loop(unfinished, iterate, first)[:2]
    if fit.log_evidence is not None:
        density = dataclasses.replace(target, fit=fit).log_density(fit.mode)
        fit = fit._replace(log_evidence=density + fit.gaussian.log_volume)
    return fit, decrement


def _precision(model: BoundModel, old: Fit, mean: Latents, gaussian: Gaussian) -> Latents | None:
    if model.tails is None:
        return None
    assert old.precision is not None
    own = slice(model.latents)
    return model.tails.precision(old.precision, mean[own], gaussian.variance[own])


def _padded(precision: Latents | None, size: int) -> Latents:
    return (
        jnp.ones(size) if precision is None else jnp.ones(size).at[: len(precision)].set(precision)
    )


def _find_mode(target: Target, old: Fit, tolerance: ArrayLike) -> LineSearchState:
    model, precision = target.model, _padded(old.precision, target.size)

    def objective(position: Latents) -> Scalar:
        value = target.log_data(position) - precision @ position**2 / 2
        if model.has_more_than_tails:
            value += model.log_prior_beyond_tails(position)
        if old.volume_gradient is None:
            return value
        # The log volume as a quadratic. With less than twice its curvature, a small scale cycles.
        move, slope = position - old.mode, old.volume_gradient
        return value + (slope - scale_curvature(slope) * move) @ move

    return maximise(objective, old.mode, old.gaussian, tolerance, bfgs=not model.predictor.linear)


def _step(target: Target, last: _Iteration, best: LineSearchState) -> _Iteration:
    """The Gauss-Newton approximation at the best point found."""
    model, old, mode, gradient = target.model, last.fit, best.position, best.gradient
    found = curvature.measure(target, old, mode)
    prior = _padded(old.precision, model.size).at[model.parameter_latents].add(found.parameters)
    if not model.predictor.linear:
        assert old.volume_gradient is not None
        prior += scale_curvature(old.volume_gradient)
    seasons, rows, moved = None, jnp.zeros((0, len(old.gaussian.offset))), jnp.zeros(())
    if old.levels is not None:
        assert found.seasons is not None
        seasons = _levels(target, old, mode, found.seasons)
        between = _between_seasons(target, seasons, mode)
        rows, scale_slope = _information(*between)
        change = seasons.level.at(mode) - old.levels.level.at(mode)
        moved = jnp.max(
            jnp.abs(change) * (seasons.weight > 0) / (seasons.level.variance**0.5 + 1e-4)
        )
    gaussian = solves.gaussian_of(model, mode, old.gaussian, found, prior, rows)

    precision = _precision(model, old, mode, gaussian)
    gradient += (_padded(old.precision, model.size) - _padded(precision, model.size)) * mode
    damping, change, volume_gradient = last.damping, last.last_change, old.volume_gradient
    if volume_gradient is not None:
        change = curvature.volume_gradient(target, mode, found, gaussian, seasons)
        if seasons is not None:
            change = change.at[-2:].set(_scales_volume(*between, gaussian))
        change -= volume_gradient
        damping = _damping(last, gaussian.whiten(change), gaussian.whiten(last.last_change))
        gradient += damping * change + 2 * scale_curvature(volume_gradient) * (mode - old.mode)
        volume_gradient += damping * change
        if seasons is not None:  # the new observations of the levels say more of their scales
            gradient = gradient.at[-2:].set(scale_slope - mode[-2:] + volume_gradient[-2:])

    whitened = gaussian.whiten(gradient)
    length = jnp.linalg.norm(whitened)
    offset = gaussian.times(whitened) / jnp.maximum(length, 1)
    by_cell = None if old.curvature is None else _by_cell(target, found)
    fit = Fit(
        mode,
        gaussian.with_mean(offset),
        precision,
        volume_gradient,
        by_cell,
        seasons,
        old.log_evidence,
    )
    # The terms that are multiplied by zero make the decrement NaN if anything failed.
    decrement = jnp.maximum(length, moved) + 0 * (best.log_density + offset.sum())
    return _Iteration(fit, decrement, last.done + 1, damping, change)


def _damping(last: _Iteration, now: Latents, before: Latents) -> Scalar:
    """Kesten's rule: damp a fixed-point iteration only while it oscillates."""
    lengths = jnp.linalg.norm(jnp.stack([now, before]), axis=1)
    turning = (now @ before < 0.3 * lengths.prod()) & (lengths.min() > _SMALL_CHANGE)
    recovered = jnp.where(last.done < _RECOVERY, jnp.minimum(1.5 * last.damping, 1), last.damping)
    return jnp.where(turning, last.damping / 2, recovered)


def _by_cell(target: Target, found: Curvature) -> Float[Array, " C+P"]:
    weight = found.weight.ravel()
    if isinstance(target.data, Rows):
        cells = target.data.blocks.cells.index.ravel()
        weight = jax.ops.segment_sum(weight, cells, math.prod(target.model.shape))
    return jnp.append(weight, found.parameters)


def _levels(target: Target, old: Fit, mode: Latents, sums: Sums) -> Levels:
    """Each season's rows as one observation of its level: a Newton step from the old level."""
    assert old.levels is not None
    level = old.levels.level.at(mode)
    pull = old.levels.weight * (levels.value_of(old.levels.observed, mode) - level)
    # The floors keep that step within 1, and the observation within 10 of the level.
    weight = jnp.maximum(
        sums.weight, jnp.maximum(jnp.abs(sums.slope - pull), jnp.abs(sums.slope) / 10)
    )
    jacobian = old.gaussian.shared(sums.mean_jacobian)
    value = level + sums.slope / (weight + TINY) + jacobian @ old.gaussian.shared(mode)
    observed = jnp.column_stack([value, -jacobian])
    return Levels.of(observed, weight, target.model.scales(mode[-2:]), target.timeline)


def _between_seasons(
    target: Target, seasons: Levels, mode: Latents
) -> tuple[Innovations, Innovations]:
    """Those of the levels at the mode and of their slopes; and their derivatives in the scales."""
    lines = seasons.observed.at[:, 0].set(levels.value_of(seasons.observed, mode))

    def filtered(latents: Float[Array, " 2"]) -> tuple[Innovations, Innovations]:
        scales = target.model.scales(latents)
        return (levels.innovations(lines, seasons.weight, scales, target.timeline),) * 2

    return jax.jacfwd(filtered, has_aux=True)(mode[-2:])[::-1]


def _information(
    found: Innovations, slopes: Innovations
) -> tuple[Float[Array, "N S"], Float[Array, " 2"]]:
    """Rows whose outer products are what seasons as wholes add to the precision; the scales' slope.

    The scales' part is the usual estimate of their information from a Kalman filter's innovations.
    """
    root = jnp.sqrt(found.precision)[:, None]
    of_scales = jnp.vstack([root * slopes.values[:, 0], slopes.log_spread / 2**0.5])
    of_scales = jnp.pad(jnp.linalg.qr(of_scales, "r"), ((0, 0), (found.values.shape[1] - 3, 0)))
    values = found.values[:, 0]
    squares = _slope_of_squares(found, slopes, values**2, values[:, None] * slopes.values[:, 0])
    rows = jnp.vstack([root * found.values[:, 1:], of_scales])
    return rows, -(squares + slopes.log_spread.sum(axis=0)) / 2


def _scales_volume(
    found: Innovations, slopes: Innovations, gaussian: Gaussian
) -> Float[Array, " 2"]:
    """`volume_gradient`, in the scales of level and drift."""
    whitened = found.values[:, 1:] @ gaussian.factor
    pulled = whitened @ gaussian.factor.T
    crossed = jnp.stack([jnp.vecdot(pulled, slopes.values[:, 1:, at]) for at in range(2)], axis=1)
    return -_slope_of_squares(found, slopes, (whitened**2).sum(axis=1), crossed) / 2


def _slope_of_squares(
    found: Innovations,
    slopes: Innovations,
    squares: Float[Array, " N"],
    half_changes: Float[Array, "N 2"],
) -> Float[Array, " 2"]:
    """Of Σ precision · squares, in the scales."""
    return squares @ slopes.precision + 2 * found.precision @ half_changes


def scale_curvature(volume_gradient: Latents) -> Latents:
    """Roughly the curvature in a learnt scale that Gauss-Newton leaves out.

    Each latent that the data determine adds about 1 both to that curvature and to the size of the
    scale's log-volume gradient. Gradients well below 1 belong to latents that are not scales, and
    add almost nothing.
    """
    return volume_gradient**2 / (1 + jnp.abs(volume_gradient))
