"""Deciding from a header which column plays which role."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from jaxrm._files.cells import Remarks, listing, quote
from jaxrm._files.flags import ROLES, column_setting

_OTHER_NAMES = {
    "season": "season_id season_name season_number episode flight flight_id flight_no "
    "flight_number event event_id event_name trip trip_id sailing voyage performance show "
    "campaign cycle run",
    "period": "t time time_period period_number period_index selling_period sales_period step day "
    "day_number day_of_sale selling_day week week_number",
    "days_to_go": "days_left days_out days_before days_prior days_ahead days_remaining dtd dbd dtg "
    "days_to_departure days_before_departure days_until_departure days_to_arrival "
    "days_before_arrival days_to_event days_before_event days_until_event days_in_advance "
    "lead_time lead_days",
    "sale_date": "date sales_date date_of_sale date_sold sold_on booking_date booked_on booked_at "
    "date_booked order_date purchase_date transaction_date reservation_date snapshot_date",
    "departure_date": "departure departs dep_date depart_date date_of_departure flight_date "
    "travel_date event_date show_date stay_date arrival_date check_in check_in_date end_date "
    "expiry_date",
    "price": "fare rate unit_price price_per_unit ticket_price selling_price sale_price "
    "offered_price price_offered price_paid room_rate adr",
    "sales": "sold units units_sold unit_sales quantity quantity_sold qty qty_sold bookings demand "
    "seats_sold tickets tickets_sold rooms_sold orders pax passengers volume",
    "stock": "inventory opening_stock opening_inventory starting_stock starting_inventory "
    "stock_left stock_level stock_on_hand on_hand in_stock remaining remaining_stock "
    "remaining_inventory remaining_capacity remaining_seats available availability seats_left "
    "seats_remaining seats_available available_seats rooms_left rooms_available tickets_left "
    "units_left",
}


_CODES = "usd|eur|gbp|chf|jpy|cad|aud"
_is_money = re.compile(rf"[$€£¥]|(?<![a-z])({_CODES})(?![a-z])", re.IGNORECASE).search


def _key(name: Any) -> str:
    """A name without its letter case, spaces and punctuation."""
    text = unicodedata.normalize("NFKC", str(name)).casefold()
    return re.sub(r"[\W_]+", "", text) or text.strip()


def _key_without_unit(name: Any) -> str:
    """The same without a unit, as in 'Price (EUR)' or 'fare_usd'."""
    unit = rf"\([^()]*\)|\[[^\[\]]*\]|[ _](in[ _])?({_CODES})\s*$"
    return _key(re.sub(unit, "", str(name), flags=re.IGNORECASE))


_ROLE_OF = {_key(name): role for role in ROLES for name in (role, *_OTHER_NAMES[role].split())}


@dataclass(frozen=True)
class Layout:
    """What the caller said about the columns."""

    mapping: Mapping[str, str | None]
    needs_sales: bool = True

    def __post_init__(self) -> None:
        for role in self.mapping:
            if role not in ROLES:
                raise ValueError(
                    f"{role!r} is not a role. --column ROLE=NAME (in Python, columns={{ROLE: "
                    f"NAME}}) takes the role first, one of {', '.join(ROLES)}."
                )
        if sum(self._is_mapped(role) for role in ("period", "days_to_go", "sale_date")) > 1:
            raise ValueError(
                "Map only one of period, days_to_go and sale_date with --column (in Python, "
                "columns=)."
            )

    def score(self, header: Sequence[Any]) -> int:
        """How many roles the row has a name for: the header is the row that scores highest."""
        return sum(bool(found) for found in self._candidates(header).values())

    def resolve(self, header: Sequence[Any], remarks: Remarks) -> dict[str, int]:
        """The position of the column for each role in use."""
        candidates = self._candidates(header)
        have = "The columns are " + listing(quote(n) for n in header if str(n).strip()) + "."
        for role, name in self.mapping.items():
            if name is not None and not candidates[role]:
                raise ValueError(
                    f"There is no column {quote(name)}, which {column_setting(role, name)} asks "
                    f"for. {have}"
                )
        roles = self._time_roles(header, candidates, have)
        roles += [role for role in ("season", "departure_date", "stock") if candidates[role]]
        if "departure_date" not in roles:
            roles.append("season")
        roles += ["price", "sales"] if self.needs_sales else ["price"]
        if not self.needs_sales and candidates["sales"]:
            raise ValueError(
                f"Column {quote(header[candidates['sales'][0]])} holds sales, so leave out "
                "--one-sale-per-row (in Python, one_sale_per_row=True), or ignore the column "
                f"with {column_setting('sales', None)}."
            )
        # Beside a season and a period a departure is optional, so a doubtful one is left alone.
        doubtful = len(candidates["departure_date"]) > 1 and "sale_date" not in roles
        if doubtful and candidates["season"]:
            roles.remove("departure_date")
        positions = {
            role: _choose(role, candidates[role], header, have, remarks)
            for role in ROLES
            if role in roles
        }
        _report(header, positions, remarks)
        return positions

    def _is_mapped(self, role: str) -> bool:
        return self.mapping.get(role) is not None

    def _candidates(self, header: Sequence[Any]) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {role: [] for role in ROLES}
        for role, name in self.mapping.items():
            if name is not None:
                exact = [i for i, cell in enumerate(header) if str(cell).strip() == str(name)]
                found[role] = exact or [i for i, c in enumerate(header) if _key(c) == _key(name)]
        for role, taken in found.items():
            # One column of dates may both name the season and end it.
            others = [r for r in ROLES if r != role and {r, role} != {"season", "departure_date"}]
            if any(set(taken) & set(found[other]) for other in others):
                raise ValueError(
                    f"--column (in Python, columns=) gives {quote(header[taken[0]])} two roles."
                )
        mapped = {i for taken in found.values() for i in taken}
        for i, cell in enumerate(header):
            guess = _ROLE_OF.get(_key(cell)) or _ROLE_OF.get(_key_without_unit(cell))
            if guess in ("sales", "stock") and _is_money(str(cell)):
                continue  # 'Sales ($)' is revenue, not units
            if guess and guess not in self.mapping and i not in mapped:
                found[guess].append(i)
        return found

    def _time_roles(
        self, header: Sequence[Any], candidates: dict[str, list[int]], have: str
    ) -> list[str]:
        """Period, days to go or dates, whichever the file states most plainly."""
        choices = [r for r in ("period", "days_to_go", "sale_date") if self._is_mapped(r)]
        if any(_key(header[i]) == "period" for i in candidates["period"]):
            choices.append("period")
        if candidates["days_to_go"]:
            choices.append("days_to_go")
        if candidates["sale_date"] and candidates["departure_date"]:
            choices.append("sale_date")
        # 'Day' and 'week' come late, since beside dates they are often calendar fields.
        choices += [role for role in ("period", "sale_date") if candidates[role]]
        if not choices:
            raise ValueError(
                f"No column for the period was found. {have} Name one with "
                f"{column_setting('period')}, or likewise days_to_go, or sale_date with "
                "departure_date."
            )
        return ["sale_date", "departure_date"] if choices[0] == "sale_date" else choices[:1]


def _choose(role: str, found: list[int], header: Sequence[Any], have: str, remarks: Remarks) -> int:
    if not found:
        message = f"No column for {role} was found. {have} Name it with {column_setting(role)}."
        if role == "sales":
            message += (
                " If each row is one unit sold, pass --one-sale-per-row (in Python, "
                "one_sale_per_row=True)."
            )
        raise ValueError(message)
    if len(found) == 1:
        return found[0]
    names = listing(quote(header[i]) for i in found)
    exact = [i for i in found if _key(header[i]) == _key(role)]
    if len(exact) != 1:
        raise ValueError(
            f"Columns {names} could each be {role}. Choose one with {column_setting(role)}, "
            "after renaming any that share a name."
        )
    remarks.warnings.append(
        f"Columns {names} could each be {role}; {quote(header[exact[0]])} was read. Choose "
        f"another with {column_setting(role)}."
    )
    return exact[0]


def _report(header: Sequence[Any], positions: dict[str, int], remarks: Remarks) -> None:
    renamed = [
        f"{quote(header[i])} as {role}"
        for role, i in positions.items()
        if _key(header[i]) != _key(role)
    ]
    if renamed:
        remarks.notes.append(f"Read {listing(renamed)}.")
    used = set(positions.values())
    ignored = [quote(name) for i, name in enumerate(header) if i not in used and str(name).strip()]
    if ignored:
        remarks.warnings.append(f"Ignored columns: {listing(ignored)}.")
