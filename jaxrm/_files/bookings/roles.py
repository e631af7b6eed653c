"""What each column of an export means. Standard library only, so `--help` is instant."""

import re
from collections.abc import Sequence
from typing import NamedTuple

# Headers by role, the likeliest first, in lower case without spaces or punctuation.
_HEADERS = {
    "id": "id bookingid reservationid booknumber bookingnumber reservationnumber identifier "
    "resvnameid confirmationnumber",
    "booked_on": "bookedon bookingdate datebooked reservationdate created createdat insertdate "
    "orderdate booked",
    "lead_time": "leadtime leaddays",
    "arrival": "arrival arrivaldate checkin checkindate begindate startdate staydate eventdate",
    "departure": "departure departuredate checkout checkoutdate enddate",
    "nights": "nights durationnights countnights numberofnights lengthofstay los",
    "price": "averageratenightly adr nightlyrate pricepernight rate shareamount price",
    "total_price": "totalprice accommodationtotal totalamount totalpaid total",
    "quantity": "quantity rooms qty numberofrooms",
    "product": "product unittype roomtype requestedcategory tickettype",
    "status": "status resvstatus reservationstatus bookingstatus attendeestatus",
    "status_date": "statusdate reservationstatusdate",
    "cancelled_on": "cancelledon canceledon cancellationdate cancelationdate cancelledat "
    "canceledat canceled",
}
ROLES = tuple(_HEADERS)


class System(NamedTuple):
    """Where an export departs from `_HEADERS`. `+` joins columns, and "" reads none."""

    name: str
    signature: str  # headers that must all be there
    columns: dict[str, str]
    deduction: str = ""  # a column to take off each row's total price
    order_column: str = ""  # an order's later lines leave its fields blank


SYSTEMS = (
    System("Booking.com", "booknumber", {"price": "", "total_price": "price"}),
    System("Booking.com", "durationnights", {"price": "", "total_price": "price"}),
    System("Cloudbeds", "reservationnumber accommodationtotal", {}),
    System("Mews", "countnights", {}),
    System("Opera", "resvnameid", {}),
    System(
        "pretix",
        "ordercode",
        {
            "id": "ordercode+positionid",
            "arrival": "startdate date",
            "departure": "",
            "product": "product+variation product",
        },
    ),
    System("Eventbrite", "orderdate totalpaid", {"id": "attendee order"}, deduction="feespaid"),
    System(
        "Shopify",
        "lineitemprice",
        {
            "id": "name",
            "price": "lineitemprice",
            "total_price": "",
            "quantity": "lineitemquantity",
            "product": "lineitemsku lineitemname",
            "status": "financialstatus",
        },
        deduction="lineitemdiscount",
        order_column="name",
    ),
)
_ANY_SYSTEM = System("", "", {})
_KNOWN = {
    *" ".join(_HEADERS.values()).split(),
    *re.findall(r"\w+", " ".join(" ".join(each.columns.values()) for each in SYSTEMS)),
}


def header_key(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def recognise(names: Sequence[str]) -> tuple[System, dict[str, list[int]]]:
    """The system that wrote these headers, and the columns that have each role."""
    places = {header_key(name): place for place, name in reversed(list(enumerate(names)))}
    system = next((s for s in SYSTEMS if places.keys() >= {*s.signature.split()}), _ANY_SYSTEM)
    found = {}
    for role, headers in (_HEADERS | system.columns).items():
        for parts in (each.split("+") for each in headers.split()):
            if places.keys() >= set(parts):
                found[role] = [places[part] for part in parts]
                break
    return system, found


def count_known(names: Sequence[str], named: Sequence[str] = ()) -> int:
    """How many of a row's cells are headers that are recognised, or that the user named."""
    keys = {header_key(str(name)) for name in names}
    return len(keys & (_KNOWN | {header_key(name) for name in named}))
