"""`Environment`: the selling rules. This is the only place where a sale happens."""

import functools
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxrm._core import checks, counts, rng
from jaxrm._core.arrays import Tensor
from jaxrm._core.compiling import jit_when_eager
from jaxrm._core.problem import (
    CLOSED,
    Observation,
    Problem,
    at_offer,
    has_price_rules,
    offer_shape,
    row_of,
)
from jaxrm._core.pytrees import Node
from jaxrm._core.rationing import has_stock, ration
from jaxrm._core.samplers import AnyMarket, Sampler, sampler_of
from jaxrm._core.terms import kept_share, may_follow
from jaxrm._core.world import Memory, Outcome, Randomness, World

if TYPE_CHECKING:
    import gymnasium

# Streams of a key. Those below MARKET_STREAM are left to the caller, who may use the same key.
MARKET_STREAM, _FIRST_PRODUCT_STREAM = 2, 3
_DEMAND, _CANCELLATIONS, _SHOWS, _NEXT_SEASON, _FIRST_MEMORY, _REACTION = range(6)


class Params(NamedTuple):
    """The numbers of a market, as a pytree."""

    problem: Problem
    sampler: Sampler


Step = tuple[Float[Array, " O"], World, Float[Array, ""], Array, Array, dict[str, object]]


class Environment(Node):
    """A market as pure functions, in the shape of gymnax. `simulate` runs on it.

    An episode is one season of exactly T steps, and the last step opens the next season. An action
    is the index of an offer, or K or -1 to close; with own ladders, there is one for each product.
    The reward is the period's profit. An offer that breaks a price rule sells nothing, and sets
    `info["broke_price_rule"]`.

    The observation is a flat vector: the share of the season that has passed; what may still be
    sold, as a share of the problem's booking limit; under price rules, the last price as a share of
    the top one; and the period's covariates, in the order of their names.

    Args:
        market: Any market. A random one is drawn by `reset`, and lasts until the next `reset`.
        censored: Whether `info["seen"]` holds only sales, and not the demand that went unmet.

    Attributes:
        default_params: The market's numbers. To play another market of the same shapes without
            compiling again, pass its environment's as `params`.

    Example:
        >>> import jaxrm
        >>> env = Environment(jaxrm.markets.named("poisson-falling"))
        >>> obs, world = env.reset(jax.random.key(0))
        >>> obs, world, reward, *_, info = env.step(jax.random.key(1), world, 4)
        >>> bool(reward == 5 * info["sales"]), int(world.period)
        (True, 2)
    """

    def __init__(self, market: AnyMarket, *, censored: bool = False) -> None:
        checks.instance("market", market, AnyMarket, "a jaxrm.Market, or one from jaxrm.markets")
        self.default_params = Params(market.problem, sampler_of(market))
        self.censored = checks.flag("censored", censored)

    def __repr__(self) -> str:
        return f"Environment({self.default_params.problem}, censored={self.censored})"

    @property
    def num_actions(self) -> int:
        """K + 1. With own ladders, each product has that many."""
        return len(self.default_params.problem.prices) + 1

    @jit_when_eager
    def reset(
        self, key: PRNGKeyArray, params: Params | None = None
    ) -> tuple[Float[Array, " O"], World]:
        """The observation and the state as the first season opens."""
        if params is not None:
            return self.replace(default_params=params).reset(key)
        key = rng.subkey(key, MARKET_STREAM)
        memory = self.default_params.sampler.first_memory(rng.subkey(key, _FIRST_MEMORY))
        world = open_season(self, rng.subkey(key, _NEXT_SEASON), jnp.zeros((), int), memory)
        return observation(self, world), world

    def step(
        self, key: PRNGKeyArray, state: World, action: ArrayLike, params: Params | None = None
    ) -> Step:
        """Play a period. Give each step a fresh key.

        Returns:
            The observation, the state, the reward, `terminated`, `truncated` (always false) and
            `info`. That holds "seen", the `Observation` for a policy; the counts "demand", "sales"
            and "cancelled"; after the last period, "bumped" and "unused"; and "broke_price_rule".

        Raises:
            ValueError: If the action is out of range. A traced one cannot be checked, and closes.
        """
        if not checks.is_traced(action):
            action, closing = np.asarray(action), self.num_actions - 1
            if action.dtype.kind in "iu" and ((action < CLOSED) | (action > closing)).any():
                raise ValueError(
                    f"an action must be an offer from 0 to {closing - 1}, or {closing} or -1 to "
                    f"close; this is {checks.shown(action)}"
                )
        env = self if params is None else self.replace(default_params=params)
        return advance(env, key, state, action)[0]

    def gymnasium(self) -> "gymnasium.Env[np.ndarray, np.ndarray]":
        """The same as a Gymnasium environment. It needs the extra `jaxrm[gym]`.

        `reset` goes on to the next season. With a seed, or in mid-season, it starts from the first.
        """
        try:
            from jaxrm._core.gym import GymnasiumEnvironment
        except ImportError as error:
            raise ImportError("the adapter needs Gymnasium: install jaxrm with [gym]") from error
        return GymnasiumEnvironment(
            self.reset, functools.partial(advance, self), self.default_params.problem
        )


