"""Regret against the number of seasons."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from jaxrm._plots.style import axes, styles
from jaxrm._plots.text import add_fonts, literal


def regret(curves: pd.DataFrame, against: str, absolute: bool, ax: Axes | None) -> Axes:
    ax = axes(ax)
    for name, style in styles(curves.index.unique("policy")).items():
        curve = curves.loc[name]
        # A log axis cannot show more points than this.
        curve = curve.loc[np.unique(np.geomspace(1, len(curve), 500).round().astype(int))]
        mean, error = curve["regret"], curve["regret_se"]
        marker = "o" if len(curve) == 1 else None
        ax.plot(curve.index, mean, label=literal(name), marker=marker, **style)
        ax.fill_between(
            curve.index, mean - error, mean + error, color=style["color"], alpha=0.2, lw=0
        )
    kind = "revenue lost" if absolute else "relative regret"
    ax.set(xscale="log", xlabel="seasons", ylabel=f"{kind} against the {against}")
    if not absolute:
        ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.legend(frameon=False)
    add_fonts(ax)
    return ax
