"""Regret against the seasons or against a setting, at the width of a journal's column."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter, PercentFormatter
from matplotlib.transforms import ScaledTranslation

from jaxrm._plots.style import axes, styles
from jaxrm._plots.text import add_fonts, literal

_WIDTH, _HEIGHT, _POINTS = 3.4, 2.6, 8  # inches without the legend, and the size of text
_MARKS = 6  # on a curve

Line = tuple[Sequence[Any], np.ndarray, np.ndarray, float | None]  # x, regret, its error, slope


def regret(curves: pd.DataFrame, against: str, absolute: bool, ax: Axes | None) -> Axes:
    own, ax = ax is None, _axes(ax)
    lines = styles(curves.index.unique("policy"))
    for number, (name, style) in enumerate(lines.items()):
        curve = curves.loc[name]
        # A log axis cannot show more points than this.
        curve = curve.loc[np.unique(np.geomspace(1, len(curve), 500).round().astype(int))]
        mean, error, last = curve["regret"], curve["regret_se"], curve.index[-1]
        # Each curve has its marks at other seasons, so that those which coincide still show.
        marked = last ** ((np.arange(_MARKS) + number / len(lines)) / _MARKS)
        marks = np.unique(np.searchsorted(curve.index, marked)).tolist()
        ax.plot(curve.index, mean, label=literal(name), markevery=marks, ms=3.5, lw=1.2, **style)
        ax.fill_between(
            curve.index, mean - error, mean + error, color=style["color"], alpha=0.2, lw=0
        )
    ax.set(xscale="log", xlabel="seasons", ylabel=_label(against, absolute))
    if not absolute:
        ax.yaxis.set_major_formatter(PercentFormatter(1))
    return _finished(ax, own)


def scaling(
    lines: Mapping[str, Line], setting: str, against: str, absolute: bool, ax: Axes | None
) -> Axes:
    """The axes are logarithmic if the lines have slopes, and any regret is above zero."""
    own, ax = ax is None, _axes(ax)
    is_scale = all(slope is not None for *_, slope in lines.values())
    is_log = is_scale and any((mean > 0).any() for _, mean, *_ in lines.values())
    for name, style in styles(lines).items():
        values, mean, error, slope = lines[name]
        if all(isinstance(each, int | float | np.number) for each in values):
            order = np.argsort(values)
            values, mean, error = np.array(values, float)[order], mean[order], error[order]  # type: ignore[assignment]
        else:
            values = [literal(getattr(each, "__name__", str(each))) for each in values]
        label = literal(name)
        if is_log:
            label += "" if np.isnan(slope) else f": slope {slope:z.2f}"  # type: ignore[arg-type]
            label += f" ({hidden} at or below 0)" if (hidden := (mean <= 0).sum()) else ""
            mean = np.where(mean > 0, mean, np.nan)
        ax.plot(values, mean, label=label, ms=3.5, lw=1.2, **style)
        ax.errorbar(values, mean, error, fmt="none", ecolor=style["color"], elinewidth=0.8)
    ax.set(xlabel=literal(setting), ylabel=_label(against, absolute))
    ax.set(**{"xscale": "log"} if is_scale else {}, **{"yscale": "log"} if is_log else {})
    for axis in [ax.xaxis] * is_scale + [ax.yaxis] * is_log:
        low, high = axis.get_view_interval()
        steps = (1,) if high > 300 * low else (1, 2, 5) if high > 3 * low else range(1, 10)
        axis.set(major_locator=LogLocator(subs=steps), minor_formatter=NullFormatter())
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
    if not absolute:
        ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:.3g}%"))
    return _finished(ax, own)


def _label(against: str, absolute: bool) -> str:
    return f"{'revenue lost' if absolute else 'regret'} against the {against}"


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        ax = plt.subplots(figsize=(_WIDTH, _HEIGHT), dpi=150, layout="constrained")[1]
        ax.tick_params(which="both", labelsize=_POINTS)
        for axis in (ax.xaxis, ax.yaxis):
            axis.label.set_fontsize(_POINTS)
    return axes(ax)


def _finished(ax: Axes, own: bool) -> Axes:
    """The legend goes under the axes, where it can cover nothing."""
    figure, points = ax.get_figure(root=True), ax.xaxis.label.get_fontsize()
    assert figure is not None
    labels = ax.get_legend_handles_labels()[1]
    letters = ax.bbox.width / figure.dpi * 72 / (0.55 * float(points))  # that fit in a line
    columns = max(int(letters // (max(map(len, labels)) + 7)), 1)
    below = ax.transAxes + ScaledTranslation(0, -3.9 * float(points) / 72, figure.dpi_scale_trans)
    ax.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=below,
        ncols=columns,
        frameon=False,
        fontsize=points,
        borderaxespad=0,
        columnspacing=1.2,
    )
    if own:
        figure.set_figheight(_HEIGHT + -(-len(labels) // columns) * 1.5 * _POINTS / 72)
    elif figure.get_layout_engine() is None:  # the legend would fall off the figure
        figure.set_layout_engine("tight")
    add_fonts(ax)
    return ax
