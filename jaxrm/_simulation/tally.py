"""Gather the chunks of a run into the arrays of its result, in float64 on the host."""

import jax
import numpy as np

from jaxrm._inference.base import Diagnostics
from jaxrm._simulation.trial import Seasons


class Tally:
    """Rows 0 to P - 1 are the policies, and rows P to 2P - 1 their oracles.

    Attributes:
        arrays: By name: "yardstick" [trial]; sums over seasons and counters [policy, trial];
            "curves" [relative or absolute, sum or sum of squares, policy, season] of the regret
            so far; and, if kept, "revenue" [policy, trial, season] and the periods' tables.
    """

    def __init__(self, policies: int, trials: int, seasons: int, keep: str) -> None:
        self._shape, self._keep = (policies, trials, seasons), keep
        self.yardstick = np.zeros(trials)
        self.arrays = {"yardstick": self.yardstick, "curves": np.zeros((2, 2, policies, seasons))}
        for name in ("total", "left", "sold_out"):
            self.arrays[name] = np.zeros((policies, trials))

    def add(
        self, row: int, trials: slice, seasons: slice, played: Seasons, counts: Diagnostics
    ) -> None:
        """Take in a chunk, less its padding. A trial's chunks must come in order."""
        width, length = trials.stop - trials.start, seasons.stop - seasons.start
        played = jax.tree.map(lambda table: table[:width, :length], played)
        arrays, policies = self.arrays, self._shape[0]
        if row >= policies:
            totals = arrays.setdefault("oracle_total", np.full(self._shape[:2], np.nan))
            before = totals[row - policies, trials] if seasons.start else 0
            totals[row - policies, trials] = before + played.revenue.sum(axis=1, dtype=np.float64)
            return
        so_far = arrays["total"][row, trials, None] + played.revenue.cumsum(
            axis=1, dtype=np.float64
        )
        arrays["total"][row, trials] = so_far[:, -1]
        arrays["left"][row, trials] += played.left.sum(axis=1, dtype=np.float64)
        arrays["sold_out"][row, trials] += played.sold_out.sum(axis=1)
        possible = self.yardstick[trials, None] * np.arange(seasons.start + 1, seasons.stop + 1)
        for kind, regret in enumerate((share_lost(so_far, possible), possible - so_far)):
            arrays["curves"][kind, :, row, seasons] += regret.sum(axis=0), (regret**2).sum(axis=0)
        for name, count in counts._asdict().items():
            self._table(name, self._shape[:2], count)[row, trials] = count[:width]
        kept = {} if self._keep == "summary" else {"revenue": played.revenue}
        for name, table in (kept | (played.periods._asdict() if played.periods else {})).items():
            self._table(name, self._shape + table.shape[2:], table)[row, trials, seasons] = table

    def _table(self, name: str, shape: tuple[int, ...], like: np.ndarray) -> np.ndarray:
        if name not in self.arrays:
            self.arrays[name] = np.zeros(shape, like.dtype)
        return self.arrays[name]


def share_lost(revenue: np.ndarray, possible: np.ndarray) -> np.ndarray:
    """Relative regret. Where nothing could be earned, nothing was lost."""
    return (possible - revenue) / np.where(possible > 0, possible, np.inf)
