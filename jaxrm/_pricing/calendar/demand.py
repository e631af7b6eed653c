"""The calendar's prior, fitted with level and drift: a season is one product on one night.

    log mean = offset + features of the night + profile over lead time + slope · (rate / anchor - 1)

The profile and the slope vary with the kind of date. Demand is exponential in price, so that a
night which will not fill still has a best rate. The rate comes in as a covariate, and the grid has
two columns: that rate, and one anchor more. Their difference is the slope.

Rates that the seller set may have followed demand in ways that the bookings do not show. So their
slope has a bias of its own, and only rates that a calendar recommended can settle the elasticity.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from jaxrm._core.problem import Problem
from jaxrm._data.rows import Covariates, Sales
from jaxrm._inference.seasons import Level, SeasonFit, fit_seasons, host
from jaxrm._model.likelihood import Likelihood, Parameters
from jaxrm._model.model import DemandModel
from jaxrm._pricing.calendar.nights import Nights
from jaxrm._pricing.calendar.products import ProductHistory
from jaxrm._pricing.calendar.rules import Rules
from jaxrm.likelihoods import negative_binomial

DEFAULT_ELASTICITY = -1.0  # at which the usual rate is the best for a night that will not fill
_ELASTICITY_SPREAD, _BIAS_SPREAD, _INSIGHT_SPREAD = 1.0, 0.3, 3.0
_ENOUGH_RECORDED, _THEN_WIDER = 4000, 4  # rooms sold at recorded rates; times the bias's spread
_HARMONICS, _KNOTS = 8, 10
_NO_DAYS = 1e-4  # in place of zero, whose log is not finite


class Demand(NamedTuple):
    """For each open night and product, the log of the demand still to come in each period."""

    log_mean: Float[np.ndarray, "H P T"]  # at the usual rate
    deviation: Float[np.ndarray, "H P T"]
    slope: Float[np.ndarray, "H P T"]  # in rate / anchor
    elasticity: float  # on an average night, at its anchor
    elasticity_deviation: float
    likelihood: Likelihood
    dispersion: float
    converged: bool


def prior(
    problem: Problem,
    features: Float[Array, " F"],
    kind: Float[Array, " G"],
    periods: Float[Array, "T 3"],
) -> Float[Array, "T 2"]:
    """`features` and `kind` are scaled by their priors. `periods` holds the offset, the rate's
    ratio, and that ratio again where the seller set it."""
    offset, ratio, sellers = periods.T
    time = np.linspace(-1, 1, problem.periods)
    hats = np.clip(1 - np.abs(time[:, None] - np.linspace(-1, 1, _KNOTS)) * (_KNOTS - 1) / 2, 0, 1)
    shapes = np.polynomial.legendre.legvander(time, 3)[:, 1:] * np.array([1, 0.6, 0.4])

    def normal(name: str, spread: float, *shape: int) -> Array:
        return numpyro.sample(name, dist.Normal(0, spread).expand(shape).to_event(len(shape)))

    def sensitivity(name: str, spread: float) -> Float[Array, " T"]:
        by_kind = normal(f"{name}_by_kind", 0.4, len(kind)) @ kind
        return normal(name, spread) + normal(f"{name}_by_lead_time", 0.25) * time + by_kind

    profile = (
        hats @ normal("profile", 0.4, _KNOTS) + shapes @ normal("pace", 1, 3, len(kind)) @ kind
    )
    slope = DEFAULT_ELASTICITY + sensitivity("slope", _ELASTICITY_SPREAD)
    log_mean = offset + normal("effects", 1, len(features)) @ features + profile
    log_mean += sensitivity("bias", _BIAS_SPREAD) * sellers
    return jnp.exp(log_mean[:, None] + slope[:, None] * (ratio[:, None] + problem.prices - 1))


_MODEL = DemandModel(prior, negative_binomial(dist.LogNormal(3.0, 2.0)), level=True, drift=True)


def fit(products: Sequence[ProductHistory], nights: Nights, rules: Rules) -> Demand:
    """One fit to all products' nights, past and open."""

    def gather(part: Callable[[ProductHistory], np.ndarray]) -> np.ndarray:
        """As [N, P, T], with the furthest lead time first."""
        return np.stack([part(product) for product in products], axis=1)[..., ::-1]

    sales, days_open = gather(lambda p: p.sales), gather(lambda p: p.days_open)
    ratio, sellers = gather(lambda p: p.rates.ratio), gather(lambda p: ~p.rates.recorded)
    anchor = np.stack([product.rates.anchor for product in products], axis=1)
    usual = np.stack([product.rates.usual for product in products], axis=1)
    features, kind, lift = _features(nights, anchor, [product.name for product in products], rules)
    # A rate that was high from the start may show what the seller knew of that night.
    start = gather(lambda p: p.rates.known).argmax(axis=-1, keepdims=True)
    opening = np.take_along_axis(ratio * sellers, start, axis=-1)
    features = np.dstack([features, _INSIGHT_SPREAD * opening])
    offset = _daily_rate(sales, days_open) + lift[..., None]
    count, periods = anchor.size, sales.shape[-1]

    # As recorded rates build up, the seller's own are needed less, and are trusted less.
    doubt = 1 + (_THEN_WIDER - 1) * min(sales[~sellers].sum() / _ENOUGH_RECORDED, 1)

    def covariates(
        days: np.ndarray, ratio: np.ndarray, sellers: np.ndarray | float
    ) -> dict[str, np.ndarray]:
        by_period = np.broadcast_arrays(
            offset + np.log(days.clip(_NO_DAYS)), ratio, ratio * sellers
        )
        named = {"features": features, "kind": kind, "periods": np.stack(by_period, axis=-1)}
        return {
            name: x.reshape(count, *x.shape[2:]).astype(np.float32) for name, x in named.items()
        }

    season, period = np.nonzero(days_open.reshape(count, periods))
    rows = Sales(
        season=season,
        period=period + 1,
        price=np.ones(len(season)),
        count=sales.reshape(count, periods)[season, period].round().astype(int),
        censored=np.zeros(len(season), bool),
        covariates=covariates(days_open, ratio, doubt * sellers),
        time=np.repeat(np.arange(len(anchor), dtype=float), len(products)),
    )
    fitted = fit_seasons(_MODEL, Problem(prices=[1, 2], periods=periods, stock=1), rows)

    days_left = nights.by_bucket(nights.sale_days > nights.as_of)[:, None, ::-1]
    coming = np.arange(nights.past * len(products), count)
    ahead = covariates(days_left, (usual / anchor - 1)[..., None], False)
    ahead = {name: values[coming] for name, values in ahead.items()}
    moments, parameters = host.call(_moments, fitted, fitted.level(coming), ahead)
    mean, deviation = (np.asarray(x, float).reshape(-1, len(products), periods, 2) for x in moments)
    weights = np.outer((sales.sum(axis=(0, 1)) + 1e-9) / (sales.sum() + 1e-9 * periods), (-1, 1))
    average = {name: values.mean(axis=0) for name, values in ahead.items()}
    elasticity, uncertainty = fitted.contrast(cast(Array, weights), average)
    return Demand(
        log_mean=mean[..., 0],
        deviation=deviation[..., 0],
        slope=mean[..., 1] - mean[..., 0],
        elasticity=float(elasticity),
        elasticity_deviation=float(uncertainty),
        likelihood=fitted.likelihood,
        dispersion=float(parameters["dispersion"]),
        converged=bool(fitted.converged),
    )


