"""From rows of cells to columns: finding the header, and leaving out totals and footnotes."""

import re
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import count, islice
from operator import itemgetter

import numpy as np
from numpy.typing import NDArray

from jaxrm._files import limits
from jaxrm._files.cells import Mask, Remarks, TextColumn, is_blank, listing
from jaxrm._files.dates import is_written_date
from jaxrm._files.tables.table import Table, looks_numeric

# The line that a row starts on, and its cells.
Record = tuple[int, Sequence[object]]
# How many roles a row has names for.
Score = Callable[[Sequence[str]], int]
# Of a candidate header: has several cells, its score, holds no number, its number of cells.
Rank = tuple[bool, int, bool, int]

_TOTAL = re.compile(
    r"\b(?:(?:grand |sub-?|eind)?tota(?:ls?|al|le|lt|ux)(?: g[eé]n[eé]rale?| complessivo)?"
    r"|(?:gesamt|zwischen)?(?:summe|ergebnis)|gesamt|sum|suma|summa|razem|celkem|yhteensä"
    r"|итого|合计|合計|总计|総計)\b:?",
    re.IGNORECASE,
)
_has_digit = re.compile(r"\d").search
_ROWS_AT_ONCE = 256  # few enough that the garbage collector never ages them


def find_header(top: Iterable[Record], score: Score) -> tuple[Rank, Record]:
    """The first of the rows that look most like a header, with its rank."""

    def rank(cells: Sequence[object]) -> Rank:
        filled = [str(cell) for cell in cells[: limits.MAX_COLUMNS] if not is_blank(cell)]
        numeric = sum(map(looks_numeric, filled))
        known = score(filled) if numeric <= len(filled) / 3 else 0
        return len(filled) > 1, known, not numeric, len(filled)

    top = islice(top, limits.MAX_LINES_TO_HEADER)
    ranked = [(rank(cells), (line, cells)) for line, cells in top if not all(map(is_blank, cells))]
    return max(ranked, key=itemgetter(0), default=((False, 0, False, 0), (0, [])))


def from_records(
    header: Record, rows: Iterator[Record], separator: str | None, max_rows: int, remarks: Remarks
) -> Table:
    """The table of the rows below a header. A sheet has no separator."""
    unit, names = "line" if separator else "row", [str(name).strip() for name in header[1]]
    if len(names) > limits.MAX_COLUMNS:
        raise limits.too_large("The table", limits.MAX_COLUMNS, "columns")
    if header[0] > 1:
        remarks.notes.append(f"The header is on {unit} {header[0]}; what is above was skipped.")
    if not names:
        raise ValueError("The file does not start with a table.")
    columns, lines, widths, spills = _columns(names, rows, unit, max_rows)
    skipped = np.zeros(len(lines), bool)
    for kind, found in _furniture(columns).items():
        if kind and (found & ~skipped).any():
            places = listing(map(str, lines[found & ~skipped]), 5)
            remarks.notes.append(f"Skipped {kind} on {unit} {places}.")
        skipped |= found
    if skipped.all():
        raise ValueError(f"There are no rows below the header on {unit} {header[0]}.")
    lines, widths, spills = lines[~skipped], widths[~skipped], spills[~skipped]

    def wrong_width(wrong: Mask, advice: str) -> str:
        line, width = lines[wrong.argmax()], widths[wrong.argmax()]
        return (
            f"The row on line {line} has {width} cells, but the header has {len(names)}. {advice}"
        )

    if separator == ",":  # an unquoted 12,5 pushes out the last cell, which may be an empty one
        spills |= widths > max(len(names), widths.min())
    if separator and spills.any():
        advice = f"Put quotation marks around any value that holds {separator!r}."
        raise ValueError(wrong_width(spills, advice))
    table = Table(
        columns,
        {
            position: wrong_width(
                widths <= position, "A value is missing, or the file is cut short."
            )
            for position in range(widths.min(), len(names))
        },
    )
    return table.take(~skipped) if skipped.any() else table


