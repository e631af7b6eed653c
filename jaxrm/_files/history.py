"""What the reader returns."""

import datetime
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import pandas as pd

from jaxrm._files import season_names
from jaxrm._files.axis import PeriodAxis
from jaxrm._files.cells import listing, quote
from jaxrm._files.covariates import typed_value
from jaxrm._files.tables.table import positions_of


@dataclass(frozen=True, eq=False)
class SalesHistory:
    """Past sales, checked and in a fixed order.

    Attributes:
        rows: one row for each season and period on sale, with columns season (text), period (from
            1), price, sales, stock (at the period's start, NaN if unknown) and sold_out (demand
            was at least sales). Seasons are sorted by date, or else by name ("2" before "10"). If
            the file has offers made, a last column holds them as exposure, and a period has a row
            for each of its prices.
        axis: the periods, and how days to go map to them.
        notes: what was inferred.
        warnings: what the user must act on.
        covariates: one row a season, by name. A column holds finite numbers, or categories.
        dates: each season's date, if all have one. That of a week or a month is its first day.
        date_order: "dmy", "mdy" or "ymd", if the file's dates depend on it.
        season_length: "week" or "month", if seasons were cut from the calendar.
    """

    rows: pd.DataFrame
    axis: PeriodAxis
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    covariates: pd.DataFrame = field(default_factory=pd.DataFrame)
    dates: Mapping[str, datetime.date] = field(default_factory=dict)
    date_order: str | None = None
    season_length: str | None = None

    @property
    def periods(self) -> int:
        """The number of periods in a season."""
        return self.axis.periods

    def period_for(self, days_to_go: int) -> int:
        """The period in which `days_to_go` falls."""
        return self.axis.period_for(days_to_go)

    def find_season(self, typed: object, more: Iterable[str] = ()) -> str:
        """The file's spelling of a season, or that in `more`, or else the name for a new one."""
        names = [*self.rows["season"].unique().tolist(), *more]
        return season_names.find(typed, names, self.dates, self.date_order, self.season_length)

    def date_of(self, name: str) -> datetime.date | None:
        """The date of one of the file's seasons, or of a new one that is named by its date."""
        first = next(iter(self.dates), "")
        if name not in self.dates and season_names.months_in_turn([first, name]):
            return season_names.month_after(self.dates[first], name)
        return self.dates.get(name) or season_names.date_in(name, self.date_order)

    def covariate_value(self, name: str, typed: object) -> float | str:
        """A covariate's value, read as its column was. A new category comes back as typed."""
        names = list(self.covariates.columns)
        for position in positions_of(name, names):
            return typed_value(self.covariates.iloc[:, position], typed)
        known = f"The covariates are {listing(map(quote, names))}." if names else "None was read."
        raise ValueError(f"There is no covariate {quote(name)}. {known}")
