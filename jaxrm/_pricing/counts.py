"""A likelihood's probabilities of rows of sales, in float64 on the host.

The Poisson and the negative binomial are written in NumPy, which leaves nothing to compile.
"""

import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to
from scipy import special

from jaxrm._core import pytrees
from jaxrm._model import families
from jaxrm._model.likelihood import Likelihood

Column = Float[np.ndarray, " N"]
Table = Float[np.ndarray, "N Q"]  # each row at several values of its linked mean
Free = Float[np.ndarray, " P"]  # the likelihood's learnt parameters, unconstrained

_BATCH = 4096  # values a compiled call, so that one compilation serves any number of rows
_DISPERSIONS = 1e-3, 1e7


class Counts:
    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        self._in_numpy = isinstance(likelihood, families.Poisson | families.NegativeBinomial)

    def mean(self, linked: Float[np.ndarray, "*N"]) -> Float[np.ndarray, "*N"]:
        if isinstance(self.likelihood, families.Binomial):
            return self.likelihood.largest_count * special.expit(linked)
        return np.exp(np.clip(linked, -34, 34))

    def parameters(self, free: Float[np.ndarray, "*draws P"]) -> dict[str, Any]:
        found = dict(self.likelihood.fixed)
        for index, (name, prior) in enumerate(self.likelihood.learnt.items()):
            if prior.support is constraints.positive:
                found[name] = np.exp(free[..., index])
            else:
                with jax.enable_x64(True), jax.default_device("cpu"):
                    found[name] = np.asarray(biject_to(prior.support)(free[..., index]))
        if isinstance(self.likelihood, families.NegativeBinomial):
            found["dispersion"] = np.clip(found["dispersion"], *_DISPERSIONS)
        return found

    def log_prob(
        self, sales: Column, sold_out: Bool[np.ndarray, " N"], linked: Table, free: Free
    ) -> Table:
        """log P(D = sales), or log P(D >= sales) on a sell-out."""
        table = self.log_pmf(sales, linked, free)
        if sold_out.any():
            table[sold_out] = self.log_tail(sales[sold_out], linked[sold_out], free)
        return table

    def log_pmf(self, sales: Column, linked: Table, free: Free) -> Table:
        count, mean, parameters = sales[:, None], self.mean(linked), self.parameters(free)
        if not self._in_numpy:
            return self._compiled("log_pmf", count, mean, parameters)
        if (size := parameters.get("dispersion")) is None:
            return count * np.log(mean) - mean - special.gammaln(count + 1)
        distinct, which = _distinct(sales)
        orderings = -special.betaln(distinct + 1, size) - np.log(distinct + size)
        mean /= size
        return orderings[which, None] - count * np.log1p(1 / mean) - size * np.log1p(mean)

    def log_tail(self, sales: Column, linked: Table, free: Free) -> Table:
        """log P(D >= sales)."""
        count = np.maximum(sales, 1)[:, None]
        mean, parameters = self.mean(linked), self.parameters(free)
        if not self._in_numpy:
            largest = self.likelihood.largest_count
            tail = self._compiled("log_tail", np.minimum(count, largest), mean, parameters)
            return np.where(sales[:, None] > 0, np.where(count > largest, -np.inf, tail), 0)
        if (size := parameters.get("dispersion")) is None:
            tail = special.gammainc(count, mean)
        else:
            tail = special.betainc(count, size, mean / (mean + size))
        # Where the tail underflows, its first term stands in.
        first_term = self.log_pmf(sales, linked, free)
        log_tail = np.where(tail > 1e-300, np.log(np.maximum(tail, 1e-300)), first_term)
        return np.where(sales[:, None] > 0, log_tail, 0)

    def _compiled(self, method: str, count: Table, mean: Table, parameters: Any) -> Table:
        skeleton, arrays = pytrees.split((self.likelihood, parameters))
        spare = -mean.size % _BATCH
        counts, means = (
            np.pad(each.ravel(), (0, spare), constant_values=1).reshape(-1, _BATCH)
            for each in np.broadcast_arrays(count, mean)
        )
        with jax.enable_x64(True), jax.default_device("cpu"):
            parts = [
                _call(method, skeleton, arrays, *batch) for batch in zip(counts, means, strict=True)
            ]
        return np.array(parts, float).ravel()[: mean.size].reshape(mean.shape)


def _distinct(sales: Column) -> tuple[np.ndarray, np.ndarray]:
    """A short list of counts, and each row's place in it, without sorting."""
    if (top := sales.max(initial=0)) < len(sales):
        return np.arange(top + 1), sales.astype(int)
    return sales, np.arange(len(sales))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _call(method: str, skeleton: pytrees.Skeleton, arrays: Any, count: Any, mean: Any) -> jax.Array:
    likelihood, parameters = skeleton.fill(arrays)
    return getattr(likelihood, method)(count, mean, **parameters)
