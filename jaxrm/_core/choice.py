"""`Logit`: customers who choose among the products on offer."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrm._core import checks
from jaxrm._core.arrays import Numbers, Tensor
from jaxrm._core.problem import MAX_CELLS, Problem, row_of

MAX_UTILITY = 50  # weights, and their products with prices, stay inside float32
MAX_ARRIVALS = 1e5  # a period: one in which stock runs out is played customer by customer
_ROUNDING = 1e-4  # by which chances may add up to more than 1

Pattern = tuple[tuple[bool, ...], ...]  # [L, M], in a form that can be hashed


class Customers(NamedTuple):
    """Those of one period. A weight is exp(utility), and not buying has weight 1."""

    arrivals: Float[Array, " L"]
    weights: Float[Array, "L K M"]

    def on_offer(self, offer: Int[Array, " M"]) -> Float[Array, "L M"]:
        """The weights at each product's own offer, and 0 where that is -1."""
        chosen = offer == np.arange(self.weights.shape[1])[:, None]
        return jnp.where(chosen, self.weights, 0).sum(axis=1)

    def sales(self, offer: Int[Array, " M"]) -> Float[Array, " M"]:
        """Expected, while nothing runs out."""
        weights = self.on_offer(offer)
        return ((self.arrivals / (1 + weights.sum(axis=1)))[:, None] * weights).sum(axis=0)


@jax.tree_util.register_pytree_node_class
class Logit:
    """Demand from L segments of customers, who each buy one of the products on offer, or none.

    A customer buys a product with chance exp(utility) / (1 + Σ exp(utility)), where the sum is over
    the products that are open and in stock. Give it to `Market`, or return it from a prior.

    Args:
        arrivals: The mean number of customers, which broadcasts to [T, L]. With `single_request`,
            the chance that the period's one customer is of each segment.
        utility: Of each product at each of its prices, which broadcasts to [T, L, K, M]. Not buying
            has utility 0, and a product that a segment never considers has -inf.
        considers: [L, M], whether each segment ever considers each product. Planners treat segments
            that share no product apart, so give it where the utility is traced. Default: wherever
            a known utility is above -inf.

    Example:
        >>> problem = Problem(prices=[[9, 9]], periods=5, stock=[3], usage=[[1], [1]])
        >>> flights = Logit(arrivals=4, utility=np.log([2, 1])).on(problem)
        >>> flights.sales(1, [0, 0]).tolist(), flights.sales(1, [-1, 0]).tolist()
        ([2.0, 1.0], [0.0, 2.0])
    """

    arrivals: Float[Tensor, "#T L"]
    utility: Float[Tensor, "#T L K M"]
    pattern: Pattern | None
    single_request: bool

    def __init__(
        self, arrivals: Numbers, utility: Numbers, *, considers: Numbers | None = None
    ) -> None:
        self.arrivals, self.utility = _array("arrivals", arrivals, 2), _array("utility", utility, 4)
        self.single_request = False
        _check_values(self.arrivals, self.utility)
        if (
            considers is None
            and isinstance(self.utility, np.ndarray)
            and np.isinf(self.utility).any()
        ):
            considers = np.isfinite(_with_axes(self.utility, 4)).any(axis=(0, 2))
        self.pattern = None if considers is None else _pattern(considers)

    def on(self, problem: Problem, single_request: bool = False) -> Self:
        """The same, checked against a problem, with all its axes. That of periods may be 1 long."""
        if problem.usage is None:
            raise ValueError("a Logit is for several products; give the problem usage=")
        segments = _segments(self, problem)
        grid = segments, *problem.prices.shape
        # One that came out of compiled code has not been checked, and holds float32.
        arrivals = _with_axes(_array("arrivals", self.arrivals, 2), 2)
        utility = _with_axes(_array("utility", self.utility, 4), 4)
        _check_values(arrivals, utility)
        rows = np.broadcast_to(True if self.pattern is None else self.pattern, grid[::2])
        checked = self.tree_unflatten(
            (_pattern(rows), single_request),
            [
                _broadcast(arrivals, (len(arrivals), segments)),
                _broadcast(utility, (len(utility), *grid)),
            ],
        )
        if isinstance(checked.arrivals, np.ndarray):
            _check_arrivals(checked.arrivals.sum(axis=1), single_request)
        return checked

    @property
    def considers(self) -> Bool[np.ndarray, "L M"]:
        return np.array(self.pattern)

    @property
    def weights(self) -> Float[Array, "#T L K M"]:
        return self._weights(self.utility)

    @property
    def mean(self) -> Float[Tensor, "#T K M"]:
        """Expected sales with all products at their k-th price."""
        self._check_axes()
        if isinstance(self.utility, np.ndarray):
            weights: Tensor = np.exp(self.utility) * self.considers[:, None]
        else:
            weights = self.weights
        shares = weights / (1 + weights.sum(axis=3, keepdims=True))
        return (self.arrivals[:, :, None, None] * shares).sum(axis=1)

    def customers(self, period: Int[Array, ""] | int) -> Customers:
        arrivals, utility = (row_of(jnp.asarray(x), period) for x in (self.arrivals, self.utility))
        return Customers(arrivals, self._weights(utility))

    def sales(self, period: Int[Array, ""] | int, offer: Numbers) -> Float[Array, " M"]:
        """Expected sales in a period from 1 to T, at each product's offer; -1 closes it."""
        self._check_axes()
        prices, products = self.utility.shape[2:]
        if not checks.is_traced(period):
            rows = max(len(self.arrivals), len(self.utility))
            checks.whole_number("period", period, most=rows if rows > 1 else MAX_CELLS)
        known = not checks.is_traced(offer)
        if jnp.asarray(offer).shape not in ((), (products,)) or (
            known and not np.isin(offer, range(-1, prices)).all()
        ):
            raise ValueError(
                f"offer must be an index from -1 to {prices - 1} for each of {products} products, "
                f"not {offer!s}"
            )
        return self.customers(period).sales(jnp.asarray(offer))

    def faults(self) -> dict[str, Bool[Array, ""]]:
        """For each check that traced numbers escape, a message and whether they fail it."""
        most = 1 + _ROUNDING if self.single_request else MAX_ARRIVALS
        arrivals, utility = jnp.asarray(self.arrivals), jnp.asarray(self.utility)
        return {
            f"arrivals are negative, or add up to more than {most:,.0f}": (arrivals < 0).any()
            | (arrivals.sum(axis=1) > most).any(),
            f"a utility is NaN or above {MAX_UTILITY}": ~(utility <= MAX_UTILITY).all(),
        }

    def _check_axes(self) -> None:
        if self.pattern is None or (np.ndim(self.arrivals), np.ndim(self.utility)) != (2, 4):
            raise ValueError("this Logit has no problem yet; use its on(problem), or market.demand")

    def _weights(self, utility: Float[Tensor, "*T L K M"]) -> Float[Array, "*T L K M"]:
        # Masked first, so that a utility of -inf has a finite gradient.
        considered = self.considers[:, None] & (utility != -np.inf)
        return considered * jnp.exp(jnp.where(considered, utility, 0).clip(max=MAX_UTILITY))

    def __repr__(self) -> str:
        shapes = np.shape(self.arrivals), np.shape(self.utility)
        return "Logit(arrivals of shape {}, utility of shape {})".format(*shapes)

    def tree_flatten(self) -> tuple[list[Tensor], tuple[Pattern | None, bool]]:
        return [self.arrivals, self.utility], (self.pattern, self.single_request)

    @classmethod
    def tree_unflatten(cls, static: tuple[Pattern | None, bool], leaves: list[Tensor]) -> Self:
        logit = object.__new__(cls)  # traced leaves cannot be checked
        (logit.pattern, logit.single_request), (logit.arrivals, logit.utility) = static, leaves
        return logit


