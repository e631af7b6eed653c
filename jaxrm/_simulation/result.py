"""What a simulation returns."""

import html
import os
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxrm._core import checks, writing
from jaxrm._core.problem import Problem
from jaxrm._inference.base import Diagnostics
from jaxrm._simulation import archive
from jaxrm._simulation.tally import layout, share_lost

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_KIND, _VERSION = "result", 1


class Result:
    """The outcome of `simulate`.

    Attributes:
        problem: The prices, periods and stock.
        settings: What was run: the market, policies, seasons, trials, seed and so on, and the
            versions of the libraries.
    """

    def __init__(
        self, problem: Problem, settings: dict[str, Any], arrays: dict[str, np.ndarray]
    ) -> None:
        self.problem, self.settings, self._arrays = problem, settings, arrays

    @property
    def policies(self) -> tuple[str, ...]:
        """The policies' names, in the order of the first axis of every array."""
        return tuple(self.settings["policies"])

    @property
    def optimum(self) -> float:
        """The revenue a season that regret is taken against, averaged over trials.

        It is the exact optimum up to 5,000 units and a DP table of 20 million entries, and
        otherwise the LP bound. The summary's "against" column says which.
        """
        return float(self._arrays["yardstick"].mean())

    @property
    def revenue(self) -> Float[np.ndarray, "policy trial season"]:
        """Each season's revenue."""
        return self._kept("revenue", "seasons")

    def summary(self) -> pd.DataFrame:
        """One row per policy. Regrets and their standard errors are fractions.

        Columns: regret and regret_se; what they are against; revenue a season; the share of seasons
        in which something sold out; units left a season; with `split_regret`, the planning and
        learning parts of regret; NUTS's acceptance; and the counts of `diagnostics`.
        """
        arrays, seasons = self._arrays, self.settings["seasons"]
        regret = self._regret(arrays["total"])
        columns = _with_error("regret", regret) | {"against": self.settings["against"]}
        for name, source in (
            ("revenue", "total"),
            ("sell_out_rate", "sold_out"),
            ("stock_left", "left"),
        ):
            columns[name] = arrays[source].mean(axis=1) / seasons
        if "oracle_total" in arrays:
            planning = self._regret(arrays["oracle_total"])
            columns |= _with_error("planning", planning) | _with_error(
                "learning", regret - planning
            )
        columns |= self._counts(lambda table: table.sum(axis=1)).report()
        return pd.DataFrame(columns, index=pd.Index(self.policies, name="policy"))

    def curves(self, *, absolute: bool = False) -> pd.DataFrame:
        """The mean regret of the first s seasons and its standard error, by policy and s.

        It is a fraction of the optimum, or with `absolute`, the revenue lost in all.
        """
        trials = self.settings["trials"]
        sums = self._arrays["curves"][:, 2:] if absolute else self._arrays["curves"][:, :2]
        mean, square = sums.swapaxes(0, 1) / trials
        error = np.sqrt(_ratio(np.maximum(square - mean**2, 0), trials - 1))
        index = self._index(season=range(1, self.settings["seasons"] + 1))
        return pd.DataFrame({"regret": mean.ravel(), "regret_se": error.ravel()}, index=index)

    def compare(self, baseline: str) -> pd.DataFrame:
        """Each policy's regret less the baseline's, with the standard error of paired trials."""
        regret = self._regret(self._arrays["total"])
        difference = (
            regret - regret[self.policies.index(checks.one_of("policy", baseline, self.policies))]
        )
        index = pd.Index(self.policies, name="policy")
        return pd.DataFrame(_with_error("difference", difference), index=index).drop(baseline)

    def diagnostics(self) -> pd.DataFrame:
        """Counts of trouble, and NUTS's mean acceptance, for each policy and trial."""
        columns = self._counts(np.ravel).report()
        return pd.DataFrame(columns, index=self._index(trial=range(self.settings["trials"])))

    def periods(self) -> pd.DataFrame:
        """Each period's offer, price, demand, sales and opening stock. It needs keep="periods".

        A closed period has offer -1 and no price. On a network, columns end in the index of the
        product or resource.
        """
        offer = self._kept("offer", "periods")
        price = np.concatenate([self.problem.prices, self.problem.prices[:1] * np.nan])[offer]
        tables = {"offer": offer, "price": price}
        tables |= {name: self._arrays[name] for name in ("demand", "sales", "stock")}
        columns = {
            name if table.ndim == offer.ndim else f"{name}_{index}": column
            for name, table in tables.items()
            for index, column in enumerate(table.reshape(offer.size, -1).T)
        }
        _, trials, seasons, periods = offer.shape
        index = self._index(
            trial=range(trials), season=range(1, seasons + 1), period=range(1, periods + 1)
        )
        return pd.DataFrame(columns, index=index)

    def plot(self, ax: "Axes | None" = None, *, absolute: bool = False) -> "Axes":
        """Regret against seasons, with a band of one standard error."""
        from jaxrm import _plots  # matplotlib is slow to import

        return _plots.regret(self.curves(absolute=absolute), self.settings["against"], absolute, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file for `jaxrm.load`: a zip of JSON and .npy arrays, best named *.npz."""
        problem = {name: np.asarray(value).tolist() for name, value in vars(self.problem).items()}
        header = {"problem": problem, "settings": self.settings}
        archive.write(writing.as_path("path", path), _KIND, _VERSION, header, self._arrays)

    def __repr__(self) -> str:
        return f"{self._title()}\n{self._brief().to_string()}"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(self._title())}</p>{self._brief().to_html()}"

    def _title(self) -> str:
        size = " of ".join(
            f"{self.settings[name]:,} {name[:-1] if self.settings[name] == 1 else name}"
            for name in ("trials", "seasons")
        )
        return (
            f"{size}; regret against the {self.settings['against']}, {self.optimum:,.2f} a season"
        )

    def _brief(self) -> pd.DataFrame:
        summary = self.summary()
        columns = {
            name: [percent(*pair) for pair in summary[[name, f"{name}_se"]].to_numpy()]
            for name in ("regret", "planning", "learning")
            if name in summary
        }
        shapes = {"revenue": "{:,.2f}", "sell_out_rate": "{:.0%}", "stock_left": "{:,.1f}"}
        shapes |= {"acceptance": "{:.2f}"} if summary["acceptance"].notna().any() else {}
        shapes |= {name: "{:,}" for name in Diagnostics._fields if np.any(summary.get(name))}
        columns |= {
            name.replace("_", " "): summary[name].map(shape.format, "ignore").fillna("-")
            for name, shape in shapes.items()
        }
        return pd.DataFrame(columns, index=summary.index.rename(None))

    def _warn(self) -> None:
        if advice := self._advice():
            warnings.warn(advice, stacklevel=3)

    def _advice(self) -> str:
        """What went wrong and what to try, or nothing."""
        counts = zip(*self._counts(lambda table: table.sum(axis=1)), strict=True)
        advice = zip(self.policies, (Diagnostics(*each).advice() for each in counts), strict=True)
        return "\n".join(f"{policy}: {text}." for policy, text in advice if text)

    def _counts(self, reduce: Callable[[np.ndarray], np.ndarray]) -> Diagnostics:
        return Diagnostics(*(reduce(self._arrays[name]) for name in Diagnostics._fields))

    def _regret(self, total: np.ndarray) -> Float[np.ndarray, "policy trial"]:
        return share_lost(total, self._arrays["yardstick"] * self.settings["seasons"])

    def _kept(self, name: str, keep: str) -> np.ndarray:
        if name not in self._arrays:
            raise ValueError(f"this run did not keep its {keep}; simulate with keep={keep!r}")
        return self._arrays[name]

    def _index(self, **levels: range) -> pd.MultiIndex:
        return pd.MultiIndex.from_product(
            [self.policies, *levels.values()], names=["policy", *levels]
        )


def load(path: str | os.PathLike[str]) -> Result:
    """Read what `Result.save` wrote. Nothing in the file is run.

    Raises:
        ValueError: If the file is damaged, is not a result, or is from a newer format.
    """
    file = writing.as_path("path", path)
    header, arrays = archive.read(file, _KIND, _VERSION)
    try:
        result = Result(Problem(**header["problem"]), header["settings"], arrays)
        wanted = layout(result.problem, result.settings)
        whole = all(arrays[name].shape == shape for name, (shape, _) in wanted.items())
    except (KeyError, TypeError, ValueError):
        whole = False
    if not whole:
        raise archive.damaged(file, _KIND)
    return result


def percent(value: float, error: float) -> str:
    if np.isnan(value):
        return "-"
    return f"{value:z.2%}" if np.isnan(error) else f"{value:z.2%} ± {error:.2%}"


def _ratio(above: Any, below: Any) -> np.ndarray:
    return above / np.where(below > 0, below, np.nan)


def _with_error(name: str, values: Float[np.ndarray, "policy trial"]) -> dict[str, Any]:
    error = np.sqrt(_ratio(values.var(axis=1), values.shape[1] - 1))
    return {name: values.mean(axis=1), f"{name}_se": error}
