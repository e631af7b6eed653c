"""A product's sales: those read from a file, and those observed since."""

import dataclasses
import datetime
import hashlib
import json
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxrm._core import checks
from jaxrm._core.problem import Problem
from jaxrm._files import limits
from jaxrm._files.axis import PeriodAxis
from jaxrm._files.cells import listing, quote
from jaxrm._files.history import SalesHistory
from jaxrm._files.tables.table import positions_of

Closed = dict[str, tuple[int, int | None]]  # by season: its last closed period, and the stock then
Values = dict[str, float | str]  # one season's covariates, as a file holds them


class Row(NamedTuple):
    season: str
    period: int
    price: float
    sales: int
    stock: int | None


class Seasons(NamedTuple):
    """Each season's covariates as a file holds them, indexed by its name, and its date."""

    values: pd.DataFrame
    dates: list[datetime.date | None] | None  # None if seasons are not dates

    @property
    def names(self) -> list[str]:
        return self.values.index.tolist()

    def in_time_order(self) -> "Seasons":
        """By date, else by number, else as they came."""
        keys: list[datetime.date] | list[tuple[int, str]]
        if self.dates is not None:
            keys = [date or datetime.date.max for date in self.dates]
        elif all(name.isdecimal() for name in self.names):
            keys = [(len(name.lstrip("0")), name.lstrip("0")) for name in self.names]
        else:
            return self
        return self._take(sorted(range(len(keys)), key=keys.__getitem__))

    def only(self, names: Collection[str]) -> "Seasons":
        return self._take(np.flatnonzero(self.values.index.isin(names)).tolist())

    def _take(self, order: list[int]) -> "Seasons":
        return Seasons(self.values.iloc[order], self.dates and [self.dates[i] for i in order])


