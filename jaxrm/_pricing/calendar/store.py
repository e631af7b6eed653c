"""The memory between mornings: bookings and recommended rates in one SQLite file."""

import contextlib
import hashlib
import sqlite3
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from jaxrm._core import writing
from jaxrm._files.bookings import records
from jaxrm._files.cells import Remarks, plural, quote

FORMAT = 1
_APPLICATION = 0x6A78726D  # "jxrm"
_WAIT_SECONDS = 600
_COLUMNS = (*records.COLUMNS, "exported_on")
# Dates are day ordinals, with 0001-01-01 as day 1.
_SCHEMA = (
    "CREATE TABLE bookings (id TEXT NOT NULL, product TEXT NOT NULL, booked_on INTEGER NOT NULL, "
    "arrival INTEGER NOT NULL, nights INTEGER NOT NULL, price REAL NOT NULL, "
    "quantity INTEGER NOT NULL, cancelled_on INTEGER NOT NULL, exported_on INTEGER NOT NULL)",
    "CREATE TABLE rates (as_of INTEGER NOT NULL, product TEXT NOT NULL, date INTEGER NOT NULL, "
    "price REAL, PRIMARY KEY (as_of, product, date)) WITHOUT ROWID",
    "CREATE TABLE last_export (digest TEXT NOT NULL)",
    f"PRAGMA application_id = {_APPLICATION}",
    f"PRAGMA user_version = {FORMAT}",
)


class Store:
    """A store inside its one transaction. Get it from `opened`."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection

    def bookings(self) -> pd.DataFrame:
        """With `exported_on`, the day of the export that each row came from."""
        stored = self._read(f"SELECT rowid, {', '.join(_COLUMNS)} FROM bookings")
        kinds = dict.fromkeys(_COLUMNS, "int64") | {"id": "str", "product": "str"}
        return stored.set_index("rowid").astype(kinds | {"price": "float64"})

    def merge(self, export: pd.DataFrame, day: int, remarks: Remarks) -> None:
        """Take in an export made on `day`. It replaces rows of its own products only: those with
        its ids or, where either side has none, its arrival dates. Rows of a later export stay."""
        export = export.astype({"id": "str", "product": "str"}).assign(exported_on=day)
        digest = hashlib.sha256(pd.util.hash_pandas_object(export, index=False).to_numpy())
        stored = self.bookings()
        if len(stored) and (stored["product"] == "").all() != (export["product"] == "").all():
            raise ValueError(
                "only one of the export and the store names products, so rooms could be counted "
                "twice; read the product column as before, or start a new store"
            )
        stored = stored[stored["product"].isin(export["product"].unique())]
        by_id = (stored["id"] != "") & (export["id"] != "").any()
        covered, newer = _within(stored, export, "arrival"), stored["exported_on"] > day
        matched = (by_id & stored["id"].isin(export["id"])) | (~by_id & covered)
        outdated = export["id"].isin(stored["id"][by_id & newer])
        outdated |= _within(export, stored[~by_id & newer], "arrival")
        vanished = by_id & covered & ~matched & ~newer & _within(stored, export, "booked_on")
        vanished &= stored["cancelled_on"] == records.NEVER
        if outdated.any():
            remarks.warnings.append(
                f"The store has a later export than this one of {records.as_date(day)}, so "
                f"{plural(outdated.sum(), 'row')} of this one went unused. If it is the newer, "
                "give its date with --as-of."
            )
        if vanished.any():
            remarks.warnings.append(
                f"This export lacks {plural(vanished.sum(), 'live booking')} that the store has "
                f"for its dates, such as {quote(stored['id'][vanished].min())}. They still count "
                "as live; if they were cancelled, export cancelled bookings too."
            )
        run, key = self._connection.executemany, (digest.hexdigest(),)
        if self._connection.execute("SELECT digest FROM last_export").fetchall() == [key]:
            return
        export = _date_cancellations(export[~outdated], stored[by_id], day)
        run("DELETE FROM bookings WHERE rowid = ?", zip(stored.index[matched & ~newer].tolist()))
        rows = zip(*(export[column].tolist() for column in _COLUMNS), strict=True)
        run("INSERT INTO bookings VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", rows)
        self._connection.execute("DELETE FROM last_export")
        self._connection.execute("INSERT INTO last_export VALUES (?)", key)

    def rates_before(self, day: int) -> pd.DataFrame:
        """What earlier mornings recommended, as a rate history."""
        query = "SELECT product, date, as_of + 1 AS start, price FROM rates WHERE as_of < ?"
        return self._read(query, day).astype({"date": "int64", "start": "int64", "price": float})

    def record(self, day: int, rates: pd.DataFrame, remarks: Remarks) -> None:
        """Keep the product, date and price of each row, in place of any from the same day."""
        if self._connection.execute("SELECT 1 FROM rates WHERE as_of > ?", [day]).fetchone():
            remarks.notes.append("These rates were not recorded: the store has a later morning's.")
            return
        prices = [None if np.isnan(price) else price for price in rates["price"].tolist()]
        self._connection.executemany(
            "INSERT INTO rates VALUES (?, ?, ?, ?) ON CONFLICT (as_of, product, date) "
            "DO UPDATE SET price = excluded.price WHERE price IS NOT excluded.price",
            zip([day] * len(prices), rates["product"], rates["date"].tolist(), prices, strict=True),
        )

    def _read(self, query: str, *values: int) -> pd.DataFrame:
        cursor = self._connection.execute(query, values)
        return pd.DataFrame(cursor.fetchall(), columns=[each[0] for each in cursor.description])


def _within(rows: pd.DataFrame, others: pd.DataFrame, column: str) -> pd.Series:
    """Which rows lie in the range that the others span. None do if there are no others."""
    return rows[column].between(others[column].min(), others[column].max())


def _date_cancellations(export: pd.DataFrame, stored: pd.DataFrame, day: int) -> pd.DataFrame:
    """A cancellation without a date gets the day on which a booking known to be live was gone."""
    before = export["id"].map(stored.groupby("id")["cancelled_on"].min())
    first_seen = before.replace(records.NEVER, day).fillna(records.UNDATED).astype("int64")
    dated = export["cancelled_on"].where(export["cancelled_on"] != records.UNDATED, first_seen)
    return export.assign(cancelled_on=dated)


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Store]:
    """One transaction, kept whole or not at all. A second writer waits for it to end."""
    writing.check_writable(path)
    try:
        connection = sqlite3.connect(path.resolve(), timeout=_WAIT_SECONDS, isolation_level=None)
        with contextlib.closing(connection):  # closing without a commit rolls back
            connection.execute("PRAGMA trusted_schema = OFF")
            connection.execute("BEGIN IMMEDIATE")
            _check_format(connection, path)
            yield Store(connection)
            connection.execute("COMMIT")
    except sqlite3.Error as error:
        raise ValueError(f"cannot use {path} as a store ({error}); it was left as it was") from None


def _check_format(connection: sqlite3.Connection, path: Path) -> None:
    application, version, tables = (
        connection.execute(query).fetchone()[0]
        for query in (
            "PRAGMA application_id",
            "PRAGMA user_version",
            "SELECT count(*) FROM sqlite_master",
        )
    )
    if (application, version, tables) == (0, 0, 0):
        for statement in _SCHEMA:
            connection.execute(statement)
    elif application != _APPLICATION:
        raise ValueError(f"{path} is another program's database, not a jaxrm store")
    elif version != FORMAT:
        raise ValueError(f"{path} has store format {version}, not {FORMAT}; upgrade jaxrm")
