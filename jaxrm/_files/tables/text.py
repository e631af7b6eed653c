"""Tables from delimited text: its encoding, its separator and its rows."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from jaxrm._files import limits
from jaxrm._files.cells import Remarks
from jaxrm._files.flags import setting
from jaxrm._files.tables.archives import SAVE_AGAIN
from jaxrm._files.tables.records import Record, Records, Score, find_header
from jaxrm._files.tables.table import Table

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16's, with which it starts
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_MARKUP = re.compile(r'\ufeff?\s*(<(\?xml|!doctype|html|table|meta|style|head)|\[?\s*\{\s*")', re.I)


def from_text(
    data: bytes, encoding: str | None, score: Score, max_rows: int, remarks: Remarks
) -> Table:
    data = _as_utf8(data, encoding, remarks)
    # Old Mac, Windows and mixed line ends all become "\n".
    data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if data.count(b"\n") > max_rows + limits.MAX_LINES_TO_HEADER:
        raise limits.too_large("The file", max_rows, "rows")
    if max(map(len, io.BytesIO(data)), default=0) > limits.MAX_LINE_BYTES:
        raise limits.too_large("A line of the file", limits.MAX_LINE_BYTES, "bytes")
    headers = {}
    for separator in ",;\t|":
        top: list[Record] = []
        with suppress(ValueError):  # quotes that are broken under the wrong separator
            for line, cells in islice(_records(data, separator, False), limits.MAX_LINES_TO_HEADER):
                top.append((line, cells[: limits.MAX_COLUMNS + 1]))
        headers[separator] = find_header(top, score)
    separator = max(headers, key=lambda key: headers[key][0])
    _, (line, names) = headers[separator]
    if not names:
        raise ValueError("The file is empty, or does not start with a table.")
    skip = line + sum(str(name).count("\n") for name in names)
    return Records(
        (line, names), lambda: _records(data, separator, True, skip), max_rows, separator
    ).table()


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
        raise ValueError(f"The file is neither text nor a workbook. {SAVE_AGAIN}")
    if _MARKUP.match(text):
        raise ValueError(
            "The file is a web page, XML or JSON, whatever its extension says. Open it in a "
            f"spreadsheet program. {SAVE_AGAIN}"
        )
    # Fixed-width exports pad with NUL, and DOS ends a file with Ctrl-Z.
    return text.replace("\ufeff", "").replace("\0", "").rstrip("\x1a").encode(errors="replace")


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


def _records(data: bytes, separator: str, strict: bool, skip: int = 0) -> Iterator[Record]:
    """Each row with the line it starts on, which pandas' parser does not give."""
    lines = map(bytes.decode, islice(io.BytesIO(data), skip, None))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    line = skip + 1
    try:
        for row in reader:
            yield line, row  # type: ignore[misc]
            line = skip + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"The row on line {line} has a stray quotation mark or an overlong cell ({error})."
        ) from error
