"""`solve_lp`: the linear programme of some arrays, or of a market."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxrm._core.arrays import Numbers
from jaxrm._core.choice import Logit
from jaxrm._core.compiling import cached_jit
from jaxrm._core.market import Market, is_sound
from jaxrm._core.problem import updated
from jaxrm._planning.choice import lp as choice_lp
from jaxrm._planning.choice.groups import EXACT_OFFERS
from jaxrm._planning.fluid import FluidProblem
from jaxrm._planning.lp import LPSolution, inputs, solve_arrays


def solve_lp(
    mean: Numbers | Market,
    prices: Numbers | None = None,
    stock: Numbers | None = None,
    *,
    start: ArrayLike = 1,
    usage: Numbers | None = None,
    temperature: ArrayLike | None = None,
    ladders: str = "shared",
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
        mean: Mean demand, [T, K], or [T, K, M] with `usage`. Or a `Market`, which brings its own
            prices, stock, usage, ladders and terms; the value is then a profit, and leaves out any
            price rules. For a `Logit` it is the choice LP, and x is how often each price is shown.
        prices: [K], or [K, M] with `usage`. Any order; they may repeat.
        stock: Units left, possibly fractional: a scalar, or [R] with `usage`. With a market, it
            takes the place of the opening stock.
        start: The first period to plan, from 1 to T. Earlier rows of `x` are zero. May be traced.
        usage: [M, R], the units of each resource that one unit of each product takes.
        temperature: If given, the objective gains this much revenue per nat of each period's
            entropy (closing counts as a choice), which makes the plan smooth in the inputs. The
            value then exceeds the exact one by at most temperature · T · log(K + 1). May be traced.
        ladders: With `usage`. With "own", each product takes one of its own K prices or closes, so
            x is [T, K, M], and the bound on smoothing is M times as large.

    Returns:
        An `LPSolution`. With one resource its bid price is the smallest optimal dual. The exact
        plan never makes an offer that earns nothing. Where plans for one resource tie, the
        plan lowers its price as late as it can, and mixes two prices in one period only.

    Raises:
        ValueError: If shapes disagree, a number is negative or not finite, a product uses no
            resource, or `start` or `temperature` is out of range. Traced numbers cannot be
            checked: a bad one counts as zero and makes `converged` false.

    Example:
        >>> lp = solve_lp([[4.0, 1.0], [4.0, 1.0]], prices=[1, 2], stock=5)
        >>> round(float(lp.value), 3), round(float(lp.bid_price), 3)
        (6.0, 0.667)
    """
    if isinstance(mean, Market):
        if (
            prices is not None
            or usage is not None
            or ladders not in ("shared", mean.problem.ladders)
        ):
            raise ValueError("a market has its own prices, usage and ladders; leave those out")
        lp = _solve_market(mean, stock, start, temperature)
        return lp._replace(converged=lp.converged & is_sound(mean))
    if prices is None or stock is None:
        raise ValueError("solve_lp takes a jaxrm.Market, or mean demand with prices and stock")
    return solve_arrays(
        mean, prices, stock, start=start, usage=usage, temperature=temperature, ladders=ladders
    )


@cached_jit
def _solve_choice(fluid: FluidProblem, choice: Logit, start: ArrayLike) -> LPSolution:
    problem = fluid.problem
    plan = choice_lp.solve_season(
        fluid, choice, fluid.capacity, start, problem.ladders, EXACT_OFFERS
    )
    x = plan.x(len(problem.prices)) if problem.ladders == "own" else plan.chances[..., 0]
    planned = jnp.arange(1, problem.periods + 1) >= start
    x = jnp.where(planned.reshape(-1, *[1] * (x.ndim - 1)), x, 0)
    return LPSolution(x, plan.value + fluid.salvage, plan.bid_price, plan.optimal)


def _solve_market(
    market: Market, stock: Numbers | None, start: ArrayLike, temperature: ArrayLike | None
) -> LPSolution:
    problem, mean = market.problem, market.pooled_mean
    if stock is not None:
        stock = inputs.as_array("stock", stock)
        inputs.check_shapes(mean, problem.prices, stock, problem.usage)
        inputs.check_amounts("stock", stock, inputs.float_type())
        problem = updated(problem, stock=stock)
    start = inputs.as_array("start", start)
    inputs.check_start(start, problem.periods)
    if temperature is not None:
        inputs.check_temperature(inputs.as_array("temperature", temperature))
    fluid = FluidProblem.of(problem)
    if isinstance(market.demand, Logit):
        if temperature is not None:
            raise ValueError("the choice LP cannot be smoothed; leave out temperature")
        return _solve_choice(fluid, market.demand, start)
    if len(mean) > 1 or problem.usage is None or problem.terms is not None:
        lp = fluid.solve_season(market.mean, fluid.capacity, start, temperature)
        return lp._replace(value=lp.value + fluid.salvage)
    # Periods that are alike share the stock equally.
    planned = np.arange(1, problem.periods + 1) >= start
    lp = fluid.solve_period(mean[0], fluid.capacity / planned.sum(), 1, temperature)
    x = jnp.where(planned.reshape(-1, *[1] * (lp.x.ndim - 1)), lp.x, 0)
    return LPSolution(x, lp.value * planned.sum(), lp.bid_price, lp.converged & (start >= 1))
