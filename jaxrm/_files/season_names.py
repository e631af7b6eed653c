"""Seasons' names: the dates in them, and which season a typed name means."""

import datetime
import re
from collections.abc import Iterable, Mapping
from itertools import pairwise

import pandas as pd

from jaxrm._files.cells import label, listing, quote, spelling_key
from jaxrm._files.dates import NO_DATE, ORDERS, Readings, read_date, read_month, read_written_date
from jaxrm._files.months import month_number

_NOMINAL = datetime.date(2001, 1, 1)  # neither this year nor the next is a leap year
_ISO_DATE = re.compile(r"(?<!\d)\d{4}-\d\d-\d\d(?!\d)")
_ISO_WEEK = re.compile(r"(\d{4})-?w(\d\d)", re.IGNORECASE)
_AT_MIDNIGHT = re.compile(r"[ T](0?0:00(:00(\.0+)?)?Z?|12:00(:00)? ?AM)$", re.IGNORECASE)


def readings_in(name: str) -> Readings:
    """The day that a name is or holds, under each order. A month or a week gives its first day."""
    if name.isdecimal():  # a season's number, not a spreadsheet's serial date
        return read_written_date(name)
    if any(readings := read_date(name)):
        return readings
    if found := _ISO_DATE.search(name):
        return read_written_date(found[0])
    day = read_month(name) or _monday(name)
    return (day.toordinal() if day else NO_DATE,) * len(ORDERS)


def date_in(name: str, order: str | None) -> datetime.date | None:
    days = _days(readings_in(name), order)
    return days[0] if len(days) == 1 else None


def months_in_turn(names: list[str]) -> dict[str, datetime.date]:
    """First days in a nominal year, if the names are different months' and have no year.

    They start after the longest break. With none, they start as the names do, if those are in turn.
    """
    numbers = [0 if name[:1].isdigit() else month_number(name) or 0 for name in names[:13]]
    if 0 in numbers or not 1 < len(set(numbers)) == len(names):
        return {}
    in_turn = all((later - each) % 12 == 1 for each, later in pairwise(numbers))
    ordered = sorted(numbers)
    breaks = [(each - ordered[i - 1]) % 12 for i, each in enumerate(ordered)]
    start = numbers[0] if in_turn else ordered[breaks.index(max(breaks))]
    return {name: month_after(_NOMINAL.replace(month=start), name) for name in names}


def month_after(start: datetime.date, name: str) -> datetime.date:
    number = month_number(name) or 1
    return datetime.date(start.year + (number < start.month), number, 1)


def is_date(name: str) -> bool:
    return any(readings_in(name))


def iso_name(name: str, order: str | None) -> str | None:
    """2026-03-07 or 2026-03, for a name that is one day or month and nothing else."""
    forms = _iso_forms(name, order)
    return forms[0] if len(forms) == 1 else None


def calendar_name(day: datetime.date, season_length: str) -> str:
    """The month that a day is in, or the Monday of its week."""
    if season_length == "month":
        return day.isoformat()[:7]
    return (day - datetime.timedelta(day.weekday())).isoformat()


def find(
    typed: object,
    names: Iterable[str],
    dates: Mapping[str, datetime.date],
    order: str | None,
    season_length: str | None,
) -> str:
    """The one of `names` that was meant, or else the name for a new season."""
    if pd.isna(typed) is True or not (name := label(typed)):
        raise ValueError(f"a season needs a name, not {typed!r}")
    names = list(dict.fromkeys(names))
    if name in names:
        return name
    key, forms = spelling_key(name), _iso_forms(name, order)
    if season_length:
        days = _days(readings_in(name), order)
        forms = list(dict.fromkeys(calendar_name(day, season_length) for day in days))

    def iso(each: str) -> str | None:
        return iso_name(each, order) or (dates[each].isoformat() if each in dates else None)

    meant = [each for each in names if spelling_key(each) == key]
    if forms and not meant:
        meant = [each for each in names if iso(each) in forms]
    if len(meant) > 1:
        raise ValueError(f"Season {quote(name)} could be {listing(map(quote, meant))}. Name one.")
    if not meant and dates and len(forms) > 1:
        raise ValueError(f"Season {quote(name)} could be {' or '.join(forms)}. Write it that way.")
    if meant:
        return meant[0]
    return forms[0] if dates and forms else name


def _iso_forms(name: str, order: str | None) -> list[str]:
    if month := read_month(name):
        return [month.isoformat()[:7]]
    return [day.isoformat() for day in _days(read_written_date(_AT_MIDNIGHT.sub("", name)), order)]


def _days(readings: Readings, order: str | None) -> list[datetime.date]:
    if order and readings[ORDERS.index(order)] != NO_DATE:
        readings = (readings[ORDERS.index(order)],)
    return [datetime.date.fromordinal(day) for day in sorted(set(readings) - {NO_DATE})]


def _monday(name: str) -> datetime.date | None:
    try:
        week = _ISO_WEEK.fullmatch(name)
        return datetime.date.fromisocalendar(int(week[1]), int(week[2]), 1) if week else None
    except ValueError:
        return None
