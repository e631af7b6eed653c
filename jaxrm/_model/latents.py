"""Run any numpyro program from one flat vector of standard latents.

Each site is shifted and scaled by its own prior, given its parents, so the vector is near N(0, I)
before any data, whatever the program's units. That also makes a centred hierarchy non-centred, so
the two ways to write it give one posterior approximation.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro import handlers
from numpyro.distributions.transforms import (
    AffineTransform,
    ComposeTransform,
    SoftplusTransform,
    biject_to,
)

Site = dict[str, Any]
Shapes = dict[str, tuple[int, ...]]

_DENSITY, _PLACE = "__log_density", "__place"


class Run(NamedTuple):
    result: Any
    log_density: Float[Array, ""]  # of the latents, under the prior
    sites: dict[str, Array]
    centre: Float[Array, " D"]  # a site's unconstrained value is centre + width · latent
    width: Float[Array, " D"]


class Anchor(NamedTuple):
    """An exact change of variables that straightens a hierarchy's ridges and funnels.

    As its parents move, a latent's conditional posterior shifts and narrows: much if data pin its
    site down, and not at all if they do not. Measuring the latent against a Gaussian model of that
    conditional leaves NUTS a nearly round target. All fields but `rest` belong to one fitted point.
    """

    latent: Float[Array, " D"]
    centre: Float[Array, " D"]
    width: Float[Array, " D"]
    data: Float[Array, " D"]  # the precision that data give the latent; its prior's is 1
    rest: Float[Array, " D"]  # the latent's distance from its conditional mean

    def conditional(self, centre: Any, width: Any) -> tuple[Array, Array]:
        """The latent's mean given other parents, and its variance as a multiple of the point's."""
        ratio = width / self.width
        variance = (1 + self.data) / (1 + self.data * ratio**2)
        pull = self.data / (1 + self.data) * (self.centre - centre) / self.width
        return variance * ratio * (self.latent + pull), variance


def discover(program: Callable[[], Any]) -> tuple[Any, Shapes, bool]:
    """A program's result, the shapes of its latents, and whether they are exactly N(0, I)."""
    shapes: Shapes = {}
    exact = []

    def zeros(site: Site) -> tuple[Array, None]:
        family = site["fn"]
        if family.support.is_discrete:
            raise ValueError(
                f"the prior's latent {site['name']!r} is discrete, and inference needs gradients; "
                "sum it out or use a continuous latent"
            )
        shape = biject_to(family.support).inverse_shape(family.shape(_sample_shape(site)))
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
    return result, shapes, all(exact) and not observed


def run(
    program: Callable[[], Any],
    shapes: Shapes,
    latents: Float[Array, " D"],
    anchor: Anchor | None = None,
) -> Run:
    ends = dict(zip(shapes, itertools.accumulate(map(math.prod, shapes.values())), strict=True))

    def pieces(site: Site) -> tuple[Array, Anchor | None]:
        shape, end = shapes[site["name"]], ends[site["name"]]
        step = site["infer"].get("_scan_current_index", ...)
        return jax.tree.map(
            lambda flat: flat[end - math.prod(shape) : end].reshape(shape)[step], (latents, anchor)
        )

    result, trace = _trace(program, pieces)
    terms = [site["value"].sum() for name, site in trace.items() if name.endswith(_DENSITY)]
    terms += [_log_prob(site, site["value"]) for site in _observed(trace)]
    places = [site["value"].reshape(-1, 2) for name, site in trace.items() if name.endswith(_PLACE)]
    sites = {
        name: site["value"]
        for name, site in trace.items()
        if site["type"] in ("sample", "deterministic")
        and not (site.get("is_observed") or name.endswith((_DENSITY, _PLACE)))
    }
    return Run(result, functools.reduce(jnp.add, terms), sites, *jnp.concatenate(places).T)


