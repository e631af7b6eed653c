"""Regret and its standard error, from the sums that a run keeps."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrm._core.type_aliases import Json
from jaxrm._simulation.tally import Arrays, share_lost

ByTrial = Float[np.ndarray, "policy trial"]
BySeason = Float[np.ndarray, "policy season"]


class Regret(NamedTuple):
    """Of a `Result`'s settings and arrays."""

    settings: Json
    arrays: Arrays

    @property
    def possible(self) -> Float[np.ndarray, " trial"]:
        return self.arrays["benchmark_revenue"] * self.settings["seasons"]

    def of(self, total: ByTrial) -> ByTrial:
        """Such that the mean is the regret, and the spread gives its standard error."""
        possible = self.possible
        if not self.settings["seasons_differ"]:
            return share_lost(total, possible)
        # A ratio of totals over the trials, linearised by the delta method.
        lost, scale = possible - total, possible.mean() if possible.mean() > 0 else np.inf
        pooled = lost.mean(axis=1, keepdims=True) / scale
        return pooled + (lost - pooled * possible) / scale

    def sharpest(self) -> tuple[str, ByTrial]:
        """Decision regret if the run has it, and otherwise regret: its name, and as `of` has it."""
        name = "decision_regret" if "decision_loss" in self.arrays else "regret"
        return name, self.of(self._earned())

    def by_trial(self) -> ByTrial:
        """The same, with each trial against its own benchmark."""
        return share_lost(self._earned(), self.possible)

    def lately(
        self,
        seasons: int,
        optima: Float[np.ndarray, "trial season"],
        revenue: Float[np.ndarray, "policy trial season"],
    ) -> ByTrial:
        """`by_trial`, over some final seasons."""

        def final(table: np.ndarray) -> np.ndarray:
            return table[..., -seasons:].sum(axis=-1, dtype=float)

        possible, lost = final(optima), self.arrays.get("season_decision_losses")
        return share_lost(final(revenue) if lost is None else possible - final(lost), possible)

    def curves(self, absolute: bool) -> tuple[BySeason, BySeason]:
        """The mean after each season, and its standard error."""
        trials = self.settings["trials"]
        sums = self._sums("curves")[:, 2:] if absolute else self._sums("curves")[:, :2]
        mean, square = sums.swapaxes(0, 1) / trials
        if self.settings["seasons_differ"] and not absolute:
            mean, square = self._pooled_curves()
        return mean, _error(np.maximum(square - mean**2, 0), trials)

    def _earned(self) -> ByTrial:
        lost = self.arrays.get("decision_loss")
        return self.arrays["total"] if lost is None else self.possible - lost

    def _sums(self, name: str) -> Float[np.ndarray, "policy moment season"]:
        return self.arrays[name] + self.arrays[f"{name}_rest"]

    def _pooled_curves(self) -> tuple[BySeason, BySeason]:
        """The mean and mean square of `of` after each season, where seasons differ."""
        sums = np.concatenate([self._sums("curves")[:, 2:], self._sums("benchmark_curves")], 1)
        lost, lost_square, possible, possible_square, both = sums.swapaxes(0, 1)
        trials, possible = self.settings["trials"], np.where(possible > 0, possible, np.inf)
        pooled = lost / possible
        residual = lost_square - 2 * pooled * both + pooled**2 * possible_square
        return pooled, pooled**2 + trials * residual / possible**2


def with_error(name: str, values: ByTrial) -> dict[str, np.ndarray]:
    """Columns for the mean over trials, and its standard error."""
    return {name: values.mean(axis=1), f"{name}_se": _error(values.var(axis=1), values.shape[1])}


def _error(variance: np.ndarray, trials: int) -> np.ndarray:
    return np.sqrt(variance / (trials - 1 or np.nan))
