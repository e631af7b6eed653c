"""Deciding from a header which column plays which role."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

from jaxrm._files.cells import Remarks, listing, name_key, quote
from jaxrm._files.flags import ROLES, column_setting, setting
from jaxrm._files.tables.table import positions_of
from jaxrm._files.words import words_in

Header = Sequence[str]
Candidates = dict[str, list[int]]  # for each role, the columns that could play it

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
    "revenue": "turnover takings sales_value sales_amount net_sales gross_sales total_sales",
    "product": "product_id product_name product_code item item_id item_name item_code sku article "
    "product_title room_type room_category ticket_type cabin artikel produkt produit producto",
}
_TIME_ROLES = ("period", "days_to_go", "sale_date")
_UNIT = re.compile(r"\([^()]*\)|\[[^\[\]]*\]")
_WORD_FOR_MONEY = re.compile(r"value|revenue|amount|money|vat|tax", re.IGNORECASE)
_SCALED = re.compile(r"%|000|thousand|million|cumul|[(\[](k|m|pct)[)\]]", re.IGNORECASE)
_ROLE_OF = {name_key(n): role for role in ROLES for n in (role, *_OTHER_NAMES[role].split())}


@lru_cache(maxsize=4096)
def guess_role(name: str) -> str | None:
    """What a name says, with or without a unit, as in 'Price (EUR)' or 'fare_usd'."""
    without_unit = _UNIT.sub("", name)
    bare = re.sub(r"[ _]in[ _]+$", "", re.sub(r"(?i)(usd|eur|kr|[$€£])$", "", without_unit))
    role = _ROLE_OF.get(name_key(name)) or _ROLE_OF.get(name_key(bare))
    if role not in ("sales", "stock"):
        return role
    if _SCALED.search(name):
        return None
    if "money" in words_in(name) or _WORD_FOR_MONEY.search(name):
        return "revenue" if role == "sales" else None
    return role


@dataclass(frozen=True)
class ColumnRoles:
    """What the caller said about the columns.

    Attributes:
        mapping: the column for a role, or None for no column.
        needs_sales: false if each row is one unit sold.
        by_calendar: true if seasons are to be calendar weeks or months.
        unfit: the positions of columns whose names are not to be taken for a role.
    """

    mapping: Mapping[str, str | None]
    needs_sales: bool = True
    by_calendar: bool = False
    unfit: Collection[int] = ()

    def __post_init__(self) -> None:
        for role in self.mapping:
            if role not in ROLES:
                raise ValueError(
                    f"{role!r} is not a role. --column ROLE=NAME (in Python, columns={{ROLE: "
                    f"NAME}}) takes the role first, one of {', '.join(ROLES)}."
                )
        for rivals in (_TIME_ROLES, ("sales", "revenue")):
            if sum(map(self.is_mapped, rivals)) > 1:
                raise ValueError(
                    f"Map only one of {', '.join(rivals[:-1])} and {rivals[-1]} with --column (in "
                    "Python, columns=)."
                )

    def is_mapped(self, role: str) -> bool:
        return self.mapping.get(role) is not None

    def score(self, header: Header) -> int:
        """How many roles the row has a name for: the header is the row that scores highest."""
        return sum(bool(found) for found in self.candidates(header).values())

    def time_column(self, header: Header) -> int:
        """The column that says when each sale was."""
        candidates = self._checked_candidates(header)
        role = self._time_roles(header, candidates)[0]
        return _choose(role, candidates[role], header, Remarks())

    def resolve(self, header: Header, remarks: Remarks) -> dict[str, int]:
        """The position of each role in use. A lone sale date means calendar seasons."""
        candidates = self._checked_candidates(header)
        roles = self._time_roles(header, candidates)
        if roles != ["sale_date"]:
            roles += [role for role in ("season", "departure_date") if candidates[role]]
            if "departure_date" not in roles:
                roles.append("season")
        roles += ["price", "stock"] if candidates["stock"] else ["price"]
        if self.needs_sales:
            only_money = len(candidates["revenue"]) == 1 and not candidates["sales"]
            roles.append("revenue" if only_money or self.is_mapped("revenue") else "sales")
        elif candidates["sales"]:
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
            role: _choose(role, candidates[role], header, remarks)
            for role in ROLES
            if role in roles
        }
        renamed = [
            f"{quote(header[i])} as {role}"
            for role, i in positions.items()
            if name_key(header[i]) != name_key(role)
        ]
        if renamed:
            remarks.notes.append(f"Read {listing(renamed)}.")
        return positions

    def candidates(self, header: Header) -> Candidates:
        found: Candidates = {role: [] for role in ROLES}
        for role, name in self.mapping.items():
            if name is not None:
                found[role] = positions_of(name, header)
        for role, taken in found.items():
            if not taken:
                continue
            # One column of dates may both name the season and end it.
            others = [r for r in ROLES if r != role and {r, role} != {"season", "departure_date"}]
            if any(set(taken) & set(found[other]) for other in others):
                raise ValueError(
                    f"--column (in Python, columns=) gives {quote(header[taken[0]])} two roles."
                )
        closed = {*self.unfit, *(i for taken in found.values() for i in taken)}
        for i, name in enumerate(header):
            guess = guess_role(name[:200])
            if guess and guess not in self.mapping and i not in closed:
                found[guess].append(i)
        return found

    def _checked_candidates(self, header: Header) -> Candidates:
        candidates = self.candidates(header)
        for role, name in self.mapping.items():
            if name is not None and not candidates[role]:
                raise ValueError(
                    f"There is no column {quote(name)}, which {column_setting(role, name)} asks "
                    f"for. {listing(map(quote, header), 200)}"
                )
        return candidates

    def _time_roles(self, header: Header, candidates: Candidates) -> list[str]:
        """Period, days to go or dates, whichever the file states most plainly."""
        if self.by_calendar:
            return ["sale_date"]
        choices = [role for role in _TIME_ROLES if self.is_mapped(role)]
        if any(name_key(header[i]) == "period" for i in candidates["period"]):
            choices.append("period")
        if candidates["days_to_go"]:
            choices.append("days_to_go")
        has_seasons = candidates["season"] or candidates["departure_date"]
        if candidates["sale_date"] and (candidates["departure_date"] or not has_seasons):
            choices.append("sale_date")
        # 'Day' and 'week' come late, since beside dates they are often calendar fields.
        choices += [role for role in ("period", "sale_date") if candidates[role]]
        if not choices:
            raise ValueError(
                f"No column for the period was found. {listing(map(quote, header), 200)} Use "
                f"{column_setting('period')}, or likewise days_to_go or sale_date."
            )
        dated = choices[0] == "sale_date" and has_seasons
        return ["sale_date", "departure_date"] if dated else choices[:1]


def missing_column(role: str, header: Header) -> ValueError:
    advice = {
        "sales": " If each row is one unit sold, pass --one-sale-per-row (in Python, "
        "one_sale_per_row=True).",
        "departure_date": " If sales never end, as in a shop, pass "
        f"{setting('season_length', 'week', 'month')}.",
    }
    return ValueError(
        f"No column for {role} was found. {listing(map(quote, header), 200)} Name it with "
        f"{column_setting(role)}.{advice.get(role, '')}"
    )


def _choose(role: str, found: list[int], header: Header, remarks: Remarks) -> int:
    if not found:
        raise missing_column(role, header)
    if len(found) == 1:
        return found[0]
    names = listing(quote(header[i]) for i in found)
    exact = [i for i in found if name_key(header[i]) == name_key(role)]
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
