"""A `Pricer` as versioned JSON. It holds the sales and settings, and loading fits them again."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxrm._core import checks, writing
from jaxrm._files import limits
from jaxrm._files.axis import PeriodAxis
from jaxrm._files.reader import SalesHistory

_FORMAT, _VERSION = "jaxrm-pricer", 1
_MAX_BYTES = 500_000_000
COLUMNS = ("season", "period", "price", "sales", "stock")

Closed = dict[str, tuple[int, int | None]]  # by season: its last closed period, and the stock then


def checked_rows(columns: dict[str, Any], periods: int) -> pd.DataFrame:
    """Rows in the reader's form, from lists. A stock of None is unknown."""
    if not all(isinstance(name, str) and name for name in columns["season"]):
        raise ValueError("a season needs a name")
    known = np.array([each is not None for each in columns["stock"]], bool)
    stock = np.full(len(known), np.nan)
    given = [each for each in columns["stock"] if each is not None]
    stock[known] = checks.whole_array("stock", given, limits.MAX_COUNT)
    rows = pd.DataFrame(
        {
            "season": pd.Series(columns["season"], dtype=str),
            "period": checks.whole_array("period", columns["period"], periods).astype(np.int64),
            "price": checks.numeric_array("price", columns["price"]),
            "sales": checks.whole_array("sales", columns["sales"], limits.MAX_COUNT).astype(
                np.int64
            ),
            "stock": stock,
        }
    )
    if (rows["period"] < 1).any() or (rows["price"] <= 0).any() or (rows["sales"] > stock).any():
        raise ValueError("periods and prices must be above 0, and sales at most the stock")
    return rows.assign(sold_out=rows["sales"] == stock)


def write(path: Path, history: SalesHistory, settings: dict[str, Any], closed: Closed) -> None:
    rows = {name: history.rows[name].tolist() for name in COLUMNS}
    rows["stock"] = [None if np.isnan(each) else int(each) for each in rows["stock"]]
    content = {
        "format": _FORMAT,
        "version": _VERSION,
        "settings": settings,
        "axis": dataclasses.asdict(history.axis),
        "closed": closed,
        "notes": history.notes,
        "warnings": history.warnings,
        "rows": rows,
    }
    writing.write_text(path, json.dumps(content, allow_nan=False) + "\n")


def read(path: Path) -> tuple[SalesHistory, dict[str, Any], Closed]:
    if path.stat().st_size > _MAX_BYTES:
        raise ValueError(f"{path} is over a saved Pricer's limit of {_MAX_BYTES:,} bytes")
    try:
        content = json.loads(path.read_bytes())
    except (ValueError, RecursionError):
        content = None
    if not isinstance(content, dict) or content.get("format") != _FORMAT:
        raise ValueError(f"{path} is not a file that Pricer.save wrote, or it was cut short")
    if content.get("version") != _VERSION:
        raise ValueError(
            f"{path} has format version {content.get('version')!r}, and this jaxrm reads version "
            f"{_VERSION}; upgrade jaxrm"
        )
    try:
        axis = PeriodAxis(**content["axis"])
        checks.whole_number("periods", axis.periods, most=limits.MAX_PERIODS)
        checks.whole_number("days_per_period", axis.days_per_period)
        checks.whole_number("first_day", axis.first_day or 0, least=0)
        notes, warnings = (tuple(map(str, content[key])) for key in ("notes", "warnings"))
        rows = checked_rows(content["rows"], axis.periods)
        if rows.duplicated(["season", "period"]).any():
            raise ValueError("a season has two rows for one period")
        history = SalesHistory(rows, axis, notes, warnings)
        closed = {
            name: (
                checks.whole_number("period", period, most=axis.periods),
                None if stock is None else checks.whole_number("stock", stock, least=0),
            )
            for name, (period, stock) in dict(content["closed"]).items()
        }
        settings = {
            key: content["settings"][key] for key in ("prices", "elasticity", "model", "problem")
        }
    except (KeyError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is damaged: {cause}") from None
    return history, settings, closed
