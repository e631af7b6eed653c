"""What was seen, against what a fit predicts; and where one prior predicts worse than another."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxrm._plots import style, text

_MOST_BINS = 20


def predictive_check(
    seen: Int[np.ndarray, " N"], predicted: Int[np.ndarray, "draw N"], by: dict[str, np.ndarray]
) -> Figure:
    """`by` holds a value of each row to average the counts over, such as its period."""
    figure, axes = plt.subplots(1, 1 + len(by), figsize=(11, 3.6), layout="constrained")
    top = max(np.quantile(predicted, 0.995), seen.max())
    width = int(top // _MOST_BINS + 1)
    bins = int(top // width + 1)
    counts = np.vstack([seen, predicted]).clip(max=top).astype(int) // width
    shares = np.stack([(counts == each).mean(axis=1) for each in range(bins)], axis=1)
    _against(axes[0], np.arange(bins) * width, shares, "units sold in a period", "share of rows")
    for ax, (name, values) in zip(axes[1:], by.items(), strict=True):
        table = pd.DataFrame(np.vstack([seen, predicted]).T).groupby(binned(values)).mean()
        _against(ax, table.index.to_numpy(), table.to_numpy().T, name, "mean units sold")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    return figure


def losses(tables: dict[str, pd.DataFrame]) -> Figure:
    """A panel for each table, whose columns are models and whose index is its x axis."""
    figure, axes = plt.subplots(1, len(tables), figsize=(9, 3.6), sharey=True, layout="constrained")
    for ax, (name, table) in zip(axes, tables.items(), strict=True):
        for model, line in style.styles(map(str, table.columns)).items():
            style.axes(ax).plot(table.index, table[model], label=text.literal(model), ms=4, **line)
        ax.set(xlabel=name)
    axes[0].set(ylabel="held-out log probability\nlost to the best model")
    lines = axes[0].get_lines()
    figure.legend(
        lines, [x.get_label() for x in lines], loc="outside upper center", ncols=4, frameon=False
    )
    text.add_fonts(figure)
    return figure


def binned(values: Float[np.ndarray, " N"]) -> Float[np.ndarray, " N"]:
    """Each value or, if there are many different ones, the average of its bin."""
    if len(np.unique(values)) <= _MOST_BINS:
        return values
    bins = pd.qcut(values, _MOST_BINS, labels=False, duplicates="drop")
    return pd.Series(values).groupby(bins).transform("mean").to_numpy()


def _against(ax: Axes, x: np.ndarray, values: Float[np.ndarray, "1+draw X"], *labels: str) -> None:
    low, middle, high = np.quantile(values[1:], (0.05, 0.5, 0.95), axis=0)
    style.axes(ax).fill_between(
        x, low, high, color=style.BLUE, alpha=0.25, lw=0, label="predicted, 90%"
    )
    ax.plot(x, middle, color=style.BLUE, lw=1)
    ax.plot(x, values[0], "o", color="0.15", ms=4, label="seen")
    ax.set(xlabel=labels[0], ylabel=labels[1])
