"""Opening text files, workbooks and DataFrames, and finding the table in them."""

import codecs
import csv
import io
import os
import warnings
import zipfile
import zlib
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from jaxrm._files import limits
from jaxrm._files.body import Record, collect_columns
from jaxrm._files.cells import Column, Remarks, listing, quote
from jaxrm._files.flags import setting
from jaxrm._files.header import Layout

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16's, with which it starts
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_SAVE_AGAIN = "Save it as CSV or xlsx."


def read_columns(
    source: Any, layout: Layout, sheet: str | None, encoding: str | None, remarks: Remarks
) -> dict[str, Column]:
    """The raw cells of the column for each role."""
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, layout, remarks)
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"Sales must be a path or a pandas DataFrame, not {type(source).__name__}.")
    data = _read_bytes(os.fspath(source))
    # The content decides, since exports often carry the wrong extension.
    if data.startswith(b"PK\x03\x04"):
        return _from_workbook(data, layout, sheet, remarks)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"The file is an old .xls workbook, or has a password. {_SAVE_AGAIN}")
    return _from_text(_as_utf8(data, encoding, remarks), layout, remarks)


def _read_bytes(path: str) -> bytes:
    try:
        with open(os.path.expanduser(path), "rb") as file:
            size = os.fstat(file.fileno()).st_size
            # A pipe has no size until it is read.
            data = b"" if size > limits.MAX_BYTES else file.read((size or limits.MAX_BYTES) + 1)
    except OSError as error:
        raise ValueError(f"Cannot read {path!r}: {error.strerror}.") from error
    if max(size, len(data)) > limits.MAX_BYTES:
        raise limits.too_large("The file", limits.MAX_BYTES, "bytes")
    return data


def _from_frame(frame: pd.DataFrame, layout: Layout, remarks: Remarks) -> dict[str, Column]:
    if len(frame) > limits.MAX_ROWS:
        raise limits.too_large("The DataFrame", limits.MAX_ROWS, "rows")
    index = frame.index
    levels = [name for name in index.names if name is not None and name not in frame.columns]
    if levels:
        frame = frame.reset_index(level=levels)
    positions = layout.resolve(list(frame.columns), remarks)
    kept = np.flatnonzero(frame.iloc[:, list(positions.values())].notna().any(axis=1))
    if not len(kept):
        raise ValueError("The DataFrame has no rows of sales.")

    def locate(row: int) -> str:
        return f"index {quote(index[kept[row] : kept[row] + 1].tolist()[0])}"

    columns = {}
    for role, position in positions.items():
        codes, cells = pd.factorize(frame.iloc[kept, position])
        distinct = [_plain(cell) for cell in cells.tolist()]
        if cells.dtype == np.float32:  # widened as it is, 29.9 would become 29.899999618
            distinct = [float(str(cell)) for cell in cells.to_numpy()]
        if (codes < 0).any():  # a missing value's code is -1
            distinct.append("")
        columns[role] = Column(str(frame.columns[position]), distinct, codes, locate)
    return columns


def _plain(cell: Any) -> Any:
    """A stored cell, with True kept from passing for the number 1."""
    if cell is None:
        return ""
    return str(cell) if isinstance(cell, bool) else cell


def _as_utf8(data: bytes, encoding: str | None, remarks: Remarks) -> bytes:
    encoding = encoding or _detect_encoding(data, remarks)
    try:
        text = data.decode(encoding)
    except (LookupError, UnicodeError) as error:
        raise ValueError(
            f"The file cannot be read as {encoding} ({error}). Name its encoding with "
            f"{setting('encoding', 'NAME')}."
        ) from error
    if sum(character < "\t" for character in text[:1000].replace("\0", "")) > 5:
        raise ValueError(f"The file is neither text nor an xlsx workbook. {_SAVE_AGAIN}")
    # Fixed-width exports pad with NUL, and DOS ends a file with Ctrl-Z.
    return text.replace("\ufeff", "").replace("\0", "").rstrip("\x1a").encode()


