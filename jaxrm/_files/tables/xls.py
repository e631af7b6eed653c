"""The sheets of a workbook in Excel's format of 1997 to 2003."""

import io
from collections.abc import Iterator
from functools import partial

import xlrd

from jaxrm._files.tables.archives import SAVE_AGAIN, decoding
from jaxrm._files.tables.records import Record
from jaxrm._files.tables.workbooks import Sheet

_XLS = "an xls workbook"


def sheets(data: bytes) -> list[Sheet]:
    if "EncryptedPackage".encode("utf-16-le") in data:
        raise ValueError(f"The workbook has a password. Remove it. {SAVE_AGAIN}")
    with decoding(_XLS):
        # xlrd prints its complaints to the log file, which is standard output by default.
        book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), ragged_rows=True)
    return [
        Sheet(page.name, page.visibility != 0, partial(_rows, page), book.datemode == 1)
        for page in book.sheets()
    ]


def _rows(page: xlrd.sheet.Sheet) -> Iterator[Record]:
    with decoding(_XLS):
        for number, row in enumerate(page.get_rows(), start=1):
            if row:
                yield number, [_value(cell, page.book.datemode) for cell in row]


def _value(cell: xlrd.sheet.Cell, datemode: int) -> object:
    if cell.ctype == xlrd.XL_CELL_DATE and 1 <= cell.value < 1e6:
        return xlrd.xldate_as_datetime(cell.value, datemode)
    if cell.ctype == xlrd.XL_CELL_BOOLEAN:
        return str(bool(cell.value))
    if cell.ctype == xlrd.XL_CELL_ERROR:
        return xlrd.error_text_from_code.get(cell.value, "#N/A")
    if isinstance(cell.value, float) and cell.value.is_integer():
        return int(cell.value)
    return cell.value
