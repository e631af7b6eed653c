"""Beliefs about mean demand, over what was seen."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes

from jaxrm._plots.style import BLUE, VERMILION, axes


def demand(
    x: Float[np.ndarray, " N"],
    draws: dict[str, Float[np.ndarray, "draws N"]],
    seen: pd.DataFrame,
    labels: dict[str, str],
    ax: Axes | None,
) -> Axes:
    """Bands of mean demand along one axis, over observations with columns x, count and censored."""
    ax, order = axes(ax), np.argsort(x)
    top = seen["count"].to_numpy().max(initial=0)
    for (name, values), colour in zip(draws.items(), (BLUE, "0.6"), strict=False):
        low, middle, high = np.quantile(values[:, order], (0.05, 0.5, 0.95), axis=0)
        depth = 1 if colour == BLUE else 0
        ax.fill_between(
            x[order], low, high, color=colour, alpha=0.25, lw=0, label=f"{name}, 90%", zorder=depth
        )
        ax.plot(x[order], middle, color=colour, zorder=depth)
        top = max(top, high.max()) if depth else top  # a vague prior must not flatten the rest
    for censored, marker, label in ((False, ".", "demand"), (True, "^", "sold out: at least")):
        rows = seen[seen["censored"] == censored]
        if len(rows):
            colour = VERMILION if censored else "0.15"
            ax.scatter(
                rows["x"],
                rows["count"],
                s=18,
                marker=marker,
                c=colour,
                alpha=0.5,
                lw=0,
                label=label,
            )
    ax.set(ylabel="demand in a period", ylim=(-0.02 * top, 1.15 * top), **labels)
    ax.legend(frameon=False)
    return ax
