"""Stays counted on each of their nights, by the days that were left when something happened."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxrm._files.bookings.records import NEVER, as_date

YEAR = 365
MAX_DAYS = 2 * YEAR
_MOST_PAST = 1100  # nights
_MONTH_DAYS = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
# The lead times at which periods start, nearest first. Each is about a quarter wider than the last.
_EDGES = (0, 1, 2, 3, 5, 7, 10, 14, 17, 21, 26, 32, 39, 46, 55, 66, 78, 91, 110, 133, 156, 182)
_FAR_EDGES = (220, 265, 315, YEAR, 450, 560, MAX_DAYS)

ByNight = Float[np.ndarray, " N"]
ByLead = Float[np.ndarray, "N L"]
Held = Float[np.ndarray, "N L+1"]


@dataclass(frozen=True)
class Nights:
    """The nights from `first` to `as_of + ahead`. A lead time of 0 is the night's own day."""

    first: int
    as_of: int
    ahead: int

    @classmethod
    def around(cls, stays: pd.DataFrame, as_of: int, days: int) -> Self:
        ahead = YEAR if days <= YEAR else MAX_DAYS  # so that fewer days change no figure
        first = np.clip(stays["arrival"].min(), as_of + 1 - _MOST_PAST, as_of + 1)
        return cls(int(first), as_of, ahead)

    @cached_property
    def days(self) -> Int[np.ndarray, " N"]:
        return np.arange(self.first, self.as_of + self.ahead + 1)

    @property
    def past(self) -> int:
        """How many nights are over."""
        return self.as_of + 1 - self.first

    @property
    def coming(self) -> slice:
        return slice(self.past, None)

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


def held_rooms(stays: pd.DataFrame, nights: Nights) -> Held:
    """Rooms booked and not yet cancelled, at the end of each lead time."""
    gone = stays[stays["cancelled_on"] < NEVER]
    booked = nights.so_far(stays, stays["booked_on"], stays["quantity"])
    return booked - nights.so_far(gone, gone["cancelled_on"], gone["quantity"])


def live(stays: pd.DataFrame) -> pd.DataFrame:
    return stays[stays["cancelled_on"] == NEVER]


def weekday(days: Int[np.ndarray, "..."]) -> Int[np.ndarray, "..."]:
    """Monday is 0."""
    return (days - 1) % 7


def day_of_year(days: Int[np.ndarray, "..."]) -> Int[np.ndarray, "..."]:
    """From 0 to 364, and the same for one date in every year. 29 February counts as the 28th."""
    dates = np.datetime64("0001-01-01") + (days - 1).astype("timedelta64[D]")
    month = dates.astype("datetime64[M]")
    within = np.minimum((dates - month).astype(int), _MONTH_DAYS[month.astype(int) % 12] - 1)
    return (np.cumsum(_MONTH_DAYS) - _MONTH_DAYS)[month.astype(int) % 12] + within


def days_from_anniversary(lag: np.ndarray, year: float = 365.25) -> np.ndarray:
    return np.abs((lag + year / 2) % year - year / 2)
