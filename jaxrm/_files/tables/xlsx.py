"""The sheets of an xlsx workbook.

The XML is read here, since openpyxl's loader gives a formula without a saved value as an empty
cell, finds no rows in Strict Open XML, and stops at a style or attribute that it does not know.
Its rules for dates and escapes are used.
"""

import io
import posixpath
import re
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from xml.etree.ElementTree import Element, fromstring, iterparse

from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format, is_timedelta_format
from openpyxl.utils.cell import column_index_from_string
from openpyxl.utils.datetime import CALENDAR_MAC_1904, CALENDAR_WINDOWS_1900, from_excel
from openpyxl.utils.escape import unescape

from jaxrm._files import limits
from jaxrm._files.tables.archives import Refusal, decoding
from jaxrm._files.tables.records import Record
from jaxrm._files.tables.table import UnsavedFormula
from jaxrm._files.tables.workbooks import Sheet

_XLSX = "an xlsx workbook"
_TRUE = ("1", "true")
_EAST_ASIAN_DATES = {*range(27, 32), *range(34, 37), *range(50, 59)}  # built-in formats
_FILLED_ROW = re.compile(rb"c>\s*(?:<[^<>]*/>\s*)*</(?:\w+:)?row>")
_COMPUTED_FORMULA = re.compile(rb"</(?:\w+:)?f>\s*<(?:\w+:)?v>(?!0?<)")


@dataclass(frozen=True)
class _Book:
    archive: zipfile.ZipFile
    strings: Callable[[], list[str]]
    date_styles: set[str]
    counts_from_1904: bool
    computes_on_opening: bool
    max_rows: int


def sheets(data: bytes, max_rows: int) -> list[Sheet]:
    with decoding(_XLSX):
        archive = zipfile.ZipFile(io.BytesIO(data))
        main = _parts_of_kind(_links(archive, ""), "officeDocument") or ["xl/workbook.xml"]
        root, links = fromstring(archive.read(main[0])), _links(archive, main[0])
        if not root.tag.endswith("workbook"):
            raise ValueError("it is another kind of Office document")
        pages = [
            (page, links[link][1])
            for page in root.iterfind("{*}sheets/{*}sheet")
            for key, link in page.items()
            if key.endswith("}id") and links[link][0] == "worksheet"
        ]
        strings, styles = (_parts_of_kind(links, kind) for kind in ("sharedStrings", "styles"))
        book = _Book(
            archive,
            cache(partial(_strings, archive, strings)),
            _date_styles(archive, styles[0]) if styles else set(),
            any(each.get("date1904") in _TRUE for each in root.iterfind("{*}workbookPr")),
            any(each.get("fullCalcOnLoad") in _TRUE for each in root.iterfind("{*}calcPr")),
            max_rows,
        )
    return [
        Sheet(
            page.get("name", ""),
            page.get("state", "visible") != "visible",
            partial(_rows, book, part),
            book.counts_from_1904,
        )
        for page, part in pages
    ]


def _links(archive: zipfile.ZipFile, part: str) -> dict[str, tuple[str, str]]:
    """The kind and the path of each part that this one refers to, by the reference's id."""
    folder, name = posixpath.split(part)
    listed = posixpath.join(folder, "_rels", f"{name}.rels")
    if listed not in archive.namelist():
        return {}
    # Some writers spell a path in another letter case than the archive does.
    stored = {path.casefold(): path for path in archive.namelist()}
    links = {}
    for link in fromstring(archive.read(listed)):
        path = posixpath.normpath(posixpath.join(folder, link.get("Target", ""))).lstrip("/")
        kind = link.get("Type", "").rpartition("/")[2]
        links[link.get("Id", "")] = kind, stored.get(path.casefold(), path)
    return links


def _parts_of_kind(links: dict[str, tuple[str, str]], wanted: str) -> list[str]:
    return [path for kind, path in links.values() if kind == wanted]


