"""What every likelihood shares: recording observations, and the probability of the record."""

import functools
import math

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float, Int, PyTree
from numpyro.distributions.transforms import biject_to

from jaxrm._core import kernels
from jaxrm._core.arrays import JitInput, Tensor
from jaxrm._core.problem import Observation
from jaxrm._core.pytrees import Node
from jaxrm._data.statistics import KahanSum, SellOuts, Statistics

Mean = Float[Array, "*cells"]
Parameters = dict[str, Float[Array, ""]]
_TailInputs = tuple[Mean, Parameters, Mean | None]

# Between these, a mean and its inverse square are finite in float32.
SMALLEST_MEAN, LARGEST_MEAN = 1e-15, 1e15


class Likelihood(Node):
    """A family of distributions on the counts, indexed by its mean.

    A subclass gives `distribution`, `log_pmf`, `log_tail_from` and `log_uncensored`. Each takes
    the values of the fixed and learnt parameters as keywords.
    """

    name: str
    fixed: dict[str, JitInput]
    learnt: dict[str, dist.Distribution]
    largest_count: float = math.inf

    def distribution(self, mean: Mean, **parameters: Array) -> dist.Distribution:
        raise NotImplementedError

    def log_pmf(self, count: Tensor | float, mean: Mean, **parameters: Array) -> Mean:
        raise NotImplementedError

    def log_tail(self, count: Tensor | float, mean: Mean, **parameters: Array) -> Mean:
        """log P(D >= count), for counts of at least 1."""
        log_pmf = self.log_pmf(count, mean, **parameters)
        return self.log_tail_from(log_pmf, count, mean, **parameters)

    def log_tail_from(
        self, log_pmf: Mean, count: Tensor | float, mean: Mean, /, **parameters: Array
    ) -> Mean:
        """The same from `log_pmf` there, which is slow to compile twice."""
        raise NotImplementedError

    def log_uncensored(
        self, statistics: Statistics, mean: Mean, **parameters: Array
    ) -> Float[Array, ""]:
        """The log probability of the uncensored observations, up to a constant."""
        raise NotImplementedError

    def frozen(self) -> "Likelihood":
        """With a user's code as it stands now."""
        return self

    def link(self, mean: Mean) -> Mean:
        """The scale on which a posterior is nearest to Gaussian."""
        return jnp.log(jnp.clip(mean, SMALLEST_MEAN, LARGEST_MEAN))

    def inverse_link(self, linked: Mean) -> Mean:
        return jnp.exp(jnp.clip(linked, -40, 40))

    def unconstrained(self, parameters: Parameters) -> Float[Array, " P"]:
        """The learnt ones, as one vector."""
        values = [biject_to(x.support).inv(parameters[name]) for name, x in self.learnt.items()]
        return jnp.array(values, float)

    def constrained(self, unconstrained: Float[Array, " P"]) -> Parameters:
        """The inverse of `unconstrained`, with the fixed parameters too."""
        return {name: jnp.asarray(value) for name, value in self.fixed.items()} | {
            name: biject_to(prior.support)(unconstrained[index])
            for index, (name, prior) in enumerate(self.learnt.items())
        }

    def information(self, mean: Mean, **parameters: Array) -> Mean | None:
        """One observation's Fisher information on the link, if learnt parameters change it."""
        return None

    def is_exact_at(self, count: ArrayLike) -> ArrayLike:
        """Whether demand of at least `count` can only be `count`."""
        return False

    def pmf_table(self, size: int, mean: Mean, **parameters: Array) -> Float[Array, "*cells size"]:
        """P(D = 0), ..., P(D = size - 1), accurate enough to plan with."""
        return jnp.exp(self.log_pmf(jnp.arange(size, dtype=float), mean[..., None], **parameters))

    def span(self, mean: Mean, **parameters: Array) -> tuple[Mean, Mean]:
        """A range of counts that holds nearly all the probability."""
        variance = self.distribution(mean, **parameters).variance
        most = mean + 7 * jnp.sqrt(variance) + 5 * variance / mean
        return jnp.maximum(mean - 5 * jnp.sqrt(variance), 0), jnp.minimum(most, self.largest_count)

    def __repr__(self) -> str:
        learnt = {name: type(prior).__name__ + "(...)" for name, prior in self.learnt.items()}
        shown = ", ".join(f"{name}={value}" for name, value in (self.fixed | learnt).items())
        return f"{self.name}({shown})"

    def check_possible(self, count: float) -> None:
        if count > self.largest_count:
            raise ValueError(
                f"demand can reach {count:,.0f}, which is impossible under the likelihood {self}: "
                f"its largest count is {self.largest_count:,}"
            )

    def empty(self, shape: tuple[int, ...], sell_outs: int | None) -> Statistics:
        """The statistics of no data, with room for that many different sell-outs."""
        table = None if sell_outs is None else SellOuts.empty(sell_outs)
        return Statistics(
            jnp.zeros(shape, int), KahanSum.zeros(shape), self.empty_extra(shape), table
        )

    def empty_extra(self, shape: tuple[int, ...]) -> PyTree[Array]:
        return None

    def record_extra(
        self, before: Statistics, cell: Array, count: Array, uncensored: Array
    ) -> PyTree[Array]:
        """`extra` after each product's count, where `uncensored`, is added to its flat cell.

        `before` has the exposure and the total of those cells alone.
        """
        return None

    def record(
        self, statistics: Statistics, seen: Observation
    ) -> tuple[Statistics, Int[Array, ""]]:
        """The statistics with one more period, and how many of its counts they could not hold."""
        shape = statistics.exposure.shape
        censored = seen.censored & ~jnp.asarray(self.is_exact_at(seen.demand))
        informative = (seen.offer >= 0) & ~(censored & (seen.demand == 0))
        possible = informative & (seen.demand >= 0) & (seen.demand <= self.largest_count)
        uncensored, count = possible & ~censored, jnp.where(possible, seen.demand, 0)
        cell = flat_cells(shape, seen)

        before, (exposure, total) = kernels.updated_cells(
            (statistics.exposure, statistics.total),
            cell.reshape(count.shape),
            0 if shape[0] == 1 else seen.period - 1,
            uncensored,
            lambda own: (own[0] + 1, own[1].add(count)),
        )
        old = Statistics._make((*jax.tree.map(jnp.ravel, before), *statistics[2:]))
        extra = self.record_extra(old, cell, count.ravel(), uncensored.ravel())

        sell_outs, left_out = statistics.sell_outs, (possible & censored).ravel()
        if sell_outs is not None:
            entries = cell, count.ravel(), left_out
            sell_outs, left_out = jax.lax.scan(lambda held, e: held.add(*e), sell_outs, entries)
        lost = left_out.sum() + (informative & ~possible).sum()
        return Statistics(exposure, total, extra, sell_outs), lost

    def log_history(self, statistics: Statistics, mean: Mean, parameters: Parameters) -> Array:
        """The log probability of all that was recorded, up to a constant."""
        uncensored = self.log_uncensored(statistics, mean, **parameters)
        if statistics.sell_outs is None:
            return uncensored
        return uncensored + self.log_sell_outs(statistics.sell_outs, mean.ravel(), parameters)

    def log_sell_outs(
        self, table: SellOuts, mean: Mean, parameters: Parameters, log_pmf: Mean | None = None
    ) -> Array:
        """The log probability of a table whose cells index `mean`, and `log_pmf` at their stock."""

        def block(inputs: _TailInputs, cell: Array, stock: Array, times: Array) -> Array:
            # Spare entries get harmless numbers: NaN under a mask would still poison gradients.
            mean, parameters, log_pmf = inputs
            given = stock.astype(float), jnp.where(times > 0, mean[cell], 0.5)
            if log_pmf is None:
                return (times * self.log_tail(*given, **parameters)).sum()
            own = jnp.where(times > 0, log_pmf[cell], -2)
            return (times * self.log_tail_from(own, *given, **parameters)).sum()

        # A loop of unknown length has no reverse mode, so it carries its own gradient along.
        @jax.custom_jvp
        def censored(inputs: _TailInputs, table: SellOuts) -> Array:
            return table.total(lambda *entries: block(inputs, *entries), jnp.zeros(()))

        @censored.defjvp
        def _(primals: tuple[_TailInputs, SellOuts], tangents: tuple) -> tuple[Array, Array]:
            inputs, table = primals
            both = functools.partial(jax.value_and_grad(block), inputs)
            value, slope = table.total(both, (jnp.zeros(()), inputs))
            changes = jax.tree.map(lambda a, b: (a * b).sum(), slope, tangents[0])
            return value, jax.tree.reduce(jnp.add, changes)

        return censored((mean, parameters, log_pmf), table)


def flat_cells(shape: tuple[int, ...], seen: Observation) -> Int[Array, " M"]:
    """Where each product of an observation lies in the flattened grid."""
    row = 0 if shape[0] == 1 else seen.period - 1
    products = math.prod(shape[2:])
    return (row * shape[1] + jnp.maximum(seen.offer, 0)) * products + jnp.arange(products)
