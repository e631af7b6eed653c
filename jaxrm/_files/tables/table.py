"""A table's columns, and the choice of its rows."""

import dataclasses
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import NDArray

from jaxrm._files.cells import (
    Mask,
    Remarks,
    TextColumn,
    label,
    listing,
    name_key,
    plural,
    quote,
    spelling_key,
)

_MOST_NAMES_LISTED = 200


class UnsavedFormula(str):
    """A workbook's cell that holds a formula, but not its value."""


@dataclass(frozen=True)
class Table:
    """The rows of data, by column. `cut_short` has a message for each that a row does not reach."""

    columns: list[TextColumn]
    cut_short: dict[int, str] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.columns[0].codes)

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    def listing(self) -> str:
        shown = [name for name in self.names if name]
        text = f"The columns are {listing(map(quote, shown), _MOST_NAMES_LISTED)}."
        if sum(map(looks_numeric, shown)) > len(shown) / 2:
            text += " Those look like values: the table needs a row of names above its rows."
        return text

    def find(self, name: str, asked_by: str) -> int:
        """The position of the column that the option `asked_by` names."""
        found = positions_of(name, self.names)
        if not found:
            raise ValueError(
                f"There is no column {quote(name)}, which {asked_by} asks for. {self.listing()}"
            )
        if len(found) > 1:
            raise ValueError(
                f"{len(found)} columns are called {quote(name)}, which {asked_by} asks for. "
                "Rename all but one."
            )
        return found[0]

    def cells(self, position: int) -> TextColumn:
        """A column whose values will be used."""
        cells = self.columns[position]
        if position in self.cut_short:
            raise ValueError(self.cut_short[position])
        cells.refuse(
            cells.where(isinstance(cell, UnsavedFormula) for cell in cells.distinct),
            "is a formula with no saved value. Open the workbook in a spreadsheet program and save "
            "it, which computes the values",
        )
        return cells

    def take(self, rows: Mask | NDArray[np.integer]) -> Self:
        return dataclasses.replace(self, columns=[cells.take(rows) for cells in self.columns])

    def with_cells(self, position: int, cells: TextColumn) -> Self:
        """With one column replaced, or added after the last."""
        columns = [*self.columns[:position], cells, *self.columns[position + 1 :]]
        return dataclasses.replace(self, columns=columns)

    def where(self, conditions: Mapping[str, object] | None, remarks: Remarks) -> Self:
        return self.take(self.matching(conditions, remarks)) if conditions else self

    def matching(self, conditions: Mapping[str, object] | None, remarks: Remarks) -> Mask:
        """The rows in which each column holds its value, or one of a list. Case is ignored."""
        kept = np.ones(len(self), bool)
        for name, wanted in (conditions or {}).items():
            codes, texts = self.cells(self.find(name, "where=")).labels()
            several = isinstance(wanted, Collection) and not isinstance(wanted, str)
            values = [label(each) for each in (wanted if several else [wanted])]  # type: ignore[attr-defined]
            left = {spelling_key(texts[code]): code for code in np.unique(codes[kept])}
            absent = [value for value in values if spelling_key(value) not in left]
            if absent or not values:
                raise ValueError(
                    f"No row has {listing(map(quote, absent)) or 'a value'} in column "
                    f"{quote(name)}, as where= asks. Its values are "
                    f"{listing((quote(texts[code]) for code in left.values()), 30)}."
                )
            kept &= np.isin(codes, [left[spelling_key(value)] for value in values])
            shown = f"{quote(name)} is {' or '.join(map(quote, values))}"
            remarks.notes.append(f"Kept {plural(kept.sum(), 'row')}, where {shown}.")
        return kept


def positions_of(name: object, names: Sequence[object]) -> list[int]:
    """The columns of exactly that name, or else those that differ in case and punctuation."""
    exact = [i for i, cell in enumerate(names) if str(cell).strip() == str(name)]
    key = name_key(name)
    return exact or [i for i, cell in enumerate(names) if name_key(cell) == key]


def looks_numeric(cell: object) -> bool:
    return re.fullmatch(r"\W*\d[\d\W]*", str(cell)) is not None
