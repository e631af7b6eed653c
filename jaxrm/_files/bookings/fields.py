"""Each row's facts, parsed from the columns that have the roles."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxrm._files.bookings import prices, roles, stays
from jaxrm._files.bookings.records import NEVER, UNDATED, last_activity
from jaxrm._files.bookings.roles import SCHEMA, Layout
from jaxrm._files.bookings.statuses import Meanings
from jaxrm._files.bookings.stays import Numbers, mostly
from jaxrm._files.cells import Mask, Remarks, TextColumn, label, listing, quote
from jaxrm._files.dates import NO_DATE, Days, parse_dates
from jaxrm._files.matching import Match
from jaxrm._files.numbers import parse_numbers
from jaxrm._files.questions import column_answer
from jaxrm._files.tables import Table

_MOST = {"nights": 3_660, "quantity": 1_000_000, "held": 1_000_000, "lead_time": 36_600}
_WEEK, _YEAR = 7, 365


class Fields:
    """A table's `match`, begun with the columns that the user or the layout names."""

    def __init__(
        self,
        table: Table,
        layout: Layout,
        columns: Mapping[str, str | None],
        remarks: Remarks,
        decimal: str | None,
    ) -> None:
        self.layout, self.remarks, self.decimal = layout, remarks, decimal
        self.own_price = any(columns.get(role) for role in ("price", "total_price"))
        self.parts, places = roles.stated_columns(table, layout, columns), {}
        for role, parts in self.parts.items():
            is_sum = SCHEMA.roles[role].holds in ("count", "money")
            for cells in parts[:1] if is_sum or len(parts) < 2 else [roles.joined(role, parts)]:
                places[role] = next(
                    (i for i, c in enumerate(table.columns) if c is cells), len(table.names)
                )
                table = table.with_cells(places[role], cells)
        self.match = match = Match(table, SCHEMA, dict.fromkeys(self.parts), remarks)
        for role, place in places.items():
            match.given[role] = match.take(role, match.columns[place]).name
        used = [cells for parts in self.parts.values() for cells in parts]
        match.reserved |= {c.position for c in match.columns if any(c.cells is u for u in used)}

    def product(self) -> NDArray[np.object_]:
        """A "Room" or a "Category" is a product unless it holds numbers or hundreds of names."""
        for column in self.match.named("product"):
            cells, is_plain = (
                column.cells,
                "product" in self.match.given or column.words & {"type", "product", "listing"},
            )
            numbered = cells.where(any(map(str.isdigit, label(cell))) for cell in cells.distinct)
            is_name = len(cells.distinct) <= 60 and not mostly(numbered[column.filled], 0.5)
            if column.filled.any() and (
                is_plain or is_name or column.words >= {"room", "category"}
            ):
                codes, names = self.match.take("product", column).cells.labels()
                return np.where(column.filled, np.array(names, object)[codes], "")
        return np.full(len(self.match.table), "", object)

    def days(self, event: int | None, live: Mask, order: str | None, zone: str | None) -> Days:
        found, rows = self.match.found, len(self.match.table)
        cells = {role: c.cells for role, c in found.items() if SCHEMA.roles[role].holds == "date"}
        nights = [c.numbers for c in self.match.named("nights")[:1] if "departure" in found]

        def breaks(days: Days) -> int:
            arrival = days.get("arrival", event or NEVER)
            span = days.get("departure", arrival) - arrival
            wrong = (days.get("booked_on", 0) > arrival + span + 1) | (span < 0) | (span > 90)
            wrong |= np.any([span > each + 20 for each in nights], axis=0)
            return int(np.sum(wrong & live))

        optional = ["status_date", "cancelled_on", "departure", "arrival"]
        days = parse_dates(cells, order, self.remarks, optional, zone, breaks)[0] if cells else {}
        if "arrival" in days:
            cells["arrival"].refuse(live & (days["arrival"] == NO_DATE), "is not a date")
        if "snapshot" in days:
            days["booked_on"] = days["snapshot"]
        # A date that is missing has been asked for. Another stands in, for the other questions.
        stand_in = np.full(rows, event) if event else days.get("booked_on", np.ones(rows, int))
        arrival = days.setdefault("arrival", stand_in)
        lead = self.whole("lead_time", np.ones(rows, bool), 0) if "lead_time" in found else 0
        days.setdefault("booked_on", (arrival - lead).astype(np.int64))
        return days

    def _number(self, role: str) -> Numbers:
        """A role's columns, added up. NaN where all of them are empty."""
        parts = self.parts.get(role) or [self.match.found[role].cells]
        values = np.stack([self._parsed(role, cells) for cells in parts])
        return np.where(np.isnan(values).all(axis=0), np.nan, np.nansum(values, axis=0))

    def _parsed(self, role: str, cells: TextColumn) -> Numbers:
        return parse_numbers({role: cells}, self.decimal, self.remarks, {role} - _MOST.keys())[role]

    def whole(self, role: str, needed: Mask, default: Numbers | int) -> Numbers:
        values = self._number(role)
        values = np.where(np.isnan(values) & ~needed, default, values)
        least, most = -_MOST["nights"] * (role == "lead_time"), _MOST[role]
        wrong = ~((values >= least) & (values <= most) & (values == np.round(values)))
        problem = f"cannot be {role}, which is a whole number from 0 to {most:,}"
        self.match.found[role].cells.refuse(wrong, problem)
        return values

    def nights(self, days: Days, live: Mask) -> Numbers:
        """Some systems blank the nights of a booking that is cancelled, and keep its dates."""
        found, spans = self.match.found, None
        if "held" in found:
            return np.ones(len(live))
        if "departure" in days and "arrival" in found:
            left = days["departure"] != NO_DATE
            is_last_night = found["departure"].words >= {"previous", "night"}
            spans = np.where(left, days["departure"] + is_last_night - days["arrival"], 0.0)
        stays.pick_nights(self.match, spans)
        if spans is None:
            return self.whole("nights", live, 1) if "nights" in found else np.ones(len(live))
        nights = self.whole("nights", live & ~left, 0) if "nights" in found else np.zeros(len(live))
        stated, cells = nights > 0, found["departure"].cells
        cells.refuse(live & ~stated & ~left, "is not a date")
        cells.refuse(live & ~stated & (spans < 0), "is before the arrival")
        cells.refuse(live & ~stated & (spans > _MOST["nights"]), "is too long after the arrival")
        differs = stated & left & (nights != spans)
        # One slip matters if the stay is not over.
        is_due = live & (days["arrival"] + np.maximum(spans, nights) > days["booked_on"].max())
        if differs.sum() <= 0.2 * max(stated.sum(), 5):
            differs &= is_due & (np.abs(nights - spans) > _WEEK)
        elif "night" in found and "nights" not in self.match.given:
            return spans.clip(0)
        if differs.any() and "nights" not in self.match.given:
            self.remarks.ask(
                found["nights"].cells.complaint(differs, "is not departure less arrival"),
                *(column_answer(role, found[role].name) for role in ("departure", "nights")),
            )
        slips = is_due & ~stated & (spans >= _YEAR)
        if "departure" not in self.match.given and slips.any() and np.sum(spans > 90) <= 2:
            doubt = cells.complaint(slips, "is a year or more after the arrival")
            self.remarks.ask(
                f"{doubt} Mend it if mistyped.", column_answer("departure", cells.name)
            )
        if mostly(spans == 0) and not stated.any():  # events, which end on the day they start
            return np.ones(len(live))
        return np.where(stated, nights, spans.clip(0, _MOST["nights"]))

    def price(self, nights: Numbers, quantity: Numbers, ids: pd.Series, by_night: bool) -> Numbers:
        match, layout = self.match, self.layout
        role = next((role for role in ("price", "total_price") if role in match.found), None)
        if role is None:
            return np.zeros(len(nights))
        amounts = np.nan_to_num(self._number(role)).clip(0)
        amounts[prices.in_another_currency(match, amounts > 0)] = 0
        price = prices.per_night(match, amounts, nights, quantity, by_night)
        less = [roles.find(match.table, key) for key in (layout.deduction, layout.order_deduction)]
        if self.own_price or not any(less):
            return price
        own, of_order = (np.nan_to_num(self._parsed("fee", c)) if c else 0 * price for c in less)
        units = (nights * quantity).clip(1)
        self.remarks.notes.append(f"Taken off prices: {listing(quote(c.name) for c in less if c)}.")
        return (price - prices.deductions(price * units, own, of_order, ids) / units).clip(0)

    def cancelled_on(self, meanings: Meanings, days: Days) -> NDArray[np.int64]:
        found, arrival = self.match.found, days["arrival"]
        dated = days.get("cancelled_on", np.full_like(arrival, NO_DATE))
        gone = np.isin(meanings, ["cancelled", "no-show"])
        doubtful = (meanings == "live") & (dated != NO_DATE)
        if self.layout.repeats == "lines":  # an order that is cancelled with no refund stays "paid"
            gone |= doubtful
        elif (doubtful & (arrival >= days["booked_on"].max())).any() or mostly(doubtful, 0.02):
            self.remarks.ask(
                found["status"].cells.complaint(doubtful, "has a date of cancellation")
                + " Which counts?",
                {"columns": {"cancelled_on": None, "status_date": found["cancelled_on"].name}},
                column_answer("status", None),
            )
        dated = np.where(dated == NO_DATE, days.get("status_date", dated), dated)
        dated = np.where(dated == NO_DATE, np.where(meanings == "no-show", arrival, UNDATED), dated)
        return np.where(gone, dated, NEVER)

    def possible(self, rows: pd.DataFrame) -> Mask:
        """Mend dates that cannot be where the rooms held are clear, and otherwise ask."""
        found = self.match.found
        dated = (rows["arrival"] > NO_DATE).to_numpy()  # a cancelled row may have lost its stay
        late = dated & (rows["booked_on"] > rows["arrival"] + rows["nights"] + 1).to_numpy()
        if not found.keys() >= {"booked_on", "arrival"}:
            return dated
        booked_on, arrival, cells = rows["booked_on"], rows["arrival"], found["booked_on"].cells
        if late.all() or late.sum() > max(2, 0.1 * len(late)):
            self.remarks.ask(cells.complaint(late, "is after the stay"), column_answer("booked_on"))
            return dated
        today = last_activity(rows)
        if (ahead := late & (booked_on > today + _WEEK).to_numpy()).any():
            problem = (
                "is after the stay and after the export, and was taken as the earlier of those"
            )
            self.remarks.warnings.append(cells.complaint(ahead, problem))
        rows.loc[late & (booked_on > today), "booked_on"] = arrival.clip(upper=today)
        is_unreal = rows["cancelled_on"].between(arrival.clip(lower=today) + _YEAR // 2, NEVER - 1)
        rows.loc[is_unreal, "cancelled_on"] = UNDATED
        # A stay entered months late may be a mistyped year, which matters if it is still to come.
        lead = arrival - booked_on
        is_new = (arrival > today - _YEAR) | (arrival < arrival[dated & ~late].min() - _YEAR)
        if (
            stray := ((lead > 9 * _YEAR) | ((lead < -_YEAR // 2) & is_new & ~ahead)).to_numpy()
        ).any():
            problem = found["arrival"].cells.complaint(stray, "is too far from the date booked")
            if (rows["cancelled_on"][stray] == NEVER).any():
                self.remarks.ask(f"{problem} Mend the year.")
            self.remarks.notes.append(f"{problem} It was cancelled, and is left out.")
        return dated & ~stray
