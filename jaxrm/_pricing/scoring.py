"""Score predictions of rows: their log probability, and the coverage of their intervals."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxrm._core.arrays import JitInput
from jaxrm._core.compiling import cached_jit
from jaxrm._inference import reports
from jaxrm._inference.posterior import Posterior
from jaxrm._model.history import History
from jaxrm._model.likelihood import Likelihood

INTERVALS = (0.5, 0.8, 0.95)

_STRATA = (np.arange(32) + 0.5) / 32
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
_BATCH = 2048  # rows a call, so that one compilation serves any number

Column = Float[np.ndarray, " N"]


class Prediction(NamedTuple):
    """For each row, a likelihood whose linked mean is normal."""

    likelihood: Likelihood
    linked: ArrayLike
    variance: ArrayLike
    parameters: Mapping[str, ArrayLike]

    def log_probabilities(self, count: Column) -> tuple[Column, Column]:
        """log P(D = count) and log P(D >= count)."""

        def batches(values: ArrayLike) -> np.ndarray:
            column = np.broadcast_to(np.asarray(values, np.float32), count.shape)
            return np.pad(column, (0, -len(count) % _BATCH), "edge").reshape(-1, _BATCH, 1)

        columns = jax.tree.map(batches, (count, self.linked, self.variance, self.parameters))
        parts = [
            _mixture(self.likelihood, *jax.tree.map(lambda each, i=index: each[i], columns))
            for index in range(len(columns[0]))
        ]
        log_pmf, log_tail = np.concatenate(parts, axis=1, dtype=float)[:, : len(count)]
        return log_pmf, log_tail

    def scores(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Each row's log score, and whether central intervals cover it.

        A count that straddles an interval's end counts by the share of its probability inside. Else
        every interval of small counts would seem too wide.
        """
        log_pmf, log_tail = self.log_probabilities(rows["sales"].to_numpy(float))
        sold_out, below = rows["sold_out"].to_numpy(), -np.expm1(log_tail)
        up_to = np.where(sold_out, 1, below + np.exp(log_pmf))
        found, width = {"log_score": np.where(sold_out, log_tail, log_pmf)}, up_to - below
        for share in INTERVALS:
            low, high = (1 - share) / 2, (1 + share) / 2
            inside = up_to.clip(low, high) - below.clip(low, high)
            whole = (low <= below) & (below <= high)
            covered = np.where(width > 1e-12, inside / np.maximum(width, 1e-12), whole)
            found[f"coverage_{100 * share:.0f}"] = covered
        return pd.DataFrame(found)


@cached_jit
def _mixture(
    likelihood: Likelihood,
    count: Float[Array, "N 1"],
    linked: Float[Array, "N 1"],
    variance: Float[Array, "N 1"],
    parameters: dict[str, Float[Array, "N 1"]],
) -> Float[Array, "2 N"]:
    mean = likelihood.inverse_link(linked + jnp.sqrt(variance) * _NODES)
    count, parameters = jax.tree.map(lambda x: jnp.broadcast_to(x, mean.shape), (count, parameters))
    tail = likelihood.log_tail(jnp.clip(count, 1, likelihood.largest_count), mean, **parameters)
    tail = jnp.where(count > likelihood.largest_count, -jnp.inf, jnp.where(count > 0, tail, 0))
    both = jnp.stack([likelihood.log_pmf(count, mean, **parameters), tail])
    return jax.nn.logsumexp(both, b=_WEIGHTS / _WEIGHTS.sum(), axis=-1)


def predict(posterior: Posterior, history: History, *, held_out: bool) -> Prediction:
    """Each row, from its period, its price and its season's earlier rows.

    A season that was `held_out` is one of the fit's, and starts from its neighbours' drift. Any
    other starts as a season picked at random.
    """
    linked, variance = reports.predicted(posterior, history, held_out)
    return Prediction(posterior.likelihood, linked, variance, reports.parameters(posterior))


def fitted_sales(posterior: Posterior, history: History, stock: Column) -> Column:
    """Each fitted row's expected sales at its season's level, allowing for the stock."""
    linked: JitInput = reports.fitted(posterior, history)
    parameters = reports.parameters(posterior)
    expected = np.array(posterior.likelihood.inverse_link(linked), float)

    def log_tail(some: np.ndarray, count: Column) -> Column:
        at = Prediction(posterior.likelihood, linked[some], 0, parameters)
        return at.log_probabilities(count)[1]

    short = np.flatnonzero(np.isfinite(stock))
    if short.size and (short := short[log_tail(short, stock[short]) > -7]).size:
        # E min(D, n) is the sum of P(D >= j) up to n, taken over equal strata of j.
        counts = np.ceil(stock[short, None] * _STRATA)
        tails = log_tail(short.repeat(len(_STRATA)), counts.ravel()).reshape(counts.shape)
        expected[short] = stock[short] * np.exp(tails).mean(axis=1)
    return expected
