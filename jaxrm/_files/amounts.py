"""Price, sales, stock and exposure: which columns hold them, and each row's values."""

import numpy as np
import pandas as pd

from jaxrm._files import limits
from jaxrm._files.cells import listing, quote
from jaxrm._files.columns import SCHEMA
from jaxrm._files.covariates import yes_or_no
from jaxrm._files.evidence import Evidence, Numbers, divided, steps_with_price
from jaxrm._files.gaps import GAP_ANSWERS
from jaxrm._files.matching import Column, Match, Proof
from jaxrm._files.numbers import without_noise
from jaxrm._files.options import Options
from jaxrm._files.questions import column_answer

_TOO_MANY = f"is over the limit of {limits.MAX_COUNT:,} units"


def pick_amounts(match: Match, options: Options) -> None:
    evidence = Evidence(match)
    if options.one_sale_per_row and (units := match.named("sales")):
        doubt = f"Column {quote(units[0].name)} holds sales, so leave out one_sale_per_row."
        match.remarks.ask(f"{doubt} Or else ignore the column.", column_answer("sales", None))
    elif not options.one_sale_per_row and not ("revenue" in match.found and evidence.prices):
        _pick_alone(match, "sales", evidence.is_sales)
    sales = match.found.get("sales")
    for amount in match.named("revenue") if sales and "price" not in match.given else ():
        if not evidence.prices and evidence.is_price(amount):  # "Amount" beside "Total"
            match.take("price", amount)
    price = _pick_alone(match, "price", evidence.is_price)
    if sales and price:
        _ask_if_contradicted(match, evidence, price, sales)
    is_counted = sales or options.one_sale_per_row or "order" in match.found
    # Of units, price and revenue, any two give the third.
    if bool(price) != bool(is_counted):
        match.pick("revenue", evidence.is_money)
    if not (price or (is_counted and "revenue" in match.found)):
        match.pick("price", needed=True)
    if not (is_counted or "revenue" in match.found):
        names = [c.name for c in match.free() if c in evidence.counts][:4] or ["NAME"]
        answers = [*(column_answer("sales", name) for name in names), {"one_sale_per_row": True}]
        match.remarks.ask(f"No column for sales was found. {match.table.listing()}", *answers)
    if not match.pick("stock", evidence.is_stock):
        match.pick("sold_out")
    match.pick("exposure", evidence.is_exposure)
    roles = [role for role in ("exposure", "stock") if role not in match.found | match.given]
    if roles and sales and price and "order" not in match.found and (sales.numbers > 1).any():
        for column in match.free():
            if column in evidence.counts and evidence.could_limit(column, sales, price):
                doubt = f"Column {quote(column.name)} is never below the sales. It could be the "
                doubt += "offers made, which are an exposure, or the stock."
                answers = [column_answer(role, column.name) for role in roles]
                match.remarks.ask(doubt, *answers, {"columns": dict.fromkeys(roles)})


def _ask_if_contradicted(match: Match, evidence: Evidence, price: Column, sales: Column) -> None:
    ask, as_named = match.remarks.ask, column_answer("price", price.name)
    if "sales" not in match.given and steps_with_price(sales.numbers, price.numbers):
        doubt = f"Column {quote(sales.name)} looks like money. Name a column of units sold."
        ask(doubt, column_answer("sales"))
    if "price" in match.given:
        return
    if evidence.is_total(price, sales):
        doubt = f"Column {quote(price.name)} grows with the units sold. Is it each row's total?"
        ask(doubt, {"columns": {"price": None, "revenue": price.name}}, as_named)
    elif "order" not in match.found and (rival := evidence.rival_of(price, sales)):
        role, other = rival
        doubt = (
            f"Column {quote(other.name)} suggests that {quote(price.name)} was not what was paid."
        )
        ask(doubt, {"columns": {"price": None, role: other.name}}, as_named)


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
        values["sales"], whole = divided(values["revenue"], values["price"])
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
