"""What a sales file's numbers show of their columns' roles.

Units times price is revenue, stock falls by the units sold, a running total rises by them, sales
fall as the price rises, and no more offers are taken than were made.
"""

from itertools import permutations

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxrm._files.columns import AMOUNT_ROLES, SCHEMA, slots
from jaxrm._files.matching import Column, Match
from jaxrm._files.words import is_known

Numbers = NDArray[np.float64]

_ROUNDING = 0.0051  # of an amount of money to its cents
_MOST_COMPARED = 12  # columns, of which every pair is tried
_NEUTRAL = {"number", "total", "unit", "seat", "room", "ticket", "guest", "capacity"}
# A column with one of these words is neither the price nor the sales, however it moves.
_AGAINST = {"rival", "forecast", "previous", "discount", "tax", "cancel", "refund", "thousand"}
_AGAINST |= {"percent", "revenue", "stock", "left", "visit", "offer"}


class Evidence:
    """What the numeric columns show of each other. Its verdicts are proofs for `Match.pick`."""

    def __init__(self, match: Match) -> None:
        own = [match.found[role] for role in AMOUNT_ROLES if role in match.found]
        numeric = [c for c in (*own, *match.free()) if c.holds("money") and c.filled.any()]
        self.match, self.order = match, np.argsort(slots(match), kind="stable")
        self.numeric = sorted(numeric, key=lambda column: column.is_unknown)[:_MOST_COMPARED]
        self.counts = {c: c.numbers[self.order] for c in self.numeric if c.holds("count")}
        pairs = [(a, b, self.counts[a], self.counts[b]) for a, b in permutations(self.counts, 2)]
        self.falls = [(a, b) for a, b, first, second in pairs if _falls_by(first, second)]
        self.totals = [a for a, _, first, second in pairs if _agree(np.diff(first), second[1:])]
        self.prices = match.named("price") or [c for c in self._hinted("price") if c not in own]
        self.seasons = match.found.get("season") or match.found.get("departure_date")

    def is_money(self, column: Column) -> bool | None:
        prices = (price.numbers for price in self.prices if price is not column)
        return any(_is_revenue(column.numbers, price) for price in prices) or None

    def is_sales(self, column: Column) -> bool | None:
        is_capacity = self._hinted("sales")[1:] and self._is_fixed(column) and column.numbers[0] > 1
        is_id = "order" in self.match.found and column.words >= {"guest", "number"}
        if self.is_money(column) or column in self.totals or is_capacity or is_id:
            return False
        if any(column is sold for _, sold in self.falls):
            return True
        if any(self._multiplies(column, price) for price in self.prices):
            return True
        # With no price named either, the sales are the one that has zeros.
        prices = self.prices or [c for c in self.numeric if 0 in column.numbers]
        is_open = self._may_be("sales", column) and _share_falling(column.numbers[self.order]) < 0.6
        return (is_open and any(self._deters(price, column) for price in prices)) or None

    def is_price(self, column: Column) -> bool | None:
        if (sales := self.match.found.get("sales")) is None or column in dict(self.falls):
            return None
        deters = self._may_be("price", column) and self._deters(column, sales)
        return deters or self._multiplies(sales, column) or None

    def is_total(self, price: Column, sales: Column) -> bool:
        """Whether a price grows with the units, so that it is steadier once divided by them."""
        sold = (sales.numbers > 0) & (price.numbers > 0)
        paid, units = np.log(price.numbers[sold]), np.log(sales.numbers[sold])
        kinds = [len(pd.unique(each.round(6))) for each in (paid - units, paid)]
        is_steadier = kinds[0] < kinds[1] or (kinds[0] and np.var(paid - units) < np.var(paid) / 2)
        return bool(is_steadier) and goes_with(paid, units) > 2.5

    def rival_of(self, price: Column, sales: Column) -> tuple[str, Column] | None:
        """A revenue that the price does not explain, or an unread price that explains the sales."""
        sold = sales.numbers > 0
        for total in self.match.named("revenue"):
            paid = (total.numbers / (price.numbers * sales.numbers))[sold & (total.numbers > 0)]
            usual = np.median(paid) if len(paid) else 0  # a tax is a fixed share
            if 0.2 < usual < 5 and np.mean(np.abs(np.log(paid / usual)) > 0.1) > 0.2:
                return "revenue", total
        least = min(goes_with(price.numbers, sales.numbers), -4)
        for other in (c for c in self.numeric if c.is_unknown and c not in dict(self.falls)):
            ratio = other.numbers / price.numbers
            is_near = np.mean((ratio > 0.25) & (ratio < 1.5)) > 0.9 and other is not price
            if is_near and goes_with(other.numbers, sales.numbers) < least:
                return "price", other
        return None

    def is_stock(self, column: Column) -> bool | None:
        sales = self.match.found.get("sales")
        # Where both the opening and the closing stock are given, either will do.
        if proved := [stock for stock, sold in self.falls if sold is sales]:
            return column is max(proved, key=lambda stock: np.nansum(stock.numbers))
        if column.words & {"stock", "left"}:
            return column in self.totals or None  # if the time counts down
        may_limit = "capacity" in column.words or self._is_fixed(column)
        return None if may_limit and self._covers_sales(column) else False

    def is_exposure(self, column: Column) -> bool | None:
        sales = self.match.found.get("sales")
        are_takers = sales is not None and "accepted" in sales.words
        return self._covers_sales(column) and ((are_takers and "visit" in column.words) or None)

    def _covers_sales(self, column: Column) -> bool:
        sales = self.match.found.get("sales")
        return sales is None or not (column.numbers < sales.numbers).any()

    def could_limit(self, column: Column, sales: Column, price: Column) -> bool:
        """Whether an unread count may be the offers made, or the stock."""
        if not self._covers_sales(column) or column in dict(self.falls) or column.is_counter:
            return False
        is_sum = column in self.totals and column not in self._hinted("sales")  # or stock, reversed
        if is_sum or "visit" in column.words:
            return True
        is_told = self.is_money(column) or SCHEMA.tier("sales", column.name) == 1
        is_told = is_told or steps_with_price(column.numbers, price.numbers)
        if is_told or any(map(is_known, column.words - _NEUTRAL)):
            return False
        count = column.numbers
        if self.seasons and self._is_fixed(column):  # a capacity matters once sales reach it
            sold = pd.Series(sales.numbers).groupby(self.seasons.cells.codes)
            return any(np.mean(sold.transform(how) == count) > 0.1 for how in ("sum", "max"))
        moves = max(goes_with(count, sales.numbers), abs(goes_with(count, price.numbers)))
        return "accepted" in sales.words or moves > 3

    def _hinted(self, role: str) -> list[Column]:
        return [column for column in self.numeric if SCHEMA.hints(role, column.name)]

    def _may_be(self, role: str, column: Column) -> bool:
        """No name says the role, and this one's does not speak against it."""
        return not (self._hinted(role) or column.words & _AGAINST or column in self.prices)

    def _is_fixed(self, column: Column) -> bool:
        seasons = self.seasons
        return bool(seasons and not seasons.unique and seasons.determines(column.cells.codes))

    def _deters(self, price: Column, sales: Column) -> bool:
        """Whether sales, or the steps of their running total, fall as it rises."""
        asked, sold = price.numbers[self.order], sales.numbers[self.order]
        steps = np.diff(sold, prepend=0)
        sold = np.where(steps < 0, sold, steps) if _share_falling(sold) < 0.2 else sold
        return asked.min() > 0 and goes_with(asked, sold) < -4

    def _multiplies(self, units: Column, price: Column) -> bool:
        sold = units.numbers > 0
        if units is price or len(pd.unique(units.numbers[sold])) < 2:
            return False
        expected, slack = units.numbers * price.numbers, _ROUNDING * (1 + units.numbers)
        others = (total.numbers for total in self.numeric if total not in (units, price))
        return any(np.mean((np.abs(total - expected) <= slack)[sold]) > 0.9 for total in others)


