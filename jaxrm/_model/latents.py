"""Run any numpyro program from one flat vector of standard latents.

Each site is shifted and scaled by its own prior, given its parents, so the vector is near N(0, I)
before any data, whatever the program's units. That also makes a centred hierarchy non-centred, so
the two ways to write it give one posterior approximation.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float
from numpyro import handlers
from numpyro.distributions.transforms import (
    AffineTransform,
    ComposeTransform,
    SoftplusTransform,
    Transform,
    biject_to,
)

from jaxrm._compat.handlers import Site, isolated, scan_steps

Shapes = dict[str, tuple[int, ...]]
Result = TypeVar("Result")

# Suffixes of the sites that are added beside each latent site.
_DENSITY, _LOC_SCALE = "__log_density", "__loc_scale"


class ProgramRun(NamedTuple, Generic[Result]):
    """One run of a program. A site's unconstrained value is loc + scale · latent."""

    result: Result
    log_density: Float[Array, ""]  # of the latents, under the prior
    sites: dict[str, Array]
    loc: Float[Array, " D"]
    scale: Float[Array, " D"]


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


def discover(program: Callable[[], Result]) -> tuple[Result, Shapes, frozenset[str], bool]:
    """A program's result, its latents' shapes, those in scans, and whether all are N(0, I)."""
    shapes: Shapes = {}
    exact = []

    def zeros(site: Site) -> tuple[Array, None]:
        distribution = site["fn"]
        if distribution.support.is_discrete:
            raise ValueError(
                f"the prior's latent {site['name']!r} is discrete, and inference needs gradients; "
                "sum it out or use a continuous latent"
            )
        shape = biject_to(distribution.support).inverse_shape(
            distribution.shape(_sample_shape(site))
        )
        shapes[site["name"]] = tuple(shape)
        exact.append(_is_gaussian(site))
        return jnp.zeros(shape), None

    result, trace = _trace(program, zeros)
    densities = {name: site["value"] for name, site in trace.items() if name.endswith(_DENSITY)}
    if len(densities) != len(shapes):
        raise ValueError("the prior's scans reuse a site name; give each site a name of its own")
    for name, density in zip(list(shapes), densities.values(), strict=True):
        shapes[name] = (*density.shape, *shapes[name])  # a site in a scan has a density per step
    observed = _observed(trace)
    for site in observed:
        if not isinstance(_unwrapped(site["fn"]), dist.Unit | dist.Delta):
            raise ValueError(
                f"the prior observes data at {site['name']!r} (obs=); a prior only returns mean "
                "demand, and jaxrm adds the observations"
            )
    scanned = frozenset(n for n, each in zip(shapes, densities.values(), strict=True) if each.ndim)
    return result, shapes, scanned, all(exact) and not observed


def run(
    program: Callable[[], Result],
    shapes: Shapes,
    scanned: frozenset[str],
    latents: Float[Array, " D"],
    centring: PartialCentring | None = None,
) -> ProgramRun[Result]:
    """Run a program with its latent sites set from a flat vector."""
    ends = dict(zip(shapes, itertools.accumulate(map(math.prod, shapes.values())), strict=True))

    def latents_of(site: Site) -> tuple[Array, PartialCentring | None]:
        shape, end = shapes[site["name"]], ends[site["name"]]
        step = step_of(site)
        return jax.tree.map(
            lambda flat: flat[end - math.prod(shape) : end].reshape(shape)[step],
            (latents, centring),
        )

    with scan_steps(scanned) as step_of:
        result, trace = _trace(program, latents_of)
    terms = [site["value"].sum() for name, site in trace.items() if name.endswith(_DENSITY)]
    terms += [_log_prob(site, site["value"]) for site in _observed(trace)]
    loc_scales = [
        site["value"].reshape(-1, 2) for name, site in trace.items() if name.endswith(_LOC_SCALE)
    ]
    sites = {
        name: site["value"]
        for name, site in trace.items()
        if site["type"] in ("sample", "deterministic")
        and not (site.get("is_observed") or name.endswith((_DENSITY, _LOC_SCALE)))
    }
    return ProgramRun(
        result, functools.reduce(jnp.add, terms), sites, *jnp.concatenate(loc_scales).T
    )


