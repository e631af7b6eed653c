"""Price, sales, stock and exposure: which columns hold them, and each row's values.

Three identities tell columns apart: units times price is revenue, stock falls by the units sold,
and no more offers are taken than were made.
"""

from itertools import permutations

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxrm._files import limits
from jaxrm._files.cells import listing, quote
from jaxrm._files.columns import SCHEMA, slots
from jaxrm._files.covariates import yes_or_no
from jaxrm._files.gaps import GAP_ANSWERS
from jaxrm._files.matching import Column, Match, Proof
from jaxrm._files.numbers import without_noise
from jaxrm._files.options import Options
from jaxrm._files.questions import column_answer

Numbers = NDArray[np.float64]

ROLES = ("price", "sales", "stock", "revenue", "exposure")
_ROUNDING = 0.0051  # of an amount of money to its cents
_TOO_MANY = f"is over the limit of {limits.MAX_COUNT:,} units"
_MOST_COMPARED = 12  # columns, of which every pair is tried


def pick_amounts(match: Match, options: Options) -> None:
    own = [match.found[role] for role in ROLES if role in match.found]
    numeric = [c for c in (*own, *match.free()) if c.holds("money") and c.filled.any()]
    numeric = sorted(numeric, key=lambda column: column.is_unknown)[:_MOST_COMPARED]
    order = np.argsort(slots(match), kind="stable")
    counts = {column: column.numbers[order] for column in numeric if column.holds("count")}
    falls = [(a, b) for a, b in permutations(counts, 2) if _falls_by(counts[a], counts[b])]
    prices, units = match.named("price"), match.named("sales")

    def hinted(role: str) -> list[Column]:
        return [column for column in numeric if SCHEMA.hints(role, column.name)]

    def is_money(column: Column) -> bool:
        return any(_is_revenue(column.numbers, p.numbers) for p in prices if p is not column)

    def is_sales(column: Column) -> bool | None:
        if is_money(column) or ("cumulative" in column.words and units[1:]):
            return False
        makes_revenue = any(_multiplies(column, price, numeric) for price in prices)
        is_proved = makes_revenue or column in [sold for _, sold in falls]
        if is_proved or not column.is_unknown or any(hinted("sales")):
            return is_proved or None
        # No name says sales. They fall as the price rises and, unlike stock, go both ways.
        others = prices or [c for c in numeric if c.is_unknown and 0 in column.numbers]
        steps = np.diff(column.numbers[order])
        wanders = 0.5 < np.sum(steps > 0) / np.sum(steps < 0) < 2
        return (wanders and any(_deters(price, column) for price in others)) or None

    def is_price(column: Column) -> bool | None:
        """It makes the revenue; or else no name says price, and sales fall as it rises."""
        if sales is None or column in dict(falls):
            return None
        deters = column.is_unknown and not any(hinted("price")) and _deters(column, sales)
        return deters or _multiplies(sales, column, numeric) or None

    if options.one_sale_per_row and units:
        doubt = f"Column {quote(units[0].name)} holds sales, so leave out one_sale_per_row."
        match.remarks.ask(f"{doubt} Or else ignore the column.", column_answer("sales", None))
    elif not options.one_sale_per_row and not ("revenue" in match.found and prices):
        _pick_alone(match, "sales", is_sales)
    sales = match.found.get("sales")
    price = _pick_alone(match, "price", is_price)
    is_counted = sales or options.one_sale_per_row or "order" in match.found
    # Of units, price and revenue, any two give the third.
    if bool(price) != bool(is_counted):
        match.pick("revenue", lambda column: is_money(column) or None)
    if not (price or (is_counted and "revenue" in match.found)):
        match.pick("price", needed=True)
    if not (is_counted or "revenue" in match.found):
        names = [c.name for c in match.free() if c in counts][:4] or ["NAME"]
        answers = [*(column_answer("sales", name) for name in names), {"one_sale_per_row": True}]
        match.remarks.ask(f"No column for sales was found. {match.table.listing()}", *answers)
    sold = sales.numbers if sales else np.zeros(len(order))

    def is_stock(column: Column) -> bool | None:
        if (column, sales) in falls:
            return True
        is_plain = "stock" in column.words or "left" in column.words
        return None if is_plain or not (column.numbers < sold).any() else False

    def is_exposure(column: Column) -> bool | None:
        are_takers = sales is not None and "accepted" in sales.words
        return (
            False
            if (column.numbers < sold).any()
            else (are_takers and "visit" in column.words) or None
        )

    if not match.pick("stock", is_stock):
        match.pick("sold_out")
    match.pick("exposure", is_exposure)
    if sales and price and "order" not in match.found and np.nanmax(sold, initial=0) > 1:
        _ask_about_ceilings(match, sold, price.numbers)


