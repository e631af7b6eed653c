"""Forecasts from a likelihood and its mean, or from any numpyro distribution."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float, Int

from jaxrm._core import sums
from jaxrm._core.choice import Logit
from jaxrm._core.forecast import ChoiceForecast, Forecast
from jaxrm._core.market import traced_mean, unexpanded
from jaxrm._core.problem import row_of
from jaxrm._model import families
from jaxrm._model.likelihood import LARGEST_MEAN, SMALLEST_MEAN, Likelihood, Mean, Parameters

_QUADRATURE_NODES = 48
_TABLED_MEANS = 128  # with more cells than this, the shares of lots are interpolated in the mean

Outputs = Float[Array, " C"]  # each cell's linked mean, then each learnt parameter, unconstrained


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ModelForecast(Forecast):
    """A likelihood at some means: one draw from a prior or a posterior."""

    mean: Float[Array, "P K *M"]
    parameters: Parameters
    likelihood: Likelihood
    latents: Float[Array, " D"] | None = None  # that give it, if any do

    def outputs(self) -> Outputs:
        """The draw as one unconstrained vector."""
        linked = self.likelihood.link(self.mean).ravel()
        return jnp.append(linked, self.likelihood.unconstrained(self.parameters))

    @property
    def distribution(self) -> dist.Distribution:
        return self.likelihood.distribution(self.mean, **self.parameters)

    def is_finite(self) -> Bool[Array, ""]:
        # A sum keeps NaN and infinity, and reads the means in whatever order they lie.
        return jnp.isfinite(sum(jnp.sum(each) for each in (self.mean, *self.parameters.values())))

    def survival(
        self, period: Int[Array, ""] | None, levels: int, lot: Float[Array, ""] | None = None
    ) -> Float[Array, "... levels"]:
        likelihood, parameters = self.likelihood, self.parameters
        mean = self.mean if period is None else row_of(self.mean, period)
        if lot is None:
            mean = jnp.clip(mean, SMALLEST_MEAN, LARGEST_MEAN)
            return _survival(likelihood.pmf_table(levels, mean, **parameters))
        return self._shares_by_mean(mean, levels, lot)(mean)

    def survival_by_period(
        self, levels: int, lot: Float[Array, ""] | None = None
    ) -> Callable[[Int[Array, ""]], Float[Array, "K *M levels"]]:
        if lot is None:
            return super().survival_by_period(levels)
        shares = self._shares_by_mean(self.mean, levels, lot)
        return lambda period: shares(row_of(self.mean, period))

    def _shares_by_mean(
        self, means: Mean, lots: int, lot: Float[Array, ""]
    ) -> Callable[[Mean], Float[Array, "*cells lots"]]:
        """A function for any of `means`. Mixing the two nearest tabled means keeps each mean."""
        likelihood, parameters, most = self.likelihood, self.parameters, 1e6 * lot

        def integrated(mean: Mean) -> Float[Array, "*cells lots"]:
            mean = jnp.clip(mean, SMALLEST_MEAN, most)
            span = likelihood.span(mean, **parameters)
            return _lot_shares(
                lambda counts: likelihood.log_pmf(counts, mean, **parameters), mean, span, lots, lot
            )

        if means.size <= _TABLED_MEANS:
            return integrated
        # Even steps well below a lot, where shares are linear in the mean, and even ratios above.
        scale = lot / 10
        spacing = jnp.log1p(jnp.clip(means.max(), 1e-6, most) / scale) / (_TABLED_MEANS - 1)
        nodes = scale * jnp.expm1(spacing * np.arange(_TABLED_MEANS))
        table = integrated(nodes)

        def interpolated(mean: Mean) -> Float[Array, "*cells lots"]:
            below = jnp.clip(jnp.log1p(mean / scale) / spacing, 0, _TABLED_MEANS - 2).astype(int)
            share = ((mean - nodes[below]) / jnp.diff(nodes)[below]).clip(0, 1)[..., None]
            return (1 - share) * table[below] + share * table[below + 1]

        return interpolated


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DistributionForecast(Forecast):
    """Any numpyro distribution on the counts."""

    mean: Float[Array, "P K *M"]
    demand: dist.Distribution

    @property
    def distribution(self) -> dist.Distribution:
        return self.demand

    def survival(
        self, period: Int[Array, ""] | None, levels: int, lot: Float[Array, ""] | None = None
    ) -> Float[Array, "... levels"]:
        shape = self.demand.batch_shape
        if lot is None:
            counts = jnp.arange(levels).reshape(-1, *[1] * len(shape))
            pmf = jnp.broadcast_to(jnp.exp(self._log_pmf(counts)), (levels, *shape))
            table = _survival(jnp.moveaxis(pmf, 0, -1))
        else:
            mean = jnp.maximum(self.mean[: shape[0]], SMALLEST_MEAN)
            deviation = jnp.sqrt(self.demand.variance)
            span = jnp.maximum(mean - 5 * deviation, 0), mean + 7 * deviation + 5
            table = _lot_shares(self._log_pmf, mean, span, levels, lot)
        return table if period is None else row_of(table, period)

    def survival_by_period(
        self, levels: int, lot: Float[Array, ""] | None = None
    ) -> Callable[[Int[Array, ""]], Float[Array, "K *M levels"]]:
        return functools.partial(row_of, self.survival(None, levels, lot))

    def _log_pmf(self, counts: Float[Array, "..."]) -> Float[Array, "..."]:
        counts, support = counts.astype(int), self.demand.support
        inside = support(counts)
        log_prob = self.demand.log_prob(jnp.where(inside, counts, support.feasible_like(counts)))
        return jnp.where(inside, log_prob, -jnp.inf)


def forecast_of(demand: dist.Distribution | Logit) -> Forecast:
    """A market's demand, which may be traced. Families with a likelihood get its faster tables."""
    if isinstance(demand, Logit):
        return ChoiceForecast.of(demand)
    core, mean = unexpanded(demand), traced_mean(demand)
    if type(core) is dist.Poisson:
        return ModelForecast(mean, {}, families.Poisson())
    if isinstance(core, dist.GammaPoisson) and jnp.size(core.concentration) == 1:
        dispersion = jnp.reshape(core.concentration, ()) * 1.0
        return ModelForecast(
            mean, {"dispersion": dispersion}, families.NegativeBinomial(dispersion)
        )
    return DistributionForecast(mean, demand)


