"""The seller's rules file: limits, overrides, events, closed dates, endings, largest change."""

import math
import os
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrm._core import checks, writing
from jaxrm._core.untyped import Json, Keywords
from jaxrm._files.bookings.records import NEVER, as_date, as_day
from jaxrm._files.cells import listing, quote

WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_MAX_BYTES, _MAX_EVENTS = 1_000_000, 40
_SCOPE = ("name", "date", "dates", "from", "to", "weekdays", "product")
_SETTINGS = {
    "limit": ("floor", "ceiling"),
    "override": ("price", "change"),
    "event": ("lift",),
    "closed": (),
}


class Change(NamedTuple):
    """An amount of money, or a share of a price."""

    amount: float = 0.0
    share: float = 0.0

    def of(self, price: float) -> float:
        return self.amount + self.share * price


@dataclass(frozen=True)
class Rule:
    """One table of the file. It applies where all of its conditions hold."""

    kind: str
    name: str
    label: str  # how messages name it
    first: int = 0
    last: int = NEVER
    dates: tuple[int, ...] | None = None
    weekdays: tuple[int, ...] = tuple(range(7))
    product: str | None = None
    floor: float = 0.0
    ceiling: float = math.inf
    price: float | None = None
    change: Change | None = None
    lift: float | None = None

    def covers(
        self, days: Int[np.ndarray, " N"], products: Sequence[str]
    ) -> Bool[np.ndarray, "N P"]:
        on = (days >= self.first) & (days <= self.last) & np.isin((days - 1) % 7, self.weekdays)
        if self.dates is not None:
            on &= np.isin(days, self.dates)
        wanted = self.product and self.product.casefold()
        return on[:, None] & np.array([wanted in (None, each.casefold()) for each in products])


class DateLimits(NamedTuple):
    floor: float
    ceiling: float
    floor_rule: Rule | None
    ceiling_rule: Rule | None
    override: Rule | None


class Limits(NamedTuple):
    """The tightest floor and ceiling of each date, and the override, with the rules behind them."""

    floor: Float[np.ndarray, "N P"]
    ceiling: Float[np.ndarray, "N P"]
    floor_rule: np.ndarray
    ceiling_rule: np.ndarray
    override: np.ndarray

    def at(self, night: int, product: int) -> DateLimits:
        return DateLimits(*(each[night, product] for each in self))


@dataclass(frozen=True)
class Rules:
    rules: tuple[Rule, ...] = ()
    endings: tuple[float, ...] = ()
    max_change: Change | None = None

    def of(self, kind: str) -> list[Rule]:
        return [rule for rule in self.rules if rule.kind == kind]

    def marked(
        self, kind: str, days: np.ndarray, products: Sequence[str]
    ) -> Bool[np.ndarray, "N P"]:
        """Where any rule of a kind applies."""
        none = np.zeros((len(days), len(products)), bool)
        return np.any([none, *(rule.covers(days, products) for rule in self.of(kind))], axis=0)

    def check_products(self, products: Sequence[str]) -> None:
        known = {product.casefold() for product in products}
        for rule in self.rules:
            if rule.product is not None and rule.product.casefold() not in known:
                have = listing(quote(each) for each in products if each) or "no product column"
                raise ValueError(
                    f"{rule.label} is for the product {quote(rule.product)}, but the bookings "
                    f"have {have}"
                )

    def limits(self, days: np.ndarray, products: Sequence[str]) -> Limits:
        """Rules that no price can satisfy together are refused, by name."""
        shape = len(days), len(products)
        floor, ceiling = np.zeros(shape), np.full(shape, np.inf)
        floor_rule, ceiling_rule, override = (np.full(shape, None) for _ in range(3))
        for rule in self.of("limit"):
            on = rule.covers(days, products)
            higher, lower = on & (rule.floor > floor), on & (rule.ceiling < ceiling)
            floor[higher], floor_rule[higher] = rule.floor, rule
            ceiling[lower], ceiling_rule[lower] = rule.ceiling, rule
        for at in map(tuple, np.argwhere(floor > ceiling)[:1]):
            raise ValueError(
                f"the rules conflict on {as_date(days[at[0]])}: the floor of {floor[at]:g} in "
                f"{floor_rule[at].label} is above the ceiling of {ceiling[at]:g} in "
                f"{ceiling_rule[at].label}"
            )
        for rule in self.of("override"):
            for at in map(tuple, np.argwhere(rule.covers(days, products))):
                other = override[at] or rule
                if (other.price, other.change) != (rule.price, rule.change):
                    raise ValueError(
                        f"the rules conflict on {as_date(days[at[0]])}: {other.label} and "
                        f"{rule.label} set different prices"
                    )
                override[at] = rule
        return Limits(floor, ceiling, floor_rule, ceiling_rule, override)


