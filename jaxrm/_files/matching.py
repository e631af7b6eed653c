"""Deciding which column plays which role, from its name and its contents.

Each kind of file has a `Schema`. Its reader picks the roles in turn, with the identities that their
columns must obey as proofs. Whatever stays in doubt becomes a question.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxrm._files import dates, numbers
from jaxrm._files.cells import Mask, Remarks, TextColumn, is_empty, label, listing, name_key, quote
from jaxrm._files.questions import column_answer
from jaxrm._files.tables.table import Table
from jaxrm._files.words import MONEY, is_known, words_in

Kind = Literal["date", "count", "money", "text"]
# Whether a column's contents show that it has a role, show that it has not, or cannot tell.
Proof = Callable[["Column"], bool | None]

_IMPLIED = {"date": "date time utc", "count": "number", "money": f"{MONEY} amount", "text": ""}
_SAMPLE, _MOST_ANSWERS = 200, 6


class Role(NamedTuple):
    """What a role's column holds, and is called.

    Attributes:
        holds: the kind of its cells.
        names: phrases, separated by commas. Those after a semicolon yield to those before it.
        also: head words that may stand beside a phrase without changing its meaning.
    """

    holds: Kind
    names: str
    also: str = ""


class Schema:
    """The roles of one kind of file."""

    def __init__(self, roles: Mapping[str, Role]) -> None:
        self.roles = dict(roles)

    @cached_property
    def _phrases(self) -> dict[str, list[tuple[int, frozenset[str], frozenset[str]]]]:
        """For each role: a phrase's tier, its words, and all the words that it allows."""
        return {
            name: [
                (tier, words, words | {*f"{role.also} {_IMPLIED[role.holds]}".split()})
                for tier, phrases in enumerate(role.names.split(";"), start=1)
                for words in filter(None, map(words_in, phrases.split(",")))
            ]
            for name, role in self.roles.items()
        }

    def tier(self, role: str, name: str) -> int | None:
        """How plainly a name says the role, 0 being the role's own name; None if it does not."""
        words = words_in(name)
        if name_key(name) == name_key(role) and words.isdisjoint({MONEY, "percent"}):
            return 0
        return next((t for t, least, most in self._phrases[role] if least <= words <= most), None)

    def hints(self, role: str, name: str) -> bool:
        """Whether a name says the role, beside words that are not known."""
        words = words_in(name)
        return any(
            least <= words and not any(map(is_known, words - most))
            for _, least, most in self._phrases[role]
        )

    def scorer(
        self, given: Mapping[str, str | None] | None = None
    ) -> Callable[[Sequence[str]], int]:
        """What tells the header from other rows: the roles that a row has names for."""
        own = {name_key(name) for name in (given or {}).values() if name}

        def score(row: Sequence[str]) -> int:
            worded = [name for name in row if any(map(is_known, words_in(name)))]
            said = sum(any(self.tier(r, name) is not None for name in worded) for r in self.roles)
            return min(said, len(worded)) + len(own & set(map(name_key, row)))

        return score


