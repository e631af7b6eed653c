"""The period axis: how days to go become periods."""

from dataclasses import dataclass
from numbers import Real
from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxrm._files.cells import Remarks

_Days = TypeVar("_Days", int, NDArray[np.int64])


@dataclass(frozen=True)
class PeriodAxis:
    """Periods 1 to `periods`. Holds plain integers, so `dataclasses.asdict` gives JSON.

    Attributes:
        periods: the number of periods in a season.
        first_day: the days to go in period 1, or None if the file numbered its periods itself.
        days_per_period: the length of a period, where `first_day` is known.
        first_period: the file's number for period 1, such as a week of the calendar.
    """

    periods: int
    first_day: int | None = None
    days_per_period: int = 1
    first_period: int = 1

    def period_for(self, days_to_go: int) -> int:
        """The period in which `days_to_go` falls."""
        if self.first_day is None:
            raise ValueError(
                "The sales file numbers its periods and has no days to go, so give period=."
            )
        if isinstance(days_to_go, bool) or not isinstance(days_to_go, Real) or days_to_go % 1:
            raise ValueError(f"Days to go must be a whole number, not {days_to_go!r}.")
        last_day = max(self.first_day - self.periods * self.days_per_period + 1, 0)
        if not last_day <= days_to_go <= self.first_day:
            raise ValueError(
                f"The sales file covers {self.first_day} down to {last_day} days to go, not "
                f"{days_to_go}."
            )
        return int(self.periods_of(days_to_go))

    def periods_of(self, days_to_go: _Days) -> _Days:
        """The same for an array, unchecked: the result may lie off the axis."""
        assert self.first_day is not None
        return (self.first_day - days_to_go) // self.days_per_period + 1


def place_on_axis(
    seasons: NDArray[np.int64],
    times: NDArray[np.int64],
    counts_down: bool,
    first_period: int | str | None,
    given: PeriodAxis | None,
    remarks: Remarks,
) -> tuple[NDArray[np.int64], PeriodAxis]:
    """Each row's period, and the axis: the one given, or else the one that the rows span."""
    if given is not None and counts_down != (given.first_day is not None):
        raise ValueError(
            "One file numbers its periods and the other has days to go or dates, so they cannot "
            "be lined up. Give both the same kind of column, with columns= if they have it."
        )
    if not counts_down:
        return _numbered(seasons, times, first_period, given, remarks)
    step = _days_between_rows(seasons, times)
    if given is not None:
        if step is not None and step != given.days_per_period:
            raise ValueError(
                f"The days from one row to the next are {step} in this file but "
                f"{given.days_per_period} in the first, so their sales cannot be compared."
            )
        return given.periods_of(times), given
    first, last, step = int(times.max()), int(times.min()), step or 1
    axis = PeriodAxis((first - last) // step + 1, first, step)
    remarks.notes.append(
        f"Period 1 is {first} days to go, and period {axis.periods} is {last}."
        + (f" Rows are {step} days apart, so a period is {step} days." if step > 1 else "")
    )
    return axis.periods_of(times), axis


def _numbered(
    seasons: NDArray[np.int64],
    numbers: NDArray[np.int64],
    first: int | str | None,
    given: PeriodAxis | None,
    remarks: Remarks,
) -> tuple[NDArray[np.int64], PeriodAxis]:
    """Periods from 1, for numbers that may be weeks or days of the calendar."""
    used = np.unique(numbers)
    breaks = np.diff(used, append=used[-1])
    if used[0] == 1 and used[-1] in (52, 53) and 10 < breaks.max() > used[-1] - len(used):
        numbers = numbers + used[-1] * (numbers <= used[breaks.argmax()])  # over New Year
    spans = pd.Series(numbers).groupby(seasons).agg(["min", "max", "nunique"])
    low, high, lengths = int(numbers.min()), int(numbers.max()), spans["max"] - spans["min"] + 1
    starts, ends = np.sort(spans["min"]), np.sort(spans["max"])
    together = np.searchsorted(starts, starts, "right") - np.searchsorted(ends, starts)
    are_whole = (spans["nunique"] == lengths).all() and lengths.median() >= 3
    if first is None and are_whole and together.max() <= len(spans) / 2:
        first = "own"
        if lengths.nunique() > 1:
            doubt = "Most seasons share no period. Does each start with its own first row?"
            remarks.ask(doubt, {"first_period": "own"}, {"first_period": 1})
    elif first is None and given is not None:
        first = given.first_period
    elif first is None:
        first = max(low, 1)
        # Where the two numberings overlap, a period that the user types could mean either.
        if low > 1 and (low <= high - low + 1 or high - low < 2 or len(spans) < 2):
            doubt = f"No season has a period before {low}. Is that a season's first?"
            remarks.ask(doubt, {"first_period": low}, {"first_period": 1})
    if isinstance(first, str):
        periods, first = numbers - spans["min"].reindex(seasons).to_numpy() + 1, 1
        remarks.notes.append("Each season's periods were numbered from 1.")
    else:
        periods = numbers - first + 1
        remarks.notes += [f"Period 1 is the file's period {first}."] * (first != 1)
    return periods, given or PeriodAxis(int(periods.max()), first_period=first)


def _days_between_rows(seasons: NDArray[np.int64], days: NDArray[np.int64]) -> int | None:
    """Seven for weekly rows; None with too few rows to tell.

    Taking weekly rows for days with gaps would put a week's demand on every day.
    """
    order = np.lexsort((days, seasons))
    steps = np.diff(days[order])[np.diff(seasons[order]) == 0]
    steps = steps[steps > 0]
    return int(np.gcd.reduce(steps)) if len(steps) >= 3 else None
