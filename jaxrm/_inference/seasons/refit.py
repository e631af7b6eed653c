"""Fit the latents, the levels and the scales to all the rows, by damped Gauss-Newton steps.

Each step works in the coordinates that the last one whitens, so float32 is enough however many
rows there are. It costs rows × latents², and holds seasons × latents numbers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxrm._core.pytrees import select
from jaxrm._data.rows import Rows
from jaxrm._inference.gauss_newton import prior_curvature, scale_curvature
from jaxrm._inference.seasons import scales as scale_fit
from jaxrm._inference.seasons.expansion import Expansion, expand
from jaxrm._inference.seasons.hierarchy import Hierarchy
from jaxrm._inference.seasons.joint_scales import SeasonMeans
from jaxrm._inference.seasons.scales import Evidence, ScalePosterior, Scales
from jaxrm._inference.seasons.smoother import Smoothed, smooth
from jaxrm._inference.seasons.state import DRIFT, LEVEL, Level, Shared
from jaxrm._model.predictor import Factor
from jaxrm._model.program import Latents

# Multiples of Laplace's settings: in a simulation, and for a thorough fit from a cold start.
_TOLERANCES, _ITERATIONS = (1, 0.05), (2, 10)
_PATIENCE = 25  # steps, after which a thorough fit's tolerance widens toward the usual one
_LARGEST_CHANGE = 2.0  # of a linked mean, in one step
_ROUNDING = 1e-4  # a change in the linked means that float32 cannot improve on


class Refit(NamedTuple):
    shared: Shared
    whitened_levels: Level  # of every season, with slopes along the columns of the factor
    scale_posterior: ScalePosterior
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    means: SeasonMeans | None  # of a thorough fit

    def level(self, season: Int[Array, "*S"]) -> Level:
        level = jax.tree.map(lambda each: each[season], self.whitened_levels)
        return level._replace(slope=level.slope @ jnp.linalg.inv(self.shared.factor))


class _Iterate(NamedTuple):
    latents: Latents
    factor: Factor
    scales: Scales
    levels: Level  # whitened
    scale_posterior: ScalePosterior
    step: Float[Array, " D+G"]  # the last full one: the whitened latents', then the log scales'
    rates: Float[Array, " 1+G"]  # the share of it that was taken, likewise
    volume_gradient: Latents | None  # as of the last step that moved
    means: SeasonMeans | None


def refit(
    model: Hierarchy,
    rows: Rows,
    shared: Shared,
    levels: Float[Array, " S"],
    *,
    thorough: bool,
) -> Refit:
    """Start from `shared` and these levels."""
    tolerance = _TOLERANCES[thorough] * model.laplace.tolerance
    most_steps = _ITERATIONS[thorough] * model.laplace.max_iterations
    size, scales, none = model.predictor.size, shared.scales, jnp.zeros_like(levels)
    start = _Iterate(
        shared.centre + shared.offset,
        shared.factor,
        scales,
        Level(
            jnp.column_stack([levels, none]), jnp.zeros((len(levels), 2, size)), none, none, none
        ),
        scale_fit.blank(len(scales)),
        jnp.zeros(size + len(scales)),
        jnp.ones(1 + len(scales)),
        None if model.predictor.linear else jnp.zeros(size),
        SeasonMeans(jnp.zeros((len(levels), 1 + size)), none, jnp.zeros(())) if thorough else None,
    )

    def step(carry: tuple) -> tuple:
        here, before, _, steps, failures = carry
        # The slopes depend on the variances. Unless the prior is linear, a move spoils those, so
        # every other step only measures them.
        done = steps - failures
        moving = jnp.asarray(model.predictor.linear or done % 2 == 1)
        there, distance = _step(model, rows, here, done == 0, moving, 1e-5 * 3.0**failures)
        now, finite = (here.latents, here.levels.mean), jnp.isfinite(distance)
        latents, mean = jax.tree.map(lambda a, b: (a + b) / 2, now, before)
        halved = here._replace(latents=latents, levels=here.levels._replace(mean=mean))
        there, before = select(finite, there, halved), select(finite & moving, now, before)
        return there, before, jnp.where(moving, distance, jnp.inf), steps + 1, failures + ~finite

    def unfinished(carry: tuple) -> Bool[Array, ""]:
        distance, steps, failures = carry[2:]
        # Rounding and the quadrature of tails can keep a thorough fit from its tolerance.
        enough = jnp.clip(tolerance * (steps / _PATIENCE) ** 2, tolerance, model.laplace.tolerance)
        return ~(distance < enough) & (steps < most_steps) & (failures < 12)

    zero = jnp.zeros((), int)
    carry = start, (start.latents, start.levels.mean), jnp.array(jnp.inf, float), zero, zero
    end, _, distance, steps, _ = jax.lax.while_loop(unfinished, step, carry)
    shared = shared._replace(
        centre=end.latents, offset=jnp.zeros(size), factor=end.factor, scales=end.scales
    )
    converged = distance < model.laplace.tolerance
    return Refit(shared, end.levels, end.scale_posterior, converged, steps, end.means)


def _step(
    model: Hierarchy,
    rows: Rows,
    here: _Iterate,
    first: Bool[Array, ""],
    moving: Bool[Array, ""],
    jitter: Float[Array, ""],
) -> tuple[_Iterate, Float[Array, ""]]:
    """The next iterate, and the full step's length in standard deviations."""
    predictor, size = model.predictor, model.predictor.size
    (log_prior, free), vjp = jax.vjp(predictor.prior, here.latents)
    prior_jacobian = jax.vmap(lambda row: vjp((row[0], row[1:]))[0])(jnp.eye(1 + len(free)))
    free_jacobian = prior_jacobian[1:] @ here.factor
    level_variance = (here.scales[:2] ** 2).sum()
    data = expand(
        predictor, rows, here.latents, here.factor, free, here.levels, first, level_variance
    )
    volume_gradient = select(moving, data.volume_gradient, here.volume_gradient)
    gradient, precision = _prior_terms(model, here, prior_jacobian[0], volume_gradient)

    seasons = smooth(data.season_data, data.season_weight, rows.gap, here.scales, model.drift)
    between = (seasons.innovation[:, 1:] * seasons.precision[:, None]).T @ seasons.innovation
    gradient += data.gradient + between[:, 0] + data.parameter_gradient @ free_jacobian
    precision += data.precision + between[:, 1:]
    precision += free_jacobian.T * jnp.abs(data.parameter_curvature) @ free_jacobian
    precision *= 1 + jitter * jnp.eye(size)
    cholesky = jax.lax.linalg.cholesky(precision, symmetrize_input=False)
    whitening = jax.scipy.linalg.solve_triangular(cholesky, jnp.eye(size), lower=True).T
    factor, step = here.factor @ whitening, gradient @ whitening
    move, old_step = factor @ step, whitening @ step

    levels, level_evidence = _levels(seasons, data, rows, here.scales, whitening, step)
    part_evidence = _part_evidence(model, here.scales, here.latents + move, factor)
    evidence = Evidence(*map(jnp.concatenate, zip(level_evidence, part_evidence, strict=True)))
    posterior = scale_fit.posterior(here.scales + ~model.learnt, evidence, model.scale_priors)
    scale_step = jnp.log(posterior.mean / (here.scales + ~model.learnt)) * model.learnt

    # Where a step undoes the last, the secant gives the share of it to take.
    last = here.step[:size] @ cholesky
    repeats = jnp.append(
        step @ last / (last @ last + 1e-20), scale_step / (here.step[size:] + 1e-20)
    )
    rates = jnp.where(repeats < 0, here.rates / (1 - repeats), here.rates * 1.5).clip(0.1, 1)
    level_move = levels.mean - here.levels.mean
    usual = predictor.problem.covariates
    changes = [
        jax.jvp(lambda at: predictor.outputs(at, usual), (here.latents,), (move,))[1],
        level_move[:, LEVEL] + data.season_data[:, 1:] @ old_step,
        *([] if predictor.linear else [2 * move]),
    ]
    change = jnp.abs(jnp.concatenate(changes)).max()
    reach = moving * jnp.minimum(_LARGEST_CHANGE / change, 1)
    mean = here.levels.mean + reach * rates[0] * level_move
    there = _Iterate(
        here.latents + reach * rates[0] * move,
        factor,
        here.scales * jnp.exp(reach * rates[1:] * scale_step.clip(-1, 1)),
        levels._replace(mean=mean.at[:, DRIFT].set(levels.mean[:, DRIFT])),
        posterior,
        jnp.where(
            moving, jnp.append(step, scale_step) * (reach == 1), jnp.append(last, here.step[size:])
        ),
        jnp.where(moving, rates, here.rates),
        volume_gradient,
        here.means and _means(data, free_jacobian, whitening, reach * rates[0] * step),
    )
    level_length = jnp.abs(level_move[:, LEVEL] - levels.slope[:, LEVEL] @ step)
    lengths = [
        jnp.hypot(jnp.linalg.norm(step), (level_length * data.season_weight**0.5).max())
        * (change > _ROUNDING),
        (jnp.abs(scale_step) * posterior.mean / posterior.deviation).max(),
        -jnp.log(jnp.diag(cholesky).min()) / 2,  # the covariance may still be growing
    ]
    return there, jnp.stack(lengths).max() + 0 * (log_prior + change + factor.sum())  # keeps NaN


