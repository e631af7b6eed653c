"""Synthetic sales, and the many ways in which they may be saved without losing anything."""

import bz2
import csv
import datetime
import gzip
import io
import lzma
import tarfile
import zipfile
from collections.abc import Callable
from random import Random

import openpyxl
import pandas as pd
import xlwt

Rows = list[list[object]]  # the header first

# October to December, which most languages spell in a way of their own.
MONTHS = (
    ("Oct", "Nov", "Dec"),
    ("Okt.", "Nov.", "Dez."),
    ("octobre", "novembre", "décembre"),
    ("de octubre de", "de noviembre de", "de diciembre de"),
    ("out", "nov", "dez"),
    ("ott", "nov", "dic"),
    ("paź", "lis", "gru"),
    ("Ekim", "Kasım", "Aralık"),
    ("октября", "ноября", "декабря"),
)
DATE_FORMS = ("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y%m%d", "%Y-%m-%d %H:%M:%S +0100")


def clean_sales(random: Random) -> Rows:
    """Some departures with dates, stock and a covariate. The last falls after the 12th."""
    rows: Rows = [["departure_date", "sale_date", "price", "sales", "stock", "event"]]
    periods = random.randint(2, 6)
    for season in range(random.randint(2, 6)):
        departure = datetime.date(2025, 12, 20) - datetime.timedelta(11 * season)
        stock = random.choice([60, 90, 2500])
        for days in reversed(range(periods)):
            price, sales = random.choice([9.9, 29.95, 1234.5]), random.randint(0, 9)
            sold_on = departure - datetime.timedelta(days)
            rows.append([departure, sold_on, price, sales, stock, season % 2])
            stock -= sales
    return rows


def clean_bookings(random: Random) -> Rows:
    """Some stays, of which some were cancelled. The first arrives after the 12th."""
    names = "Arrival,Booking ID,Booked on,Departure,Total price,Number of rooms,Room type,Status,"
    names += "Cancelled on"
    rows: Rows = [[*names.split(",")]]
    for number in range(random.randint(4, 20)):
        arrival = datetime.date(2025, 12, 25) - datetime.timedelta(2 * number)
        booked = arrival - datetime.timedelta(random.randint(0, 30))
        nights, rooms = random.randint(1, 4), random.randint(1, 2)
        departure, total = arrival + datetime.timedelta(nights), 412.25 * nights * rooms
        status = random.choice([("ok", ""), ("ok", ""), ("Cancelled", booked)])
        room = random.choice(["double", "suite"])
        rows.append([arrival, f"R{number}", booked, departure, total, rooms, room, *status])
    return rows


def saved_somehow(rows: Rows, random: Random) -> bytes:
    """The same table, as some person or program might have saved it."""
    writer = random.choice([as_text] * 5 + [as_xlsx, as_xlsx, as_xls, as_parquet])
    rows = _rearranged(rows, random, with_furniture=writer is not as_parquet)
    data = writer(rows, random)
    return random.choice(list(PACKERS.values()))(data) if random.random() < 0.3 else data


def _rearranged(rows: Rows, random: Random, with_furniture: bool) -> Rows:
    header, *body = ([*row] for row in rows)
    if random.random() < 0.3:
        random.shuffle(body)
    elif with_furniture and random.random() < 0.3:  # a pivot table
        for row, above in reversed(list(zip(body[1:], body, strict=False))):
            row[0] = "" if row[0] == above[0] else row[0]
    if random.random() < 0.3:  # what arithmetic leaves
        body = [[c * (1 + 2e-16) if isinstance(c, float) else c for c in row] for row in body]
    header = [random.choice([str.upper, str.title, str])(name) for name in header]
    if random.random() < 0.3:
        header, body = ["", *header], [[i, *row] for i, row in enumerate(body)]
    if random.random() < 0.3:
        header, body = [*header, "remark"], [[*row, 'a, "b"; c'] for row in body]
    order = random.sample(range(len(header)), len(header)) if random.random() < 0.3 else None
    rows = [[row[i] for i in order] if order else row for row in [header, *body]]
    if with_furniture:
        blank: list[object] = [""] * len(header)
        for place, extra in (
            (random.randint(2, len(rows)), [blank]),
            (random.randint(2, len(rows)), [rows[0]]),
            (len(rows) + 2, [["Total", *blank[1:]], ["Exported by the night shift"]]),
            (0, [["Sales report"], []]),
        ):
            if random.random() < 0.25:
                rows[place:place] = extra
    return rows


