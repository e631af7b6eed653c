"""Try a prior at a few random latents, to refuse a bad one and to see what inference may assume."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrm._core.compiling import cached_jit
from jaxrm._core.devices import safe_in_batches
from jaxrm._core.problem import Problem
from jaxrm._model.forecast import ModelForecast
from jaxrm._model.latents import LatentLayout
from jaxrm._model.likelihood import LARGEST_MEAN, SMALLEST_MEAN
from jaxrm._model.program import Program

_MOST_POINTS = 64
_FAR = 4  # linearity is also checked at this multiple of each point
_TOLERATED_INVALID = 0.05  # of points, as from the far tail of a normal prior on a scale
_MOST_SCALES = 6  # latents; independent proposals of more would seldom be accepted

Points = Float[np.ndarray, "N D"]


class LinearOutputs(NamedTuple):
    offset: Float[np.ndarray, " C"]
    jacobian: Float[np.ndarray, "D C"]


class ProbeResult(NamedTuple):
    start: Float[np.ndarray, " D"]  # latents with a finite density
    linear: LinearOutputs | None  # the program as a matrix, if linked demand is linear in it
    caveat: str | None  # why a Gaussian approximation may mislead


class LearntScales(NamedTuple):
    latents: tuple[int, ...]
    effects: Bool[np.ndarray, " D"]  # the latents of the larger sites
    linear: bool  # whether linked demand is linear in the effects, given the scales


class _Values(NamedTuple):
    """A program at several points."""

    mean: Float[np.ndarray, "N cells"]
    log_prior: Float[np.ndarray, " N"]
    valid: Bool[np.ndarray, "N sites"]
    outputs: Float[np.ndarray, "N C"]
    slopes: Float[np.ndarray, "N C"]  # of the outputs, along each point's direction


def examine(program: Program, problem: Problem) -> ProbeResult:
    layout, largest_count = program.layout, program.likelihood.largest_count
    points, directions, evaluate = _trials(program, problem)
    count = len(points)
    # Each point comes with a neighbour that differs in one site.
    sizes = [math.prod(shape) for _, shape in layout.sites] or [1]
    moved_site = np.arange(count) % len(sizes)
    directions *= np.repeat(range(len(sizes)), sizes) == moved_site[:, None]
    here, there = evaluate(points, directions), evaluate(points + directions, directions)
    _check_arguments(here.valid, layout)
    _check_means(here.mean, largest_count)
    allowed = np.isfinite(here.log_prior)
    if not allowed.any():
        raise ValueError("the prior's log density is not finite at any latents tried")

    usable = _unclipped(program, here) & _unclipped(program, there)
    change, slopes = (np.where(usable, x, 0) for x in (there.outputs - here.outputs, here.slopes))
    matrix = None
    if usable[0].all() and not (layout.discrete or layout.choice) and _close(change, slopes):
        # Sites that multiply each other are linear one at a time, so joint moves are checked too.
        jacobian = _jacobian(evaluate, points[0], count)
        offset = here.outputs[0] - points[0] @ jacobian
        matrix = LinearOutputs(offset, jacobian)
        for at, values in ((points, here), (_FAR * points, evaluate(_FAR * points, directions))):
            predicted, inside = offset + at @ jacobian, _unclipped(program, values)
            if not _close(predicted[inside], values.outputs[inside]):
                matrix = None

    stepwise = [
        name
        for site, (name, _) in enumerate(layout.sites)
        if change[moved_site == site].any() and not slopes[moved_site == site].any()
    ]
    zero = (here.mean == 0) & (layout.choice is None)  # a Logit is fitted in logs
    caveat = None
    if stepwise:
        caveat = f"demand depends on {stepwise[0]!r} in steps, which have no gradient"
    elif not (allowed.all() or layout.discrete):
        caveat = "the prior rules some latents out with a density of zero"
    elif ((zero.mean(axis=0) > 0.1) & (here.mean > 1e-3).any(axis=0)).any():
        caveat = (
            "mean demand is cut off at zero, where it has no gradient (if it is clipped, try "
            "softplus; if exp underflows, scale the prior's slopes to these prices)"
        )
    start = points[allowed.argmax()] * (matrix is None or not allowed[0])
    return ProbeResult(start, matrix, caveat)


def learnt_scales(program: Program, problem: Problem) -> LearntScales | None:
    """The small sites that move demand only while the latents of larger sites are off zero.

    That finds a hierarchy's spread, centred or not, a walk's step, and a process's amplitude and
    length, without reading the program.
    """
    sizes = np.array([math.prod(shape) for _, shape in program.layout.sites], int)
    site_of = np.repeat(range(len(sizes)), sizes)
    points, directions, evaluate = _trials(program, problem)
    scales, effects = np.zeros((2, len(site_of)), bool)
    for site in np.argsort(sizes, kind="stable"):
        own, larger = site_of == site, sizes[site_of] >= 2 * sizes[site]
        if not larger.any() or (scales | own).sum() > _MOST_SCALES:
            break
        without = evaluate(points * ~larger, directions * own).slopes
        if np.abs(without).max() < 1e-5 < np.abs(evaluate(points, directions * own).slopes).max():
            scales, effects = scales | own, effects | larger
    if not scales.any():
        return None
    directions *= effects & ~scales
    here, there = evaluate(points, directions), evaluate(points + directions, directions)
    usable = _unclipped(program, here) & _unclipped(program, there)
    linear = _close((there.outputs - here.outputs)[usable], here.slopes[usable])
    return LearntScales(tuple(np.flatnonzero(scales).tolist()), effects, linear)


def check_chances(program: Program, problem: Problem) -> None:
    """With one customer a period, a Logit's arrivals must never add up to more than 1."""
    given = program.given(program.layout.combinations[0]) if program.layout.discrete else program
    if (most := _most_arrivals(given, problem, _trials(program, problem)[0])) > 1.001:
        raise ValueError(
            f"with single_request, arrivals are chances, but the prior's can add up to {most:.3g}; "
            "draw them from a Beta or a Dirichlet"
        )


