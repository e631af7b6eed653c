"""The true demand that a simulation hides from the seller, and its float64 probabilities."""

import functools
import warnings
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, PRNGKeyArray
from scipy import special

from jaxrm._core import checks, probabilities, rng, tracing
from jaxrm._core.arrays import Numbers, Tensor
from jaxrm._core.choice import Logit
from jaxrm._core.devices import in_float64
from jaxrm._core.frozen import Frozen, freeze, key_type
from jaxrm._core.problem import Problem, check_demand_shape, updated
from jaxrm._core.terms import Terms

MAX_MEAN = 1e8  # draws stay inside int32
_MOST_REQUESTS = 1 + 1e-4  # in a period, with single_request
_NEGLIGIBLE = 1e-14  # the rounding error of a float64 sum of probabilities

Demand: TypeAlias = dist.Distribution | Logit
_Whole = tuple[tuple[int, ...], bytes]  # an array of whole numbers, in a form that can be hashed


@jax.tree_util.register_pytree_node_class
class Market:
    """A problem and its true demand.

    It is a pytree, and may be built from traced numbers. Demand that would have been refused then
    makes `solve_dp`'s values NaN, and `solve_lp`'s `converged` false. The stock, usage and
    overbooking set the size of tables, so they are not among its leaves.

    Args:
        problem: The prices, periods and stock.
        demand: Any numpyro distribution on the counts, with the shape of `problem.grid()`. A
            period axis of length 1 gives every period the same demand. Or a `Logit`.
        single_request: Whether at most one request arrives in a period, as in airline test sets.
            Demand is then a `Logit`, or Bernoulli with the products' largest chances adding up to
            at most 1.
            Default: products' demands are independent.

    Attributes:
        mean: Mean demand, with the shape of `problem.grid()`. For a `Logit`, row k has all products
            at their k-th price.
        pooled_mean: The same with the shape of `demand`, so one row if all periods are alike.

    Example:
        >>> problem = Problem(prices=[1, 2], periods=3, stock=5)
        >>> t, p = problem.grid()
        >>> Market(problem, dist.Poisson(4 / p)).mean[0].tolist()
        [4.0, 2.0]
    """

    def __init__(self, problem: Problem, demand: Demand, *, single_request: bool = False) -> None:
        self.problem = checks.instance("problem", problem, Problem, "a jaxrm.Problem")
        self.single_request = checks.flag("single_request", single_request)
        self.demand = checked_demand(demand, problem, self.single_request)
        if isinstance(self.pooled_mean, np.ndarray):
            _check_mean(self.pooled_mean)
        if single_request and not isinstance(demand, Logit):
            _check_single_request(self)

    @functools.cached_property
    def pooled_mean(self) -> Float[Tensor, "P K *M"]:
        return traced_mean(self.demand) if checks.is_traced(self.demand) else _mean(self.demand)

    @property
    def mean(self) -> Float[Tensor, "T K *M"]:
        mean = self.pooled_mean
        return mean.__array_namespace__().broadcast_to(mean, self.problem.shape)

    def frozen(self) -> "Market":
        """Itself: it holds no function."""
        return self

    def __repr__(self) -> str:
        kind, one = type(unexpanded(self.demand)).__name__, ", one request a period"
        if not checks.is_traced(self.demand):
            kind += f" with means {self.pooled_mean.min():.3g} to {self.pooled_mean.max():.3g}"
        return f"Market({self.problem}, {kind}{one * self.single_request})"

    def tree_flatten(self) -> tuple[tuple[object, ...], tuple]:
        problem = self.problem
        terms = {} if problem.terms is None else dict(vars(problem.terms))
        sizes = map(_hashable, (problem.stock, problem.usage, terms.pop("overbook", None)))
        static = problem.periods, problem.ladders, self.single_request, *sizes
        return (problem.prices, terms, problem.covariates, self.demand), static

    @classmethod
    def tree_unflatten(cls, static: tuple, leaves: tuple) -> "Market":
        (prices, given, covariates, demand), (periods, ladders, single, *sizes) = leaves, static
        stock, usage, overbook = map(_array, sizes)
        market, terms = (
            object.__new__(cls),
            object.__new__(Terms),
        )  # traced leaves cannot be checked
        vars(terms).update(given, overbook=overbook)
        market.problem = updated(
            object.__new__(Problem),
            prices=prices,
            periods=periods,
            stock=stock,
            usage=usage,
            terms=terms if given else None,
            ladders=ladders,
            covariates=covariates,
        )
        market.demand, market.single_request = demand, single
        return market


