"""Run any numpyro program from one flat vector of standard latents.

Each site is shifted and scaled by its own prior, given its parents, so the vector is near N(0, I)
before any data, whatever the program's units. That also makes a centred hierarchy non-centred, so
the two ways to write it give one posterior approximation.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro import handlers
from numpyro.distributions.transforms import biject_to

Site = dict[str, Any]
Shapes = dict[str, tuple[int, ...]]

_DENSITY = "__log_density"


def discover(program: Callable[[], Any]) -> tuple[Any, Shapes, bool]:
    """A program's result, the shapes of its latents, and whether they are exactly N(0, I)."""
    shapes: Shapes = {}
    exact = []

    def zeros(site: Site) -> Array:
        family = site["fn"]
        if family.support.is_discrete:
            raise ValueError(
                f"the prior's latent {site['name']!r} is discrete, and inference needs gradients; "
                "sum it out or use a continuous latent"
            )
        shape = biject_to(family.support).inverse_shape(family.shape(_sample_shape(site)))
        shapes[site["name"]] = tuple(shape)
        exact.append(_is_gaussian(site))
        return jnp.zeros(shape)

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
    program: Callable[[], Any], shapes: Shapes, latents: Float[Array, " D"]
) -> tuple[Any, Float[Array, ""], dict[str, Array]]:
    """A program's result, the log prior density of `latents`, and the value of each site."""
    pieces, start = {}, 0
    for name, shape in shapes.items():
        pieces[name] = latents[start : start + math.prod(shape)].reshape(shape)
        start += math.prod(shape)

    def piece(site: Site) -> Array:
        step = site["infer"].get("_scan_current_index")
        return pieces[site["name"]] if step is None else pieces[site["name"]][step]

    result, trace = _trace(program, piece)
    terms = [site["value"].sum() for name, site in trace.items() if name.endswith(_DENSITY)]
    terms += [_log_prob(site, site["value"]) for site in _observed(trace)]
    values = {
        name: site["value"]
        for name, site in trace.items()
        if site["type"] in ("sample", "deterministic")
        and not (site.get("is_observed") or name.endswith(_DENSITY))
    }
    return result, jnp.stack(terms).sum(), values


def _trace(program: Callable[[], Any], standard: Callable[[Site], Array]) -> tuple[Any, Site]:
    def substitute(site: Site) -> Array | None:
        if site["type"] != "sample" or site["is_observed"]:
            return None
        value, log_density = _place(site, standard(site))
        numpyro.deterministic(site["name"] + _DENSITY, log_density)  # so that scans stack it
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


def _place(site: Site, standard: Array) -> tuple[Array, Float[Array, ""]]:
    """A site's value at its standard latents, and their log density."""
    family, transform = _unwrapped(site["fn"]), biject_to(site["fn"].support)
    if _is_gaussian(site):
        if isinstance(family, dist.MultivariateNormal):
            deviation = jnp.einsum("...ij,...j->...i", family.scale_tril, standard)
        else:
            deviation = family.scale * standard
        return transform(family.loc + deviation), -(standard**2).sum() / 2
    centre, width = _centre_and_width(family, transform)
    free = centre + width * standard
    value = transform(free)
    stretch = jnp.log(jnp.broadcast_to(width, standard.shape)).sum()
    return value, _log_prob(site, value) + transform.log_abs_det_jacobian(
        free, value
    ).sum() + stretch


def _centre_and_width(family: dist.Distribution, transform: Any) -> tuple[Any, Any]:
    """Roughly the prior's mean and deviation on the unconstrained scale. Any choice is valid."""
    if isinstance(family, dist.StudentT | dist.Cauchy):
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
