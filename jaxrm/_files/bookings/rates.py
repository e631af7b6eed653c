"""Read a history of the rates that were posted."""

import numpy as np
import pandas as pd

from jaxrm._files.bookings.reader import MAX_BYTES, MAX_ROWS
from jaxrm._files.bookings.roles import header_key
from jaxrm._files.cells import Remarks
from jaxrm._files.dates import parse_dates
from jaxrm._files.numbers import parse_numbers
from jaxrm._files.tables import Source, open_table

# A rate for the night `date` holds from the day `start` until the next rate for that night.
COLUMNS = ("product", "date", "start", "price")

_HEADERS = {
    "date": "date staydate night arrival arrivaldate",
    "price": "price rate",
    "from": "from validfrom postedon seton changedon offeredon",
    "as_of": "asof",
    "product": "product roomtype",
}


def read_rates(
    source: Source, remarks: Remarks, decimal: str | None, date_order: str | None
) -> pd.DataFrame:
    """The rows of a file or DataFrame, with `COLUMNS`. A night with no price was closed: NaN."""
    known = set(" ".join(_HEADERS.values()).split())
    own = Remarks()
    try:
        table = open_table(
            source,
            lambda names: sum(header_key(str(name)) in known for name in names),
            own,
            max_rows=MAX_ROWS,
            max_bytes=MAX_BYTES,
        )
        keys = [header_key(name) for name in table.names]
        places = {
            role: keys.index(header)
            for role, headers in _HEADERS.items()
            for header in reversed(headers.split())
            if header in keys
        }
        if not places.keys() >= {"date", "price"}:
            raise ValueError(
                "It needs the columns date and price, and may have from (the first day on which "
                f"that price was posted) and product. {table.listing()}"
            )
        body = table
        cells = {role: body.cells(place) for role, place in places.items()}
        days = parse_dates(
            {role: cells[role] for role in ("date", "from", "as_of") if role in cells},
            date_order,
            own,
        )
        price = parse_numbers({"price": cells["price"]}, decimal, own, money=["price"])["price"]
        cells["price"].refuse(price <= 0, "is not a positive price")
    except ValueError as error:
        raise ValueError(f"In the rate history: {error}") from None
    remarks.warnings += [f"In the rate history: {warning}" for warning in own.warnings]
    product = np.full(len(body), "", object)
    if "product" in cells:
        codes, labels = cells["product"].labels()
        product = np.array(labels, object)[codes]
    if not days.keys() & {"from", "as_of"}:
        remarks.warnings.append(
            "The rate history has no column from, so each rate is taken as posted all along, even "
            "if it was set after the as-of date."
        )
    start = days["from"] if "from" in days else days["as_of"] + 1 if "as_of" in days else 0
    return pd.DataFrame({"product": product, "date": days["date"], "start": start, "price": price})
