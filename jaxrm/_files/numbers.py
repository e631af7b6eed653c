"""Numbers as people write them. The decimal mark is proved from the file, never guessed."""

import datetime
import math
import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real

import numpy as np
from babel.numbers import parse_decimal
from numpy.typing import NDArray

from jaxrm._files import currencies
from jaxrm._files.cells import Remarks, TextColumn, is_empty, quote

_MARKS = (".", ",")
# Full-width forms, no-break and thin spaces, the minus sign and the curly apostrophe.
_TO_ASCII = {0xFF01 + i: 0x21 + i for i in range(94)} | str.maketrans(
    "\u00a0\u202f\u2009\u2212\u2019", "   -'"
)
_SIGN = r"[^\d\s.,'()%+/:-]{1,8}\.?"
_MONEY = re.compile(
    rf"(-?)({_SIGN})? ?([-+]?[\d.,][\d.,' ]*?)(e[-+]?\d{{1,3}})?(?:[.,]--?)? ?(%|{_SIGN})?", re.I
)
_PLAIN = re.compile(r"[0-9]+([.,])(?:[0-9]{1,2}|[0-9]{4,})")
_DAYS = re.compile(r"(-?\d{1,9}) days?(?:,? \+?0?0:00:00)?")  # as pandas writes a Timedelta
# For each decimal mark: the mark that groups digits, and locales that write so. India has lakhs.
_GRAMMARS = ((",", ("en", "en_IN")), (".", ("de",)))


@dataclass(frozen=True)
class _Readings:
    """Each distinct cell's value under a decimal point and under a decimal comma."""

    values: NDArray[np.float64]  # [distinct, 2], NaN where it has no such reading
    proofs: NDArray[np.bool_]  # [distinct, 2], true where the cell proves that mark

    @property
    def proved(self) -> set[str]:
        return {mark for i, mark in enumerate(_MARKS) if self.proofs[:, i].any()}


def parse_numbers(
    columns: Mapping[str, TextColumn],
    decimal: str | None,
    remarks: Remarks,
    money: Collection[str] = ("price",),
) -> dict[str, NDArray[np.float64]]:
    """Each column's values, NaN where a cell is empty. Those in `money` may have a currency."""
    readings = {
        role: _read_column(role, column, role in money, remarks) for role, column in columns.items()
    }
    proved_anywhere = set().union(*(reading.proved for reading in readings.values()))
    parsed = {}
    for role, column in columns.items():
        reading = readings[role]
        marks = {decimal} if decimal else reading.proved or proved_anywhere
        if decimal is None and len(reading.proved) == 2:
            _refuse_mixed_marks(column, reading)
        chosen = int(marks == {","}) if len(marks) == 1 else _ask_mark(column, reading, remarks)
        missing = np.isnan(reading.values)
        column.refuse(
            (missing[:, chosen] & ~missing[:, 1 - chosen])[column.codes],
            f"is not a number under decimal={_MARKS[chosen]!r}",
        )
        parsed[role] = without_noise(reading.values[:, chosen])[column.codes]
    if decimal is None and proved_anywhere == {","}:
        remarks.notes.append("Numbers were read with a decimal comma.")
    return parsed


