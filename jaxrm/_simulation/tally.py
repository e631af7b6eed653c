"""Gather chunks of seasons into the arrays of a result, in float64 on the host."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxrm._core.problem import Problem
from jaxrm._inference.base import Diagnostics
from jaxrm._simulation.trial import Seasons

Arrays = dict[str, np.ndarray]
Layout = dict[str, tuple[tuple[int, ...], np.dtype]]
_WIDE = np.dtype(np.float64)


def layout(problem: Problem, settings: Mapping[str, Any]) -> Layout:
    """The shape and type of each array of a result. docs/studies.md says what they hold."""
    real, whole = (np.dtype(jax.dtypes.canonicalize_dtype(kind)) for kind in (float, int))
    policies, trials, seasons = len(settings["policies"]), settings["trials"], settings["seasons"]
    each = (policies, trials)
    found: Layout = {"yardstick": ((trials,), _WIDE), "curves": ((policies, 4, seasons), _WIDE)}
    sums = ("total", "left", "sold_out", *["oracle_total"] * settings["split_regret"])
    found |= dict.fromkeys(sums, (each, _WIDE))
    for name, zero in Diagnostics()._asdict().items():
        found[name] = each, real if isinstance(zero, float) else whole
    if settings["keep"] != "summary":
        found["revenue"] = (*each, seasons), real
    if settings["keep"] == "periods":
        products = problem.prices.shape[1:]
        tails = {"offer": (), "demand": products, "sales": products, "stock": problem.stock.shape}
        for name, tail in tails.items():
            found[name] = (*each, seasons, problem.periods, *tail), whole
    return found


class Part:
    """One policy's results on one block of trials, up to season `done`.

    Its arrays are the result's without the policy axis. Those with a second axis run over seasons.
    """

    def __init__(self, whole: Arrays, indices: Int[np.ndarray, " N"], *, is_oracle: bool) -> None:
        self.done, self.yardstick = 0, whole["yardstick"][indices]
        names = ["total"] if is_oracle else whole.keys() - {"yardstick", "oracle_total"}
        self.arrays = {
            name: np.zeros(
                (4 if name == "curves" else len(indices), *whole[name].shape[2:]), whole[name].dtype
            )
            for name in names
        }

    def add(self, count: int, played: Seasons, counters: Diagnostics) -> None:
        """Take in the next `count` seasons. Padding, of trials or of seasons, is dropped."""
        arrays, trials = self.arrays, len(self.yardstick)
        seasons, self.done = slice(self.done, self.done + count), self.done + count
        played = jax.tree.map(lambda table: np.asarray(table)[:trials, :count], played)
        # One running sum, so that rounding does not depend on where chunks end.
        so_far = np.column_stack([arrays["total"], played.revenue]).cumsum(axis=1)[:, 1:]
        arrays["total"][:] = so_far[:, -1]
        if "curves" not in arrays:
            return
        arrays["left"] += played.left.sum(axis=1, dtype=_WIDE)
        arrays["sold_out"] += played.sold_out.sum(axis=1)
        possible = self.yardstick[:, None] * np.arange(seasons.start + 1, seasons.stop + 1)
        arrays["curves"][:, seasons] = [
            (regret**power).sum(axis=0)
            for regret in (share_lost(so_far, possible), possible - so_far)
            for power in (1, 2)
        ]
        for name, counter in counters._asdict().items():
            arrays[name][:] = np.asarray(counter)[:trials]
        tables = {"revenue": played.revenue} | (played.periods._asdict() if played.periods else {})
        for name in tables.keys() & arrays.keys():
            arrays[name][:, seasons] = tables[name]

    def filled(self) -> Arrays:
        """Views of the arrays, without the seasons to come."""
        return {name: x[:, : self.done] if x.ndim > 1 else x for name, x in self.arrays.items()}

    def merge_into(self, whole: Arrays, policy: int, indices: Int[np.ndarray, " N"]) -> None:
        if "curves" not in self.arrays:
            whole["oracle_total"][policy, indices] = self.arrays["total"]
            return
        whole["curves"][policy] += self.arrays["curves"]
        for name in self.arrays.keys() - {"curves"}:
            whole[name][policy, indices] = self.arrays[name]


def share_lost(
    revenue: Float[np.ndarray, "*N"], possible: Float[np.ndarray, "..."]
) -> Float[np.ndarray, "*N"]:
    """Relative regret. Where nothing could be earned, nothing was lost."""
    return (possible - revenue) / np.where(possible > 0, possible, np.inf)
