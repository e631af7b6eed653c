"""The memory between mornings. Runs are only added, and the bookings are derived from them."""

import contextlib
import datetime
import itertools
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import msgspec
import numpy as np
import pandas as pd

from jaxrm._core import checks, writing
from jaxrm._files.bookings.records import COLUMNS, Export, as_date, last_activity
from jaxrm._files.cells import Remarks, plural, quote
from jaxrm._files.questions import Question, Unclear
from jaxrm._pricing.calendar import merging, store_file
from jaxrm._pricing.calendar.merging import Changes
from jaxrm._pricing.calendar.store_file import RATES, StoredRun, pack, unpack


class Store:
    """The file in which `Pricer.calendar(..., store=path)` keeps its runs."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = writing.as_path("store", path)
        if not self.path.is_file():
            raise ValueError(f"there is no store at {self.path}")

    def runs(self) -> pd.DataFrame:
        """A row for each run, by its number: its export, and the bookings that it then changed."""
        runs = store_file.read(self.path)[0]
        names = ["as_of", "source", "rows", *Changes._fields, "undone"]
        table = pd.DataFrame(
            [[getattr(run, name) for name in names] for run in runs], columns=names
        )
        table["as_of"] = table["as_of"].map(as_date)
        return table.set_axis(pd.RangeIndex(1, len(runs) + 1, name="run"))

    def undo(self, run: int) -> str:
        """Leave the store as if this run had never been made, and say what that changed."""
        with opened(self.path) as memory:
            return memory.undo(checks.whole_number("run", run))


class Memory:
    """A store's content, and the run that is being added to it. Get it from `opened`."""

    def __init__(self, path: Path, as_of: int | None, what_if: bool) -> None:
        self._path, self._what_if = path, what_if
        self._run = StoredRun(as_of=as_of or 0, stated=as_of is not None)
        self._runs, derived = store_file.read(path)
        self._bookings = _derive(self._runs)[0] if derived is None else derived

    def export(self) -> Export:
        """All that the exports say, as if it were one."""
        snapshots = any(run.snapshots and not run.undone for run in (*self._runs, self._run))
        return Export(self._bookings[list(COLUMNS)], snapshots=snapshots)

    def add(self, export: Export, remarks: Remarks, same_property: bool = False) -> None:
        rows, before, run = merging.typed(export.rows), self._bookings, self._run
        run.source, run.rows = export.source, len(rows)
        if len(before):
            _check_fit(self.export(), export._replace(rows=rows), same_property)
        run.filtered, run.snapshots = export.filtered, export.snapshots
        run.last_activity = last_activity(rows)
        run.exported_on = max(run.as_of, run.last_activity)
        self._check_not_future(run.exported_on)
        run.new_rows, run.steps = _pooled(rows, self._runs)

        runs = [*self._runs, run]
        *earlier, (last, day) = _in_order(runs)
        if last == len(runs) and earlier == _in_order(self._runs):
            self._bookings, lacked = merging.merge(before, rows, day, last, run.filtered)
        else:
            self._bookings, lacked = _derive(runs)
        made = merging.changes(before, self._bookings)
        run.added, run.changed, run.cancelled, run.removed = made
        remarks.notes.append(f"In the store, this export {_in_words(made)}.")
        if last != len(runs):
            if unused := sum(merging.changes(self._bookings, rows)[1:3]):
                remarks.warnings.append(
                    f"The store has a later export than this one of {as_date(run.exported_on)}, "
                    f"so {plural(unused, 'row')} of this one went unused. If it is the newer, "
                    "give its date as the as-of date."
                )
        elif len(lacked):
            first = lacked.iloc[0]
            remarks.warnings.append(
                f"This export lacks {plural(len(lacked), 'live booking')} that the store has for "
                f"its dates, such as {quote(first['id']) if first['id'] else 'one'} arriving on "
                f"{as_date(first['arrival'])}. They still count; if they were cancelled, export "
                "cancelled bookings too."
            )

    def rates_before(self, day: int) -> pd.DataFrame:
        """What earlier mornings recommended, in order: product, date, price, and its first day."""
        parts = [
            unpack([run.rates for run in runs], RATES)
            .drop_duplicates(["product", "date"], keep="last")
            .assign(start=as_of + 1)
            for as_of, runs in itertools.groupby(_mornings(self._runs), lambda run: run.as_of)
            if as_of < day
        ]
        rates = pd.concat([unpack([], [*RATES, "start"]), *parts], ignore_index=True)
        return rates[["product", "date", "start", "price"]]

    def record(self, day: int, rates: pd.DataFrame, remarks: Remarks) -> None:
        """End the run, with the product, date (an ordinal) and price of each rate."""
        if self._what_if:
            remarks.notes.append("This was a what-if: the store is as it was.")
            return
        self._check_not_future(day)
        run = self._run
        run.as_of, run.rates = day, pack(merging.typed(rates[list(RATES)]))
        if not (self._runs and _repeats(run, self._runs[-1])):
            self._runs.append(run)
            store_file.write(self._path, self._runs, self._bookings)
        remarks.notes.append(f"The store has this as run {len(self._runs)}.")
        if _mornings(self._runs)[-1].as_of > day:
            remarks.notes.append("Its rates do not count as posted: there is a later morning's.")

    def undo(self, number: int) -> str:
        if number > len(self._runs) or self._runs[number - 1].undone:
            raise ValueError(f"{self._path} has no run {number} that can be undone")
        self._runs[number - 1].undone = True
        before, self._bookings = self._bookings, _derive(self._runs)[0]
        store_file.write(self._path, self._runs, self._bookings)
        return f"Undoing run {number} {_in_words(merging.changes(before, self._bookings))}."

    def _check_not_future(self, day: int) -> None:
        if day > datetime.date.today().toordinal() + 1 and not self._what_if:  # + 1: time zones
            raise ValueError(
                f"this run is dated {as_date(day)}, which is in the future, so the store was left "
                "as it was. Mend the as-of date or the export's last date, or make it a what-if"
            )


