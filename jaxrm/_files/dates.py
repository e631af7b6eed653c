"""Dates as people write them. The order of day and month is proved from the file, never guessed."""

import datetime
import re
import unicodedata
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxrm._files.cells import Column, Remarks
from jaxrm._files.flags import CHOICES, setting

_ORDERS = CHOICES["date_order"]
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
# Spelt out, because `calendar` and `strptime` follow the machine's locale.
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:length]: number
    for number, name in enumerate(_MONTH_NAMES.split(), start=1)
    for length in (3, 4, None)
}
_TIME = re.compile(
    r"(?:t|,? +)\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m)? ?(?:z|utc|[-+][\d:]+)?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]* +")
_FIELDS = re.compile(r"(\d{1,4}|[a-z]+)[-/., ]+(\d{1,2}|[a-z]+)[-/., ]+(\d{1,4})\.?")
_SPREADSHEET_EPOCH = datetime.date(1899, 12, 30).toordinal()
_NO_DATE = 0


def parse_dates(
    columns: Mapping[str, Column], order: str | None, remarks: Remarks
) -> dict[str, NDArray[np.int64]]:
    """Each column's dates as day ordinals. A time of day is dropped."""
    readings = {}  # [distinct, order]
    for role, column in columns.items():
        readings[role] = np.array([_read_cell(cell) for cell in column.distinct], dtype=np.int64)
        unread = (readings[role] == _NO_DATE).all(axis=1)
        column.refuse(unread[column.codes], "is not a date. Write dates like 2025-03-31")
    # The order that fits most cells; any cell that it does not fit is then an error.
    misfits = sum((reading == _NO_DATE).sum(axis=0) for reading in readings.values())
    fitting = (
        [_ORDERS.index(order)] if order else np.flatnonzero(misfits == np.min(misfits)).tolist()
    )
    chosen = fitting[0]
    for role, column in columns.items():
        column.refuse(
            (readings[role][:, chosen] == _NO_DATE)[column.codes],
            f"is not a date under {setting('date_order', _ORDERS[chosen])}"
            + ("" if order else ", which other dates follow. Write all dates one way"),
        )
    for role, column in columns.items():
        column.refuse(
            (np.ptp(readings[role][:, fitting], axis=1) > 0)[column.codes],
            "is an ambiguous date, and no other date settles it. Name the order of day, month and "
            f"year with {setting('date_order', *(_ORDERS[i] for i in fitting))}",
        )
    if order is None and np.any(misfits):
        remarks.notes.append(f"Dates were read {_ORDER_NAMES[_ORDERS[chosen]]}.")
    return {role: readings[role][column.codes, chosen] for role, column in columns.items()}


def _read_cell(cell: Any) -> tuple[int, ...]:
    """The day ordinal under each order."""
    if isinstance(cell, datetime.date):
        return (cell.toordinal(),) * len(_ORDERS)
    text = unicodedata.normalize("NFKC", str(cell)).strip().lower()
    return _read_text(_TIME.sub("", text[:100]))


@lru_cache(maxsize=4096)  # timestamps are all distinct, but their days are not
def _read_text(text: str) -> tuple[int, ...]:
    serial = re.fullmatch(r"([2-7]\d{4})(?:[.,]\d+)?", text)  # the years 1954 to 2119
    if serial:
        return (_SPREADSHEET_EPOCH + int(serial[1]),) * len(_ORDERS)
    text = re.sub(r"(?<=\d)(?:st|nd|rd|th)\b", "", _WEEKDAY.sub("", text))
    match = (
        re.fullmatch(r"(\d{4})(\d\d)(\d\d)(?:\.0)?", text)
        or re.fullmatch(r"(\d\d?)([a-z]{3})(\d\d|\d{4})", text)
        or _FIELDS.fullmatch(text)
    )
    if match is None:
        return (_NO_DATE,) * len(_ORDERS)
    fields = match.groups()
    # A leading four-digit year or a month's name says the order itself, whatever the others do.
    if fields[0].isalpha():
        return (_ordinal(fields, "mdy"),) * len(_ORDERS)
    if len(fields[0]) == 4:
        return (_ordinal(fields, "ymd"),) * len(_ORDERS)
    if fields[1].isalpha():
        return (_ordinal(fields, "dmy"),) * len(_ORDERS)
    return tuple(_ordinal(fields, order) for order in _ORDERS)


def _ordinal(fields: tuple[str, ...], order: str) -> int:
    day, month, year = (fields[order.index(letter)] for letter in "dmy")
    try:
        full_year = int(year)
        if len(year) == 2:
            full_year += 2000 if full_year < 69 else 1900
        if not 1900 <= full_year < 2200:
            return _NO_DATE
        return datetime.date(full_year, _MONTHS.get(month) or int(month), int(day)).toordinal()
    except ValueError:
        return _NO_DATE
