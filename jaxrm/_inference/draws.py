"""Draw from a belief's state thoroughly, and evaluate any function at the draws."""

import collections
import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from jaxrm._core import rng
from jaxrm._core.compiling import cached_jit
from jaxrm._core.devices import safe_in_batches
from jaxrm._core.problem import Problem
from jaxrm._data.rows import Covariates
from jaxrm._inference import levels, mixture
from jaxrm._inference.base import Diagnostics, FitBased, Inference
from jaxrm._inference.belief import Belief, BeliefState
from jaxrm._inference.laplace import Laplace
from jaxrm._inference.levels import Levels
from jaxrm._inference.target import Target
from jaxrm._model.likelihood import Likelihood, Parameters
from jaxrm._model.model import Fitted
from jaxrm._model.program import Latents

CHAINS = 4
MOST_LEVELS = 10**7  # draws × seasons, beyond which the seasons' levels are not a site
_BRIEF = 3 * 10**7  # draws × (rows + cells)


class Draws(NamedTuple):
    """Each has a first axis over the draws."""

    mean: Float[Array, "N P K *M"]
    parameters: Parameters
    latents: Float[Array, "N D"] | None  # None if the method draws demand directly
    combination: Int[Array, " N"]
    sites: dict[str, Array]


class Drawn(Fitted):
    """A model and its data, with draws from the state of a belief that was prepared from them."""

    demand: Float[np.ndarray, "draw T K *M"]
    sites: dict[str, np.ndarray]
    diagnostics: dict[str, float]

    def __init__(
        self,
        fitted: Fitted,
        belief: Belief,
        state: BeliefState,
        draws: int = 1000,
        seed: int = 0,
        chosen: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        """`chosen` holds the latents and the combination of each draw, if they are known."""
        self.inference: Inference | None = None  # that would fit other rows in the same way
        self.model, self.problem = fitted.model, fitted.problem
        self.history, self.bound = fitted.history, fitted.bound
        self.belief, self.state = belief.replace(fitted=None), jax.device_get(state)
        is_brief = isinstance(belief.parts.method, Laplace) and self._is_brief(draws)
        found = _DRAW[is_brief](
            self.belief, self.state, *self._season(None, None), draws, rng.seed_key(seed), chosen
        )
        self.draws, self.counts = jax.device_get(found)
        self.demand = np.broadcast_to(self.draws.mean, (draws, *self.problem.shape))
        self.sites = dict(self.draws.sites)
        if "season_level" in self.sites and self.belief.has_level:
            self.sites["season_level"] = self.sites["season_level"][:, : self.seasons]
        self.diagnostics = {name: count.item() for name, count in self.counts.report().items()}

    @property
    def likelihood(self) -> Likelihood:
        return self.belief.parts.model.likelihood

    @property
    def doubt(self) -> str | None:
        """Why Laplace may mislead on this prior, if it may."""
        return self.belief.parts.doubt

    @property
    def seasons(self) -> int:
        """The history's, and any later ones up to the last that has rows."""
        blocks, used = getattr(self.state.data, "blocks", None), getattr(self.state.data, "used", 0)
        return max(self.history.seasons, blocks.season[:used].max(initial=0) + 1 if blocks else 1)

    def some(self, count: int | None) -> Int[np.ndarray, " count"]:
        """Evenly spread draws. Default: all."""
        draws = len(self.demand)
        return np.linspace(0, draws - 1, min(count or draws, draws)).astype(int)

    def offered_prices(self) -> Float[np.ndarray, "N M"]:
        """In each row of the history. A product that was closed has NaN."""
        rows, prices = self.history.rows, self.problem.prices.reshape(len(self.problem.prices), -1)
        offer = rows.offer.reshape(len(self.history), math.prod(rows.offer.shape[1:]))
        found = prices[offer, np.arange(prices.shape[1])] if rows.price is None else rows.price
        return np.where(offer < 0, np.nan, np.reshape(found, (len(offer), prices.shape[1])))

    def at_draws(
        self,
        function: Callable[..., PyTree[Array]],
        *arguments: object,
        count: int | None = None,
        prices: ArrayLike | None = None,
        covariates: Mapping[str, ArrayLike] | None = None,
    ) -> PyTree[np.ndarray]:
        """`function(target, latents, *arguments)` at `count` draws, for a season like this one."""
        latents, combination = self.draws.latents, self.draws.combination
        if latents is None:
            raise ValueError(
                f"this needs the latents of each draw, and {self.belief.parts.method} gives none"
            )
        some = self.some(count)
        season = self._season(prices, covariates)
        given = self.belief, self.state, *season, latents[some], combination[some]
        return jax.device_get(_AT_DRAWS[self._is_brief(len(some))](function, *given, arguments))

    def _is_brief(self, draws: int) -> bool:
        """Whether so many draws take less time than optimising their code would."""
        return draws * (len(self.history) + math.prod(self.problem.shape)) <= _BRIEF

    def _season(
        self, prices: ArrayLike | None, covariates: Mapping[str, ArrayLike] | None
    ) -> tuple[Float[np.ndarray, "K *M"], Covariates]:
        """Covariates are centred here, before they are rounded to float32."""
        given = self.problem.covariates | dict(covariates or {})
        known = self.belief.parts.model.known(given, required=False)
        return np.asarray(self.problem.prices if prices is None else prices, float), known


def levels_given(target: Target, latents: Latents) -> Levels | None:
    """Every season's, given one draw of the latents and of the scales."""
    if target.fit is None or (fitted := target.fit.levels) is None:
        return None
    observed = levels.value_of(fitted.observed, latents)[:, None]
    return Levels.of(observed, fitted.weight, target.model.scales(latents[-2:]), target.timeline)


def _target(belief: Belief, state: BeliefState, prices: Array, covariates: Covariates) -> Target:
    problem: Problem = belief.parts.model.problem
    return dataclasses.replace(belief.target(problem, state), prices=prices, covariates=covariates)


def _draw(
    belief: Belief,
    state: BeliefState,
    prices: Array,
    covariates: Covariates,
    count: int,
    key: PRNGKeyArray,
    chosen: tuple[Float[Array, "N D"], Int[Array, " N"]] | None,
) -> tuple[Draws, Diagnostics]:
    target, method = _target(belief, state, prices, covariates), belief.parts.method
    chains = CHAINS if isinstance(method, FitBased) and method.is_exact else 1

    def chain(indices: Int[Array, " N"]) -> tuple[Diagnostics, Draws]:
        own = state.method
        if chains > 1:  # each warms up anew
            start = rng.subkey(key, 2, indices[0])
            own = mixture.each(lambda given, _: method.init(given, start), target, ())
        if isinstance(method, FitBased) and chosen is None:
            own = safe_in_batches(lambda: mixture.each(method.for_posterior, target, own))()
        (_, counts), draws = jax.lax.scan(one, (own, Diagnostics.zeros()), indices)
        return counts, draws

    def one(carry: tuple[PyTree[Array], Diagnostics], index: Array) -> tuple[tuple, Draws]:
        draw_key, own, counts = rng.subkey(key, 1, index), carry[0], Diagnostics()
        if chosen is None:
            sampler = method.thorough() if isinstance(method, FitBased) else method
            own, forecast, counts, which = mixture.sample(sampler, target, own, draw_key)
        else:
            which = chosen[1][index]
            forecast = mixture.one(target, which).forecast(chosen[0][index])
        given, mean, latents = mixture.one(target, which), forecast.mean, forecast.latents
        sites = collections.OrderedDict({} if latents is None else given.model.sites(latents))
        if target.model.combinations is None:
            sites |= method.sites(target, own, draw_key)
        if latents is not None and (seasons := levels_given(given, latents)) is not None:
            level, likelihood = seasons.level, forecast.likelihood
            noise = rng.normal(rng.subkey(draw_key, 6), level.variance.shape)
            drawn = level.mean[:, 0] + jnp.sqrt(level.variance) * noise
            change = drawn[given.season] - given.level.at(latents)  # type: ignore[union-attr]
            mean = likelihood.inverse_link(likelihood.link(mean) + change)
            if count * len(drawn) <= MOST_LEVELS:
                sites["season_level"] = drawn
        counts = carry[1].plus(counts._replace(nonfinite_draws=~forecast.is_finite()))
        return (own, counts), Draws(mean, forecast.parameters, latents, which, sites)

    counts, draws = jax.lax.map(chain, jnp.arange(-(-count // chains) * chains).reshape(chains, -1))
    draws = jax.tree.map(lambda each: each.reshape(-1, *each.shape[2:])[:count], draws)
    return draws, state.diagnostics.plus(jax.tree.map(jnp.sum, counts))


def _at_draws(
    function: Callable[..., PyTree[Array]],
    belief: Belief,
    state: BeliefState,
    prices: Array,
    covariates: Covariates,
    latents: Float[Array, "N D"],
    combination: Int[Array, " N"],
    arguments: tuple,
) -> PyTree[Array]:
    target = _target(belief, state, prices, covariates)
    return jax.lax.map(
        lambda draw: function(mixture.one(target, draw[1]), draw[0], *arguments),
        (latents, combination),
    )


_DRAW, _AT_DRAWS = (
    {False: cached_jit(each), True: cached_jit(each, optimisation=0)} for each in (_draw, _at_draws)
)
