"""NUTS and SVI on the whole hierarchy: latents, levels, and the scales of level and drift.

They work in coordinates that the Gaussian fit makes nearly standard normal. The levels come from
noise by the simulation smoother (Durbin and Koopman, 2002), which follows the scales and so leaves
no funnel. The change of variables is exact. The sizes of the default prior's parts stay as fitted.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxrm._data.rows import EMPTY, Rows
from jaxrm._inference.base import Diagnostics, Inference
from jaxrm._inference.laplace import Laplace
from jaxrm._inference.seasons.derivatives import log_probs
from jaxrm._inference.seasons.expansion import expand, over_chunks
from jaxrm._inference.seasons.hierarchy import Hierarchy
from jaxrm._inference.seasons.refit import Refit
from jaxrm._inference.seasons.smoother import smooth
from jaxrm._inference.seasons.state import DRIFT, LEVEL
from jaxrm._model.predictor import Predictor, Unconstrained
from jaxrm._model.program import Latents

if TYPE_CHECKING:
    from jaxrm._inference.nuts import NUTS
    from jaxrm._inference.svi import SVI

Sampler: TypeAlias = "NUTS | SVI | None"

_LEAST_WEIGHT = 1e-4  # stands in for a season with no rows


def sampler_of(inference: Inference | None) -> Sampler:
    if inference is None or type(inference) is Laplace:
        return None
    # Not at the top, because optax is slow to import.
    from jaxrm._inference.nuts import NUTS
    from jaxrm._inference.svi import SVI

    if isinstance(inference, NUTS | SVI):
        return inference
    raise ValueError(
        f"a model with a level, a drift or covariates takes Laplace(), NUTS() or SVI(), not "
        f"{inference}; with level=False, drift=False and no covariates it takes any inference"
    )


def refine(
    sampler: Sampler, model: Hierarchy, rows: Rows, fit: Refit, count: int, key: PRNGKeyArray
) -> tuple[Refit, Diagnostics]:
    """The fit with `count` draws from the sampler, if there is one."""
    if sampler is None:
        return fit, Diagnostics.zeros().plus(Diagnostics(unconverged=~fit.converged))
    shared, size = fit.shared, model.predictor.size
    log_density, noises = _whole_density(model, rows, fit)
    draws, counts = sampler.draws(log_density, size + 2, noises, count, key)
    ordered = jnp.sort(jnp.abs(jax.vmap(lambda at: _scales_at(model, fit, at))(draws)), axis=0)
    values, chances = fit.scale_posterior
    quantiles = ordered[((np.arange(values.shape[1]) + 0.5) / values.shape[1] * count).astype(int)]
    posterior = fit.scale_posterior._replace(
        values=values.at[:2].set(quantiles.T), chances=chances.at[:2].set(1 / len(quantiles))
    )
    scales = shared.scales.at[:2].set(ordered.mean(axis=0))
    shared = shared._replace(draws=draws[:, :size], scales=scales)
    return fit._replace(shared=shared, scale_posterior=posterior), Diagnostics.zeros().plus(counts)


def log_evidence(model: Hierarchy, rows: Rows, fit: Refit) -> Float[Array, ""]:
    """Laplace's estimate of the rows' log probability, up to a constant that no data change."""
    log_density, noises = _whole_density(model, rows, fit)
    spreads = jnp.where(model.learnt[:2], fit.scale_posterior.deviation[:2], 1)
    log_volume = jnp.linalg.slogdet(fit.shared.factor)[1] + jnp.log(spreads).sum()
    return log_density(jnp.zeros(model.predictor.size + 2 + noises)) + log_volume


def _scales_at(model: Hierarchy, fit: Refit, position: Float[Array, " X"]) -> Float[Array, " 2"]:
    # With either sign allowed, a half-normal scale has no edge at zero.
    size, spread = model.predictor.size, fit.scale_posterior.deviation[:2]
    return (fit.shared.scales[:2] + spread * position[size : size + 2]) * model.learnt[:2]


def _whole_density(
    model: Hierarchy, rows: Rows, fit: Refit
) -> tuple[Callable[[Float[Array, " X"]], Float[Array, ""]], int]:
    """The log density of the latents, two scales and the levels' noises, and how many noises."""
    predictor, shared, size = model.predictor, fit.shared, model.predictor.size
    free = predictor.prior(shared.centre)[1]
    data = expand(predictor, rows, shared.centre, shared.factor, free, fit.whitened_levels)
    weight = jnp.maximum(data.season_weight, _LEAST_WEIGHT)

    def log_density(position: Float[Array, " X"]) -> Float[Array, ""]:
        whitened, scales = position[:size], _scales_at(model, fit, position)
        noise = position[size + 2 :].reshape(-1, len(weight))
        latents = shared.centre + shared.factor @ whitened
        observed = data.season_data[:, 0] - data.season_data[:, 1:] @ whitened
        levels = scales[LEVEL] * noise[1] + scales[DRIFT] * jnp.cumsum(rows.gap**0.5 * noise[-1])
        columns = jnp.column_stack([observed, observed - levels - noise[0] / weight**0.5])
        seasons = smooth(columns, weight, rows.gap, scales, model.drift)
        levels += seasons.drift[:, 1] + scales[LEVEL] ** 2 * seasons.score[:, 1]
        log_prior, free = predictor.prior(latents)
        squares = [
            (model.part_scales(shared.scales) ** -2 - 1) * latents**2,
            jnp.where(model.learnt[:2], scales / model.scale_priors[:2], position[size : size + 2])
            ** 2,
            noise**2,
            # The Gaussian model's marginal likelihood, over its likelihood at these levels.
            seasons.precision * seasons.innovation[:, 0] ** 2 - jnp.log(seasons.precision / weight),
            -weight * (observed - levels) ** 2,
            jnp.zeros(()) if model.penalty is None else model.penalty_error(latents) ** 2,
        ]
        exact = _log_likelihood(predictor, rows, latents, free, levels)
        return log_prior + exact - sum(each.sum() for each in squares) / 2

    return log_density, (2 + model.drift) * len(weight)


