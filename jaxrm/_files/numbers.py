"""Numbers as people write them. The decimal mark is proved from the file, never guessed."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxrm._files.cells import Column, Remarks, quote
from jaxrm._files.flags import column_setting, setting

_MARKS = (".", ",")
_EMPTY = {"", "na", "n/a", "#n/a", "nan", "null", "none"}
# Full-width forms, no-break and thin spaces, the minus sign and the curly apostrophe.
_TO_ASCII = {0xFF01 + i: 0x21 + i for i in range(94)} | str.maketrans(
    "\u00a0\u202f\u2009\u2212\u2019", "   -'"
)
_CURRENCY = (
    r"[A-Z]{0,2}\$|[¢-¥\u20a0-\u20c0\u0e3f\uffe0\uffe1\uffe5\uffe6円元]|(?:kr|fr|rs|ft)\.?|zł|kč|"
    "usd|eur|gbp|chf|jpy|cny|inr|cad|aud|nzd|sek|nok|dkk|pln|czk|huf|brl|mxn|zar|sgd|hkd|krw|aed"
)
_MONEY = re.compile(
    rf"(-?)({_CURRENCY})? ?([-+]?[\d.,][\d.,' ]*?(?:e[-+]?\d+)?)(?:[.,]--?)? ?({_CURRENCY})?",
    re.IGNORECASE,
)


def _grammar(mark: str, group: str) -> re.Pattern[str]:
    thousands = rf"[1-9]\d{{0,2}}(?:[{group}' ]\d{{3}})+"
    lakhs = rf"[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    fraction = rf"(?:[{mark}]\d*)?"
    return re.compile(
        rf"[-+]?(?:(?:{thousands}|{lakhs}){fraction}|(?:\d+{fraction}|[{mark}]\d+)(?:[eE][-+]?\d+)?)"
    )


_GRAMMARS = ((".", ",", _grammar(".", ",")), (",", ".", _grammar(",", ".")))


@dataclass(frozen=True)
class _Readings:
    """Each distinct cell's value under a decimal point and under a decimal comma."""

    values: NDArray[np.float64]  # [distinct, 2], NaN where it has no such reading
    proofs: NDArray[np.bool_]  # [distinct, 2], true where the cell proves that mark

    @property
    def proved(self) -> set[str]:
        return {mark for i, mark in enumerate(_MARKS) if self.proofs[:, i].any()}


def parse_numbers(
    columns: Mapping[str, Column], decimal: str | None, remarks: Remarks
) -> dict[str, NDArray[np.float64]]:
    """The values of each column, NaN where a cell is empty."""
    readings = {role: _read_column(role, column, remarks) for role, column in columns.items()}
    proved_anywhere = set().union(*(reading.proved for reading in readings.values()))
    parsed = {}
    for role, column in columns.items():
        reading = readings[role]
        marks = {decimal} if decimal else reading.proved or proved_anywhere
        if decimal is None and len(reading.proved) == 2:
            _refuse_mixed_marks(column, reading)
        if len(marks) != 1:
            _refuse_ambiguity(column, reading)
        chosen = int(marks == {","})
        column.refuse(
            (np.isnan(reading.values[:, chosen]) & ~np.isnan(reading.values[:, 1 - chosen]))[
                column.codes
            ],
            f"is not a number under {setting('decimal', _MARKS[chosen])}",
        )
        parsed[role] = reading.values[column.codes, chosen]
    if decimal is None and proved_anywhere == {","}:
        remarks.notes.append("Numbers were read with a decimal comma.")
    return parsed


def _read_column(role: str, column: Column, remarks: Remarks) -> _Readings:
    cells = [_read_cell(cell) for cell in column.distinct]
    values = np.array([cell[:2] for cell in cells], dtype=float)
    signs = [cell[2] for cell in cells]
    unread = np.isnan(values).all(axis=1)
    wrong = unread.copy()
    wrong[unread] = [
        str(column.distinct[i]).strip().lower() not in _EMPTY for i in np.flatnonzero(unread)
    ]
    hint = f". If it is a date, pass {column_setting('sale_date', column.name)}"
    column.refuse(wrong[column.codes], "is not a number" + (hint if role == "period" else ""))
    column.refuse(np.isinf(values).any(axis=1)[column.codes], "is not a finite number")
    _check_currency(role, column, signs, remarks)

    proofs = ~np.isnan(values) & np.isnan(values[:, ::-1])
    twofold = np.abs(values[:, 0] - values[:, 1]) > 0
    if proofs.any() or not twofold.any():
        return _Readings(values, proofs)
    if role == "price":
        # Nobody writes $1,234 or £1,234 for a little over one.
        anglophone = np.isin(signs, ["$", "US$", "£"])
        proofs[:, 0] = twofold & anglophone & (values[:, 0] > values[:, 1])
    elif (values[~twofold, 0] >= 100).any():
        # Beside counts in the hundreds, 1.234 is no fraction of a unit.
        whole = (values[twofold] % 1 == 0).all(axis=0)
        proofs[twofold] = whole & ~whole[::-1]
    return _Readings(values, proofs)


def _read_cell(cell: Any) -> tuple[float, float, str]:
    """The value under a decimal point, the value under a decimal comma, and the currency."""
    if not isinstance(cell, str):
        value = float(cell) if isinstance(cell, Real | Decimal) else np.nan
        return value, value, ""
    if cell.isdecimal():
        return float(cell), float(cell), ""
    match = _MONEY.fullmatch(cell.translate(_TO_ASCII).strip()) if len(cell) < 100 else None
    if match is None:
        return np.nan, np.nan, ""
    minus, before, digits, after = match.groups("")
    text = minus + digits
    bare = text.replace(" ", "").replace("'", "")
    point, comma = (
        float(bare.replace(group, "").replace(mark, ".")) if grammar.fullmatch(text) else np.nan
        for mark, group, grammar in _GRAMMARS
    )
    return point, comma, (after or before).upper().rstrip(".")


def _check_currency(role: str, column: Column, signs: list[str], remarks: Remarks) -> None:
    first = next(filter(None, signs), None)
    if first is None:
        return
    if role != "price":
        column.fail(
            column.where(map(bool, signs)),
            f"is money, but {role} is a count. Name the right column with {column_setting(role)}",
        )
    column.refuse(
        column.where(sign not in ("", first) for sign in signs),
        f"is in another currency than {quote(first)} above it. Convert prices to one currency",
    )
    remarks.notes.append(f"Prices are in {quote(first)}.")


def _refuse_mixed_marks(column: Column, reading: _Readings) -> None:
    rare, usual = sorted(reading.proofs[column.codes].T, key=np.sum)
    other = int(usual.argmax())
    column.fail(
        rare,
        f"has another decimal mark than {quote(column.distinct[column.codes[other]])} on "
        f"{column.locate(other)}. Write the column one way",
    )


def _refuse_ambiguity(column: Column, reading: _Readings) -> None:
    values = reading.values[column.codes]
    twofold = np.abs(values[:, 0] - values[:, 1]) > 0
    if twofold.any():
        small, large = sorted(values[twofold.argmax()])
        column.fail(
            twofold,
            f"is ambiguous: it could be {small:g} or {large:.0f}. Name the decimal mark with "
            f"{setting('decimal', *_MARKS)}",
        )