def _prior_terms(
    model: Hierarchy, here: _Iterate, gradient: Latents, volume_gradient: Latents | None
) -> tuple[Latents, Factor]:
    """The whitened gradient and precision of all but the data, given the prior's own gradient."""
    predictor, latents, factor = model.predictor, here.latents, here.factor
    curvature = model.part_scales(here.scales) ** -2 - 1
    gradient -= curvature * latents
    if volume_gradient is not None:
        gradient += volume_gradient
        curvature += scale_curvature(volume_gradient)
    if predictor.program.layout.gaussian:
        precision = factor.T * (1 + curvature) @ factor
    else:
        hessian = prior_curvature(lambda at: predictor.prior(at)[0], latents)
        precision = factor.T @ (hessian + jnp.diag(curvature)) @ factor
    if model.penalty is None:
        return gradient @ factor, precision
    error, slope = jax.value_and_grad(model.penalty_error)(latents)
    return (gradient - error * slope) @ factor, precision + jnp.outer(*[slope @ factor] * 2)


def _levels(
    seasons: Smoothed, data: Expansion, rows: Rows, scales: Scales, whitening: Factor, step: Latents
) -> tuple[Level, Evidence]:
    """The levels after a full step, and what they say of the level's scale and the drift's."""
    noise, walk = scales[LEVEL] ** 2, rows.gap * scales[DRIFT] ** 2
    columns = jnp.stack([seasons.score, seasons.step_score, seasons.drift])
    slopes = -columns[..., 1:] @ whitening
    means = columns[..., 0] + slopes @ step
    kept = 1 / (1 + noise * data.season_weight)  # of the drift, in the level's mean
    variance, covariance = (
        kept * (kept * seasons.drift_variance + noise),
        kept * seasons.drift_variance,
    )
    share = covariance / (variance + 1e-30)
    levels = Level(
        jnp.stack([means[2] + noise * means[0], means[2]], axis=1),
        jnp.stack([slopes[2] + noise * slopes[0], slopes[2]], axis=1),
        variance,
        share,
        share * noise,
    )
    prior = jnp.stack([noise + 0 * walk, walk])
    information = jnp.stack([seasons.information, seasons.step_information])
    diagonal = prior * jnp.maximum(information - (slopes[:2] ** 2).sum(axis=-1), 0)
    trace = diagonal.sum(axis=1)
    # A walk's H is far from diagonal: its eigenvalues fall as 1 / (1 + c·k²), and so sum like this.
    square_trace = (
        (diagonal**2).sum(axis=1).at[DRIFT].max(trace[DRIFT] ** 2 / (1 + 2 * trace[DRIFT]))
    )
    return levels, Evidence((prior * means[:2] ** 2).sum(axis=1), trace, square_trace)


def _means(
    data: Expansion, free_jacobian: Float[Array, "P D"], whitening: Factor, step: Latents
) -> SeasonMeans:
    """In the new whitening, and after this step."""
    jacobian = data.season_data[:, 1:] @ whitening
    change = jnp.linalg.norm(data.weight_gradient @ free_jacobian @ whitening)
    return SeasonMeans(
        jnp.column_stack([data.season_data[:, 0] - jacobian @ step, jacobian]),
        data.season_weight,
        change / (data.season_weight.sum() + 1e-12),
    )


def _part_evidence(model: Hierarchy, scales: Scales, latents: Latents, factor: Factor) -> Evidence:
    members, size = model.part_members, model.part_scales(scales)
    if not len(members):
        return Evidence(*[jnp.zeros(0)] * 3)
    hat = jnp.eye(len(latents)) - (factor / size[:, None]) @ (factor / size[:, None]).T
    return Evidence(
        members @ (latents / size) ** 2,
        members @ jnp.diag(hat),
        (members @ hat**2 * members).sum(axis=1),
    )
