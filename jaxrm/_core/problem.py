"""What the seller knows before the first season: prices, periods and stock."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrm._core import checks

MAX_STOCK = 10**9
MAX_PERIODS = 10**6
MAX_CELLS = 10**7  # periods × offers × products
MAX_PRICE = 1e15  # revenue and its sums stay inside float32
CLOSED = -1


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

    Example:
        >>> Problem(prices=[4, 5, 6], periods=10, stock=50)
        Problem(prices=[4, 5, 6], periods=10, stock=50)
    """

    prices: Float[Any, "K *M"]
    periods: int
    stock: Int[Any, "*R"]
    usage: Int[Any, "M R"] | None

    def __init__(self, *, prices: Any, periods: int, stock: Any, usage: Any = None) -> None:
        prices = checks.numeric_array("prices", prices)
        periods = checks.whole_number("periods", periods, most=MAX_PERIODS)
        stock = checks.whole_array("stock", stock, MAX_STOCK)
        usage = None if usage is None else checks.whole_array("usage", usage, MAX_STOCK)
        _check_shapes(prices, stock, usage)
        if prices.max() > MAX_PRICE:
            raise ValueError(f"prices are limited to {MAX_PRICE:g}; use a larger unit of money")
        if periods * prices.size > MAX_CELLS:
            raise ValueError(
                f"periods × prices is limited to {MAX_CELLS:,}; lower one from "
                f"{periods:,} × {prices.size:,}"
            )
        vars(self).update(prices=prices, periods=periods, stock=stock[()], usage=usage)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the grid: (T, K), or (T, K, M) for several products."""
        return (self.periods, *self.prices.shape)

    def grid(self) -> tuple[Float[Array, "T K *M"], Float[Array, "T K *M"]]:
        """The period, from 1 to T, and the price of every cell."""
        period = np.arange(1.0, self.periods + 1).reshape(-1, *[1] * self.prices.ndim)
        known = np if isinstance(self.prices, np.ndarray) else jnp
        with jax.ensure_compile_time_eval():
            return (
                jnp.asarray(np.broadcast_to(period, self.shape)),
                jnp.asarray(known.broadcast_to(self.prices, self.shape)),
            )

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a Problem cannot change; make a new one with another {name}")

    def __repr__(self) -> str:
        def show(array: Any) -> str:
            if not isinstance(array, np.ndarray | np.generic):
                return repr(array)
            digits: Any = {"all": "{:.10g}".format}
            text = np.array2string(
                np.asarray(array), separator=", ", threshold=24, formatter=digits
            )
            return " ".join(text.split())

        usage = "" if self.usage is None else f", usage={show(self.usage)}"
        size = f"periods={self.periods}, stock={show(self.stock)}"
        return f"Problem(prices={show(self.prices)}, {size}{usage})"

    def tree_flatten(self) -> tuple[tuple[Any, ...], int]:
        return (self.prices, self.stock, self.usage), self.periods

    @classmethod
    def tree_unflatten(cls, periods: int, leaves: tuple[Any, ...]) -> "Problem":
        problem = object.__new__(cls)  # traced leaves cannot be checked
        vars(problem).update(zip(("prices", "stock", "usage"), leaves, strict=True))
        vars(problem)["periods"] = periods
        return problem


class Observation(NamedTuple):
    """What the seller saw in one period.

    Attributes:
        period: From 1 to T.
        offer: The index of the price offered, or -1 if the period was closed and nothing was seen.
        demand: One number per product. Where `censored`, it is the sales: demand was at least this.
        censored: Whether stock ran out and hid the rest of the demand.
    """

    period: Int[Any, ""]
    offer: Int[Any, ""]
    demand: Int[Any, "*M"]
    censored: Bool[Any, "*M"]


class Setting(NamedTuple):
    """What a policy must know on the host to size its state and to refuse what it cannot do."""

    problem: Problem
    censored: bool
    observations: int  # the most periods it will see
    largest_stock: Int[Any, "*R"]  # over a sweep, so that one compilation serves it all
    largest_count: int


def check_demand_shape(what: str, shape: tuple[int, ...], problem: Problem) -> None:
    """Demand covers the grid, or has one row that all periods share."""
    pooled = (1, *problem.prices.shape)
    if tuple(shape) not in (problem.shape, pooled):
        raise ValueError(
            f"{what} must have the shape of problem.grid(), {problem.shape}, or {pooled} if all "
            f"periods share one demand; it has shape {tuple(shape)}"
        )


def row_of(array: Any, period: Int[Array, ""]) -> Array:
    """The row for a period, from an array whose first axis has length T or 1."""
    if len(array) == 1:
        return array[0]
    return jax.lax.dynamic_index_in_dim(array, period - 1, keepdims=False)


def sellable(stock: Int[Any, " R"], usage: Int[Any, "*M R"]) -> Int[Array, "*M"]:
    """The most units of each product, taken alone, that the stock can supply."""
    return jnp.where(usage > 0, stock // jnp.maximum(usage, 1), MAX_STOCK).min(axis=-1)


def _check_shapes(prices: np.ndarray, stock: np.ndarray, usage: np.ndarray | None) -> None:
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
