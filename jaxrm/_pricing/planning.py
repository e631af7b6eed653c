"""Plan against draws of demand, through the `act` and the planner of `ts_dp`."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxrm._core import pytrees, rng
from jaxrm._core.forecast import TabledForecast
from jaxrm._core.problem import CLOSED, Problem, Setting
from jaxrm._model.forecast import ModelForecast
from jaxrm._planning.dp import lots
from jaxrm._policies.dp_planners import EXACT_UNITS
from jaxrm._policies.recipes import ts_dp
from jaxrm._policies.thompson import PlanningPolicy, PlanningState
from jaxrm._pricing.fit import FileFit

_MOST_DRAWS, _LEVEL_DRAWS = 200, 16
_DRAWN_CELLS = 200_000  # draws × periods × prices, beyond which there are fewer draws
_FEW_UNITS = 32  # tables are padded to this or to EXACT_UNITS, so that stocks share compiled code

Allowed = Bool[np.ndarray, "T K"]


class Plan(NamedTuple):
    """Tables have a column for each of `stocks`, and are filled from the planned period on."""

    offer: int
    value: float
    bid_price: float
    sales: Float[np.ndarray, " K"]  # expected in this period, at each price
    votes: Float[np.ndarray, " K+1"]  # each price's share of draws where it is best, then closing's
    stocks: Int[np.ndarray, " N"]
    offers: Int[np.ndarray, "T N"]


class _Given(PlanningPolicy):
    """Plans against the demand that its state holds."""

    def forecast(
        self, problem: Problem, belief: Any, period: Any, key: PRNGKeyArray
    ) -> tuple[Any, Any]:
        return belief, belief


def average_plan(
    fit: FileFit, problem: Problem, period: int, season: str | None, allowed: Allowed
) -> Plan:
    """The best plan for the posterior's mixture of demand. Its draws are the same on every run."""
    noise = fit.noise(_draws(problem), seed=0)
    return _plan(problem, fit.demand(problem.prices, noise, season), period, allowed)


def drawn_plan(
    fit: FileFit, problem: Problem, period: int, season: str | None, allowed: Allowed, seed: int
) -> Plan:
    """The best plan for one draw. The level is averaged over: any price reveals it as well."""
    noise = np.repeat(exploration(ts_dp()) * fit.noise(1, seed), _LEVEL_DRAWS, axis=0)
    return _plan(problem, fit.demand(problem.prices, noise, season), period, allowed)


def exploration(policy: Any) -> float:
    return 1.0 if policy.exploration is None else float(policy.exploration)


def _draws(problem: Problem) -> int:
    pairs = _DRAWN_CELLS // (2 * problem.periods * len(problem.prices))
    return int(np.clip(2 * pairs, _LEVEL_DRAWS, _MOST_DRAWS))


def _plan(problem: Problem, draws: ModelForecast, period: int, allowed: Allowed) -> Plan:
    stock, count = int(problem.stock), len(draws.mean)
    room = np.int32(_FEW_UNITS if stock <= _FEW_UNITS else max(stock, EXACT_UNITS))
    recipe: Any = ts_dp()
    policy = _Given("", recipe.planner, "period").for_setting(Setting(problem, True, 0, room, 0))
    padded = np.arange(_draws(problem)) % count
    mean, parameters = jax.tree.map(lambda each: each[padded], (draws.mean, draws.parameters))
    skeleton, arrays = pytrees.split((policy, problem, draws.likelihood, mean, parameters))
    chances, votes, shares, values, offers = jax.device_get(
        _decide(skeleton, arrays, count, period, allowed)
    )
    if not (np.isfinite(chances).all() and np.isfinite(values).all()):
        raise ValueError("the fit failed: its draws of demand are not finite; try a tighter prior")
    lot = int(policy.planner._lot(problem))  # type: ignore[attr-defined]
    levels = min((stock + lot // 2) // lot, values.shape[1])
    values = np.pad(values.astype(float), ((0, 1), (1, 0)))
    # The top price is never worse than closing, though rounding can tie them when stock is scarce.
    top = int(np.where(allowed.any(axis=0), problem.prices, 0).argmax())
    offers = np.where((offers == CLOSED) & allowed[:, [top]], top, offers)
    if allowed[period - 1, top]:
        chances = chances if chances.any() else np.arange(len(chances)) == top
        votes = np.append(votes[:-1] + votes[-1] * (np.arange(len(chances)) == top), 0)
    if stock == 0:
        chances, votes = chances * 0, count * (np.arange(len(votes)) == len(chances))
    return Plan(
        offer=int(chances.argmax()) if chances.any() else CLOSED,
        value=float(values[period - 1, levels] * stock / max(levels, 1)),
        bid_price=max(float(np.diff(values[period])[max(levels - 1, 0)]), 0.0),
        sales=np.minimum(shares[:, :levels].sum(axis=1, dtype=float) * lot, stock),
        votes=votes.astype(float) / count,
        stocks=np.append(np.arange(1, levels) * lot, stock)[:levels],
        offers=offers[:, :levels],
    )


@functools.partial(jax.jit, static_argnums=0)
def _decide(skeleton: pytrees.Skeleton, arrays: Any, count: Any, period: Any, allowed: Any) -> Any:
    policy, problem, likelihood, means, parameters = skeleton.fill(arrays)
    planner, key = policy.planner, rng.seed_key(0)
    lot = planner._lot(problem) * 1.0 if planner.coarse else None

    def act(mean: Array, shares: Array) -> Float[Array, " K"]:
        # A price that a guardrail forbids sells nothing, so it is never better than closing.
        state = PlanningState(TabledForecast(mean, shares * allowed[..., None]), None, None)
        return policy.act(problem, state, period, problem.stock, key)[1]

    def add_draw(index: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
        drawn = jax.tree.map(lambda each: each[index], parameters)
        demand = ModelForecast(means[index], drawn, likelihood)
        periods = jnp.arange(1, problem.periods + 1)
        shares = jax.lax.map(lambda each: demand.survival(each, planner.levels, lot), periods)
        chances = act(demand.mean, shares)
        return totals[0] + jnp.append(chances, 1 - chances.sum()), totals[1] + shares / count

    empty = jnp.zeros(len(problem.prices) + 1), jnp.zeros((*problem.shape, planner.levels))
    votes, shares = jax.lax.fori_loop(0, count, add_draw, empty)
    guarded = shares * allowed[..., None]
    tables = lots.solve(
        problem.prices, lambda t: guarded[t - 1], problem.periods, planner.levels, period
    )
    return act(means[0], shares), votes, shares[period - 1], *tables
