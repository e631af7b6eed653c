"""Placing each row in time.

Gaps, repeats and stock are dealt with along runs of consecutive steps. Where the file has seasons,
a run is a season and a step is a period. A shop's file is one run of dates, which is cut into weeks
or months afterwards, so that a price or a stock carries over from Sunday to Monday.
"""

import datetime
import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxrm._files import season_names
from jaxrm._files.amounts import Numbers, checked_times
from jaxrm._files.axis import PeriodAxis, place_on_axis
from jaxrm._files.cells import Cells, Remarks, quote
from jaxrm._files.dates import parse_dates_and_order
from jaxrm._files.flags import setting
from jaxrm._files.seasons import SeasonIndex, index_seasons
from jaxrm._files.spans import Spans, Today, dated_spans, undated_spans

Integers = NDArray[np.int64]

_DAYS = {"day": 1, "week": 7, "month": 31}


@dataclass(frozen=True)
class Timeline:
    """Each row's run and step, in a file that has seasons. `days` has its dates, by role."""

    runs: Integers
    steps: Integers
    seasons: SeasonIndex
    axis: PeriodAxis
    days: dict[str, Integers]
    season_length: str | None = None

    def find(self, typed: object) -> str:
        index = self.seasons
        return season_names.find(
            typed, index.names, index.dates, index.date_order, self.season_length
        )

    def describe(self, run: int, step: int) -> str:
        return f"season {quote(self.seasons.names[run])}, period {step}"

    def is_off_axis(self, rows: pd.DataFrame) -> pd.Series:
        return ~rows["period"].between(1, self.axis.periods)

    def spans(
        self, rows: pd.DataFrame, still_open: list[str], today: Today | None, remarks: Remarks
    ) -> Spans:
        """Each run's first and last step in which a sale would have left a row."""
        if self.days:
            return dated_spans(self.runs, self.days, self.axis, remarks)
        return undated_spans(rows, self.seasons.names, still_open, today, self.axis, remarks)

    def in_seasons(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The rows with seasons and periods in place of runs and steps."""
        return rows


@dataclass(frozen=True, kw_only=True)
class _CalendarTimeline(Timeline):
    """One run. Its step i is the day, week or month that holds the ordinal `step_days[i]`."""

    step_days: Integers
    days_per_period: int

    def describe(self, run: int, step: int) -> str:
        return f"of {datetime.date.fromordinal(self.step_days[step])}"

    def is_off_axis(self, rows: pd.DataFrame) -> pd.Series:
        return pd.Series(False, rows.index)

    def spans(
        self, rows: pd.DataFrame, still_open: list[str], today: Today | None, remarks: Remarks
    ) -> Spans:
        remarks.notes.append("Days before the first sale or after the last stay unknown.")
        return self.steps.min(keepdims=True), self.steps.max(keepdims=True)

    def in_seasons(self, rows: pd.DataFrame) -> pd.DataFrame:
        starts = np.array([day.toordinal() for day in self.seasons.dates.values()])
        days = self.step_days[rows["period"]]
        season = np.searchsorted(starts, days, side="right") - 1
        return rows.assign(
            season=season, period=(days - starts[season]) // self.days_per_period + 1
        )


def place_rows(
    cells: dict[str, Cells],
    values: dict[str, Numbers],
    date_order: str | None,
    season_length: str | None,
    axis: PeriodAxis | None,
    remarks: Remarks,
) -> Timeline:
    """The timeline of the rows, on `axis` if one is given."""
    days: dict[str, Integers] = {}
    if "sale_date" in cells:
        dated = {role: column for role, column in cells.items() if role.endswith("_date")}
        days, date_order = parse_dates_and_order(dated, date_order, remarks)
        if "departure_date" not in days:
            return _by_calendar(days["sale_date"], date_order, season_length, axis, remarks)
        role, left = "sale_date", days["departure_date"] - days["sale_date"]
        cells[role].refuse(left < 0, f"is after the date in {quote(cells['departure_date'].name)}")
        times = checked_times(role, cells[role], left)
    else:
        role = "period" if "period" in cells else "days_to_go"
        times = checked_times(role, cells[role], values[role])
    seasons = index_seasons(cells, days.get("departure_date"), times, date_order, remarks)
    periods, axis = place_on_axis(seasons.codes, times, role != "period", axis, remarks)
    return Timeline(seasons.codes, periods, seasons, axis, days)


def _by_calendar(
    days: Integers, order: str | None, asked: str | None, axis: PeriodAxis | None, remarks: Remarks
) -> Timeline:
    unit, step_days = _steps_of(np.unique(days))
    length = asked or ("month" if unit == "month" else "week")
    own = PeriodAxis(math.ceil(_DAYS[length] / _DAYS[unit]))
    if _DAYS[unit] > _DAYS[length]:
        raise ValueError(
            f"The rows are a month apart, so pass {setting('season_length', 'month')}."
        )
    if axis is not None and (axis.first_day is not None or axis.periods < own.periods):
        raise ValueError(f"This file's seasons are {length}s, and the first file's are not.")
    names = (
        season_names.calendar_name(datetime.date.fromordinal(day), length) for day in step_days
    )
    dates = {name: datetime.date.fromisoformat(f"{name}-01"[:10]) for name in dict.fromkeys(names)}
    codes = np.searchsorted([day.toordinal() for day in dates.values()], days, side="right") - 1
    note = (
        f"Each {length} is a season{', named by its Monday' if length == 'week' else ''}, and each "
        f"{unit} is a period."
    )
    if asked is None:
        other = f" For months, pass {setting('season_length', 'month')}." * (length == "week")
        note = f"The file has no seasons. {note}{other}"
    remarks.notes.append(note)
    return _CalendarTimeline(
        np.zeros_like(days),
        np.searchsorted(step_days, days, side="right") - 1,
        SeasonIndex(codes, list(dates), dates, order),
        axis or own,
        {},
        length,
        step_days=step_days,
        days_per_period=_DAYS[unit],
    )


def _steps_of(days: Integers) -> tuple[str, Integers]:
    """Whether rows on these distinct days stand for days, weeks or months, and every such step."""
    apart = np.diff(days)
    if len(apart) >= 3 and not (apart % 7).any() and apart.min() == 7:
        return "week", np.arange(days[0], days[-1] + 1, 7)
    months = [datetime.date.fromordinal(day).replace(day=1) for day in days.tolist()]
    if (
        len(apart) >= 3
        and apart.min() >= 28
        and np.median(apart) <= 31
        and len(set(months)) == len(days)
    ):
        starts = pd.date_range(months[0], months[-1], freq="MS")
        return "month", np.array([start.toordinal() for start in starts])
    return "day", np.arange(days[0], days[-1] + 1)
