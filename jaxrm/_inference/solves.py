"""From the curvatures to the Gaussian: by one dense factorisation, or by one for each product."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxrm._inference.curvature import Curvature
from jaxrm._inference.gaussian import Gaussian, Matrix, Own, refined
from jaxrm._model.bound import BoundModel
from jaxrm._model.predictor import ProductPredictor
from jaxrm._model.program import Latents

LEAST_PRIOR_CURVATURE = 0.05


def gaussian_of(
    model: BoundModel,
    position: Latents,
    old: Gaussian,
    found: Curvature,
    prior: Latents,
    rows: Float[Array, "N S"],
) -> Gaussian:
    """With a mean of zero.

    Args:
        model: Its prior may add curvature beyond `prior`.
        position: The mode.
        old: The last fit.
        found: The data's curvature there.
        prior: The diagonal of the precision of all but the data.
        rows: Their outer products are the rest of the shared latents' precision.
    """
    if isinstance(model.predictor, ProductPredictor):
        whitening = jnp.eye(len(old.factor))
        own, precision = _eliminate(model.predictor, old, found, prior)
    else:
        whitening, own, precision = old.factor, None, found.latents
    rows, prior = rows @ whitening, old.shared(prior)
    precision += rows.T @ rows + whitening.T * prior @ whitening
    if not model.has_more_than_tails:
        return Gaussian(0 * old.offset, refined(whitening, precision), own)

    def beyond_tails(shared: Latents) -> Float[Array, ""]:
        return model.log_prior_beyond_tails(position.at[-len(shared) :].set(shared))

    hessian = -jax.hessian(beyond_tails)(old.shared(position))
    short = jnp.minimum(LEAST_PRIOR_CURVATURE - 1, 0) * jnp.minimum(prior, 1) - jnp.diag(hessian)
    extra = whitening.T @ (hessian + jnp.diag(jnp.maximum(short, 0))) @ whitening

    # If the prior's Hessian makes the precision indefinite, a second attempt leaves it out.
    def attempt(carry: tuple[Array, Matrix]) -> tuple[Array, Matrix]:
        return carry[0] + 1, refined(whitening, precision + jnp.where(carry[0] == 0, extra, 0))

    def failed(carry: tuple[Array, Matrix]) -> Bool[Array, ""]:
        return (carry[0] < 2) & ~jnp.isfinite(carry[1][-1, -1])

    start = jnp.zeros((), int), jnp.full_like(whitening, jnp.nan)
    return Gaussian(0 * old.offset, jax.lax.while_loop(failed, attempt, start)[1], own)


def _eliminate(
    predictor: ProductPredictor, old: Gaussian, found: Curvature, prior: Latents
) -> tuple[Own, Matrix]:
    """Each product's own latents given the shared, and the precision that they leave those.

    Only the shared latents move the levels here. With many products the own ones average out.
    """
    products, size = predictor.own_shape
    loadings, identity = predictor.loadings(len(old.factor)), jnp.eye(size)
    cross = found.latents @ loadings
    precision = jnp.tensordot(loadings, cross, ((0, 1), (0, 1)))
    if (seasons := found.seasons) is not None:
        mean = old.shared(seasons.mean_jacobian)
        cross -= (seasons.jacobian[:, : products * size].T @ mean).reshape(cross.shape)
        precision = (
            precision * (1 + 1e-5 * jnp.eye(len(precision))) - mean.T * seasons.weight @ mean
        )
    own = found.latents + prior[: products * size].reshape(products, size, 1) * identity
    factor = refined(jnp.broadcast_to(identity, own.shape), own)
    whitened = factor.mT @ cross
    precision -= jnp.tensordot(whitened, whitened, ((0, 1), (0, 1)))
    return Own(jnp.zeros((products, size)), -factor @ whitened, factor), precision
