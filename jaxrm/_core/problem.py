"""What the seller knows before the first season: prices, periods and stock."""

import copy
import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float, Int

from jaxrm._core import checks
from jaxrm._core.arrays import Numbers, Tensor
from jaxrm._core.terms import Terms, check_fit
from jaxrm._core.tracing import at_once

MAX_STOCK = 10**9
MAX_PERIODS = 10**6
MAX_CELLS = 10**7  # periods × offers × products
MAX_PRICE = 1e15  # revenue and its sums stay inside float32
MAX_COVARIATES = 1000  # numbers a period
CLOSED = -1
_LEAVES = ("prices", "stock", "usage", "terms", "covariates", "_true_demand")


@jax.tree_util.register_pytree_node_class
class Problem:
    """A season: the prices on offer, how many periods it lasts, and its opening stock.

    Args:
        prices: The K prices, in any order. For M products, K price vectors: [K, M].
        periods: The number of periods T.
        stock: Whole units at the start of a season. For several products, one number for each
            of R resources.
        usage: For several products, [M, R]: the whole units of each resource that one unit of
            each product takes.
        terms: The seller's costs, cancellations, overbooking and price rules. Default: none.
        ladders: For several products. With "shared", an offer is one of the K price vectors. With
            "own", each product takes one of the K prices in its column, or closes.
        covariates: What is known of this season as it opens, by name: each a number, a vector [n]
            or a vector per period [T, n]. A `SeasonalMarket` fills them in.

    Example:
        >>> Problem(prices=[4, 5, 6], periods=10, stock=50)
        Problem(prices=[4, 5, 6], periods=10, stock=50)
    """

    prices: Float[Tensor, "K *M"]
    periods: int
    stock: Int[Tensor, "*R"]
    usage: Int[Tensor, "M R"] | None
    terms: Terms | None
    ladders: str
    covariates: dict[str, Float[Tensor, "..."]]
    _true_demand: dist.Distribution | None = None

    def __init__(
        self,
        *,
        prices: Numbers,
        periods: int,
        stock: Numbers,
        usage: Numbers | None = None,
        terms: Terms | None = None,
        ladders: str = "shared",
        covariates: Mapping[str, Numbers] | None = None,
    ) -> None:
        if checks.is_traced((stock, usage)):
            raise ValueError(
                "stock and usage set the size of tables, so they cannot be traced; solve_lp and "
                "solve_network take a traced stock=, and solve_dp's tables cover every smaller one"
            )
        traced = checks.is_traced(prices)
        prices = jnp.asarray(prices) * 1.0 if traced else checks.numeric_array("prices", prices)
        periods = checks.whole_number("periods", periods, most=MAX_PERIODS)
        stock = checks.whole_array("stock", stock, MAX_STOCK)
        usage = None if usage is None else checks.whole_array("usage", usage, MAX_STOCK)
        _check_shapes(prices, stock, usage)
        if not traced and prices.max() > MAX_PRICE:
            raise ValueError(f"prices are limited to {MAX_PRICE:g}; use a larger unit of money")
        if periods * prices.size > MAX_CELLS:
            raise ValueError(
                f"periods × prices is limited to {MAX_CELLS:,}; lower one from "
                f"{periods:,} × {prices.size:,}"
            )
        if checks.one_of("ladders", ladders, ("shared", "own")) == "own" and usage is None:
            raise ValueError('ladders="own" is for several products; pass usage=, or leave it out')
        if checks.instance("terms", terms, Terms | None, "a jaxrm.Terms") and terms:
            check_fit(terms, prices, periods, usage)
        vars(self).update(prices=prices, periods=periods, stock=stock[()], usage=usage, terms=terms)
        known = checked_covariates({} if covariates is None else covariates, periods)
        vars(self).update(ladders=ladders, covariates=known)

    @property
    def booking_limit(self) -> Int[Tensor, "*R"]:
        """What may be sold as a season opens: the stock, and any overbooking."""
        return self.stock if self.terms is None else self.stock + self.terms.overbook

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the grid: (T, K), or (T, K, M) for several products."""
        return (self.periods, *self.prices.shape)

    def grid(self) -> tuple[Float[Array, "T K *M"], Float[Array, "T K *M"]]:
        """The period, from 1 to T, and the price of every cell."""
        period = np.arange(1.0, self.periods + 1).reshape(-1, *[1] * self.prices.ndim)
        known = np if isinstance(self.prices, np.ndarray) else jnp
        with at_once():
            return (
                jnp.asarray(np.broadcast_to(period, self.shape)),
                jnp.asarray(known.broadcast_to(self.prices, self.shape)),
            )

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a Problem cannot change; make a new one with another {name}")

    def __repr__(self) -> str:
        parts: dict[str, object] = {
            "prices": self.prices,
            "periods": self.periods,
            "stock": self.stock,
        }
        parts |= {"usage": self.usage, "terms": self.terms, "covariates": self.covariates or None}
        parts["ladders"] = None if self.ladders == "shared" else self.ladders
        shown = (f"{name}={checks.shown(x)}" for name, x in parts.items() if x is not None)
        return f"Problem({', '.join(shown)})"

    def tree_flatten(self) -> tuple[tuple[object, ...], tuple[int, str]]:
        return tuple(getattr(self, name) for name in _LEAVES), (self.periods, self.ladders)

    @classmethod
    def tree_unflatten(cls, static: tuple[int, str], leaves: tuple[object, ...]) -> "Problem":
        problem = object.__new__(cls)  # traced leaves cannot be checked
        vars(problem).update(
            zip(_LEAVES, leaves, strict=True), periods=static[0], ladders=static[1]
        )
        if problem._true_demand is None:  # so that `vars` gives just the arguments
            del vars(problem)["_true_demand"]
        return problem


def updated(problem: Problem, **changes: object) -> Problem:
    """A copy with other attributes. They may be traced, and are not checked."""
    changed = copy.copy(problem)
    vars(changed).update(changes)
    return changed


def with_true_demand(problem: Problem, demand: dist.Distribution | None) -> Problem:
    """A season that carries its distribution of demand, for oracles and for its own optimum."""
    return updated(problem, _true_demand=demand)


def true_demand(problem: Problem) -> dist.Distribution | None:
    """What `with_true_demand` attached, or None. A learner must never read it."""
    return problem._true_demand


def offer_shape(problem: Problem) -> tuple[int, ...]:
    """The shape of a period's offer: (M,) with own ladders, and otherwise ()."""
    return problem.prices.shape[1:] if problem.ladders == "own" else ()


