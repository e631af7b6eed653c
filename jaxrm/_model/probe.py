"""Try a prior at a few random latents, to refuse a bad one and to see what inference may assume."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxrm._compat.lapack import one_matrix_at_a_time
from jaxrm._core import pytrees
from jaxrm._core.problem import Problem
from jaxrm._model.likelihood import LARGEST_MEAN, SMALLEST_MEAN
from jaxrm._model.program import Program

_MOST_POINTS = 64


class ProbeResult(NamedTuple):
    start: Float[np.ndarray, " D"]  # latents with a finite density
    linear: bool  # linked mean demand is linear in the latents
    caveat: str | None  # why a Gaussian approximation may mislead


def examine(program: Program, problem: Problem) -> ProbeResult:
    layout = program.layout
    count = int(np.clip(4e6 // layout.cells, 4, _MOST_POINTS))
    random = np.random.default_rng(0)
    points, directions = random.standard_normal((2, count, layout.size))
    points[0] /= 100  # near the centre, but off any saddle there
    site_of = np.repeat(range(len(layout.sites)), [math.prod(shape) for _, shape in layout.sites])
    moved_site = np.arange(count) % len(layout.sites)
    directions *= site_of == moved_site[:, None]
    # Each point comes with a neighbour that differs in one site.
    skeleton, arrays = pytrees.split((program, problem))
    pairs = np.concatenate([points, points + directions]), np.tile(directions, (2, 1))
    mean, log_prior, outputs, slopes = map(np.asarray, _evaluate(skeleton, arrays, *pairs))
    _check_means(mean[:count], program.likelihood.largest_count)
    allowed = np.isfinite(log_prior[:count])
    if not allowed.any():
        raise ValueError("the prior's log density is not finite at any latents tried")

    clipped = ((mean <= SMALLEST_MEAN) | (mean >= LARGEST_MEAN)).reshape(len(mean), -1)
    clipped = np.pad(
        clipped[:count] | clipped[count:], ((0, 0), (0, len(program.likelihood.learnt)))
    )
    change, slopes = (outputs[count:] - outputs[:count]) * ~clipped, slopes[:count] * ~clipped
    linear = not clipped[0].any() and np.allclose(change, slopes, atol=2e-3, rtol=1e-3)
    # Sites that multiply each other are linear one at a time, so a joint move is checked too.
    linear = linear and _is_jointly_linear(
        skeleton, arrays, points, directions, outputs[:count], clipped
    )

    caveat = None
    stepwise = [
        name
        for site, (name, _) in enumerate(layout.sites)
        if change[moved_site == site].any() and not slopes[moved_site == site].any()
    ]
    if stepwise:
        caveat = f"demand depends on {stepwise[0]!r} in steps, which have no gradient"
    elif not allowed.all():
        caveat = "the prior rules some latents out with a density of zero"
    elif (
        (mean == 0).any(axis=0) & (mean > 1e-3).any(axis=0) & ((mean == 0).mean(axis=0) > 0.1)
    ).any():
        caveat = (
            "mean demand is cut off at zero, where it has no gradient (if it is clipped, try "
            "softplus; if exp underflows, scale the prior's slopes to these prices)"
        )
    return ProbeResult(points[allowed.argmax()] * (not linear or not allowed[0]), linear, caveat)


def _is_jointly_linear(
    skeleton: pytrees.Skeleton,
    arrays: Any,
    points: Any,
    directions: Any,
    outputs: Any,
    clipped: Any,
) -> bool:
    rays = np.concatenate([points / 2, points * 0]), np.tile(directions, (2, 1))
    halfway, centre = np.split(np.asarray(_evaluate(skeleton, arrays, *rays)[2]), 2)
    return np.allclose((2 * halfway - centre) * ~clipped, outputs * ~clipped, atol=2e-3, rtol=1e-3)


@functools.partial(jax.jit, static_argnums=0)
def _evaluate(skeleton: pytrees.Skeleton, arrays: Any, points: Any, directions: Any) -> Any:
    program, problem = skeleton.fill(arrays)

    def outputs(at: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        demand, log_prior, *_ = program.run(problem, at)
        return program.encode(demand), (demand.mean, log_prior)

    def one(at: jax.Array, direction: jax.Array) -> tuple[jax.Array, ...]:
        value, slope, rest = jax.jvp(outputs, (at,), (direction,), has_aux=True)
        return *rest, value, jnp.nan_to_num(slope)

    with jax.default_matmul_precision("highest"):
        return one_matrix_at_a_time(jax.vmap(one))(points, directions)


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
