"""The store's file: SQLite, read into memory and replaced whole. Tables are compressed JSON."""

import contextlib
import sqlite3
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path

import msgspec
import pandas as pd

from jaxrm._core import writing
from jaxrm._files.bookings.records import COLUMNS, last_activity
from jaxrm._pricing.calendar import merging

FORMAT = 2
_APPLICATION = 0x6A78726D  # "jxrm"
RATES = ("product", "date", "price")


class StoredRun(msgspec.Struct, kw_only=True):
    """One run of the calendar. Days are ordinals, with 0001-01-01 as day 1."""

    as_of: int = 0
    stated: bool = True  # otherwise `as_of` was the last day with activity
    rates: bytes = b""
    undone: bool = False
    # The export, if the run had one.
    source: str = ""
    rows: int = 0
    last_activity: int = 0
    exported_on: int = 0  # that day, or the as-of date if it was stated and is later
    filtered: bool = False
    snapshots: bool = False
    new_rows: bytes = b""  # the rows that no earlier export had; all runs' make one pool
    steps: bytes = b""  # the differences between its rows' places in the pool
    added: int = 0
    changed: int = 0
    cancelled: int = 0
    removed: int = 0


_FIELDS = StoredRun.__struct_fields__


def pack(table: pd.DataFrame) -> bytes:
    return zlib.compress(msgspec.json.encode({name: table[name].tolist() for name in table}))


def unpack(blobs: Iterable[bytes], columns: Sequence[str]) -> pd.DataFrame:
    """Several packed tables, one under another."""
    try:
        parts = [msgspec.json.decode(zlib.decompress(blob)) for blob in blobs if blob]
        joined = {name: [cell for part in parts for cell in part[name]] for name in columns}
        return merging.typed(pd.DataFrame(joined))
    except (zlib.error, msgspec.DecodeError, KeyError) as error:
        raise ValueError(f"the store is damaged ({error}); restore a copy of it") from None


def write(path: Path, runs: Sequence[StoredRun], bookings: pd.DataFrame) -> None:
    """The bookings follow from the runs. They are kept so that a morning need not replay all."""
    with contextlib.closing(sqlite3.connect(":memory:", isolation_level=None)) as memory:
        memory.executescript(
            f"PRAGMA application_id = {_APPLICATION}; PRAGMA user_version = {FORMAT};"
            f"CREATE TABLE runs ({', '.join(_FIELDS)}); CREATE TABLE derived (bookings)"
        )
        rows = map(msgspec.structs.astuple, runs)
        memory.executemany(f"INSERT INTO runs VALUES ({', '.join('?' * len(_FIELDS))})", rows)
        memory.execute("INSERT INTO derived VALUES (?)", [pack(bookings)])
        with writing.atomically(path) as file:
            file.write(memory.serialize())


def read(path: Path) -> tuple[list[StoredRun], pd.DataFrame | None]:
    """The runs, and the bookings if the file has them ready. No file is an empty store."""
    if not path.exists():
        return [], None
    try:
        with contextlib.closing(sqlite3.connect(path.resolve())) as file:
            file.execute("PRAGMA trusted_schema = OFF")
            return _read_any_format(file, path)
    except (sqlite3.Error, msgspec.ValidationError) as error:
        raise ValueError(f"cannot use {path} as a store ({error}); it was left as it was") from None


def _read_any_format(
    file: sqlite3.Connection, path: Path
) -> tuple[list[StoredRun], pd.DataFrame | None]:
    application, version, tables = file.execute(
        "SELECT *, (SELECT count(*) FROM sqlite_master) "
        "FROM pragma_application_id, pragma_user_version"
    ).fetchone()
    if (application, version, tables) == (0, 0, 0):
        return [], None
    if application != _APPLICATION:
        raise ValueError(f"{path} is another program's database, not a jaxrm store")
    if version == 1:
        return _runs_of_format_1(file), None
    if version != FORMAT:
        raise ValueError(f"{path} has store format {version}, not {FORMAT}; upgrade jaxrm")
    rows = file.execute(f"SELECT {', '.join(_FIELDS)} FROM runs ORDER BY rowid")
    runs = [
        msgspec.convert(dict(zip(_FIELDS, row, strict=True)), StoredRun, strict=False)
        for row in rows
    ]
    blobs = [blob for (blob,) in file.execute("SELECT bookings FROM derived")]
    return runs, unpack(blobs, list(merging.no_bookings()))


def _runs_of_format_1(file: sqlite3.Connection) -> list[StoredRun]:
    """That format kept no exports. Its bookings become one, and each morning's rates a run."""

    def table(name: str, columns: Sequence[str]) -> pd.DataFrame:
        rows = file.execute(f"SELECT {', '.join(columns)} FROM {name}").fetchall()
        return merging.typed(pd.DataFrame(rows, columns=list(columns)))

    bookings, runs = table("bookings", COLUMNS), []
    if count := len(bookings):
        day, steps = last_activity(bookings), pd.DataFrame({"step": [0] + [1] * (count - 1)})
        run = StoredRun(as_of=day, source="(a store of format 1)", rows=count, added=count)
        run.new_rows, run.steps = pack(bookings), pack(steps)
        run.last_activity = run.exported_on = day
        runs.append(run)
    for day, rates in table("rates", ("as_of", *RATES)).groupby("as_of"):
        runs.append(StoredRun(as_of=int(str(day)), rates=pack(rates[list(RATES)])))
    return runs