def read_amounts(match: Match, values: dict[str, Numbers], options: Options) -> pd.DataFrame:
    """Each row's price, sales and stock, and its exposure if there is one. NaN where empty."""
    cells, remarks = {role: column.cells for role, column in match.found.items()}, match.remarks
    is_counted = "sales" in values or options.one_sale_per_row or "order" in match.found
    if is_counted + len(values.keys() & {"price", "revenue"}) < 2:
        remarks.settle()
    if "price" not in values:
        units = values.get("sales", 1.0)
        paid = np.where(units > 0, values["revenue"] / units, np.nan)
        values["price"], cells["price"] = without_noise(paid.round(4)), cells["revenue"]
        remarks.notes.append(f"The price is {quote(cells['price'].name)} over the units sold.")
    elif "revenue" in values and "sales" not in values:
        values["sales"], whole = _divided(values["revenue"], values["price"])
        money = cells["sales"] = cells["revenue"]
        doubt = "is money, and no whole number of units at the row's price. Name a column of sales"
        money.refuse(~whole & ~np.isnan(values["revenue"]), doubt)
        remarks.notes.append(f"{quote(money.name)} is money, so it was divided by the price.")
    for role in (role for role in ("sales", "stock", "exposure") if role in values):
        cells[role].refuse(values[role] < 0, "is negative")
        cells[role].refuse(values[role] % 1 > 0, "is not a whole number of units")
        cells[role].refuse(values[role] > limits.MAX_COUNT, _TOO_MANY)
    price, ones = values["price"], np.ones(len(match.table))
    sales, stock = values.get("sales", ones), values.get("stock", np.nan * ones)
    offers = values.get("exposure", ones)
    if (unseen := np.isnan(offers) | ((offers == 0) & (sales > 0))).any():
        cells["exposure"].fail(unseen, "is no number of offers for the row's sales")
    # A period with nothing to sell, or no offer made, needs neither price nor sales.
    stock = np.where(offers == 0, 0, stock)
    on_sale = (stock != 0) & ~np.isnan(sales)
    cells["price"].refuse(on_sale & (price <= 0), "is not a positive price")
    cells["price"].refuse(np.isnan(price) & (sales > 0), "is no price for the units sold")
    if options.missing_price is None and (unpriced := on_sale & np.isnan(price)).any():
        doubt = "is no price. Delete the row if sales were closed, or else say what price held"
        remarks.ask(cells["price"].complaint(unpriced, doubt), {"missing_price": "previous"})
    if options.missing_rows is None and (unknown := (stock != 0) & np.isnan(sales)).any():
        doubt = "is not a number. Fill it in, or say what it means"
        remarks.ask(cells["sales"].complaint(unknown, doubt), *GAP_ANSWERS)
    if "sold_out" in cells and "stock" not in cells:
        stock = np.where(yes_or_no(cells["sold_out"]), sales, stock)
    rows = pd.DataFrame({"price": price, "sales": sales, "stock": stock})
    return rows.assign(exposure=offers) if "exposure" in values else rows


def goes_with(first: Numbers, second: Numbers) -> float:
    """Their correlation, in standard errors of one that is there by chance."""
    both = pd.DataFrame({"first": first, "second": second}).dropna()
    return float(np.nan_to_num(both.rank().corr().to_numpy()[0, 1]) * np.sqrt(len(both)))


def _deters(price: Column, sales: Column) -> bool:
    return price.numbers.min() > 0 and goes_with(price.numbers, sales.numbers) < -4