def observation(env: Environment, world: World) -> Float[Array, " O"]:
    problem, usual = world.problem, env.default_params.problem
    parts: list[Tensor] = [
        (world.period - 1) / problem.periods,
        world.stock / jnp.maximum(usual.booking_limit, 1),
    ]
    if world.last_offer is not None:
        last_price = at_offer(problem.prices, world.last_offer) * (world.last_offer >= 0)
        parts.append(last_price / jnp.maximum(problem.prices.max(axis=0), 1e-30))
    for _, value in sorted(problem.covariates.items()):
        parts.append(row_of(value, world.period) if jnp.ndim(value) == 2 else value)
    return jnp.concatenate([jnp.ravel(part).astype(float) for part in parts])


@jit_when_eager
def advance(
    env: Environment, key: PRNGKeyArray, state: World, action: ArrayLike
) -> tuple[Step, Float[Array, " O"]]:
    """What `step` returns, and the observation before any new season opens."""
    played, outcome = play_period(env, key, state, action)
    over = played.period > played.problem.periods
    next_key = rng.subkey(rng.subkey(key, MARKET_STREAM, state.period), _NEXT_SEASON)
    world = jax.lax.cond(
        over, lambda: open_season(env, next_key, played.season + 1, played.memory), lambda: played
    )
    info = outcome._asdict()
    step = observation(env, world), world, info.pop("profit"), over, jnp.array(False), info
    return step, observation(env, played)


def environment_of(problem: Problem, sampler: Sampler, censored: bool) -> Environment:
    """For a sampler that was padded to share compiled code with others."""
    return object.__new__(Environment).replace(
        default_params=Params(problem, sampler), censored=censored
    )


def open_season(
    env: Environment, key: PRNGKeyArray, season: Int[Array, ""], memory: Memory
) -> World:
    """Draw what differs in this season, and restore the stock."""
    usual, sampler = env.default_params
    problem, grid, memory = sampler.open_season(usual, key, season, memory)
    return World(
        problem=jax.tree.map(jnp.asarray, problem),
        season=season,
        period=jnp.ones((), int),
        stock=jnp.asarray(problem.booking_limit, int),
        bookings=None if problem.terms is None else jnp.zeros(problem.prices.shape[1:], int),
        last_offer=jnp.full(offer_shape(problem), CLOSED, int)
        if has_price_rules(problem)
        else None,
        demand_grid=grid,
        memory=memory,
    )


