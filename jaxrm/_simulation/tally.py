"""Gather chunks of seasons into the arrays of a result, in float64 on the host."""

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxrm._core.problem import Problem, offer_shape
from jaxrm._core.untyped import Json
from jaxrm._inference.base import Diagnostics
from jaxrm._simulation.trial import SeasonRecord, TermCounts

Arrays = dict[str, np.ndarray]
ArraySpecs = dict[str, tuple[tuple[int, ...], np.dtype]]
_WIDE = np.dtype(np.float64)
_SHARED = ("benchmark_revenue", "season_benchmarks")  # by all policies, so without their axis
_OVER_TRIALS = ("curves", "benchmark_curves")  # sums over trials, so without their axis


def array_specs(problem: Problem, settings: Json) -> ArraySpecs:
    """The shape and type of each array of a result. docs/studies.md says what they hold."""
    real, whole = (np.dtype(jax.dtypes.canonicalize_dtype(kind)) for kind in (float, int))
    policies, trials, seasons = len(settings["policies"]), settings["trials"], settings["seasons"]
    each, has_terms = (policies, trials), problem.terms is not None
    found: ArraySpecs = {"benchmark_revenue": ((trials,), _WIDE)}
    found["curves"] = (policies, 4, seasons), _WIDE
    sums = ["total", "left", "sold_out", *["oracle_total"] * settings["split_regret"]]
    sums += ["decision_loss"] * settings["decision_regret"]
    found |= dict.fromkeys([*sums, *TermCounts._fields * has_terms], (each, _WIDE))
    for name, zero in Diagnostics()._asdict().items():
        found[name] = each, real if isinstance(zero, float) else whole
    if settings["seasons_differ"]:
        found["benchmark_curves"] = (policies, 3, seasons), _WIDE
    if settings["keep"] != "summary":
        found["revenue"] = (*each, seasons), real
        if settings["decision_regret"]:
            found["season_decision_losses"] = found["revenue"]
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


class BlockTally:
    """One policy's results on one block of trials, up to season `done`.

    Its arrays are the result's without the policy axis. Those with a second axis run over seasons.
    """

    def __init__(self, whole: Arrays, indices: Int[np.ndarray, " N"], *, is_oracle: bool) -> None:
        self.done, self.benchmark_revenue = 0, whole["benchmark_revenue"][indices]
        if "benchmark_curves" in whole:  # the trials find it, so other blocks may have filled it in
            self.benchmark_revenue = np.zeros(len(indices))
        names = ["total"] if is_oracle else whole.keys() - {"benchmark_revenue", "oracle_total"}
        self.arrays = {}
        for name in names:
            first, *rest = whole[name].shape[name not in _SHARED :]
            shape = (first if name in _OVER_TRIALS else len(indices), *rest)
            self.arrays[name] = np.zeros(shape, whole[name].dtype)
        if "benchmark_curves" in names:
            self.arrays["benchmark_total"] = np.zeros(len(indices))

    def add(self, count: int, played: SeasonRecord, counters: Diagnostics) -> None:
        """Take in the next `count` seasons. Padding, of trials or of seasons, is dropped."""
        arrays, trials = self.arrays, len(self.benchmark_revenue)
        seasons, self.done = slice(self.done, self.done + count), self.done + count
        played = jax.tree.map(lambda table: np.asarray(table)[:trials, :count], played)
        earned = _running_sum(arrays["total"], played.revenue)
        if "curves" not in arrays:
            return
        sums = {"left": played.left, "sold_out": played.sold_out}
        if played.decision_loss is not None:
            _running_sum(arrays["decision_loss"], played.decision_loss)
        for name, table in (
            sums | (played.term_counts._asdict() if played.term_counts else {})
        ).items():
            arrays[name] += table.sum(axis=1, dtype=_WIDE)
        if played.benchmark is None:
            numbers = np.arange(seasons.start + 1, seasons.stop + 1)
            possible = self.benchmark_revenue[:, None] * numbers
        else:
            possible = _running_sum(arrays["benchmark_total"], played.benchmark)
            moments = [possible, possible**2, possible * (possible - earned)]
            arrays["benchmark_curves"][:, seasons] = np.sum(moments, axis=1)
        arrays["curves"][:, seasons] = [
            (regret**power).sum(axis=0)
            for regret in (share_lost(earned, possible), possible - earned)
            for power in (1, 2)
        ]
        for name, counter in counters._asdict().items():
            arrays[name][:] = np.asarray(counter)[:trials]
        tables = {"revenue": played.revenue, "season_benchmarks": played.benchmark}
        tables["season_decision_losses"] = played.decision_loss
        if played.periods:
            tables |= played.periods._asdict()
            tables["period_cancelled"] = tables.pop("cancelled")
        for name in tables.keys() & arrays.keys():
            arrays[name][:, seasons] = tables[name]

    def filled(self) -> Arrays:
        """Views of the arrays, without the seasons to come."""
        return {name: x[:, : self.done] if x.ndim > 1 else x for name, x in self.arrays.items()}

    def merge_into(self, whole: Arrays, policy: int, indices: Int[np.ndarray, " N"]) -> None:
        if "curves" not in self.arrays:
            whole["oracle_total"][policy, indices] = self.arrays["total"]
            return
        for name, array in self.arrays.items():
            if name in _OVER_TRIALS:
                whole[name][policy] += array
            elif name == "benchmark_total":
                whole["benchmark_revenue"][indices] = array / self.done
            else:
                whole[name][indices if name in _SHARED else (policy, indices)] = array


def share_lost(
    revenue: Float[np.ndarray, "*N"], possible: Float[np.ndarray, "..."]
) -> Float[np.ndarray, "*N"]:
    """Relative regret. Where nothing could be earned, nothing was lost."""
    return (possible - revenue) / np.where(possible > 0, possible, np.inf)


def _running_sum(
    total: Float[np.ndarray, " N"], terms: Float[np.ndarray, "N S"]
) -> Float[np.ndarray, "N S"]:
    """The total after each term, which also updates `total`. Where chunks end changes nothing."""
    sums = np.column_stack([total, terms]).cumsum(axis=1)[:, 1:]
    total[:] = sums[:, -1]
    return sums