def _moments(
    fitted: SeasonFit, levels: Level, covariates: Covariates
) -> tuple[tuple[Array, Array], Parameters]:
    return jax.lax.map(lambda each: fitted.moments(*each), (levels, covariates)), fitted.parameters


def _daily_rate(sales: np.ndarray, days_open: np.ndarray) -> Float[np.ndarray, "P T"]:
    """The log of each product's mean sales a day. A period with few days leans on the rest."""
    sold, days = sales.sum(axis=0), days_open.sum(axis=0)
    if not days.any():
        return np.zeros_like(sold)
    seen = np.flatnonzero(days.sum(axis=0))
    pooled = (sold.sum(axis=0)[seen] + 0.5) / days.sum(axis=0)[seen]
    shape = np.interp(np.arange(sold.shape[1]), seen, pooled)
    expected = shape * ((sold.sum(axis=1) + 0.5) / (days @ shape + 0.5))[:, None]
    return np.log((sold + 10) / (days + 10 / expected))


def _features(
    nights: Nights, anchor: Float[np.ndarray, "N P"], names: Sequence[str], rules: Rules
) -> tuple[Float[np.ndarray, "N P F"], Float[np.ndarray, "N P G"], Float[np.ndarray, "N P"]]:
    """What moves a night's level; what moves its profile and slope; and the stated log lifts."""
    days, weekday = nights.days[:, None], (nights.days[:, None] - 1) % 7
    angle, weekend = 2 * np.pi * days / 365.25, np.isin(weekday, (4, 5)) - 2 / 7
    dearness = np.log(anchor) - np.log(anchor).mean(axis=0)
    waves = [(n, wave(n * angle)) for n in range(1, _HARMONICS + 1) for wave in (np.sin, np.cos)]
    features = [np.ones_like(anchor), 0.7 * dearness, *(0.3 * (weekday == d) for d in range(7))]
    features += [0.5 / n * wave for n, wave in waves]
    features += [0.2 * weekend * wave for n, wave in waves if n == 1]
    if len(names) > 1:
        features += [0.3 * each[None] for each in np.eye(len(names))]

    lift, events = np.zeros_like(anchor), dict[str, np.ndarray]()
    for rule in rules.of("event"):
        on = rule.covers(nights.days, names)
        lift += np.log1p(rule.lift or 0) * on
        events[rule.name] = np.maximum(events.get(rule.name, 0), on * (0.1 if rule.lift else 0.5))
    kind = [0.8 * dearness, 0.4 * weekend, *(0.3 * wave for n, wave in waves if n <= 2)]

    def stacked(columns: list[np.ndarray]) -> np.ndarray:
        return np.stack([np.broadcast_to(each, anchor.shape) for each in columns], axis=-1)

    return stacked([*features, *events.values()]), stacked(kind), lift