def as_text(rows: Rows, random: Random) -> bytes:
    comma, currency = random.random() < 0.4, random.choice(["{}", "{}", "{} SEK", "€{}"])
    form, months = random.choice([*DATE_FORMS, None, None]), random.choice(MONTHS)

    def written(cell: object) -> str:
        if isinstance(cell, datetime.date):
            spelt = f"{cell.day} {months[cell.month - 10]} {cell.year}"
            return cell.strftime(form) if form else spelt
        if isinstance(cell, float):
            text = f"{cell:,}"
            return currency.format(text.translate(str.maketrans(",.", ".,")) if comma else text)
        return str(cell)

    file = io.StringIO()
    csv.writer(
        file,
        delimiter=random.choice(",;\t|"),
        lineterminator=random.choice(["\n", "\r\n", "\r"]),
        quoting=random.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    ).writerows([written(cell) for cell in row] for row in rows)
    return file.getvalue().encode(random.choice(["utf-8", "utf-8-sig", "utf-16", "utf-32"]))


def as_xlsx(rows: Rows, random: Random) -> bytes:
    book, file = openpyxl.Workbook(iso_dates=random.random() < 0.3), io.BytesIO()
    if not book.iso_dates and random.random() < 0.5:
        book.epoch = datetime.datetime(1904, 1, 1)
    serial = random.random() < 0.3
    for row in rows:
        book.active.append(
            (cell - book.epoch.date()).days if serial and isinstance(cell, datetime.date) else cell
            for cell in row
        )
    book.save(file)
    return file.getvalue()


def as_xls(rows: Rows, random: Random) -> bytes:
    book, file = xlwt.Workbook(), io.BytesIO()
    book.dates_1904 = random.random() < 0.5
    sheet, date = book.add_sheet("Sales"), xlwt.easyxf(num_format_str="dd/mm/yyyy")
    for i, row in enumerate(rows):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell, *([date] if isinstance(cell, datetime.date) else []))
    book.save(file)
    return file.getvalue()


def as_parquet(rows: Rows, random: Random) -> bytes:
    frame = pd.DataFrame([[None if c == "" else c for c in r] for r in rows[1:]], columns=rows[0])
    floats = frame.select_dtypes(float).columns
    return frame.astype(dict.fromkeys(floats, random.choice(["Float32", float]))).to_parquet()


def zipped(members: dict[str, bytes]) -> bytes:
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, data in members.items():
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    return file.getvalue()


def unzipped(data: bytes) -> dict[str, bytes]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def _tarred(data: bytes) -> bytes:
    file, member = io.BytesIO(), tarfile.TarInfo("sales.csv")
    member.size = len(data)
    with tarfile.open(fileobj=file, mode="w") as archive:
        archive.addfile(member, io.BytesIO(data))
    return gzip.compress(file.getvalue(), mtime=0)


PACKERS: dict[str, Callable[[bytes], bytes]] = {
    "zip": lambda data: zipped({"a/s.csv": data, "__MACOSX/a/._s.csv": b"x", "README.txt": b"x"}),
    "gzip": lambda data: gzip.compress(data, mtime=0),
    "bzip2": bz2.compress,
    "xz": lambda data: lzma.compress(data, preset=0),
    "tar.gz": _tarred,
}
