"""How demand scatters about its mean. Every likelihood also handles sell-outs."""

from collections.abc import Callable

import numpy as np
import numpyro.distributions as dist

from jaxrm._core import checks
from jaxrm._model import families
from jaxrm._model.likelihood import Likelihood

__all__ = ["bernoulli", "binomial", "custom", "negative_binomial", "poisson"]

_MAX_HISTOGRAM = 10_000


def poisson() -> Likelihood:
    """Variance equal to the mean."""
    return families.Poisson()


def negative_binomial(dispersion: float | dist.Distribution) -> Likelihood:
    """Variance m + m²/dispersion at mean m.

    Args:
        dispersion: A number to fix it, or a numpyro distribution on the positive numbers to learn
            it. A learnt dispersion is resolved from 0.001 to 10 million.
    """
    if not isinstance(dispersion, dist.Distribution):
        return families.NegativeBinomial(checks.positive("dispersion", dispersion))
    if np.min(getattr(_scalar_prior("dispersion", dispersion).support, "lower_bound", -1)) < 0:
        raise ValueError("the prior of dispersion must be on positive numbers, like LogNormal")
    return families.NegativeBinomial(dispersion)


def binomial(trials: int) -> Likelihood:
    """A fixed number of customers a period, each of whom buys or not. Means stay below `trials`."""
    return families.Binomial(checks.whole_number("trials", trials, most=10**7))


def bernoulli() -> Likelihood:
    """At most one sale a period."""
    return binomial(1)


def custom(
    distribution: Callable[..., dist.Distribution],
    *,
    largest_count: int,
    **parameters: float | dist.Distribution,
) -> Likelihood:
    """Your own likelihood.

    Args:
        distribution: A function from an array of means, and `parameters` by name, to a numpyro
            distribution on the counts with those means.
        largest_count: The largest demand that will be seen, at most 10,000. Each cell keeps a
            histogram of this length; a larger count is reported and never clipped.
        **parameters: For each, a number to fix it or a scalar numpyro distribution to learn it.

    Example:
        >>> def with_dead_days(mean, dead):
        ...     return dist.ZeroInflatedPoisson(dead, mean / (1 - dead))
        >>> custom(with_dead_days, largest_count=100, dead=dist.Beta(1, 5))
        custom(dead=Beta(...))
    """
    checks.instance("distribution", distribution, Callable, "a function of the mean")
    if isinstance(distribution, dist.Distribution):
        raise ValueError("distribution must be a function from the mean to a numpyro distribution")
    checked = {
        name: (_scalar_prior if isinstance(value, dist.Distribution) else checks.number)(
            name, value
        )
        for name, value in parameters.items()
    }
    largest_count = checks.whole_number("largest_count", largest_count, most=_MAX_HISTOGRAM)
    return families.Custom(distribution, largest_count, dict(sorted(checked.items())))


def _scalar_prior(name: str, prior: dist.Distribution) -> dist.Distribution:
    if prior.shape() != ():
        raise ValueError(f"the prior of {name} must be of one number, not shape {prior.shape()}")
    if isinstance(prior, dist.MixtureSameFamily | dist.MixtureGeneral) or prior.support.is_discrete:
        raise ValueError(f"the prior of {name} must be continuous, and not a mixture")
    return prior
