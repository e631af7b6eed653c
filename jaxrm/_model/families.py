"""The Poisson, negative binomial and binomial likelihoods, and a user's own."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float

from jaxrm._core import kernels, probabilities
from jaxrm._core.arrays import Tensor
from jaxrm._core.frozen import Frozen, freeze
from jaxrm._data.statistics import KahanSum, Statistics
from jaxrm._model.likelihood import SMALLEST_MEAN, Likelihood, Mean, Parameters

_LOG_DISPERSIONS = np.linspace(math.log(1e-3), math.log(1e7), 64)
_STENCIL = np.arange(6)


class Poisson(Likelihood):
    name = "poisson"

    def __init__(self) -> None:
        self.fixed, self.learnt = {}, {}

    def distribution(self, mean: Mean, **_: Array) -> dist.Distribution:
        return dist.Poisson(mean, validate_args=False)

    def log_pmf(self, count: Tensor | float, mean: Mean, **_: Array) -> Mean:
        return probabilities.poisson_log_pmf(count, mean)

    def log_tail_from(
        self, log_pmf: Mean, count: Tensor | float, mean: Mean, /, **_: Array
    ) -> Mean:
        return probabilities.poisson_log_tail(count, mean, log_pmf)

    def log_uncensored(self, statistics: Statistics, mean: Mean, **_: Array) -> Float[Array, ""]:
        return -(
            statistics.exposure * probabilities.poisson_deviance(statistics.average, mean)
        ).sum()

    def pmf_table(self, size: int, mean: Mean, **_: Array) -> Float[Array, "*cells size"]:
        log_factorials = np.log(np.arange(size).clip(1)).cumsum()
        return jnp.exp(
            jnp.log(mean)[..., None] * np.arange(size) - mean[..., None] - log_factorials
        )


class NegativeBinomial(Likelihood):
    """With a learnt dispersion r, the history also keeps one curve over r.

    The log probability of a cell's counts is its value at mean = their average, less a deviance.
    The first part, summed over cells, depends on r alone, so it is kept on a grid of r and
    interpolated. Unlike a histogram of counts, that has no largest count.
    """

    name = "negative_binomial"

    def __init__(self, dispersion: ArrayLike | dist.Distribution) -> None:
        learnt = isinstance(dispersion, dist.Distribution)
        self.fixed = {} if learnt else {"dispersion": dispersion}
        self.learnt = {"dispersion": dispersion} if learnt else {}

    def distribution(self, mean: Mean, **parameters: Array) -> dist.Distribution:
        mean = jnp.maximum(mean, SMALLEST_MEAN)
        return dist.NegativeBinomial2(mean, parameters["dispersion"], validate_args=False)

    def log_pmf(self, count: Tensor | float, mean: Mean, **parameters: Array) -> Mean:
        dispersion = self._clipped_dispersion(parameters)
        return probabilities.negative_binomial_log_pmf(count, mean, dispersion)

    def log_tail_from(
        self, log_pmf: Mean, count: Tensor | float, mean: Mean, /, **parameters: Array
    ) -> Mean:
        dispersion = self._clipped_dispersion(parameters)
        return probabilities.negative_binomial_log_tail(count, mean, dispersion, log_pmf)

    def _clipped_dispersion(self, parameters: Parameters) -> Array:
        """A fit far from its data can try a dispersion so small that derivatives overflow."""
        dispersion = parameters["dispersion"]
        return (
            jnp.clip(dispersion, *np.exp(_LOG_DISPERSIONS[[0, -1]])) if self.learnt else dispersion
        )

    def information(self, mean: Mean, **parameters: Array) -> Mean | None:
        return mean / (1 + mean / self._clipped_dispersion(parameters)) if self.learnt else None

    def pmf_table(self, size: int, mean: Mean, **parameters: Array) -> Float[Array, "*cells size"]:
        dispersion, counts = parameters["dispersion"], np.arange(size)
        ratios = jnp.log1p((counts - 1).clip(0) / dispersion) - np.log(counts.clip(1))
        orderings = jnp.matmul(ratios, jnp.tri(size).T, precision="highest")
        spread = jnp.log1p(mean / dispersion)[..., None]
        return jnp.exp(
            orderings + (jnp.log(mean)[..., None] - spread) * counts - dispersion * spread
        )

    def empty_extra(self, shape: tuple[int, ...]) -> KahanSum | None:
        return KahanSum.zeros(_LOG_DISPERSIONS.shape) if self.learnt else None

    def record_extra(
        self, before: Statistics, cell: Array, count: Array, uncensored: Array
    ) -> KahanSum | None:
        if not self.learnt:
            return None
        exposure, total = before.exposure[:, None], before.total.value[:, None]
        value, grid = count[:, None].astype(float), np.exp(_LOG_DISPERSIONS)
        old = total / jnp.maximum(exposure, 1)
        new = jnp.maximum((total + value) / (exposure + 1), SMALLEST_MEAN)
        moved = exposure * probabilities.negative_binomial_deviance(old, new, grid)
        change = probabilities.negative_binomial_log_pmf(value, new, grid) - moved
        change = jnp.where(uncensored[:, None], change, 0).sum(axis=0)
        # Fused into the update in place, the logarithms would run one number at a time.
        return before.extra.add(kernels.stored(change))

    def log_uncensored(
        self, statistics: Statistics, mean: Mean, **parameters: Array
    ) -> Float[Array, ""]:
        dispersion, peak = self._clipped_dispersion(parameters), jnp.zeros(())
        if self.learnt:
            peak = _interpolate(statistics.extra.value, jnp.log(dispersion))
        deviance = probabilities.negative_binomial_deviance(statistics.average, mean, dispersion)
        return peak - (statistics.exposure * deviance).sum()


def _interpolate(curve: Float[Array, " G"], log_dispersion: Float[Array, ""]) -> Float[Array, ""]:
    """The polynomial through the six nearest grid points, less the curve's top."""
    position = (log_dispersion - _LOG_DISPERSIONS[0]) / (_LOG_DISPERSIONS[1] - _LOG_DISPERSIONS[0])
    first = jnp.clip(position.astype(int) - 2, 0, len(curve) - len(_STENCIL))
    near = jax.lax.dynamic_slice_in_dim(curve - curve.max(), first, len(_STENCIL))
    basis = np.linalg.inv(np.vander(_STENCIL - 2.5))
    coefficients = (basis * (near - near[2])).sum(axis=1)
    return near[2] + jnp.polyval(coefficients, position - first - 2.5)


