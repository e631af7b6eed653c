"""Files that have no column of periods: offers made once, or one row for each night or event."""

import numpy as np
import pandas as pd

from jaxrm._files.cells import TextColumn, listing, quote
from jaxrm._files.columns import TIME_ROLES
from jaxrm._files.evidence import goes_with
from jaxrm._files.matching import Column, Match, joined
from jaxrm._files.options import Options
from jaxrm._files.questions import column_answer

_MOST_CLASSES = 20


def are_offers(match: Match) -> bool:
    """Whether each row is one offer, which was taken or not."""
    sales = match.found.get("sales")
    if sales is None or "exposure" in match.found or set(pd.unique(sales.numbers)) != {0, 1}:
        return False
    return "accepted" in sales.words or not match.found.keys() & set(TIME_ROLES)


def settle_seasons(match: Match, covariates: dict[str, TextColumn], options: Options) -> None:
    """Ask for the time or the seasons where they are missing, unless the file needs none."""
    found, free = match.found, match.free()
    for year in [c for c in free if c.words == {"year"}][:1]:
        if "season" in found and not found["season"].determines(year.cells.codes):
            found["season"] = joined([found["season"], year], " ")  # the spring of each year
            match.reserved.add(year.position)
    if not found.keys() & set(TIME_ROLES):
        seasons = found.get("season") or found.get("departure_date")
        if are_offers(match) or "exposure" in found:
            _group_offers(match, covariates)
        elif seasons is None or not (seasons.unique or "product" in found):
            names = [c.name for c in free if c.holds("count") and c.filled.all()][:3] or ["NAME"]
            match.remarks.ask(
                f"No column for the period, days to go or date was found. {match.table.listing()}",
                *(column_answer(role, name) for name in names for role in TIME_ROLES[:2]),
            )
            match.remarks.settle()
    elif not (
        options.season_length or found.keys() & {*TIME_ROLES[:2], "season", "departure_date"}
    ):
        _check_shop(match)


def _check_shop(match: Match) -> None:
    """Stock, or later dates, suggest seasons under a name that is not known."""
    dates, stock, sales = (match.found.get(role) for role in ("sale_date", "stock", "sales"))
    assert dates is not None
    if stock and sales and dates.unique:
        capacity = stock.numbers if "capacity" in stock.words else stock.numbers + sales.numbers
        if np.ptp(capacity) == 0 and (np.diff(sales.numbers[np.argsort(dates.days)]) < 0).any():
            match.take("departure_date", match.found.pop("sale_date"))  # nights, sold afresh
            return
    later = [
        c
        for c in match.free()
        if c.is_unknown and c.is_written_date and (c.days > dates.days).any()
    ]
    if (stock or later) and "departure_date" not in match.given:
        match.remarks.ask(
            "No column for departure_date was found. Name it, or take weeks as seasons if sales "
            f"never end, as in a shop. {match.table.listing()}",
            column_answer("departure_date", later[0].name if later else "NAME"),
            {"season_length": "week"},
        )


def _group_offers(match: Match, covariates: dict[str, TextColumn]) -> None:
    """Classes of customer that were offered different prices are seasons, and are covariates.

    Pooled, their differences would pass for the effect of price.
    """
    price, sales = match.found.get("price"), match.found.get("sales")
    if price is None or sales is None:
        return
    for column in match.free() if not covariates else ():
        count, rows = len(column.cells.distinct), len(match.table)
        # What is the same for all who declined is an outcome, such as a loan's approval.
        if len(pd.unique(column.cells.codes[sales.numbers == 0])) == 1 or column.is_counter:
            continue
        if count <= _MOST_CLASSES and column.filled.all():
            means = pd.Series(price.numbers).groupby(column.cells.codes).transform("mean")
            if rows * means.var() > (count + 4 * np.sqrt(count)) * np.nanvar(price.numbers):
                covariates[column.name] = column.cells
                match.reserved.add(column.position)
        elif column.holds("money") and abs(goes_with(column.numbers, price.numbers)) > 4:
            match.remarks.ask(
                f"Column {quote(column.name)} goes with the price, so its effect could pass for "
                f"the price's. Cut it into {_MOST_CLASSES} classes or fewer, or name covariates.",
                {"covariates": [column.name]},
            )
    parts = [match.found["season"]] if "season" in match.found else []
    parts += [Column(-1, cells) for cells in covariates.values()]
    if covariates and "departure_date" not in match.found:
        match.found["season"] = joined(parts, ", ")
        match.reserved.add(parts[0].position)
        match.remarks.notes.append(f"Offers were grouped by {listing(map(quote, covariates))}.")
