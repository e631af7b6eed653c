"""Workbooks and archives: what their libraries would misread, or fail on."""

import datetime
import gzip
import io
import re
from random import Random

import openpyxl
import pytest
from messy_files import PACKERS, as_parquet, as_xls, unzipped, zipped

from jaxrm._files import limits
from jaxrm._files.reader import read_sales
from jaxrm._files.tables import workbooks

ROWS = [["season", "period", "price", "sales", "stock"], ["a", 1, 9.5, 2, 5], ["a", 2, 8, 3, 3]]
EXPECTED = [["a", 1, 9.5, 2, 5, False], ["a", 2, 8, 3, 3, True]]
CSV = "\n".join(",".join(map(str, row)) for row in ROWS).encode()
SHEET, BOOK, STYLES = "xl/worksheets/sheet1.xml", "xl/workbook.xml", "xl/styles.xml"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "sales").write_bytes(content if isinstance(content, bytes) else saved(content))
        return read_sales(tmp_path / "sales", **options).rows.to_numpy().tolist()

    return read


def workbook(rows=ROWS, **cells):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for place, value in cells.items():
        book.active[place] = value
    return book


def saved(book):
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


def edited(book, part, pattern, replacement):
    members = unzipped(saved(book))
    members[part], count = re.subn(pattern, replacement, members[part])
    assert count
    return zipped(members)


def test_a_formula_gives_its_saved_value_or_is_refused(read):
    book, empty = workbook(E3="=E2-D2"), rb"<v ?/>|<v></v>"
    assert read(edited(book, SHEET, empty, b"<v>3</v>")) == EXPECTED
    for content in (book, edited(book, SHEET, empty, b"<v>0</v>")):  # as XlsxWriter leaves it
        with pytest.raises(ValueError, match=r"'stock', row 3: '=E2-D2' .* no saved value. Open"):
            read(content)
    assert read(workbook(F1="check", F2="=D2*2", A4="Total", D4="=SUM(D2:D3)")) == EXPECTED


def test_a_hidden_sheet_is_read_only_by_name(read):
    book = workbook(C1="Ár")
    hidden = book.create_sheet("old", 0)
    hidden.sheet_state, book.active = "hidden", 1
    for row in (ROWS[0], ["z", 1, 1, 1, 1]):
        hidden.append(row)
    with pytest.raises(ValueError, match=r"No column for price.*'Ár'"):
        read(book)
    assert read(book, columns={"price": "Ár"}) == EXPECTED
    assert read(book, sheet="OLD")[0][0] == "z"


def test_the_sheet_of_lines_is_read_and_not_its_summary(read):
    book = workbook([["Order code", "Status", "Order date", "Order total"], ["A", "paid", 1, 9]])
    lines = book.create_sheet("Order positions")
    lines.append(["Order code", "Status", "Order date", "Start date", "Price"])
    lines.append(["A", "paid", "2026-03-01", "2026-03-01", 9])
    assert read(book)[0][:4] == ["2026-03-01", 1, 9, 1]
    book = workbook()
    book.create_sheet("last year").append(ROWS[0][:4])
    with pytest.raises(ValueError, match="'Sheet', 'last year' could each be"):
        read(book)


def test_a_table_away_from_the_corner_keeps_its_row_numbers(read):
    book = workbook(D3=-1)
    book.active.move_range("A1:E3", rows=4, cols=2)
    with pytest.raises(ValueError, match="'sales', row 7: '-1' is negative"):
        read(book)


def test_serial_dates_count_from_the_workbooks_epoch(tmp_path):
    sale = (datetime.date(2026, 3, 1) - datetime.date(1904, 1, 1)).days
    book = workbook([["date", "departure", "price", "sales"], [sale, "2026-03-03", 5, 1]])
    book.epoch = datetime.datetime(1904, 1, 1)
    book.save(tmp_path / "mac.xlsx")
    assert read_sales(tmp_path / "mac.xlsx").axis.first_day == 2


@pytest.mark.parametrize(
    ("part", "pattern", "replacement"),
    [
        (STYLES, rb"<fill>.*?</fill>", b"<fill/>"),
        (BOOK, rb"<workbookView ", b'<workbookView novel="1" '),
        (SHEET, rb"<sheetView ", b'<sheetView novel="1" '),
        (SHEET, rb' r="\w+"', b""),
        (SHEET, rb'ref="A1:E3"', b'ref="A1:A1"'),
        (SHEET, rb"<v>3</v>", b"<v>3.0000000000000004</v>"),
    ],
)
def test_what_other_programs_write(read, part, pattern, replacement):
    assert read(edited(workbook(), part, pattern, replacement)) == EXPECTED


def test_strict_open_xml_and_an_empty_chart_sheet(read):
    book = workbook()
    book.create_chartsheet("chart", 0)
    assert read(book) == EXPECTED
    usual = rb"schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006"
    members = unzipped(saved(book)).items()
    strict = {name: re.sub(usual, rb"purl.oclc.org/ooxml/\1", xml) for name, xml in members}
    assert read(zipped(strict)) == EXPECTED


@pytest.mark.parametrize("error", ["#N/A", "#REF!", "#DIV/0!", "#NAME?"])
def test_an_error_is_no_season(read, error):
    for content in (workbook(A3=error), CSV.replace(b"a,2", f"{error},2".encode())):
        with pytest.raises(ValueError, match=r"'season', (row|line) 3: .* a spreadsheet's error"):
            read(content)


def test_too_many_rows_are_refused_before_any_is_parsed(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_ROWS", 2)
    assert read(workbook()) == EXPECTED
    monkeypatch.setattr(workbooks, "calamine", None)
    with pytest.raises(ValueError, match="sheet is over the limit of 2 rows"):
        read(workbook([*ROWS, ROWS[1]]))


@pytest.mark.parametrize("name", PACKERS)
def test_archives(read, name, monkeypatch):
    for content in (CSV, as_xls(ROWS, Random(0)), as_parquet(ROWS, Random(0))):
        assert read(PACKERS[name](content)) == EXPECTED
    with pytest.raises(ValueError, match="damaged"):
        read(PACKERS[name](CSV)[:-12])
    monkeypatch.setattr(limits, "MAX_BYTES", 20_000)
    with pytest.raises(ValueError, match="unpacked file is over the limit"):
        read(PACKERS[name](CSV * 1000))


def test_an_archive_of_several_tables(read):
    archive = zipped({"2025.csv": CSV.replace(b"a,", b"z,"), "new/2026.csv": CSV})
    with pytest.raises(ValueError, match=r"'2025.csv', 'new/2026.csv'.\s+sheet="):
        read(archive)
    assert read(archive, sheet="2026.csv") == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"%PDF-1.7\n", "does not start with a table"),
        (b"<html><table><tr><td>price", "is a web page"),
        (b'[{"season": 1, "price": 5}]', "JSON"),
        (zipped({"content.xml": b""}), "not a workbook"),
        (zipped({}), "holds no file"),
        (b"\xd0\xcf\x11\xe0" + "EncryptedPackage".encode("utf-16-le"), "has a password"),
        (gzip.compress(gzip.compress(gzip.compress(gzip.compress(CSV)))), "within archives"),
        (b"a," * 2000, "1,000 columns"),
    ],
    ids=range(8),
)
def test_other_formats_are_named(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)
