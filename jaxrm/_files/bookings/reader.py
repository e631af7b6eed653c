"""Read a booking export into the table of `records`."""

import datetime
import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxrm._files.amounts import Numbers
from jaxrm._files.bookings import roles
from jaxrm._files.bookings.records import COLUMNS, NEVER, UNDATED, Export, as_day
from jaxrm._files.cells import Cells, Remarks, listing, plural, quote
from jaxrm._files.dates import NO_DATE, parse_dates
from jaxrm._files.months import month_number
from jaxrm._files.numbers import parse_numbers
from jaxrm._files.tables import Source, Table, open_table

MAX_ROWS, MAX_BYTES = 2_000_000, 400_000_000
MAX_NIGHTS, MAX_QUANTITY, MAX_LEAD = 3_660, 1_000_000, 36_600

_DATES = ("booked_on", "arrival", "departure", "status_date", "cancelled_on")
_NUMBERS = ("lead_time", "nights", "price", "total_price", "quantity", "deduction")
# Two ways to give one fact. The first is read, unless the user named the second.
_ALTERNATIVES = (("booked_on", "lead_time"), ("nights", "departure"), ("price", "total_price"))
_NO_SHOW = re.compile(r"noshow|didnotshow|^ns$")
_CANCELLED = re.compile(
    r"cancel|storn|an+ul|avbok|^cx|^refunded|^void|^expired|^notattending|^declined|^deleted"
    r"|^rejected"
)
_PLAINLY_LIVE = re.compile(
    r"|ok|live|active|open|new|held|booked|reserved|confirmed|paid|pending|attending|inhouse|"
    r"check(ed)?(in|out)"
)
_NOT_CANCELLED = re.compile(r"^(not|non|un)cancel|cancell?able")

Days = NDArray[np.int64]
Read = dict[str, list[Cells]]  # each role's columns


def read_export(source: Source, remarks: Remarks, **options: Any) -> Export:
    name = "(a DataFrame)" if isinstance(source, pd.DataFrame) else os.path.basename(source)
    return Export(read_bookings(source, remarks, **options), name, bool(options.get("where")))


def read_bookings(
    source: Source,
    remarks: Remarks,
    *,
    columns: Mapping[str, str | None] | None = None,
    where: Mapping[str, object] | None = None,
    event_date: datetime.date | str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
) -> pd.DataFrame:
    """Every row of a file or DataFrame, with the columns of `records.COLUMNS`."""
    named = _checked(columns)
    wanted = [part for name in named.values() for part in (name, *name.split("+")) if part]
    table = open_table(
        source,
        lambda names: roles.count_known(names, wanted),
        remarks,
        sheet=sheet,
        encoding=encoding,
        max_rows=MAX_ROWS,
        max_bytes=MAX_BYTES,
    )
    system, places = _resolve(table, named, dated=event_date is not None)
    said = (
        f"{role} from {' + '.join(quote(table.names[place]) for place in places[role])}"
        for role in roles.ROLES
        if role in places
    )
    origin = f"an export from {system.name}" if system.name else "the bookings"
    remarks.notes.append(f"Read {origin}: {', '.join(said)}.")

    body = table.where(where, remarks)
    read = {role: [body.cells(place) for place in each] for role, each in places.items()}
    if "order" in read:
        _fill_orders(read)

    dates = _dates(read, date_order, remarks)
    numbers = _numbers(read, decimal, remarks)
    if event_date is not None:
        dates["arrival"] = np.full(len(body), as_day("the event's date", event_date))
    arrival = dates["arrival"]
    if "lead_time" in read:
        dates["booked_on"] = arrival - _whole(read, numbers, "lead_time", MAX_LEAD)
    nights = _nights(read, dates, numbers, remarks)
    quantity = _whole(read, numbers, "quantity", MAX_QUANTITY) if "quantity" in read else 1
    bookings = {
        "id": _text(read.get("id"), len(body), "-", exact=True),
        "product": _text(read.get("product"), len(body), " "),
        "booked_on": dates["booked_on"],
        "arrival": arrival,
        "nights": nights,
        "price": _nightly_price(read, numbers, nights, quantity, remarks),
        "quantity": quantity,
        "cancelled_on": _cancelled_on(read, dates, remarks),
    }
    return pd.DataFrame(bookings, columns=COLUMNS)


def _checked(columns: Mapping[str, str | None] | None) -> dict[str, str]:
    if not isinstance(columns or {}, Mapping):
        raise ValueError(f"columns must be such as {{'price': 'adr'}}, not {columns!r}")
    for role in columns or {}:
        if role not in roles.ROLES:
            raise ValueError(f"unknown role {role!r}; choose from {', '.join(roles.ROLES)}")
    return {role: "" if name is None else str(name) for role, name in (columns or {}).items()}


