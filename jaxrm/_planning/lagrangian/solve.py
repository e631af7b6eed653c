"""`solve_network`: bound a known network market, and price its stock."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxrm._core import checks
from jaxrm._core.choice import Logit
from jaxrm._core.compiling import cached_jit
from jaxrm._core.market import Market, traced_variance, unexpanded
from jaxrm._core.problem import MAX_STOCK, Problem, check_demand_shape, has_price_vectors
from jaxrm._planning import price_vectors
from jaxrm._planning.choice import decomposition
from jaxrm._planning.choice import lp as choice_lp
from jaxrm._planning.choice.groups import EXACT_OFFERS
from jaxrm._planning.fluid import FluidProblem
from jaxrm._planning.lagrangian import network
from jaxrm._planning.lagrangian.bound import bound_in_order
from jaxrm._planning.lagrangian.network import Network
from jaxrm._planning.lagrangian.relaxation import (
    COLD_MOVE,
    WARM_MOVE,
    Fractions,
    Relaxation,
    ValueTables,
    slot_requests,
)
from jaxrm._planning.lp import inputs

MAX_UNITS = 1024
MAX_TABLE = 10**8  # entries of the largest array
_MAX_SEARCH_WORK = 10**9  # terms of one recursion, where the bound was not asked for
_SEARCH_STEPS = 3  # for each unit of stock


class NetworkSolution(NamedTuple):
    """What `solve_network` returns.

    Attributes:
        bound: An upper bound on any policy's expected revenue.
        lp_bound: The bound from the LP, which `bound` is never above. It is the value of
            `solve_lp`, unless one offer prices several products, which can sell out one by one.
        bid_prices: What selling a unit gives up, by [period - 1, resource, units left]. With no
            units left, it is the top price.
        shares: How each fare is divided among its resources, in the form that `warm` reads.
    """

    bound: Float[Array, ""]
    lp_bound: Float[Array, ""]
    bid_prices: Float[Array, "T R N+1"]
    shares: Fractions

    def __repr__(self) -> str:
        bounds = f"bound={self.bound!s}, lp_bound={self.lp_bound!s}"
        return f"NetworkSolution({bounds}, bid prices of shape {np.shape(self.bid_prices)})"


def solve_network(
    market: Market,
    *,
    stock: Int[ArrayLike, " R"] | None = None,
    mean: Float[ArrayLike, "T K M"] | None = None,
    start: int | Int[ArrayLike, ""] = 1,
    warm: NetworkSolution | None = None,
    iterations: int = 20,
) -> NetworkSolution:
    """Bound a network's revenue, and find bid prices that depend on time and stock.

    This is the Lagrangian relaxation of Topaloglu (2009). Each resource is paid a share of its
    products' fares and solves its own dynamic programme, and Adam moves the shares to lower the sum
    of the values. Offer each product the price with the largest (price - bid prices) · mean demand.

    Where customers choose, both bounds are the choice LP's, and each resource pays the others that
    LP's bid prices (Liu and van Ryzin, 2008). `warm` and `iterations` then have no use.

    It works under `jit` and `vmap`: `stock`, `mean`, `start` and `warm` may be traced.

    Args:
        market: The problem and its demand. It may have the terms `unit_cost`, `salvage` and `show`.
        stock: Units left, in place of the opening stock. If traced, it must not exceed that.
        mean: Mean demand, in place of the market's.
        start: The first period to plan. Earlier rows of the bid prices repeat a later one.
        warm: A solution of a like market, whose shares start the search.
        iterations: Of the search. The result is a bound after any number.

    Raises:
        ValueError: If a stock exceeds 1,024 units, or a table 100 million entries.
    """
    problem = checks.instance("market", market, Market, "a jaxrm.Market").problem
    network.refuse_terms(problem, "solve_network")
    iterations = checks.whole_number("iterations", iterations, least=0, most=10**5)
    stock = _checked_stock(problem, stock)
    chooses = isinstance(market.demand, Logit)
    if chooses and mean is not None:
        raise ValueError("a Logit has no one mean demand; give another Market in place of mean=")
    variance = traced_variance(market.demand) if mean is None and not chooses else None
    mean = inputs.as_array("mean", market.pooled_mean if mean is None else mean)
    check_demand_shape("mean", mean.shape, problem)
    inputs.check_amounts("mean", mean, np.dtype("float32"))
    start = inputs.as_array("start", start)
    inputs.check_start(start, problem.periods)
    known = (problem.stock, 0 if checks.is_traced(stock) else stock)
    units = int(max(map(np.max, known)))
    if reason := _too_large(market, units):
        raise ValueError(f"{reason}; use solve_lp, or planners.Lagrangian(), which counts in lots")
    relaxation = _relaxation(market, units)
    if chooses:
        found = _solve_choice(problem, relaxation, market.demand, stock, start)  # type: ignore[arg-type]
        return found._replace(bid_prices=found.bid_prices[..., : units + 1])
    shares = _checked_shares(warm, (*problem.shape[:2], *np.shape(relaxation.incidence.products)))
    demand = unexpanded(market.demand)
    poisson = np.bool_(type(demand) is dist.Poisson or isinstance(demand, dist.GammaPoisson))
    found = _solve(problem, relaxation, mean, variance, stock, start, shares, iterations, poisson)  # type: ignore[arg-type]
    return found._replace(bid_prices=found.bid_prices[..., : units + 1])


def is_affordable(market: Market) -> bool:
    """Whether `solve_network` has a bound of its own for a market, within seconds."""
    problem, units = market.problem, int(np.max(market.problem.stock))
    if isinstance(market.demand, Logit):  # its bound is only the LP's
        return False
    if not network.honours_terms(problem) or _too_large(market, units):
        return False
    relaxation = _relaxation(market, units)
    terms = len(problem.prices) * np.size(relaxation.incidence.products) * relaxation.levels
    return terms * (relaxation.search_steps or problem.periods) <= _MAX_SEARCH_WORK


def _too_large(market: Market, units: int) -> str | None:
    """Why `solve_network` refuses a market with this largest stock, if it does."""
    if units > MAX_UNITS:
        return f"solve_network is limited to {MAX_UNITS:,} units of a resource, not {units:,}"
    relaxation = _relaxation(market, units)
    slots, resources = np.shape(relaxation.incidence.products)
    steps = max(market.problem.periods, relaxation.final_steps or 0)
    entries = steps * resources * max(relaxation.levels, slots * len(market.problem.prices))
    if entries > MAX_TABLE:
        return f"solve_network is limited to tables of {MAX_TABLE:,} entries, not {entries:,}"
    return None


def _checked_stock(problem: Problem, stock: ArrayLike | None) -> Int[ArrayLike, "*R"]:
    if stock is None:
        return problem.stock
    traced = checks.is_traced(stock)
    stock = jnp.asarray(stock) if traced else checks.whole_array("stock", stock, MAX_STOCK)
    if stock.shape != problem.stock.shape:
        raise ValueError(f"stock must have shape {problem.stock.shape}, not {stock.shape}")
    return stock


def _checked_shares(warm: NetworkSolution | None, shape: tuple[int, ...]) -> Fractions | None:
    if checks.instance("warm", warm, NetworkSolution | None, "a result of solve_network") is None:
        return None
    assert warm is not None
    if np.shape(warm.shares) != shape:
        raise ValueError("warm must solve a market with the same periods, ladders and usage")
    return warm.shares


def _relaxation(market: Market, units: int) -> Relaxation:
    problem = market.problem
    if isinstance(market.demand, Logit):
        return decomposition.relaxation(problem, units, market.single_request)
    bernoulli = isinstance(unexpanded(market.demand), dist.BernoulliProbs | dist.BernoulliLogits)
    single = market.single_request or (bernoulli and problem.prices[0].size == 1)
    return Relaxation.of(
        network.relaxed_usage(problem),
        problem.periods,
        units,
        single_request=single and not has_price_vectors(problem),
        steps_a_unit=_SEARCH_STEPS,
    )


@cached_jit
def _solve(
    problem: Problem,
    relaxation: Relaxation,
    mean: Float[Array, "P K *M"],
    variance: Float[Array, "P K *M"] | None,
    stock: Int[Array, "*R"],
    start: Int[Array, ""],
    warm: Fractions | None,
    iterations: int,
    poisson: Bool[Array, ""],
) -> NetworkSolution:
    net = Network.of(problem)
    mean, stock = net.grid(mean), stock.ravel().astype(int)
    classes, _ = net.classes(mean, stock, start)
    first = relaxation.equal_fractions(classes) if warm is None else warm.astype(mean.dtype)
    move = COLD_MOVE if warm is None else WARM_MOVE
    shares = relaxation.improve(classes, stock, first, iterations, move)
    tables, relaxed = relaxation.tables(classes, stock, shares)

    requests = slot_requests(classes, relaxation.incidence)
    if relaxation.final_steps is None:
        relaxed = jnp.where(requests.chance.sum(axis=(1, 2)).max() <= 1 + 2e-4, relaxed, jnp.inf)
    else:
        requests = requests._replace(share=requests.share * shares)
        relaxed = bound_in_order(requests, stock, relaxation.levels, poisson)
    relaxed = jnp.where((stock <= relaxation.levels).all(), relaxed, jnp.inf)

    if net.price_vectors:
        planned = (jnp.arange(1, problem.periods + 1) >= start) * 1.0
        repeats = planned.sum(keepdims=True) if len(mean) == 1 else planned
        season = price_vectors.SeasonArrays(
            mean, net.margins[None], repeats, net.usage, stock * 1.0
        )
        bound = lp_bound = price_vectors.bound(season, variance).value
    else:
        lp = net.lp(mean, stock, start)
        dual = net.dual_bound(mean, stock, start, lp.bid_price)
        lp_bound = jnp.where(lp.converged, lp.value, dual)
        bound = jnp.minimum(relaxed, lp_bound)

    return _solution(problem, stock, bound, lp_bound, tables, shares)


@cached_jit
def _solve_choice(
    problem: Problem,
    relaxation: Relaxation,
    choice: Logit,
    stock: Int[Array, " R"],
    start: Int[Array, ""],
) -> NetworkSolution:
    fluid, margins = FluidProblem.of(problem), Network.of(problem).margins[None]
    fluid = fluid._replace(lasting=None, margins=margins)
    bound = choice_lp.solve_season(fluid, choice, stock, start, "own", EXACT_OFFERS).bound
    classes, _ = decomposition.classes(problem, choice, margins, stock, start)
    shares = relaxation.equal_fractions(classes)
    tables, _ = relaxation.tables(classes, stock.astype(int), shares)
    return _solution(problem, stock, bound, bound, tables, shares)


def _solution(
    problem: Problem,
    stock: Int[Array, " R"],
    bound: Float[Array, ""],
    lp_bound: Float[Array, ""],
    tables: ValueTables,
    shares: Fractions,
) -> NetworkSolution:
    """With the salvage, which the margins had left out."""
    net = Network.of(problem)
    values = jax.vmap(tables.in_period)(jnp.arange(1, problem.periods + 1))
    bids = jnp.maximum(jnp.diff(values), 0) + net.salvage[:, None]
    top = jnp.full((*bids.shape[:2], 1), problem.prices.max(), bids.dtype)
    kept = (net.salvage * stock).sum()
    return NetworkSolution(bound + kept, lp_bound + kept, jnp.dstack([top, bids]), shares)
