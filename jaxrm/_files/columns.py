"""Taking from a table the rows that were asked for, and the column for each purpose."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxrm._files.cells import Cells, Remarks, is_blank, label, name_key, quote
from jaxrm._files.dates import read_date
from jaxrm._files.flags import covariate_setting
from jaxrm._files.header import Candidates, ColumnRoles, missing_column
from jaxrm._files.tables import Table

_MOST_UNREAD = 40  # columns that are looked at, as possible products or covariates
_FLAGS = {"", "0", "1", "true", "false", "yes", "no", "y", "n", "x"}
# These may name a season, or say what kind of day it is.
_OCCASIONS = {"event", "eventname", "show", "campaign"}


@dataclass(frozen=True)
class SalesColumns:
    """The cells of the rows that are read.

    Attributes:
        roles: by role.
        covariates: by the name that they were asked for with.
        others: columns that have neither use, nor were named in `where`.
        products: the columns whose names say product; None if the caller wants no such column.
        ignored: the names of the columns that have no role, and were not asked for.
    """

    roles: dict[str, Cells]
    covariates: dict[str, Cells]
    others: list[Cells]
    products: list[Cells] | None
    ignored: list[str]


def select_columns(
    table: Table,
    roles: ColumnRoles,
    where: Mapping[str, object],
    covariates: Sequence[object],
    remarks: Remarks,
) -> SalesColumns:
    names = table.names
    asked = {str(name): table.find(str(name), covariate_setting(str(name))) for name in covariates}
    filters = [table.find(name, "--where (in Python, where=)") for name in where]
    every = roles.candidates(names)
    # A name such as 'event' or 'day' is no role once it is asked for as a covariate.
    needed = {
        i for role in ("price", "sales", "stock") for i in every[role] if len(every[role]) == 1
    }
    roles = dataclasses.replace(roles, unfit=set(asked.values()) - needed)
    roles.time_column(names)
    known = {i for found in every.values() for i in found} | {*asked.values(), *filters}
    unknown = [i for i, name in enumerate(names) if name and i not in known][:_MOST_UNREAD]
    body = table

    body = _filled_down(body, every, remarks)
    body = body.where(where, remarks)
    roles = _without_occasions(roles, body)
    positions = roles.resolve(names, remarks)
    for name, position in asked.items():
        if taken := [r for r in ("price", "sales", "stock") if positions.get(r) == position]:
            raise ValueError(f"Column {quote(name)} is the {taken[0]}, so it is no covariate.")
    used = {*positions.values(), *asked.values(), *filters}
    others = [body.peek(i) for i in sorted({*known, *unknown} - used)]
    if "sale_date" in positions and "departure_date" not in positions and not roles.by_calendar:
        # Stock, or a second column of dates, suggests seasons under a name that is not known.
        dates = body.cells(positions["sale_date"])
        if "stock" in positions or any(_holds_other_dates(each, dates) for each in others):
            raise missing_column("departure_date", names)
    products = [body.peek(i) for i in every["product"] if i not in filters]
    return SalesColumns(
        {role: body.cells(position) for role, position in positions.items()},
        {name: body.cells(position) for name, position in asked.items()},
        others,
        None if "product" in roles.mapping and not roles.is_mapped("product") else products,
        [name for i, name in enumerate(names) if name and i not in {*used, *every["product"]}],
    )


def _filled_down(body: Table, candidates: Candidates, remarks: Remarks) -> Table:
    """A pivot table, or merged cells, show a label only in the first of its rows."""
    labels = {i for role in ("season", "departure_date", "product") for i in candidates[role]}
    innermost = max((i for i in labels if _is_pivoted(body.peek(i))), default=-1)
    values = {i for found in candidates.values() for i in found} - labels
    for position in sorted(
        i for i in range(len(body.columns)) if i <= innermost and i not in values
    ):
        cells = body.peek(position)
        if _is_pivoted(cells):
            blank = cells.where(map(is_blank, cells.distinct))
            above = np.maximum.accumulate(np.where(blank, 0, np.arange(len(blank))))
            body = body.with_cells(
                position, dataclasses.replace(cells.take(above), locate=cells.locate)
            )
            remarks.notes.append(
                f"Column {quote(cells.name)} was filled down: an empty cell repeats the one above."
            )
    return body


def _is_pivoted(cells: Cells) -> bool:
    """Half or more of the cells are empty, the first is not, and none repeats the one above."""
    blank = cells.where(map(is_blank, cells.distinct))
    repeats = (np.diff(cells.codes) == 0) & ~blank[1:]
    return not blank[0] and blank.mean() >= 0.5 and not repeats.any()


def _without_occasions(roles: ColumnRoles, body: Table) -> ColumnRoles:
    """Keep a column that only marks events, such as a flag, from being taken for the season."""
    candidates = roles.candidates(body.names)
    unfit = set(roles.unfit)
    for position in () if roles.is_mapped("season") else candidates["season"]:
        cells = body.peek(position)
        if name_key(cells.name) not in _OCCASIONS:
            continue
        is_flag = all(label(cell).lower() in _FLAGS for cell in cells.distinct)
        rivals = {*candidates["season"], *candidates["departure_date"]} - {position, *unfit}
        if rivals:
            without = _count_combinations(body, rivals)
            adds_nothing = _count_combinations(body, {position, *rivals}) == without
            if adds_nothing and (is_flag or len(cells.distinct) < without):
                unfit.add(position)
        elif (
            is_flag
            and _count_combinations(body, {position, roles.time_column(body.names)}) < len(body) / 2
        ):
            unfit.add(position)
    return dataclasses.replace(roles, unfit=unfit)


def _count_combinations(body: Table, positions: set[int]) -> int:
    return len(pd.DataFrame({i: body.peek(i).codes for i in positions}).drop_duplicates())


def _holds_other_dates(cells: Cells, sale_dates: Cells) -> bool:
    rows = range(0, len(cells.codes), max(len(cells.codes) // 50, 1))
    own, sold = ([c.distinct[c.codes[row]] for row in rows] for c in (cells, sale_dates))
    is_date = all(any(read_date(cell)) and not label(cell).isdecimal() for cell in own)
    return is_date and list(map(read_date, own)) != list(map(read_date, sold))
