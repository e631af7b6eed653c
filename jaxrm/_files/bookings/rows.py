"""Rows that are not one booking each: copies, the nights of a stay, and lists of room types."""

import re

import numpy as np
import pandas as pd

from jaxrm._files.bookings.records import NEVER
from jaxrm._files.bookings.stays import Numbers, mostly
from jaxrm._files.cells import Mask, plural
from jaxrm._files.matching import Column, Match
from jaxrm._files.words import is_known

_ROUNDED = re.compile(r"\d([.,]\d+)?[eE]\+\d+|\d{12,15}0{4,}")  # as a spreadsheet leaves a long id
# So many different rows do not repeat one after another by chance: with ids, and without.
_RUN, _RUN_WITHOUT_IDS = 4, 20


def ids(match: Match, by_night: bool) -> pd.Series:
    """Each row's id, or "". One that a spreadsheet has rounded is none."""
    named = [column for column in match.named("id") if column.filled.any()]
    if "id" not in match.given:
        # The nights of a stay share its id. Otherwise an id is nearly unique.
        rows = len(set(_whole_rows(match)))
        named = [
            column
            for column in named or [c for c in match.free() if _could_be_id(c, rows)]
            if (not column.unique if by_night else len(column.cells.distinct) > rows / 10)
        ]
    if not named:
        return pd.Series("", range(len(match.table)))
    codes, labels = match.take("id", named[0]).cells.labels(exact=True)
    if any(map(_ROUNDED.fullmatch, labels)):
        match.remarks.notes.append("A spreadsheet has rounded ids, so those were not used.")
        labels = ["" if _ROUNDED.fullmatch(each) else each for each in labels]
    return pd.Series(np.array(labels, object)[codes]).where(named[0].filled, "")


def _could_be_id(column: Column, rows: int) -> bool:
    """Unique codes under a header that says nothing else. A row's number is no id."""
    texts = [str(cell) for cell in column.cells.distinct]
    if len(texts) != rows or rows < 10 or all(map(is_known, column.words)):
        return False
    is_code = all(re.fullmatch(r"[\w#/-]*\d[\w/-]*", text) for text in texts)
    return is_code and not column.holds("date") and not mostly(np.diff(column.numbers) == 1)


def _whole_rows(match: Match) -> np.ndarray:
    """A number for each row, the same for rows that are equal in every column."""
    codes = pd.DataFrame({i: each.codes for i, each in enumerate(match.table.columns)})
    return codes.groupby(list(codes), sort=False).ngroup().to_numpy()


def repeats_by(keys: pd.Series, counts: Numbers) -> bool:
    """Whether a booking of several nights, or rooms, has that many rows."""
    if (keys == "").any():
        return False
    rows = keys.groupby(keys).transform("size").to_numpy()
    return mostly((rows % counts.clip(1) == 0)[counts > 1], 0.8)


def copies(match: Match, rows: pd.DataFrame, repeated_rows: str | None, are_rooms: bool) -> Mask:
    """The rows that a later one repeats or amends. If `are_rooms`, the system gives each a row."""
    if repeated_rows == "sum" or rows["id"].is_unique:
        return np.zeros(len(rows), bool)
    whole, has_id = pd.Series(_whole_rows(match)), rows["id"] != ""
    keys = rows["id"] + "/" + rows["night"].astype(str) if "night" in rows else rows["id"]
    rows = rows.assign(key=keys.where(has_id, "row " + whole.astype(str)), whole=whole)
    old = _before_a_paste(rows)
    rest = rows[~old]
    repeated = rest["key"].duplicated(keep="last").reindex(rows.index, fill_value=False)
    if repeated_rows == "once":
        return (old | (repeated & (has_id | (not old.any())))).to_numpy()

    # A file that was sorted after a paste has many rows twice.
    sizes, share = rest["whole"].value_counts(), 0.3 if has_id.all() else 0.95
    is_doubled = len(sizes) >= _RUN_WITHOUT_IDS and (sizes % 2 == 0).mean() > share
    repeated &= has_id | is_doubled
    # Rows of one id and one stay that differ otherwise show that each room has a row.
    rooms = rest[has_id[~old]].drop_duplicates("whole")
    alike = rooms.duplicated(["key", "booked_on", "arrival", "nights", "cancelled_on"]).sum()
    are_rooms |= alike >= max(1, rooms.duplicated("key").sum() / 10)
    are_apart = (rows["key"] != rows["key"].shift(-1))[repeated].all()
    are_equal = whole.duplicated(keep="last")[repeated].all()
    if has_id.all() and not are_rooms and are_equal and (is_doubled or are_apart):
        old |= repeated
    elif (doubt := (old & ~has_id) | (repeated & (not are_rooms or is_doubled))).any():
        where = match.table.columns[0].locate(int(doubt.argmax()))
        match.remarks.ask(
            f"The booking on {where} has another row ({plural(doubt.sum(), 'such row')} in all). "
            "Are those more rooms, or copies of which the last counts?",
            *({"repeated_rows": each} for each in ("sum", "once")),
        )
    if old.any():
        match.remarks.notes.append(f"Counted once: {plural(old.sum(), 'row')} given again later.")
    return old.to_numpy()


