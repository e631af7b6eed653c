"""Stays counted on each of their nights, by the days that were left when something happened."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jaxrm._files.bookings.records import NEVER, as_date
from jaxrm._files.cells import Remarks, plural

YEAR = 365
MAX_DAYS = 2 * YEAR
_MOST_PAST, _LEAST_PAST, _MOST_SEASONS = 1100, 400, 8000  # nights, nights, nights × products
_CLOSURE = 14  # empty nights in a row
_SURE = 20  # so many expected bookings are never all missing by chance
# The lead times at which periods start, nearest first. Each is about a quarter wider than the last.
_EDGES = (0, 1, 2, 3, 5, 7, 10, 14, 17, 21, 26, 32, 39, 46, 55, 66, 78, 91, 110, 133, 156, 182)
_FAR_EDGES = (220, 265, 315, YEAR, 450, 560, MAX_DAYS)

ByLead = Float[np.ndarray, "N L"]


@dataclass(frozen=True)
class Nights:
    """The nights from `first` to `as_of + ahead`. A lead time of 0 is the night's own day."""

    first: int
    as_of: int
    ahead: int

    @classmethod
    def around(cls, stays: pd.DataFrame, as_of: int, days: int, products: int) -> Self:
        ahead = YEAR if days <= YEAR else MAX_DAYS  # so that fewer days change no figure
        past = np.clip(_MOST_SEASONS // products - ahead, _LEAST_PAST, _MOST_PAST)
        return cls(int(np.clip(stays["arrival"].min(), as_of + 1 - past, as_of + 1)), as_of, ahead)

    @cached_property
    def days(self) -> Int[np.ndarray, " N"]:
        return np.arange(self.first, self.as_of + self.ahead + 1)

    @property
    def past(self) -> int:
        """How many nights are over."""
        return self.as_of + 1 - self.first

    @cached_property
    def sale_days(self) -> Int[np.ndarray, "N L"]:
        return self.days[:, None] - np.arange(self.ahead)

    @cached_property
    def edges(self) -> Int[np.ndarray, " T+1"]:
        """Bucket b holds the lead times from edges[b] up to edges[b + 1]. It is period T - b."""
        return np.array([edge for edge in _EDGES + _FAR_EDGES if edge <= self.ahead])

    def months(self) -> Int[np.ndarray, " N"]:
        """January is 0."""
        return np.array([as_date(day).month - 1 for day in self.days])

    def bucket(self, lead: ArrayLike) -> Int[np.ndarray, "..."]:
        return np.searchsorted(self.edges[1:-1], lead, side="right")

    def by_bucket(self, values: ByLead) -> Float[np.ndarray, "N T"]:
        return np.add.reduceat(values, self.edges[:-1], axis=1, dtype=float)

    def by_night(self, stays: pd.DataFrame, weights: ArrayLike) -> Float[np.ndarray, " N"]:
        """The sum of weights over the stays that include each night."""
        return self._spread(stays, weights, 0, 1)[:, 0]

    def so_far(
        self, stays: pd.DataFrame, day: ArrayLike, weights: ArrayLike
    ) -> Float[np.ndarray, "N L+1"]:
        """As `by_night`, over the stays whose `day` had come by the end of each lead time."""
        count = len(self.days)
        width = count + self.ahead
        column = np.clip(np.asarray(day) - (self.first - self.ahead), 0, width - 1)
        totals = self._spread(stays, weights, column, width).cumsum(axis=1)
        night = np.arange(count)[:, None]
        return totals[night, night + self.ahead - np.arange(self.ahead + 1)]

    def daily(self, stays: pd.DataFrame, day: ArrayLike, weights: ArrayLike) -> ByLead:
        """As `by_night`, over the stays whose `day` is at each lead time."""
        return -np.diff(self.so_far(stays, day, weights), axis=1)

    def span(self, stays: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The index of each stay's first night and of the one after its last, within the range."""
        start = stays["arrival"].to_numpy() - self.first
        end = start + stays["nights"].to_numpy()
        return start.clip(0, len(self.days)), end.clip(0, len(self.days))

    def _spread(
        self, stays: pd.DataFrame, weights: ArrayLike, column: np.ndarray | int, width: int
    ) -> np.ndarray:
        size, weights = (len(self.days) + 1) * width, np.asarray(weights, float)
        start, end = (np.bincount(n * width + column, weights, size) for n in self.span(stays))
        return (start - end).reshape(-1, width)[:-1].cumsum(axis=0)


@dataclass(frozen=True)
class Coverage:
    """What the export can be trusted to have recorded, over all products."""

    complete: Bool[np.ndarray, " N"]  # nights that were on sale, with all their bookings
    whole_curve: Bool[np.ndarray, " N"]  # those whose early bookings are there too
    off_sale: Bool[np.ndarray, " N"]  # days between events, for a seller of dated events
    cut_off: Bool[np.ndarray, " N"]  # nights beyond the end of the export
    first_sale: int
    last_sale: int


def coverage(stays: pd.DataFrame, nights: Nights, remarks: Remarks) -> Coverage:
    days, past = nights.days, nights.days <= nights.as_of
    first_sale, last_sale = int(stays["booked_on"].min()), int(stays["booked_on"].max())
    lead = (stays["arrival"] - stays["booked_on"]).to_numpy()
    last_arrival = int(stays["arrival"].max())
    booked = nights.by_night(stays, np.ones(len(stays))) > 0

    off_sale, empty, cut_off = (np.zeros(len(days), bool) for _ in range(3))
    within = booked[days <= (nights.as_of if nights.past >= _CLOSURE else last_arrival)]
    sparse = within.sum() <= max(within.size / 2, 1) and len(stays) >= 5 * booked.sum()
    if sparse and stays["nights"].max() == 1:
        off_sale = ~booked
        remarks.notes.append("Most days have no bookings, so only those with some are on sale.")
    else:
        run = np.cumsum(booked)
        length = np.bincount(run[past & ~booked], minlength=run[-1] + 1)[run]
        rate = len(stays) / max(booked.sum(), 1)
        empty = past & ~booked & (length >= max(_CLOSURE, _SURE / rate))
        if empty.any():
            count = plural(empty.sum(), "past night")
            remarks.notes.append(f"{count} in long runs with no booking were taken as closed.")
        # Bookings that would by now have been made for later arrivals, at the pace of past ones.
        beyond = (lead - max(last_arrival - nights.as_of, 0)).clip(0)
        recent = stays["arrival"].between(nights.as_of - YEAR, nights.as_of).to_numpy()
        if beyond[recent].sum() / max(min(nights.past, YEAR), 1) > _SURE:
            cut_off = days > last_arrival
            remarks.warnings.append(
                f"The export seems to stop at arrivals on {as_date(last_arrival)}: later dates "
                "would usually have bookings by now. They are priced as if they had none."
            )

    selling = (stays["booked_on"] > last_sale - 4 * 7).sum() / (4 * 7)
    if (nights.as_of - last_sale) * selling > _SURE and nights.as_of - last_sale > 3:
        remarks.warnings.append(
            f"The export's last booking was made on {as_date(last_sale)}, "
            f"{plural(nights.as_of - last_sale, 'day')} before the as-of date. Is it old?"
        )
    else:
        last_sale = nights.as_of

    # The first nights lack the guests who arrived before the export starts.
    settled = days >= stays["arrival"].min() + np.quantile(stays["nights"], 0.9) - 1
    complete = settled & ~(off_sale | empty | cut_off) & ~(past & (days > last_sale))
    whole_curve = complete & (days >= first_sale + np.quantile(lead, 0.8))
    if (whole_curve & past).sum() < (complete & past).sum() / 3:
        whole_curve = complete
    return Coverage(complete, whole_curve, off_sale, cut_off, first_sale, last_sale)


def rooms(stays: pd.DataFrame, nights: Nights) -> tuple[np.ndarray, np.ndarray]:
    """Rooms booked, and rooms released again, by the end of each lead time: each [N, L+1]."""
    gone = stays[stays["cancelled_on"] < NEVER]
    return (
        nights.so_far(stays, stays["booked_on"], stays["quantity"]),
        nights.so_far(gone, gone["cancelled_on"], gone["quantity"]),
    )