def _log_likelihood(
    predictor: Predictor,
    rows: Rows,
    latents: Latents,
    free: Unconstrained,
    levels: Float[Array, " S"],
) -> Float[Array, ""]:
    """A loop of unknown length has no reverse mode, so it adds up its own gradient."""
    inputs = latents, free, levels
    fixed = jax.lax.stop_gradient(inputs)
    stay = np.zeros((1, 1 + len(free)))

    def step(first: Int[Array, ""], chunk: Rows, totals: tuple[Array, ...]) -> tuple[Array, ...]:
        def linked(latents: Latents) -> Float[Array, "B L"]:
            each = jax.vmap(predictor.linked, (None, 0, 0))(latents, chunk.covariates, chunk.cells)
            return chunk.cells.shifted(each) + fixed[2][chunk.season, None]

        values, vjp = jax.vjp(linked, fixed[0])
        censored = None if chunk.censored is None else chunk.censored.ravel()
        found = log_probs(
            predictor, values.ravel(), fixed[1], chunk.count.ravel(), censored, stay, True
        )
        found = jnp.where(
            chunk.cells.index[..., None] != EMPTY, found.reshape(*values.shape, -1), 0
        )
        return (
            totals[0] + found[..., -1].sum(),
            totals[1] + vjp(found[..., 0])[0],
            totals[2] + found[..., 1:-1].sum(axis=(0, 1)),
            totals[3].at[chunk.season].add(found[..., 0].sum(axis=1)),
        )

    start = jnp.zeros(()), *map(jnp.zeros_like, fixed)
    value, *slopes = over_chunks(predictor, rows, step, start)
    return value + sum(slope @ (x - at) for slope, x, at in zip(slopes, inputs, fixed, strict=True))