def _columns(
    names: list[str], rows: Iterator[Record], unit: str, max_rows: int
) -> tuple[list[TextColumn], NDArray[np.int32], NDArray[np.int32], Mask]:
    """The columns; and each row's line, its width and whether it has a value beyond the header."""
    lines, widths, spills, size = array("i"), array("i"), array("b"), len(names)
    codes = [array("i") for _ in names]
    code_of: list[dict[object, int]] = [defaultdict(count().__next__) for _ in names]
    while batch := list(islice(rows, _ROWS_AT_ONCE)):
        numbers, cells = zip(*batch, strict=True)
        lines.extend(numbers)
        widths.extend(map(len, cells))
        if len(lines) > max_rows or len(lines) * size > limits.MAX_CELLS:
            raise limits.too_large("The file", min(max_rows, limits.MAX_CELLS // size), "rows")
        spills.extend(len(row) > size and not all(map(is_blank, row[size:])) for row in cells)
        cells = tuple(row if len(row) >= size else [*row, *[""] * size] for row in cells)
        for coded, known, column in zip(codes, code_of, zip(*cells, strict=False), strict=False):
            coded.extend(map(known.__getitem__, column))
    columns = [
        TextColumn(name, list(known), np.asarray(coded), lambda row: f"{unit} {lines[row]}")
        for name, known, coded in zip(names, code_of, codes, strict=True)
    ]
    return columns, np.asarray(lines), np.asarray(widths), np.asarray(spills, bool)


def _furniture(columns: list[TextColumn]) -> dict[str, Mask]:
    """The rows that are not data, by what they are. Empty ones have no name."""
    rows = len(columns[0].codes)
    filled, worded, lacking = np.zeros(rows, int), np.zeros(rows, bool), np.zeros(rows, bool)
    repeated = np.ones(rows, bool)
    for cells in columns:
        blank = cells.where(map(is_blank, cells.distinct))
        if (first := ~blank & (filled == 0)).any():
            worded |= first & cells.where(bool(_TOTAL.search(str(c))) for c in cells.distinct)
        if repeated.any():
            name = cells.name.lower()
            repeated &= cells.where(str(cell).strip().lower() == name for cell in cells.distinct)
        filled += ~blank
    ordinary = (filled > 1) & ~worded
    for cells in columns if worded.any() else ():
        blank = cells.where(map(is_blank, cells.distinct))
        lacking |= blank & (not blank[ordinary].any())

    def texts(row: int) -> list[str]:
        return [text for c in columns if (text := str(c.distinct[c.codes[row]]).strip())]

    totals, named_sum = np.zeros(rows, bool), []
    for row in np.flatnonzero(worded).tolist():
        # A row with a date is data, whatever it starts with: Sum is also a family name.
        found = texts(row)
        is_data = not lacking[row] and any(map(is_written_date, found))
        totals[row] = not is_data and bool(lacking[row] or _TOTAL.fullmatch(found[0]))
        named_sum += [row] * bool(totals[row] and found[0].lower() == "sum" and not lacking[row])
    if len(named_sum) > 1:
        raise ValueError(
            f"Both {' and '.join(map(columns[0].locate, named_sum[:2]))} start with 'Sum'. If that "
            "is a season, as in Spr, Sum, Aut, rename it; if they are totals, delete them."
        )
    units = np.zeros(rows, bool)
    for row in np.flatnonzero(filled > 1)[:1].tolist():
        units[row] = not any(map(_has_digit, texts(row)))
    lone = (filled == 1) & (len(columns) > 1)
    # A number or a date by itself is a row that lost its other values.
    lone[lone] = [not looks_numeric(texts(row)[0]) for row in np.flatnonzero(lone).tolist()]
    return {
        "": filled == 0,
        "a repeated header": repeated,
        "a total": totals,
        "a lone cell": lone,
        "a row of units": units,
    }
