"""A product's sales: those that it started from, and those observed since, in order."""

import dataclasses
import datetime
import functools
import hashlib
import json
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxrm._core import checks
from jaxrm._core.problem import Problem
from jaxrm._files import limits
from jaxrm._files.axis import PeriodAxis
from jaxrm._files.cells import listing, quote
from jaxrm._files.history import SalesHistory

COLUMNS = ("season", "period", "price", "sales", "stock")
Values = dict[str, float | str]  # one season's covariates, as a file holds them


class Row(NamedTuple):
    """One observed period."""

    season: str
    period: int
    price: float | None  # None if it was closed
    sales: int
    stock: int | None
    exposure: float | None = None
    covariates: Values | None = None  # only on the row that first gave the season's


class Seasons(NamedTuple):
    """Each season's covariates as a file holds them, indexed by its name, and its date."""

    values: pd.DataFrame
    dates: list[datetime.date | None] | None  # None if seasons are not dates

    @classmethod
    def of(cls, history: SalesHistory) -> "Seasons":
        """Those that have rows, as they come."""
        names = history.rows["season"].unique().tolist()
        dated = history.dates or (names and all(map(history.date_of, names)))
        dates = list(map(history.date_of, names)) if dated else None
        return cls(history.covariates.reindex(names), dates)

    @property
    def names(self) -> list[str]:
        return self.values.index.tolist()

    def only(self, names: Collection[str]) -> "Seasons":
        return self.take(np.flatnonzero(self.values.index.isin(names)).tolist())

    def take(self, order: list[int]) -> "Seasons":
        return Seasons(self.values.iloc[order], self.dates and [self.dates[i] for i in order])


class Ledger:
    """Recording a row takes constant time.

    Attributes:
        start: The sales that it started from. They may repeat a period, at several prices.
        problem: What a pricer with no file started from.
        observed: The rows since, closed periods included.
        origin: A digest of the start, which its saved copies share.
    """

    def __init__(
        self, start: SalesHistory, problem: Problem | None = None, origin: str | None = None
    ) -> None:
        self.start, self.problem = start, problem
        self.observed: list[Row] = []
        self._origin, self._latest = origin, (0, start)
        self._names = dict.fromkeys(start.rows["season"].unique())
        self._values: dict[str, Values] = start.covariates.to_dict("index")
        self._table = start.covariates  # None once `_values` has outgrown it

    @classmethod
    def empty(cls, problem: Problem, covariates: list[str]) -> "Ledger":
        periods = checks.whole_number("periods", problem.periods, most=limits.MAX_PERIODS)
        table = covariate_table({name: [] for name in covariates}, [])
        return cls(SalesHistory(_frame([], periods), PeriodAxis(periods), (), (), table), problem)

    @property
    def periods(self) -> int:
        return self.start.periods

    @property
    def origin(self) -> str:
        if self._origin is None:
            own = self.problem and (self.problem.prices.tolist(), int(self.problem.stock))
            columns = {name: self.start.rows[name].tolist() for name in COLUMNS}
            text = json.dumps([self.periods, list(self.start.covariates), own, columns])
            self._origin = hashlib.sha256(text.encode()).hexdigest()[:32]
        return self._origin

    def history(self, observed: int | None = None) -> SalesHistory:
        """The start, and the open periods among the first rows observed. Default: among all."""
        count = len(self.observed) if observed is None else observed
        done, before = self._latest if self._latest[0] <= count else (0, self.start)
        if done < count:
            rows = before.rows
            if new := [row for row in self.observed[done:count] if row.price is not None]:
                added = _frame(new, self.periods)
                rows = pd.concat([rows, added], ignore_index=True) if len(rows) else added
            before = dataclasses.replace(before, rows=rows, covariates=self._covariates())
            self._latest = count, before
        return before

    def name(self, typed: object) -> str:
        """The season that is meant, however it was spelt."""
        if isinstance(typed, str | int) and str(typed) in self._names:
            return str(typed)
        return self.start.find_season(typed, more=list(self._names))

    def period(self, typed: object) -> int:
        """From 1, given as the file numbers it. Weeks 27 to 36 may also be called 1 to 10."""
        number, first = checks.whole_number("period", typed), self.start.axis.first_period
        period = number if number <= self.periods < first else number - first + 1
        if not 1 <= period <= self.periods:
            raise ValueError(
                f"there is no period {number}: a season has periods {first} to "
                f"{first + self.periods - 1}. If it is longer, give its length with periods="
            )
        return period

    def recorded_values(self, season: str | None) -> Values:
        return dict(self._values.get(season or "", {}))

    def checked_values(self, given: Mapping[str, object] | None) -> Values:
        """Covariates that a user typed, in the file's spelling."""
        checks.instance("covariates", given, Mapping | None, 'a mapping, such as {"event": 1}')
        values: Values = {}
        names = {name.casefold(): name for name in self.start.covariates}
        for typed, value in (given or {}).items():
            if (name := names.get(str(typed).strip().casefold())) is None:
                has = names and f"the covariates are {listing(map(quote, names.values()))}"
                advice = has or "name its column with Pricer(covariates=)"
                raise ValueError(f"there is no covariate {quote(typed)}; {advice}")
            table = self._covariates()
            if table.empty and isinstance(value, str) and value.strip():  # a first category
                values[name] = value
            else:
                described = dataclasses.replace(self.start, covariates=table)
                values[name] = described.covariate_value(name, value)
        return values

    def record(self, row: Row) -> None:
        """Check a row and add it. A refusal leaves no trace."""
        row = _checked(row, self.periods)
        key = row.season, row.period, row.price is None
        if key in self._taken:
            if row.price is None:
                return
            raise ValueError(f"season {quote(row.season)} already has a row for period {row[1]}")
        if len(self._taken) >= limits.MAX_ROWS:
            raise limits.too_large("The history", limits.MAX_ROWS, "rows")
        values = self._new_values(row.season, row.covariates, required=row.price is not None)
        if values:
            self._values[row.season], self._table = values, None
        self._taken.add(key)
        self._names[row.season] = None
        self.observed.append(row._replace(covariates=values or None))

    def copy(self) -> "Ledger":
        twin = Ledger(self.start, self.problem, self.origin)
        for row in self.observed:
            twin.record(row)
        return twin

    def lacking_from(self, other: "Ledger") -> list[Row]:
        """The rows of this ledger that another does not hold, with their seasons' covariates."""
        held = {row[:6] for row in other._all_rows()}
        return [
            row._replace(covariates=self.recorded_values(row.season))
            for row in self._all_rows()
            if row[:6] not in held
        ]

    def merged(self, other: "Ledger") -> "Ledger":
        """This ledger, and then all that only the other holds. Raises if they disagree."""
        both = self.copy()
        for season in self._values.keys() & other._values.keys():
            both._new_values(season, other._values[season], required=False)
        for row in other.lacking_from(self):
            both.record(row._replace(season=both.name(row.season)))
        return both

    def _all_rows(self) -> list[Row]:
        first = self.start.rows.reindex(columns=[*COLUMNS, "exposure"]).astype(object)
        return [*(Row(*each) for each in first.where(first.notna(), None).values), *self.observed]

    @functools.cached_property
    def _taken(self) -> set[tuple[str, int, bool]]:
        """Each row's season and period, and whether it was closed."""
        pairs = zip(*(self.start.rows[name].tolist() for name in COLUMNS[:2]), strict=True)
        return {(season, period, False) for season, period in pairs}

    def _covariates(self) -> pd.DataFrame:
        if self._table is None:
            seasons = self._values.values()
            columns = {name: [each[name] for each in seasons] for name in self.start.covariates}
            self._table = covariate_table(columns, list(self._values))
        return self._table

    def _new_values(self, season: str, given: Values | None, required: bool) -> Values:
        """The covariates of a season that had none. Those of any other must agree with its own."""
        values, known = self.checked_values(given), self.recorded_values(season)
        for name in values.keys() & known.keys():
            if values[name] != known[name]:
                raise ValueError(
                    f"covariate {quote(name)} of season {quote(season)} is {known[name]!r}, not "
                    f"{values[name]!r}; a covariate holds for a whole season"
                )
        missing = [name for name in self.start.covariates if name not in values]
        if missing and not known and (required or values):
            raise ValueError(
                f"season {quote(season)} is new, so give its covariate {quote(missing[0])}, as in "
                f"covariates={{{missing[0]!r}: ...}}"
            )
        return {} if known else values


