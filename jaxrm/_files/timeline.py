"""Placing each row in time.

Gaps, repeats and stock are dealt with along runs of consecutive steps. Where the file has seasons,
a run is a season and a step is a period. A shop's file is one run of days, which is cut into weeks
or months afterwards, so that a price or a stock carries over from Sunday to Monday.
"""

import datetime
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

_PERIODS = {"week": 7, "month": 31}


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


class _CalendarTimeline(Timeline):
    """One run, whose steps are the days' ordinals."""

    def describe(self, run: int, step: int) -> str:
        return f"of {datetime.date.fromordinal(step)}"

    def is_off_axis(self, rows: pd.DataFrame) -> pd.Series:
        return pd.Series(False, rows.index)

    def spans(
        self, rows: pd.DataFrame, still_open: list[str], today: Today | None, remarks: Remarks
    ) -> Spans:
        remarks.notes.append("Days before the first sale or after the last stay unknown.")
        return self.steps.min(keepdims=True), self.steps.max(keepdims=True)

    def in_seasons(self, rows: pd.DataFrame) -> pd.DataFrame:
        starts = np.array([day.toordinal() for day in self.seasons.dates.values()])
        season = np.searchsorted(starts, rows["period"], side="right") - 1
        return rows.assign(season=season, period=rows["period"] - starts[season] + 1)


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
        dated = {role: cells[role] for role in ("sale_date", "departure_date") if role in cells}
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
    length = asked or ("month" if axis == PeriodAxis(_PERIODS["month"]) else "week")
    own = PeriodAxis(_PERIODS[length])
    if axis is not None and (axis.first_day is not None or axis.periods < own.periods):
        raise ValueError(f"This file's seasons are {length}s, and the first file's are not.")
    distinct = np.unique(days)
    if (
        len(distinct) > 3
        and (apart := np.diff(distinct).min()) >= 7
        and np.ptp(np.diff(distinct)) < 4
    ):
        raise ValueError(
            f"The file has no seasons, and its rows are {apart} days or more apart, so they are no "
            "days of a week or a month. Add a season column, and a period that counts its rows."
        )
    span = map(datetime.date.fromordinal, range(distinct[0], distinct[-1] + 1))
    names = dict.fromkeys(season_names.calendar_name(day, length) for day in span)
    dates = {name: datetime.date.fromisoformat(f"{name}-01"[:10]) for name in names}
    codes = np.searchsorted([day.toordinal() for day in dates.values()], days, side="right") - 1
    if length == "month":
        note = "Each calendar month is a season, and a period is a day of the month."
    else:
        note = "Each week is a season, named by its Monday, which is period 1."
    if asked is None:
        note = (
            f"The file has no seasons. {note} For months, pass {setting('season_length', 'month')}."
        )
    remarks.notes.append(note)
    seasons = SeasonIndex(codes, list(names), dates, order)
    return _CalendarTimeline(np.zeros_like(days), days, seasons, axis or own, {}, length)
