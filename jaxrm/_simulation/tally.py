"""Gather chunks of seasons into the arrays of a result, in float64 on the host.

No number depends on how seasons are cut into chunks, or trials into blocks.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxrm._core.problem import Problem, offer_shape
from jaxrm._core.type_aliases import Json
from jaxrm._inference.base import Diagnostics
from jaxrm._simulation.trial import SeasonRecord, TermCounts

Arrays = dict[str, np.ndarray]
ArraySpecs = dict[str, tuple[tuple[int, ...], np.dtype]]
SHARED = ("benchmark_revenue", "season_benchmarks")  # by all policies, so without their axis
# Sums over trials, so without their axis.
OVER_TRIALS = ("curves", "curves_rest", "benchmark_curves", "benchmark_curves_rest")
_WIDE = np.dtype(np.float64)
_PART_BITS = 28  # in each part of a term, which leaves 25 for the sum over trials
_USUAL_UNITS = 1000  # a period, beyond which stock says little about revenue


def array_specs(problem: Problem, settings: Json) -> ArraySpecs:
    """The shape and type of each array of a result. docs/studies.md says what they hold."""
    real, whole = (np.dtype(jax.dtypes.canonicalize_dtype(kind)) for kind in (float, int))
    policies, trials, seasons = len(settings["policies"]), settings["trials"], settings["seasons"]
    each, has_terms = (policies, trials), problem.terms is not None
    metrics = [f"metric_{name}" for name in settings["metrics"]]
    found: ArraySpecs = {"benchmark_revenue": ((trials,), _WIDE)}
    found["curves"] = found["curves_rest"] = (policies, 4, seasons), _WIDE
    sums = ["total", "left", "sold_out", *["oracle_total"] * settings["split_regret"]]
    sums += ["decision_loss"] * settings["decision_regret"]
    found |= dict.fromkeys([*sums, *TermCounts._fields * has_terms], (each, _WIDE))
    found |= dict.fromkeys(metrics, (each, real))
    for name, zero in Diagnostics()._asdict().items():
        found[name] = each, real if isinstance(zero, float) else whole
    if settings["seasons_differ"]:
        found["benchmark_curves"] = found["benchmark_curves_rest"] = (policies, 3, seasons), _WIDE
    if settings["keep"] != "summary":
        by_season = ["revenue", *["season_decision_losses"] * settings["decision_regret"]]
        by_season += [f"season_{name}" for name in metrics]
        found |= dict.fromkeys(by_season, ((*each, seasons), real))
        if settings["seasons_differ"]:
            found["season_benchmarks"] = (trials, seasons), real
    if settings["keep"] == "periods":
        products = problem.prices.shape[1:]
        tails = dict.fromkeys(("demand", "sales", *["period_cancelled"] * has_terms), products)
        for name, tail in (
            tails | {"offer": offer_shape(problem), "stock": problem.stock.shape}
        ).items():
            found[name] = (*each, seasons, problem.periods, *tail), whole
    return found


class Benchmarks(NamedTuple):
    """A season's, in each trial of a block. Where seasons differ, the trials find their own."""

    kind: str
    revenue: Float[np.ndarray, " N"]
    gap: Float[np.ndarray, " N"]  # down to the optimum, if decision regret is wanted


