"""What a sweep returns."""

import json
import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd

from jaxrm._core import checks, writing
from jaxrm._core.type_aliases import Json
from jaxrm._simulation import archive, result, wording
from jaxrm._simulation.benchmark import NONE
from jaxrm._simulation.regret import Regret
from jaxrm._simulation.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

KIND, VERSION = "sweep", 1
_ROUNDING = 1e-6  # regret below it, like the optimum's by decision, has no place on a log axis


class Sweep(pd.DataFrame):
    """A table with a row for each case and policy, which also keeps each case's results.

    What pandas derives from it is a plain DataFrame. Where a setting has the name of another
    column, such as "market", that column is called "run_market".

    Attributes:
        points: Each case's settings.
        results: Each case's `Result`.
    """

    _metadata: ClassVar = ["points", "results"]
    points: list[Json]
    results: list[Result]

    @classmethod
    def of(cls, points: Sequence[Json], results: Sequence[Result]) -> "Sweep":
        rows = [
            _beside(point, {"policy": policy, "optimum": each.optimum} | summary)
            for point, each in zip(points, results, strict=True)
            for policy, summary in each.summary().to_dict("index").items()
        ]
        table = cls(rows)
        table.points, table.results = list(points), list(results)
        return table

    def result(self, **settings: object) -> Result:
        """That of the one case with these settings, like `result(stock=50)`."""
        for name in settings:
            checks.one_of("setting", name, self.points[0])
        found = [
            each
            for point, each in zip(self.points, self.results, strict=True)
            if all(np.array_equal(point[name], value) for name, value in settings.items())  # type: ignore[arg-type]
        ]
        if len(found) != 1:
            raise ValueError(f"{len(found)} cases have {settings}; give the settings of one")
        return found[0]

    def curves(self, *, absolute: bool = False) -> pd.DataFrame:
        """Every case's `Result.curves`, in one long table."""
        return self._joined(lambda each: each.curves(absolute=absolute))

    def by_trial(self) -> pd.DataFrame:
        """Every case's `Result.trials`, in one long table."""
        return self._joined(Result.trials)

    def slopes(self, setting: str, *, absolute: bool = False) -> pd.DataFrame:
        """The least-squares slope of log regret on the log of a setting, and its standard error.

        There is a row for each policy and each value of the other settings. It uses decision regret
        if the run has it, and leaves out cases whose regret is not above zero.
        """
        lines = self._lines(setting, absolute)
        if not all(_is_scale(values) for values, _ in lines.values()):
            raise ValueError(f"a slope needs values of {setting} that are numbers above zero")
        slopes = [_slope(*line) for line in lines.values()]
        return pd.DataFrame(slopes, pd.Index(lines, name="policy"), ["slope", "slope_se"])

    def plot_regret(
        self, setting: str, ax: "Axes | None" = None, *, absolute: bool = False
    ) -> "Axes":
        """Regret against a setting, with bars of one standard error.

        For a setting of numbers above zero, the axes are logarithmic, and each line has its slope.
        With `absolute`, regret is the revenue lost in all the seasons.
        """
        from jaxrm import _plots  # matplotlib is slow to import

        lines = {}
        for name, (values, regret) in self._lines(setting, absolute).items():
            error = pd.DataFrame(regret).sem(axis=1).to_numpy()
            slope = _slope(values, regret)[0] if _is_scale(values) else None
            lines[name] = values, regret.mean(axis=1), error, slope
        return _plots.scaling(lines, setting, self.results[0].settings["against"], absolute, ax)

    def latex(self) -> str:
        """The settings and regrets, for a paper. It needs the package booktabs."""
        table = wording.brief(pd.DataFrame(self))
        table.index = pd.MultiIndex.from_frame(self[[*self.points[0], "policy"]].astype(str))
        return wording.latex(table, *(each.settings for each in self.results))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file for `jaxrm.load`. A setting that JSON cannot hold is kept as text."""
        cases = [result.header_of(each) | {"version": result.VERSION} for each in self.results]
        arrays = {
            f"{case}/{name}": array
            for case, each in enumerate(self.results)
            for name, array in each.arrays.items()
        }
        header = {"points": list(map(plain_point, self.points)), "cases": cases}
        archive.write(writing.as_path("path", path), KIND, VERSION, header, arrays)

    def _joined(self, table_of: Callable[[Result], pd.DataFrame]) -> pd.DataFrame:
        tables = []
        for point, each in zip(self.points, self.results, strict=True):
            own = table_of(each).reset_index().assign(**wording.provenance(each.settings))
            settings = {name: [value] * len(own) for name, value in point.items()}
            tables.append(pd.DataFrame(_beside(settings, dict(own.items()))))
        return pd.concat(tables, ignore_index=True)

    def _lines(self, setting: str, absolute: bool) -> dict[str, tuple[list, np.ndarray]]:
        """By label: the setting's values, and each trial's regret at each."""
        checks.one_of("setting", setting, self.points[0])
        if any(each.settings["against"] == NONE for each in self.results):
            raise ValueError("no optimum or bound of these markets is known; compare their revenue")
        others = [
            name
            for name in self.points[0]
            if name != setting and len({_text(point[name]) for point in self.points}) > 1
        ]
        lines: dict[str, list] = {}
        for point, each in zip(self.points, self.results, strict=True):
            regret = Regret(each.settings, each.arrays).sharpest()[1]
            regret = regret * (abs(regret.mean(axis=1, keepdims=True)) > _ROUNDING)
            if absolute:
                pooled = each.settings["seasons_differ"]
                possible = each.optimum if pooled else each.arrays["benchmark_revenue"]
                regret = regret * possible * each.settings["seasons"]
            for policy, row in zip(each.policies, regret, strict=True):
                label = ", ".join([policy, *(f"{name} {_text(point[name])}" for name in others)])
                lines.setdefault(label, []).append((point[setting], row))
        return {
            label: ([value for value, _ in pairs], np.array([row for _, row in pairs]))
            for label, pairs in lines.items()
        }


def plain_point(point: Json) -> Json:
    """As JSON holds it."""
    return json.loads(
        json.dumps(point, default=lambda x: x.tolist() if hasattr(x, "tolist") else _text(x))
    )


def _text(value: object) -> str:
    return getattr(value, "__name__", None) or str(value)


def _beside(settings: Json, columns: Json) -> Json:
    return settings | {f"run_{k}" if k in settings else k: value for k, value in columns.items()}


def _is_scale(values: list) -> bool:
    numbers = int | float | np.integer | np.floating
    return all(
        isinstance(x, numbers) and not isinstance(x, bool) and 0 < x < np.inf for x in values
    )


def _slope(values: list, regret: np.ndarray) -> tuple[float, float]:
    """The error is by the delta method over trials, as the cases share their random numbers."""
    mean = regret.mean(axis=1)
    shown = mean > 0
    x = np.log(np.array(values, float)[shown])
    if len(set(x)) < 2:
        return np.nan, np.nan
    weights = (x - x.mean()) / (x.var() * len(x))
    by_trial = pd.Series(weights / mean[shown] @ regret[shown])
    return weights @ np.log(mean[shown]), by_trial.sem()