def _resolve(
    table: Table, named: dict[str, str], dated: bool
) -> tuple[roles.System, dict[str, list[int]]]:
    """The columns that have each role: those that the user named, then those recognised."""
    system, found = roles.recognise(table.names)
    given = {
        role: [
            table.find(part.strip(), f"--column {role}={name}")
            for part in ([name] if name in table.names else name.split("+"))
        ]
        for role, name in named.items()
        if name
    }
    taken = {place for each in given.values() for place in each}
    # Goods may be used on the day of their order, so one column may give both dates.
    places = given | {
        role: each
        for role, each in found.items()
        if role not in named and (role == "booked_on" or taken.isdisjoint(each))
    }
    for first, second in _ALTERNATIVES:
        if first in places and second in places:
            del places[first if second in given and first not in given else second]
    if dated:
        places.pop("arrival", None)

    needs = {
        "the date of arrival": dated or "arrival" in places,
        "the date booked": "booked_on" in places or ("lead_time" in places and not dated),
        "the price": "price" in places or "total_price" in places,
    }
    advice = (
        "columns={'arrival': NAME}. If all rows are for one date, give it with event_date=",
        "columns={'booked_on': NAME}, or name a lead_time in days",
        "columns={'price': NAME}, or name a total_price for the whole stay",
    )
    for (what, met), how in zip(needs.items(), advice, strict=True):
        if not met:
            raise ValueError(f"No column gives {what}. Name it with {how}. {table.listing()}")

    keys = [roles.header_key(name) for name in table.names]
    own_price = not given.keys() & {"price", "total_price"}
    if system.deduction and system.deduction in keys and own_price:
        places["deduction"] = [keys.index(system.deduction)]
    if system.order_column and system.order_column in keys:
        places["order"] = [keys.index(system.order_column)]
    return system, places


def _fill_orders(read: Read) -> None:
    """Give an order's later lines the dates and the status of its first."""
    (order,) = read["order"]
    _, first, group = np.unique(order.codes, return_index=True, return_inverse=True)
    rows = np.arange(len(group))
    for role in read.keys() & {*_DATES, "status"}:
        read[role] = [each.take(np.where(each.blank(), first[group], rows)) for each in read[role]]


def _dates(read: Read, order: str | None, remarks: Remarks) -> dict[str, Days]:
    cells = {role: _one_date(role, read[role]) for role in _DATES if role in read}
    return parse_dates(cells, order, remarks, optional=["status_date", "cancelled_on"])


def _one_date(role: str, parts: list[Cells]) -> Cells:
    """Join a year, a month and a day, in any order; or take the date of a date and a time."""
    if len(parts) <= 2:
        return parts[0]
    if len(parts) > 3:
        raise ValueError(f"{role} is joined from {len(parts)} columns; name a year, month and day")
    codes = np.zeros(len(parts[0].codes), np.int64)
    for part in parts:
        codes = codes * len(part.distinct) + part.codes
    _, first, codes = np.unique(codes, return_index=True, return_inverse=True)
    fields = [[_field(part.distinct[code]) for code in part.codes[first]] for part in parts]
    year, month, day = (fields[place] for place in _date_parts(parts, fields))
    distinct: list[object] = [_joined(*each) for each in zip(year, month, day, strict=True)]
    return Cells(" + ".join(part.name for part in parts), distinct, codes, parts[0].locate)


def _field(cell: object) -> str:
    return str(cell).strip().removesuffix(".0")


def _date_parts(parts: list[Cells], fields: list[list[str]]) -> tuple[int, int, int]:
    """Which column is the year, the month and the day: by their values, names, and then order."""
    year = max(range(3), key=lambda i: sum(len(f) == 4 and f.isdigit() for f in fields[i]))
    others = [i for i in range(3) if i != year]

    def like_month(i: int) -> tuple[int, bool, bool]:
        name = parts[i].name.casefold()
        months = sum(1 + field[:1].isalpha() for field in fields[i] if month_number(field))
        return months, bool(re.search("month|^m", name)) and "day" not in name, abs(i - year) == 1

    month = max(others, key=like_month)
    return year, month, sum(others) - month


def _joined(year: str, month: str, day: str) -> datetime.date | str:
    try:
        return datetime.date(int(year), month_number(month) or 0, int(day))
    except (ValueError, OverflowError):
        return f"{year} / {month} / {day} (year, month, day)" if year + month + day else ""


def _numbers(read: Read, decimal: str | None, remarks: Remarks) -> dict[str, Numbers]:
    """Each role's columns, added up. NaN where all of them are empty."""
    cells = {
        role + "+" * index: part
        for role in _NUMBERS
        for index, part in enumerate(read.get(role, ()))
    }
    money = [key for key in cells if key.rstrip("+") in ("price", "total_price", "deduction")]
    parsed = parse_numbers(cells, decimal, remarks, money=money)
    totals = {}
    for role in read.keys() & set(_NUMBERS):
        parts = np.stack([parsed[role + "+" * index] for index in range(len(read[role]))])
        totals[role] = np.where(np.isnan(parts).all(axis=0), np.nan, np.nansum(parts, axis=0))
    return totals


