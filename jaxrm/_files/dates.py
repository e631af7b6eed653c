"""Dates as people write them. The order of day and month is proved from the file, never guessed."""

import datetime
import re
from collections.abc import Collection, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxrm._files.cells import Cells, Remarks, is_empty
from jaxrm._files.flags import CHOICES, setting
from jaxrm._files.months import fold, is_weekday, month_number

NO_DATE = 0
ORDERS = CHOICES["date_order"]
# The day's ordinal under each of the orders.
Readings = tuple[int, ...]

_UNREAD = (NO_DATE,) * len(ORDERS)
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_ISO_TIMESTAMP = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d")
_TIME = re.compile(
    r"(?:(?<=\d)t|,? +(?:(?:at|um|a|as|a las|alle|om|kl\.?|-) +)?(?:[上下]午|오[전후])? ?)"
    r"\d\d?(?:[:h]\d\d|\.\d\d(?:\.\d\d| uhr)? *$| ?[ap]m).*$"
)
_DATE_CHARACTERS = re.compile(r"(?:[^\W_]|[-/.,' ])+")
_WORDS = re.compile(r"\d+|[^\W\d_]+")
_FILLERS = "st nd rd th of the er le de del den o feira r г года р 年 月 日 년 월 일"
_SERIAL = re.compile(r"([2-7]\d{4}(?:[.,]\d+)?)")  # the years 1954 to 2119
_SERIAL_EPOCHS = (datetime.date(1899, 12, 30).toordinal(), datetime.date(1904, 1, 1).toordinal())


class ParsedDates(NamedTuple):
    """Each column's day ordinals, and the order of day and month if any date depended on it."""

    days: dict[str, NDArray[np.int64]]
    order: str | None


def parse_dates(
    columns: Mapping[str, Cells],
    order: str | None,
    remarks: Remarks,
    optional: Collection[str] = (),
) -> dict[str, NDArray[np.int64]]:
    """Each column's dates as day ordinals, or `NO_DATE` where an optional one is empty."""
    return parse_dates_and_order(columns, order, remarks, optional).days


def parse_dates_and_order(
    columns: Mapping[str, Cells],
    order: str | None,
    remarks: Remarks,
    optional: Collection[str] = (),
) -> ParsedDates:
    readings, filled = {}, {}  # [distinct, order] and [distinct]
    for key, column in columns.items():
        cells = [read_date(cell, column.counts_from_1904) for cell in column.distinct]
        readings[key] = np.array(cells, dtype=np.int64).reshape(-1, len(ORDERS))
        filled[key] = (readings[key] != NO_DATE).any(axis=1)
        wrong = ~filled[key]
        if key in optional:
            wrong[wrong] = [not is_empty(column.distinct[i]) for i in np.flatnonzero(wrong)]
        column.refuse(wrong[column.codes], "is not a date. Write dates like 2025-03-31")
    # The order that fits most cells; any cell that it does not fit is then an error.
    misfits = sum((readings[key][filled[key]] == NO_DATE).sum(axis=0) for key in columns)
    fitting = (
        [ORDERS.index(order)] if order else np.flatnonzero(misfits == np.min(misfits)).tolist()
    )
    chosen = fitting[0]
    for key, column in columns.items():
        column.refuse(
            (filled[key] & (readings[key][:, chosen] == NO_DATE))[column.codes],
            f"is not a date under {setting('date_order', ORDERS[chosen])}"
            + ("" if order else ", which other dates follow. Write all dates one way"),
        )
    for key, column in columns.items():
        column.refuse(
            (np.ptp(readings[key][:, fitting], axis=1) > 0)[column.codes],
            "is an ambiguous date, and no other date settles it. Name the order of day, month and "
            f"year with {setting('date_order', *(ORDERS[i] for i in fitting))}",
        )
    if order is None and np.any(misfits):
        remarks.notes.append(f"Dates were read {_ORDER_NAMES[ORDERS[chosen]]}.")
        order = ORDERS[chosen] if len(fitting) == 1 else None
    days = {key: readings[key][column.codes, chosen] for key, column in columns.items()}
    return ParsedDates(days, order)


def read_date(cell: object, counts_from_1904: bool = False) -> Readings:
    """A cell of a column of dates, which may be a serial number. A time of day is dropped."""
    if isinstance(cell, datetime.date):
        return (cell.toordinal(),) * len(ORDERS)
    text = str(cell).strip()[:100]
    if _ISO_TIMESTAMP.match(text):  # timestamps are all distinct, but their days are not
        return read_written_date(text[:10])
    if serial := _SERIAL.fullmatch(text):
        days = int(round(float(serial[1].replace(",", ".")), 6))  # 45291.99999999 is midnight
        return (_SERIAL_EPOCHS[counts_from_1904] + days,) * len(ORDERS)
    return read_written_date(_TIME.sub("", fold(text)))


@lru_cache(maxsize=4096)
def read_written_date(text: str) -> Readings:
    """Text that holds a day, a month and a year, and at most a weekday besides."""
    text = re.sub(r"\s*\([^\d()]+\)$|星期\w$", "", " ".join(fold(text).split()))
    if compact := re.fullmatch(r"(\d{4})(\d\d)(\d\d)(?:\.0)?", text):
        return (_ordinal(compact.groups(), "ymd"),) * len(ORDERS)
    fields = _fields(text)
    if len(fields) == 4 and is_weekday(fields[0]):
        fields = fields[1:]
    elif len(fields) == 4 and is_weekday(fields[3]):
        fields = fields[:3]
    if len(fields) != 3:
        return _UNREAD
    # A leading four-digit year or a month's name says the order itself, whatever the others do.
    if fields[0].isalpha():
        return (_ordinal(fields, "mdy"),) * len(ORDERS)
    if len(fields[0]) == 4:
        return (_ordinal(fields, "ymd"),) * len(ORDERS)
    if fields[1].isalpha():
        return (_ordinal(fields, "dmy"),) * len(ORDERS)
    return tuple(_ordinal(fields, order) for order in ORDERS)


def read_month(text: str) -> datetime.date | None:
    """The first day of a month written as 2026-03, 03/2026 or March 2026."""
    fields = sorted(_fields(fold(text)), key=lambda field: field.isdecimal() and len(field) == 4)
    # 2026-1 may as well be a year's first term.
    if len(fields) != 2 or len(fields[1]) != 4 or (len(fields[0]) == 1 and "月" not in text):
        return None
    day = _ordinal(("1", *fields), "dmy")
    return None if day == NO_DATE else datetime.date.fromordinal(day)


def _fields(text: str) -> tuple[str, ...]:
    if not _DATE_CHARACTERS.fullmatch(text):
        return ()
    return tuple(word for word in _WORDS.findall(text) if word not in _FILLERS.split())


def _ordinal(fields: tuple[str, ...], order: str) -> int:
    day, month, year = (fields[order.index(letter)] for letter in "dmy")
    try:
        full_year = int(year)
        if len(year) == 2:
            full_year += 2000 if full_year < 69 else 1900
        if not 1900 <= full_year < 2200 or len(day) > 2:
            return NO_DATE
        return datetime.date(full_year, month_number(month) or 0, int(day)).toordinal()
    except ValueError:
        return NO_DATE
