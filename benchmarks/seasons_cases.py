"""Synthetic markets and histories whose seasons differ, and the hierarchy in plain numpyro."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import regret_markets
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

import jaxrm
from jaxrm._inference.fit import posterior_of
from jaxrm._model.history import History
from jaxrm._model.model import Fitted
from jaxrm.markets import Season, SeasonalMarket

PROBLEM = jaxrm.Problem(prices=[2, 3, 4, 5, 6], periods=10, stock=40)
CENTRES, SPREADS = np.array([1.4, 0.4, 0, 0]), np.array([0.5, 0.15, 0.5, 0.5])
DISPERSION = dist.LogNormal(2.0, 0.5)
LEVEL_SCALE, DRIFT_SCALE = 0.5, 0.1  # of the library's half-normal priors


class Sales(NamedTuple):
    season: np.ndarray
    period: np.ndarray
    price: np.ndarray
    count: np.ndarray
    censored: np.ndarray
    covariates: Mapping[str, np.ndarray] | None = None  # by season

    def only(self, rows: np.ndarray) -> "Sales":
        return Sales(*(column[rows] for column in self[:5]), self.covariates)

    def history(self) -> History:
        columns = zip(("season", "period", "price", "demand", "censored"), self, strict=False)
        return History.of_sales(**dict(columns), covariates=self.covariates)


def fit(
    model: jaxrm.DemandModel | None,
    sales: Sales,
    problem: jaxrm.Problem = PROBLEM,
    draws: int = 1000,
) -> jaxrm.Posterior:
    """As a file is fitted. The default model has a level and a drift."""
    model = jaxrm.DemandModel(level=True, drift=True) if model is None else model
    return posterior_of(Fitted(model, problem, sales.history()), jaxrm.Laplace(), draws, 0)


def log_mean(b: ArrayLike, period: ArrayLike, price: ArrayLike, event: ArrayLike) -> ArrayLike:
    return b[0] - b[1] * (price - 4) + b[2] * (period / 10 - 0.55) + b[3] * event


def prior(problem: jaxrm.Problem, event: jax.Array) -> jax.Array:
    b = numpyro.sample("b", dist.Normal(CENTRES, SPREADS))
    return jnp.exp(log_mean(b, *problem.grid(), event))


MODEL = jaxrm.DemandModel(
    prior, jaxrm.likelihoods.negative_binomial(DISPERSION), level=True, drift=True
)


def truth(random: np.random.Generator, seasons: int, **given: float) -> dict[str, np.ndarray]:
    """A draw from MODEL's prior, but for the values that are given."""
    drawn = {
        "b": random.normal(CENTRES, SPREADS),
        "dispersion": np.exp(random.normal(DISPERSION.loc, DISPERSION.scale)),
        "level_scale": abs(random.normal(0, LEVEL_SCALE)),
        "drift_scale": abs(random.normal(0, DRIFT_SCALE)),
    } | given
    own, steps = random.standard_normal((2, seasons))
    drift = drawn["drift_scale"] * (steps.cumsum() - steps[0])
    event = np.arange(seasons) % 4 == 1
    return drawn | {"level": drawn["level_scale"] * own + drift, "event": event * 1.0}


def history(random: np.random.Generator, linked: np.ndarray, dispersion: float) -> Sales:
    """Censored sales at log means [S, T, K], from a seller who charges more as stock runs short."""
    seasons, periods, offers = linked.shape
    stock, columns = np.full(seasons, PROBLEM.stock), []
    for row in range(periods):
        ahead = 1 - stock / PROBLEM.stock - row / periods
        offer = np.rint(2 + 5 * ahead + random.normal(0, 0.8, seasons)).astype(int)
        offer = offer.clip(0, offers - 1)
        mean = np.exp(linked[np.arange(seasons), row, offer].clip(max=12))
        demand = random.poisson(mean * random.gamma(dispersion, 1 / dispersion, seasons))
        sold = np.minimum(demand, stock)
        whole = np.arange(seasons), np.full(seasons, row + 1), PROBLEM.prices[offer], sold
        columns.append([each[stock > 0] for each in (*whole, demand >= stock)])
        stock = stock - sold
    return Sales(*map(np.concatenate, zip(*columns, strict=True)))


def history_of(random: np.random.Generator, true: dict[str, np.ndarray]) -> Sales:
    period, price = np.meshgrid(np.arange(1, 11), PROBLEM.prices, indexing="ij")
    linked = log_mean(true["b"], period, price, true["event"][:, None, None])
    sales = history(random, linked + true["level"][:, None, None], true["dispersion"])
    return sales._replace(covariates={"event": true["event"]})


def observations(sales: Sales) -> dict[str, np.ndarray]:
    """For `jaxrm.fit`."""
    columns = dict(zip(("season", "period", "price", "demand", "censored"), sales, strict=False))
    return columns | {name: values[sales.season] for name, values in sales.covariates.items()}


