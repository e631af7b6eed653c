"""From rows of cells to columns: finding the header, and leaving out totals and footnotes."""

import re
from array import array
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count, islice
from operator import itemgetter

import numpy as np

from jaxrm._files import limits
from jaxrm._files.cells import Cells, Remarks, is_blank, listing
from jaxrm._files.dates import read_date
from jaxrm._files.numbers import is_number
from jaxrm._files.tables.table import Loaded, Table, looks_numeric

# The line that a row starts on, and its cells.
Record = tuple[int, list[object]]
# How many of a row's cells are known names of columns.
Score = Callable[[Sequence[str]], int]
# Of a candidate header: has several cells, its score, holds no number, its number of cells.
Rank = tuple[bool, int, bool, int]

_TOTALS = {
    *("total", "totals", "grand total", "subtotal", "sum", "total général", "total general"),
    *("summe", "gesamt", "gesamtergebnis", "ergebnis", "totaal", "eindtotaal", "totale", "totalt"),
    *("итого", "合计", "合計", "总计", "総計"),
}
_TOTAL_WORD = re.compile(rf"\b({'|'.join(_TOTALS)})\b", re.IGNORECASE)
_has_digit = re.compile(r"\d").search
_ROWS_AT_ONCE = 256  # few enough that the garbage collector never ages them


def find_header(top: Iterable[Record], score: Score) -> tuple[Rank, Record]:
    """The first of the rows that look most like a header, with its rank."""

    def rank(cells: Sequence[object]) -> Rank:
        filled = [str(cell) for cell in cells if not is_blank(cell)]
        return len(filled) > 1, score(filled), not any(map(looks_numeric, filled)), len(filled)

    ranked = [(rank(cells), (line, cells)) for line, cells in top if not all(map(is_blank, cells))]
    return max(ranked, key=itemgetter(0), default=((False, 0, False, 0), (0, [])))


@dataclass(frozen=True)
class Records:
    """A header, and a function that goes through the rows below it. A sheet has no separator."""

    header: Record
    below: Callable[[], Iterator[Record]]
    max_rows: int
    separator: str | None = None
    counts_from_1904: bool = False

    def table(self) -> Table:
        return Table([str(name).strip() for name in self.header[1]], self._load)

    def _load(self, anchor: int, positions: Collection[int], remarks: Remarks) -> Loaded:
        header_line, names = self.header
        unit = "line" if self.separator else "row"
        if header_line > 1:
            remarks.notes.append(
                f"The header is on {unit} {header_line}; what is above was skipped."
            )
        skipped: dict[str, list[str]] = defaultdict(list)
        short: dict[int, int] = {}
        rows = self._data_rows(anchor, skipped, short)

        lines = array("i")
        codes = {position: array("i") for position in positions}
        code_of: dict[int, dict[object, int]] = {p: defaultdict(count().__next__) for p in codes}
        while batch := list(islice(rows, _ROWS_AT_ONCE)):
            numbers, cells = zip(*batch, strict=True)
            lines.extend(numbers)
            if len(lines) > self.max_rows:
                raise limits.too_large("The file", self.max_rows, "rows")
            for position, known in code_of.items():
                codes[position].extend(map(known.__getitem__, map(itemgetter(position), cells)))
        if not lines:
            raise ValueError(
                f"There are no rows of sales below the header on {unit} {header_line}."
            )
        for kind, places in skipped.items():
            remarks.warnings.append(f"Skipped {kind} on {unit} {listing(places, 5)}.")

        def locate(row: int) -> str:
            return f"{unit} {lines[row]}"

        columns, cut_short = {}, {}
        for position, known in code_of.items():
            name, coded = str(names[position]).strip(), np.asarray(codes[position])
            columns[position] = Cells(name, list(known), coded, locate, self.counts_from_1904)
            if found := [(line, width) for width, line in short.items() if width <= position]:
                advice = "A value is missing, or the file is cut short."
                cut_short[position] = _wrong_width(*min(found), len(names), advice)
        return Loaded(columns, cut_short)

    def _data_rows(
        self, anchor: int, skipped: dict[str, list[str]], short: dict[int, int]
    ) -> Iterator[Record]:
        """Rows as wide as the header. `short` gets the first line of each lesser width in text."""
        names = self.header[1]
        first: Record | None = None
        sums: list[int] = []
        width = None  # of the first row of data, if it is a full one
        for line, cells in self.below():
            ordinary = (
                len(cells) == width
                and _has_digit(str(cells[anchor]))
                and str(cells[0]).strip().lower() not in _TOTALS
                and cells[anchor] != names[anchor]
            )
            if not ordinary:
                if all(map(is_blank, cells)):
                    continue
                if kind := _furniture(cells, names, anchor, is_first=first is None):
                    skipped[kind].append(str(line))
                    if str(cells[0]).strip().lower() == "sum" and _is_anchored(cells, anchor):
                        _refuse_a_second_sum(sums, line)
                    continue
                if first is None:
                    first, width = (line, cells), max(len(cells), len(names))
                if self.separator:
                    _check_width((line, cells), first, len(names), self.separator)
                    short.setdefault(len(cells), line)
                cells = cells + [""] * (len(names) - len(cells))
            yield line, cells


def _is_anchored(cells: list[object], anchor: int) -> bool:
    return anchor < len(cells) and bool(_has_digit(str(cells[anchor])))


def _refuse_a_second_sum(lines: list[int], line: int) -> None:
    """One such row is a total. Several may be a season, as in Spr, Sum, Aut."""
    lines.append(line)
    if len(lines) > 1:
        raise ValueError(
            f"Lines {lines[0]} and {line} both start with 'Sum' and have a period. If that is a "
            "season, give it another name; if they are totals, delete them."
        )


def _furniture(cells: list[object], names: list[object], anchor: int, is_first: bool) -> str | None:
    """What the row is, if it is not data."""
    filled = [str(cell).strip().lower() for cell in cells if not is_blank(cell)]
    if filled == [str(name).strip().lower() for name in names if not is_blank(name)]:
        return "a repeated header"
    anchored = _is_anchored(cells, anchor)
    # With a date it is no total, whatever its first cell says: Sum is also a family name.
    if anchored and not is_number(cells[anchor]) and any(read_date(cells[anchor])):
        return None
    if str(cells[0]).strip().lower() in _TOTALS or (not anchored and _TOTAL_WORD.search(filled[0])):
        return "a total"
    if len(filled) == 1 and not anchored:
        return "a lone cell"
    if is_first and not any(map(_has_digit, filled)):
        return "a row of units"
    return None


def _check_width(row: Record, first: Record, named: int, separator: str) -> None:
    """Refuse a row whose values may have slid into the wrong columns."""
    # An unquoted 12,5 pushes out the last cell, and that cell may happen to be empty.
    shorter, longer = sorted((row, first), key=lambda record: len(record[1]))
    pushed = separator == "," and len(longer[1]) > max(named, len(shorter[1]))
    line, cells = longer if pushed else row
    if pushed or not all(map(is_blank, cells[named:])):
        advice = f"Put quotation marks around any value that holds {separator!r}."
        raise ValueError(_wrong_width(line, len(cells), named, advice))


def _wrong_width(line: int, width: int, named: int, advice: str) -> str:
    return f"The row on line {line} has {width} cells, but the header has {named}. {advice}"