@functools.partial(cached_jit, optimisation=0)
def _most_arrivals(program: Program, problem: Problem, points: Points) -> Float[Array, ""]:
    found = jax.lax.map(lambda point: program.run(problem, point).result.choice, points)
    assert found is not None
    return jnp.sum(found.arrivals, axis=-1).max()


def _trials(
    program: Program, problem: Problem
) -> tuple[Points, Points, Callable[[Points, Points], _Values]]:
    """Random points and directions, and a function that runs the program at as many."""
    layout, random = program.layout, np.random.default_rng(0)
    count = int(np.clip(4e6 // layout.cells, 4, _MOST_POINTS))
    points, directions = random.standard_normal((2, count, layout.size))
    points[0] /= 100  # near the centre, but off any saddle there
    choices = random.permutation(layout.combinations)[np.arange(count) % len(layout.combinations)]

    def evaluate(points: Points, directions: Points) -> _Values:
        return jax.device_get(_evaluate(program, problem, points, directions, choices))

    return points, directions, evaluate


def _unclipped(program: Program, values: _Values) -> Bool[np.ndarray, "N C"]:
    largest = min(LARGEST_MEAN, 0.999 * program.likelihood.largest_count)
    inside = (values.mean > SMALLEST_MEAN) & (values.mean < largest)
    return np.pad(inside, ((0, 0), (0, len(program.likelihood.learnt))), constant_values=True)


def _close(a: np.ndarray, b: np.ndarray) -> bool:
    return np.allclose(a, b, atol=2e-3, rtol=1e-3)


def _jacobian(
    evaluate: Callable[[Points, Points], _Values], point: Float[np.ndarray, " D"], count: int
) -> Float[np.ndarray, "D C"]:
    """In batches of `count` directions, so that it needs no compiled code of its own."""
    points = np.tile(point, (count, 1))
    batches = (np.eye(count, len(point), first) for first in range(0, len(point), count))
    return np.concatenate([evaluate(points, each).slopes for each in batches])[: len(point)]


@functools.partial(cached_jit, optimisation=0)  # it runs only a few times
def _evaluate(
    program: Program,
    problem: Problem,
    points: Points,
    directions: Points,
    choices: np.ndarray,
) -> _Values:
    def one(point: Array, direction: Array, choices: Array) -> _Values:
        given = program.given(choices) if program.layout.discrete else program

        def outputs(position: Array) -> tuple[Array, tuple[Array, Array, Array]]:
            run = given.run(problem, position)
            return ModelForecast.outputs(run.result), (
                run.result.mean.ravel(),
                run.log_density,
                run.valid,
            )

        value, slope, rest = jax.jvp(outputs, (point,), (direction,), has_aux=True)
        return _Values._make((*rest, value, jnp.nan_to_num(slope)))

    return safe_in_batches(jax.vmap(one))(points, directions, choices)


def _check_arguments(valid: Bool[np.ndarray, "N sites"], layout: LatentLayout) -> None:
    for (name, line), share in zip(layout.lines.items(), 1 - valid.mean(axis=0), strict=True):
        if share > _TOLERATED_INVALID:
            raise ValueError(
                f"the prior gives {name!r} a distribution with invalid arguments, such as a "
                f"negative scale, in {share:.0%} of its draws{line}"
            )


def _check_means(mean: np.ndarray, largest_count: float) -> None:
    if (mean < 0).any():
        raise ValueError(
            f"the prior returned a negative mean demand ({mean.min():.3g}); keep it positive, "
            "for example with jnp.exp or jax.nn.softplus"
        )
    if np.isnan(mean).any() or np.isinf(mean[0]).any():
        raise ValueError("the prior returned a mean demand that is NaN or infinite")
    if (mean[0] > largest_count).any():
        raise ValueError(
            f"the prior's typical mean demand ({mean[0].max():.3g}) is above the largest count "
            f"that the likelihood allows ({largest_count}); lower the one or raise the other"
        )