def goes_with(first: Numbers, second: Numbers) -> float:
    """Their correlation, in standard errors of one that is there by chance."""
    both = pd.DataFrame({"first": first, "second": second}).dropna()
    return float(np.nan_to_num(both.rank().corr().to_numpy()[0, 1]) * np.sqrt(len(both)))


def _share_falling(values: Numbers) -> float:
    return float(np.mean(np.diff(values, prepend=0) < 0))


def _agree(steps: Numbers, sales: Numbers) -> bool:
    """Whether most of the rows with sales have them as their step."""
    hits = np.sum((steps == sales) & (sales != 0))
    return bool(hits >= 5 and hits > np.sum(sales != 0) / 2 and len(pd.unique(sales)) > 2)


def _falls_by(stock: Numbers, sales: Numbers) -> bool:
    """From row to row, by the earlier or the later row's sales, or by their total's rise."""
    fall = -np.diff(stock)
    # Two counts that make up a capacity fall by each other's rise, but stock mostly falls.
    mirrors = _agree(fall, np.diff(sales)) and np.sum(fall > 0) > 2 * np.sum(fall < 0)
    return bool(mirrors) or _agree(fall, sales[:-1]) or _agree(fall, sales[1:])


def _is_revenue(sales: Numbers, price: Numbers) -> bool:
    """Money that is read as units would add 1 to the elasticity."""
    sold = (sales > 0) & (price > 0)
    units, whole = divided(sales[sold], price[sold])
    if not whole.all() or len(np.unique(price[sold])) < 2 or len(np.unique(units)) < 3:
        return False
    return bool(np.log(price[sold]).sum() > 20)  # minus the log of the chance that counts divide so


def steps_with_price(sales: Numbers, price: Numbers) -> bool:
    """Whether sales come in steps of one share of each price, as revenue net of a tax does."""
    rows = pd.DataFrame({"price": price, "sales": sales}).drop_duplicates().sort_values("sales")
    steps = rows.groupby("price")["sales"].diff().dropna()
    shares = steps / rows["price"][steps.index]
    is_least = shares < 1.05 * shares.min()
    prices = rows["price"][shares.index[is_least]]
    is_common = is_least.sum() >= max(10, len(steps) / 3) and steps.min() >= 5
    return bool(is_common and prices.max() > 1.1 * prices.min())


def divided(revenue: Numbers, price: Numbers) -> tuple[Numbers, NDArray[np.bool_]]:
    """The nearest whole number of units, and whether that explains the revenue."""
    units = np.where(revenue == 0, 0.0, np.round(revenue / price))
    slack = np.minimum(_ROUNDING * (1 + np.abs(units)), 0.05 * price)
    return units, (revenue == 0) | (np.abs(revenue - units * price) <= slack)
