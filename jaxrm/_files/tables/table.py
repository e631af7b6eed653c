"""A table whose header is known, and the rows of data below it."""

import dataclasses
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import NDArray

from jaxrm._files import limits
from jaxrm._files.cells import (
    Cells,
    Mask,
    Remarks,
    label,
    listing,
    name_key,
    plural,
    quote,
    spelling_key,
)

_MOST_NAMES_LISTED = 200


@dataclass(frozen=True)
class UnsavedFormula:
    """A workbook's cell that holds a formula, but not its value."""

    text: str

    def __str__(self) -> str:
        return f"={self.text}"


@dataclass(frozen=True)
class Loaded:
    """Some columns by position. `cut_short` has a message for each that a row does not reach."""

    columns: dict[int, Cells]
    cut_short: dict[int, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Table:
    """The names of the columns, and `load(anchor, positions, remarks)`, which parses the rows."""

    names: list[str]
    load: Callable[[int, Collection[int], Remarks], Loaded]

    def __post_init__(self) -> None:
        if len(self.names) > limits.MAX_COLUMNS:
            raise limits.too_large("The table", limits.MAX_COLUMNS, "columns")

    def listing(self) -> str:
        return list_columns(self.names)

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

    def body(self, anchor: int, remarks: Remarks, wanted: Collection[int] = ()) -> "Body":
        """The rows of data, without empty rows, totals, footnotes and repeated headers.

        Args:
            anchor: a column that has a digit in every row of data, such as a date.
            remarks: takes what was skipped.
            wanted: the columns to parse in this pass. Each other one costs a pass of its own.
        """
        loaded = self.load(anchor, {anchor, *wanted}, remarks)
        return Body(self, anchor, loaded, np.arange(len(loaded.columns[anchor].codes)))


@dataclass(frozen=True)
class Body:
    """Some of a table's rows of data. `kept` are their positions among all of them."""

    table: Table
    anchor: int
    loaded: Loaded
    kept: NDArray[np.int64]

    def __len__(self) -> int:
        return len(self.kept)

    def cells(self, position: int) -> Cells:
        """A column whose values will be used."""
        cells = self.peek(position)
        if position in self.loaded.cut_short:
            raise ValueError(self.loaded.cut_short[position])
        cells.refuse(
            cells.where(isinstance(cell, UnsavedFormula) for cell in cells.distinct),
            "is a formula with no saved value. Open the workbook in a spreadsheet program and save "
            "it, which computes the values",
        )
        return cells

    def peek(self, position: int) -> Cells:
        """A column as it is, with no complaint about its cells."""
        if position not in self.loaded.columns:
            more = self.table.load(self.anchor, {position}, Remarks())
            self.loaded.columns[position] = more.columns[position].take(self.kept)
            self.loaded.cut_short.update(more.cut_short)
        return self.loaded.columns[position]

    def take(self, rows: Mask | NDArray[np.integer]) -> Self:
        columns = {position: cells.take(rows) for position, cells in self.loaded.columns.items()}
        loaded = Loaded(columns, self.loaded.cut_short)
        return dataclasses.replace(self, loaded=loaded, kept=self.kept[rows])

    def with_cells(self, position: int, cells: Cells) -> Self:
        loaded = Loaded({**self.loaded.columns, position: cells}, self.loaded.cut_short)
        return dataclasses.replace(self, loaded=loaded)

    def where(self, conditions: Mapping[str, object] | None, remarks: Remarks) -> Self:
        """The rows in which each column holds its value, or one of a list. Case is ignored."""
        body = self
        for name, wanted in (conditions or {}).items():
            cells = body.cells(self.table.find(name, "--where (in Python, where=)"))
            codes, texts = cells.labels()
            several = isinstance(wanted, Collection) and not isinstance(wanted, str)
            values = [label(each) for each in (wanted if several else [wanted])]  # type: ignore[attr-defined]
            position = {spelling_key(text): i for i, text in enumerate(texts)}
            absent = [value for value in values if spelling_key(value) not in position]
            if absent or not values:
                raise ValueError(
                    f"No row has {listing(map(quote, absent)) or 'a value'} in column "
                    f"{quote(cells.name)}, as --where (in Python, where=) asks. Its values are "
                    f"{listing(map(quote, texts), 30)}."
                )
            matches = np.isin(codes, [position[spelling_key(value)] for value in values])
            remarks.notes.append(
                f"Kept {matches.sum():,} of {plural(len(body), 'row')}, where {quote(cells.name)} "
                f"is {' or '.join(map(quote, values))}."
            )
            body = body.take(matches)
        return body


def positions_of(name: object, names: Sequence[object]) -> list[int]:
    """The columns of exactly that name, or else those that differ in case and punctuation."""
    exact = [i for i, cell in enumerate(names) if str(cell).strip() == str(name)]
    key = name_key(name)
    return exact or [i for i, cell in enumerate(names) if name_key(cell) == key]


def list_columns(names: Sequence[object]) -> str:
    shown = [str(name) for name in names if str(name).strip()]
    text = f"The columns are {listing(map(quote, shown), _MOST_NAMES_LISTED)}."
    if sum(map(looks_numeric, shown)) > len(shown) / 2:
        text += " Those look like values: the table needs a row of names, and one row a period."
    return text


def looks_numeric(cell: object) -> bool:
    return re.fullmatch(r"\W*\d[\d\W]*", str(cell)) is not None
