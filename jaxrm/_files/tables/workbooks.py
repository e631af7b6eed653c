"""Tables from workbooks: xlsx, xls, xlsb and OpenDocument."""

import dataclasses
import io
import re
import zipfile
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import cast

import python_calamine as calamine

from jaxrm._files import limits
from jaxrm._files.cells import Remarks, listing, quote
from jaxrm._files.questions import Question, Unclear
from jaxrm._files.tables.archives import ZIP, Refusal, decoding
from jaxrm._files.tables.records import Record, Score, find_header, from_records
from jaxrm._files.tables.table import Table, UnsavedFormula

_WORKBOOK = "a workbook"
_MARK = "\ue000"  # of Unicode's private use, so no cell starts with it
_FORMULA = rb'<c\b([^<>]*?)(?: t="n")?><f\b[^<>]*?(?:/>|>([^<]*)</f>)(?:<v ?/>|<v>%s</v>)?</c>'
_COMPUTED = re.compile(rb"</f>\s*<v>(?!0?<)")
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]+)(\d+)"[^<>/]*>')


def from_workbook(
    data: bytes, title: str | None, score: Score, max_rows: int, max_bytes: int, remarks: Remarks
) -> Table:
    """The sheet named, or else the visible one whose header names the most roles."""
    from_1904 = False
    with decoding(_WORKBOOK):
        if data.startswith(ZIP):
            data, from_1904 = _prepared(zipfile.ZipFile(io.BytesIO(data)), max_rows, max_bytes)
        elif "EncryptedPackage".encode("utf-16-le") in data:
            raise Refusal("The workbook has a password. Remove it.")
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        shown = {
            each.name: each.visible == calamine.SheetVisibleEnum.Visible
            for each in book.sheets_metadata
            if each.typ == calamine.SheetTypeEnum.WorkSheet
        }
        wanted = str(title).strip().casefold()
        sheets = {
            name: book.get_sheet_by_name(name, load_merged_cells=False)
            for name, visible in shown.items()
            if (visible if title is None else name.strip().casefold() == wanted)
        }
    headers = {name: find_header(_rows(sheet), score) for name, sheet in sheets.items()}
    headers = {name: found for name, found in headers.items() if found[1][1]}
    if not headers:
        doubt = f"There is no {'visible sheet' if title is None else f'sheet {quote(title)}'} "
        doubt += "that holds a table."
        raise Unclear([Question(doubt, tuple({"sheet": name} for name in shown))])
    name = max(headers, key=lambda each: headers[each][0])
    rank, header = headers[name]
    # A summary names fewer roles. Another year's sheet names as many, or only lacks a column.
    rivals = [
        each
        for each, (own, (_, names)) in headers.items()
        if own[1] >= 3 and (own[1] >= rank[1] or {*names} <= {*header[1], ""})
    ]
    if len(rivals) > 1:
        doubt = f"Sheets {listing(map(quote, rivals))} could each be the table."
        raise Unclear([Question(doubt, tuple({"sheet": each} for each in rivals))])
    if len(shown) > 1:
        remarks.notes.append(f"Read sheet {quote(name)}.")
    below = islice(_rows(sheets[name]), header[0], None)
    columns = from_records(header, below, None, max_rows, remarks).columns
    return Table([dataclasses.replace(each, counts_from_1904=from_1904) for each in columns])


def _prepared(archive: zipfile.ZipFile, max_rows: int, max_bytes: int) -> tuple[bytes, bool]:
    """The workbook with its unsaved formulas marked, and whether its dates count from 1904.

    calamine would read such a formula as empty, and holds a sheet's whole extent in memory.
    """
    if sum(member.file_size for member in archive.infolist()) > max_bytes:
        raise Refusal(*limits.too_large("The unpacked workbook", max_bytes, "bytes").args)
    parts = {name: archive.read(name) for name in archive.namelist()}
    settings, packed = parts.get("xl/workbook.xml", b""), io.BytesIO()
    with zipfile.ZipFile(packed, "w") as marked:
        for name, xml in parts.items():
            if "worksheets/" in name.lower():
                _check_extent(xml, max_rows)
                # XlsxWriter saves 0 for every formula, and asks that they be computed on opening.
                zeros = b"fullCalcOnLoad" in settings and not _COMPUTED.search(xml)
                xml = re.sub(_FORMULA % (b"0?" if zeros else b""), _as_marked_text, xml)
            marked.writestr(name, xml)
    return packed.getvalue(), bool(re.search(rb'date1904="(1|true)"', settings))


def _as_marked_text(cell: re.Match[bytes]) -> bytes:
    if b' t="' in cell[1]:  # a formula that gave empty text
        return cell[0]
    return b'<c%s t="str"><v>%s=%s</v></c>' % (cell[1], _MARK.encode(), cell[2] or b"")


def _check_extent(xml: bytes, max_rows: int) -> None:
    letters, rows = set(), 1
    for cell in _FILLED_CELL.finditer(xml):
        letters.add(cell[1])
        rows = max(rows, int(cell[2]))
        if rows > max_rows + 1:
            raise Refusal(*limits.too_large("The sheet", max_rows, "rows").args)
    # The letters count in base 26, so reading them in base 36 errs on the safe side.
    if rows * max((int(each, 36) for each in letters), default=1) > limits.MAX_CELLS:
        raise Refusal(*limits.too_large("The sheet's extent", limits.MAX_CELLS, "cells").args)


def _rows(sheet: calamine.CalamineSheet) -> Iterator[Record]:
    with decoding(_WORKBOOK):
        for number, row in enumerate(sheet.iter_rows(preserve_errors=True), start=1):
            yield number, list(map(_plain, cast(Iterable[object], row)))


def _plain(cell: object) -> object:
    if isinstance(cell, float):
        return int(cell) if cell.is_integer() else cell
    if isinstance(cell, str):
        return UnsavedFormula(cell[1:]) if cell.startswith(_MARK) else cell
    if isinstance(cell, calamine.CellError):
        return cell.value
    return str(cell) if isinstance(cell, bool) else cell  # True must not pass for 1
