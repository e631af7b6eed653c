"""A `Pricer` as versioned JSON. It holds the sales and settings, and loading fits them again."""

import contextlib
import dataclasses
import datetime
import json
import os
import sqlite3
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxrm._core import checks, writing
from jaxrm._core.problem import Problem
from jaxrm._core.untyped import Json, Keywords
from jaxrm._files import flags, limits
from jaxrm._files.axis import PeriodAxis
from jaxrm._files.history import SalesHistory
from jaxrm._pricing.ledger import Ledger, Row, checked_rows, covariate_table

_FORMAT, _VERSION = "jaxrm-pricer", 2
_MAX_BYTES = 500_000_000
_SETTINGS, _LATER_SETTINGS = ("prices", "elasticity", "model"), ("inference", "terms")
_CHOICES = ("date_order", "season_length")
_PATIENCE = 600  # seconds to wait for another writer, where the wait needs a limit
_REPLACE = "Save to another file, or pass replace=True to discard what that one holds"


class NotAPricer(ValueError):
    """The file holds no saved pricer of any version."""


def write(path: Path, ledger: Ledger, settings: Json, *, replace: bool, used_before: bool) -> None:
    """Write the ledger, with the rows that other copies of it have saved there.

    An unrelated pricer is replaced, unless it took the place of one that this writer had used.
    """
    writing.check_writable(path)
    with _locked(path.resolve()):
        stored = None
        if not replace and path.exists():
            with contextlib.suppress(NotAPricer):
                stored = _read_before_writing(path)
        if stored is not None and stored.origin == ledger.origin:
            try:
                ledger = ledger.merged(stored)
            except ValueError as error:
                raise ValueError(
                    f"{path} and this pricer disagree: {error}. Nothing was written. {_REPLACE}"
                ) from None
        elif stored is not None and used_before:
            raise ValueError(f"another writer has put other sales in {path}. {_REPLACE}")
        writing.write_text(path, json.dumps(_content(ledger, settings), allow_nan=False) + "\n")


def _read_before_writing(path: Path) -> Ledger:
    try:
        return read(path)[0]
    except NotAPricer:
        raise
    except ValueError as error:
        raise ValueError(f"{error}. {_REPLACE}") from None


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Keep other writers out. The system drops either kind of lock if the process is killed."""
    with contextlib.ExitStack() as held:
        try:
            import fcntl

            # The folder is locked, since the file itself is replaced.
            folder = os.open(path.parent, os.O_RDONLY)
            held.callback(os.close, folder)
            fcntl.flock(folder, fcntl.LOCK_EX)
        except (ImportError, OSError):  # Windows, and some network file systems
            beside = sqlite3.connect(path.with_name(f".{path.name}.lock"), timeout=_PATIENCE)
            held.callback(beside.close)
            beside.execute("BEGIN EXCLUSIVE")
        yield


def _content(ledger: Ledger, settings: Json) -> Json:
    history, own = ledger.history(), ledger.problem
    rows = {name: history.rows[name].tolist() for name in Row._fields}
    rows["stock"] = [None if np.isnan(each) else int(each) for each in rows["stock"]]
    kept = {name: settings[name] for name in _SETTINGS}
    kept["problem"] = own and {"prices": own.prices.tolist(), "stock": int(own.stock)}
    table = history.covariates
    return {
        "format": _FORMAT,
        "version": _VERSION,
        "origin": ledger.origin,
        "settings": kept | {name: settings[name] for name in _LATER_SETTINGS if settings[name]},
        "axis": dataclasses.asdict(history.axis),
        "closed": ledger.closed,
        "notes": history.notes,
        "warnings": history.warnings,
        "date_order": history.date_order,
        "season_length": history.season_length,
        "dates": {name: date.isoformat() for name, date in history.dates.items()},
        "covariates": {
            "seasons": table.index.tolist() if len(table.columns) else [],
            "values": {name: table[name].tolist() for name in table},
        },
        "rows": rows,
    }


def read(path: Path) -> tuple[Ledger, Json]:
    """The ledger, and settings that are still to be checked."""
    if path.stat().st_size > _MAX_BYTES:
        raise ValueError(f"{path} is over a saved Pricer's limit of {_MAX_BYTES:,} bytes")
    try:
        content = json.loads(path.read_bytes())
    except (ValueError, RecursionError):
        content = None
    if not isinstance(content, dict) or content.get("format") != _FORMAT:
        raise NotAPricer(f"{path} is not a file that Pricer.save wrote, or it was cut short")
    if content.get("version") not in range(1, _VERSION + 1):
        raise ValueError(
            f"{path} has format version {content.get('version')!r}, and this jaxrm reads versions "
            f"1 to {_VERSION}; upgrade jaxrm"
        )
    if content["version"] == 1:
        none: Json = {"seasons": [], "values": {}}
        content |= dict.fromkeys(("origin", *_CHOICES)) | {"dates": {}, "covariates": none}
    try:
        settings = {name: content["settings"][name] for name in _SETTINGS}
        settings |= {name: content["settings"].get(name) for name in _LATER_SETTINGS}
        return _ledger(content), settings
    except (KeyError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is damaged: {cause}") from None


def _ledger(content: Json) -> Ledger:
    axis = PeriodAxis(**content["axis"])
    checks.whole_number("periods", axis.periods, most=limits.MAX_PERIODS)
    checks.whole_number("days_per_period", axis.days_per_period)
    checks.whole_number("first_day", axis.first_day or 0, least=0)
    notes, warnings = (tuple(map(str, content[key])) for key in ("notes", "warnings"))
    rows = checked_rows(content["rows"], axis.periods)
    if rows.duplicated(["season", "period"]).any():
        raise ValueError("a season has two rows for one period")
    table = covariate_table(dict(content["covariates"]["values"]), content["covariates"]["seasons"])
    described = table.index.is_unique and rows["season"].isin(table.index).all()
    if len(table.columns) and not described:
        raise ValueError("each season needs its covariates once")
    dates = {name: datetime.date.fromisoformat(day) for name, day in dict(content["dates"]).items()}
    chosen: Keywords = {
        name: content[name] and checks.one_of(name, content[name], flags.CHOICES[name])
        for name in _CHOICES
    }
    closed = {
        name: (
            checks.whole_number("period", period, most=axis.periods),
            None if stock is None else checks.whole_number("stock", stock, least=0),
        )
        for name, (period, stock) in dict(content["closed"]).items()
    }
    own, problem = content["settings"]["problem"], None
    if own is not None:
        problem = Problem(prices=own["prices"], periods=axis.periods, stock=own["stock"])
    elif rows.empty:
        raise ValueError("it has neither rows nor a problem")
    history = SalesHistory(rows, axis, notes, warnings, table, dates, **chosen)
    origin = checks.instance("origin", content["origin"], str | None, "text")
    return Ledger(history, problem, closed, origin)