def _checked(row: Row, periods: int) -> Row:
    """In plain numbers. A period with no stock is closed, whatever its price."""
    if not row.season:
        raise ValueError("a season needs a name")
    period = checks.whole_number("period", row.period, most=periods)
    sales, stock = checks.whole_number("sales", row.sales, least=0, most=limits.MAX_COUNT), None
    if row.stock is not None and row.stock != math.inf:
        stock = checks.whole_number("stock", row.stock, least=0, most=limits.MAX_COUNT)
        if sales > stock:
            raise ValueError(f"sales of {sales:,} are above the stock of {stock:,}")
    if row.price is None and sales:
        raise ValueError("a closed period has no sales; give the price that was offered")
    if row.price is None or stock == 0:
        return Row(row.season, period, None, 0, stock, None, row.covariates)
    exposure = None if row.exposure is None else float(checks.positive("exposure", row.exposure))
    price = float(checks.positive("price", row.price))
    return Row(row.season, period, price, sales, stock, exposure, row.covariates)


def _frame(rows: list[Row], periods: int) -> pd.DataFrame:
    names = (*COLUMNS, "exposure")
    return checked_rows({n: [row[i] for row in rows] for i, n in enumerate(names)}, periods)


def checked_rows(columns: Mapping[str, Any], periods: int) -> pd.DataFrame:
    """Rows in the reader's form, from lists. A stock or an exposure of None is unknown."""
    if not all(columns["season"]):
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
    rows["sold_out"] = rows["sales"] == stock
    if any(each is not None for each in columns.get("exposure") or ()):
        rows["exposure"] = np.array(columns["exposure"], float)
        if (rows["exposure"] <= 0).any():
            raise ValueError("an exposure must be above 0")
    return rows


def covariate_table(columns: Mapping[str, Sequence[object]], seasons: list[str]) -> pd.DataFrame:
    """Covariates in the reader's form, from lists that hold finite numbers alone or text alone."""
    table = pd.DataFrame(index=pd.Index(seasons, dtype=str))
    for name, values in columns.items():
        if values and all(isinstance(each, str) for each in values):
            table[name] = pd.Categorical(values)
        else:
            table[name] = np.array([checks.number(f"covariate {quote(name)}", v) for v in values])
    return table
