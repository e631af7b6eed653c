"""The seller's rules: limits, overrides, events, closed dates, supplements and endings."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrm._files.bookings.records import NEVER, as_date
from jaxrm._files.cells import listing, quote
from jaxrm._pricing.calendar.nights import weekday
from jaxrm._pricing.shares import Change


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
        on = (days >= self.first) & (days <= self.last) & np.isin(weekday(days), self.weekdays)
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
    supplements: Mapping[str, Change] = field(default_factory=dict)  # by the product's folded name
    longest_min_stay: int = 3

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
        named = [(rule.label, rule.product) for rule in self.rules if rule.product is not None]
        for label, product in (*named, *(("a supplement", each) for each in self.supplements)):
            if product.casefold() not in known:
                have = listing(quote(each) for each in products if each) or "no product column"
                raise ValueError(
                    f"{label} is for the product {quote(product)}, but the bookings have {have}"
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
