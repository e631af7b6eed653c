"""Repeated and missing rows, and with them exports that have one row per booking.

Rows are sorted by season and period. Their index is their position in the source.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxrm._files import limits
from jaxrm._files.cells import Locate, Remarks, plural
from jaxrm._files.numbers import without_noise

_SLOT = ["season", "period"]

GAP_ANSWERS = {"missing_rows": "zero", "missing_price": "previous"}, {"missing_rows": "unknown"}


def check_gaps(rows: pd.DataFrame, missing_rows: str | None, remarks: Remarks) -> None:
    """Gaps are unknown, unless they look like the periods that sold nothing."""
    season, period, sales, stock = (rows[c].to_numpy() for c in (*_SLOT, "sales", "stock"))
    on_sale = (np.diff(season) == 0) & (sales != stock)[:-1]
    skipped = np.maximum(np.diff(period) - 1, 0) * on_sale
    gaps, zeros = int(skipped.sum()), np.sum((sales == 0) & (stock != 0))
    if not gaps or missing_rows == "zero":
        return
    lost = (stock[:-1] - sales[:-1] - stock[1:])[skipped > 0]  # what was sold in each gap
    lost = lost[~np.isnan(lost)]
    are_empty = np.mean(lost <= 0) > 0.9 if len(lost) >= 20 else zeros < gaps / 3
    # Where no period comes near zero, a few gaps are days that went unrecorded.
    is_busy = sales.min() >= 5 and gaps < len(rows) / 5
    if missing_rows is None and are_empty and not is_busy:
        remarks.ask(
            f"The file skips {plural(gaps, 'period')} within seasons, and few rows have zero "
            "sales. If nothing was sold then, taking them as unknown would overstate demand. The "
            "price then may be the previous row's, the next row's or a number.",
            *GAP_ANSWERS,
        )
    remarks.notes.append(f"Sales are unknown, not zero, in {plural(gaps, 'period')} without a row.")


def check_strays(rows: pd.DataFrame, locate: Locate, remarks: Remarks) -> None:
    """One mistyped period or date would stretch every season."""
    used = np.unique(rows["period"])
    breaks = np.diff(used, append=used[-1])
    is_before = rows["period"] <= used[breaks.argmax()]
    strays = rows.index[is_before == (is_before.mean() < 0.5)]
    if breaks.max() > max(len(used), 10) and len(strays) < len(rows) / 20:
        doubt = f"The row on {locate(strays.min())} is {breaks.max():,} periods or more from most "
        remarks.ask(f"{doubt}others. Correct it, or say what the gap means.", *GAP_ANSWERS)


def merge_repeats(
    rows: pd.DataFrame,
    rule: str | None,
    describe: Callable[[int, int], str],
    locate: Locate,
    remarks: Remarks,
) -> pd.DataFrame:
    """Leave one row for each season and period, or with an exposure, for each of their prices."""
    slot = [*_SLOT, "price"] if "exposure" in rows else _SLOT
    if not rows.duplicated(slot).any():
        return rows
    single = rows.drop_duplicates()
    # Without zero sales the rows may be bookings, and two bookings can look the same.
    are_slips = rule == "once" or (rows["sales"] == 0).any()
    left = single if are_slips or single.duplicated(slot).any() else rows
    clashes = np.flatnonzero(left.duplicated(slot))
    if rule != "sum" and not len(clashes):
        first = locate(rows.index[rows.duplicated()].min())
        remarks.notes.append(
            f"Dropped {plural(len(rows) - len(single), 'repeated row')}, the first on {first}."
        )
        return single
    if rule != "sum":
        second = clashes[np.argmin(left.index[clashes])]
        doubt = f"Repeated rows: {locate(left.index[second - 1])} and {locate(left.index[second])} "
        doubt += f"are both {describe(*left[_SLOT].iloc[second])}"
        if left is single:
            doubt += ", but differ. Correct them, unless they are separate sales."
            remarks.ask(doubt, {"repeated_rows": "sum"})
        else:
            doubt += ". Are they separate sales, or copies?"
            remarks.ask(doubt, {"repeated_rows": "sum"}, {"repeated_rows": "once"})
    if "exposure" in rows:
        totals = {"sales": "sum", "stock": "max", "exposure": "sum", "index": "min"}
        return rows.reset_index().groupby(slot).agg(totals).reset_index().set_index("index")
    return _add_up(rows, remarks)


def _add_up(rows: pd.DataFrame, remarks: Remarks) -> pd.DataFrame:
    # A fixed order of addition keeps the mean price the same however the file was sorted.
    rows = rows.sort_values([*_SLOT, "price", "sales"])
    slots = rows.assign(revenue=rows["price"] * rows["sales"], row=rows.index).groupby(_SLOT)
    totals = {"price": "mean", "sales": "sum", "stock": "max", "row": "min", "revenue": "sum"}
    merged = slots.agg(totals)
    paid = (merged["revenue"] / merged["sales"]).where(merged["sales"] > 0, merged["price"])
    merged["price"] = without_noise(paid.to_numpy())
    remarks.notes.append(
        f"Added up {len(rows):,} rows into {plural(len(merged), 'period')}, at the mean price paid."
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
    return rows.assign(price=price)
