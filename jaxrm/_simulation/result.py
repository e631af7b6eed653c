"""What a simulation returns."""

from __future__ import annotations

import html
import os
from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from jaxrm._core import checks, writing
from jaxrm._core.lazy import pandas as pd
from jaxrm._core.problem import Problem, offer_shape
from jaxrm._core.type_aliases import Json
from jaxrm._inference.base import Diagnostics
from jaxrm._simulation import archive, wording
from jaxrm._simulation.benchmark import NONE
from jaxrm._simulation.regret import Regret, with_error
from jaxrm._simulation.tally import share_lost
from jaxrm._simulation.trial import TermCounts

if TYPE_CHECKING:
    from matplotlib.axes import Axes

KIND, VERSION = "result", 3
_AVERAGED = {"revenue": "total", "sell_out_rate": "sold_out", "stock_left": "left"}
_NO_REGRET = "no optimum or bound of this market is known; see the revenue in compare() or trials()"


class Result:
    """The outcome of `simulate`.

    Attributes:
        problem: The prices, periods and stock.
        settings: What was run: the market, policies, seasons, trials, seed and so on, and the
            versions of the libraries.
        arrays: The numbers behind its tables, as in a saved file.
    """

    def __init__(self, problem: Problem, settings: Json, arrays: dict[str, np.ndarray]) -> None:
        self.problem, self.settings, self.arrays = problem, settings, arrays

    @property
    def policies(self) -> tuple[str, ...]:
        """The policies' names, in the order of the first axis of every array."""
        return tuple(self.settings["policies"])

    @property
    def trial_numbers(self) -> Int[np.ndarray, " trial"]:
        """Which trials it holds, in the order of the second axis of every array."""
        return np.concatenate([np.arange(*each) for each in self.settings["trial_ranges"]])

    @property
    def optimum(self) -> float:
        """The revenue a season that regret is taken against, averaged over trials.

        By default it is the exact optimum up to 5,000 units and a DP table of 20 million entries,
        and otherwise an upper bound, or NaN if none is known. The summary's "against" column says
        which. Where seasons differ it is averaged over them too, and is exact up to 512 units.
        """
        return float(self.arrays["benchmark_revenue"].mean())

    @property
    def optima(self) -> Float[np.ndarray, "trial season"]:
        """The same for each trial and season. Where seasons differ, keep="summary" drops it."""
        if self.settings["seasons_differ"]:
            return self._kept("season_benchmarks", "seasons")
        shape = self.settings["trials"], self.settings["seasons"]
        return np.broadcast_to(self.arrays["benchmark_revenue"][:, None], shape)

    @property
    def revenue(self) -> Float[np.ndarray, "policy trial season"]:
        """Each season's revenue. Under terms it is profit, net of expected refunds."""
        return self._kept("revenue", "seasons")

    def summary(self) -> pd.DataFrame:
        """One row per policy. Regrets and their standard errors are fractions.

        Columns: regret and regret_se; what they are against; revenue a season; the share of seasons
        in which something sold out; units left a season; NUTS's acceptance; and the counts of
        `diagnostics`. `split_regret` adds the planning and learning parts of regret.
        `decision_regret` adds itself, and its value in the worst trial. Under terms, revenue is
        profit, and there are also the bookings, cancellations and bumps a season, and the count of
        offers that broke a price rule. Then come the mean of each of the policies' own `metrics`,
        and what was run: the market, seed, trials, seasons and versions.
        """
        arrays, seasons = self.arrays, self.settings["seasons"]
        regret = self._regret.of(arrays["total"])
        columns = with_error("regret", regret) | {"against": self.settings["against"]}
        for name, source in _AVERAGED.items():
            columns[name] = arrays[source].mean(axis=1) / seasons
        if self.problem.terms is not None:
            columns |= {name: arrays[name].mean(axis=1) / seasons for name in TermCounts._fields}
            columns["rule_violations"] = arrays["rule_violations"].sum(axis=1).astype(int)
        if "decision_loss" in arrays:
            columns |= with_error("decision_regret", self._regret.sharpest()[1])
            columns["worst_trial"] = self._regret.by_trial().max(axis=1)
        if "oracle_total" in arrays:
            planning = self._regret.of(arrays["oracle_total"])
            columns |= with_error("planning", planning) | with_error("learning", regret - planning)
        columns |= self._counts(lambda table: table.sum(axis=1)).report()
        columns |= {
            name: x.mean(axis=1, dtype=float) for name, x in self._metrics("", columns).items()
        }
        return self._table(columns, pd.Index(self.policies, name="policy"), labelled=True)

    def trials(self) -> pd.DataFrame:
        """One row per policy and trial, with the figures that `summary` averages."""
        arrays, seasons = self.arrays, self.settings["seasons"]
        possible = arrays["benchmark_revenue"] * seasons
        columns = {"regret": share_lost(arrays["total"], possible)}
        if "decision_loss" in arrays:
            columns["decision_regret"] = self._regret.by_trial()
        if "oracle_total" in arrays:
            columns["planning"] = share_lost(arrays["oracle_total"], possible)
            columns["learning"] = columns["regret"] - columns["planning"]
        columns["optimum"] = np.broadcast_to(arrays["benchmark_revenue"], arrays["total"].shape)
        sources = _AVERAGED | {name: name for name in TermCounts._fields[:-1] if name in arrays}
        columns |= {name: arrays[source] / seasons for name, source in sources.items()}
        columns |= self._trouble()
        columns |= self._metrics("", columns)
        flat = {name: np.ravel(values) for name, values in columns.items()}
        flat["against"] = self.settings["against"]
        return self._table(flat, self._index(trial=self.trial_numbers), labelled=True)

    def metrics(self) -> pd.DataFrame:
        """What each policy's `metrics` gave as each season ended, by policy, trial and season."""
        self._kept("revenue", "seasons")
        columns = {name: table.ravel() for name, table in self._metrics("season_", {}).items()}
        seasons = range(1, self.settings["seasons"] + 1)
        return self._table(columns, self._index(trial=self.trial_numbers, season=seasons))

    def curves(self, *, absolute: bool = False) -> pd.DataFrame:
        """The mean regret of the first s seasons and its standard error, by policy and s.

        It is a fraction of the optimum, or with `absolute`, the revenue lost in all.
        """
        mean, error = self._regret.curves(absolute)
        index = self._index(season=range(1, self.settings["seasons"] + 1))
        return self._table({"regret": mean.ravel(), "regret_se": error.ravel()}, index)

    def compare(self, baseline: str, *, level: float = 0.95) -> pd.DataFrame:
        """Each policy's regret less the baseline's, from paired trials.

        Columns: difference and difference_se; low and high, Student's interval at this `level`; and
        by, which is "decision_regret" if the run has it, else "regret". Where no benchmark is known
        it is "revenue", a season's, and then more is better.
        """
        row = self.policies.index(checks.one_of("policy", baseline, self.policies))
        if not 0 < checks.number("level", level) < 1:
            raise ValueError(f"level must be between 0 and 1, like 0.95, not {level}")
        by, values = self._regret.sharpest()
        if self.settings["against"] == NONE:
            by, values = "revenue", self.arrays["total"] / self.settings["seasons"]
        columns: Json = with_error("difference", values - values[row])
        mean, error = columns.values()
        reach = error * special.stdtrit(values.shape[1] - 1, (1 + level) / 2)
        columns |= {"low": mean - reach, "high": mean + reach, "by": by}
        index = pd.Index(self.policies, name="policy")
        return self._table(columns, index, labelled=True).drop(baseline)

    def worst_trials(self, count: int = 5, *, last: int | None = None) -> pd.DataFrame:
        """Each policy's trials of highest regret, worst first, with their counts of trouble.

        Regret is by decision if the run had `decision_regret`, which keeps a trial's bad luck from
        passing for a bad policy.

        Args:
            count: How many trials to list for each policy.
            last: Count only this many final seasons, to find trials that never recovered.
        """
        table = self.diagnostics().drop(columns="acceptance")
        if self.settings["against"] == NONE:
            raise ValueError(_NO_REGRET)
        regret = self._regret.by_trial()
        if last is not None:
            last = checks.whole_number("last", last, most=self.settings["seasons"])
            regret = self._regret.lately(last, self.optima, self.revenue)
        table.insert(0, "regret", regret.ravel())
        count = checks.whole_number("count", count)
        return pd.concat(table.loc[[name]].nlargest(count, "regret") for name in self.policies)

    def diagnostics(self) -> pd.DataFrame:
        """By policy and trial: NUTS's acceptance, and counts of trouble and of broken rules."""
        columns = {name: np.ravel(values) for name, values in self._trouble().items()}
        return self._table(columns, self._index(trial=self.trial_numbers))

    def periods(self) -> pd.DataFrame:
        """Each period's offer, price, demand, sales and opening stock. It needs keep="periods".

        A closed period has offer -1 and no price. On a network, columns end in the index of the
        product or resource.
        """
        offer = self._kept("offer", "periods")
        prices = np.concatenate([self.problem.prices, self.problem.prices[:1] * np.nan])
        price = prices[offer, *map(np.arange, offer_shape(self.problem))]
        tables = {"offer": offer, "price": price}
        tables |= {name: self.arrays[name] for name in ("demand", "sales", "stock")}
        if self.problem.terms is not None:
            tables["cancelled"] = self.arrays["period_cancelled"]
        shape = offer.shape[:4]
        columns = {
            name if table.shape == shape else f"{name}_{index}": column
            for name, table in tables.items()
            for index, column in enumerate(table.reshape(np.prod(shape), -1).T)
        }
        *_, seasons, periods = shape
        index = self._index(
            trial=self.trial_numbers, season=range(1, seasons + 1), period=range(1, periods + 1)
        )
        return self._table(columns, index)

    def plot(self, ax: "Axes | None" = None, *, absolute: bool = False) -> "Axes":
        """Regret against seasons, with a band of one standard error."""
        from jaxrm import _plots  # matplotlib is slow to import

        if self.settings["against"] == NONE:
            raise ValueError(_NO_REGRET)
        return _plots.regret(self.curves(absolute=absolute), self.settings["against"], absolute, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file for `jaxrm.load`: a zip of JSON and .npy arrays, best named *.npz."""
        archive.write(writing.as_path("path", path), KIND, VERSION, header_of(self), self.arrays)

    def latex(self) -> str:
        """The table that `print` shows, for a paper. It needs the package booktabs."""
        return wording.latex(wording.brief(self.summary()), self.settings)

    def __repr__(self) -> str:
        title, table = wording.title(self.settings, self.optimum), wording.brief(self.summary())
        return f"{title}\n{table.to_string()}\n{wording.run_line(self.settings)}"

    def _repr_html_(self) -> str:
        title, table = wording.title(self.settings, self.optimum), wording.brief(self.summary())
        run = html.escape(wording.run_line(self.settings))
        return f"<p>{html.escape(title)}</p>{table.to_html()}<p><small>{run}</small></p>"

    @property
    def _regret(self) -> Regret:
        return Regret(self.settings, self.arrays)

    def _table(self, columns: Json, index: pd.Index, *, labelled: bool = False) -> pd.DataFrame:
        """What was run is in its `attrs` and, unless it is a long table of numbers, its columns."""
        run = wording.provenance(self.settings)
        table = pd.DataFrame(columns | (run if labelled else {}), index=index)
        table.attrs = run
        return table

    def _metrics(self, prefix: str, taken: Collection[str]) -> dict[str, np.ndarray]:
        """One that has the name of another column is called metric_NAME."""
        taken = {*taken, "policy", "optimum", "against", *wording.provenance(self.settings)}
        return {
            f"metric_{name}" if name in taken else name: self.arrays[f"{prefix}metric_{name}"]
            for name in self.settings["metrics"]
        }

    def _trouble(self) -> dict[str, np.ndarray]:
        found = self._counts(np.asarray).report()
        if "rule_violations" in self.arrays:
            found["rule_violations"] = self.arrays["rule_violations"].astype(int)
        return found

    def _counts(self, reduce: Callable[[np.ndarray], np.ndarray]) -> Diagnostics:
        return Diagnostics(*(reduce(self.arrays[name]) for name in Diagnostics._fields))

    def _kept(self, name: str, keep: str) -> np.ndarray:
        if name not in self.arrays:
            raise ValueError(f"this run did not keep its {keep}; simulate with keep={keep!r}")
        return self.arrays[name]

    def _index(self, **levels: range | np.ndarray) -> pd.MultiIndex:
        return pd.MultiIndex.from_product(
            [self.policies, *levels.values()], names=["policy", *levels]
        )


def header_of(result: Result) -> Json:
    return {"problem": problem_arguments(result.problem), "settings": result.settings}


def problem_arguments(problem: Problem) -> Json:
    """The problem as JSON can hold it."""

    def plain(values: Mapping[str, object]) -> Json:
        return {name: np.asarray(value).tolist() for name, value in values.items()}

    names = ("prices", "periods", "stock", "usage", "ladders")
    return plain({name: vars(problem)[name] for name in names}) | {
        "terms": None if problem.terms is None else plain(vars(problem.terms)),
        "covariates": plain(problem.covariates),
    }


def result_advice(result: Result) -> str:
    """What went wrong and what to try, a line for each policy, or nothing."""
    return wording.advice(result.policies, result.arrays)
