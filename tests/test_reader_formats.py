"""Sales files as people save them give the clean answer, or an error that says what to do."""

import datetime
import re

import openpyxl
import pandas as pd
import pytest

from jaxrm._files import limits
from jaxrm._files.reader import read_sales

HEADER = "season,period,price,sales,stock\n"
CLEAN = HEADER + "Zürich,1,1234.5,2,1500\nZürich,2,99.95,0,1498\nZürich,3,80,1498,1498\n"
EXPECTED = [
    ["Zürich", 1, 1234.5, 2, 1500, False],
    ["Zürich", 2, 99.95, 0, 1498, False],
    ["Zürich", 3, 80, 1498, 1498, True],
]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "sales.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_sales(path, **options)

    return read


def values(history):
    return history.rows.to_numpy().tolist()


SAVED = {
    "tabs": CLEAN.replace(",", "\t"),
    "pipes and spaces": CLEAN.replace(",", " | "),
    "decimal commas": EUROPEAN,
    "thousands points": "sep=;\n" + re.sub(r"\b1(\d{3})", r"1.\1", EUROPEAN),
    "thousands spaces": EUROPEAN.replace("1234,5", "1\u00a0234,50 €").replace(";80", ";80,-"),
    "thousands commas": re.sub(r"\b1(\d{3}[.\d]*)", r'"1,\1"', CLEAN).replace(",99", ",$99"),
    "exponents": CLEAN.replace("1234.5", "1.2345E+03").replace(",2,", ",2.0,"),
    "full width": CLEAN.replace("99.95", "９９．９５"),
    "decomposed accent": CLEAN.replace("ü", "u\u0308", 1),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "mac lines": CLEAN.replace("\n", "\r").rstrip(),
    "title": '"Sales" by season, 2025\nPrice:,EUR\n\n' + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,\n  \n"),
    "upper case": CLEAN.replace(HEADER, HEADER.upper()),
    "wrapped header": CLEAN.replace("price", '"Price\n(EUR)"'),
    "trailing commas": HEADER + CLEAN.removeprefix(HEADER).replace("\n", ",\n"),
    "extra column": CLEAN.replace("\n", ',"a, b\nc"\n'),
    "units": CLEAN.replace(HEADER, HEADER + ",day,EUR,seats,seats\n"),
    "total and footnote": CLEAN + "Total,6,,1500,\nExported in May\n",
    "two files joined": CLEAN.replace("Zürich,3", HEADER + "Zürich,3"),
    "windows encoding": EUROPEAN.replace(";80", ";€80").encode("cp1252"),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
}


@pytest.mark.parametrize("name", SAVED)
def test_saved_forms_give_the_clean_rows(read, name):
    assert values(read(SAVED[name])) == EXPECTED


def test_a_named_encoding_and_text_that_stays_text(read):
    cyrillic = CLEAN.replace("Zürich", "Сочи").encode("cp1251")
    assert "encoding=" in read(cyrillic).notes[0]
    assert values(read(cyrillic, encoding="cp1251"))[0][0] == "Сочи"
    names = ["007", "7", "=1+1", "<b>", "NA"]
    history = read(HEADER + "".join(f"{name},1,5,0,3\n" for name in names))
    assert sorted(history.rows["season"]) == sorted(names)


@pytest.mark.parametrize(
    ("text", "as_point", "as_comma"), [("1.234", 1.234, 1234), ('"1,234"', 1234, 1.234)]
)
def test_an_ambiguous_number(read, text, as_point, as_comma):
    content = f"{HEADER}a,1,5,0,9\na,2,{text},1,9\n"
    with pytest.raises(ValueError, match=r"'price', line 3.*ambiguous.*\s+decimal="):
        read(content)
    assert values(read(content, decimal="."))[1][2] == as_point
    assert values(read(content, decimal=","))[1][2] == as_comma
    assert values(read(content.replace(",5,", ",5.5,")))[1][2] == as_point
    assert values(read(content.replace(",5,", ',"5,5",')))[1][2] == as_comma


def test_what_else_settles_a_number(read):
    assert values(read(HEADER + 'a,1,"$1,234",0,9\n'))[0][2] == 1234
    assert values(read(HEADER + "a,1,5,300,1.200\na,2,5,0,900\n"))[0][4] == 1200
    for row in ("a,1,$3.459,0,9", "a,1,5,1.234,2000", "a,1,5,0,1.000\na,2,5,0,900"):
        with pytest.raises(ValueError, match="ambiguous"):
            read(HEADER + row)


def with_dates(*pairs):
    return "sale date;departure;price;sales\n" + "".join(f"{a};{b};5;0\n" for a, b in pairs)


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d",
        "%Y/%m/%d %H:%M",
        "%Y-%m-%dT23:59:00+02:00",
        "%Y%m%d",
        "%d/%m/%Y",
        "%m/%d/%Y 9:05 PM",
        "%m/%d/%y",
        "%d.%m.%Y",
        "%d-%b-%y",
        "%d%b%Y",
        "%A, %B %d, %Y",
    ],
)
def test_forms_of_dates(read, form):
    sale, departure = datetime.date(2024, 2, 3), datetime.date(2024, 3, 14)
    history = read(with_dates((sale.strftime(form), departure.strftime(form))))
    assert (history.axis.first_day, values(history)[0][0]) == (40, "2024-03-14")


def test_spreadsheet_serial_dates(read):
    assert values(read(with_dates((45290, 45292))))[0][0] == "2024-01-01"