def has_price_vectors(problem: Problem) -> bool:
    """Whether one offer prices several products."""
    return problem.ladders == "shared" and math.prod(problem.prices.shape[1:]) > 1


def has_price_rules(problem: Problem) -> bool:
    return problem.terms is not None and problem.terms.has_price_rules


def at_offer(table: Float[Tensor, "K *M"], offer: Int[Array, "*M"]) -> Float[Array, "*M"]:
    """Each product's entry at one shared offer, or at its own."""
    table = jnp.asarray(table)
    return table[offer] if jnp.ndim(offer) == 0 else table[offer, jnp.arange(len(offer))]


def checked_covariates(
    given: Mapping[str, Numbers], periods: int
) -> dict[str, Float[Tensor, "..."]]:
    """As floats. The shapes of traced ones are checked, and their values are not."""
    found = {}
    for name, value in checks.instance("covariates", given, Mapping, 'like {"event": 1}').items():
        checks.instance("a covariate's name", name, str, "text")
        try:
            array = (jnp if checks.is_traced(value) else np).asarray(value)
            array = array.astype(
                float, **{"casting": "same_kind"} if type(array) is np.ndarray else {}
            )
        except (TypeError, ValueError):
            raise ValueError(
                f"the covariate {name!r} must be numbers, not {value!r}; write a category as a "
                "one-hot vector"
            ) from None
        if array.ndim > 2 or not array.size or (array.ndim == 2 and len(array) != periods):
            raise ValueError(
                f"the covariate {name!r} must be a number, a vector [n] or a vector per period "
                f"[{periods}, n]; it has shape {array.shape}"
            )
        if array.ndim and array.shape[-1] > MAX_COVARIATES:
            raise ValueError(f"the covariate {name!r} is limited to {MAX_COVARIATES:,} numbers")
        if isinstance(array, np.ndarray) and not np.isfinite(array).all():
            raise ValueError(f"the covariate {name!r} is not finite: {checks.shown(array)}")
        found[name] = array
    return dict(sorted(found.items()))