@contextlib.contextmanager
def opened(path: Path, as_of: int | None = None, what_if: bool = False) -> Iterator[Memory]:
    """Other writers wait, and the file changes together with any that are written inside."""
    with contextlib.nullcontext() if what_if else writing.locked(path):
        yield Memory(path, as_of, what_if)


def _check_fit(stored: Export, export: Export, same_property: bool) -> None:
    named = [(each.rows["product"] != "").any() for each in (stored, export)]
    if named[0] != named[1] or stored.snapshots != export.snapshots:
        what = "names products" if named[0] != named[1] else "holds snapshots of rooms on the books"
        raise ValueError(
            f"only one of the export and the store {what}, so rooms could be counted twice; "
            "export and read it as before, or start a new store"
        )
    if not same_property and (sign := merging.foreign_sign(stored.rows, export.rows)):
        doubt = (
            f"This export looks like another property's: {sign}. Give each property its own "
            "store, or say that these are more of this one's bookings."
        )
        raise Unclear([Question(doubt, ({"same_property": True},))])


def _pooled(rows: pd.DataFrame, runs: Sequence[StoredRun]) -> tuple[bytes, bytes]:
    """An export as a run keeps it. Most of a daily export's rows are those of the day before."""
    pool = unpack([run.new_rows for run in runs], COLUMNS)
    both = pd.concat([pool, rows], ignore_index=True)
    group = both.groupby(list(COLUMNS), sort=False).ngroup().to_numpy()
    is_new = ~both.duplicated().to_numpy() | (both.index < len(pool))
    _, first = np.unique(group[is_new], return_index=True)
    steps = np.diff(first[group[len(pool) :]], prepend=0)
    return pack(rows[is_new[len(pool) :]]), pack(pd.DataFrame({"step": steps}))


def _repeats(run: StoredRun, last: StoredRun) -> bool:
    same = ("as_of", "rates", "undone", "steps", "exported_on", "filtered")
    return all(getattr(run, name) == getattr(last, name) for name in same)


def _in_order(runs: Sequence[StoredRun]) -> list[tuple[int, int]]:
    """The number and the day of each export that counts, oldest first.

    An as-of date may be mistyped, so it brings its own export forward and holds no other back.
    """
    order: list[int] = []
    for index, run in enumerate(runs):
        if run.steps and not run.undone:
            place = len(order)
            while place and runs[order[place - 1]].last_activity > run.exported_on:
                place -= 1
            order.insert(place, index)
    stated = itertools.accumulate((runs[index].exported_on for index in reversed(order)), min)
    days = reversed(list(stated))
    return [(i + 1, max(day, runs[i].last_activity)) for i, day in zip(order, days, strict=True)]


def _derive(runs: Sequence[StoredRun]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Replay the exports. Returns what `merging.merge` does for the last."""
    pool = unpack([run.new_rows for run in runs], COLUMNS)
    bookings = lacked = merging.no_bookings()
    for number, day in _in_order(runs):
        run = runs[number - 1]
        rows = pool.iloc[unpack([run.steps], ["step"])["step"].cumsum()].reset_index(drop=True)
        bookings, lacked = merging.merge(bookings, rows, day, number, run.filtered)
    return bookings, lacked


def _mornings(runs: Sequence[StoredRun]) -> list[StoredRun]:
    """The runs whose rates count as posted, in order of their days.

    One that is dated before another is a look back, unless it brought an export and used all that
    was known. Then it is the later dates that were mistyped.
    """
    mornings: list[StoredRun] = []
    known = exported = 0
    for run in (run for run in runs if not run.undone):
        known, exported = max(known, run.last_activity), max(exported, run.exported_on)
        if not run.stated:  # its day may have come from an export that is now undone
            run = msgspec.structs.replace(run, as_of=min(run.as_of, exported))
        if run.steps and run.as_of >= known:
            mornings = [each for each in mornings if each.as_of <= run.as_of]
        if run.rates and not (mornings and mornings[-1].as_of > run.as_of):
            mornings.append(run)
    return mornings


def _in_words(made: Changes) -> str:
    return (
        f"added {plural(made.added, 'booking')}, changed {made.changed:,}, "
        f"cancelled {made.cancelled:,} and removed {made.removed:,}"
    )