class Binomial(Likelihood):
    name = "binomial"

    def __init__(self, trials: int) -> None:
        self.fixed, self.learnt, self.largest_count = {}, {}, trials

    def _clipped(self, mean: Mean) -> Mean:
        return jnp.clip(mean, SMALLEST_MEAN, self.largest_count * (1 - 1e-6))

    def distribution(self, mean: Mean, **_: Array) -> dist.Distribution:
        chance = jnp.minimum(mean / self.largest_count, 1)
        if self.largest_count == 1:
            return dist.Bernoulli(chance, validate_args=False)
        return dist.Binomial(int(self.largest_count), chance, validate_args=False)

    def log_pmf(self, count: Tensor | float, mean: Mean, **_: Array) -> Mean:
        return probabilities.binomial_log_pmf(count, self._clipped(mean), float(self.largest_count))

    def log_tail_from(
        self, log_pmf: Mean, count: Tensor | float, mean: Mean, /, **_: Array
    ) -> Mean:
        trials = float(self.largest_count)
        return probabilities.binomial_log_tail(count, self._clipped(mean), trials, log_pmf)

    def log_uncensored(self, statistics: Statistics, mean: Mean, **_: Array) -> Float[Array, ""]:
        trials = float(self.largest_count)
        deviance = probabilities.binomial_deviance(statistics.average, self._clipped(mean), trials)
        return -(statistics.exposure * deviance).sum()

    def link(self, mean: Mean) -> Mean:
        return jnp.log(self._clipped(mean)) - jnp.log(self.largest_count - self._clipped(mean))

    def inverse_link(self, linked: Mean) -> Mean:
        return self.largest_count * jax.nn.sigmoid(linked)

    def is_exact_at(self, count: ArrayLike) -> ArrayLike:
        return count == self.largest_count

    def span(self, mean: Mean, **_: Array) -> tuple[Mean, Mean]:
        return super().span(self._clipped(mean))

    def __repr__(self) -> str:
        return f"binomial(trials={self.largest_count})"


