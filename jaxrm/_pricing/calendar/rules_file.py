"""Read the seller's rules from TOML, or from a mapping with the same content."""

import datetime
import math
import os
import tomllib
from collections.abc import Mapping
from typing import Annotated, Any, TypeVar

import msgspec
import numpy as np

from jaxrm._core import checks, writing
from jaxrm._core.type_aliases import Json
from jaxrm._files.bookings.records import NEVER, as_day
from jaxrm._files.cells import quote
from jaxrm._pricing import shares
from jaxrm._pricing.calendar.rules import Rule, Rules

LONGEST_STAY = 7  # nights that are planned together
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_MAX_BYTES, _MAX_EVENTS = 1_000_000, 40

Item = TypeVar("Item")
Amount = Annotated[float, msgspec.Meta(ge=0, le=1e15)]
Price = Annotated[float, msgspec.Meta(gt=0)]
Day = Any  # a date or its text, which `as_day` checks


class _Table(msgspec.Struct, forbid_unknown_fields=True, kw_only=True):
    name: str | int | None = None
    date: Day = None
    dates: Day = None
    first: Day = msgspec.field(default=None, name="from")
    last: Day = msgspec.field(default=None, name="to")
    weekdays: str | list[str] | None = None
    product: str | int | None = None


class _Limit(_Table):
    floor: Amount | None = None
    ceiling: Price | None = None


class _Override(_Table):
    price: Price | None = None
    change: float | str | None = None


class _Event(_Table):
    lift: Annotated[str, msgspec.Meta(pattern="%$")] | None = None


class _File(msgspec.Struct, forbid_unknown_fields=True):
    floor: Amount | None = None
    ceiling: Price | None = None
    endings: Amount | list[Amount] = []
    max_change: float | str | None = None
    longest_min_stay: Annotated[int, msgspec.Meta(ge=1, le=LONGEST_STAY)] = Rules.longest_min_stay
    supplements: dict[str, float | str] = {}
    limit: _Limit | list[_Limit] = []
    override: _Override | list[_Override] = []
    event: _Event | list[_Event] = []
    closed: _Table | list[_Table] = []
    open: _Table | list[_Table] = []


def read_rules(source: str | os.PathLike[str] | Json | None) -> Rules:
    if source is None:
        return Rules()
    if isinstance(source, Mapping):
        return _parse(source)
    path = writing.as_path("rules", source)
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
        if len(data) > _MAX_BYTES:
            raise ValueError(f"it is over the limit of {_MAX_BYTES:,} bytes")
        if not (content := tomllib.loads(data.decode("utf-8-sig"))):
            raise ValueError("it holds no rule. Was it saved? To price with none, leave it out")
        return _parse(content)
    except OSError as error:
        raise ValueError(f"cannot read the rules file {path}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise ValueError(f"in the rules file {path}: {error}") from None


def _plain(value: object) -> object:
    """For what Python callers pass: other mappings, and NumPy's numbers and pandas' dates."""
    if isinstance(value, datetime.date):
        return datetime.date.fromordinal(value.toordinal())
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    raise ValueError(f"a rule cannot hold {value!r}")


def _parse(content: Json) -> Rules:
    try:
        plain = msgspec.to_builtins(content, builtin_types=[datetime.date], enc_hook=_plain)
        file = msgspec.convert(plain, _File)
    except msgspec.ValidationError as error:
        raise ValueError(f"a rule is wrong: {error}") from None
    rules = []
    if (file.floor, file.ceiling) != (None, None):
        general = _Limit(floor=file.floor, ceiling=file.ceiling)
        rules.append(_rule("limit", "the general limits", general))
    for kind in ("limit", "override", "event", "closed", "open"):
        for number, table in enumerate(_listed(getattr(file, kind)), start=1):
            label = f"{kind} {number if table.name is None else quote(table.name)}"
            rules.append(_rule(kind, label, table))
    if len({rule.name for rule in rules if rule.kind == "event"}) > _MAX_EVENTS:
        raise ValueError(f"events are limited to {_MAX_EVENTS} names; give like events one name")
    max_change = None if file.max_change is None else shares.change("max_change", file.max_change)
    if max_change is not None and min(max_change) < 0:
        raise ValueError(f"max_change cannot be negative: {file.max_change!r}")
    supplements = {
        name.casefold(): _change(f"the supplement of {quote(name)}", value)
        for name, value in file.supplements.items()
    }
    endings = tuple(_listed(file.endings))
    return Rules(tuple(rules), endings, max_change, supplements, file.longest_min_stay)


def _rule(kind: str, label: str, table: _Table) -> Rule:
    def day(key: str, value: Day) -> int:
        return as_day(f"`{key}` in {label}", value)

    dates = [day(key, each) for key in ("date", "dates") for each in _listed(getattr(table, key))]
    weekdays = [_weekday(label, each) for each in _listed(table.weekdays)]
    first = 0 if table.first is None else day("from", table.first)
    last = NEVER if table.last is None else day("to", table.last)
    if first > last:
        raise ValueError(f"{label} ends before it starts")
    if kind != "limit" and not (dates or weekdays or (first, last) != (0, NEVER)):
        raise ValueError(f"{label} needs a date, dates, from and to, or weekdays")
    own: Json = {}
    if isinstance(table, _Limit):
        if (table.floor, table.ceiling) == (None, None):
            raise ValueError(f"{label} needs a floor or a ceiling")
        own = {"floor": table.floor or 0.0, "ceiling": table.ceiling or math.inf}
    elif isinstance(table, _Override):
        if (table.price is None) == (table.change is None):
            raise ValueError(f"{label} needs either a price or a change")
        if table.price is None:
            own = {"change": _change(f"`change` in {label}", table.change)}
        else:
            own = {"price": float(checks.positive(f"`price` in {label}", table.price))}
    elif isinstance(table, _Event) and table.lift is not None:
        own = {"lift": _change(f"`lift` in {label}", table.lift).share}
    return Rule(
        kind,
        label if table.name is None else str(table.name),
        label,
        first,
        last,
        None if table.date is None and table.dates is None else tuple(dates),
        tuple(range(7) if table.weekdays is None else weekdays),
        None if table.product is None else str(table.product),
        **own,
    )


def _listed(value: Item | list[Item] | None) -> list[Item]:
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]


def _weekday(label: str, name: str) -> int:
    for number, weekday in enumerate(_WEEKDAYS):
        if name.casefold() in (weekday, weekday[:3]):
            return number
    raise ValueError(f'`weekdays` in {label} must be names such as ["fri", "sat"], not {name!r}')


def _change(what: str, value: object) -> shares.Change:
    if (change := shares.change(what, value)).share <= -1:
        raise ValueError(f"{what} must be above -100%: {value!r}")
    return change
