"""Columns of raw cells that remember where each came from, and what is said about them."""

import dataclasses
import datetime
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NoReturn, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxrm._core.type_aliases import Keywords
from jaxrm._files.questions import Question, Unclear

# Says where the n-th row is in the source, such as "line 12".
Locate = Callable[[int], str]
Mask = NDArray[np.bool_]

# A terminal's colour codes, control characters, and marks of no width that pasted text brings.
_UNSEEN = re.compile(
    r"\x1b\[[\d;]*m|[\x00-\x08\x0e-\x1b\x7f\xad\u200b\u200e\u200f\u202a-\u202e\ud800-\udfff\ufeff]"
)
_TYPED = str.maketrans("\u2018\u2019\u201c\u201d\u2010\u2013\u2014", "''\"\"---")
_STROKED = str.maketrans("ıłø", "ilo")
_GROUPED = re.compile(r"[1-9]\d{0,2}([,.' ])\d{3}(?:\1\d{3})*")
_MIDNIGHT = datetime.time()
_EMPTY = {"", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "\\n", "--", *"-–—"}
# What a spreadsheet shows for a formula that failed, in English and in German.
_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]{3,8}!|NAME\?|#{3,})|Err:\d{3}")


@dataclass
class Remarks:
    """What the reader inferred (notes), what the user must act on (warnings), and its questions."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    _questions: list[Question] | None = None  # None outside `asking`

    def ask(self, text: str, *answers: Keywords) -> None:
        """Refuse the file: at once, or within `asking`, together with the other questions."""
        if self._questions is None:
            raise Unclear([Question(text, answers)])
        if (text, answers) not in self._questions:
            self._questions.append(Question(text, answers))

    def settle(self) -> None:
        """Refuse the file now if there is a question, since reading cannot go on without it."""
        if self._questions:
            raise Unclear(self._questions) from None

    @contextmanager
    def asking(self) -> Iterator[None]:
        """Gather questions while the reader goes on with a provisional reading."""
        if self._questions is not None:  # the outer block will raise them
            yield
            return
        self._questions = []
        try:
            yield
        except ValueError:
            self.settle()  # the error may come of a provisional reading
            raise
        else:
            self.settle()
        finally:
            self._questions = None


@dataclass(frozen=True)
class TextColumn:
    """One column. Row i holds `distinct[codes[i]]`, so each distinct cell is parsed once.

    A cell is text, or the number or date that a workbook or DataFrame stored. Empty is "".
    `counts_from_1904` is true in a workbook whose serial dates start in that year.
    """

    name: str
    distinct: list[object]
    codes: NDArray[np.integer]
    locate: Locate
    counts_from_1904: bool = False

    def describe(self, row: int) -> str:
        cell = self.distinct[self.codes[row]]
        shown = "an empty cell" if is_blank(cell) else quote(cell)
        return f"Column {quote(self.name)}, {self.locate(row)}: {shown}"

    def refuse(self, wrong: Mask, problem: str) -> None:
        """Raise for the first wrong row, if there is one."""
        if wrong.any():
            self.fail(wrong, problem)

    def fail(self, wrong: Mask, problem: str) -> NoReturn:
        raise ValueError(self.complaint(wrong, problem))

    def complaint(self, wrong: Mask, problem: str) -> str:
        count = int(wrong.sum())
        others = f" ({count:,} rows are like this.)" if count > 1 else ""
        return f"{self.describe(int(wrong.argmax()))} {problem}.{others}"

    def refuse_errors(self) -> None:
        """Keep #N/A and the like from passing for a name."""
        errors = (isinstance(c, str) and bool(_ERROR.fullmatch(c.strip())) for c in self.distinct)
        self.refuse(self.where(errors), "is a spreadsheet's error. Mend the formula")

    def where(self, flags: Iterable[bool]) -> Mask:
        """Spread one flag per distinct cell over the rows."""
        return np.fromiter(flags, bool)[self.codes]

    def blank(self) -> Mask:
        """The rows that are empty, or say so with a word such as NULL."""
        return self.where(map(is_empty, self.distinct))

    def take(self, rows: Mask | NDArray[np.integer]) -> Self:
        """Only these rows. What the others held no longer bears on how cells are parsed."""
        kept = np.arange(len(self.codes))[rows]
        codes, used = pd.factorize(self.codes[kept])
        locate = self.locate
        return dataclasses.replace(
            self,
            distinct=[self.distinct[code] for code in used.tolist()],
            codes=codes.astype(np.int32),
            locate=lambda row: locate(int(kept[row])),
        )

    def labels(self, exact: bool = False) -> tuple[NDArray[np.int64], list[str]]:
        """Each row's position in the sorted texts. Of several spellings, the commonest is kept.

        `exact` is for identifiers: 'aB1' and 'Ab1' stay apart, '4,001' is '4001', and the texts
        are not sorted.
        """
        texts = [label(cell) for cell in self.distinct]
        if exact:
            texts = [re.sub(r"\D", "", t) if _GROUPED.fullmatch(t) else t for t in texts]
            codes, kept = pd.factorize(np.array(texts, dtype=object))
            return codes[self.codes], kept.tolist()
        spelling: dict[str, str] = {}
        counts = np.bincount(self.codes, minlength=len(texts)).tolist()
        for _, text in sorted(zip((-count for count in counts), texts, strict=True)):
            spelling.setdefault(spelling_key(text), text)
        return in_order(self.codes, [spelling[spelling_key(text)] for text in texts])