def _whole(read: Read, numbers: dict[str, Numbers], role: str, most: int) -> Days:
    values, cells = numbers[role], read[role][0]
    least = -MAX_NIGHTS if role == "lead_time" else 0
    wrong = ~((values >= least) & (values <= most) & (values == np.round(values)))
    cells.refuse(wrong, f"cannot be {role}, which is a whole number from 0 to {most:,}")
    return values.astype(np.int64)


def _nights(
    read: Read, dates: dict[str, Days], numbers: dict[str, Numbers], remarks: Remarks
) -> Days:
    if "nights" in read:
        return _whole(read, numbers, "nights", MAX_NIGHTS)
    if "departure" not in read:
        remarks.notes.append("No column gives nights or a departure, so each row is for one date.")
        return np.ones_like(dates["arrival"])
    nights = dates["departure"] - dates["arrival"]
    read["departure"][0].refuse(nights < 0, "is before the arrival")
    read["departure"][0].refuse(nights > MAX_NIGHTS, f"is over {MAX_NIGHTS:,} nights after arrival")
    return nights


def _nightly_price(
    read: Read,
    numbers: dict[str, Numbers],
    nights: Days,
    quantity: NDArray[np.int64] | int,
    remarks: Remarks,
) -> Numbers:
    units = np.maximum(nights * quantity, 1)
    if "price" in read:
        price, meaning = numbers["price"], "the price of one unit for one night"
    else:
        price, meaning = numbers["total_price"] / units, "the total for all of a row's nights"
    name = quote(read["price" if "price" in read else "total_price"][0].name)
    if "deduction" in read:
        price = price - np.nan_to_num(numbers["deduction"]) / units
        meaning += f", less {quote(read['deduction'][0].name)}"
    remarks.notes.append(f"{name} was taken as {meaning}.")
    return np.nan_to_num(price).clip(0)


def _text(parts: list[Cells] | None, rows: int, joiner: str, exact: bool = False) -> pd.Categorical:
    joined = pd.Series("", index=range(rows), dtype="category")
    for index, part in enumerate(parts or ()):
        codes, labels = part.labels(exact=exact)
        text = pd.Series(pd.Categorical.from_codes(codes, labels))
        joined = (joined.astype(str) + joiner + text.astype(str)).str.strip() if index else text
    return pd.Categorical(joined)


def _cancelled_on(read: Read, dates: dict[str, Days], remarks: Remarks) -> Days:
    """A status decides whether a booking is live. With no status, a cancellation date does."""
    arrival = dates["arrival"]
    dated = dates.get("cancelled_on", np.full_like(arrival, NO_DATE))
    if "status" not in read:
        if "cancelled_on" not in read:
            remarks.notes.append("No column gives a status, so every booking is live.")
        return np.where(dated == NO_DATE, NEVER, dated)
    codes, labels = read["status"][0].labels()
    keys = [roles.header_key(label) for label in labels]
    no_show = np.array([bool(_NO_SHOW.search(key)) for key in keys])
    cancelled = np.array(
        [bool(_CANCELLED.search(k) and not _NOT_CANCELLED.search(k)) for k in keys]
    )
    # A flag such as is_canceled, and the one-letter codes of pretix.
    if _CANCELLED.search(roles.header_key(read["status"][0].name)):
        cancelled |= np.isin(keys, ["1", "10", "true", "yes", "y"])
    if set(keys) <= set("npecr"):
        cancelled |= np.isin(keys, ["c", "e", "r"])
    # A shop leaves an order "paid" when it cancels it without a refund.
    gone = (cancelled | no_show)[codes] | (("order" in read) & (dated != NO_DATE))
    dated = np.where(dated == NO_DATE, dates.get("status_date", dated), dated)
    dated = np.where(dated == NO_DATE, np.where(no_show[codes], arrival, UNDATED), dated)
    live = [code for code in np.unique(codes[~gone]) if not _PLAINLY_LIVE.fullmatch(keys[code])]
    if live:
        statuses = listing((quote(labels[code]) for code in live), 30)
        remarks.notes.append(f"These statuses were also taken as live: {statuses}.")
    if (doubtful := ~gone & (dates.get("cancelled_on", NO_DATE) != NO_DATE)).any():
        remarks.warnings.append(
            f"Taken as live despite a cancellation date: {plural(doubtful.sum(), 'booking')}, with "
            f"statuses such as {quote(labels[codes[doubtful][0]])}. To go by the dates alone, use "
            "columns={'status': None}."
        )
    return np.where(gone, dated, NEVER)
