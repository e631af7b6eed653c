"""Dates as people write them. The order of day and month is proved from the file, never guessed."""

import datetime
import re
from collections.abc import Callable, Collection, Mapping
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from jaxrm._files import time_zones
from jaxrm._files.cells import Remarks, TextColumn, fold, is_empty, quote
from jaxrm._files.flags import CHOICES
from jaxrm._files.months import is_weekday, month_number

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
_NUMERIC = re.compile(r"\s*\d\d?[-/.]\d\d?[-/.]\d\d")
_NO_DATE = re.compile(
    r"(?:0000[-/.]?00[-/.]?00|0?0[-/.]0?0[-/.](?:00)?00|(?:0001|1753|1900)-01-0[01]|1899-12-3[01]"
    r"|9999-12-31|0?[01][-/.]0?[01][-/.](?:0001|1900)|(?:30.12|12.30).1899|00:00:00|0$)(?!\d)"
)
_SERIAL_EPOCHS = (datetime.date(1899, 12, 30).toordinal(), datetime.date(1904, 1, 1).toordinal())


Days = dict[str, NDArray[np.int64]]


def parse_dates(
    columns: Mapping[str, TextColumn],
    order: str | None,
    remarks: Remarks,
    optional: Collection[str] = (),
    time_zone: str | None = None,
    breaks: Callable[[Days], int] | None = None,
) -> tuple[Days, str | None]:
    """Each column's day ordinals, `NO_DATE` in an optional one; and the order, if it mattered.

    `breaks` counts the rows that would be impossible under a reading, which can settle the order.
    """
    readings = {key: _readings(column) for key, column in columns.items()}  # [distinct, order]
    filled = {key: each.max(axis=1) != NO_DATE for key, each in readings.items()}
    for key, column in columns.items():
        wrong = ~filled[key]
        if key in optional:
            wrong[wrong] = [not is_no_date(column.distinct[i]) for i in np.flatnonzero(wrong)]
        column.refuse(wrong[column.codes], "is not a date. Write dates like 2025-03-31")
    # The orders that fit most cells; any cell that they do not fit is then an error.
    misfits = sum((readings[key][filled[key]] == NO_DATE).sum(axis=0) for key in columns)
    fitting = (
        [ORDERS.index(order)] if order else np.flatnonzero(misfits == np.min(misfits)).tolist()
    )
    is_open = bool(np.any(misfits)) or any(np.ptp(r, axis=1).any() for r in readings.values())

    def days(i: int) -> Days:
        return {key: readings[key][column.codes, i] for key, column in columns.items()}

    if is_open:
        fitting = _plausible({i: days(i) for i in fitting}, breaks)
    chosen = fitting[0]
    for key, column in columns.items():
        column.refuse(
            (filled[key] & (readings[key][:, chosen] == NO_DATE))[column.codes],
            f"is not a date under date_order={ORDERS[chosen]!r}"
            + ("" if order else ", which other dates follow. Write all dates one way"),
        )
    for key, column in columns.items():
        if (twofold := np.ptp(readings[key][:, fitting], axis=1) > 0).any():
            doubt = "is an ambiguous date, and no other date settles it"
            answers = ({"date_order": ORDERS[i]} for i in fitting)
            remarks.ask(column.complaint(twofold[column.codes], doubt), *answers)
            break
    if is_open:
        _swap_back(columns, readings, chosen, remarks)
    if order is None and is_open:
        remarks.notes.append(f"Dates were read {_ORDER_NAMES[ORDERS[chosen]]}.")
        order = ORDERS[chosen] if len(fitting) == 1 else None
    return time_zones.made_local(columns, days(chosen), time_zone, remarks), order


def likeliest(column: TextColumn) -> NDArray[np.float64]:
    """The days under the order that reads most, for telling what a column is. NaN for others."""
    readings = _readings(column)
    counts = (readings != NO_DATE).sum(axis=0)
    fitting = np.flatnonzero(counts == counts.max()).tolist()
    days = readings[column.codes, _plausible({i: {"": readings[:, i]} for i in fitting}, None)[0]]
    return np.where(days == NO_DATE, np.nan, days)


def is_no_date(cell: object) -> bool:
    """Empty, or what a database writes for no date."""
    return is_empty(cell) or bool(_NO_DATE.match(str(cell).strip()))


def is_written_date(cell: object) -> bool:
    """A date that is not a mere number."""
    return any(read_date(cell)) and not _SERIAL.fullmatch(str(cell).strip())


def _readings(column: TextColumn) -> NDArray[np.int64]:
    cells = [read_date(cell, column.counts_from_1904) for cell in column.distinct]
    return np.array(cells, dtype=np.int64).reshape(-1, len(ORDERS))


def _plausible(candidates: dict[int, Days], breaks: Callable[[Days], int] | None) -> list[int]:
    """The orders that are left once those that make nonsense of the dates are set aside."""
    spans = {}
    for i, days in candidates.items():
        every = np.concatenate(list(days.values()))
        spans[i] = np.ptp(every[every != NO_DATE]) if every.any() else 0
    # With the day of 25/04/26 taken for its year, a few months scatter over decades.
    kept = [i for i in candidates if spans[i] <= 3 * min(spans.values()) + 2000]
    broken = {i: breaks(candidates[i]) if breaks and kept[1:] else 0 for i in kept}
    return [i for i in kept if broken[i] <= 4 * min(broken.values()) + 2]


def _swap_back(
    columns: Mapping[str, TextColumn], readings: Days, chosen: int, remarks: Remarks
) -> None:
    """Mend a file that a spreadsheet opened under the other order of day and month.

    It took each date up to the 12th for one of its own, swapped, and left the later ones as text.
    """
    swapped, texts, mixed = {}, 0, None
    for key, each in readings.items():
        own = np.flatnonzero(each.all(axis=1) & (np.ptp(each, axis=1) == 0))
        own = own[[not _NUMERIC.match(str(columns[key].distinct[i])) for i in own]]
        text = np.setdiff1d(np.flatnonzero(each[:, chosen]), own)
        stored, written = (
            list(map(datetime.date.fromordinal, each[i, chosen])) for i in (own, text)
        )
        if all(day.day <= 12 for day in stored) and all(day.day > 12 for day in written):
            swapped[key] = own, [datetime.date(d.year, d.day, d.month).toordinal() for d in stored]
            texts += len(written)
            if written and any(day.day != day.month for day in stored):
                mixed = columns[key]
    if mixed is None:
        return
    said = f"Column {quote(mixed.name)} holds dates up to the 12th as dates, and later ones as text"
    # The chance that dates written two ways would split so by themselves.
    if 0.4 ** sum(len(own) for own, _ in swapped.values()) * 0.6**texts > 0.01:
        raise ValueError(f"{said}, as if a spreadsheet had swapped some. Write all dates one way.")
    remarks.notes.append(f"{said}: a spreadsheet swapped their day and month, which was undone.")
    for key, (own, days) in swapped.items():
        readings[key][own, chosen] = days


def read_date(cell: object, counts_from_1904: bool = False) -> Readings:
    """A cell of a column of dates, which may be a serial number. A time of day is dropped."""
    text = str(cell).strip()[:100]
    if _NO_DATE.match(text):
        return _UNREAD
    if isinstance(cell, datetime.date):
        return (cell.toordinal(),) * len(ORDERS)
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
