"""The colours, dashes and axes that all plots share."""

import re
import zlib
from collections.abc import Iterable
from typing import TypedDict

import matplotlib.pyplot as plt
from matplotlib.axes import Axes

# Okabe and Ito's palette without its yellow, then three of Paul Tol's. All suit colour blindness.
BLUE, VERMILION, GREEN, PINK, ORANGE, SKY = (
    "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9",
)  # fmt: skip
_PALETTE = (BLUE, VERMILION, GREEN, PINK, ORANGE, SKY, "#332288", "#882255", "#999933")
_KNOWN = dict(
    zip(("tsepisodic", "tsdynamic", "tsdp", "tsfixed", "tsupdate"), _PALETTE, strict=False)
)
_MARKERS = dict(zip(_PALETTE, "os^vDP<>X", strict=True))  # so that lines differ in grey too
_DASHES = ("-", "--", ":", "-.")


class LineStyle(TypedDict):
    color: str
    marker: str
    linestyle: str | tuple[int, tuple[int, ...]]


def styles(names: Iterable[str]) -> dict[str, LineStyle]:
    """A style of its own for each policy.

    A name has the same colour in every plot, unless another name there has taken it. Colours
    repeat, with other dashes, only once all are in use, and for an oracle 'name*' beside 'name'.
    """
    names = list(dict.fromkeys(names))
    learners = [name for name in names if not (name.endswith("*") and name[:-1] in names)]
    uses = dict.fromkeys(_PALETTE, 0)
    found: dict[str, LineStyle] = {}

    def assign(name: str, colour: str) -> None:
        turn = uses[colour]
        dashes = _DASHES[turn] if turn < len(_DASHES) else (0, (6, 2, *(1, 2) * (turn - 2)))
        found[name] = {"color": colour, "marker": _MARKERS[colour], "linestyle": dashes}
        uses[colour] += 1

    for name in sorted(learners, key=lambda name: (_letters(name) not in _KNOWN, name)):
        if not uses[colour := _usual_colour(name)]:
            assign(name, colour)
    for name in learners:
        if name not in found:
            assign(name, min(uses, key=uses.__getitem__))
    for name in sorted(set(names) - set(learners), key=lambda name: (len(name), name)):
        assign(name, found[name[:-1]]["color"])
    return {name: found[name] for name in names}


def _letters(name: str) -> str:
    return re.sub("[^a-z]", "", name.lower())


def _usual_colour(name: str) -> str:
    known = [colour for start, colour in _KNOWN.items() if _letters(name).startswith(start)]
    return known[0] if known else _PALETTE[zlib.crc32(ascii(name)[1:-1].encode()) % len(_PALETTE)]


def axes(ax: Axes | None) -> Axes:
    ax = plt.subplots(figsize=(6.4, 4), layout="constrained")[1] if ax is None else ax
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25)
    return ax
