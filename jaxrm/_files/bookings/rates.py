"""Read a history of the rates that were posted."""

import numpy as np
import pandas as pd

from jaxrm._files.bookings.reader import MAX_BYTES, MAX_ROWS
from jaxrm._files.cells import Remarks
from jaxrm._files.dates import parse_dates
from jaxrm._files.matching import Match, Role, Schema
from jaxrm._files.numbers import parse_numbers
from jaxrm._files.questions import Unclear
from jaxrm._files.tables import Source, open_table

# A rate for the night `date` holds from the day `start` until the next rate for that night.
COLUMNS = ("product", "date", "start", "price")

_SCHEMA = Schema(
    {
        "from": Role("date", "from, valid from, posted, set, modified, offer, created"),
        "as_of": Role("date", "snapshot"),
        "date": Role("date", "date, stay, night, arrival, day"),
        "price": Role("money", "price", also="night room"),
        "product": Role("text", "product, room type, room category", also="name"),
    }
)


def read_rates(
    source: Source, remarks: Remarks, decimal: str | None, date_order: str | None
) -> pd.DataFrame:
    """The rows of a file or DataFrame, with `COLUMNS`. A night with no price was closed: NaN."""
    own = Remarks()
    try:
        table = open_table(source, _SCHEMA.scorer(), own, None, None, MAX_ROWS, MAX_BYTES)
        match = Match(table, _SCHEMA, None, own)
        cells = {
            role: match.take(role, c).cells for role in _SCHEMA.roles for c in match.named(role)[:1]
        }
        if not cells.keys() >= {"date", "price"}:
            raise ValueError(
                "It needs the columns date and price, and may have from (the first day on which "
                f"that price was posted) and product. {table.listing()}"
            )
        dated = {role: each for role, each in cells.items() if _SCHEMA.roles[role].holds == "date"}
        days, _ = parse_dates(dated, date_order, own)
        price = parse_numbers({"price": cells["price"]}, decimal, own)["price"]
        cells["price"].refuse(price <= 0, "is not a positive price")
    except Unclear as unclear:
        for text, answers in unclear.questions:
            remarks.ask(f"In the rate history: {text}", *answers)
        remarks.settle()
        raise
    except ValueError as error:
        raise ValueError(f"In the rate history: {error}") from None
    product = np.full(len(table), "", object)
    if "product" in cells:
        codes, labels = cells["product"].labels()
        product = np.array(labels, object)[codes]
    if not days.keys() & {"from", "as_of"}:
        remarks.notes.append("The rate history has no column from, so its rates held all along.")
    start = days["from"] if "from" in days else days["as_of"] + 1 if "as_of" in days else 0
    return pd.DataFrame({"product": product, "date": days["date"], "start": start, "price": price})
