"""A `Pricer` as versioned JSON. It holds the sales and settings, and no posterior or code."""

import dataclasses
import datetime
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Struct

from jaxrm._core import writing
from jaxrm._core.problem import Problem
from jaxrm._core.type_aliases import Json
from jaxrm._files import limits
from jaxrm._files.axis import PeriodAxis
from jaxrm._files.history import SalesHistory
from jaxrm._pricing.ledger import COLUMNS, Ledger, Row, checked_rows, covariate_table

_FORMAT, _VERSION = "jaxrm-pricer", 3
_MAX_BYTES = 500_000_000
_REPLACE = "Nothing was written. Save to another file, or pass replace=True to discard that one"

_Positive = Annotated[int, Meta(ge=1)]


class _Header(Struct):
    format: str
    version: Any = None


class _Problem(Struct):
    prices: list[float]
    stock: int


class _Settings(Struct, omit_defaults=True):
    prices: list[float]
    elasticity: float | tuple[float, float] | None
    model: str | None
    problem: _Problem | None
    inference: str | None = None
    terms: dict[str, Any] = {}
    horizon: int | None = None
    past_prices: bool = False


class _Axis(Struct):
    periods: Annotated[int, Meta(ge=1, le=limits.MAX_PERIODS)]
    first_day: Annotated[int, Meta(ge=0)] | None = None
    days_per_period: _Positive = 1
    first_period: _Positive = 1


class _Rows(Struct, omit_defaults=True):
    season: list[str]
    period: list[int]
    price: list[float]
    sales: list[int]
    stock: list[int | None]
    exposure: list[float] | None = None


class _Covariates(Struct):
    seasons: list[str] = []
    values: dict[str, list[float | str]] = {}


class _File(_Header, kw_only=True):
    """Every version. What an earlier one lacks has a default."""

    origin: str | None = None
    settings: _Settings
    axis: _Axis
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    season_length: Literal["week", "month"] | None = None
    dates: dict[str, datetime.date] = {}
    covariates: _Covariates = msgspec.field(default_factory=_Covariates)
    rows: _Rows
    observed: list[Row] = []
    # Until version 2, which kept no order: by season, its last closed period and the stock then.
    closed: dict[str, tuple[int, int | None]] | msgspec.UnsetType = msgspec.UNSET


def write(path: Path, ledger: Ledger, settings: Json, *, replace: bool) -> None:
    """Write the ledger, after the rows that other copies of it have saved there."""
    with writing.locked(path):
        if not replace and path.exists() and path.stat().st_size:
            try:
                ledger = _with_stored(path, ledger)
            except ValueError as error:
                raise ValueError(f"{error}. {_REPLACE}") from None
        with writing.atomically(path) as file:
            file.write(msgspec.json.encode(_content(ledger, settings)) + b"\n")


def _with_stored(path: Path, ledger: Ledger) -> Ledger:
    stored = read(path)[0]
    if stored.origin != ledger.origin:
        if stored.lacking_from(ledger):
            raise ValueError(f"{path} holds another pricer, with sales that this one lacks")
        return ledger
    try:
        return stored.merged(ledger)
    except ValueError as error:
        raise ValueError(f"{path} and this pricer disagree: {error}") from None


def _content(ledger: Ledger, settings: Json) -> _File:
    start, own, table = ledger.start, ledger.problem, ledger.start.covariates
    rows = {
        name: start.rows[name].tolist() for name in (*COLUMNS, "exposure") if name in start.rows
    }
    rows["stock"] = [int(each) if each >= 0 else None for each in rows["stock"]]
    problem = None if own is None else _Problem(own.prices.tolist(), int(own.stock))
    return _File(
        _FORMAT,
        _VERSION,
        origin=ledger.origin,
        settings=_Settings(**settings, problem=problem),
        axis=_Axis(**dataclasses.asdict(start.axis)),
        notes=start.notes,
        warnings=start.warnings,
        date_order=start.date_order,  # type: ignore[arg-type]
        season_length=start.season_length,  # type: ignore[arg-type]
        dates=dict(start.dates),
        covariates=_Covariates(
            table.index.tolist() if len(table.columns) else [],
            {name: table[name].tolist() for name in table},
        ),
        rows=_Rows(**rows),
        observed=ledger.observed,
    )


def read(path: Path) -> tuple[Ledger, Json]:
    """The ledger, and settings that are still to be checked."""
    if path.stat().st_size > _MAX_BYTES:
        raise ValueError(f"{path} is over a saved Pricer's limit of {_MAX_BYTES:,} bytes")
    data = path.read_bytes().removeprefix(b"\xef\xbb\xbf")  # which some editors add
    try:
        header = msgspec.json.decode(data, type=_Header)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        header = _Header("")
    if header.format != _FORMAT:
        raise ValueError(f"{path} is not a file that Pricer.save wrote, or it was cut short")
    if header.version not in range(1, _VERSION + 1):
        raise ValueError(
            f"{path} has format version {header.version!r}, and this jaxrm reads versions 1 to "
            f"{_VERSION}; upgrade jaxrm"
        )
    try:
        content = msgspec.json.decode(data, type=_File)
        ledger = _ledger(content)
    except (msgspec.DecodeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None
    settings = msgspec.structs.asdict(content.settings)
    del settings["problem"]
    return ledger, settings


def _ledger(content: _File) -> Ledger:
    axis = PeriodAxis(**msgspec.structs.asdict(content.axis))
    rows = checked_rows(msgspec.structs.asdict(content.rows), axis.periods)
    if rows.duplicated(["season", "period", "price"]).any():
        raise ValueError("a season has two rows for one period and price")
    table = covariate_table(content.covariates.values, content.covariates.seasons)
    described = table.index.is_unique and rows["season"].isin(table.index).all()
    if len(table.columns) and not described:
        raise ValueError("each season needs its covariates once")
    own, problem = content.settings.problem, None
    if own is not None:
        problem = Problem(prices=own.prices, periods=axis.periods, stock=own.stock)
    elif rows.empty:
        raise ValueError("it has neither rows nor a problem")
    kept = ("notes", "warnings", "dates", "date_order", "season_length")
    start = SalesHistory(rows, axis, covariates=table, **{n: getattr(content, n) for n in kept})
    ledger = Ledger(start, problem, content.origin)
    for season, (period, stock) in (content.closed or {}).items():
        ledger.record(Row(season, period, None, 0, stock))
    for row in content.observed:
        ledger.record(row)
    return ledger
