"""Exact posteriors for the priors that declare one."""

import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxrm._core.gamma import gamma, gamma_pair
from jaxrm._data.statistics import Statistics
from jaxrm._inference.base import Diagnostics, Inference
from jaxrm._inference.target import Target
from jaxrm._model.families import Binomial
from jaxrm._model.forecast import ModelForecast, Outputs
from jaxrm._model.likelihood import LARGEST_MEAN
from jaxrm._model.prior import Conjugacy


class Conjugate(Inference[tuple[()]]):
    """Exact draws for `independent_gamma` and `independent_beta`. It is chosen where it applies."""

    def init(self, target: Target, key: PRNGKeyArray) -> tuple[()]:
        return ()

    def sample(
        self, target: Target, state: tuple[()], key: PRNGKeyArray
    ) -> tuple[tuple[()], ModelForecast, Diagnostics]:
        prior = _conjugacy(target)
        numerator, denominator, scale = _posterior_parameters(target)
        skipped = target.first_period - 1 if len(numerator) > 1 else 0
        if prior.family == "gamma":
            mean = gamma(key, numerator, denominator, prior.a, skipped)
        else:
            least = jnp.minimum(prior.a, prior.b)
            numerator, denominator = gamma_pair(key, numerator, denominator, least, skipped)
            bounded = isinstance(target.model.likelihood, Binomial)
            mean = jnp.minimum(
                scale * numerator / (denominator + bounded * numerator), LARGEST_MEAN
            )
        return (
            state,
            ModelForecast(mean, target.model.parameters(jnp.zeros(0)), target.model.likelihood),
            Diagnostics(),
        )

    def moments(
        self, target: Target, state: tuple[()], key: PRNGKeyArray
    ) -> tuple[tuple[()], Outputs, Outputs, Diagnostics]:
        numerator, denominator, scale = _posterior_parameters(target)
        centre, variance = special.digamma(numerator), special.polygamma(1, numerator)
        if _conjugacy(target).family == "gamma":
            centre -= jnp.log(denominator)
        else:
            bounded = isinstance(target.model.likelihood, Binomial)
            centre += (0 if bounded else jnp.log(scale)) - special.digamma(denominator)
            variance += special.polygamma(1, denominator)
        return state, centre.ravel(), jnp.sqrt(variance).ravel(), Diagnostics()


def _conjugacy(target: Target) -> Conjugacy:
    assert target.model.conjugate is not None
    return target.model.conjugate


def _posterior_parameters(
    target: Target,
) -> tuple[Float[Array, "P K *M"], Float[Array, "P K *M"], ArrayLike]:
    """The posterior's two parameters, the one that grows with demand first, and a scale."""
    prior, likelihood = _conjugacy(target), target.model.likelihood
    assert isinstance(target.data, Statistics)
    exposure, total = target.data.exposure.astype(float), target.data.total.value
    a, b = jnp.asarray(prior.a), jnp.asarray(prior.b)
    if prior.family == "gamma":
        return a + total, b + exposure, 1.0
    if isinstance(likelihood, Binomial):
        trials = likelihood.largest_count
        return a + total, b + jnp.maximum(trials * exposure - total, 0), trials
    successes = likelihood.fixed["dispersion"]
    return b + total, a + successes * exposure, successes