class Ledger:
    """Rows, closed periods and each season's covariates. Recording a row takes constant time.

    Attributes:
        problem: What a pricer with no file started from.
        origin: A digest of the sales that it started from, which its saved copies share.
    """

    def __init__(
        self,
        history: SalesHistory,
        problem: Problem | None = None,
        closed: Closed | None = None,
        origin: str | None = None,
    ) -> None:
        self.problem, self.closed = problem, closed or {}
        self._history, self._origin, self._first_rows = history, origin, history.rows
        self._names = dict.fromkeys([*history.rows["season"].unique(), *self.closed])
        self._new_rows: list[Row] = []
        self._new_values: dict[str, Values] = {}
        self._taken: set[tuple[str, int]] | None = None

    @classmethod
    def empty(cls, problem: Problem, covariates: list[str]) -> "Ledger":
        periods = checks.whole_number("periods", problem.periods, most=limits.MAX_PERIODS)
        rows = checked_rows(dict.fromkeys(Row._fields, ()), periods)
        table = covariate_table({name: [] for name in covariates}, [])
        return cls(SalesHistory(rows, PeriodAxis(periods), (), (), table), problem)

    @property
    def periods(self) -> int:
        return self._history.periods

    @property
    def origin(self) -> str:
        if self._origin is None:
            own = self.problem
            start = own and (own.prices.tolist(), int(own.stock))
            columns = {name: self._first_rows[name].tolist() for name in Row._fields}
            text = json.dumps([self.periods, list(self._history.covariates), start, columns])
            self._origin = hashlib.sha256(text.encode()).hexdigest()[:32]
        return self._origin

    def history(self) -> SalesHistory:
        """All the rows so far, by season in time order and then by period."""
        if self._new_values:
            old, new = self._history.covariates, self._new_values
            columns = {name: [*old[name], *(each[name] for each in new.values())] for name in old}
            table = covariate_table(columns, [*old.index, *new])
            self._history = dataclasses.replace(self._history, covariates=table)
            self._new_values = {}
        if self._new_rows:
            fields = dict(zip(Row._fields, zip(*self._new_rows, strict=True), strict=True))
            rows = pd.concat([self._history.rows, checked_rows(fields, self.periods)])
            place = pd.Index(self._seasons_of(rows).names).get_indexer(rows["season"])
            rows = rows.iloc[np.lexsort((rows["period"], place))].reset_index(drop=True)
            self._history, self._new_rows = dataclasses.replace(self._history, rows=rows), []
        return self._history

    def seasons(self) -> Seasons:
        """Those that have rows."""
        return self._seasons_of(self.history().rows)

    def _seasons_of(self, rows: pd.DataFrame) -> Seasons:
        names, date_of = rows["season"].unique().tolist(), self._history.date_of
        dated = self._history.dates or (names and all(map(date_of, names)))
        dates = list(map(date_of, names)) if dated else None
        return Seasons(self._history.covariates.reindex(names), dates).in_time_order()

    def name(self, typed: object) -> str:
        """The season that is meant, however it was spelt."""
        if isinstance(typed, str | int) and str(typed) in self._names:
            return str(typed)
        if pd.isna(typed) is True or not str(typed).strip():
            raise ValueError(f"a season needs a name, not {typed!r}")
        return self._history.find_season(typed, more=list(self._names))

    def recorded_values(self, season: str | None) -> Values:
        table = self._history.covariates
        if season in table.index:
            return table.loc[season].to_dict()
        return dict(self._new_values.get(season or "", {}))

    def checked_values(self, given: Mapping[str, object] | None) -> Values:
        """Covariates that a user typed, in the file's spelling."""
        example = 'a mapping, such as {"event": 1}'
        checks.instance("covariates", given, Mapping | None, example)
        table = self._history.covariates
        values: Values = {}
        names = table.columns.tolist()
        for typed, value in (given or {}).items():
            if not (matches := positions_of(str(typed), names)):
                has = f"the covariates are {listing(map(quote, names))}" if names else ""
                advice = "name its column with --covariate (in Python, Pricer(covariates=))"
                raise ValueError(f"there is no covariate {quote(typed)}; {has or advice}")
            name = names[matches[0]]
            if table.empty and isinstance(value, str) and value.strip():  # a first category
                values[name] = value
            else:
                values[name] = self._history.covariate_value(name, value)
        return values

    def record(self, row: Row, given: Mapping[str, object] | None = None) -> None:
        if self._taken is None:
            rows = self.history().rows
            self._taken = set(zip(rows["season"].tolist(), rows["period"].tolist(), strict=True))
        if row[:2] in self._taken:
            raise ValueError(f"season {quote(row.season)} already has a row for period {row[1]}")
        if len(self._taken) >= limits.MAX_ROWS:
            raise limits.too_large("The history", limits.MAX_ROWS, "rows")
        self._describe(row.season, given, required=True)
        self._taken.add((row.season, row.period))
        self._new_rows.append(row)

    def close(
        self, season: str, period: int, stock: int | None, given: Mapping[str, object] | None = None
    ) -> None:
        """A closed period says nothing of demand, but the season has moved on."""
        self._describe(season, given, required=False)
        if period >= self.closed.get(season, (0, None))[0]:
            self.closed[season] = period, stock

    def _describe(self, season: str, given: Mapping[str, object] | None, required: bool) -> None:
        if self._new_values and self._history.covariates.empty:
            self.history()  # the first season shows which covariates are text
        values, known = self.checked_values(given), self.recorded_values(season)
        for name in values.keys() & known.keys():
            if values[name] != known[name]:
                raise ValueError(
                    f"covariate {quote(name)} of season {quote(season)} is {known[name]!r}, not "
                    f"{values[name]!r}; a covariate holds for a whole season"
                )
        missing = [name for name in self._history.covariates if name not in values]
        if missing and not known and (required or values):
            raise ValueError(
                f"season {quote(season)} is new, so give its covariate {quote(missing[0])}, as in "
                f"covariates={{{missing[0]!r}: ...}}"
            )
        if values and not known:
            self._new_values[season] = values
        self._names[season] = None

    def merged(self, other: "Ledger") -> "Ledger":
        """This ledger, with all that only the other holds. Raises if they disagree on a row."""
        both = Ledger(self.history(), self.problem, dict(self.closed), self.origin)
        columns = list(Row._fields)
        theirs = other.history().rows[columns]
        joined = theirs.merge(self.history().rows[columns], how="left", indicator=True)
        for *start, stock in theirs[(joined["_merge"] == "left_only").to_numpy()].to_numpy(object):
            row = Row(*start, None if np.isnan(stock) else int(stock))  # type: ignore[call-arg]
            both.record(row, other.recorded_values(row.season))
        for season, (period, stock) in other.closed.items():
            both.close(season, period, stock, other.recorded_values(season))
        ours, theirs = both.history().covariates, other.history().covariates
        shared = ours.index.intersection(theirs.index)
        differs = ours.loc[shared].astype(object) != theirs.loc[shared].astype(object)
        for season in shared[differs.any(axis=1)]:
            both._describe(season, other.recorded_values(season), required=True)
        return both


def checked_rows(columns: Mapping[str, Sequence[object]], periods: int) -> pd.DataFrame:
    """Rows in the reader's form, from lists. A stock of None is unknown."""
    if not all(isinstance(name, str) and name for name in columns["season"]):
        raise ValueError("a season needs a name")
    known = np.array([each is not None for each in columns["stock"]], bool)
    stock = np.full(len(known), np.nan)
    given = [each for each in columns["stock"] if each is not None]
    stock[known] = checks.whole_array("stock", given, limits.MAX_COUNT)
    sales = checks.whole_array("sales", columns["sales"], limits.MAX_COUNT)
    rows = pd.DataFrame(
        {
            "season": pd.Series(columns["season"], dtype=str),
            "period": checks.whole_array("period", columns["period"], periods).astype(np.int64),
            "price": checks.numeric_array("price", columns["price"]),
            "sales": sales.astype(np.int64),
            "stock": stock,
        }
    )
    if (rows["period"] < 1).any() or (rows["price"] <= 0).any() or (rows["sales"] > stock).any():
        raise ValueError("periods and prices must be above 0, and sales at most the stock")
    return rows.assign(sold_out=rows["sales"] == stock)


def covariate_table(columns: Mapping[str, Sequence[object]], seasons: list[str]) -> pd.DataFrame:
    """Covariates in the reader's form, from lists that hold finite numbers alone or text alone."""
    table = pd.DataFrame(index=pd.Index(seasons, dtype=str))
    for name, values in columns.items():
        if values and all(isinstance(each, str) for each in values):
            table[name] = pd.Categorical(values)
        else:
            table[name] = np.array([checks.number(f"covariate {quote(name)}", v) for v in values])
    return table