class RandomMarket:
    """A market drawn anew in each trial, which makes `simulate` measure Bayesian regret.

    Args:
        problem: The prices, periods and stock.
        draw: A function from a JAX key to a demand distribution, as `Market` takes. It is jitted.
        single_request: As for `Market`, where the demand is a `Logit`.
    """

    def __init__(
        self,
        problem: Problem,
        draw: Callable[[PRNGKeyArray], Demand],
        *,
        single_request: bool = False,
    ) -> None:
        self.problem = checks.instance("problem", problem, Problem, "a jaxrm.Problem")
        self.draw = checks.instance("draw", draw, Callable, "a function of a key")
        self.single_request = checks.flag("single_request", single_request)

    def sample(self, key: PRNGKeyArray) -> Market:
        """One market."""
        return Market(
            self.problem,
            self.frozen().draw(rng.as_threefry(key)),
            single_request=self.single_request,
        )

    def frozen(self) -> "RandomMarket":
        """A copy that keeps `draw` as it stands now."""
        if isinstance(self.draw, Frozen):
            return self
        return RandomMarket(
            self.problem, freeze(self.draw, key_type()), single_request=self.single_request
        )

    def __repr__(self) -> str:
        return f"RandomMarket({self.problem})"


def _hashable(array: Tensor | None) -> _Whole | None:
    return None if array is None else (np.shape(array), np.asarray(array, np.int32).tobytes())


def _array(whole: _Whole | None) -> np.ndarray | None:
    return None if whole is None else np.frombuffer(whole[1], np.int32).reshape(whole[0])[()]


def checked_demand(demand: Demand, problem: Problem, single_request: bool = False) -> Demand:
    """A `Logit`, or a distribution with a count for each cell of the grid. It may be traced."""
    if isinstance(demand, Logit):
        return demand.on(problem, single_request)
    checks.instance("demand", demand, dist.Distribution, "a numpyro distribution or a jaxrm.Logit")
    while isinstance(demand, dist.Independent):
        demand = demand.base_dist
    check_demand_shape("demand", demand.shape(), problem)
    _check_counts(demand)
    return demand


def drawn_demand(demand: Demand, problem: Problem, single_request: bool) -> Demand:
    """`checked_demand` for what a user's function returns in the course of a run."""
    if single_request and not isinstance(demand, Logit):
        raise ValueError(
            "single_request needs a jaxrm.Logit here; only a Market takes it otherwise"
        )
    return checked_demand(demand, problem, single_request)


def demand_faults(demand: Demand) -> dict[str, Bool[jax.Array, ""]]:
    """For each thing that can be wrong with traced demand, a message and whether it is."""
    mean = traced_mean(demand)
    found = {
        f"mean demand is not a finite number from 0 to {MAX_MEAN:g}": ~jnp.all(
            (mean >= 0) & (mean <= MAX_MEAN)
        )
    }
    return found | demand.faults() if isinstance(demand, Logit) else found


def is_sound(market: Market) -> Bool[jax.Array, ""] | bool:
    """Whether traced demand passes the checks that known demand has passed."""
    demand = market.demand
    if not checks.is_traced(demand):
        return True
    try:
        faults = [*demand_faults(demand).values()]
    except NotImplementedError:  # a distribution of the user's, with no mean
        return True
    if market.single_request and not isinstance(demand, Logit):
        faults.append(_requests(traced_mean(demand)).max() > _MOST_REQUESTS)
    return ~jnp.stack(faults).any()


def traced_mean(demand: Demand) -> Float[jax.Array, "P K *M"]:
    """Mean demand inside compiled code."""
    if isinstance(demand, Logit):
        return jnp.asarray(demand.mean)
    core = unexpanded(demand)
    if isinstance(core, dist.CategoricalProbs | dist.CategoricalLogits):  # numpyro gives NaN
        mean = core.probs @ jnp.arange(core.probs.shape[-1], dtype=float)
    else:
        mean = core.mean
    return jnp.broadcast_to(jnp.asarray(mean, float), demand.batch_shape)


def traced_variance(demand: dist.Distribution) -> Float[jax.Array, "P K *M"] | None:
    """None if numpyro does not know it."""
    try:
        return jnp.broadcast_to(jnp.asarray(unexpanded(demand).variance, float), demand.batch_shape)
    except NotImplementedError:
        return None


def survival(demand: dist.Distribution, most: int) -> Float[Tensor, "P K *M J"]:
    """P(D >= j) for j = 1, 2, ... up to `most`, or until it is negligible in every cell."""
    if checks.is_traced(demand):
        return jnp.broadcast_to(
            _traced_survival(unexpanded(demand), most), (*demand.batch_shape, most)
        )
    width = 64
    while True:
        table = _survival(unexpanded(demand), np.arange(1, min(width, most) + 1))
        if width >= most or not table[..., -1].max() > _NEGLIGIBLE:
            return np.broadcast_to(table, (*demand.batch_shape, table.shape[-1]))
        width *= 4 if width < 4096 else 2


def unexpanded(demand: dist.Distribution) -> dist.Distribution:
    return unexpanded(demand.base_dist) if isinstance(demand, dist.ExpandedDistribution) else demand


def _float64(value: Numbers) -> np.ndarray:
    return np.asarray(value, np.float64)


