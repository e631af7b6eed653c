"""Users' text in plots: shown as it is, in a font that has its letters."""

import re
import unicodedata
import warnings
from contextlib import suppress
from functools import cache

from matplotlib import font_manager, rcParams
from matplotlib.artist import Artist
from matplotlib.text import Text


def literal(text: str) -> str:
    """Text that matplotlib shows as it is: not as mathematics, and not hidden from a legend.

    Letters that no installed font has become code points, which can at least be told apart. Call
    `add_fonts` on the finished plot for those that only another font than the usual one has.
    """
    missing = {letter for letter in _beyond_usual_font(text) if _font_with(letter) is None}
    if missing:
        warnings.warn(
            f"No installed font has the letters of {text!r}, so the plot shows their code points. "
            "Install a font for that script, such as one of the Noto family.",
            stacklevel=2,
        )
        text = "".join(f"[U+{ord(each):04X}]" if each in missing else each for each in text)
    return re.sub("^_", " _", text.replace("$", r"\$"))


def add_fonts(plot: Artist) -> None:
    """Let each text of a figure or its axes fall back on fonts that have its letters."""
    for text in plot.findobj(Text):
        others = filter(None, map(_font_with, _beyond_usual_font(text.get_text())))
        if families := list(dict.fromkeys(others)):
            text.set_fontfamily([*text.get_fontfamily(), *families])


def _beyond_usual_font(text: str) -> list[str]:
    if text.isascii():
        return []
    usual = [_path(family) for family in rcParams["font.family"]]
    visible = (each for each in text if each != "\n" and unicodedata.category(each) != "Cf")
    return [each for each in visible if not any(_has(path, each) for path in usual)]


@cache
def _font_with(letter: str) -> str | None:
    """The family of an installed font that has the letter, sans-serif if there is a choice."""
    for family in _families():
        if _has(_path(family), letter):
            return family
    return None


@cache
def _families() -> list[str]:
    manager = font_manager.fontManager
    # matplotlib lists the fonts once, and so misses any that were installed since.
    for path in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        with suppress(OSError, RuntimeError, ValueError):
            manager.addfont(path)
    # The Last Resort font has a box for every letter.
    regular = (font for font in manager.ttflist if font.style == "normal" and font.weight == 400)
    names = {
        font.name for font in regular if "lastresort" not in font.name.lower().replace(" ", "")
    }
    return sorted(names, key=lambda name: ("Sans" not in name, name))


def _path(family: str) -> str:
    return font_manager.findfont(font_manager.FontProperties(family=[family]))


def _has(path: str, letter: str) -> bool:
    try:
        return font_manager.get_font(path).get_char_index(ord(letter)) != 0
    except (OSError, RuntimeError):  # a font that FreeType cannot load
        return False
