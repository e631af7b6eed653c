"""Map a numpyro site's standard latents to its value.

Each site is shifted and scaled by its own prior, given its parents, so its latents are near
N(0, I) before any data, whatever the program's units. That also makes a centred hierarchy
non-centred, so the two ways to write it give one posterior approximation.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float, Int
from numpyro.distributions.transforms import (
    AffineTransform,
    ComposeTransform,
    SoftplusTransform,
    Transform,
    biject_to,
)

from jaxrm._compat.handlers import Site


class SiteValue(NamedTuple):
    value: Array
    log_density: Float[Array, ""]  # of the site's latents
    coordinates: Float[
        Array, "*latents 3"
    ]  # the unconstrained value is [0] + [1] · [2], the latent


class PartialCentring(NamedTuple):
    """An exact change of variables between a hierarchy's centred and non-centred forms.

    As its parents move, a latent's conditional posterior shifts and narrows: much if the data
    determine its site, and not at all if they do not. Standardising the latent by a Gaussian model
    of that conditional removes the funnel for NUTS. All fields but `residual` are at the mode.
    """

    latent: Float[Array, " D"]
    loc: Float[Array, " D"]
    scale: Float[Array, " D"]
    data_precision: Float[Array, " D"]  # what the data add to the latent's prior precision of 1
    residual: Float[Array, " D"]  # the latent less its conditional mean

    def conditional(self, loc: ArrayLike, scale: ArrayLike) -> tuple[Array, Array]:
        """The latent's mean given other parents, and its variance as a multiple of the mode's."""
        ratio, precision = scale / self.scale, self.data_precision
        variance = (1 + precision) / (1 + precision * ratio**2)
        shift = precision / (1 + precision) * (self.loc - loc) / self.scale
        return variance * ratio * (self.latent + shift), variance


def sample_shape(site: Site) -> tuple[int, ...]:
    """The shape of a site's value."""
    return site["fn"].shape(site["kwargs"].get("sample_shape", ()))


def unwrapped(distribution: dist.Distribution, masks: bool = True) -> dist.Distribution:
    """The distribution inside any plates, `to_event` and, by default, masks."""
    wrappers = (dist.Independent, dist.ExpandedDistribution, *[dist.MaskedDistribution] * masks)
    while isinstance(distribution, wrappers):
        distribution = distribution.base_dist
    return distribution


def is_gaussian(site: Site) -> bool:
    """Whether the site's latents are exactly N(0, I)."""
    kind = type(unwrapped(site["fn"], masks=False))
    return kind in (dist.Normal, dist.LogNormal, dist.MultivariateNormal) and site["scale"] is None


def degrees_of_freedom(site: Site) -> float | None:
    """If the site's latents are exactly standard Student-t, their degrees. Normal is infinity."""
    distribution = unwrapped(site["fn"], masks=False)
    if is_gaussian(site):
        return math.inf
    if type(distribution) is not dist.StudentT or site["scale"] is not None:
        return None
    known = not isinstance(distribution.df, jax.core.Tracer) and np.ptp(distribution.df) == 0
    return float(np.max(distribution.df)) if known else None


def log_prob(site: Site, value: Array) -> Float[Array, ""]:
    return (site["fn"].log_prob(value) * (1 if site["scale"] is None else site["scale"])).sum()


def site_value(
    site: Site,
    standard: Array,
    centring: PartialCentring | None = None,
    component: Int[Array, ""] | None = None,
) -> SiteValue:
    """A continuous site at its standard latents. A mixture may be held to one `component`."""
    distribution, transform = unwrapped(site["fn"]), biject_to(site["fn"].support)
    log_density = jnp.zeros(())
    loc: ArrayLike
    scale: ArrayLike
    if is_gaussian(site) and isinstance(distribution, dist.MultivariateNormal):
        unconstrained = distribution.loc + jnp.einsum(
            "...ij,...j->...i", distribution.scale_tril, standard
        )
        loc, scale = 0.0, 1.0  # constants, so that partial centring leaves it alone
    else:
        if type(distribution) is dist.HalfNormal:
            # This makes the prior nearly normal. Through exp, a slope that data trade against a
            # level would lie on a curved ridge, where NUTS mixes slowly and diverges.
            parts = [SoftplusTransform(), AffineTransform(0, distribution.scale / 2)]
            transform, loc, scale = ComposeTransform(parts), 1.0, 1.2
        else:
            loc, scale = _loc_and_scale(distribution, transform, component)
        if centring is not None:
            mean, variance = centring.conditional(loc, scale)
            standard = mean + centring.residual * jnp.sqrt(variance)
            log_density = jnp.log(variance).sum() / 2
        unconstrained = loc + scale * standard
    value = transform(unconstrained)
    loc, scale = jnp.asarray(loc, float), jnp.asarray(scale, float)  # users write Normal(3, 1)
    coordinates = jnp.stack(jnp.broadcast_arrays(loc, scale, standard), -1)
    if is_gaussian(site):
        return SiteValue(value, log_density - (standard**2).sum() / 2, coordinates)
    if component is None:
        log_density += log_prob(site, value)
    else:
        log_density += distribution.component_log_probs(value)[component]
    log_jacobian = transform.log_abs_det_jacobian(unconstrained, value).sum()
    return SiteValue(
        value, log_density + (log_jacobian + jnp.log(coordinates[..., 1]).sum()), coordinates
    )


def _loc_and_scale(
    distribution: dist.Distribution, transform: Transform, component: Int[Array, ""] | None
) -> tuple[ArrayLike, ArrayLike]:
    """Roughly the prior's mean and deviation on the unconstrained scale. Any choice is valid."""
    if type(distribution) in (dist.Normal, dist.LogNormal, dist.StudentT, dist.Cauchy):
        return distribution.loc, distribution.scale
    if isinstance(distribution, dist.HalfCauchy):
        return jnp.log(distribution.scale), 1.0
    support = distribution.support
    while isinstance(support, dist.constraints.independent):
        support = support.base_constraint
    if support.event_dim:
        return 0.0, 1.0
    try:
        if component is None:
            mean, variance = distribution.mean, distribution.variance
        else:
            both = jnp.broadcast_arrays(
                distribution.component_mean, distribution.component_variance
            )
            mean, variance = (
                jnp.broadcast_to(x, distribution.mixture_size)[component] for x in both
            )
        mean, deviation = jnp.broadcast_arrays(mean * 1.0, jnp.sqrt(variance))
    except (NotImplementedError, AttributeError):
        return 0.0, 1.0
    loc, scale = jax.jvp(biject_to(support).inv, (mean,), (deviation,))
    usable = jnp.isfinite(loc) & jnp.isfinite(scale) & (scale != 0)
    return jnp.where(usable, loc, 0), jnp.where(usable, jnp.abs(scale), 1)