def _trace(
    program: Callable[[], Result],
    latents_of: Callable[[Site], tuple[Array, PartialCentring | None]],
) -> tuple[Result, dict[str, Site]]:
    def substitute(site: Site) -> Array | None:
        if site["type"] != "sample" or site["is_observed"]:
            return None
        value, log_density, loc_scale = _site_value(site, *latents_of(site))
        # As sites of their own, these are stacked by a scan along with the value.
        numpyro.deterministic(site["name"] + _DENSITY, log_density)
        numpyro.deterministic(site["name"] + _LOC_SCALE, loc_scale)
        return value

    with isolated(), handlers.trace() as trace, handlers.substitute(substitute_fn=substitute):
        return program(), trace


def _observed(trace: dict[str, Site]) -> list[Site]:
    return [site for site in trace.values() if site["type"] == "sample" and site["is_observed"]]


def _sample_shape(site: Site) -> tuple[int, ...]:
    return site["kwargs"].get("sample_shape", ())


def _unwrapped(distribution: dist.Distribution, masks: bool = True) -> dist.Distribution:
    wrappers = (dist.Independent, dist.ExpandedDistribution, *[dist.MaskedDistribution] * masks)
    return (
        _unwrapped(distribution.base_dist, masks)
        if isinstance(distribution, wrappers)
        else distribution
    )


def _is_gaussian(site: Site) -> bool:
    kind = type(_unwrapped(site["fn"], masks=False))
    return kind in (dist.Normal, dist.LogNormal, dist.MultivariateNormal) and site["scale"] is None


def _log_prob(site: Site, value: Array) -> Float[Array, ""]:
    return (site["fn"].log_prob(value) * (1 if site["scale"] is None else site["scale"])).sum()


def _site_value(
    site: Site, standard: Array, centring: PartialCentring | None
) -> tuple[Array, Float[Array, ""], Float[Array, "... 2"]]:
    """A site's value at its standard latents, their log density, and its `loc` and `scale`."""
    distribution, transform = _unwrapped(site["fn"]), biject_to(site["fn"].support)
    log_density = jnp.zeros(())
    if _is_gaussian(site) and isinstance(distribution, dist.MultivariateNormal):
        unconstrained = distribution.loc + jnp.einsum(
            "...ij,...j->...i", distribution.scale_tril, standard
        )
        loc, scale = 0.0, 1.0  # constants, so that partial centring leaves it alone
    else:
        if type(distribution) is dist.HalfNormal:
            # This makes the prior nearly normal. Through exp, a slope that data trade against a
            # level would lie on a curved ridge, where NUTS mixes slowly and diverges.
            scaled = ComposeTransform(
                [SoftplusTransform(), AffineTransform(0, distribution.scale / 2)]
            )
            transform, loc, scale = scaled, 1.0, 1.2
        else:
            loc, scale = _loc_and_scale(distribution, transform)
        if centring is not None:
            mean, variance = centring.conditional(loc, scale)
            standard = mean + centring.residual * jnp.sqrt(variance)
            log_density = jnp.log(variance).sum() / 2
        unconstrained = loc + scale * standard
    value, loc_scale = (
        transform(unconstrained),
        jnp.stack(jnp.broadcast_arrays(loc, scale, unconstrained)[:2], -1),
    )
    if _is_gaussian(site):
        return value, log_density - (standard**2).sum() / 2, loc_scale
    log_jacobian = (
        transform.log_abs_det_jacobian(unconstrained, value).sum()
        + jnp.log(loc_scale[..., 1]).sum()
    )
    return value, log_density + _log_prob(site, value) + log_jacobian, loc_scale


def _loc_and_scale(
    distribution: dist.Distribution, transform: Transform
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
        mean, deviation = jnp.broadcast_arrays(
            distribution.mean * 1.0, jnp.sqrt(distribution.variance)
        )
    except (NotImplementedError, AttributeError):
        return 0.0, 1.0
    loc, scale = jax.jvp(biject_to(support).inv, (mean,), (deviation,))
    usable = jnp.isfinite(loc) & jnp.isfinite(scale) & (scale != 0)
    return jnp.where(usable, loc, 0), jnp.where(usable, jnp.abs(scale), 1)
