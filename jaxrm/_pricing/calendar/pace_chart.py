"""The page's chart of one date's bookings against the usual pace, as SVG coordinates."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

Row = Any  # of `Calendar.dates`, from `itertuples`


class PaceCurves(NamedTuple):
    """Rooms held by lead time, for each row of a calendar. NaN is a lead time still to come."""

    leads: Int[np.ndarray, " E"]
    held: Float[np.ndarray, "R E"]
    usual: Float[np.ndarray, "R E"]


def chart(rows: list[Row], curves: PaceCurves, lead: int, capacity: int) -> dict[str, object]:
    """Rooms held against days to go, on a square-root scale that gives the last weeks room."""
    index = [row.Index for row in rows]
    held, usual = curves.held[index].sum(axis=0), curves.usual[index].sum(axis=0)
    booked, forecast = (sum(getattr(row, name) for row in rows) for name in ("booked", "forecast"))
    top = np.nanmax([capacity, booked, *held, *usual])

    def x(days: float) -> int:
        return round(310 - 272 * np.sqrt(days / curves.leads[-1]))

    def y(rooms: float) -> int:
        return round(175 - 145 * min(rooms / top, 1))

    def line(points: Iterable[tuple[float, float]]) -> str:
        return " ".join(f"{x(days)},{y(rooms)}" for days, rooms in points if not np.isnan(rooms))

    # Types' intervals do not add up to the house's.
    interval = [(0, rows[0].forecast_low), (0, rows[0].forecast_high)] * (len(rows) == 1)
    return {
        "ticks": {days: x(days) for days in (curves.leads[-1], 180, 90, 30, 7, 0)},
        "full": y(capacity),
        "usual": line(zip(curves.leads, usual, strict=True)),
        "held": line([(lead, booked), *zip(curves.leads, held, strict=True)]),
        "final": line(interval),
        "now": (x(lead), y(booked)),
        "forecast": y(forecast),
    }