def whole_hierarchy(sales: Sales) -> None:
    """MODEL with every level as a latent, sharing no code with the library."""
    event, seasons = sales.covariates["event"], len(sales.covariates["event"])
    # It runs in float64, and JAX remembers the precision in which it first saw an array.
    sales, event = Sales(*map(np.copy, sales[:5])), event.copy()
    b = numpyro.sample("b", dist.Normal(CENTRES.copy(), SPREADS.copy()))
    dispersion = numpyro.sample("demand_dispersion", DISPERSION)
    level_scale = numpyro.sample("level_scale", dist.HalfNormal(LEVEL_SCALE))
    drift_scale = numpyro.sample("drift_scale", dist.HalfNormal(DRIFT_SCALE))
    own, steps = numpyro.sample("noise", dist.Normal(jnp.zeros((2, seasons))))
    level = level_scale * own + drift_scale * (steps.cumsum() - steps[0])
    numpyro.deterministic("season_level", level)
    linked = log_mean(b, sales.period, sales.price, event[sales.season]) + level[sales.season]
    counts = np.arange(sales.count.max() + 1)  # as a table, which spares most of the lgamma calls
    orderings = gammaln(counts + dispersion) - gammaln(dispersion) - gammaln(counts + 1.0)

    def log_pmf(count: np.ndarray, linked: jax.Array) -> jax.Array:
        spread = jnp.log(dispersion + jnp.exp(linked))
        return (
            orderings[count]
            + count * (linked - spread)
            + dispersion * (jnp.log(dispersion) - spread)
        )

    cut = sales.censored
    below = jnp.exp(log_pmf(counts[:, None], linked[cut])) * (counts[:, None] < sales.count[cut])
    whole = log_pmf(sales.count[~cut], linked[~cut])
    numpyro.factor("sales", whole.sum() + jnp.log1p(-below.sum(axis=0)).sum())


def with_levels(market: jaxrm.Market, scale: float) -> SeasonalMarket:
    """Poisson demand about a market's mean, times a hidden lognormal level."""
    mean = np.asarray(market.mean)

    def draw(key: jax.Array, season: jax.Array) -> Season:
        return Season(dist.Poisson(mean * jnp.exp(scale * jax.random.normal(key))))

    return SeasonalMarket(market.problem, draw)


def awkward_markets() -> dict[str, SeasonalMarket]:
    return {name: with_levels(each, 0.25) for name, each in regret_markets.awkward().items()}


def network_market() -> SeasonalMarket:
    return with_levels(
        jaxrm.markets.named("ferreira-exponential", periods=8, stock=[9, 15, 21]), 0.5
    )


def own_market() -> SeasonalMarket:
    """One whose demand has the form of MODEL."""

    def draw(key: jax.Array, season: jax.Array) -> Season:
        event = (season % 4 == 1) * 1.0
        linked = log_mean(np.array([1.3, 0.5, 0.4, 0.6]), *PROBLEM.grid(), event)
        mean = jnp.exp(linked + 0.4 * jax.random.normal(key))
        return Season(dist.NegativeBinomial2(mean, 8.0), {"event": event})

    return SeasonalMarket(PROBLEM, draw)


def other_markets() -> dict[str, SeasonalMarket]:
    """Markets unlike the named ones. Never tune on these."""
    problem = jaxrm.Problem(prices=np.geomspace(20, 80, 8), periods=16, stock=45)
    t, p = (np.asarray(each) for each in problem.grid())
    rush = 9 * (1 + 2 * np.exp((t - 16) / 2.5)) * np.exp(-p / 28)

    def market(draw: Callable[..., Season], **rest: float) -> SeasonalMarket:
        return SeasonalMarket(problem, draw, **rest)

    def wide(key: jax.Array, season: jax.Array) -> Season:
        return Season(dist.Poisson(rush * jnp.exp(0.6 * jax.random.normal(key))))

    def business(key: jax.Array, season: jax.Array) -> Season:
        share, level = jax.random.normal(key, (2,))
        mean = rush * jnp.exp(0.3 * share * (p - 30) / 28 + 0.2 * level)
        return Season(dist.NegativeBinomial2(mean, 6.0), {"business": 50 + 12 * share})

    def weather(key: jax.Array, season: jax.Array) -> Season:
        first, second = jax.random.split(key)
        rain = jax.random.bernoulli(first, 0.3, (16, 1)).astype(float)
        mean = rush * jnp.exp(0.25 - 0.9 * rain + 0.2 * jax.random.normal(second))
        return Season(dist.Poisson(mean), {"rain": rain})

    def useless(key: jax.Array, season: jax.Array) -> Season:
        noise = jax.random.normal(key, (13,))
        mean = rush * jnp.exp(0.3 * noise[0])
        return Season(dist.NegativeBinomial2(mean, 3.0), {"noise": noise[1:]})

    def aircraft(key: jax.Array, season: jax.Array) -> Season:
        angle = 2 * np.pi * season / 52
        year = jnp.stack([jnp.sin(angle), jnp.cos(angle)])
        mean = rush * jnp.exp(0.5 * year[0] + 0.2 * jax.random.normal(key))
        return Season(dist.Poisson(mean), {"year": year}, stock=30 + 15 * (season % 3))

    def growth(key: jax.Array, season: jax.Array) -> Season:
        mean = rush * jnp.exp(season / 130 - 0.7 + 0.1 * jax.random.normal(key))
        return Season(dist.Poisson(mean))

    def surge(key: jax.Array, season: jax.Array) -> Season:
        shift = jnp.where((season >= 60) & (season < 140), 0.6, -0.2)
        return Season(dist.Poisson(rush * jnp.exp(shift + 0.05 * jax.random.normal(key))))

    return {
        "wide levels": market(wide),
        "a covariate on price": market(business),
        "a covariate per period": market(weather),
        "twelve useless covariates": market(useless),
        "time of year, varying stock": market(aircraft),
        "steady growth": market(growth),
        "a surge that ends": market(surge),
    }
