"""Opening any table: delimited text, a workbook, Parquet or a DataFrame, packed or not."""

import os
from typing import TypeAlias

import pandas as pd

from jaxrm._files import limits
from jaxrm._files.cells import Remarks
from jaxrm._files.tables import archives, frames, text, workbooks
from jaxrm._files.tables.records import Score
from jaxrm._files.tables.table import Table

__all__ = ["Source", "Table", "open_table"]

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame


def open_table(
    source: Source,
    score: Score,
    remarks: Remarks,
    sheet: str | None = None,
    encoding: str | None = None,
    max_rows: int | None = None,
    max_bytes: int | None = None,
) -> Table:
    """Find the table in a file. Its content decides, since exports often have the wrong extension.

    Args:
        source: a path or a DataFrame.
        score: how many roles a row has names for. It picks the header's row and the sheet.
        remarks: takes what was inferred or skipped.
        sheet: the sheet of a workbook, or the file in an archive.
        encoding: the encoding of text.
        max_rows: the most rows to accept. Default: `limits.MAX_ROWS`.
        max_bytes: the largest size, also once unpacked. Default: `limits.MAX_BYTES`.
    """
    max_rows, max_bytes = max_rows or limits.MAX_ROWS, max_bytes or limits.MAX_BYTES
    if isinstance(source, pd.DataFrame):
        return frames.from_frame(source, max_rows)
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"Sales must be a path or a pandas DataFrame, not {type(source).__name__}.")
    data, sheet = archives.unpacked(archives.read_bytes(source, max_bytes), sheet, max_bytes)
    if data.startswith(archives.ZIP + archives.XLS):
        return workbooks.from_workbook(data, sheet, score, max_rows, max_bytes, remarks)
    if data.startswith(b"PAR1") and b"\0" in data:
        return frames.from_parquet(data, max_rows, max_bytes)
    return text.from_text(data, encoding, score, max_rows, remarks)
