"""From a list price and a discount to the price paid."""

import dataclasses

import numpy as np
import pandas as pd

from jaxrm._files.cells import Mask, quote
from jaxrm._files.matching import Match
from jaxrm._files.numbers import parse_numbers
from jaxrm._files.options import Options
from jaxrm._files.questions import column_answer


def take_off_discounts(match: Match, options: Options, counted: Mask) -> None:
    """Lower the prices, unless the revenue shows that they are less their discounts already."""
    discounts = [column for column in match.named("discount") if np.nansum(column.numbers)]
    prices, sales, order = match.named("price"), match.named("sales"), match.found.get("order")
    if not discounts or not prices:
        return
    listed, discount, remarks = prices[0], discounts[0], match.remarks
    cells = {"listed": listed.cells, "discount": discount.cells}
    price, cut = parse_numbers(cells, options.decimal, remarks, money=cells).values()
    cut, units = np.abs(np.nan_to_num(cut)), np.maximum(sales[0].numbers, 1) if sales else 1
    share = cut if cut.max() < 1 else cut / 100
    net = {"percent": price * (1 - share), "unit": price - cut, "row": price - cut / units}
    if order:  # what the lines' own discounts leave of the order's is shared by their value
        own = sum(np.nan_to_num(each.numbers) for each in discounts if "product" in each.words)
        lines = pd.DataFrame({"value": price * units - own, "own": own}).mul(counted, axis=0)
        sums = lines.groupby(order.cells.codes).transform("sum")
        rest = np.maximum(pd.Series(cut).groupby(order.cells.codes).transform("max") - sums.own, 0)
        net["order"] = (lines.value * (1 - rest / sums.value).fillna(1) / units).to_numpy()

    likely = ["order"] if order and order.words == {"name"} else []  # Shopify
    for total in (c.numbers for c in match.named("revenue") if c not in (*prices, *sales[:1])):
        for kind, each in ({"": price} | net).items():
            hits = np.sum(np.abs(each * units - total) <= 0.011 * units)
            likely += [kind] if hits > 0.98 * np.sum(total > 0) > 0 else []
    is_percent = "percent" in discount.words or "%" in str(discount.cells.distinct[:20])
    if is_percent and ("list" in listed.words or "discount" in match.given):
        likely.append("percent")
    match.reserved |= {column.position for column in discounts}
    meant = options.discount_is or next(iter(likely), None)
    if meant in net:
        remarks.notes.append(f"Prices are less the discount in {quote(discount.name)}.")
        codes, distinct = pd.factorize(np.round(net[meant], 2), use_na_sentinel=False)
        paid = ["" if np.isnan(each) else each for each in distinct.tolist()]
        match.rewrite(listed, dataclasses.replace(listed.cells, distinct=paid, codes=codes))
    elif meant != "":
        doubt = f"Is {quote(discount.name)} still to come off {quote(listed.name)}, and how?"
        answers = [{"discount_is": kind} for kind in (["percent"] if is_percent else net)]
        remarks.ask(doubt, *answers, column_answer("discount", None))