def test_ambiguous_and_wrong_dates(read):
    content = with_dates(("03/04/2025", "04/04/2025"))
    with pytest.raises(ValueError, match=r"line 2.*ambiguous.*\s+date_order='dmy'"):
        read(content)
    assert read(content, date_order="dmy").axis.first_day == 1
    assert read(content, date_order="mdy").axis.first_day == 31
    for pairs, message in [
        ([("24/03/25", "25/03/25")], "date_order='ymd'"),
        ([("13/01/2025", "14/01/2025"), ("01/13/2025", "14/01/2025")], "line 3.*one way"),
        ([("2025-02-30", "2025-03-01")], "line 2.*not a date"),
        ([("2025-03-02", "2025-03-01")], "line 2.*is after"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(with_dates(*pairs))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("b,1,5,-1,9", "'sales', line 7: '-1' is negative"),
        ("b,1,5,10,9", "'sales', line 7: the period's sales of 10 are above its stock of 9"),
        ("b,1,5,1.5,9", "'sales', line 7: '1.5' is not a whole number"),
        ("b,1,5,$40,99", "'sales', line 7: '$40' is money"),
        ("b,1,5,1e12,", "'sales', line 7: '1e12' is over the limit"),
        ("b,1,5,,9", "'sales', line 7: an empty cell"),
        ("b,1,about 5,1,9", "'price', line 7: 'about 5' is not a number"),
        ("b,1,1e999,1,9", "'price', line 7: '1e999' is not a finite"),
        ("b,1,0,1,9", "'price', line 7: '0' is not a positive"),
        ("b,1,n/a,1,9", "'price', line 7: 'n/a' is no price"),
        ("b,1,€5,1,9", "'price', line 7: '€5' is in another currency"),
        ('b,1,"5,5",1,9', "'price', line 7: '5,5' has another decimal mark"),
        ("b,1,5,1,#REF!", "'stock', line 7: '#REF!' is not a number"),
        ("b,0,5,1,9", "'period' could count periods up"),
        ("b,,5,1,9", "'period', line 7: an empty cell"),
        ("b,202501,5,1,9", "'period', line 7: '202501' makes a season longer"),
        (",1,5,1,9", "'season', line 7: an empty cell"),
        ("b,1,5,5,1,9", "line 7 has 6 cells"),
        ("b,1,5,5,9,", "line 7 has 6 cells"),
        ("b,1,5,1", "line 7 has 4 cells"),
        ('b,1,5,1,"9\nb,2,5,1,8', "line 7 has a stray quotation mark"),
        ("a,1,6,1,9", "line 6 and line 7"),
    ],
)
def test_a_wrong_value_names_its_column_and_line(read, row, message):
    # The title, the empty line and the line break in a cell all count as lines.
    with pytest.raises(ValueError, match=re.escape(message)):
        read(f'Title\n{HEADER}"two\nlines",1,$5.5,0,9\n\na,1,5.5,0,9\n{row}\n')


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (HEADER, "no rows"),
        ("a,b,c\n1,2,3\n", "'a', 'b', 'c'"),
        (HEADER + "a,1,5,5,9,\na,2,5,0,4\n", "line 2 has 6 cells"),
        (HEADER + "a,1,5,0,0\n", "only rows with no stock"),
        (bytes(range(256)), "neither text"),
        (b"\xd0\xcf\x11\xe0 old", "not a workbook"),
        (b"PK\x03\x04 cut short", "damaged"),
    ],
)
def test_files_without_a_sound_table(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "sales.xlsx"
    book.active.append(["Notes on price"])
    page = book.create_sheet("2025")
    for row in [["Sales"], [], HEADER.strip().split(","), *(row[:5] for row in EXPECTED)]:
        page.append(row)
    book.save(path)
    assert values(read_sales(path)) == EXPECTED

    other = book.create_sheet("dated")
    other.append(["date", "departure", "price", "sales", "stock"])
    other.append([datetime.datetime(2025, 4, 3, 9), datetime.date(2025, 4, 4), 1.234, 0])
    page["D5"] = True
    book.save(path)
    assert values(read_sales(path, sheet="dated"))[0][:4] == ["2025-04-04", 1, 1.234, 0]
    for sheet, message in [
        (None, "sheet='dated'"),
        ("2024", "no sheet '2024'"),
        ("2025", "'sales', row 5: 'True' is not a number"),
    ]:
        with pytest.raises(ValueError, match=message):
            read_sales(path, sheet=sheet)


def test_size_limits(read, tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="1,000,000 rows"):
        read(HEADER + "not parsed\n" * 1_001_000)
    with pytest.raises(ValueError, match="1,000,000 rows"):
        read_sales(pd.DataFrame(index=range(1_000_001)))
    sparse = HEADER + "".join(f"{season},10000,5,1,9\n" for season in range(101))
    with pytest.raises(ValueError, match=r"filled in.*1,000,000 rows"):
        read(sparse, missing_rows="zero", missing_price=5, first_period=1)

    path = tmp_path / "sales.xlsx"
    openpyxl.Workbook().save(path)
    monkeypatch.setattr(limits, "MAX_BYTES", path.stat().st_size)
    with pytest.raises(ValueError, match="unpacked workbook is over"):
        read_sales(path)
    with pytest.raises(ValueError, match=r"file is over the limit of [\d,]+ bytes"):
        read(CLEAN * 1000)


def test_a_source_that_is_no_file(tmp_path):
    with pytest.raises(ValueError, match="Cannot read"):
        read_sales(tmp_path / "absent.csv")
    with pytest.raises(TypeError, match="path or a pandas DataFrame"):
        read_sales([1, 2])


def test_a_row_with_a_date_is_no_total(read):
    content = "guest;" + with_dates(("2025-03-01", "2025-03-02")).replace("\n2", "\nSum;2")
    assert len(read(content + "Total;;;;0\n").rows) == 1
