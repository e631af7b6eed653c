"""Bookings and cancellations that give the same rooms on the books as daily snapshots do."""

import numpy as np
import pandas as pd

_MOST_CHANGES = 20_000_000


def as_bookings(snapshots: pd.DataFrame, never: int) -> pd.DataFrame:
    """In `snapshots`, `quantity` rooms were held for the night `arrival` on the day `booked_on`.

    A rise is booked at that day's price. A fall cancels the rooms that were booked last. Those that
    stay have `never` as their `cancelled_on`.
    """
    parts = [_changes(rows).assign(product=name) for name, rows in snapshots.groupby("product")]
    rooms = pd.concat(parts).fillna({"cancelled_on": never}).astype({"cancelled_on": int})
    key = ["product", "booked_on", "arrival", "price", "cancelled_on"]
    counts = rooms.groupby(key).size().reset_index(name="quantity")
    return counts.assign(id="", nights=1)[list(snapshots)]


def _changes(rows: pd.DataFrame) -> pd.DataFrame:
    held, price = (
        rows.pivot_table(name, "arrival", "booked_on", "last", dropna=False)
        for name in ("quantity", "price")
    )
    nights, days = held.index.to_numpy(), held.columns.to_numpy()
    # A snapshot leaves out the empty nights in its range, and says nothing of the others.
    covered = held.bfill().notna() & (held.ffill().notna() | (nights[:, None] > days))
    level = held.fillna(0).where(covered).ffill(axis=1).fillna(0).to_numpy(np.int64)
    steps = np.diff(level, prepend=0)
    if np.abs(steps).sum() > _MOST_CHANGES:
        raise ValueError(f"the snapshots change by over {_MOST_CHANGES:,} rooms, which is too many")
    # Nobody knows when the rooms of a night's first snapshot were sold, so they teach nothing.
    later = covered.cumsum(axis=1).to_numpy() > 1
    paid = price.to_numpy() * (later | ~(later & (steps > 0)).any())
    night, day = (np.repeat(each, np.abs(steps[steps != 0])) for each in np.nonzero(steps))
    changes = pd.DataFrame(
        {"arrival": nights[night], "booked_on": days[day], "price": paid[night, day]}
    )
    nth = changes.groupby(["arrival", "booked_on"]).cumcount()
    changes["room"] = np.minimum(level, level - steps)[night, day] + nth
    # The n-th room of a night is booked and cancelled by turns.
    following = changes.groupby(["arrival", "room"])["booked_on"].shift(-1)
    return changes.assign(cancelled_on=following)[steps[night, day] > 0]
