"""The table of bookings that every export is read into, and what of it was known on a day."""

import datetime
from typing import NamedTuple, SupportsInt

import numpy as np
import pandas as pd

from jaxrm._files.bookings import snapshots
from jaxrm._files.cells import Remarks, plural

NEVER = 10**7  # the `cancelled_on` of a live booking: later than any date
UNDATED = 0  # that of a cancellation whose date the export does not give
_WEEK, _SILENCE, _YEAR = 7, 28, 364
_SURE = 20  # so many expected bookings are never all missing by chance

# Dates are day ordinals. `price` is for one room and one night, and 0 where none was paid.
# `id` and `product` are "" where the export has none.
COLUMNS = ("id", "product", "booked_on", "arrival", "nights", "price", "quantity", "cancelled_on")


class Export(NamedTuple):
    rows: pd.DataFrame  # with COLUMNS
    source: str = ""
    filtered: bool = False  # some of the file's rows were left out on purpose
    snapshots: bool = False  # the rows count rooms on the books, and are not bookings yet

    def bookings(self) -> pd.DataFrame:
        return snapshots.as_bookings(self.rows, NEVER) if self.snapshots else self.rows


def as_day(name: str, value: datetime.date | str) -> int:
    """The ordinal of a date, or of text such as 2026-03-31."""
    try:
        date = value if isinstance(value, datetime.date) else datetime.date.fromisoformat(value)
        if 1900 <= date.year < 2200:
            return date.toordinal()
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{name} must be a date such as 2026-03-31, not {value!r}")


def as_date(day: SupportsInt) -> datetime.date:
    return datetime.date.fromordinal(int(day))


def last_activity(bookings: pd.DataFrame) -> int:
    """The last day on which a booking was made or cancelled, unless that day looks mistyped."""
    days = _active_days(bookings)
    gaps = np.diff(days[-500:])
    for strays in (1, 2):
        if len(gaps) > _SURE and gaps[-strays] > max(_SILENCE, 3 * gaps[:-strays].max()):
            return int(days[-strays - 1])
    return int(days[-1])


def default_day(bookings: pd.DataFrame, remarks: Remarks) -> int:
    """The as-of day, where the user gave none."""
    day, stray = last_activity(bookings), _active_days(bookings)[-1]
    if stray > day:
        remarks.ask(
            f"Nothing was booked or cancelled for long after {as_date(day)}, and then something on "
            f"{as_date(stray)}. Mend that date if it is mistyped, or say which day is now.",
            *({"as_of": str(as_date(each))} for each in (day, stray)),
        )
    remarks.notes.append("No as-of date was given, so it is the last day with any activity.")
    return day


def _active_days(bookings: pd.DataFrame) -> np.ndarray:
    """In order. What is dated after the stay was entered late or mistyped, and does not count."""
    made, gone, arrival = (bookings[name] for name in ("booked_on", "cancelled_on", "arrival"))
    days = made[made <= arrival + bookings["nights"]], gone[gone < arrival], [made.min()]
    return np.setdiff1d(np.concatenate(days), [UNDATED])


def stays_to_price(export: Export, day: int, days: int, remarks: Remarks) -> pd.DataFrame:
    """As `known_on`, for pricing the `days` after `day`, which must not pass for empty."""
    bookings = export.bookings()
    stays, end = known_on(bookings, day, remarks), int(bookings["arrival"].max())
    if end <= day + min(days - 1, _WEEK) and _usually_beyond(stays, day, end) > _SURE:
        raise ValueError(
            f"the bookings stop at arrivals on {as_date(end)}, though later dates would usually "
            f"have some by {as_date(day)}. Give later arrivals too, or an earlier as-of date"
        )
    return stays


def _usually_beyond(stays: pd.DataFrame, day: int, end: int) -> float:
    """The bookings held on `day` for arrivals after `end`: a year before, or else on average."""
    booked_on, arrival = stays["booked_on"], stays["arrival"]
    if arrival.min() <= day - _YEAR:
        return float(((booked_on <= day - _YEAR) & (arrival > end - _YEAR)).sum())
    beyond = (arrival - booked_on - max(end - day, 0)).clip(0)[arrival <= day]
    return float(beyond.sum() / max(day + 1 - arrival.min(), 1))


def known_on(bookings: pd.DataFrame, day: int, remarks: Remarks) -> pd.DataFrame:
    """The stays as they stood at the end of a day. Nothing later affects even the remarks."""
    known = bookings[bookings["booked_on"] <= day]
    cancelled_on = known["cancelled_on"].where(known["cancelled_on"] <= day, NEVER)
    no_nights, undated = known["nights"] * known["quantity"] == 0, cancelled_on == UNDATED
    # A no-show is often marked, and a walk-in entered, on the morning after.
    booked_on = np.minimum(known["booked_on"], known["arrival"])
    cancelled_on = cancelled_on.mask(
        undated, _some_day(booked_on, known["arrival"].clip(upper=day))
    )
    released = cancelled_on.clip(booked_on, known["arrival"]).where(cancelled_on < NEVER, NEVER)
    stays = known.assign(booked_on=booked_on, cancelled_on=released)[~no_nights]
    if stays.empty:
        first = f"; the first was made on {as_date(bookings['booked_on'].min())}"
        raise ValueError(f"no stay had been booked by {as_date(day)}{first * known.empty}")

    remarks.notes.append(
        f"{plural(len(stays), 'booking')} had been made by the end of {as_date(day)}, for arrivals "
        f"from {as_date(stays['arrival'].min())} to {as_date(stays['arrival'].max())}; "
        f"{(stays['cancelled_on'] < NEVER).sum():,} were cancelled or did not show."
    )
    if (undated & (known["arrival"] > day)).any() and day < last_activity(bookings):
        remarks.warnings.append(
            "The export goes on after the as-of date, and some cancellations have no date. Those "
            "bookings count as cancelled by then, though they may still have been live on that day."
        )
    else:
        remarks.notes.append("Nothing that happened later was used.")
    counted = {
        "Left out: {} with no nights or no rooms.": no_nights,
        "Dates of cancellation were spread evenly for {} with none.": undated & ~no_nights,
        "{} at a price of zero, or with none, took rooms and taught nothing about price.": (
            stays["price"] == 0
        ),
        "Taken as made on the day of arrival: {} entered after it.": booked_on < known["booked_on"],
    }
    for text, rows in counted.items():
        if rows.any():
            remarks.notes.append(text.format(plural(rows.sum(), "booking")))
    return stays


def _some_day(first: pd.Series, last: pd.Series) -> pd.Series:
    """Days spread evenly over (first, last]. The share of the way depends only on `first`."""
    share = (first * 0.6180339887) % 1
    return first + np.ceil(share * (last - first)).astype("int64")