def _detect_encoding(data: bytes, remarks: Remarks) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:2000:2], data[1:2000:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    with suppress(UnicodeDecodeError):
        data.decode()
        return "utf-8"
    remarks.notes.append(
        "The file is not UTF-8, so it was read as Western European text. If names look wrong, "
        f"pass {setting('encoding', 'NAME')}."
    )
    with suppress(UnicodeDecodeError):
        data.decode("cp1252")
        return "cp1252"
    return "latin-1"


def _from_text(data: bytes, layout: Layout, remarks: Remarks) -> dict[str, Column]:
    # Old Mac, Windows and mixed line ends all become "\n".
    data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if data.count(b"\n") > limits.MAX_ROWS + limits.MAX_LINES_TO_HEADER:
        raise limits.too_large("The file", limits.MAX_ROWS, "rows")
    headers = {}
    for separator in ",;\t|":
        top: list[Record] = []
        with suppress(ValueError):  # quotes that are broken under the wrong separator
            records = _text_records(data, separator, strict=False)
            top.extend(islice(records, limits.MAX_LINES_TO_HEADER))
        headers[separator] = _find_header(top, layout)
    separator = max(headers, key=lambda key: headers[key][0])
    _, (line, header) = headers[separator]
    if not header:
        raise ValueError("The file is empty, or does not start with a table.")
    height = sum(name.count("\n") for name in header)
    records = _text_records(data, separator, strict=True, skip=line + height)
    return collect_columns((line, header), records, layout, remarks, "line", separator)


def _text_records(data: bytes, separator: str, strict: bool, skip: int = 0) -> Iterator[Record]:
    """Each row with the line it starts on, which pandas' parser does not give."""
    lines = map(bytes.decode, islice(io.BytesIO(data), skip, None))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    line = skip + 1
    try:
        for row in reader:
            yield line, row
            line = skip + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"The row on line {line} has a stray quotation mark or an overlong cell ({error})."
        ) from error


def _find_header(top: Iterable[Record], layout: Layout) -> tuple[tuple[int, int], Record]:
    """The first row that names most roles, or else the first widest, with its rank."""

    def rank(cells: Sequence[Any]) -> tuple[int, int]:
        filled = [cell for cell in cells if str(cell).strip()]
        return layout.score(filled), len(filled)

    ranked = [(rank(cells), (line, cells)) for line, cells in top]
    return max(
        (pair for pair in ranked if pair[0][1]), key=lambda p: p[0], default=((0, 0), (0, []))
    )


def _from_workbook(
    data: bytes, layout: Layout, sheet: str | None, remarks: Remarks
) -> dict[str, Column]:
    import openpyxl  # slow to import, and most files are text

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > limits.MAX_BYTES:
                raise limits.too_large("The unpacked workbook", limits.MAX_BYTES, "bytes")
        with warnings.catch_warnings():
            # It warns of styles and extensions that it drops, none of which holds a value.
            warnings.filterwarnings("ignore", module="openpyxl")
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            with closing(book):
                page, header = _choose_sheet(book.worksheets, layout, sheet)
                if len(book.worksheets) > 1:
                    remarks.notes.append(f"Read sheet {quote(page.title)}.")
                with closing(_sheet_records(page)) as records:
                    body = islice(records, header[0], None)
                    return collect_columns(header, body, layout, remarks, "row", None)
    except (zipfile.BadZipFile, zlib.error, KeyError, OSError, SyntaxError, EOFError) as error:
        raise ValueError(
            f"The file is not an xlsx workbook, or is damaged ({error}). {_SAVE_AGAIN}"
        ) from error


def _choose_sheet(pages: list[Any], layout: Layout, sheet: str | None) -> tuple[Any, Record]:
    choose = f"Choose with {setting('sheet', 'NAME')}."
    if sheet is not None:
        names = listing(quote(page.title) for page in pages)
        pages = [page for page in pages if page.title.casefold() == str(sheet).casefold()]
        if not pages:
            raise ValueError(f"There is no sheet {quote(sheet)}, only {names}. {choose}")
    found = []
    for page in pages:
        with closing(_sheet_records(page)) as records:
            rank, header = _find_header(islice(records, limits.MAX_LINES_TO_HEADER), layout)
        if header[1]:
            found.append((rank, page, header))
    if not found:
        raise ValueError("The workbook's sheet is empty, or does not start with a table.")
    tables = []
    for _, page, header in found:
        with suppress(ValueError):
            layout.resolve(header[1], Remarks())
            tables.append((page, header))
    if len(tables) > 1:
        names = listing(quote(page.title) for page, _ in tables)
        raise ValueError(f"Sheets {names} each hold sales. {choose}")
    return tables[0] if tables else max(found, key=lambda entry: entry[0])[1:]


def _sheet_records(page: Any) -> Generator[Record, None, None]:
    page.reset_dimensions()  # some writers state a wrong size, which would cut rows off
    for number, row in enumerate(page.iter_rows(values_only=True), start=1):
        yield number, [_plain(cell) for cell in row]
