"""What covariates do in any prior, found by running it on seasons that differ in one of them."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrm._inference.seasons import draws
from jaxrm._inference.seasons.host import call
from jaxrm._inference.seasons.state import Shared
from jaxrm._model.predictor import Predictor
from jaxrm._model.program import Latents

_ROUNDING = 1e-5  # an effect and a deviation below this are none that the prior has

Effect = tuple[str, int, str, float, float]  # covariate, column, what it is on, mean, deviation


def of_any_prior(predictor: Predictor, shared: Shared) -> list[Effect]:
    """On the host: the effect of one unit on the linked mean, averaged over the grid.

    The unit is that from 0 to 1 if the covariate's average lies there, as an indicator's does, and
    otherwise the one around its average. A category is compared with the average category.
    """
    found = []
    for name, value in predictor.problem.covariates.items():
        usual = np.asarray(value, float)
        means, roots = call(_changes, predictor, shared, name, *_steps(usual))
        if _is_one_hot(usual):
            means, roots = means - means.mean(axis=0), roots - roots.mean(axis=0)
        deviations = np.linalg.norm(roots, axis=-1)
        found += [
            (name, column, on, means[column, kind], deviations[column, kind])
            for kind, on in enumerate(("level", "price"))
            for column in range(len(means))
            if _ROUNDING < abs(means[column, kind]) + deviations[column, kind] < np.inf
        ]
    return found


def _is_one_hot(usual: np.ndarray) -> bool:
    return usual.ndim > 0 and usual.shape[-1] > 1 and np.allclose(usual.sum(axis=-1), 1)


def _steps(usual: np.ndarray) -> tuple[Float[np.ndarray, "N ..."], Float[np.ndarray, "N ..."]]:
    """For each of the covariate's columns, its values before and after the step."""
    columns = usual.shape[-1] if usual.ndim else 1
    unit = np.stack([np.resize(each, usual.shape) for each in np.eye(columns)])
    if _is_one_hot(usual):
        return unit[[0] * columns], unit
    low = np.where(unit, np.where((usual >= 0) & (usual <= 1), 0, usual - 0.5), usual)
    return low, low + unit


def _changes(
    predictor: Predictor, shared: Shared, name: str, low: Array, high: Array
) -> tuple[Float[Array, "N 2"], Float[Array, "N 2 D"]]:
    """For each step: the mean change, and how much more it is at the top price than the bottom."""
    problem, layout = predictor.problem, predictor.program.layout
    prices = problem.prices.reshape(len(problem.prices), -1).mean(axis=1)

    def moments(step: tuple[Array, Array]) -> tuple[Array, Array]:
        def change(latents: Latents) -> Float[Array, " 2"]:
            before, after = (
                predictor.outputs(latents, problem.covariates | {name: value}) for value in step
            )
            cells = (after - before)[: layout.cells].reshape(*layout.shape[:2], -1)
            by_price = cells.mean(axis=(0, 2))
            spread = by_price[prices.argmax()] - by_price[prices.argmin()]
            return jnp.stack([by_price.mean(), spread])

        return draws.moments(change, shared)

    return jax.lax.map(moments, (low, high))
