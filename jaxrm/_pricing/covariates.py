"""From a file's columns and its seasons' dates to the covariates that a prior is given."""

import datetime
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxrm._files.axis import PeriodAxis
from jaxrm._files.cells import listing, plural, quote
from jaxrm._pricing.ledger import Seasons, Values
from jaxrm._pricing.wording import shown

MAX_CATEGORIES = 100

_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_WEEKDAY_NUMBERS = (tuple(range(7)), tuple(range(1, 8)))
_WEEKDAY_COLUMN = re.compile(r"week_?day|day_?of_?(the_)?week|(^|_)dow($|_)")
_WEEKLY_EVIDENCE = 30  # on 6 degrees of freedom, chance gives this once in 25,000 files
_HARMONICS = 2
_LEAST_DAYS = 180  # of dates, for the time of year; drift describes a shorter span better

Covariates = dict[str, Float[np.ndarray, "S ..."]]
Dates = Sequence[datetime.date | None]


def from_dates(dates: Dates) -> Covariates:
    """A one-hot `weekday` from Monday, and `time_of_year` as sines and cosines.

    A season with no date has the average of all dates.
    """
    weekday, waves = np.full((len(dates), 7), 1 / 7), np.zeros((len(dates), 2 * _HARMONICS))
    known = np.array([date is not None for date in dates], bool)
    days = np.array([date.toordinal() for date in dates if date], int)
    weekday[known] = np.eye(7)[(days - 1) % 7]
    angles = np.outer(2 * np.pi * days / 365.2425, np.arange(1, _HARMONICS + 1))
    waves[known] = np.hstack([np.sin(angles), np.cos(angles)])
    return {"weekday": weekday, "time_of_year": waves}


def date_features(dates: Sequence[datetime.date]) -> tuple[str, ...]:
    """Those of `from_dates` that can matter. A month is dated by its first day, on any weekday."""
    varies = {
        "weekday": len({date.weekday() for date in dates}) > 1 and any(d.day > 1 for d in dates),
        "time_of_year": (max(dates) - min(dates)).days >= _LEAST_DAYS,
    }
    return tuple(name for name in varies if varies[name])