def without_noise(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """70.00000000000001 as 70, and 29.899999618, which passed through float32, as 29.9."""
    clean, size = values, np.abs(values)
    with np.errstate(all="ignore"):
        # The slack is what float64 or float32 loses, and never reaches the next digit.
        for digits, slack in ((4, 1e-9 + 1e-13 * size), (3, 1e-7 * size), (2, 1e-7 * size)):
            short = np.round(values, digits) + 0.0  # which also makes -0.0 plain zero
            clean = np.where(
                np.abs(values - short) <= np.minimum(slack, 0.1 ** (digits + 1)), short, clean
            )
        # Longer numbers stay as they are, except that neighbours a rounding error apart are one.
        distinct, codes = np.unique(clean, return_inverse=True)
        starts = ~(np.diff(distinct, prepend=np.nan) <= 1e-14 * np.abs(distinct)) | np.isinf(
            distinct
        )
    return distinct[starts][np.cumsum(starts) - 1][codes]


def likeliest(column: TextColumn) -> NDArray[np.float64]:
    """The values under the mark that reads most, for telling what a column is. NaN for others."""
    values = np.array([_read_cell(cell)[:2] for cell in column.distinct]).reshape(-1, 2)
    values[np.isinf(values)] = np.nan
    fits = [(np.sum(~np.isnan(each)), np.sum(each == np.round(each))) for each in values.T]
    return without_noise(values[:, int(fits[1] > fits[0])])[column.codes]


def is_number(cell: object) -> bool:
    return not all(map(math.isnan, _read_cell(cell)[:2]))


def is_count(cell: object) -> bool:
    *values, sign = _read_cell(cell)
    return not sign and any(min(v % 1, -v % 1) < 1e-6 for v in values)  # type: ignore[operator]


def _read_column(role: str, column: TextColumn, is_money: bool, remarks: Remarks) -> _Readings:
    cells = [_read_cell(cell) for cell in column.distinct]
    values = np.array([cell[:2] for cell in cells], dtype=float).reshape(-1, 2)
    signs = [cell[2] for cell in cells]
    unread = np.isnan(values).all(axis=1)
    wrong = unread.copy()
    wrong[unread] = [not is_empty(column.distinct[i]) for i in np.flatnonzero(unread)]
    column.refuse(wrong[column.codes], "is not a number")
    column.refuse(np.isinf(values).any(axis=1)[column.codes], "is not a finite number")
    _check_currency(role, column, is_money, signs, remarks)

    proofs = ~np.isnan(values) & np.isnan(values[:, ::-1])
    twofold = np.abs(values[:, 0] - values[:, 1]) > 0
    if proofs.any() or not twofold.any():
        return _Readings(values, proofs)
    if is_money:
        grouping = {sign: currencies.thousands_marks(sign) for sign in set(signs)}
        for mark, group in enumerate(_MARKS[::-1]):
            groups = np.array([group in grouping[sign] for sign in signs])
            proofs[:, mark] = twofold & groups & (values[:, mark] > values[:, 1 - mark])
    elif (values[~twofold, 0] >= 100).any():
        # Beside counts in the hundreds, 1.234 is no fraction of a unit.
        whole = (values[twofold] % 1 == 0).all(axis=0)
        proofs[twofold] = whole & ~whole[::-1]
    return _Readings(values, proofs)


def _read_cell(cell: object) -> tuple[float, float, str]:
    """The value under a decimal point, the value under a decimal comma, and the currency."""
    if not isinstance(cell, str):
        value = _stored_number(cell)
        return value, value, ""
    if cell.isdecimal():
        return float(cell), float(cell), ""
    if plain := _PLAIN.fullmatch(cell):  # most prices, quickly
        value = float(cell.replace(",", "."))
        return (value, np.nan, "") if plain[1] == "." else (np.nan, value, "")
    text = cell[:100].translate(_TO_ASCII).strip()
    if days := _DAYS.fullmatch(text):
        return float(days[1]), float(days[1]), ""
    if text.lstrip("+-").lower() in ("inf", "infinity"):
        return np.inf, np.inf, ""
    if text.startswith("(") and text.endswith(")"):  # an accountant's minus
        text = "-" + text[1:-1]
    match = _MONEY.fullmatch(text) if len(cell) < 100 else None
    if match is None:
        return np.nan, np.nan, ""
    minus, before, digits, exponent, after = match.groups("")
    signs = [sign if sign == "%" else currencies.code(sign) for sign in (before, after) if sign]
    if None in signs:
        return np.nan, np.nan, ""
    point, comma = (_parse(minus + digits, exponent, *grammar) for grammar in _GRAMMARS)
    return point, comma, str(signs[-1]) if signs else ""


def _parse(digits: str, exponent: str, group: str, locales: tuple[str, ...]) -> float:
    digits = re.sub("[ ']", group, digits).removeprefix("+")
    # babel checks the groups by writing the number again, which would also round its decimals.
    whole, _, decimals = digits.partition("," if group == "." else ".")
    for locale in locales if decimals.isdecimal() or not decimals else ():
        with suppress(ValueError, ArithmeticError):
            size = parse_decimal(whole or "0" * bool(decimals), locale, strict=group in whole)
            return float(f"{size}.{decimals}{exponent}")
    return np.nan


def _stored_number(cell: object) -> float:
    if isinstance(cell, datetime.timedelta):
        return cell / datetime.timedelta(days=1)
    try:
        return float(cell) if isinstance(cell, Real | Decimal) else np.nan
    except OverflowError:
        return np.inf
    except (TypeError, ValueError):  # NumPy counts its durations as integers
        return np.nan


def _check_currency(
    role: str, column: TextColumn, is_money: bool, signs: list[str], remarks: Remarks
) -> None:
    first = next(filter(None, signs), None)
    if first is None:
        return
    if not is_money:
        kind = "a percentage" if first == "%" else "money"
        column.fail(column.where(map(bool, signs)), f"is {kind}, but {role} is a count")
    column.refuse(
        column.where(sign not in ("", first) for sign in signs),
        f"is in another currency than {quote(first)} above it. Convert prices to one currency",
    )
    if role == "price":
        remarks.notes.append(f"Prices are in {quote(first)}.")


def _refuse_mixed_marks(column: TextColumn, reading: _Readings) -> None:
    rare, usual = sorted(reading.proofs[column.codes].T, key=np.sum)
    other = int(usual.argmax())
    column.fail(
        rare,
        f"has another decimal mark than {quote(column.distinct[column.codes[other]])} on "
        f"{column.locate(other)}. Write the column one way",
    )


def _ask_mark(column: TextColumn, reading: _Readings, remarks: Remarks) -> int:
    """Ask, if it matters. The mark to go on with meanwhile is the one that gives whole numbers."""
    values = reading.values[column.codes]
    twofold = np.abs(values[:, 0] - values[:, 1]) > 0
    if not twofold.any():
        return 0
    small, large = sorted(values[twofold.argmax()])
    doubt = column.complaint(twofold, f"is ambiguous: it could be {small:g} or {large:.0f}")
    remarks.ask(f"{doubt} Which is the decimal mark?", *({"decimal": mark} for mark in _MARKS))
    return int(values[twofold.argmax()].argmax())