def _survival(pmf: Float[Array, "*cells N"]) -> Float[Array, "*cells N"]:
    tails = jnp.maximum(1 - sums.running_sum(pmf), 0)
    return jnp.where((pmf < 1e-9) & (tails < 1e-5), 0, tails)  # what is left there is rounding


def _lot_shares(
    log_pmf: Callable[[Array], Array],
    mean: Mean,
    span: tuple[Mean, Mean],
    lots: int,
    lot: Float[Array, ""],
) -> Float[Array, "*cells lots"]:
    """The expected share of each lot that demand reaches, by quadrature over `span`."""
    least, most = map(jnp.floor, span)
    # Bins of whole counts, which widen toward the tail only if single counts cannot reach it.
    steps = np.arange(_QUADRATURE_NODES + 1.0).reshape(-1, *[1] * mean.ndim)
    spare = jnp.maximum(most - least - _QUADRATURE_NODES + 1, 0)
    edges = least + steps + jnp.floor(spare * (steps / _QUADRATURE_NODES) ** 2)
    counts = jnp.floor((edges[1:] + edges[:-1] - 1) / 2)
    widths = jnp.maximum(jnp.diff(edges, axis=0), 1)
    weights = jax.nn.softmax(log_pmf(counts) + jnp.log(widths), axis=0)
    reach = counts * mean / jnp.maximum((weights * counts).sum(axis=0), SMALLEST_MEAN) / lot
    return (weights[..., None] * jnp.clip(reach[..., None] - np.arange(lots), 0, 1)).sum(axis=0)
