"""Repeated and missing rows, and with them exports that have one row per booking.

Rows are sorted by season and period. Their index is their position in the source.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxrm._files import limits
from jaxrm._files.cells import Locate, Remarks, plural
from jaxrm._files.flags import setting
from jaxrm._files.numbers import without_noise

_SLOT = ["season", "period"]

PRICE_ADVICE = (
    f"{setting('missing_price', 'previous', 'next')}, which takes the price of the season's row "
    "before or after, or give that option a number"
)


def check_gaps(rows: pd.DataFrame, missing_rows: str | None, remarks: Remarks) -> None:
    """Refuse to take gaps as unknown where they are likely to be the periods without sales."""
    season, period, sales, stock = (rows[c].to_numpy() for c in (*_SLOT, "sales", "stock"))
    on_sale = (np.diff(season) == 0) & (sales != stock)[:-1]
    gaps = int(np.maximum(np.diff(period) - 1, 0)[on_sale].sum())
    zeros = int(np.sum((sales == 0) & (stock != 0)))
    if not gaps or missing_rows == "zero":
        return
    if missing_rows is None and not zeros:
        raise ValueError(
            f"The file skips {plural(gaps, 'period')} within seasons and has no row with zero "
            "sales, like an export with one row per booking. Taking such gaps as unknown would "
            "overstate demand. If a missing row means no sales, pass "
            f"{setting('missing_rows', 'zero')} and say what price held with {PRICE_ADVICE}. If "
            f"those sales are truly unknown, pass {setting('missing_rows', 'unknown')}."
        )
    remark = f"Sales are taken as unknown, not zero, in {plural(gaps, 'period')} without a row."
    if zeros < gaps / 10:
        remarks.warnings.append(
            f"{remark} Few or no rows have zero sales, so demand is overstated if the gaps are "
            f"periods that sold nothing; then pass {setting('missing_rows', 'zero')}."
        )
    else:
        remarks.notes.append(remark)


def merge_repeats(
    rows: pd.DataFrame,
    rule: str | None,
    describe: Callable[[int, int], str],
    locate: Locate,
    remarks: Remarks,
) -> pd.DataFrame:
    """Leave one row for each season and period. `describe` names such a pair."""
    if not rows.duplicated(_SLOT).any():
        return rows
    if rule == "sum":
        return _add_up(rows, remarks)
    # Without zero sales the rows may be bookings, and two bookings can look the same.
    copies_are_slips = rule == "once" or (rows["sales"] == 0).any()
    single = rows.drop_duplicates()
    left = single if copies_are_slips or single.duplicated(_SLOT).any() else rows
    clashes = np.flatnonzero(left.duplicated(_SLOT))
    if len(clashes):
        second = clashes[np.argmin(left.index[clashes])]
        places = f"{locate(left.index[second - 1])} and {locate(left.index[second])}"
        other = (
            "Otherwise correct them, or give each product or departure its own season"
            if left is single
            else f"If they are copies, pass {setting('repeated_rows', 'once')}"
        )
        raise ValueError(
            f"Repeated rows: {places} are both {describe(*left[_SLOT].iloc[second])}"
            f"{', but differ' if left is single else ''}. "
            f"If they are separate sales, add them up with {setting('repeated_rows', 'sum')}. "
            f"{other}."
        )
    first_copy = rows.index[rows.duplicated()].min()
    remarks.warnings.append(
        f"Dropped {plural(len(rows) - len(single), 'repeated row')} identical to an earlier one, "
        f"the first on {locate(first_copy)}. If they are separate sales, pass "
        f"{setting('repeated_rows', 'sum')}."
    )
    return single


def _add_up(rows: pd.DataFrame, remarks: Remarks) -> pd.DataFrame:
    # A fixed order of addition keeps the mean price the same however the file was sorted.
    rows = rows.sort_values([*_SLOT, "price", "sales"])
    slots = rows.assign(revenue=rows["price"] * rows["sales"], row=rows.index).groupby(_SLOT)
    merged = slots.agg(
        price=("price", "mean"),
        sales=("sales", "sum"),
        stock=("stock", "max"),
        row=("row", "min"),
        revenue=("revenue", "sum"),
        low=("price", "min"),
        high=("price", "max"),
    )
    mixed = merged["low"] < merged["high"]
    paid = (merged["revenue"] / merged["sales"]).where(merged["sales"] > 0, merged["price"])
    merged["price"] = without_noise(paid.where(mixed, merged["low"]).to_numpy())
    remarks.notes.append(
        f"Added up {len(rows):,} rows into {plural(len(merged), 'period')}."
        + (
            f" Prices differ within {mixed.sum():,}, which take the mean paid."
            if mixed.any()
            else ""
        )
    )
    return merged.reset_index().set_index("row")[list(rows.columns)]


def add_zero_rows(
    rows: pd.DataFrame, first: NDArray[np.int64], last: NDArray[np.int64], remarks: Remarks
) -> pd.DataFrame:
    """Give season s a row for each period from `first[s]` to `last[s]`, except while sold out.

    The new rows have no sales and no price yet.
    """
    present = np.unique(rows["season"])
    lengths = (last - first + 1)[present]
    if lengths.sum() > limits.MAX_ROWS:
        raise limits.too_large("With its missing rows filled in, the file", limits.MAX_ROWS, "rows")
    season = np.repeat(present, lengths)
    period = np.arange(len(season)) - np.repeat(lengths.cumsum() - lengths, lengths) + first[season]
    full = pd.DataFrame({"season": season, "period": period}).merge(rows, on=_SLOT, how="left")
    added = full["sales"].isna()
    # Infinity stands for a row's unknown stock, which must not be filled from a row before it.
    opening = full["stock"].fillna(np.inf).mask(added)
    left_over = (opening - full["sales"]).groupby(season).ffill()
    carried = left_over.fillna(opening.groupby(season).bfill())
    full["stock"] = opening.fillna(carried).replace(np.inf, np.nan)
    full["sales"] = full["sales"].fillna(0)
    full = full[~(added & (full["stock"] == 0))]
    remarks.notes.append(f"Added {plural(len(full) - len(rows), 'row')} with zero sales.")
    if rows["stock"].isna().all():
        remarks.warnings.append(
            "The file has no stock, so periods after a sell-out count as periods without demand. "
            "If seasons sold out, late demand is understated."
        )
    return full


def fill_prices(rows: pd.DataFrame, rule: str | float, remarks: Remarks) -> pd.DataFrame:
    """Give a price to each row without one."""
    missing = int(rows["price"].isna().sum())
    if not missing:
        return rows
    if not isinstance(rule, str):
        remarks.notes.append(f"Assumed a price of {rule:g} in {plural(missing, 'row')}.")
        return rows.assign(price=rows["price"].fillna(rule))
    by_season = rows.groupby("season")["price"]
    before, after = by_season.ffill(), by_season.bfill()
    price = before.fillna(after) if rule == "previous" else after.fillna(before)
    remarks.warnings.append(
        f"Assumed the {rule} recorded price in {plural(missing, 'row')} without one. Price changes "
        "between sales go unseen, which can bias the price effect."
    )
    if price.isna().any():
        remarks.warnings.append(
            f"Dropped {plural(price.isna().sum(), 'row')} of seasons that have no price at all."
        )
    return rows.assign(price=price)[price.notna()]