def read_rules(source: str | os.PathLike[str] | Json | None) -> Rules:
    """From a TOML file, or a mapping with the same content."""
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
        return _parse(tomllib.loads(data.decode("utf-8-sig")))
    except OSError as error:
        raise ValueError(f"cannot read the rules file {path}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise ValueError(f"in the rules file {path}: {error}") from None


def _parse(content: Json) -> Rules:
    for key in content:
        checks.one_of("rule", key, ("floor", "ceiling", "endings", "max_change", *_SETTINGS))
    general = {key: content[key] for key in _SETTINGS["limit"] if key in content}
    rules = [_rule("limit", "the general limits", general)] if general else []
    for kind in _SETTINGS:
        for number, table in enumerate(_listed(content.get(kind, [])), start=1):
            if not isinstance(table, Mapping):
                raise ValueError(f"write each {kind} as a table under [[{kind}]]")
            label = f"{kind} {quote(table['name']) if 'name' in table else number}"
            rules.append(_rule(kind, label, table))
    if len({rule.name for rule in rules if rule.kind == "event"}) > _MAX_EVENTS:
        raise ValueError(f"events are limited to {_MAX_EVENTS} names; give like events one name")
    endings = _listed(content.get("endings", []))
    max_change = _change("max_change", content["max_change"]) if "max_change" in content else None
    if max_change is not None and min(max_change) < 0:
        raise ValueError(f"max_change cannot be negative: {content['max_change']!r}")
    return Rules(
        tuple(rules),
        tuple(float(checks.number("an ending", e, 0, 1e9)) for e in endings),
        max_change,
    )


def _rule(kind: str, label: str, table: Mapping) -> Rule:
    fields: Keywords = {}
    for key, value in table.items():
        checks.one_of(f"key in {label}:", key, (*_SETTINGS[kind], *_SCOPE))
        what = f"`{key}` in {label}"
        if key in ("from", "to"):
            fields["first" if key == "from" else "last"] = as_day(what, value)
        elif key in ("date", "dates"):
            fields["dates"] = (*fields.get("dates", ()), *(as_day(what, v) for v in _listed(value)))
        elif key == "weekdays":
            fields[key] = tuple(_weekday(what, each) for each in _listed(value))
        elif key == "product":
            fields[key] = str(value)
        elif key == "floor":
            fields[key] = float(checks.number(what, value, least=0))
        elif key in ("ceiling", "price"):
            fields[key] = float(checks.positive(what, value))
        elif key == "change":
            fields[key] = _change(what, value)
        elif key == "lift":
            if not str(value).endswith("%"):
                raise ValueError(f'{what} must be a share of demand, such as "+40%"')
            fields[key] = _change(what, value).share
    rule = Rule(kind, str(table.get("name", label)), label, **fields)
    if rule.first > rule.last:
        raise ValueError(f"{label} ends before it starts")
    if kind == "limit" and not fields.keys() & {"floor", "ceiling"}:
        raise ValueError(f"{label} needs a floor or a ceiling")
    if kind == "override" and (rule.price is None) == (rule.change is None):
        raise ValueError(f"{label} needs either a price or a change")
    if kind in ("event", "closed") and not fields.keys() - {"lift"}:
        raise ValueError(f"{label} needs a date, dates, from and to, or weekdays")
    return rule


def _listed(value: object) -> list:
    return list(value) if isinstance(value, list | tuple) else [value]


def _weekday(what: str, name: object) -> int:
    for number, weekday in enumerate(WEEKDAYS):
        if str(name).casefold() in (weekday, weekday[:3]):
            return number
    raise ValueError(f'{what} must be names such as ["fri", "sat"], not {name!r}')


def _change(what: str, value: object) -> Change:
    if not isinstance(value, str):
        amount = float(checks.number(what, value))
        if 0 < abs(amount) < 1:
            raise ValueError(f'{what} could be a share or an amount; write "{100 * amount:g}%"')
        return Change(amount=amount)
    try:
        if value.endswith("%") and -100 < (percent := float(value[:-1])) < math.inf:
            return Change(share=percent / 100)
    except ValueError:
        pass
    raise ValueError(f'{what} must be an amount, or a share above -100% such as "10%": {value!r}')
