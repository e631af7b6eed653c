"""Naming the seasons, and numbering them in an order that the file's row order cannot change."""

import datetime
import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxrm._files.cells import Column, Remarks, is_blank, quote


def season_name(cell: Any) -> str:
    """A season's name as text, the same whether it was stored as text, a number or a date."""
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        cell = cell.date()
    text = " ".join(unicodedata.normalize("NFC", str(cell)).split())
    return text.removesuffix(".0") if text.removesuffix(".0").isdecimal() else text


def number_seasons(
    columns: dict[str, Column],
    departures: NDArray[np.int64] | None,
    times: NDArray[np.int64],
    remarks: Remarks,
) -> tuple[NDArray[np.int64], list[str]]:
    """Each row's season as a position in the sorted names, and those names."""
    column = columns.get("season") or columns["departure_date"]
    column.refuse(column.where(map(is_blank, column.distinct)), "is no season. Fill in every row")
    dates = None
    if departures is not None:
        codes, days = pd.factorize(departures)
        dates = codes, [datetime.date.fromordinal(day).isoformat() for day in days]
    elif "departure_date" in columns:
        dates = _named(columns["departure_date"])

    if dates is not None and "season" not in columns:
        remarks.notes.append("There is no season column, so each departure is one season.")
        return _in_order(*dates)
    codes, names = _merge_spellings(*_in_order(*_named(column)), times, remarks)
    if dates is not None and "" not in dates[1]:
        pair_codes, pairs = pd.factorize(codes * len(dates[1]) + dates[0])
        if len(pairs) > len(names):  # such as a flight number that flies every day
            season, date = np.divmod(pairs, len(dates[1]))
            joined = [f"{names[s]} {dates[1][d]}" for s, d in zip(season, date, strict=True)]
            codes, names = _in_order(pair_codes, joined)
            remarks.notes.append(
                f"Names in column {quote(column.name)} recur with different departures, so each "
                f"name and departure is one season, such as {quote(names[0])}."
            )
    return codes, names


def _named(column: Column) -> tuple[NDArray[np.int64], list[str]]:
    return _in_order(column.codes, [season_name(cell) for cell in column.distinct])


def _in_order(codes: NDArray[Any], names: list[str]) -> tuple[NDArray[np.int64], list[str]]:
    """Merge equal names and sort them, 2 before 10."""

    def natural(name: str) -> tuple[list[Any], str]:
        parts = re.split(r"(\d{1,18})", name.casefold())
        return [int(part) if i % 2 else part for i, part in enumerate(parts)], name

    ordered = sorted(set(names), key=natural)
    position = {name: i for i, name in enumerate(ordered)}
    return np.array([position[name] for name in names], dtype=np.int64)[codes], ordered


def _merge_spellings(
    codes: NDArray[np.int64], names: list[str], times: NDArray[np.int64], remarks: Remarks
) -> tuple[NDArray[np.int64], list[str]]:
    """'Spring' and 'SPRING.' are one season, unless both have a row for the same period."""
    spelling: dict[str, str] = {}
    keys = [unicodedata.normalize("NFKC", name).casefold().rstrip(".") for name in names]
    for commonest in np.argsort(-np.bincount(codes, minlength=len(names)), kind="stable"):
        spelling.setdefault(keys[commonest], names[commonest])
    if len(spelling) == len(names):
        return codes, names
    merged_codes, merged_names = _in_order(codes, [spelling[key] for key in keys])
    slots = pd.DataFrame({"name": codes, "merged": merged_codes, "time": times}).drop_duplicates()
    if slots.duplicated(["merged", "time"]).any():
        remarks.warnings.append(
            "Some season names differ only in letter case or a final dot. They share periods, so "
            "they were kept apart."
        )
        return codes, names
    remarks.notes.append("Merged season names that differ only in letter case or a final dot.")
    return merged_codes, merged_names
