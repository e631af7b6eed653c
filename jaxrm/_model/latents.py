"""Run any numpyro program from one flat vector of standard latents, and one of discrete choices."""

import collections
import dataclasses
import functools
import itertools
import math
import traceback
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float, Int
from numpyro import handlers
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to
from numpyro.primitives import Messenger

from jaxrm._compat.handlers import Site, isolated, scan_steps
from jaxrm._model import mistakes, standardise
from jaxrm._model.choice import ChoiceLayout
from jaxrm._model.forecast import ModelForecast
from jaxrm._model.mistakes import PriorError
from jaxrm._model.standardise import PartialCentring, SiteValue

MAX_COMBINATIONS = 1024  # of the values of all discrete latents

Shape = tuple[int, ...]
Choices = Int[Array, " N"]  # for each discrete latent, the index of its value

# Suffixes of the sites that are added beside each latent site.
_DENSITY, _COORDINATES, _VALID = _SUFFIXES = "__log_density", "__coordinates", "__valid"


@dataclasses.dataclass(frozen=True)
class LatentLayout:
    """How a program's latent sites lie in flat vectors, and the shape of what it returns.

    Attributes:
        shape: The shape of mean demand.
        choice: Of the `Logit`, if the prior returns one.
        sites: The name and unconstrained shape of each continuous site.
        discrete: The name, shape and number of values of each discrete site. A scalar mixture is
            listed here for its component, and under `sites` for its value.
        scanned: The sites inside a scan. Their first axis is the step.
        degrees: Of freedom of each continuous site, if its latents are standard Student-t given the
            others. They are infinite for a normal, and for any other kind.
        independent: Whether those say all there is to say of the prior.
        lines: Where each latent site is in the user's code, in the order of the program.
    """

    shape: Shape
    choice: ChoiceLayout | None
    sites: tuple[tuple[str, Shape], ...]
    discrete: tuple[tuple[str, Shape, int], ...]
    scanned: frozenset[str]
    degrees: tuple[float, ...]
    independent: bool
    lines: dict[str, str] = dataclasses.field(compare=False, repr=False)

    @property
    def size(self) -> int:
        """The number of continuous latents. A program with none gets one that it ignores."""
        return max(sum(math.prod(shape) for _, shape in self.sites), 1)

    @property
    def gaussian(self) -> bool:
        """Whether the latents are exactly N(0, I) before any data."""
        return self.independent and not self.tail_weights.any()

    @property
    def tail_weights(self) -> Float[np.ndarray, " D"]:
        """One over each latent's degrees of freedom."""
        sizes = [math.prod(shape) for _, shape in self.sites]
        return np.repeat(1 / np.array(self.degrees), sizes) if sizes else np.zeros(1)

    @property
    def cells(self) -> int:
        return math.prod(self.shape)

    @property
    def combinations(self) -> Int[np.ndarray, "combinations N"]:
        """Every value that the vector of choices can take."""
        ranges = [range(n) for _, shape, n in self.discrete for _ in range(math.prod(shape))]
        return np.array(list(itertools.product(*ranges)), np.int32)


class ProgramRun(NamedTuple):
    """One run of a program. A site's unconstrained value is loc + scale · latent."""

    result: ModelForecast
    log_density: Float[Array, ""]  # of the latents and the choices, under the prior
    sites: dict[str, Array]
    loc: Float[Array, " D"]
    scale: Float[Array, " D"]
    latents: Float[Array, " D"]  # which differ from those given if they were partly centred
    valid: Bool[Array, " sites"]  # whether each latent site's distribution had valid arguments