def _survival(demand: dist.Distribution, counts: np.ndarray) -> Float[np.ndarray, "*cells J"]:
    def parameter(name: str) -> np.ndarray:
        return _float64(getattr(demand, name))[..., None]

    if type(demand) is dist.Poisson:
        return special.gammainc(counts, parameter("rate"))
    if isinstance(demand, dist.GammaPoisson):
        return special.betainc(counts, parameter("concentration"), 1 / (1 + parameter("rate")))
    if type(demand) is dist.BernoulliProbs:
        return np.where(counts == 1, parameter("probs"), 0)
    if type(demand) is dist.Delta:
        return _float64(parameter("v") >= counts)
    # In float64 the complement of a sum keeps the whole tail, however long it is.
    return np.clip(1 - np.cumsum(_probabilities(demand, counts - 1), axis=-1), 0, 1)


def _traced_survival(demand: dist.Distribution, most: int) -> Float[jax.Array, "*cells J"]:
    counts = jnp.arange(most).reshape(-1, *[1] * len(demand.batch_shape))
    if type(demand) is dist.Poisson:
        log_pmf = probabilities.poisson_log_pmf(counts * 1.0, demand.rate)
    elif isinstance(demand, dist.GammaPoisson):
        dispersion = demand.concentration * 1.0
        log_pmf = probabilities.negative_binomial_log_pmf(counts * 1.0, demand.mean, dispersion)
    elif type(demand) is dist.Delta:
        log_pmf = jnp.where(counts == demand.v, 0, -jnp.inf)
    else:
        inside = demand.support(counts)
        safe = jnp.where(inside, counts, demand.support.feasible_like(counts))
        log_pmf = jnp.where(inside, demand.log_prob(safe), -jnp.inf)
    return jnp.moveaxis(1 - jnp.cumsum(jnp.exp(log_pmf), axis=0), 0, -1)


def _probabilities(demand: dist.Distribution, counts: np.ndarray) -> Float[np.ndarray, "*cells J"]:
    def widen(leaf: ArrayLike) -> jax.Array:
        floating = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        return jnp.asarray(np.asarray(leaf), jnp.float64 if floating else None)

    with in_float64(), tracing.at_once(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Out-of-support")
        wide = jax.tree.map(widen, demand)
        values = jnp.asarray(counts.reshape(-1, *[1] * len(demand.batch_shape)))
        table = jnp.where(wide.support(values), jnp.exp(wide.log_prob(values)), 0)
        table = jnp.broadcast_to(table, (len(counts), *demand.batch_shape))
        return np.moveaxis(np.asarray(table), 0, -1)


def _mean(demand: Demand) -> Float[np.ndarray, "P K *M"]:
    if isinstance(demand, Logit):
        return _float64(jax.tree.map(_float64, demand).mean)
    core = unexpanded(demand)
    with np.errstate(all="ignore"), tracing.at_once():  # terms may be traced
        try:
            mean = _float64(core.mean)
        except NotImplementedError:
            mean = np.array(np.nan)
        if np.isnan(mean).all():  # numpyro gives some distributions, like Categorical, no mean
            table = survival(demand, 2**22 // np.prod(demand.batch_shape) + 64)
            mean = np.where(table[..., -1] < 1e-6, table.sum(axis=-1), np.nan)
    return np.broadcast_to(mean, demand.batch_shape)


def _check_mean(mean: Float[np.ndarray, "P K *M"]) -> None:
    if (wrong := np.argwhere(~((mean >= 0) & (mean <= MAX_MEAN)))).size:
        raise ValueError(
            f"mean demand must be finite and from 0 to {MAX_MEAN:g}; it is "
            f"{mean[tuple(wrong[0])]:g} in period {wrong[0, 0] + 1} at offer {wrong[0, 1]}"
        )


def _requests(mean: Float[Tensor, "P K *M"]) -> Float[Tensor, " P"]:
    return mean.max(axis=1).reshape(len(mean), -1).sum(axis=1)


def _check_single_request(market: Market) -> None:
    core = unexpanded(market.demand)
    if not isinstance(core, dist.BernoulliProbs | dist.BernoulliLogits):
        raise ValueError(
            f"with single_request, demand must be Bernoulli, not {type(core).__name__}"
        )
    if checks.is_traced(mean := market.pooled_mean):
        return
    if (arrivals := _requests(mean)).max() > _MOST_REQUESTS:
        raise ValueError(
            f"with single_request, the chances of a request must add up to at most 1; in period "
            f"{arrivals.argmax() + 1} they add up to {arrivals.max():.4g}"
        )


def _check_counts(demand: dist.Distribution) -> None:
    core = unexpanded(demand)
    least = getattr(core.support, "lower_bound", 0)
    if type(core) is dist.Delta:
        if not checks.is_traced(core.v):
            checks.whole_array("demand", core.v, int(MAX_MEAN))
    elif not core.support.is_discrete or (not checks.is_traced(least) and np.min(least) < 0):
        raise ValueError(
            f"demand must be a distribution on the counts 0, 1, ...; {type(core).__name__} is not"
        )
    if demand.event_shape:
        raise ValueError(f"demand must be independent across cells; {type(core).__name__} is not")
