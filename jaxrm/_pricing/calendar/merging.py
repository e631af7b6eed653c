"""What a later export changes in the bookings that earlier ones gave."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxrm._files.bookings.records import COLUMNS, NEVER, UNDATED
from jaxrm._files.cells import spelling_key

Partners = Int[np.ndarray, " new"]  # the position of each new row among the old ones, or -1
OldRows = Bool[np.ndarray, " old"]

_FACTS = ["product", "booked_on", "arrival", "nights", "price", "quantity"]
_STAY = ["product", "booked_on", "arrival"]
# Keys on which rows are paired, the surest first.
_WITH_IDS = (["id", *_FACTS, "cancelled_on"], ["id", *_FACTS], ["id", "product"], ["id"])
_UNCHANGED = ([*_FACTS, "cancelled_on"], _FACTS)
_AMENDED = (_STAY, ["booked_on", "arrival"], ["booked_on"])
# An export shows that it covers a range by repeating this share of the live bookings known there.
_COVERED = 0.8
_NEIGHBOURS = 15
_ENOUGH = 10  # bookings that two exports of one property would not all differ in


class Changes(NamedTuple):
    """Counts of bookings."""

    added: int = 0
    changed: int = 0
    cancelled: int = 0
    removed: int = 0


def no_bookings() -> pd.DataFrame:
    """Stored bookings also have the day and the run of the last export that listed them."""
    return typed(pd.DataFrame(columns=[*COLUMNS, "exported_on", "run"]))


def typed(rows: pd.DataFrame) -> pd.DataFrame:
    kinds = {"id": "str", "product": "str", "price": "float64"}
    return rows.astype({name: kinds.get(name, "int64") for name in rows}).reset_index(drop=True)


def merge(
    old: pd.DataFrame, new: pd.DataFrame, day: int, run: int, filtered: bool
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The bookings after an export made on `day`, and the live ones that it should have listed.

    A `filtered` export is known to be partial, so it says nothing about the rows that it lacks.
    """
    old, new = _spelt_alike(old, new)
    partner = _partners(old, new)
    live, listed = (old["cancelled_on"] == NEVER).to_numpy(), new["cancelled_on"] == NEVER
    scope = _in_scope(old, new) & (not filtered)
    covers = _repeats_most(_paired(old, partner)[scope & live])
    if covers:
        _pair_without_ids(old, new, partner, _AMENDED, scope)
    if not filtered:  # some systems blank the nights and the price of a booking that is cancelled
        _pair_without_ids(old, new, partner, [_STAY], live, ~listed.to_numpy())

    unlisted = ~_paired(old, partner)
    dropped = unlisted & scope & old["id"].isin(new["id"][listed & (new["id"] != "")]).to_numpy()
    missing = unlisted & scope & live & covers & ~dropped
    released = _released(old, new, missing, scope & live, day)
    old = old.assign(cancelled_on=np.where(released, day, old["cancelled_on"]))

    new = new.assign(exported_on=day, run=run)
    known = partner >= 0
    before = old.iloc[partner[known]]
    updated = _uncut(before, _updated(before, new[known].set_axis(before.index)), new)
    kept = pd.concat([old[unlisted & ~dropped], updated]).sort_index()
    return pd.concat([kept, new[~known]], ignore_index=True), old[missing & ~released]


def changes(before: pd.DataFrame, after: pd.DataFrame) -> Changes:
    before, after = _spelt_alike(before, after)
    partner = _partners(before, after)
    _pair_without_ids(before, after, partner, _AMENDED)
    old = before.iloc[partner[partner >= 0]].reset_index(drop=True)
    new = after[partner >= 0].reset_index(drop=True)
    cancelled = (old["cancelled_on"] == NEVER) & (new["cancelled_on"] != NEVER)
    changed = (old[_UNCHANGED[0]] != new[_UNCHANGED[0]]).any(axis=1) & ~cancelled
    return Changes(
        len(after) - len(new), int(changed.sum()), int(cancelled.sum()), len(before) - len(old)
    )


def foreign_sign(old: pd.DataFrame, new: pd.DataFrame) -> str | None:
    """Why an export looks like another property's, if it does."""
    old, new = _spelt_alike(old, new)
    partner = _partners(old, new)
    # One date of a booking may be amended. An id for which both differ is another booking's.
    dates, known = ["booked_on", "arrival"], partner >= 0
    agree = (old[dates].to_numpy()[partner[known]] == new[dates].to_numpy()[known]).any(axis=1)
    if (~agree).sum() > max(agree.sum(), 2):
        return f"{(~agree).sum():,} of its ids are in the store with other dates"

    theirs, ours = set(new["product"]), set(old["product"])
    if theirs.isdisjoint(ours) and min(len(theirs), len(ours)) > 1:
        return "it has none of the store's products"
    old, new = (
        x[x["product"].isin(theirs & ours) & (x["cancelled_on"] == NEVER)] for x in (old, new)
    )

    def on_days_of(rows: pd.DataFrame, others: pd.DataFrame) -> int:
        return int(np.logical_and(*(rows[name].isin(others[name]) for name in dates)).sum())

    # Prices may have been read in another way, or ids renumbered, so those are not compared here.
    expected = min(on_days_of(old, new), on_days_of(new, old))
    alike = np.full(len(new), -1)
    _pair(old, new, alike, [[*_STAY, "nights"]], True, True)
    ids = (old["id"] != "").all() and (new["id"] != "").all()
    shared = int(agree.sum() if ids else (alike >= 0).sum())
    if expected >= _ENOUGH and shared < expected / 2:
        return f"it shares only {shared:,} of the store's bookings, though it is for the same days"

    rates = (
        x[x["price"] > 0].groupby(["product", "arrival"])["price"].median() for x in (new, old)
    )
    ratios = pd.Series.div(*rates).dropna()
    if len(ratios) >= _ENOUGH and not 0.5 < ratios.median() < 2 and shared < _ENOUGH:
        return f"its prices are {ratios.median():.2g} times the store's for the same dates"
    return None