def _before_a_paste(rows: pd.DataFrame) -> pd.Series:
    """A run of rows seen before starts a paste. From there on, a key's rows replace its earlier."""
    again = rows[is_again := rows["key"].duplicated()]
    run = (~is_again).cumsum()[is_again]
    least = np.where(again["id"] != "", _RUN, _RUN_WITHOUT_IDS)
    is_long = again["key"].groupby(run).transform("nunique") >= least
    is_copy = rows["whole"].duplicated()[is_again].groupby(run).transform("mean") > 0.5
    starts = again.index[is_long & is_copy & ~run.duplicated()]
    paste = pd.Series(np.searchsorted(starts, rows.index, side="right"))
    return paste < paste.groupby(rows["key"]).transform("max")


def stays_of_nights(rows: pd.DataFrame) -> pd.DataFrame:
    """Join each run of a booking's nights into a stay, at their mean price."""
    key = ["id", "product", "booked_on", "cancelled_on", "quantity", "arrival_stated"]
    rows = rows.assign(room=rows.groupby([*key, "night"]).cumcount())
    rows = rows.sort_values([*key, "room", "night"])
    rows["run"] = rows["night"] - np.arange(len(rows))
    stays = rows.reset_index().groupby([*key, "room", "run"], as_index=False)
    fields = {"arrival": ("night", "min"), "nights": ("night", "size"), "price": ("price", "mean")}
    return stays.agg(**fields, place=("index", "min")).sort_values("place")


def rooms_by_type(rows: pd.DataFrame) -> pd.DataFrame:
    """Give each room of "Single, Double" or "2 x Double" a row, at a price by its type's usual."""
    names = {re.sub(r"^1 ?[x×] +", "", name) for name in rows["product"].unique()}

    def types(name: str, quantity: int) -> list[str]:
        listed = re.findall(r"\s*(?:(\d{1,2}) ?[x×] +)?([^,]*[^,\s])", name)
        parts = [part for count, part in listed for _ in range(int(count or 1))]
        is_list = len(parts) == quantity or (quantity == 1 and names.issuperset(parts))
        return parts if parts and is_list else [name]

    pairs = rows[["product", "quantity"]].drop_duplicates()
    pairs["types"] = list(map(types, pairs["product"], pairs["quantity"]))
    if all(each == [name] for name, each in zip(pairs["product"], pairs["types"], strict=True)):
        return rows
    rows = rows.merge(pairs, how="left")
    size = rows["types"].map(len)
    rows["price"] *= np.where(size > 1, rows["quantity"] / size, 1)
    rows["quantity"] = rows["quantity"].where(size == 1, 1)
    rows = rows.assign(product=rows["types"], alone=size == 1).explode("product")
    usual = rows["price"].where(
        rows["alone"] & (rows["price"] > 0) & (rows["cancelled_on"] == NEVER)
    )
    usual = usual.groupby(rows["product"].to_numpy()).transform("median")
    share = usual / usual.groupby(level=0).transform("mean")
    share = share.where(usual.notna().groupby(level=0).transform("all"), 1)
    return rows.assign(price=rows["price"].to_numpy() * share.to_numpy())


def snapshots(match: Match, rows: pd.DataFrame) -> pd.DataFrame:
    """One row for each day, night and product, with an id by which a store can replace it."""
    rows = rows[
        ~pd.Series(_whole_rows(match)).duplicated() & (rows["booked_on"] <= rows["arrival"] + 1)
    ]
    if rows.empty:
        raise ValueError("Every snapshot was taken after its nights were over.")
    key = ["booked_on", "arrival", "product"]
    rows = rows.assign(price=rows["price"] * rows["quantity"])
    rows = rows.groupby(key, as_index=False)[["price", "quantity"]].sum()
    days = plural(rows["booked_on"].nunique(), "snapshot")
    match.remarks.notes.append(f"The rows are {days} of rooms on the books.")
    ids = rows["booked_on"].astype(str).str.cat(rows[key[1:]].astype(str), " ").str.casefold()
    price = rows["price"] / rows["quantity"].clip(1)
    return rows.assign(id=ids, nights=1, price=price, cancelled_on=NEVER)
