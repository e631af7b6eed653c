"""Columns of raw cells that remember where each came from, and what is said about them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

# Says where the n-th row is in the source, such as "line 12".
Locate = Callable[[int], str]


@dataclass
class Remarks:
    """What the reader inferred (notes), and what may make the answer wrong (warnings)."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Column:
    """Row i holds `distinct[codes[i]]`, so each distinct cell is parsed once.

    A cell is text, or the number or date that a workbook or DataFrame stored. Empty is "".
    """

    name: str
    distinct: list[Any]
    codes: NDArray[np.integer]
    locate: Locate

    def describe(self, row: int) -> str:
        cell = self.distinct[self.codes[row]]
        shown = "an empty cell" if is_blank(cell) else quote(cell)
        return f"Column {quote(self.name)}, {self.locate(row)}: {shown}"

    def refuse(self, wrong: NDArray[np.bool_], problem: str) -> None:
        """Raise for the first wrong row, if there is one."""
        if wrong.any():
            self.fail(wrong, problem)

    def fail(self, wrong: NDArray[np.bool_], problem: str) -> NoReturn:
        count = int(wrong.sum())
        others = f" ({count:,} rows are like this.)" if count > 1 else ""
        raise ValueError(f"{self.describe(int(wrong.argmax()))} {problem}.{others}")

    def where(self, flags: Iterable[bool]) -> NDArray[np.bool_]:
        """Spread one flag per distinct cell over the rows."""
        return np.fromiter(flags, bool)[self.codes]


def is_blank(cell: Any) -> bool:
    return isinstance(cell, str) and not cell.strip()


def quote(cell: Any) -> str:
    """Text from the file for a message: short, and with control characters escaped."""
    text = str(cell).strip()
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listing(items: Iterable[str], most: int = 12) -> str:
    shown = list(items)
    return ", ".join(shown[:most]) + (f" and {len(shown) - most:,} more" if shown[most:] else "")


def plural(count: float, noun: str) -> str:
    return f"{int(count):,} {noun}{'' if count == 1 else 's'}"
