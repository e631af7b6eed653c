"""Cells that are written for people: "Week 3", "2 nights", a range of dates, a pivot's labels."""

import re
from dataclasses import replace

import numpy as np

from jaxrm._files.cells import Remarks, TextColumn, is_blank, is_empty, quote
from jaxrm._files.dates import is_written_date
from jaxrm._files.matching import Schema
from jaxrm._files.tables import Table
from jaxrm._files.words import words_in

_STEP = re.compile(r"([^\W\d]{1,12})([ ._-]?)(\d{1,4})")
_COUNT = re.compile(r"(\d{1,9}) ?([^\W\d]{1,20})\.?")
_UNITS = {"night", "day", "room", "unit", "seat", "ticket", "number"}
_BETWEEN_DATES = re.compile(r" (?:[-–—/>→]+|[^\W\d]{1,5}) ")


def tidied(table: Table, schema: Schema, remarks: Remarks) -> Table:
    """The table with plain cells in the columns whose names say a role."""
    innermost = False
    for position, cells in reversed(list(enumerate(table.columns))):
        roles = {role for role in schema.roles if schema.tier(role, cells.name) is not None}
        if roles & {"period", "days_to_go"}:
            cells = _steps(cells)
        if any(schema.roles[role].holds == "count" for role in roles):
            cells = _without_unit(cells)
        if "departure" in schema.roles and (ends := _ends_of_range(cells)):
            cells, table = ends[0], table.with_cells(len(table.columns), ends[1])
        is_label = bool(roles & {"season", "departure_date", "product"})
        may_be_pivot = "season" in schema.roles and (is_label or (innermost and not roles))
        if may_be_pivot and (filled := _filled_down(cells)):
            cells, innermost = filled, True
            remarks.notes.append(f"Column {quote(cells.name)} was filled down.")
        table = table.with_cells(position, cells)
    return table


def _steps(cells: TextColumn) -> TextColumn:
    """'Week 3' is 3, and 'D-3' is -3."""
    parts = [part for cell in cells.distinct if (part := _STEP.fullmatch(str(cell).strip()))]
    if len(parts) < len(cells.distinct) or len({part[1] for part in parts}) > 1:
        return cells
    sign = "-" * any((part[1] + part[2]).upper() in ("D-", "J-", "T-") for part in parts)
    return replace(cells, distinct=[sign + part[3] for part in parts])


def _without_unit(cells: TextColumn) -> TextColumn:
    def plain(cell: object) -> object:
        count = isinstance(cell, str) and _COUNT.fullmatch(cell.strip())
        return count[1] if count and set() < words_in(count[2]) <= _UNITS else cell

    distinct = list(map(plain, cells.distinct))
    return cells if distinct == cells.distinct else replace(cells, distinct=distinct)


def _ends_of_range(cells: TextColumn) -> tuple[TextColumn, TextColumn] | None:
    def ends(cell: object) -> tuple[object, object]:
        text = str(cell)[:100]
        cuts = ((text[: cut.start()], text[cut.end() :]) for cut in _BETWEEN_DATES.finditer(text))
        return next((pair for pair in cuts if all(map(is_written_date, pair))), (cell, ""))

    if not ends(next((cell for cell in cells.distinct if not is_empty(cell)), ""))[1]:
        return None
    first, last = map(list, zip(*map(ends, cells.distinct), strict=True))
    name = cells.name
    return (
        replace(cells, name=f"{name} from", distinct=first),
        replace(cells, name=f"{name} to", distinct=last),
    )


def _filled_down(cells: TextColumn) -> TextColumn | None:
    blank = cells.where(map(is_blank, cells.distinct))
    if blank[0] or blank.mean() < 0.5 or ((np.diff(cells.codes) == 0) & ~blank[1:]).any():
        return None
    above = np.maximum.accumulate(np.where(blank, 0, np.arange(len(blank))))
    return replace(cells.take(above), locate=cells.locate)
