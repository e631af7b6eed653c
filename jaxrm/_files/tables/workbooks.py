"""Choosing the sheet of a workbook that holds the table."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import dropwhile, islice

from jaxrm._files import limits
from jaxrm._files.cells import Remarks, listing, quote
from jaxrm._files.flags import setting
from jaxrm._files.tables.records import Record, Records, Score, find_header
from jaxrm._files.tables.table import Table

_LEAST_KNOWN_NAMES = 4  # a season, a period, a price and sales


@dataclass(frozen=True)
class Sheet:
    """`rows()` goes through the rows that hold something, each with its number."""

    title: str
    hidden: bool
    rows: Callable[[], Iterator[Record]]
    counts_from_1904: bool


def choose_sheet(
    sheets: list[Sheet], score: Score, title: str | None, max_rows: int, remarks: Remarks
) -> Table:
    """The sheet named, or else the visible one whose header has the most known names."""
    choose = f"Choose with {setting('sheet', 'NAME')}."
    if title is None:
        candidates = [sheet for sheet in sheets if not sheet.hidden]
    else:
        wanted = str(title).strip().casefold()
        candidates = [sheet for sheet in sheets if sheet.title.strip().casefold() == wanted]
        if not candidates:
            names = listing(quote(sheet.title) for sheet in sheets)
            raise ValueError(f"There is no sheet {quote(title)}, only {names}. {choose}")
    found = []
    for sheet in candidates:
        rank, header = find_header(islice(sheet.rows(), limits.MAX_LINES_TO_HEADER), score)
        if header[1]:
            found.append((rank, sheet, header))
    hidden = listing(quote(sheet.title) for sheet in sheets if sheet.hidden and title is None)
    about_hidden = f" Hidden sheets are read only by name: {hidden}. {choose}" if hidden else ""
    if not found:
        raise ValueError(
            f"The workbook's sheet is empty, or does not start with a table.{about_hidden}"
        )
    best, sheet, header = max(found, key=lambda entry: entry[0])
    enough = max(min(best[1], _LEAST_KNOWN_NAMES), _LEAST_KNOWN_NAMES - 1)
    rivals = [quote(each.title) for rank, each, _ in found if rank[1] >= enough]
    if len(rivals) > 1:
        raise ValueError(f"Sheets {listing(rivals)} each hold sales. {choose}")
    if len(sheets) > 1:
        remarks.notes.append(f"Read sheet {quote(sheet.title)}.{about_hidden}")

    def below() -> Iterator[Record]:
        return dropwhile(lambda record: record[0] <= header[0], sheet.rows())

    return Records(header, below, max_rows, None, sheet.counts_from_1904).table()