@dataclasses.dataclass(frozen=True)
class _OneCount:
    """The log probability of one count at one mean, so that one trace serves every shape."""

    make: Callable[..., dist.Distribution]

    def __call__(self, count: Array, mean: Array, parameters: Parameters) -> Array:
        family = self.make(mean, **parameters)
        inside = family.support(count)
        feasible = family.support.feasible_like(count)
        return jnp.where(inside, family.log_prob(jnp.where(inside, count, feasible)), -jnp.inf)


class Custom(Likelihood):
    """Nothing is known of the family, so each cell keeps a histogram of its counts."""

    name = "custom"

    def __init__(
        self,
        make: Callable[..., dist.Distribution],
        largest_count: int,
        parameters: dict[str, ArrayLike | dist.Distribution],
    ) -> None:
        self.largest_count = largest_count
        self.learnt = {k: v for k, v in parameters.items() if isinstance(v, dist.Distribution)}
        self.fixed = {k: v for k, v in parameters.items() if k not in self.learnt}
        self.of_one_count: _OneCount | Frozen = _OneCount(make)

    def frozen(self) -> Likelihood:
        if isinstance(self.of_one_count, Frozen):
            return self
        parameters = dict.fromkeys(self.fixed | self.learnt, np.ones(()))
        traced = freeze(self.of_one_count, np.ones((), int), np.ones(()), parameters)
        return self.replace(of_one_count=traced)

    def distribution(self, mean: Mean, **parameters: Array) -> dist.Distribution:
        source: Any = self.of_one_count
        if isinstance(source, Frozen):
            source = source.trace.unchanged_function()
        return source.make(mean, **parameters)

    def log_pmf(self, count: Tensor | float, mean: Mean, **parameters: Array) -> Mean:
        def one(count: Array, mean: Array, *values: Array) -> Array:
            return self.of_one_count(count, mean, dict(zip(parameters, values, strict=True)))

        return jnp.vectorize(one)(jnp.asarray(count).astype(int), mean, *parameters.values())

    def _log_table(self, mean: Mean, **parameters: Array) -> Float[Array, "*cells counts"]:
        counts = jnp.arange(self.largest_count + 1)
        return jnp.maximum(self.log_pmf(counts, mean[..., None], **parameters), -1e30)

    def log_tail_from(
        self, _: Mean, count: Tensor | float, mean: Mean, /, **parameters: Array
    ) -> Mean:
        table = self._log_table(mean, **parameters)
        reached = np.arange(self.largest_count + 1) >= jnp.asarray(count)[..., None]
        inside = jax.nn.logsumexp(jnp.where(reached, table, -1e30), axis=-1)
        beyond = 1 - jnp.exp(table).sum(axis=-1)
        matters = beyond > 1e-4  # anything less may be the rounding error of the sum
        with_beyond = jnp.logaddexp(inside, jnp.log(jnp.where(matters, beyond, 1)))
        return jnp.where(matters, with_beyond, inside)

    def span(self, mean: Mean, **_: Array) -> tuple[Mean, Mean]:
        return jnp.zeros_like(mean), jnp.full_like(mean, self.largest_count)

    def empty_extra(self, shape: tuple[int, ...]) -> Array:
        return jnp.zeros((math.prod(shape), int(self.largest_count) + 1), int)

    def record_extra(
        self, before: Statistics, cell: Array, count: Array, uncensored: Array
    ) -> Array:
        return before.extra.at[cell, count].add(uncensored.astype(int))

    def log_uncensored(
        self, statistics: Statistics, mean: Mean, **parameters: Array
    ) -> Float[Array, ""]:
        return (statistics.extra * self._log_table(mean.ravel(), **parameters)).sum()