class Coding(NamedTuple):
    """Which covariates there are.

    Attributes:
        columns: For each column, its categories in one-hot order, or None for a number.
        dated: Those that come from the seasons' dates.
        weekly: The periods of a season, if they are days and sales follow their weekday.
        unused: The columns that a user's prior does not take.
    """

    columns: dict[str, tuple[float | str, ...] | None]
    dated: tuple[str, ...] = ()
    weekly: int | None = None
    unused: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, seasons: Seasons, rows: pd.DataFrame, axis: PeriodAxis, *, default_prior: bool
    ) -> "Coding":
        """A user's prior is offered each column as it is, and takes those that it names."""
        coding = cls(
            {name: _categories(each, default_prior) for name, each in seasons.values.items()}
        )
        if known := [date for date in seasons.dates or () if date]:
            wanted = date_features(known) if default_prior else ("weekday", "time_of_year")
            coding = coding._replace(dated=tuple(n for n in wanted if n not in coding.columns))
        weekdays = coding._weekdays(coding.encode(seasons))
        if default_prior and weekdays is not None and axis.days_per_period == 1:
            weekday = pd.Series(weekdays.argmax(axis=1), seasons.names)
            if _has_weekly_rhythm(rows, (rows["season"].map(weekday) + rows["period"]) % 7):
                coding = coding._replace(weekly=axis.periods)
        return coding

    def restricted(self, used: Collection[str]) -> "Coding":
        return self._replace(
            dated=tuple(name for name in self.dated if name in used),
            unused=tuple(name for name in self.columns if name not in used),
        )

    def encode(self, seasons: Seasons) -> Covariates:
        """A category that the fit has not met is the average of those that it has."""
        found = {name: _encoded(seasons.values[name], each) for name, each in self.columns.items()}
        by_date = from_dates(seasons.dates or [None] * len(seasons.values))
        return self._with_sale_days(found | {name: by_date[name] for name in self.dated})

    def encode_one(self, values: Values, date: datetime.date | None) -> dict[str, np.ndarray]:
        """What is not known of the season is left out."""
        found = {
            name: _encoded(pd.Series([value]), self.columns[name])
            for name, value in values.items()
            if name not in self.new_categories(values)
        }
        if date is not None:
            found |= {name: from_dates([date])[name] for name in self.dated}
        return {name: each[0] for name, each in self._with_sale_days(found).items()}

    def labels(self) -> dict[str, list[str]]:
        """The names of the columns of vector covariates."""
        days = [day.title() for day in _WEEKDAYS]
        waves = [f"{wave} {n + 1}" for wave in ("sine", "cosine") for n in range(_HARMONICS)]
        found = {"weekday": days, "sale_weekday": days, "time_of_year": waves}
        for name, categories in self.columns.items():
            found[name] = [
                each if isinstance(each, str) else f"{each:g}" for each in categories or ()
            ]
        return {name: labels for name, labels in found.items() if labels}

    def new_categories(self, values: Values) -> list[str]:
        """The covariates whose value is none of their categories."""
        return [
            name
            for name, value in values.items()
            if (isinstance(value, str) or self.columns[name] is not None)
            and value not in (self.columns[name] or ())
        ]

    def far_values(self, values: Values, past: pd.DataFrame) -> list[str]:
        """The covariates whose number lies well beyond all past ones."""
        found = []
        for name, value in values.items():
            if self.columns[name] is None and not isinstance(value, str):
                low, high = past[name].min(), past[name].max()
                if not low - (high - low) / 4 <= value <= high + (high - low) / 4:
                    found.append(name)
        return found

    def warnings(self, values: Values, past: pd.DataFrame) -> list[str]:
        """About the covariates of the season being priced."""
        found = []
        for name, categories in self.columns.items():
            if name in self.unused:
                continue
            if name not in values:
                found.append(
                    f"Covariate {quote(name)} is not set, so the answer is for its past average. "
                    "Give it with covariates=."
                    + (f" It has been {listing(map(shown, categories), 12)}." if categories else "")
                )
            elif categories is not None and values[name] not in categories:
                found.append(
                    f"Covariate {quote(name)} has never been {shown(values[name])}, so the answer "
                    f"averages over its past values: {listing(map(shown, categories), 12)}."
                )
            elif len(past) and self.far_values({name: values[name]}, past):
                low, high = past[name].min(), past[name].max()
                span = f"always been {low:g}" if low == high else f"run from {low:g} to {high:g}"
                found.append(
                    f"Covariate {quote(name)} has {span}, so its effect at {shown(values[name])} "
                    "is a guess."
                )
        return found

    def notes(self, *, undated: bool = False) -> list[str]:
        """`undated` says that the season being priced has no date."""
        found = [
            f"The numbers in {quote(name)} name days or months, so they are categories."
            for name, categories in self.columns.items()
            if categories is not None and len(categories) > 1 and not isinstance(categories[0], str)
        ]
        words = " and ".join(f"the {name.replace('_', ' ')}" for name in self.dated)
        if self.dated:
            found.append(f"Seasons are dates, so demand may depend on {words}.")
        if self.weekly:
            found.append("Sales follow the weekday on which they are made, so that is fitted too.")
        if self.dated and undated:
            found.append(
                f"No date is known for this season, so the answer averages over {words}. Name the "
                "season by its date with season=."
            )
        return found

    def _weekdays(self, found: Covariates) -> Float[np.ndarray, "S 7"] | None:
        """The covariate, if any, whose categories are the days of the week in order."""
        for name, each in found.items():
            days = self.columns.get(name) or ()
            numbered = _WEEKDAY_COLUMN.search(_key(name)) and days in _WEEKDAY_NUMBERS
            named = tuple(str(day)[:3].casefold() for day in days) == _WEEKDAYS
            if numbered or named or (name == "weekday" and name in self.dated):
                return each
        return None

    def _with_sale_days(self, found: Covariates) -> Covariates:
        weekdays = self._weekdays(found)
        if self.weekly is None or weekdays is None:
            return found
        days_before = np.arange(self.weekly)[::-1, None]
        return found | {"sale_weekday": weekdays.astype("f4")[:, (np.arange(7) + days_before) % 7]}


def _has_weekly_rhythm(rows: pd.DataFrame, day: pd.Series) -> bool:
    """Whether the day explains what the period and the season leave, by a chi-squared test."""
    left = np.sqrt(rows["sales"])
    for factor in ("period", "season"):
        left = left - left.groupby(rows[factor]).transform("mean")
    days = left.groupby(day.to_numpy())
    return bool((days.size() * days.mean() ** 2).sum() > _WEEKLY_EVIDENCE * left.var())


def _key(name: object) -> str:
    return re.sub(r"\W+", "_", str(name).casefold())


def _categories(column: pd.Series, default_prior: bool) -> tuple[float | str, ...] | None:
    if isinstance(column.dtype, pd.CategoricalDtype):
        values = sorted(column.unique())
        if all(value[:3].casefold() in _WEEKDAYS for value in values):
            values.sort(key=lambda value: _WEEKDAYS.index(value[:3].casefold()))
    else:
        name = _key(column.name)
        is_calendar = _WEEKDAY_COLUMN.search(name) or "month" in name.split("_")
        numbered = is_calendar and column.isin(range(13)).all()
        if not (default_prior and (column.nunique() == 1 or (numbered and column.nunique() > 2))):
            return None
        values = sorted(column.unique().tolist())
    if len(values) > MAX_CATEGORIES:
        raise ValueError(
            f"covariate {quote(column.name)} has {plural(len(values), 'different value')} of "
            f"text, and is limited to {MAX_CATEGORIES}; group them, or leave it out"
        )
    return tuple(values)


def _encoded(column: pd.Series, categories: tuple[float | str, ...] | None) -> np.ndarray:
    if categories is None:
        return column.to_numpy(float)
    count = len(categories)
    codes = pd.Index(categories).get_indexer(column.astype(object))
    return np.vstack([np.eye(count), np.full(count, 1 / count)])[codes]
