"""Tables from delimited text."""

import csv
import io
import math
import re
from collections.abc import Iterator
from itertools import islice

from jaxrm._files import limits
from jaxrm._files.cells import Remarks
from jaxrm._files.questions import Question, Unclear
from jaxrm._files.tables.archives import SAVE_AGAIN
from jaxrm._files.tables.records import Record, Score, find_header, from_records
from jaxrm._files.tables.table import Table

# Given every code page, the detector misreads short Western files.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]
_SEPARATORS = "\t;|,"  # a name is likelier to hold a comma than any of the others
_MARKUP = re.compile(r'\s*(<(\?xml|!doctype|html|table|meta|style|head)|\[?\s*\{\s*")', re.I)


def from_text(
    data: bytes, encoding: str | None, score: Score, max_rows: int, remarks: Remarks
) -> Table:
    data = _as_utf8(data, encoding, remarks)
    if data.count(b"\n") > max_rows + limits.MAX_LINES_TO_HEADER:
        raise limits.too_large("The file", max_rows, "rows")
    if max(map(len, io.BytesIO(data)), default=0) > limits.MAX_LINE_BYTES:
        raise limits.too_large("A line of the file", limits.MAX_LINE_BYTES, "bytes")
    # Only the header's line is sniffed, since titles, footnotes and decimal commas mislead.
    top = [line.decode()[:5000] for line in islice(io.BytesIO(data), limits.MAX_LINES_TO_HEADER)]
    _, (line, names) = find_header(enumerate(re.split(f"[{_SEPARATORS}]", t) for t in top), score)
    if len(names) < 2:
        raise ValueError(
            "The file is empty, or does not start with a table whose columns are separated by "
            "commas, semicolons, tabs or |."
        )
    sniffer = csv.Sniffer()
    sniffer.preferred = list(_SEPARATORS)
    try:
        separator = sniffer.sniff(top[line], _SEPARATORS).delimiter
    except csv.Error as error:
        raise ValueError(f"Line {line + 1} has no clear separator. {SAVE_AGAIN}") from error
    _, header = find_header(_records(data, separator, False), score)
    skip = header[0] + sum(str(name).count("\n") for name in header[1])
    return from_records(header, _records(data, separator, True, skip), separator, max_rows, remarks)


def _as_utf8(data: bytes, encoding: str | None, remarks: Remarks) -> bytes:
    if encoding is None:
        import charset_normalizer

        # Judged as prose, a short table in UTF-8 with one € would pass for Windows-1252.
        best = charset_normalizer.from_bytes(
            data, steps=1, chunk_size=1, threshold=math.inf, cp_isolation=_ENCODINGS
        ).best()
        encoding = best.encoding if best else "utf-8"
        if encoding == "cp1252":
            remarks.notes.append("The file was read as Western European text; see encoding=.")
    try:
        text = data.decode(encoding)
    except (LookupError, UnicodeError) as error:
        doubt = (
            f"The file is neither text in {encoding} nor a workbook ({error}). Name its encoding."
        )
        raise Unclear([Question(doubt, ({"encoding": "NAME"},))]) from error
    # Fixed-width exports pad with NUL, and DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").replace("\0", "").rstrip("\x1a")
    if sum(character < "\t" for character in text[:1000]) > 5:
        raise ValueError(f"The file is neither text nor a workbook. {SAVE_AGAIN}")
    if _MARKUP.match(text):
        raise ValueError(
            "The file is a web page, XML or JSON, whatever its extension says. Open it in a "
            f"spreadsheet program. {SAVE_AGAIN}"
        )
    return re.sub(r"\r+\n?", "\n", text).encode(errors="replace")


def _records(data: bytes, separator: str, strict: bool, skip: int = 0) -> Iterator[Record]:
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