def play_period(
    env: Environment, key: PRNGKeyArray, world: World, action: ArrayLike
) -> tuple[World, Outcome]:
    """Make the offer, draw demand, and sell. One key can serve all the periods of a season."""
    problem, period, sampler = world.problem, world.period, env.default_params.sampler
    offer, broke_price_rule = offer_made(world, jnp.asarray(action))
    products = np.arange(problem.prices[0].size).reshape(problem.prices.shape[1:])
    demand_bits, order_bits = rng.bits(key, _FIRST_PRODUCT_STREAM + products, period)
    key = rng.subkey(key, MARKET_STREAM, period)

    random = Randomness(demand_bits, order_bits, rng.subkey(key, _DEMAND))
    stock, demand, sales, sold_out, shown, takings, memory = sampler.sell(world, offer, random)

    # An offer with no stock behind it shows that demand was at least 0, which says nothing.
    censored = (offer >= 0) & ((sold_out & env.censored) | ~shown)
    seen = Observation(period, offer, sales if env.censored else demand, censored)
    revenue, none = (at_offer(problem.prices, offer) * sales).sum(), jnp.zeros_like(sales)
    unused = jnp.where(period == problem.periods, stock, 0)
    if takings is not None:
        revenue, world = takings, world._replace(memory=memory)
    outcome = Outcome(revenue, seen, demand, sales, none, none, unused, broke_price_rule)
    world = world._replace(stock=stock)
    if world.last_offer is not None:
        world = world._replace(last_offer=jnp.where(offer >= 0, offer, world.last_offer))
    if problem.terms is not None:
        world, outcome = _apply_terms(key, world, outcome, order_bits)
    world, outcome = sampler.after_period(rng.subkey(key, _REACTION), world, outcome)
    return world._replace(period=period + 1), outcome


def offer_made(world: World, action: Int[Array, "*M"]) -> tuple[Int[Array, "*M"], Bool[Array, ""]]:
    """The action, or CLOSED where there is no stock or a rule forbids it; and whether one did."""
    problem, shape = world.problem, offer_shape(world.problem)
    if action.shape != shape or not jnp.issubdtype(action.dtype, jnp.integer):
        each = f"{shape[0]} whole numbers, one a product, each" if shape else "one whole number"
        raise ValueError(
            f"an action must be {each} from 0 to {len(problem.prices)}, which closes; this is "
            f"{action.dtype} of shape {action.shape}"
        )

    is_open = (action >= 0) & (action < len(problem.prices))
    if problem.terms is None or world.last_offer is None:
        return jnp.where(is_open & has_stock(problem, world.stock), action, CLOSED).astype(
            int
        ), jnp.array(False)
    # Under price rules an offer counts even with no stock: cancellations may bring some back.
    last_price, price = (at_offer(problem.prices, each) for each in (world.last_offer, action))
    allowed = may_follow(problem.terms, last_price, price)
    forbidden = is_open & (world.last_offer >= 0) & ~(allowed if shape else allowed.all())
    return jnp.where(is_open & ~forbidden, action, CLOSED).astype(int), forbidden.any()


def _apply_terms(
    key: PRNGKeyArray, world: World, outcome: Outcome, order_bits: Array
) -> tuple[World, Outcome]:
    """Let bookings cancel and, after the last period, settle with those who turn up.

    Cancelling does not depend on the price paid, so the expected refund is charged at booking.
    """
    problem, terms = world.problem, world.problem.terms
    assert terms is not None
    assert world.bookings is not None

    def thinned(stream: int, count: Int[Array, "*M"], chance: Tensor) -> Int[Array, "*M"]:
        return counts.binomial(rng.subkey(key, stream), count, chance)

    bookings = world.bookings + outcome.sales
    cancelled = thinned(_CANCELLATIONS, bookings, row_of(jnp.ravel(terms.cancel), world.period))
    bookings -= cancelled
    returned = cancelled if problem.usage is None else cancelled @ problem.usage
    profit = outcome.profit * row_of(kept_share(terms, problem.periods), world.period)
    outcome = outcome._replace(
        profit=profit, cancelled=cancelled, unused=jnp.zeros_like(outcome.unused)
    )

    def settle() -> Outcome:
        shows = thinned(_SHOWS, bookings, terms.show)
        unused, served, _ = ration(problem, jnp.asarray(problem.stock, int), shows, order_bits)
        costs = (terms.unit_cost * served + terms.bump_cost * (shows - served)).sum()
        return outcome._replace(
            profit=profit - costs + (terms.salvage * unused).sum(),
            bumped=shows - served,
            unused=unused,
        )

    outcome = jax.lax.cond(world.period == problem.periods, settle, lambda: outcome)
    return world._replace(stock=world.stock + returned, bookings=bookings), outcome