def _array(name: str, value: Numbers, most_axes: int) -> Tensor:
    try:
        array = jnp.asarray(value) * 1.0 if checks.is_traced(value) else np.asarray(value, float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be numbers in a rectangular array, not {value!r}") from None
    if array.ndim > most_axes or not array.size:
        raise ValueError(f"{name} must have numbers on up to {most_axes} axes, not {array.shape}")
    return array


def _pattern(considers: Numbers) -> Pattern:
    rows = _array("considers", considers, 2)
    if not isinstance(rows, np.ndarray) or not np.isin(rows, (0, 1)).all():
        raise ValueError("considers must be known, and true or false for each segment and product")
    return tuple(map(tuple, np.atleast_2d(rows > 0).tolist()))


def _check_values(arrivals: Tensor, utility: Tensor) -> None:
    if isinstance(arrivals, np.ndarray):
        checks.numeric_array("arrivals", arrivals)
    if isinstance(utility, np.ndarray) and (wrong := utility[~(utility <= MAX_UTILITY)]).size:
        raise ValueError(
            f"utility must be a number up to {MAX_UTILITY}, or -inf; found {wrong[0]:g}"
        )


def _with_axes(array: Tensor, axes: int) -> Tensor:
    return array.reshape((1,) * (axes - array.ndim) + array.shape)


def _broadcast(array: Tensor, shape: tuple[int, ...]) -> Tensor:
    return array.__array_namespace__().broadcast_to(array, shape)


def _segments(logit: Logit, problem: Problem) -> int:
    """How many there are. Raises if a shape does not fit the problem."""
    periods, offers, products = problem.shape
    arrays = {"arrivals": (logit.arrivals, ()), "utility": (logit.utility, (offers, products))}
    segments = max(_with_axes(array, 2 + len(rest)).shape[1] for array, rest in arrays.values())
    for name, (array, rest) in arrays.items():
        full = periods, segments, *rest
        axes = "[T, L, K, M]" if rest else "[T, L]"
        if array.ndim == len(full) - 1 and len(array) == periods > 1:
            raise ValueError(
                f"{name} has shape {array.shape}, whose first axis counts segments; write all of "
                f"{axes}: {(periods, 1, *array.shape[1:])} for periods, or {(1, *array.shape)} for "
                "segments"
            )
        if any(n not in (1, m) for n, m in zip(array.shape[::-1], full[::-1], strict=False)):
            raise ValueError(f"{name} must broadcast to {axes}, {full}; it has shape {array.shape}")
    shape = np.shape(logit.pattern or [[True]])
    if shape[0] not in (1, segments) or shape[1] not in (1, products):
        raise ValueError(f"considers must have shape [L, M], {(segments, products)}, not {shape}")
    if len(_with_axes(logit.utility, 4)) * segments * offers * products > MAX_CELLS:
        raise ValueError(f"utility is limited to {MAX_CELLS:,} numbers, on all its four axes")
    return segments


def _check_arrivals(total: Float[np.ndarray, " P"], single_request: bool) -> None:
    found = f"in period {total.argmax() + 1} they add up to {total.max():.6g}"
    if single_request and total.max() > 1 + _ROUNDING:
        raise ValueError(f"with single_request, arrivals are chances, at most 1 in all; {found}")
    if total.max() > MAX_ARRIVALS:
        raise ValueError(f"arrivals are limited to {MAX_ARRIVALS:,.0f} a period; {found}")
