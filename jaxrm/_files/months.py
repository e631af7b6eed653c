"""Names of months and weekdays, from babel. `strptime` would follow the machine's locale."""

from collections.abc import Iterator
from functools import cache

from babel import Locale

from jaxrm._files.cells import fold

# Where two languages share an abbreviation, the earlier one keeps it.
LANGUAGES = "en de de_AT fr es es_PE pt it nl sv da nb id ms pl cs ro hu tr fi ru uk el ar hi"
_UNLISTED = {"mrz": 3, "maerz": 3}  # as Windows writes März


def month_number(cell: object) -> int | None:
    """From 1 to 12, for a number or for a name that is whole or cut to three letters or more."""
    text = fold(str(cell)).strip().removesuffix(".0").rstrip(".月월")
    if text.isdecimal():
        return int(text) if len(text) <= 2 and 1 <= int(text) <= 12 else None
    found = (_month_numbers(language).get(text) for language in LANGUAGES.split())
    return _UNLISTED.get(text) or next(filter(None, found), None) if text.isalpha() else None


def is_weekday(word: str) -> bool:
    """Whether a folded word is a weekday's name, or its start."""
    names = (name for language in LANGUAGES.split() for _, name in _names(language, "days"))
    return len(word) >= 2 and word.isalpha() and any(name.startswith(word) for name in names)


@cache
def _names(language: str, kind: str) -> set[tuple[int, str]]:
    def forms() -> Iterator[tuple[int, str]]:
        for widths in getattr(Locale.parse(language), kind).values():
            for width in ("wide", "abbreviated"):
                yield from widths[width].items()

    return {(number, fold(name).rstrip(".")) for number, name in forms()}


@cache
def _month_numbers(language: str) -> dict[str, int | None]:
    cut: dict[str, int | None] = {}
    for number, name in _names(language, "months"):
        for start in (name[:length] for length in range(3, len(name))):
            # The French "jui" could be June or July.
            cut[start] = number if cut.get(start, number) == number else None
    return cut | {name: number for number, name in _names(language, "months")}