class BlockTally:
    """One policy's results on one block of trials, up to season `done`.

    Attributes:
        arrays: The result's without the policy axis. Those with a second axis run over seasons.
        chunks: If not None, what was recorded of each season, from which any part can be tallied.
    """

    def __init__(
        self, whole: Arrays, problem: Problem, benchmarks: Benchmarks, *, is_oracle: bool
    ) -> None:
        self.done, self.benchmarks, trials = 0, benchmarks, len(benchmarks.revenue)
        self.chunks: list[Arrays] | None = None
        units = np.clip(problem.stock.sum(dtype=float), 1, _USUAL_UNITS * problem.periods)
        self._usual_revenue = max(float(problem.prices.max()), 1e-30) * units
        names = ["total"] if is_oracle else whole.keys() - {"benchmark_revenue", "oracle_total"}
        self.arrays = {}
        for name in names:
            first, *rest = whole[name].shape[name not in SHARED :]
            shape = (first if name in OVER_TRIALS else trials, *rest)
            blank = np.nan if name.startswith(("metric_", "season_metric_")) else 0
            self.arrays[name] = np.full(shape, blank, whole[name].dtype)
        if "benchmark_curves" in names:
            self.arrays["benchmark_total"] = np.zeros(trials)

    def add(self, count: int, played: SeasonRecord, counters: Diagnostics) -> None:
        """Take in the next `count` seasons. Padding, of trials or of seasons, is dropped."""
        trials = len(self.benchmarks.revenue)
        tables = {name: np.asarray(x)[:trials, :count] for name, x in _tables(played).items()}
        if played.counters is None:  # then the last season's are enough
            tables |= {name: np.asarray(x)[:trials, None] for name, x in counters._asdict().items()}
        self.take(tables)

    def take(self, tables: Mapping[str, np.ndarray]) -> None:
        """The same, from [trial, season] tables by name."""
        arrays, revenue = self.arrays, tables["revenue"]
        seasons = slice(self.done, self.done + revenue.shape[1])
        self.done = seasons.stop
        if self.chunks is not None:
            self.chunks.append({name: _compact(table) for name, table in tables.items()})
        earned = _running_sum(arrays["total"], revenue)
        if "curves" not in arrays:
            return
        for name in arrays.keys() & {"left", "sold_out", *TermCounts._fields}:
            arrays[name] += tables[name].sum(axis=1, dtype=_WIDE)
        kept = dict(tables)
        if "decision_loss" in arrays:
            kept["season_decision_losses"] = tables["decision_loss"] + self.benchmarks.gap[:, None]
            _running_sum(arrays["decision_loss"], kept["season_decision_losses"])
        for name, table in tables.items():
            if name.startswith("metric_") or name in Diagnostics._fields:
                arrays[name][:], kept[f"season_{name}"] = table[:, -1], table
        for name, array in arrays.items():
            if array.ndim > 1 and name in kept:
                array[:, seasons] = kept[name]
        self._add_curves(seasons, earned, tables.get("season_benchmarks"))

    def _add_curves(
        self, seasons: slice, earned: Float[np.ndarray, "N S"], own: Float[np.ndarray, "N S"] | None
    ) -> None:
        numbers = np.arange(seasons.start + 1, seasons.stop + 1)
        if own is None:
            possible = self.benchmarks.revenue[:, None] * numbers
        else:
            possible = _running_sum(self.arrays["benchmark_total"], own)
        share, lost = share_lost(earned, possible), possible - earned
        money = self._usual_revenue * numbers
        moments = {"curves": [(share, 1), (share**2, 1), (lost, money), (lost**2, money**2)]}
        if own is not None:
            products = (possible**2, money**2), (possible * lost, money**2)
            moments["benchmark_curves"] = [(possible, money), *products]
        for name, terms in moments.items():
            sums = np.array([_exact_sums(*each) for each in terms])
            self.arrays[name][:, seasons] = sums[:, 0]
            self.arrays[f"{name}_rest"][:, seasons] = sums[:, 1]

    def filled(self) -> Arrays:
        """Views of the arrays, without the seasons to come."""
        return {name: x[:, : self.done] if x.ndim > 1 else x for name, x in self.arrays.items()}

    def merge_into(self, whole: Arrays, policy: int, rows: Int[np.ndarray, " N"]) -> None:
        if "curves" not in self.arrays:
            whole["oracle_total"][policy, rows] = self.arrays["total"]
            return
        whole["benchmark_revenue"][rows] = self.benchmarks.revenue
        for name, array in self.arrays.items():
            if name in OVER_TRIALS:
                whole[name][policy] += array
            elif name == "benchmark_total":
                whole["benchmark_revenue"][rows] = array / self.done
            else:
                whole[name][rows if name in SHARED else (policy, rows)] = array


def share_lost(
    revenue: Float[np.ndarray, "*N"], possible: Float[np.ndarray, "..."]
) -> Float[np.ndarray, "*N"]:
    """Relative regret. Where nothing could be earned, nothing was lost."""
    return (possible - revenue) / np.where(possible > 0, possible, np.inf)


def _tables(played: SeasonRecord) -> dict[str, jax.Array]:
    found = {name: getattr(played, name) for name in ("revenue", "left", "sold_out")}
    found |= {"season_benchmarks": played.benchmark, "decision_loss": played.decision_loss}
    if played.periods:
        found |= played.periods._asdict()
        found["period_cancelled"] = found.pop("cancelled")
    for group in (played.term_counts, played.counters):
        found |= group._asdict() if group else {}
    found |= {f"metric_{name}": table for name, table in played.metrics.items()}
    return {name: table for name, table in found.items() if table is not None}


def _compact(table: np.ndarray) -> np.ndarray:
    """A copy without the padding behind it. Counts of trouble are mostly zero, and take no room."""
    return table.copy() if table.any() else np.broadcast_to(table.dtype.type(0), table.shape)


def _exact_sums(
    terms: Float[np.ndarray, "N S"], size: Float[np.ndarray, " S"] | float
) -> tuple[Float[np.ndarray, " S"], ...]:
    """Sums over trials in two parts, each on a grid where addition is exact in any order.

    Terms far above their usual `size` make them round as other sums do.
    """
    shift = 1.5 * np.ldexp(1.0, np.frexp(size)[1] + 52 - _PART_BITS)
    coarse = terms + shift
    coarse -= shift
    total, shift = coarse.sum(axis=0), np.ldexp(shift, -_PART_BITS)
    fine = np.subtract(terms, coarse, out=coarse)
    fine += shift
    fine -= shift
    return total, fine.sum(axis=0)


def _running_sum(
    total: Float[np.ndarray, " N"], terms: Float[np.ndarray, "N S"]
) -> Float[np.ndarray, "N S"]:
    """The total after each term, which also updates `total`."""
    sums = np.column_stack([total, terms]).cumsum(axis=1)[:, 1:]
    total[:] = sums[:, -1]
    return sums
