"""The LP on arrays: check the input, choose a solver, and report failure as data."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxrm._core import checks, loops
from jaxrm._core.arrays import Numbers
from jaxrm._core.batching import batch_last, batch_max
from jaxrm._core.pytrees import select
from jaxrm._planning.lp import inputs, loopless, ties
from jaxrm._planning.lp.use import DenseUse, LadderUse


class LPSolution(NamedTuple):
    """What `solve_lp` returns.

    Attributes:
        x: The probability of each offer in each period. What a row lacks of 1 is the probability
            of closing. With own ladders it is [T, K, M], and each product closes for itself.
        value: The plan's expected revenue, plus temperature times entropy if it is smoothed.
        bid_price: The value of one more unit of stock: a scalar, or one per resource with `usage`.
        converged: False if the input was invalid or the solver fell short of its tolerance. The
            plan is then still finite and feasible, but may not be optimal.
    """

    x: Float[Array, "T K *M"]
    value: Float[Array, ""]
    bid_price: Float[Array, "*R"]
    converged: Bool[Array, ""]


def solve_arrays(
    mean: Numbers,
    prices: Numbers,
    stock: Numbers,
    *,
    start: ArrayLike = 1,
    usage: Numbers | None = None,
    temperature: ArrayLike | None = None,
    ladders: str = "shared",
) -> LPSolution:
    """`solve_lp` on arrays as a user gives them."""
    own_ladders = checks.one_of("ladders", ladders, ("shared", "own")) == "own"
    if own_ladders and usage is None:
        raise ValueError('ladders="own" is for several products; pass usage=, or leave it out')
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
    arrays["prices"] = arrays["prices"][None]
    floats = {name: array.astype(dtype) for name, array in arrays.items()}
    return _solve(start, **floats, own_ladders=own_ladders)


def solve_margins(
    mean: Float[ArrayLike, "T K *M"],
    margins: Float[ArrayLike, "P K *M"],
    stock: Float[ArrayLike, "*R"],
    *,
    start: ArrayLike = 1,
    usage: Float[ArrayLike, "M R"] | None = None,
    temperature: ArrayLike | None = None,
    ladders: str = "shared",
) -> LPSolution:
    """`solve_lp` on what a sale earns, which may be negative and differ by period. Unchecked."""
    dtype = inputs.float_type(mean, margins, stock, usage)
    mean, margins, stock, usage, temperature = jax.tree.map(
        lambda array: jnp.asarray(array, dtype), (mean, margins, stock, usage, temperature)
    )
    given = start, mean, margins, stock, usage, temperature
    usual = functools.partial(_solve, *given, own_ladders=ladders == "own", signed=True)
    if usage is None and temperature is None and loopless.suits(mean):
        return loops.either(usual, lambda: LPSolution(*loopless.solve(mean, margins, stock, start)))
    return usual()


def solve_columns(
    revenue: Float[Array, "P J C"],
    use: Float[Array, "P J C R"],
    stock: Float[Array, " R"],
    real: Bool[np.ndarray, "J C"],
) -> LPSolution:
    """Each of P · C cells mixes J choices, given by what they earn and use. `x` is [P, J, C].

    The choices that are not `real` are padding, and earn nothing.
    """
    from jaxrm._planning.lp import simplex
    from jaxrm._planning.lp.network import solve_coupled

    periods, choices, cells = revenue.shape
    valid = jnp.isfinite(revenue.sum() + use.sum())
    revenue, use = (
        jnp.where(valid, each, 0).swapaxes(0, 1).reshape(choices, periods * cells, *each.shape[3:])
        for each in (revenue, use)
    )
    stock, stock_valid = _cleaned(stock, jnp.finfo(stock.dtype).max)

    def by_interior_point() -> tuple[Array, ...]:
        return solve_coupled(revenue, DenseUse(use), stock, jnp.ones(periods * cells, bool), None)

    if periods * cells + len(stock) > simplex.MOST_ROWS:
        found = by_interior_point()
    else:
        choice, cell = np.nonzero(np.tile(real, periods))
        x, *rest = simplex.solve(revenue[choice, cell], use[choice, cell], cell, stock)
        quick = jnp.zeros_like(revenue).at[choice, cell].set(x), *rest
        found = jax.lax.cond(
            batch_max(~quick[-1]),
            lambda: select(quick[-1], quick, by_interior_point()),
            lambda: quick,
        )
    x, value, bid, converged = found
    x = x.reshape(choices, periods, cells).swapaxes(0, 1)
    return LPSolution(x, value, bid, converged & valid & stock_valid)


def _cleaned(array: Array, limit: ArrayLike, least: ArrayLike = 0) -> tuple[Array, Bool[Array, ""]]:
    """The array with zeros for whatever is NaN or out of range, and whether nothing was."""
    valid = (array >= least) & (array <= limit)
    return jnp.where(valid, array, 0), valid.all()


def _planned_means(
    mean: Float[Array, "..."], planned: Bool[Array, "T *lanes"], limit: Float[Array, "*lanes"]
) -> tuple[Float[Array, "..."], Bool[Array, "*lanes"]]:
    """`_cleaned` for the means, [T, K, *M, *lanes], of which only planned periods count."""
    mean = jnp.where(jnp.expand_dims(planned, range(1, mean.ndim - limit.ndim)), mean, 0)
    valid = (mean >= 0) & (mean <= limit)
    # Counting by a product is ten times as quick as XLA's `all` on a CPU.
    faults = jnp.where(valid, 0, 1).astype(mean.dtype).reshape(-1, *limit.shape)
    return jnp.where(valid, mean, 0), ties.total(faults) == 0


@jax.custom_jvp
def _planned_means_in_lanes(mean: Array, planned: Array, limit: Array) -> tuple[Array, Array]:
    """In the layout of the search that follows, which saves transposing the means twice."""
    return batch_last(_planned_means)(mean, planned, limit)


_planned_means_in_lanes.defjvp(functools.partial(jax.jvp, _planned_means))


@functools.partial(jax.jit, static_argnames=("own_ladders", "signed"))
def _solve(
    start: Int[Array, ""],
    mean: Float[Array, "T K *M"],
    prices: Float[Array, "P K *M"],
    stock: Float[Array, "*R"],
    usage: Float[Array, "M R"] | None = None,
    temperature: Float[Array, ""] | None = None,
    *,
    own_ladders: bool = False,
    signed: bool = False,
) -> LPSolution:
    # jaxopt is slow to import, and a run that plans by dynamic programming never comes here.
    from jaxrm._planning.lp.network import solve_coupled
    from jaxrm._planning.lp.single import solve_single

    periods, largest = len(mean), jnp.finfo(mean.dtype).max
    planned = jnp.arange(1, periods + 1) >= start
    prices, prices_valid = _cleaned(prices, largest, -largest if signed else 0)
    stock, stock_valid = _cleaned(stock, largest)
    valid = prices_valid & stock_valid & (start >= 1) & (start <= periods)
    heaviest = abs(prices).max()
    if usage is not None:
        usage, usage_valid = _cleaned(usage, largest)
        heaviest, valid = jnp.maximum(heaviest, usage.max()), valid & usage_valid
    # A mean is too large if a season's total could overflow.
    limit = largest / (2 * mean[:, 0].size) / jnp.maximum(heaviest, 1)
    is_single = usage is None and temperature is None
    clean = _planned_means_in_lanes if is_single else _planned_means
    mean, mean_valid = clean(mean, planned, limit)
    if temperature is not None:
        temperature, temperature_valid = _cleaned(temperature, largest / (2 * mean.size))
        valid &= temperature_valid & (temperature > 0)

    if is_single:
        x, value, bid, converged = solve_single(mean, prices, stock)
    elif usage is not None and own_ladders:
        x, value, bid, converged = _own_ladders(mean, prices, stock, usage, planned, temperature)
    else:
        revenue = mean * prices if usage is None else (mean * prices).sum(axis=-1)
        use = mean[..., None] if usage is None else jnp.matmul(mean, usage, precision="highest")
        x, value, bid, converged = solve_coupled(
            revenue.T, DenseUse(use.swapaxes(0, 1)), stock.ravel(), planned, temperature
        )
        x = x.T
    return LPSolution(x, value, bid.reshape(stock.shape), converged & valid & mean_valid)


def _own_ladders(
    mean: Float[Array, "T K M"],
    prices: Float[Array, "P K M"],
    stock: Float[Array, " R"],
    usage: Float[Array, "M R"],
    planned: Bool[Array, " T"],
    temperature: Float[Array, ""] | None,
) -> tuple[Float[Array, "T K M"], Float[Array, ""], Float[Array, " R"], Bool[Array, ""]]:
    from jaxrm._planning.lp.network import solve_coupled

    _, offers, products = mean.shape
    # With one fare a product, it does not matter in which period it sells.
    pooled = offers == 1 and len(prices) == 1 and temperature is None
    demand = mean.sum(axis=0, keepdims=True) if pooled else mean
    revenue, amount = (x.swapaxes(0, 1).reshape(offers, -1) for x in (demand * prices, demand))
    cells = jnp.repeat(planned[-len(demand) :], products)
    x, value, bids, converged = solve_coupled(
        revenue, LadderUse(amount, usage), stock, cells, temperature
    )
    x = x.reshape(offers, -1, products).swapaxes(0, 1)
    return jnp.where(mean > 0, x, 0) if pooled else x, value, bids, converged
