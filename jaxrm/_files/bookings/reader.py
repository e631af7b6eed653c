"""Read a booking export into the table of `records`."""

import datetime
import os
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxrm._core import checks
from jaxrm._files.bookings import prices, roles, rows, statuses, stays
from jaxrm._files.bookings.fields import Fields
from jaxrm._files.bookings.records import COLUMNS, Export, as_day
from jaxrm._files.bookings.roles import SCHEMA, Layout
from jaxrm._files.cells import Remarks, label, listing, name_key, quote
from jaxrm._files.dates import Days
from jaxrm._files.flags import CHOICES
from jaxrm._files.matching import Column, Match
from jaxrm._files.orders import from_first_line
from jaxrm._files.tables import Source, Table, open_table
from jaxrm._files.tidying import tidied

MAX_ROWS, MAX_BYTES = 2_000_000, 400_000_000


def read_export(
    source: Source,
    remarks: Remarks,
    *,
    columns: Mapping[str, str | None] | None = None,
    where: Mapping[str, object] | None = None,
    status: Mapping[str, str] | None = None,
    event_date: datetime.date | str | None = None,
    repeated_rows: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    time_zone: str | None = None,
) -> Export:
    for name, choice in {
        "decimal": decimal,
        "date_order": date_order,
        "repeated_rows": repeated_rows,
    }.items():
        if choice is not None:
            checks.one_of(name, choice, CHOICES[name])
    for name, given in {"columns": columns, "where": where, "status": status}.items():
        if not isinstance(given, Mapping | None):
            raise ValueError(f"{name} must be a dict, not {given!r}")
    if unknown := [role for role in columns or () if role not in SCHEMA.roles]:
        raise ValueError(f"unknown role {unknown[0]!r}; choose from {', '.join(SCHEMA.roles)}")
    event = None if event_date is None else as_day("the event's date", event_date)
    score = SCHEMA.scorer(columns)
    table = open_table(
        source,
        lambda names: score(names) + 2 * bool(roles.layout_of(names).name),
        remarks,
        sheet,
        encoding,
        MAX_ROWS,
        MAX_BYTES,
    )
    layout = roles.layout_of(table.names)
    if layout.name:
        remarks.notes.append(f"This looks like an export from {layout.name}.")
    with remarks.asking():
        table = _bookings_only(table.where(where, remarks), layout, remarks)
        fields = Fields(tidied(table, SCHEMA, remarks), layout, columns or {}, remarks, decimal)
        match = fields.match
        _ask_which_hotel(match, where or {})
        if event is not None:
            match.found.pop("arrival", None)
        stays.pick_dates(match, event is not None)
        stays.pick_night(match)
        meanings = statuses.read(match, {**layout.statuses, **(status or {})})
        found = _rows(
            fields,
            fields.days(event, meanings == "live", date_order, time_zone),
            meanings,
            repeated_rows,
        )
        match.note()
    name = "(a DataFrame)" if isinstance(source, pd.DataFrame) else os.path.basename(source)
    found = found[list(COLUMNS)].astype({"nights": int, "quantity": int}).reset_index(drop=True)
    return Export(found, name, bool(where), "held" in match.found)


def _rows(
    fields: Fields, days: Days, meanings: statuses.Meanings, repeated_rows: str | None
) -> pd.DataFrame:
    """The other roles, in the order that their identities need, and then the file's shape."""
    match, found, live = fields.match, fields.match.found, meanings == "live"
    table = pd.DataFrame({"product": fields.product(), "booked_on": days["booked_on"]})
    table = table.assign(arrival=days["arrival"], cancelled_on=fields.cancelled_on(meanings, days))
    stays.pick_held(match, table)
    table["nights"] = nights = fields.nights(days, live)
    if "held" not in found:
        stays.pick_quantity(match, days["arrival"], nights, live)
    counted = next((role for role in ("held", "quantity") if role in found), None)
    quantity = fields.whole(counted, live, 1) if counted else stays.rooms_implied(match, nights)
    if "nights" in found and stays.is_room_nights(found["nights"]):
        table["nights"] = nights = np.ceil(nights / quantity.clip(1))
    prices.pick(match, nights, quantity)

    is_one_night = "arrival" in found and not found.keys() & {"nights", "departure", "held"}
    by_night = "night" in found or (
        is_one_night and bool(found["arrival"].words & {"night", "stay"})
    )
    table["id"] = ids = rows.ids(match, by_night)
    if by_night or rows.repeats_by(ids, nights):
        nth = table.groupby(["id", "arrival"]).cumcount() % nights.clip(1)
        table["night"] = days.get("night", days["arrival"] + nth).astype(np.int64)
        table["arrival_stated"] = days["arrival"] * ("night" in found)
    elif counted == "quantity" and rows.repeats_by(ids, quantity):
        quantity, repeated_rows = quantity.clip(max=1), repeated_rows or "sum"
    table = table.assign(
        quantity=quantity, price=fields.price(nights, quantity, ids, "night" in table)
    )
    prices.refuse_reversals(match, live, days["arrival"])
    if counted == "held":
        return rows.snapshots(match, table)

    if (skipped := meanings == "skip").any():
        fields.remarks.notes.append(found["status"].cells.complaint(skipped, "holds no room"))
    if fields.layout.repeats == "instalments":
        table["price"], repeated_rows = table.groupby("id")["price"].transform("sum"), "once"
    kept = fields.possible(table) & ~skipped
    table = table[kept & ~rows.copies(match, table, repeated_rows, bool(fields.layout.repeats))]
    if table.empty:
        raise ValueError("No row of the export holds a room.")
    return rows.stays_of_nights(table) if "night" in table else rows.rooms_by_type(table)


def _bookings_only(table: Table, layout: Layout, remarks: Remarks) -> Table:
    """Without payouts and pseudo-rooms, and with an order's fields on each of its lines."""
    for rule, wanted in ((layout.keep, True), (layout.skip, False)):
        for key, values in rule.items():
            cells = roles.find(table, key)
            assert cells is not None  # it is in the layout's signature
            kept = cells.where((name_key(label(c)) in values) == wanted for c in cells.distinct)
            if kept.any() and not kept.all():
                remarks.notes.append(cells.complaint(~kept, "takes no room, and was skipped"))
                table = table.take(kept)
    if layout.repeats == "lines" and (orders := roles.find(table, "name")):
        for place, cells in enumerate(table.columns):
            if not name_key(cells.name).startswith(("lineitem", layout.order_deduction)):
                table = table.with_cells(
                    place, from_first_line(Column(0, cells), Column(0, orders))
                )
    return table


def _ask_which_hotel(match: Match, where: Mapping[str, object]) -> None:
    for column in match.free():
        if {"hotel"} <= column.words <= {"hotel", "name", "id"} and not column.holds("date"):
            names = [name for name in column.cells.labels()[1] if name]
            if len(names) > 1 and name_key(column.name) not in map(name_key, where):
                text = f"Column {quote(column.name)} has {listing(map(quote, names))}. Price which?"
                match.remarks.ask(text, *({"where": {column.name: name}} for name in names[:3]))
