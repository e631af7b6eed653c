"""The roles of an export's columns, and the layouts of known systems."""

import datetime
import re
import tomllib
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Literal

import msgspec

from jaxrm._files.cells import TextColumn, label, name_key
from jaxrm._files.matching import Role, Schema, combined
from jaxrm._files.months import month_number
from jaxrm._files.tables import Table
from jaxrm._files.words import words_in

_OF_A_ROOM = "room booking guest net gross paid"
SCHEMA = Schema(
    {
        "id": Role(
            "text",
            "booking id, booking number; confirmation id, confirmation number, confirmation; "
            "id, booking; order id, order number, order, number",
            also="room number id",
        ),
        "booked_on": Role(
            "date", "booking, created; order, sale; made, confirmation", "booking made created day"
        ),
        "lead_time": Role("count", "lead, day before, booking window", "time day arrival booking"),
        "arrival": Role(
            "date",
            "arrival; start, from, event; stay, night, show, flight, trip, visit",
            also="stay booking event night day",
        ),
        "departure": Role("date", "departure; end, to, previous night", also="stay booking day"),
        "nights": Role(
            "count", "night, length stay; length, day, stay; room night", "total stay length day"
        ),
        "price": Role(
            "money",
            "price night, price day, price average, price unit, night, night cost, "
            "total price night; price",
            also=f"{_OF_A_ROOM} average night ticket product",
        ),
        "total_price": Role(
            "money",
            "total room, revenue room, accommodation; total, revenue, total night cost; "
            "amount, paid, cost, earnings, price stay, price booking",
            also=f"{_OF_A_ROOM} price total stay revenue cost order",
        ),
        "quantity": Role("count", "quantity; room, unit, ticket, seat", "room ticket booking sale"),
        "product": Role(
            "text",
            "product, room type, room category, unit type, ticket type, accommodation type; "
            "category, room id, room name, listing; room, accommodation, property",
            also="name id type category",
        ),
        "status": Role("text", "status; cancel", also="booking order id name flag"),
        "status_date": Role("date", "status, modified cancel; modified", "booking previous status"),
        "cancelled_on": Role("date", "cancel", also="booking"),
        "night": Role("date", "night, stay", also="stay day"),
        "snapshot": Role("date", "snapshot", also="day"),
        "held": Role("count", "cumulative booking, occupied", also="room night sale total"),
    }
)

_IN_PARTS = (
    ("arrival", "arrival year", "arrival month", "arrival day"),
    ("arrival", "arrival year", "arrival month", "arrival day of month"),
    ("nights", "week nights", "weekend nights"),
)


class Layout(msgspec.Struct, forbid_unknown_fields=True):
    """An entry of layouts.toml."""

    name: str = ""
    signature: str = ""
    columns: dict[str, str] = {}
    statuses: dict[str, str] = {}
    keep: dict[str, list[str]] = {}  # the only values of a column that mark a booking
    skip: dict[str, list[str]] = {}  # values that mark none
    # Rows with one id are rooms, parts of a payment, or lines that leave an order's fields blank.
    repeats: Literal["", "sum", "instalments", "lines"] = ""
    deduction: str = ""  # comes off the row's total
    order_deduction: str = ""  # comes off the order's total, and includes its rows' deductions


@cache
def _layouts() -> list[Layout]:
    entries = tomllib.loads(Path(__file__).with_name("layouts.toml").read_text("utf-8"))
    return msgspec.convert(entries["layout"], list[Layout])


def layout_of(names: Sequence[str]) -> Layout:
    keys = set(map(name_key, names))
    return next((each for each in _layouts() if keys >= {*each.signature.split()}), Layout())


def find(table: Table, key: str) -> TextColumn | None:
    """The column that a layout calls `key`."""
    return next((each for each in table.columns if key and name_key(each.name) == key), None)


def stated_columns(
    table: Table, layout: Layout, columns: Mapping[str, str | None]
) -> dict[str, list[TextColumn]]:
    """The columns of each role that the user or the layout names. Several are to be joined."""
    stated = {
        role: [
            table.cells(table.find(part.strip(), f"{role}={name}"))
            for part in ([name] if name in table.names else str(name or "").split("+"))
            if part
        ]
        for role, name in columns.items()
    }
    # One way of giving a fact shuts out the other.
    for pair in ({"booked_on", "lead_time"}, {"nights", "departure"}, {"price", "total_price"}):
        if any(stated.get(role) for role in pair):
            stated = {role: [] for role in pair} | stated
    for role, choices in layout.columns.items():
        for choice in choices.split() or [""]:
            parts = [find(table, key) for key in re.findall(r"\w+", choice)]
            if role not in stated and None not in parts:
                found = [each for each in parts if each is not None]
                stated[role] = [combined(found, lambda a, b: a or b)] if "|" in choice else found
    named = {words_in(each.name) - {"date", "number", "stay"}: each for each in table.columns}
    for role, *phrases in _IN_PARTS:
        parts = [named.get(words_in(phrase)) for phrase in phrases]
        if all(parts):
            stated.setdefault(role, list(filter(None, parts)))
    return stated


def joined(role: str, parts: list[TextColumn]) -> TextColumn:
    """A date from its year, month and day, or its date and time; or a text from its words."""
    if SCHEMA.roles[role].holds != "date" or len(parts) == 2:
        joiner = "-" if role == "id" else " "
        return combined(parts, lambda *texts: joiner.join(texts).strip())
    if len(parts) > 3:
        raise ValueError(f"{role} is joined from {len(parts)} columns; name a year, month and day")
    year = max(
        parts,
        key=lambda part: sum(len(label(c)) == 4 and label(c).isdigit() for c in part.distinct),
    )

    def like_month(part: TextColumn) -> tuple[bool, bool, bool, bool]:
        months, words = [label(c) for c in part.distinct if label(c)], words_in(part.name)
        named = bool(re.search("month|^m", part.name.casefold())) and "day" not in words
        beside_year = parts[1] is part or parts[1] is year
        return all(map(month_number, months)), any(map(str.isalpha, months)), named, beside_year

    month, day = sorted((part for part in parts if part is not year), key=like_month, reverse=True)
    return combined([year, month, day], _date)


def _date(year: str, month: str, day: str) -> datetime.date | str:
    try:
        return datetime.date(int(year), month_number(month) or 0, int(day))
    except (ValueError, OverflowError):
        return f"{year} / {month} / {day} (year, month, day)" if year + month + day else ""
