"""`solve_lp`: check the input, choose a solver, and report failure as data."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxrm._planning.lp import inputs
from jaxrm._planning.lp.network import solve_network
from jaxrm._planning.lp.single import solve_single

Numbers = ArrayLike | Sequence[Any]


class LPSolution(NamedTuple):
    """What `solve_lp` returns.

    Attributes:
        x: The probability of each offer in each period. What a row lacks of 1 is the probability
            of closing.
        value: The plan's expected revenue, plus temperature times entropy if it is smoothed.
        bid_price: The value of one more unit of stock: a scalar, or one per resource with `usage`.
        converged: False if the input was invalid or the solver fell short of its tolerance. The
            plan is then still finite and feasible, but may not be optimal.
    """

    x: Float[Array, "T K"]
    value: Float[Array, ""]
    bid_price: Float[Array, "*R"]
    converged: Bool[Array, ""]


def solve_lp(
    mean: Numbers,
    prices: Numbers,
    stock: Numbers,
    *,
    start: ArrayLike = 1,
    usage: Numbers | None = None,
    temperature: ArrayLike | None = None,
) -> LPSolution:
    """Plan a season so that expected revenue is largest and expected sales fit the stock.

    Chooses x[t, k] >= 0, the probability of making offer k in period t, to

        maximise    Σ x[t, k] · mean[t, k] · prices[k]
        subject to  Σ x[t, k] · mean[t, k] <= stock       (its dual is the bid price)
                    Σ_k x[t, k] <= 1  in each period

    With `usage`, an offer prices M products at once and each of R resources has a stock row.
    Works under `jit`, `vmap` and `grad`. Derivatives are implicit, cost nothing unless taken, and
    are finite at ties; the value's derivative in stock is the bid price.

    Args:
        mean: Mean demand, [T, K], or [T, K, M] with `usage`.
        prices: [K], or [K, M] with `usage`. Any order; they may repeat.
        stock: Units left, possibly fractional: a scalar, or [R] with `usage`.
        start: The first period to plan, from 1 to T. Earlier rows of `x` are zero. May be traced.
        usage: [M, R], the units of each resource that one unit of each product takes.
        temperature: If given, the objective gains this much revenue per nat of each period's
            entropy (closing counts as a choice), which makes the plan smooth in the inputs. The
            value then exceeds the exact one by at most temperature · T · log(K + 1). May be traced.

    Returns:
        An `LPSolution`. With one resource its bid price is the smallest optimal dual. The exact
        plan never makes an offer that earns nothing.

    Raises:
        ValueError: If shapes disagree, a number is negative or not finite, a product uses no
            resource, or `start` or `temperature` is out of range. Traced numbers cannot be
            checked: a bad one counts as zero and makes `converged` false.

    Example:
        >>> lp = solve_lp([[4.0, 1.0], [4.0, 1.0]], prices=[1, 2], stock=5)
        >>> round(float(lp.value), 3), round(float(lp.bid_price), 3)
        (6.0, 0.667)
    """
    dtype = inputs.float_type(mean, prices, stock, usage)
    given = {"mean": mean, "prices": prices, "stock": stock}
    given |= {} if usage is None else {"usage": usage}
    arrays = {name: inputs.as_array(name, value) for name, value in given.items()}
    inputs.check_shapes(arrays["mean"], arrays["prices"], arrays["stock"], arrays.get("usage"))
    for name, array in arrays.items():
        inputs.check_amounts(name, array, dtype)
    inputs.check_usage(arrays.get("usage"))
    start = inputs.as_array("start", start)
    inputs.check_start(start, len(arrays["mean"]))
    if temperature is not None:
        arrays["temperature"] = inputs.as_array("temperature", temperature)
        inputs.check_temperature(arrays["temperature"])
    return _solve(start, **{name: array.astype(dtype) for name, array in arrays.items()})


def _cleaned(array: Array, limit: ArrayLike) -> tuple[Array, Bool[Array, ""]]:
    """The array with zeros for whatever is NaN or outside [0, limit], and whether nothing was."""
    valid = (array >= 0) & (array <= limit)
    return jnp.where(valid, array, 0), valid.all()


@jax.jit
def _solve(
    start: Int[Array, ""],
    mean: Float[Array, "T K *M"],
    prices: Float[Array, "K *M"],
    stock: Float[Array, "*R"],
    usage: Float[Array, "M R"] | None = None,
    temperature: Float[Array, ""] | None = None,
) -> LPSolution:
    periods, largest = len(mean), jnp.finfo(mean.dtype).max
    planned = jnp.arange(1, periods + 1) >= start
    mean = jnp.where(planned.reshape(-1, *[1] * prices.ndim), mean, 0)
    prices, prices_valid = _cleaned(prices, largest)
    stock, stock_valid = _cleaned(stock, largest)
    valid = prices_valid & stock_valid & (start >= 1) & (start <= periods)
    heaviest = prices.max()
    if usage is not None:
        usage, usage_valid = _cleaned(usage, largest)
        heaviest, valid = jnp.maximum(heaviest, usage.max()), valid & usage_valid
    # A mean is too large if a season's total could overflow.
    mean, mean_valid = _cleaned(mean, largest / (2 * mean[:, 0].size) / jnp.maximum(heaviest, 1))
    if temperature is not None:
        temperature, temperature_valid = _cleaned(temperature, largest / (2 * mean.size))
        valid &= temperature_valid & (temperature > 0)

    if usage is not None:
        use = jnp.matmul(mean, usage, precision="highest")
        result = solve_network((mean * prices).sum(axis=-1), use, stock, planned, temperature)
    elif temperature is not None:
        result = solve_network(mean * prices, mean[..., None], stock[None], planned, temperature)
    else:
        result = solve_single(mean, prices, stock)
    x, value, bid_price, converged = result
    return LPSolution(x, value, bid_price.reshape(stock.shape), converged & valid & mean_valid)
