"""Covariates: columns with one value a season, as numbers or as categories."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxrm._files import limits
from jaxrm._files.cells import (
    Mask,
    Remarks,
    TextColumn,
    is_empty,
    label,
    listing,
    plural,
    quote,
    spelling_key,
)
from jaxrm._files.numbers import is_number, parse_numbers
from jaxrm._files.seasons import SeasonIndex

_ANSWERS = {
    **dict.fromkeys(("true", "yes", "y", "wahr", "ja", "vrai", "oui", "verdadero", "sí"), 1.0),
    **dict.fromkeys(("false", "no", "n", "falsch", "nein", "faux", "non", "falso"), 0.0),
}


def read_covariates(
    columns: Mapping[str, TextColumn],
    seasons: SeasonIndex,
    present: NDArray[np.int64],
    decimal: str | None,
    remarks: Remarks,
) -> pd.DataFrame:
    """One row for each of the `present` seasons. A value need stand in only one of its rows."""
    index = pd.Index([seasons.names[i] for i in present.tolist()], name="season")
    table, kinds = pd.DataFrame(index=index), []
    for name, cells in columns.items():
        values, categories = _parse(name, cells, decimal)
        by_season = _one_a_season(cells, values, seasons, present)
        if empty := int(np.isnan(values[np.isin(seasons.codes, present)]).sum()):
            remarks.notes.append(
                f"Covariate {quote(name)} is missing in {plural(empty, 'row')}, where it takes the "
                "value in the season's other rows."
            )
        if categories is None:
            table[name] = by_season
            kinds.append(f"{quote(name)} as a number")
        else:
            coded = pd.Categorical.from_codes(by_season.astype(np.int64), categories)
            table[name] = coded.remove_unused_categories()
            if (count := table[name].nunique()) > limits.MAX_CATEGORIES:
                raise ValueError(
                    f"Covariate {quote(name)} has {count:,} categories, over the limit of "
                    f"{limits.MAX_CATEGORIES}. Group them into fewer."
                )
            kinds.append(
                f"{quote(name)} as categories ({listing(table[name].cat.categories.map(quote), 8)})"
            )
    if kinds:
        remarks.notes.append(f"Read covariate {listing(kinds)}.")
    return table


def typed_value(column: pd.Series, typed: object) -> float | str:
    """A value for a column of `read_covariates`."""
    text, name = label(typed), quote(column.name)
    if typed is None or _is_missing(text):
        raise ValueError(f"Covariate {name} needs a value, not {typed!r}.")
    if not isinstance(typed, str) and np.ndim(typed):  # type: ignore[arg-type]
        raise ValueError(f"Covariate {name} takes one value, not an array.")
    if not pd.api.types.is_numeric_dtype(column):
        known = {spelling_key(label(each)): str(each) for each in column.unique()}
        return known.get(spelling_key(text), text)
    try:
        value = float(str(_as_number(text)))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"Covariate {name} must be a finite number, not {quote(typed)}.")
    return value


def yes_or_no(cells: TextColumn) -> Mask:
    """A column of flags, in which an empty cell is no."""
    flags = ["0" if is_empty(cell) else label(_as_number(cell)).lower() for cell in cells.distinct]
    cells.refuse(cells.where(flag not in ("0", "1", "x") for flag in flags), "is not yes or no")
    return cells.where(flag != "0" for flag in flags)


def could_be_covariate(cells: TextColumn, seasons: SeasonIndex) -> bool:
    """Whether it has one value a season. If nearly each has its own, it is another name."""
    if not 1 < len(cells.distinct) <= min(len(seasons.names) / 2, limits.MAX_CATEGORIES):
        return False
    return bool(pd.Series(cells.codes).groupby(seasons.codes).nunique().max() == 1)


def _is_missing(cell: object) -> bool:
    """'None' is a usual name for a category."""
    return is_empty(cell) and label(cell).lower() != "none"


def _as_number(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    return _ANSWERS.get(cell.strip().lower(), cell.strip().removesuffix("%"))


def _parse(
    name: str, cells: TextColumn, decimal: str | None
) -> tuple[NDArray[np.float64], list[str] | None]:
    """Each row's number, or its position in the categories. NaN where it has none."""
    cells.refuse_errors()
    numbers = dataclasses.replace(cells, distinct=[_as_number(cell) for cell in cells.distinct])
    numeric, filled = numbers.where(map(is_number, numbers.distinct)), ~cells.blank()
    in_digits = cells.where(map(is_number, cells.distinct))
    # A few words among numbers are slips, but 'no' among other words is a category.
    if numeric.any() and (numeric[filled].all() or in_digits.sum() > filled.sum() / 2):
        return parse_numbers({name: numbers}, decimal, Remarks(), money=[name])[name], None
    codes, categories = cells.labels()
    return np.where(cells.where(map(_is_missing, cells.distinct)), np.nan, codes), categories


def _one_a_season(
    cells: TextColumn, values: NDArray[np.float64], seasons: SeasonIndex, present: NDArray[np.int64]
) -> NDArray[np.float64]:
    given = np.flatnonzero(~np.isnan(values))
    first = np.full(len(seasons.names), -1)
    found, at = np.unique(seasons.codes[given], return_index=True)
    first[found] = given[at]
    differs = ~np.isnan(values) & (values != values[first[seasons.codes]])
    if differs.any():
        season = seasons.codes[differs.argmax()]
        other = cells.distinct[cells.codes[first[season]]]
        cells.fail(
            differs,
            f"differs from {quote(other)} on {cells.locate(first[season])}, in the same season "
            f"{quote(seasons.names[season])}. A covariate needs one value a season",
        )
    if len(without := present[first[present] < 0]):
        raise ValueError(
            f"Covariate {quote(cells.name)} has no value in season "
            f"{listing((quote(seasons.names[i]) for i in without), 5)}. Give it one in every "
            "season, such as 0 for no event."
        )
    return values[first[present]]
