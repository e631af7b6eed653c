"""Naming and dating the seasons, in an order that the file's row order cannot change."""

import datetime
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxrm._files import season_names
from jaxrm._files.cells import Remarks, TextColumn, in_order, is_blank, label, quote, spelling_key
from jaxrm._files.dates import NO_DATE, ORDERS, Readings, read_date

Codes = NDArray[np.int64]

_SERIALS = range(42005, 49310)  # the years 2015 to 2034; other numbers are more likely ids


@dataclass(frozen=True)
class SeasonIndex:
    """Row i of the file is in season `names[codes[i]]`. `dates` has all seasons or none."""

    codes: Codes
    names: list[str]
    dates: dict[str, datetime.date]
    date_order: str | None


def index_seasons(
    columns: dict[str, TextColumn],
    departures: Codes | None,
    times: Codes,
    order: str | None,
    remarks: Remarks,
) -> SeasonIndex:
    """`departures` are each row's, as ordinals, if the periods were counted from them."""
    column = columns.get("season") or columns.get("departure_date")
    if column is None:
        return SeasonIndex(np.zeros_like(times), ["1"], {}, order)
    column.refuse(column.where(map(is_blank, column.distinct)), "is no season. Fill in every row")
    column.refuse_errors()
    ends = None
    if departures is not None:
        codes, days = pd.factorize(departures)
        ends = in_order(codes, [datetime.date.fromordinal(day).isoformat() for day in days])
    elif "departure_date" in columns:
        columns["departure_date"].refuse_errors()
        ends = _named(columns["departure_date"])
        ends = None if "" in ends[1] else ends

    if ends is not None and "season" not in columns:
        remarks.notes.append("There is no season column, so each departure is one season.")
        codes, names = _merge_spellings(*ends, times, remarks)
    else:
        codes, names = _merge_spellings(*_named(column), times, remarks)
        if ends is not None:
            codes, names = _split_by_departure(codes, names, *ends, column.name, remarks)

    days = None
    if ends is not None:
        end_of = np.zeros(len(names), np.int64)
        end_of[codes] = ends[0]
        epoch = columns["departure_date"].counts_from_1904
        days, order = _dated((read_date(ends[1][i], epoch) for i in end_of), order, remarks)
    if days is None:
        days, order = _dated(map(season_names.readings_in, names), order, remarks)
    if days is None and (
        months := season_names.months_in_turn([names[i] for i in pd.unique(codes)])
    ):
        days = [months[name].toordinal() for name in names]
        remarks.notes.append(
            f"Seasons are months in turn, from {quote(min(months, key=months.__getitem__))}."
        )
    if days is None and all(n.isdecimal() and len(n) == 5 and int(n) in _SERIALS for n in names):
        days = [read_date(name, column.counts_from_1904)[0] for name in names]
        remarks.notes.append(
            f"Seasons were taken for a spreadsheet's serial dates: {names[0]} is "
            f"{datetime.date.fromordinal(days[0])}."
        )
    if days is None:
        return SeasonIndex(codes, names, {}, order)
    by_date = np.argsort(days, kind="stable")
    dates = {names[i]: datetime.date.fromordinal(days[i]) for i in by_date.tolist()}
    return SeasonIndex(np.argsort(by_date)[codes], list(dates), dates, order)


def _named(column: TextColumn) -> tuple[Codes, list[str]]:
    return in_order(column.codes, [label(cell) for cell in column.distinct])


def _split_by_departure(
    codes: Codes, names: list[str], end_codes: Codes, ends: list[str], column: str, remarks: Remarks
) -> tuple[Codes, list[str]]:
    """A flight number that flies every day names many seasons."""
    pair_codes, pairs = pd.factorize(codes * len(ends) + end_codes)
    if len(pairs) == len(names):
        return codes, names
    joined = [f"{names[s]} {ends[e]}" for s, e in zip(*np.divmod(pairs, len(ends)), strict=True)]
    codes, names = in_order(pair_codes, joined)
    remarks.notes.append(
        f"Names in column {quote(column)} recur with different departures, so each name and "
        f"departure is one season, such as {quote(names[0])}."
    )
    return codes, names


def _dated(
    each: Iterable[Readings], order: str | None, remarks: Remarks
) -> tuple[list[int] | None, str | None]:
    """Each season's day, if one order of day and month reads them all, and that order."""
    readings = []
    for reading in each:
        if not any(reading):
            return None, order
        readings.append(reading)
    table = np.array(readings)
    fitting = [i for i, o in enumerate(ORDERS) if order in (None, o) and NO_DATE not in table[:, i]]
    if fitting and np.ptp(table[:, fitting], axis=1).any():
        doubt = "Seasons look like dates, but none settles the order of day and month."
        remarks.ask(doubt, *({"date_order": ORDERS[i]} for i in fitting))
        fitting = []
    if not fitting:
        return None, order
    return table[:, fitting[0]].tolist(), ORDERS[fitting[0]] if len(fitting) == 1 else order


def _merge_spellings(
    codes: Codes, names: list[str], times: Codes, remarks: Remarks
) -> tuple[Codes, list[str]]:
    """'Spring' and 'SPRING.' are one season, unless both have a row for the same period."""
    keys = [spelling_key(name) for name in names]
    if season_names.is_date(names[0]):
        keys = [season_names.iso_name(key, None) or key for key in keys]
    if len(set(keys)) == len(names):
        return codes, names
    spelling: dict[str, str] = {}
    for commonest in np.argsort(-np.bincount(codes, minlength=len(names)), kind="stable"):
        spelling.setdefault(keys[commonest], names[commonest])
    merged_codes, merged_names = in_order(codes, [spelling[key] for key in keys])
    slots = pd.DataFrame({"name": codes, "merged": merged_codes, "time": times}).drop_duplicates()
    how = "only in letter case, punctuation or the form of a date"
    if slots.duplicated(["merged", "time"]).any():
        remarks.notes.append(
            f"Some season names differ {how}. They share periods, so they were kept apart."
        )
        return codes, names
    remarks.notes.append(f"Merged season names that differ {how}.")
    return merged_codes, merged_names