class Observation(NamedTuple):
    """What the seller saw in one period.

    Attributes:
        period: From 1 to T.
        offer: The index of the price offered, or -1 if the period was closed and nothing was seen.
            With own ladders there is one for each product.
        demand: One number per product. Where `censored`, it is the sales: demand was at least this.
        censored: Whether stock ran out and hid the rest of the demand.
        season: Which season the row is of, where several are open. Default: the one being played.
        exposure: What the row's mean demand is scaled by, such as its visitors. Default: 1.
        price: The price charged, where it is not on the ladder. Default: that of `offer`.
    """

    period: Int[Array, ""]
    offer: Int[Array, "*M"]
    demand: Int[Array, "*M"]
    censored: Bool[Array, "*M"]
    season: Int[Array, ""] | None = None
    exposure: Float[Array, "*M"] | None = None
    price: Float[Array, "*M"] | None = None


class Setting(NamedTuple):
    """What is known on the host before a run, so that a policy can size its state or refuse.

    Attributes:
        problem: With concrete numbers. Where seasons differ, its covariates are an example.
        censored: Whether the seller will see only sales.
        seasons: The most seasons that will be played.
        largest_stock: The largest booking limit of any season, and of any case of a sweep, so that
            one compilation serves them all.
        largest_count: The largest demand that can be observed in a period, or 0 if unknown.
        seasons_differ: Whether demand changes from one season to the next.
        covariate_samples: By name, the covariates of some typical seasons, along a first axis.
        single_request: Whether it is known that at most one request arrives in a period.
        substitutes: Whether customers choose among the products. For a planner, whether its
            forecasts will hold a `Logit`.
        reacts: Whether the market reacts within a season, so that covariates change by period.
        ends: Whether `seasons` is the run's length, as in `simulate`, and not only a limit.
    """

    problem: Problem
    censored: bool
    seasons: int
    largest_stock: Int[Tensor, "*R"]
    largest_count: int
    seasons_differ: bool = False
    covariate_samples: Mapping[str, Float[Tensor, "seasons ..."]] = MappingProxyType({})
    single_request: bool = False
    substitutes: bool = False
    reacts: bool = False
    ends: bool = False


def check_demand_shape(what: str, shape: tuple[int, ...], problem: Problem) -> None:
    """Demand covers the grid, or has one row that all periods share."""
    pooled = (1, *problem.prices.shape)
    if tuple(shape) not in (problem.shape, pooled):
        raise ValueError(
            f"{what} must have the shape of problem.grid(), {problem.shape}, or {pooled} if all "
            f"periods share one demand; it has shape {tuple(shape)}"
        )


def row_of(array: Tensor, period: Int[Array, ""] | int) -> Array:
    """The row for a period, from an array whose first axis has length T or 1."""
    if len(array) == 1:
        return array[0]
    return jax.lax.dynamic_index_in_dim(array, period - 1, keepdims=False)


def sellable(stock: Int[Tensor, " R"], usage: Int[Tensor, "*M R"]) -> Int[Array, "*M"]:
    """The most units of each product, taken alone, that the stock can supply."""
    return jnp.where(usage > 0, stock // jnp.maximum(usage, 1), MAX_STOCK).min(axis=-1)


def _check_shapes(prices: Tensor, stock: np.ndarray, usage: np.ndarray | None) -> None:
    if math.prod(prices.shape) == 0:
        raise ValueError("prices is empty; give at least one price")
    if usage is None:
        if prices.ndim != 1:
            raise ValueError(
                f"prices must be a list of numbers, not of shape {prices.shape}; "
                "for several products, pass usage="
            )
        if stock.ndim != 0:
            raise ValueError("stock must be one number; for several resources, pass usage=")
        return
    if prices.ndim != 2:
        raise ValueError(f"with usage, prices must be [offers, products], not {prices.shape}")
    if usage.ndim != 2 or len(usage) != prices.shape[1]:
        raise ValueError(
            f"usage must have shape [{prices.shape[1]} products, resources], not {usage.shape}"
        )
    if stock.shape != usage.shape[1:]:
        raise ValueError(
            f"stock must have one number for each of usage's {usage.shape[1]} resources, "
            f"not shape {stock.shape}"
        )
    if (unused := np.flatnonzero(~usage.any(axis=1))).size:
        raise ValueError(f"product {unused[0]} uses no resource: its row of usage is all zero")
