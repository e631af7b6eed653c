"""What a fit has learnt of how seasons differ."""

from collections.abc import Mapping, Sequence

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxrm._plots import style, text

_Z = 1.645  # 90% intervals
_MOST_EFFECTS = 30
_MOST_BARS = 400  # seasons beyond which a bar for each would hide the rest


def figure(
    effects: pd.DataFrame,
    levels: pd.DataFrame,
    drifts: bool,
    columns: Mapping[str, Sequence[str]] | None = None,
) -> Figure:
    """`columns` names the columns of vector covariates. The index of `levels` is the x axis."""
    if effects.empty:
        whole, over_time = plt.subplots(figsize=(9.6, 3.8), layout="constrained")
    else:
        height = float(np.clip(1.2 + 0.13 * len(effects), 4, 8))
        whole, (left, over_time) = plt.subplots(
            1, 2, figsize=(11, height), width_ratios=(2, 3), layout="constrained"
        )
        _effects(style.axes(left), effects, columns or {})
    _levels(style.axes(over_time), levels, drifts)
    text.add_fonts(whole)
    return whole


def _effects(ax: Axes, effects: pd.DataFrame, columns: Mapping[str, Sequence[str]]) -> None:
    widths = effects.groupby("covariate")["column"].max() + 1

    def label(name: str, column: int) -> str:
        if name in columns:
            return f"{name}: {columns[name][column]}"
        return name if widths[name] == 1 else f"{name}[{column}]"

    labels = list(map(label, effects["covariate"], effects["column"]))
    effects = effects.assign(label=labels, clarity=effects["mean"].abs() / effects["deviation"])
    clarity = effects.groupby("label", sort=False)["clarity"].max()
    shown = clarity.index[clarity.rank(method="first", ascending=False) <= _MOST_EFFECTS]
    kinds = {
        "level": ("on demand", style.BLUE, -0.15),
        "price": ("more at the top price than at the bottom", style.ORANGE, 0.15),
    }
    for on, (name, colour, nudge) in kinds.items():
        some = effects[(effects["on"] == on) & effects["label"].isin(shown)]
        if len(some):
            y = shown.get_indexer(some["label"]) + nudge
            ax.errorbar(
                some["mean"],
                y,
                xerr=_Z * some["deviation"],
                fmt="o",
                ms=4,
                color=colour,
                label=name,
            )
    ax.axvline(0, color="0.4", linewidth=0.8)
    ax.set_yticks(range(len(shown)), [text.literal(each) for each in shown])
    ax.set_ylim(len(shown) - 0.5, -0.5)
    some_of = "" if len(shown) == len(clarity) else f" (the clearest {len(shown)})"
    ax.set(title=f"Covariates{some_of}", xlabel="change in log demand for one unit")
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), frameon=False)


def _levels(ax: Axes, levels: pd.DataFrame, drifts: bool) -> None:
    x = levels.index
    bars = _Z * levels["level_deviation"] if len(levels) <= _MOST_BARS else None
    dots = ax.errorbar(
        x, levels["level"], bars, fmt="o", ms=2.5, color=style.BLUE, elinewidth=0.6, alpha=0.55
    )
    dots.set_label("each season")
    if drifts:
        drift, width = levels["drift"], _Z * levels["drift_deviation"]
        ax.fill_between(x, drift - width, drift + width, color=style.VERMILION, alpha=0.25, lw=0)
        ax.plot(x, drift, color=style.VERMILION, label="drift", zorder=3)
    ax.axhline(0, color="0.4", linewidth=0.8)
    ax.set(title="Level beyond covariates, with 90% intervals", xlabel="season")
    ax.set_ylabel("log demand, less the average")
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), frameon=False, ncols=2)