def _spelt_alike(old: pd.DataFrame, new: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A product keeps the spelling that it first had."""
    first: dict[str, str] = {}
    names = (*old["product"].unique(), *new["product"].unique())
    spelling = {name: first.setdefault(spelling_key(name), name) for name in names}
    old, new = (x.assign(product=x["product"].map(spelling).astype("str")) for x in (old, new))
    return old, new


def _partners(old: pd.DataFrame, new: pd.DataFrame) -> Partners:
    partner = np.full(len(new), -1)
    _pair(old, new, partner, _WITH_IDS, (old["id"] != "").to_numpy(), (new["id"] != "").to_numpy())
    _pair_without_ids(old, new, partner, _UNCHANGED)
    return partner


def _pair_without_ids(
    old: pd.DataFrame,
    new: pd.DataFrame,
    partner: Partners,
    keys: Sequence[list[str]],
    olds: np.ndarray | bool = True,
    news: np.ndarray | bool = True,
) -> None:
    """Pair rows of which at least one has no id."""
    _pair(old, new, partner, keys, olds, news & (new["id"] == "").to_numpy())
    _pair(old, new, partner, keys, olds & (old["id"] == "").to_numpy(), news)


def _pair(
    old: pd.DataFrame,
    new: pd.DataFrame,
    partner: Partners,
    keys: Sequence[list[str]],
    olds: np.ndarray | bool,
    news: np.ndarray | bool,
) -> None:
    """Fill in `partner` for rows that are still single. Equal rows pair off in their order."""

    def numbered(rows: pd.DataFrame, single: np.ndarray, key: list[str]) -> pd.DataFrame:
        rows = rows.loc[single, key]
        return rows.assign(nth=rows.groupby(key, sort=False).cumcount(), at=np.flatnonzero(single))

    for key in keys:
        left, right = olds & ~_paired(old, partner), news & (partner < 0)
        if left.any() and right.any():
            pairs = numbered(old, left, key).merge(numbered(new, right, key), on=[*key, "nth"])
            partner[pairs["at_y"]] = pairs["at_x"]


def _paired(old: pd.DataFrame, partner: Partners) -> OldRows:
    return np.bincount(partner[partner >= 0], minlength=len(old)) > 0


def _in_scope(old: pd.DataFrame, new: pd.DataFrame) -> OldRows:
    """The rows that no filter on product, arrival or date booked can have kept from the export."""
    scope = old["product"].isin(new["product"].unique())
    for name in ("booked_on", "arrival"):
        scope &= old[name].between(new[name].min(), new[name].max())
    return scope.to_numpy()


def _repeats_most(repeated: Bool[np.ndarray, " rows"]) -> bool:
    return bool(repeated.size and repeated.mean() >= _COVERED)


def _released(
    old: pd.DataFrame, new: pd.DataFrame, missing: OldRows, expected: OldRows, day: int
) -> OldRows:
    """The missing bookings whose absence can only mean that they were cancelled."""
    says_cancelled = (new["cancelled_on"] != NEVER).any() and (new["id"] != "").any()
    # A guest who had arrived cannot cancel, so the lack of one shows a filter of some other kind.
    if says_cancelled or (missing & (old["arrival"] < old["exported_on"])).any():
        return np.zeros_like(missing)
    released = missing & (old["exported_on"] < day).to_numpy()
    # So does a stretch of dates with nothing. A group counts once, since it cancels as one.
    for key in (["arrival", "booked_on"], ["booked_on", "arrival"]):
        gone = old[expected].assign(gone=missing[expected]).groupby(key)["gone"].mean()
        around = gone.rolling(_NEIGHBOURS, center=True, min_periods=1).mean()
        released &= around.reindex(pd.MultiIndex.from_frame(old[key])).to_numpy() < 0.45
    return released


def _updated(old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """The new rows, with what only their partners know."""
    before, now, day = old["cancelled_on"], new["cancelled_on"], new["exported_on"]
    cancelled_on = now.mask(now == UNDATED, before.mask(before == NEVER, day))
    # A list of undated cancellations looks older than it is: the order of the runs tells.
    came_later = (old["run"] > new["run"]) & ((before == UNDATED) | (before == old["exported_on"]))
    is_no_newer = (old["exported_on"] >= day) | (before > day)
    stands = (now == NEVER) & (before != NEVER) & (came_later | is_no_newer)
    return new.assign(
        id=new["id"].mask(new["id"] == "", old["id"]),
        cancelled_on=cancelled_on.mask(stands, before.mask(came_later, day)),
        run=new["run"].mask(stands, old["run"]),
    )


def _uncut(old: pd.DataFrame, new: pd.DataFrame, export: pd.DataFrame) -> pd.DataFrame:
    """An export of a range of nights cuts the stays at its ends, which keep their other nights."""
    old_end, new_end, ends = (rows["arrival"] + rows["nights"] for rows in (old, new, export))
    has_begun = old["arrival"] < new["exported_on"]
    at_start = (new["arrival"] == export["arrival"].min()) & has_begun
    at_end = (new_end == ends.max()) & (has_begun | ((ends == ends.max()).sum() > 1))
    overlaps = (old["arrival"] < new_end) & (new["arrival"] < old_end)
    start = new["arrival"].mask(
        overlaps & at_start & (old["arrival"] < new["arrival"]), old["arrival"]
    )
    end = new_end.mask(overlaps & at_end & (old_end > new_end), old_end)
    return new.assign(arrival=start, nights=end - start)