def label(cell: object) -> str:
    """A cell as text, the same whether it was stored as text, a number or a date."""
    if isinstance(cell, str) and cell.isascii() and cell.isalnum():  # most ids, quickly
        return cell
    if isinstance(cell, datetime.datetime) and cell is not pd.NaT and cell.time() == _MIDNIGHT:
        cell = cell.date()
    text = " ".join(unicodedata.normalize("NFC", _UNSEEN.sub("", str(cell))).split())
    return text.removesuffix(".0") if text.removesuffix(".0").isdecimal() else text


def spelling_key(text: str) -> str:
    """The same for labels that differ only in case, width, typographic marks or a final dot."""
    return unicodedata.normalize("NFKC", text).casefold().translate(_TYPED).rstrip(".")


def in_order(codes: NDArray[np.integer], names: list[str]) -> tuple[NDArray[np.int64], list[str]]:
    """Merge equal names and sort them, 2 before 10."""

    def natural(name: str) -> tuple[list[int | str], str]:
        parts = re.split(r"(\d{1,18})", name.casefold())
        return [int(part) if i % 2 else part for i, part in enumerate(parts)], name

    ordered = sorted(set(names), key=natural)
    position = {name: i for i, name in enumerate(ordered)}
    return np.array([position[name] for name in names], dtype=np.int64)[codes], ordered


def fold(text: str) -> str:
    """Lower case, without accents and other marks, and with full-width forms made plain."""
    if text.isascii():
        return text.lower()
    letters = unicodedata.normalize("NFKD", text.casefold().translate(_STROKED))
    bare = "".join(each for each in letters if unicodedata.category(each)[0] != "M")
    return unicodedata.normalize("NFC", bare)


def name_key(name: object) -> str:
    """A column's name without its letter case, spaces and punctuation."""
    text = unicodedata.normalize("NFKC", str(name)).casefold()
    return re.sub(r"[\W_]+", "", text) or text.strip()


def is_blank(cell: object) -> bool:
    return isinstance(cell, str) and not cell.strip()


def is_empty(cell: object) -> bool:
    return isinstance(cell, str) and cell.strip().lower() in _EMPTY


def quote(cell: object) -> str:
    """Text from the file for a message: short, and with control characters escaped."""
    text = str(cell).strip()
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listing(items: Iterable[str], most: int = 12) -> str:
    shown = list(items)
    return ", ".join(shown[:most]) + (f" and {len(shown) - most:,} more" if shown[most:] else "")


def plural(count: float, noun: str) -> str:
    return f"{int(count):,} {noun}{'' if count == 1 else 's'}"
