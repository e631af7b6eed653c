"""The Gaussian that a fit keeps: dense over shared latents, and in blocks over products' own."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrm._core import kernels
from jaxrm._model.program import Latents

Matrix = Float[Array, "S S"]
Shared = Float[Array, " S"]
Scalar = Float[Array, ""]

_JITTER = 1e-5  # keeps a float32 factorisation finite when data pin down only some directions


class Own(NamedTuple):
    """Each product's own latents, given the shared ones."""

    offset: Float[Array, "*M F"]
    slope: Float[Array, "*M F S"]  # of their mean, in the shared latents
    factor: Float[Array, "*M F F"]


class Gaussian(NamedTuple):
    """Over a position less the fit's mode. Products' own latents, if any, come before the shared.

    Attributes:
        offset: The mean of the shared latents.
        factor: A square root of their covariance, not always triangular.
    """

    offset: Shared
    factor: Matrix
    own: Own | None = None

    @classmethod
    def standard(cls, size: int, own_shape: tuple[int, int] | None) -> "Gaussian":
        if own_shape is None:
            return cls(jnp.zeros(size), jnp.eye(size))
        products, each = own_shape
        shared, factor = size - products * each, jnp.tile(jnp.eye(each), (products, 1, 1))
        own = Own(jnp.zeros(own_shape), jnp.zeros((*own_shape, shared)), factor)
        return cls(jnp.zeros(shared), jnp.eye(shared), own)

    def shared(self, flat: Float[Array, "*N D"]) -> Float[Array, "*N S"]:
        return flat[..., flat.shape[-1] - len(self.offset) :]

    @property
    def mean(self) -> Latents:
        if self.own is None:
            return self.offset
        return jnp.append(self.own.offset + self.own.slope @ self.offset, self.offset)

    def with_mean(self, mean: Latents) -> "Gaussian":
        offset = self.shared(mean)
        own = self.own and self.own._replace(offset=self._own(mean) - self.own.slope @ offset)
        return Gaussian(offset, self.factor, own)

    def times(self, whitened: Latents) -> Latents:
        """The move that standard normal noise makes."""
        shared = self.factor @ self.shared(whitened)
        if self.own is None:
            return shared
        own = jnp.matvec(self.own.factor, self._own(whitened)) + self.own.slope @ shared
        return jnp.append(own, shared)

    def whiten(self, gradient: Latents) -> Latents:
        """The transpose of `times`."""
        if self.own is None:
            return gradient @ self.factor
        own = self._own(gradient)
        shared = self.shared(gradient) + jnp.tensordot(own, self.own.slope)
        return jnp.append(jnp.vecmat(own, self.own.factor), shared @ self.factor)

    @property
    def variance(self) -> Latents:
        shared = (self.factor**2).sum(axis=1)
        if self.own is None:
            return shared
        parts = self.own.factor, self.own.slope @ self.factor
        return jnp.append(sum((each**2).sum(axis=-1) for each in parts), shared)

    @property
    def log_volume(self) -> Scalar:
        """½ log det(covariance), of the shared latents."""
        return jnp.linalg.slogdet(self.factor)[1]

    def _own(self, flat: Latents) -> Float[Array, "M F"]:
        assert self.own is not None
        return flat[: self.own.offset.size].reshape(self.own.offset.shape)


def refined(factor: Float[Array, "*M N N"], precision: Float[Array, "*M N N"]) -> Array:
    """A root of the covariance, from its precision in the coordinates that `factor` whitens."""
    precision *= 1 + _JITTER * jnp.eye(precision.shape[-1])
    cholesky = jax.lax.linalg.cholesky(precision, symmetrize_input=False)
    return jax.lax.linalg.triangular_solve(cholesky, factor, lower=True, transpose_a=True)


def narrowed(
    factor: Float[Array, "N N"], whitened: Float[Array, " N"], weight: Scalar
) -> tuple[Float[Array, "N N"], Float[Array, " N"]]:
    """The root after one observation of this precision, and its old covariance with the latents.

    Potter's square-root form keeps the covariance positive in float32.
    """
    along, growth = factor @ whitened, jnp.sqrt(1 + weight * (whitened @ whitened))
    change = jnp.outer(along * (weight / (growth * (growth + 1))), whitened)
    return kernels.copied(factor) - change, along
