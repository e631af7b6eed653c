"""Gathering the rows below a header into columns, without totals, footnotes and the like."""

import re
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import count, islice
from typing import Any

import numpy as np

from jaxrm._files import limits
from jaxrm._files.cells import Column, Remarks, is_blank, listing
from jaxrm._files.header import Layout

# The line a row starts on, and its cells.
Record = tuple[int, list[Any]]

_TOTALS = {"total", "totals", "grand total", "subtotal", "sum", "summe", "gesamt", "totaal"}
_TOTAL_WORD = re.compile(rf"\b({'|'.join(_TOTALS)})\b", re.IGNORECASE)
_has_digit = re.compile(r"\d").search
_ROWS_AT_ONCE = 256  # few enough that the garbage collector never ages them


def collect_columns(
    header: Record,
    records: Iterable[Record],
    layout: Layout,
    remarks: Remarks,
    unit: str,
    separator: str | None,
) -> dict[str, Column]:
    """The column for each role. `unit` is "line" or "row"; a workbook has no separator."""
    header_line, names = header
    positions = layout.resolve(names, remarks)
    if header_line > 1:
        remarks.notes.append(f"The header is on {unit} {header_line}; what is above was skipped.")
    skipped: dict[str, list[str]] = defaultdict(list)
    rows = _data_rows(names, records, positions, separator, skipped)

    lines = array("i")
    codes = {role: array("i") for role in positions}
    code_of: dict[str, dict[Any, int]] = {r: defaultdict(count().__next__) for r in positions}
    while batch := list(islice(rows, _ROWS_AT_ONCE)):
        lines.extend([line for line, _ in batch])
        if len(lines) > limits.MAX_ROWS:
            raise limits.too_large("The file", limits.MAX_ROWS, "rows")
        for role, position in positions.items():
            known = code_of[role]
            codes[role].extend([known[cells[position]] for _, cells in batch])
    if not lines:
        raise ValueError(f"There are no rows of sales below the header on {unit} {header_line}.")
    for kind, places in skipped.items():
        remarks.warnings.append(f"Skipped {kind} on {unit} {listing(places, 5)}.")

    def locate(row: int) -> str:
        return f"{unit} {lines[row]}"

    return {
        role: Column(str(names[position]), list(code_of[role]), np.asarray(codes[role]), locate)
        for role, position in positions.items()
    }


def _data_rows(
    names: list[Any],
    records: Iterable[Record],
    positions: dict[str, int],
    separator: str | None,
    skipped: dict[str, list[str]],
) -> Iterator[Record]:
    time = next(positions[r] for r in ("period", "days_to_go", "sale_date") if r in positions)
    needed = max(positions.values()) + 1
    first: Record | None = None
    sums: list[int] = []
    width = None  # of the first row of data
    for line, cells in records:
        ordinary = (
            len(cells) == width
            and _has_digit(str(cells[time]))
            and str(cells[0]).lower() not in _TOTALS
        )
        if not ordinary:
            if all(map(is_blank, cells)):
                continue
            if kind := _furniture(cells, names, time, is_first=width is None):
                skipped[kind].append(str(line))
                if str(cells[0]).lower() == "sum" and _has_time(cells, time):
                    _refuse_a_second_sum(sums, line)
                continue
            if separator is None:  # a workbook leaves out the empty cells that end a row
                cells = cells + [""] * (needed - len(cells))
            else:
                _check_width((line, cells), first or (line, cells), len(names), needed, separator)
            if first is None:
                first, width = (line, cells), len(cells)
        yield line, cells


def _has_time(cells: list[Any], time: int) -> bool:
    return time < len(cells) and bool(_has_digit(str(cells[time])))


def _refuse_a_second_sum(lines: list[int], line: int) -> None:
    """One such row is a total. Several may be a season, as in Spr, Sum, Aut."""
    lines.append(line)
    if len(lines) > 1:
        raise ValueError(
            f"Lines {lines[0]} and {line} both start with 'Sum' and have a period. If that is a "
            "season, give it another name; if they are totals, delete them."
        )


def _furniture(cells: list[Any], names: list[Any], time: int, is_first: bool) -> str | None:
    """What the row is, if it is not data."""
    filled = [str(cell).strip().lower() for cell in cells if not is_blank(cell)]
    if filled == [str(name).strip().lower() for name in names if not is_blank(name)]:
        return "a repeated header"
    has_time = _has_time(cells, time)
    if str(cells[0]).lower() in _TOTALS or (not has_time and _TOTAL_WORD.search(filled[0])):
        return "a total"
    if len(filled) == 1 and not has_time:
        return "a lone cell"
    if is_first and not any(map(_has_digit, filled)):
        return "a row of units"
    return None


def _check_width(row: Record, first: Record, named: int, needed: int, separator: str) -> None:
    """Refuse a row whose values may have slid into the wrong columns."""
    # An unquoted 12,5 pushes out the last cell, and that cell may happen to be empty.
    shorter, longer = sorted((row, first), key=lambda record: len(record[1]))
    pushed = separator == "," and len(longer[1]) > max(named, len(shorter[1]))
    line, cells = longer if pushed else row
    if pushed or not all(map(is_blank, cells[named:])):
        advice = f"Put quotation marks around any value that holds {separator!r}."
    elif len(cells) < needed:
        advice = "A value is missing, or the file is cut short."
    else:
        return
    raise ValueError(
        f"The row on line {line} has {len(cells)} cells, but the header has {named}. {advice}"
    )