def discover(program: Callable[[], ModelForecast]) -> LatentLayout:
    """Trace a program once, to find its latents and to refuse what cannot work."""
    shapes: dict[str, Shape] = {}
    discrete: dict[str, tuple[Shape, int]] = {}
    lines: dict[str, str] = {}
    callers = len(traceback.extract_stack())
    degrees: dict[str, float | None] = {}

    def at_zero(site: Site) -> SiteValue:
        name, shape = site["name"], standardise.sample_shape(site)
        distribution = standardise.unwrapped(site["fn"])
        lines[name] = mistakes.users_line(traceback.extract_stack()[callers:])
        degrees[name] = standardise.degrees_of_freedom(site)
        for argument, valid in mistakes.valid_arguments(distribution).items():
            if not isinstance(valid, jax.core.Tracer) and not valid:
                raise PriorError(
                    f"the prior gives {name!r} a {type(distribution).__name__} distribution with "
                    f"invalid {argument}"
                )
        if distribution.support.is_discrete:
            discrete[name] = shape, _discrete_range(site)[1]
            return _discrete_value(site, jnp.zeros(shape, int))
        if isinstance(site["fn"], dist.MixtureSameFamily | dist.MixtureGeneral) and not shape:
            discrete[name] = (), distribution.mixture_size
        shapes[name] = tuple(biject_to(site["fn"].support).inverse_shape(shape))
        return standardise.site_value(site, jnp.zeros(shapes[name]))

    with mistakes.explained():
        result, trace = _trace(program, at_zero, _SiteChecks())
    # A site in a scan has a density for each step.
    steps = dict(zip(lines, (each.shape for each in _added(trace, _DENSITY)), strict=True))
    combinations = math.prod(
        count ** math.prod(steps[name] + shape) for name, (shape, count) in discrete.items()
    )
    if combinations > MAX_COMBINATIONS:
        raise ValueError(
            f"discrete latents are enumerated, up to {MAX_COMBINATIONS:,} combinations of values, "
            f"and {', '.join(map(repr, discrete))} have more; use fewer, or a continuous weight "
            f"such as a Beta{lines[list(discrete)[-1]]}"
        )
    return LatentLayout(
        shape=result.mean.shape,
        choice=None if result.choice is None else ChoiceLayout.of(result.choice),
        sites=tuple((name, steps[name] + shape) for name, shape in shapes.items()),
        discrete=tuple((name, steps[name] + shape, n) for name, (shape, n) in discrete.items()),
        scanned=frozenset(name for name in lines if steps[name]),
        degrees=tuple(degrees[name] or math.inf for name in shapes),
        independent=all(degrees.values()) and not _observed(trace),
        lines=lines,
    )


class _SiteChecks(Messenger):
    """Refuses a site when the program reaches it, so that the traceback holds the user's line."""

    def __init__(self) -> None:
        super().__init__()
        self.names: set[str] = set()

    def process_message(self, msg: Site) -> None:
        name = msg.get("name") or ""
        # numpyro's wrappers of neural networks keep their weights' shapes in a "$params" site.
        if msg["type"] == "param" and not name.endswith("$params"):
            raise PriorError(
                f"the prior has numpyro.param({name!r}), which would stay at its initial value; to "
                f"learn it, give it a distribution with numpyro.sample({name!r}, ...)"
            )
        if msg["type"] not in ("sample", "deterministic"):
            return
        if name in self.names:
            name = functools.reduce(str.removesuffix, _SUFFIXES, name)
            raise PriorError(f"the prior has two sites named {name!r}; give each its own name")
        self.names.add(name)
        is_data = msg["type"] == "sample" and msg["is_observed"]
        if is_data and not isinstance(standardise.unwrapped(msg["fn"]), dist.Unit | dist.Delta):
            raise PriorError(
                f"the prior observes data at {name!r} (obs=); a prior only returns mean demand, "
                "and jaxrm adds the observations"
            )