def _trace(program: Callable[[], Any], pieces: Callable[[Site], Any]) -> tuple[Any, Site]:
    def substitute(site: Site) -> Array | None:
        if site["type"] != "sample" or site["is_observed"]:
            return None
        value, log_density, place = _place(site, *pieces(site))
        # As sites of their own, these are stacked by a scan along with the value.
        numpyro.deterministic(site["name"] + _DENSITY, log_density)
        numpyro.deterministic(site["name"] + _PLACE, place)
        return value

    with (
        numpyro.validation_enabled(False),
        handlers.block(),
        handlers.trace() as trace,
        handlers.substitute(substitute_fn=substitute),
    ):
        return program(), trace


def _observed(trace: Site) -> list[Site]:
    return [site for site in trace.values() if site["type"] == "sample" and site["is_observed"]]


def _sample_shape(site: Site) -> tuple[int, ...]:
    return site["kwargs"].get("sample_shape", ())


def _unwrapped(family: dist.Distribution, masks: bool = True) -> dist.Distribution:
    wrappers = (dist.Independent, dist.ExpandedDistribution, *[dist.MaskedDistribution] * masks)
    return _unwrapped(family.base_dist, masks) if isinstance(family, wrappers) else family


def _is_gaussian(site: Site) -> bool:
    kind = type(_unwrapped(site["fn"], masks=False))
    return kind in (dist.Normal, dist.LogNormal, dist.MultivariateNormal) and site["scale"] is None


def _log_prob(site: Site, value: Array) -> Float[Array, ""]:
    return (site["fn"].log_prob(value) * (1 if site["scale"] is None else site["scale"])).sum()


def _place(
    site: Site, standard: Array, anchor: Anchor | None
) -> tuple[Array, Float[Array, ""], Float[Array, "... 2"]]:
    """A site's value at its standard latents, their log density, and its `centre` and `width`."""
    family, transform = _unwrapped(site["fn"]), biject_to(site["fn"].support)
    log_density = jnp.zeros(())
    if _is_gaussian(site) and isinstance(family, dist.MultivariateNormal):
        free = family.loc + jnp.einsum("...ij,...j->...i", family.scale_tril, standard)
        centre, width = 0.0, 1.0  # constants, so that an anchor leaves it alone
    else:
        if type(family) is dist.HalfNormal:
            # This makes the prior nearly normal. Through exp, a slope that data trade against a
            # level would lie on a curved ridge, where NUTS mixes slowly and diverges.
            scaled = ComposeTransform([SoftplusTransform(), AffineTransform(0, family.scale / 2)])
            transform, centre, width = scaled, 1.0, 1.2
        else:
            centre, width = _centre_and_width(family, transform)
        if anchor is not None:
            mean, variance = anchor.conditional(centre, width)
            standard = mean + anchor.rest * jnp.sqrt(variance)
            log_density = jnp.log(variance).sum() / 2
        free = centre + width * standard
    value, place = transform(free), jnp.stack(jnp.broadcast_arrays(centre, width, free)[:2], -1)
    if _is_gaussian(site):
        return value, log_density - (standard**2).sum() / 2, place
    stretch = transform.log_abs_det_jacobian(free, value).sum() + jnp.log(place[..., 1]).sum()
    return value, log_density + _log_prob(site, value) + stretch, place


def _centre_and_width(family: dist.Distribution, transform: Any) -> tuple[Any, Any]:
    """Roughly the prior's mean and deviation on the unconstrained scale. Any choice is valid."""
    if type(family) in (dist.Normal, dist.LogNormal, dist.StudentT, dist.Cauchy):
        return family.loc, family.scale
    if isinstance(family, dist.HalfCauchy):
        return jnp.log(family.scale), 1.0
    support = family.support
    while isinstance(support, dist.constraints.independent):
        support = support.base_constraint
    if support.event_dim:
        return 0.0, 1.0
    try:
        mean, deviation = jnp.broadcast_arrays(family.mean * 1.0, jnp.sqrt(family.variance))
    except (NotImplementedError, AttributeError):
        return 0.0, 1.0
    centre, width = jax.jvp(biject_to(support).inv, (mean,), (deviation,))
    usable = jnp.isfinite(centre) & jnp.isfinite(width) & (width != 0)
    return jnp.where(usable, centre, 0), jnp.where(usable, jnp.abs(width), 1)