def _pick_alone(match: Match, role: str, proof: Proof) -> Column | None:
    """As `match.pick`, but a likelier name does not settle a rival that says something else."""
    tiers = {column: SCHEMA.tier(role, column.name) for column in match.free()}
    close = [c for c in match.named(role) if tiers.get(c) in (0, 1)]
    close += [
        c for c in tiers if tiers[c] is None and SCHEMA.hints(role, c.name) and c.holds("money")
    ]
    close = [column for column in close if column.filled.any() and proof(column) is not False]
    column = match.pick(role, proof, needed=bool(close))
    if column and role not in match.given and not proof(column):
        rivals = [c for c in close if not np.array_equal(c.numbers, column.numbers, equal_nan=True)]
        if rivals := [each for each in rivals if not each.is_counter]:
            names = [each.name for each in (column, *rivals)]
            doubt = f"Columns {listing(map(quote, names))} could each be {role}."
            match.remarks.ask(doubt, *(column_answer(role, name) for name in names))
    elif column is None and close:
        return match.take(role, close[0])  # until the question is answered
    return column


def _ask_about_ceilings(match: Match, sales: Numbers, price: Numbers) -> None:
    """An unread count that is never below the sales, and moves with them, may limit them."""
    open_roles = [r for r in ("exposure", "stock") if r not in match.found | match.given]
    seasons = match.found.get("season") or match.found.get("departure_date")
    for column in match.free() if open_roles else ():
        if not (column.is_unknown or "visit" in column.words) or not column.holds("count"):
            continue
        if (column.numbers < sales).any() or (seasons and seasons.determines(column.cells.codes)):
            continue
        moves = max(goes_with(column.numbers, sales), abs(goes_with(column.numbers, price))) > 3
        if (moves and not column.is_counter) or "visit" in column.words:
            match.remarks.ask(
                f"Column {quote(column.name)} is never below the sales. It could be the offers "
                "made, which are an exposure, or the stock.",
                *(column_answer(role, column.name) for role in open_roles),
                {"columns": dict.fromkeys(open_roles)},
            )


def _falls_by(stock: Numbers, sales: Numbers) -> bool:
    """From row to row, by the earlier or the later row's sales; or the two make a capacity."""
    fall, total = -np.diff(stock), stock + sales
    for sold in (sales[:-1], sales[1:], np.diff(sales)):
        hits = np.sum((fall == sold) & (sold != 0))
        if hits >= 5 and hits > 0.5 * np.sum(sold != 0) and len(pd.unique(sold)) > 2:
            # Beside a capacity the identity holds both ways, and it is the stock that falls.
            return bool(np.ptp(total) > 0 or np.sum(fall > 0) > 2 * np.sum(fall < 0))
    return False


def _multiplies(units: Column, price: Column, totals: list[Column]) -> bool:
    sold = units.numbers > 0
    if units is price or len(pd.unique(units.numbers[sold])) < 2:
        return False
    expected, slack = units.numbers * price.numbers, _ROUNDING * (1 + units.numbers)
    others = (total.numbers for total in totals if total not in (units, price))
    return any(np.mean((np.abs(total - expected) <= slack)[sold]) > 0.9 for total in others)


def _is_revenue(sales: Numbers, price: Numbers) -> bool:
    """Money that is read as units would add 1 to the elasticity."""
    sold = (sales > 0) & (price > 0)
    units, whole = _divided(sales[sold], price[sold])
    if not whole.all() or len(np.unique(price[sold])) < 2 or len(np.unique(units)) < 3:
        return False
    return bool(np.log(price[sold]).sum() > 20)  # minus the log of the chance that counts divide so


def _divided(revenue: Numbers, price: Numbers) -> tuple[Numbers, NDArray[np.bool_]]:
    """The nearest whole number of units, and whether that explains the revenue."""
    units = np.where(revenue == 0, 0.0, np.round(revenue / price))
    slack = np.minimum(_ROUNDING * (1 + np.abs(units)), 0.05 * price)
    return units, (revenue == 0) | (np.abs(revenue - units * price) <= slack)