def run(
    program: Callable[[], ModelForecast],
    layout: LatentLayout,
    latents: Float[Array, " D"],
    centring: PartialCentring | None = None,
    choices: Choices | None = None,
) -> ProgramRun:
    """Run a program with its latent sites set from flat vectors."""
    continuous = _slices(dict(layout.sites))
    discrete = _slices({name: shape for name, shape, _ in layout.discrete})

    def value_of(site: Site) -> SiteValue:
        name, step = site["name"], step_of(site)
        index = None
        if choices is not None and name in discrete:
            index = discrete[name](choices)[step]
            if name not in continuous:
                return _discrete_value(site, index)
        standard, own = jax.tree.map(lambda flat: continuous[name](flat)[step], (latents, centring))
        return standardise.site_value(site, standard, own, index)

    with scan_steps(layout.scanned) as step_of:
        result, trace = _trace(program, value_of, Messenger())
    terms = [each.sum() for each in _added(trace, _DENSITY)]
    terms += [standardise.log_prob(site, site["value"]) for site in _observed(trace)]
    coordinates = [each.reshape(-1, 3) for each in _added(trace, _COORDINATES)]
    if not layout.sites:
        terms.append(-(latents @ latents) / 2)
        coordinates.append(jnp.array([[0.0, 1.0, latents[0]]]))
    sites = collections.OrderedDict(  # a plain dict would come out of jit sorted
        (name, site["value"])
        for name, site in trace.items()
        if site["type"] in ("sample", "deterministic")
        and not (site.get("is_observed") or name.endswith(_SUFFIXES))
    )
    loc, scale, standard = jnp.concatenate(coordinates).T
    valid = jnp.stack([each.all() for each in _added(trace, _VALID)])
    return ProgramRun(result, functools.reduce(jnp.add, terms), sites, loc, scale, standard, valid)


def _trace(
    program: Callable[[], ModelForecast], value_of: Callable[[Site], SiteValue], checks: Messenger
) -> tuple[ModelForecast, dict[str, Site]]:
    def substitute(site: Site) -> Array | None:
        if site["type"] != "sample" or site["is_observed"]:
            return None
        distribution = standardise.unwrapped(site["fn"])
        if isinstance(distribution, dist.Delta):
            return jnp.broadcast_to(distribution.v, standardise.sample_shape(site))
        if site["value"] is not None:  # fixed by the user's own `substitute` handler
            return None
        value, log_density, coordinates = value_of(site)
        valid = jnp.array([True, *mistakes.valid_arguments(distribution).values()])
        # As sites of their own, these are stacked by a scan along with the value.
        for suffix, each in zip(_SUFFIXES, (log_density, coordinates, valid), strict=True):
            numpyro.deterministic(site["name"] + suffix, each)
        return value

    with (
        isolated(),
        handlers.trace() as trace,
        handlers.substitute(substitute_fn=substitute),
        checks,
    ):
        return program(), trace


def _discrete_range(site: Site) -> tuple[int, int]:
    """A discrete site's least value, and how many values it has."""
    support = standardise.unwrapped(site["fn"]).support
    if support is constraints.boolean:
        return 0, 2
    if not isinstance(support, constraints.integer_interval):
        raise PriorError(
            f"the prior's latent {site['name']!r} is discrete, and its values cannot be listed; "
            "use Bernoulli, Categorical, Binomial or DiscreteUniform, or a continuous latent"
        )
    least, most = np.asarray(support.lower_bound).min(), np.asarray(support.upper_bound).max()
    return int(least), int(most - least) + 1


def _discrete_value(site: Site, index: Int[Array, "*shape"]) -> SiteValue:
    value = _discrete_range(site)[0] + index
    possible = site["fn"].support(value).all()
    log_density = jnp.where(possible, standardise.log_prob(site, value), -jnp.inf)
    return SiteValue(value, log_density, jnp.zeros((0, 3)))


def _slices(shapes: dict[str, Shape]) -> dict[str, Callable[[Array], Array]]:
    """For each site, the function that takes its part of a flat vector."""

    def take(shape: Shape, end: int, flat: Array) -> Array:
        return flat[end - math.prod(shape) : end].reshape(shape)

    ends = itertools.accumulate(map(math.prod, shapes.values()))
    return {
        name: functools.partial(take, shape, end)
        for (name, shape), end in zip(shapes.items(), ends, strict=True)
    }


def _added(trace: dict[str, Site], suffix: str) -> list[Array]:
    return [site["value"] for name, site in trace.items() if name.endswith(suffix)]


def _observed(trace: dict[str, Site]) -> list[Site]:
    return [site for site in trace.values() if site["type"] == "sample" and site["is_observed"]]