@dataclass(frozen=True, eq=False)
class Column:
    """A column, and what its contents could be. `numbers` and `days` are NaN where they fail."""

    position: int
    cells: TextColumn
    _kinds: dict[str, bool] = field(default_factory=lambda: {"text": True})

    @property
    def name(self) -> str:
        return self.cells.name

    @property
    def words(self) -> frozenset[str]:
        return words_in(self.name)

    @property
    def is_unknown(self) -> bool:
        """Whether its name has no word that says what it is, or what it is not."""
        return not any(map(is_known, self.words - {"number", "date", "id", "name", MONEY}))

    @cached_property
    def is_written_date(self) -> bool:
        """Whether it holds dates that are not mere numbers."""
        return 2 * sum(map(dates.is_written_date, self._sample)) >= max(len(self._sample), 1)

    @cached_property
    def filled(self) -> Mask:
        return ~self.cells.blank()

    @cached_property
    def unique(self) -> bool:
        return len(self.cells.distinct) == len(self.filled) and bool(self.filled.all())

    @property
    def is_counter(self) -> bool:
        """Whether it numbers the rows."""
        is_count = self.unique and self.holds("count")
        return is_count and bool(np.ptp(self.numbers) < 2 * len(self.filled))

    @cached_property
    def numbers(self) -> NDArray[np.float64]:
        return numbers.likeliest(self.cells)

    @cached_property
    def days(self) -> NDArray[np.float64]:
        return dates.likeliest(self.cells)

    def holds(self, kind: Kind) -> bool:
        """Whether half or more of its values are of a kind. An empty column is of every kind."""
        if kind not in self._kinds:
            test = {"date": _is_date, "count": numbers.is_count, "money": numbers.is_number}[kind]
            self._kinds[kind] = 2 * sum(map(test, self._sample)) >= len(self._sample)
        return self._kinds[kind]

    @cached_property
    def _sample(self) -> list[object]:
        rows = np.flatnonzero(self.filled)
        codes = self.cells.codes[rows[:: len(rows) // _SAMPLE + 1]]
        return [self.cells.distinct[code] for code in codes.tolist()]

    def equals(self, other: "Column") -> bool:
        def texts(cells: TextColumn) -> NDArray[np.object_]:
            shown = ["" if is_empty(cell) else str(cell) for cell in cells.distinct]
            return np.array(shown, object)[cells.codes]

        return bool((texts(self.cells) == texts(other.cells)).all())

    def determines(self, other: NDArray[np.generic]) -> bool:
        """Whether rows with the same cell here have the same value there."""
        pairs = pd.DataFrame({"own": self.cells.codes, "other": other}).drop_duplicates()
        return not pairs["own"].duplicated().any()


def joined(parts: list[Column], between: str) -> Column:
    """One column of the texts of several, in the place of the first."""
    cells = combined([part.cells for part in parts], lambda *texts: between.join(texts))
    return Column(parts[0].position, cells)


def combined(parts: list[TextColumn], join: Callable[..., object]) -> TextColumn:
    """The first column, with what `join` makes of each row's texts in all of them."""
    codes, kinds = pd.factorize(pd.MultiIndex.from_arrays([part.codes for part in parts]))
    texts = (
        [label(p.distinct[code]) for p, code in zip(parts, kind, strict=True)] for kind in kinds
    )
    return replace(parts[0], distinct=[join(*each) for each in texts], codes=codes)


def _is_date(cell: object) -> bool:
    return any(dates.read_date(cell)) or (dates.is_no_date(cell) and str(cell) != "0")


class Match:
    """The roles that a table's columns have been given so far.

    Attributes:
        given: the user's column for a role, or None where the user wants none read.
        found: the column of each role that has one.
    """

    def __init__(
        self, table: Table, schema: Schema, given: Mapping[str, str | None] | None, remarks: Remarks
    ) -> None:
        if not isinstance(given, Mapping | None):
            raise TypeError("columns must map roles to names, such as {'price': 'Fare'}.")
        self.schema, self.remarks = schema, remarks
        self.given = {
            role: str(n) if n not in ("", None) else None for role, n in (given or {}).items()
        }
        self.found: dict[str, Column] = {}
        self.reserved: set[int] = set()  # the positions of columns that have another use
        self.use(table)
        for role, name in self.given.items():
            if role not in schema.roles:
                raise ValueError(
                    f"{role!r} is not a role. The role comes first, and is one of "
                    f"{', '.join(schema.roles)}."
                )
            if name is not None:
                self.take(role, self.columns[table.find(name, f"the role {role}")])

    def use(self, table: Table) -> None:
        """Go on with other rows or cells in the same columns, which keep their roles."""
        self.table, self.columns = table, [Column(*each) for each in enumerate(table.columns)]
        self.found = {role: self.columns[column.position] for role, column in self.found.items()}

    def rewrite(self, column: Column, cells: TextColumn) -> None:
        self.use(self.table.with_cells(column.position, replace(cells, locate=column.cells.locate)))

    def take(self, role: str, column: Column) -> Column:
        self.table.cells(column.position)  # refuses a column that cannot be used
        self.found[role] = column
        return column

    def free(self) -> list[Column]:
        """The named columns that have no use yet."""
        used = self.reserved | {column.position for column in self.found.values()}
        return [column for column in self.columns if column.name and column.position not in used]

    def named(self, role: str) -> list[Column]:
        """The columns whose names say the role and whose contents allow it, the plainest first."""
        if role in self.given or role in self.found:
            return [self.found[role]] if role in self.found else []
        tiers = {column: self.schema.tier(role, column.name) for column in self.free()}
        holds = self.schema.roles[role].holds
        found = [c for c, tier in tiers.items() if tier is not None and c.holds(holds)]
        return sorted(found, key=lambda column: tiers[column] or 0)

    def pick(self, role: str, proof: Proof | None = None, needed: bool = False) -> Column | None:
        """Give a role its column, or ask. Without `needed`, a role may well have none."""
        if role in self.found or (role in self.given and not needed):
            return self.found.get(role)
        schema, named = self.schema, self.named(role)
        # A column that has another role's name is not taken for this one on its contents alone.
        others = [r for r in schema.roles if r != role and r not in self.found | self.given]
        spare = [
            column
            for column in self.free() * (role not in self.given)
            if column.holds(schema.roles[role].holds)
            and (column in named or all(schema.tier(r, column.name) is None for r in others))
        ]
        verdicts = {column: proof(column) if proof else None for column in spare}
        spare = [c for c in spare if verdicts[c] is None or verdicts[c]]
        named, proved = [c for c in named if c in spare], [c for c in spare if verdicts[c]]
        hinted = [c for c in spare if schema.hints(role, c.name) and c.filled.any()]
        named = [c for c in named if c in proved] or [c for c in named if c.filled.any()] or named
        best = [c for c in named if schema.tier(role, c.name) == schema.tier(role, named[0].name)]
        found = best or [c for c in proved if c in hinted] or proved or hinted
        found = [c for i, c in enumerate(found) if not any(map(c.equals, found[:i]))]
        if len(found) == 1 and (best or proved or needed):
            return self.take(role, found[0])
        if found or needed:
            self._ask(role, found, [c for c in spare if c.filled.any()], needed)
        return None

    def _ask(self, role: str, found: list[Column], spare: list[Column], needed: bool) -> None:
        names = [column.name for column in found or spare][:_MOST_ANSWERS]
        text = f"No column for {role} was found. {self.table.listing()}"
        if found:
            text = f"Column{'s' * (len(found) > 1)} {listing(quote(c.name) for c in found)} could "
            text += f"each be {role}." if len(found) > 1 else f"be {role}."
        if len(set(names)) < len(names):
            text += " Rename those that share a name."
        choices = [*(dict.fromkeys(names) or ["NAME"]), *[None] * (not needed)]
        self.remarks.ask(text, *(column_answer(role, name) for name in choices))

    def note(self) -> None:
        """Say which column was read as what, where its name does not, and which were not read."""
        renamed = [
            f"{quote(column.name)} as {role}"
            for role, column in sorted(self.found.items(), key=lambda pair: pair[1].position)
            if name_key(column.name) != name_key(role)
        ]
        if renamed:
            self.remarks.notes.append(f"Read {listing(renamed, 30)}.")
        if unread := [quote(column.name) for column in self.free()]:
            self.remarks.notes.append(f"Ignored columns: {listing(unread)}.")
