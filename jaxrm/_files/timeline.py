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

from jaxrm._files import limits, season_names
from jaxrm._files.axis import PeriodAxis, place_on_axis
from jaxrm._files.cells import Remarks, quote
from jaxrm._files.columns import TIME_ROLES
from jaxrm._files.dates import parse_dates
from jaxrm._files.evidence import Numbers
from jaxrm._files.matching import Match
from jaxrm._files.options import Options
from jaxrm._files.questions import column_answer
from jaxrm._files.seasons import SeasonIndex, index_seasons
from jaxrm._files.spans import Spans, Today, dated_spans, undated_spans

Integers = NDArray[np.int64]

_DAYS = {"day": 1, "week": 7, "month": 31}
_TOO_LONG = f"makes a season longer than the limit of {limits.MAX_PERIODS:,} periods"


@dataclass(frozen=True)
class TimeColumns:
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
            return dated_spans(self.runs, self.days, self.axis)
        return undated_spans(rows, self.seasons.names, still_open, today, self.axis, remarks)

    def in_seasons(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The rows with seasons and periods in place of runs and steps."""
        return rows


@dataclass(frozen=True, kw_only=True)
class _CalendarTimeline(TimeColumns):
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
        return self.steps.min(keepdims=True), self.steps.max(keepdims=True)

    def in_seasons(self, rows: pd.DataFrame) -> pd.DataFrame:
        starts = np.array([day.toordinal() for day in self.seasons.dates.values()])
        days = self.step_days[rows["period"]]
        season = np.searchsorted(starts, days, side="right") - 1
        return rows.assign(
            season=season, period=(days - starts[season]) // self.days_per_period + 1
        )


def place_rows(match: Match, values: dict[str, Numbers], options: Options) -> TimeColumns:
    """The timeline of the rows, on the axis of `options` if it has one."""
    cells, remarks = {role: column.cells for role, column in match.found.items()}, match.remarks
    days: dict[str, Integers] = {}
    order, role = options.date_order, next((r for r in TIME_ROLES if r in cells), None)
    given = values.get(role or "", np.ones(len(match.table)))
    if role == "days_to_go" and (given <= 0).all():  # counted as -30 to 0
        given = -given
    if role in values:
        cells[role].refuse(given % 1 != 0, "is not a whole number")
        cells[role].refuse(given < 0, "is negative")
        # Periods may be weeks such as 202627, which are numbered again.
        start = min(given.min() - 1, 1e8) if role == "period" else -1
        cells[role].refuse(given - start > limits.MAX_PERIODS, _TOO_LONG)
    times = given.astype(np.int64)
    if "sale_date" in cells:
        dated = {role: column for role, column in cells.items() if role.endswith("_date")}
        days, order = parse_dates(dated, order, remarks, (), options.time_zone, _too_late)
        if not cells.keys() & {"season", "days_to_go", "departure_date"}:
            return _by_calendar(days["sale_date"], order, options, remarks)
        if "departure_date" not in days:
            days = _with_ends(match, days["sale_date"], times)
        role, times = "sale_date", days["departure_date"] - days["sale_date"]
        ends = cells.setdefault("departure_date", cells[role])
        cells[role].refuse(times < 0, f"is after the date in {quote(ends.name)}")
        cells[role].refuse(times >= limits.MAX_PERIODS, _TOO_LONG)
    counts_down = role in ("days_to_go", "sale_date")
    seasons = index_seasons(cells, days.get("departure_date"), times, order, remarks)
    periods, axis = place_on_axis(
        seasons.codes, times, counts_down, options.first_period, options.axis, remarks
    )
    if role and options.axis is None:
        cells[role].refuse(periods < 1, "is before the first period; see first_period=")
        cells[role].refuse(periods > limits.MAX_PERIODS, _TOO_LONG)
    return TimeColumns(seasons.codes, periods, seasons, axis, days)


def _too_late(days: dict[str, Integers]) -> int:
    return int(np.sum(days["sale_date"] > days.get("departure_date", days["sale_date"])))


def _with_ends(match: Match, days: Integers, to_go: Integers) -> dict[str, Integers]:
    """Each row's day of sale and its season's end, from a date and the days to go or the season."""
    if "days_to_go" in match.found:
        # A plain "date" is the season's end if that makes fewer seasons.
        is_plain = match.found["sale_date"].words <= {"date", "day"}
        if is_plain and len(pd.unique(days)) <= len(pd.unique(days + to_go)):
            days = days - to_go
        return {"sale_date": days, "departure_date": days + to_go}
    seasons = pd.Series(days).groupby(match.found["season"].cells.labels()[0])
    first, last = seasons.transform("min").to_numpy(), seasons.transform("max").to_numpy()
    if ((last - first < (last - first).max()) & (last < days.max())).any():  # one may be on sale
        doubt = "The seasons differ in length, and no column for departure_date was found. Name "
        doubt += "it, or take weeks as seasons if sales never end, as in a shop."
        match.remarks.ask(doubt, column_answer("departure_date"), {"season_length": "week"})
    return {"sale_date": days, "departure_date": first + (last - first).max()}


def _by_calendar(
    days: Integers, order: str | None, options: Options, remarks: Remarks
) -> TimeColumns:
    (unit, step_days), axis = _steps_of(np.unique(days)), options.axis
    length = options.season_length or ("month" if unit == "month" else "week")
    own = PeriodAxis(math.ceil(_DAYS[length] / _DAYS[unit]))
    if _DAYS[unit] > _DAYS[length]:
        raise ValueError("The rows are a month apart, so use season_length='month'.")
    if axis is not None and (axis.first_day is not None or axis.periods < own.periods):
        raise ValueError(f"This file's seasons are {length}s, and the first file's are not.")
    names = (
        season_names.calendar_name(datetime.date.fromordinal(day), length) for day in step_days
    )
    dates = {name: datetime.date.fromisoformat(f"{name}-01"[:10]) for name in dict.fromkeys(names)}
    codes = np.searchsorted([day.toordinal() for day in dates.values()], days, side="right") - 1
    named = ", named by its Monday" if length == "week" else ""
    remarks.notes.append(f"Each {length} is a season{named}, and each {unit} is a period.")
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
    is_monthly = len(apart) >= 3 and apart.min() >= 28 and np.median(apart) <= 31
    if is_monthly and len(set(months)) == len(days):
        starts = pd.date_range(months[0], months[-1], freq="MS")
        return "month", np.array([start.toordinal() for start in starts])
    return "day", np.arange(days[0], days[-1] + 1)
