"""Markets whose seasons differ."""

import copy
import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxrm._core import checks, rng
from jaxrm._core.arrays import Numbers, Tensor
from jaxrm._core.compiling import cached_jit
from jaxrm._core.frozen import Frozen, freeze, key_type
from jaxrm._core.market import Demand, demand_faults, drawn_demand
from jaxrm._core.problem import (
    MAX_STOCK,
    Problem,
    checked_covariates,
    true_demand,
    updated,
    with_true_demand,
)
from jaxrm._core.world import Memory

_Drawn = tuple[dict[str, Tensor], Tensor]  # covariates and stock
_EXAMPLE_SEASONS = 512


class Season(NamedTuple):
    """What a `SeasonalMarket` draws.

    Attributes:
        demand: The season's true demand, as `Market` takes it. The seller never sees it.
        covariates: What the seller knows as the season opens, by name: each a number, a vector [n]
            or a vector per period [T, n].
        stock: The season's opening stock, in whole units. Default: the problem's.
        memory: In a market with memory, what the next season's `draw` gets.
    """

    demand: Demand
    covariates: Mapping[str, Numbers] | None = None
    stock: Numbers | None = None
    memory: Memory = None


class SeasonalMarket:
    """A market that draws each season's demand, covariates and stock.

    Regret is against the optimum of each season's own demand, which no seller can reach.

    Args:
        problem: The prices, periods and usual stock.
        draw: A pure JAX function `draw(key, season)` that returns a `Season`. It gets a fresh key
            each time. `season` counts from 0, and is traced.
        memory: For a market in which one season depends on the last, such as a random walk: the
            first value of any pytree of arrays, or a function from a key to it. `draw` then takes
            it as a third argument, and returns the next value as `Season.memory`.
        single_request: As for `Market`, where the demand is a `Logit`.

    Example:
        >>> import numpyro.distributions as dist
        >>> problem = Problem(prices=[1, 2], periods=3, stock=5)
        >>> def walk(key, season, level):
        ...     mean = jnp.exp(level) * 4 / problem.grid()[1]
        ...     return Season(dist.Poisson(mean), memory=level + 0.1 * jax.random.normal(key))
        >>> SeasonalMarket(problem, walk, memory=0.0)
        SeasonalMarket(Problem(prices=[1, 2], periods=3, stock=5), walk)
    """

    def __init__(
        self,
        problem: Problem,
        draw: Callable[..., Season],
        *,
        memory: Memory = None,
        single_request: bool = False,
    ) -> None:
        self.problem = checks.instance("problem", problem, Problem, "a jaxrm.Problem")
        self.draw = checks.instance("draw", draw, Callable, "a function of a key and the season")
        self.memory, self._name = memory, getattr(draw, "__name__", type(draw).__name__)
        self.single_request = checks.flag("single_request", single_request)
        # Tracing one season reports a faulty `draw` here, and not in the middle of a run.
        jax.eval_shape(lambda key: _play(draw, memory, problem, key, 1, single_request), key_type())

    def frozen(self) -> "SeasonalMarket":
        """A copy that keeps `draw` and `memory` as they stand now."""
        if isinstance(self.draw, Frozen):
            return self
        frozen, key = copy.copy(self), key_type()
        frozen.memory = freeze(functools.partial(first_memory, self.memory), key)
        first = jax.eval_shape(lambda key: frozen.memory(key), key)
        frozen.draw = freeze(self.draw, key, np.zeros((), int), *[first] * (first is not None))
        return frozen

    def __repr__(self) -> str:
        return f"SeasonalMarket({self.problem}, {self._name})"


def first_memory(memory: Memory | Callable[[PRNGKeyArray], Memory], key: PRNGKeyArray) -> Memory:
    """Whole numbers stay whole only in arrays: a plain 0 is taken as a float."""
    value = memory(key) if callable(memory) else memory
    return jax.tree.map(lambda x: jnp.asarray(x, float if type(x) in (int, float) else None), value)


def draw_season(
    draw: Callable[..., Season],
    problem: Problem,
    key: PRNGKeyArray,
    season: Int[Array, ""],
    memory: Memory,
    single_request: bool,
) -> tuple[Problem, Memory]:
    """A season's problem, with its true demand attached, and the memory for the next."""
    drawn = draw(key, season) if memory is None else draw(key, season, memory)
    checks.instance("what draw returns", drawn, Season, "a jaxrm.markets.Season")
    if jax.tree.structure(drawn.memory) != jax.tree.structure(memory):  # type: ignore[operator]
        raise ValueError(
            "Season.memory must have the form of the memory= that SeasonalMarket was given: "
            f"{jax.tree.structure(memory)}, not {jax.tree.structure(drawn.memory)}"
        )
    given = {} if drawn.covariates is None else drawn.covariates
    covariates = problem.covariates | checked_covariates(given, problem.periods)
    stock = problem.stock if drawn.stock is None else jnp.asarray(drawn.stock)
    if stock.shape != problem.stock.shape:
        raise ValueError(
            f"a season's stock must have shape {problem.stock.shape}, not {stock.shape}"
        )
    opened = updated(problem, stock=stock, covariates=covariates)
    following = jax.tree.map(in_type_of, drawn.memory, memory)
    return with_true_demand(opened, drawn_demand(drawn.demand, problem, single_request)), following


def in_type_of(new: Array, old: Array) -> Array:
    if jnp.issubdtype(old.dtype, jax.dtypes.prng_key):
        return new
    if jnp.issubdtype(jnp.result_type(new), jnp.floating) and jnp.issubdtype(
        old.dtype, jnp.integer
    ):
        raise ValueError(
            "the market's memory starts as whole numbers, and becomes fractions; start it as floats"
        )
    return jnp.asarray(new, old.dtype)


def faults(problem: Problem) -> dict[str, Bool[Array, ""]]:
    """For each thing that can be wrong with a drawn season, a message and whether it is."""
    stock = problem.stock
    found = {
        f"the covariate {name!r} is not finite": ~jnp.isfinite(value).all()
        for name, value in problem.covariates.items()
    }
    found[f"the stock is not a whole number from 0 to {MAX_STOCK:,}"] = ~jnp.all(
        (stock >= 0) & (stock <= MAX_STOCK) & (stock % 1 == 0)
    )
    return found | demand_faults(true_demand(problem))


class Examples(NamedTuple):
    """Some seasons of a market, the same on every run."""

    covariates: dict[str, Float[np.ndarray, "seasons ..."]]
    stock: Int[np.ndarray, "seasons *R"]


def examples(market: SeasonalMarket) -> Examples:
    frozen = market.frozen()
    played = _play_compiled(frozen.draw, frozen.memory, market.problem, rng.seed_key(0))
    covariates, stock = jax.device_get(played)
    return Examples(
        {name: np.asarray(values, float) for name, values in covariates.items()},
        np.nan_to_num(stock).clip(0, MAX_STOCK).astype(np.int32),
    )


def _play(
    draw: Callable[..., Season],
    memory: Memory,
    problem: Problem,
    key: PRNGKeyArray,
    seasons: int = _EXAMPLE_SEASONS,
    single_request: bool = False,
) -> _Drawn:
    def step(memory: Memory, season: Int[Array, ""]) -> tuple[Memory, _Drawn]:
        opened, memory = draw_season(
            draw, problem, rng.subkey(key, 1, season), season, memory, single_request
        )
        return memory, (opened.covariates, opened.stock)

    return jax.lax.scan(step, first_memory(memory, key), jnp.arange(seasons))[1]


_play_compiled = cached_jit(_play)
