"""A market shared with a rival, who is any policy."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxrm._core import checks, rng
from jaxrm._core.arrays import Numbers
from jaxrm._core.environment import Environment, offer_made, open_season, play_period
from jaxrm._core.offers import choose
from jaxrm._core.problem import CLOSED, Observation, Problem, at_offer
from jaxrm._core.pytrees import Node
from jaxrm._core.reactive import ReactiveMarket
from jaxrm._core.seasonal import in_type_of
from jaxrm._core.terms import Terms
from jaxrm._core.type_aliases import Keywords
from jaxrm._core.world import World

Price = Float[Array, ""]
RivalDemand = Callable[[Float[Array, " K"], Price, Int[Array, ""]], dist.Distribution]
_NASH, _MONOPOLY, _CUSTOMERS = 1.472927, 1.924981, 20


def duopoly(
    rival: Any,
    problem: Problem | None = None,
    demand: RivalDemand | None = None,
    *,
    rival_stock: Numbers | None = None,
    seasons: int = 100,
) -> ReactiveMarket:
    """Two sellers of one product each, who set their prices at the same moment.

    Before each period, each sees two covariates of the other: "rival_price", its last price, and
    "rival_closed", which is 1 if it has sold out or was closed. Neither sees the other's sales. The
    rival learns from its own sales, and remembers from season to season.

    Args:
        rival: A `Policy` that is not prepared.
        problem: That of both sellers. Default: the 15 prices and unit cost of Calvano et al.
            (2020), for 50 periods, with stock that does not run out.
        demand: `demand(prices, other_price, period)` gives either seller's numpyro distribution of
            demand at each of its prices. `other_price` is inf while the other is closed. Default:
            Calvano's logit, with utility (2 - price) / 0.25, and a mean of 20 customers a period.
        rival_stock: Default: the problem's.
        seasons: The most that will be played, which sizes the rival's state.
    """
    if not callable(getattr(rival, "prepare", None)) or isinstance(rival, type):
        raise ValueError(f"rival must be a policy, like jaxrm.ts_dp(), not {rival!r}")
    if problem is None:
        spare = 0.1 * (_MONOPOLY - _NASH)
        ladder = np.linspace(_NASH - spare, _MONOPOLY + spare, 15)
        problem = Problem(prices=ladder, periods=50, stock=2000, terms=Terms(unit_cost=1))
    if checks.instance("problem", problem, Problem, "a jaxrm.Problem").usage is not None:
        raise ValueError("in a duopoly each seller has one product; leave out usage")
    demand = checks.instance("demand", demand, Callable | None, "a function") or _calvano
    changed: Keywords = {} if rival_stock is None else {"stock": rival_stock}
    theirs = Problem(**vars(problem) | changed)
    facing = functools.partial(_facing, demand, jnp.asarray(problem.prices))
    ladder = np.asarray(problem.prices, float)
    typical = {
        "rival_closed": np.repeat([0.0, 0, 0, 1], len(ladder)),
        "rival_price": np.tile(ladder, 4),
    }

    # The rival plays in an environment of its own, whose state the duopoly sets in each period.
    unknown = _View._make(map(np.asarray, (ladder.mean(), False, np.inf)))
    mirror = ReactiveMarket(theirs, facing, _unchanged, unknown, covariates=_View.covariates)
    mirror = mirror.replace(typical_covariates=typical)
    prepared = rival.prepare(theirs, seasons=seasons, censored=True, market=mirror)
    other = _Rival(prepared, Environment(mirror, censored=True), unknown)
    market = ReactiveMarket(
        problem,
        functools.partial(_on_view, facing),
        other.update,
        other.start,
        covariates=functools.partial(_on_view, _View.covariates),
        opening=other.opening,
    )
    return market.replace(name=f"against {rival}", most_seasons=seasons, typical_covariates=typical)


class _View(NamedTuple):
    """One seller, as it bears on the other."""

    last_price: Price
    closed: Bool[Array, ""]
    price: Price  # in the coming period, and hidden; inf if there is none

    def covariates(self) -> dict[str, Array]:
        return {"rival_price": self.last_price, "rival_closed": self.closed}

    def after(self, price: Price, sold_out: Bool[Array, ""]) -> "_View":
        was_open = jnp.isfinite(price)
        return _View(jnp.where(was_open, price, self.last_price), sold_out | ~was_open, price)


class _State(NamedTuple):
    view: _View  # of the rival
    world: World  # the rival's, whose memory is its view of the seller
    learnt: PyTree[Array]
    offer: Int[Array, ""]  # the rival's, for the coming period


class _Rival(Node):
    def __init__(self, policy: Any, env: Environment, unknown: _View) -> None:
        self.policy, self.env, self.unknown = policy, env, unknown

    def start(self, key: PRNGKeyArray) -> _State:
        world = open_season(self.env, key, jnp.full((), -1, int), self.unknown)
        learnt = jax.tree.map(jnp.asarray, self.policy.init(world.problem, rng.subkey(key, 0)))
        return _State(self.unknown, world, learnt, jnp.full((), CLOSED, int))

    def opening(self, state: _State, key: PRNGKeyArray) -> _State:
        world = open_season(self.env, key, state.world.season + 1, self.unknown)
        learnt = self.policy.start_season(world.problem, state.learnt, rng.subkey(key, 0))
        return self._decide(_State(self.unknown, world, learnt, state.offer), rng.subkey(key, 1))

    def update(self, state: _State, seen: Observation, key: PRNGKeyArray) -> _State:
        problem = state.world.problem
        sold = (seen.offer >= 0) & ~(seen.censored & (seen.demand == 0))
        price = jnp.where(sold, at_offer(problem.prices, seen.offer), jnp.inf)
        world = state.world._replace(
            period=seen.period, memory=state.world.memory.after(price, seen.censored)
        )
        world, outcome = play_period(self.env, key, world, state.offer)
        learnt = self.policy.observe(problem, state.learnt, outcome.seen)
        state = _State(
            state.view.after(state.view.price, world.stock == 0), world, learnt, state.offer
        )

        def decided() -> _State:
            return jax.tree.map(in_type_of, self._decide(state, rng.subkey(key, 1)), state)

        return jax.lax.cond(seen.period < problem.periods, decided, lambda: state)

    def _decide(self, state: _State, key: PRNGKeyArray) -> _State:
        problem, _, period, stock, *_ = world = state.world
        learnt, chances = self.policy.act(problem, state.learnt, period, stock, rng.subkey(key, 1))
        offer = offer_made(world, choose(problem, chances, key, period)[0])[0]
        price = jnp.where((offer >= 0) & (stock > 0), at_offer(problem.prices, offer), jnp.inf)
        return _State(state.view._replace(price=price), world, learnt, offer)


def _calvano(prices: Float[Array, " K"], other_price: Price, period: Array) -> dist.Distribution:
    own, other = (jnp.exp((2 - price) / 0.25) for price in (prices, other_price))
    return dist.Poisson(_CUSTOMERS * own / (1 + own + other))


def _facing(
    demand: RivalDemand, prices: Float[Array, " K"], view: _View, period: Int[Array, ""]
) -> dist.Distribution:
    return demand(prices, view.price, period)


def _on_view(function: Callable[..., Any], state: _State, *rest: Array) -> Any:
    return function(state.view, *rest)


def _unchanged(view: _View, seen: Observation, key: PRNGKeyArray) -> _View:
    return view
