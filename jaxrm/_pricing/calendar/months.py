"""Each month's occupancy, average rate and revenue per room, against last year."""

import numpy as np
import pandas as pd

from jaxrm._files.bookings.records import as_date
from jaxrm._pricing.calendar.house import House
from jaxrm._pricing.calendar.nights import YEAR, live


def months(house: House, forecast: np.ndarray, days: int) -> pd.DataFrame:
    """What is on the books for each month, what was by this day last year, and how that ended.

    A month is whole, so the first includes nights that are over. Shut nights count as rooms.
    """
    nights, stays, then = house.nights, house.stays, house.nights.as_of - YEAR
    month = pd.PeriodIndex([as_date(day) for day in nights.days], freq="M")
    shown = month[nights.coming][:days].unique()
    rooms = house.types.rooms * pd.Series(1, month).groupby(level=0).sum()

    def total(values: np.ndarray) -> pd.Series:
        return pd.Series(values, month).groupby(level=0).sum().round(6).abs()

    def figures(rows: pd.DataFrame, back: int, suffix: str) -> pd.DataFrame:
        paid = rows["quantity"] * (rows["price"] > 0)
        held, sold, revenue = (
            total(nights.by_night(rows, each))
            for each in (rows["quantity"], paid, rows["quantity"] * rows["price"])
        )
        found = {
            "occupancy": (held / rooms).round(3),
            "average_rate": (revenue / sold.where(sold > 0)).round(2),
            "revenue_per_room": (revenue / rooms).round(2),
        }
        table = pd.DataFrame(found).add_suffix(suffix)
        if back:  # only months that the export holds whole
            table = table[table.index > month[0]]
        return table.reindex(shown - back).set_axis(shown)

    as_then = stays[(stays["booked_on"] <= then) & (stays["cancelled_on"] > then)]
    final = np.append(house.books.held[: nights.past, 0], forecast)
    parts = [
        figures(live(stays), 0, ""),
        (total(final) / rooms).round(3).reindex(shown).rename("forecast_occupancy"),
        figures(as_then, 12, "_by_now_last_year"),
        figures(live(stays), 12, "_last_year"),
    ]
    return pd.concat(parts, axis=1).set_axis(shown.astype(str)).reset_index(names="month")
