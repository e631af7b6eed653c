"""Plots, and the colours that they share."""

import re
import zlib
from collections.abc import Iterable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

# Okabe and Ito's palette without its yellow, then three of Paul Tol's. All suit colour blindness.
BLUE, VERMILION, GREEN, PINK, ORANGE, SKY = (
    "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9",
)  # fmt: skip
_PALETTE = (BLUE, VERMILION, GREEN, PINK, ORANGE, SKY, "#332288", "#882255", "#999933")
_KNOWN = dict(
    zip(("tsepisodic", "tsdynamic", "tsdp", "tsfixed", "tsupdate"), _PALETTE, strict=False)
)
_DASHES = ("-", "--", ":", "-.")


def styles(names: Iterable[str]) -> dict[str, dict[str, Any]]:
    """A colour that depends on a policy's name alone. Names that share one get different dashes."""
    found: dict[str, dict[str, Any]] = {}
    for name in names:
        letters = re.sub("[^a-z]", "", name.lower())
        known = [colour for start, colour in _KNOWN.items() if letters.startswith(start)]
        colour = known[0] if known else _PALETTE[zlib.crc32(name.encode()) % len(_PALETTE)]
        twins = sum(each["color"] == colour for each in found.values())
        found[name] = {"color": colour, "linestyle": _DASHES[twins % len(_DASHES)]}
    return found


def axes(ax: Axes | None) -> Axes:
    ax = plt.subplots(figsize=(6.4, 4), layout="constrained")[1] if ax is None else ax
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25)
    return ax


def literal(text: str) -> str:
    """Text that matplotlib shows as it is: not as mathematics, and not hidden from a legend."""
    return re.sub("^_", " _", text.replace("$", r"\$"))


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
    return ax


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