def _elements(xml: bytes, name: str) -> Iterator[Element]:
    """Each element of that name, in any namespace. It is emptied once it has been used."""
    qualified = f"}}{name}"
    for _, element in iterparse(io.BytesIO(xml)):
        if element.tag.endswith(qualified) or element.tag == name:
            yield element
            element.clear()


def _strings(archive: zipfile.ZipFile, parts: list[str]) -> list[str]:
    return [_text(item) for part in parts for item in _elements(archive.read(part), "si")]


def _text(item: Element) -> str:
    """Plain or formatted text, without its phonetic guide."""
    runs = (run.text or "" for path in ("{*}t", "{*}r/{*}t") for run in item.iterfind(path))
    return str(unescape("".join(runs)))


def _date_styles(archive: zipfile.ZipFile, part: str) -> set[str]:
    """The styles that show a number as a date. Without them, dates are read as serial numbers."""
    try:
        root = fromstring(archive.read(part))
    except (KeyError, SyntaxError):
        return set()
    formats = {str(number): code for number, code in BUILTIN_FORMATS.items()}
    formats |= {str(number): "yyyy-mm-dd" for number in _EAST_ASIAN_DATES}
    for each in root.iterfind("{*}numFmts/{*}numFmt"):
        formats[each.get("numFmtId", "")] = each.get("formatCode", "")
    codes = [formats.get(xf.get("numFmtId", ""), "") for xf in root.iterfind("{*}cellXfs/{*}xf")]
    return {str(i) for i, c in enumerate(codes) if is_date_format(c) and not is_timedelta_format(c)}


def _rows(book: _Book, part: str) -> Iterator[Record]:
    with decoding(_XLSX):
        xml = book.archive.read(part)
        # Counting is quick, and parsing that many rows is not.
        most = book.max_rows + 1
        if xml.count(b"row>") > most and sum(1 for _ in _FILLED_ROW.finditer(xml)) > most:
            raise Refusal(*limits.too_large("The sheet", book.max_rows, "rows").args)
        # XlsxWriter saves 0 for every formula, and asks that they be computed on opening.
        zero_is_unsaved = book.computes_on_opening and not _COMPUTED_FORMULA.search(xml)
        number = 0
        for row in _elements(xml, "row"):
            number = int(row.get("r") or number + 1)
            if not 0 < number < 2**31:
                raise ValueError(f"it has a row {number}")
            cells: list[object] = []
            position = -1
            for cell in row:
                place = cell.get("r")
                position = _position(place.rstrip("0123456789")) if place else position + 1
                if len(cell) and position <= limits.MAX_COLUMNS:
                    if position >= len(cells):
                        cells += [""] * (position + 1 - len(cells))
                    cells[position] = _value(cell, book, zero_is_unsaved)
            if cells:
                yield number, cells


@cache
def _position(letters: str) -> int:
    return int(column_index_from_string(letters)) - 1


def _value(cell: Element, book: _Book, zero_is_unsaved: bool) -> object:
    kind, saved, formula = cell.get("t", "n"), None, None
    for child in cell:
        name = child.tag.rpartition("}")[2]
        if name == "v":
            saved = child.text or ""
        elif name == "f":
            formula = child.text or ""
        elif name == "is":
            return _text(child)
    if formula is not None:
        gave_empty_text = kind == "str" and saved == ""
        if not (saved or gave_empty_text) or (zero_is_unsaved and saved == "0"):
            return UnsavedFormula(formula)
    if not saved:
        return ""
    if kind == "s":
        return book.strings()[int(saved)]
    if kind == "b":
        return str(saved in _TRUE)
    if kind == "d":
        return saved.removesuffix("Z").removesuffix(".000").removesuffix("T00:00:00")
    if kind != "n":  # a formula's text, or an error such as #N/A
        return unescape(saved)
    value = int(saved) if saved.isdecimal() else float(saved)
    if cell.get("s", "0") in book.date_styles and 1 <= value < 1e6:
        epoch = CALENDAR_MAC_1904 if book.counts_from_1904 else CALENDAR_WINDOWS_1900
        return from_excel(value, epoch)
    return value
