"""Each room type's part of the house's bookings, pace and forecast."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxrm._pricing.calendar import occupancy
from jaxrm._pricing.calendar.house import House
from jaxrm._pricing.calendar.nights import held_rooms
from jaxrm._pricing.calendar.occupancy import NORMAL_QUANTILE, Occupancy

ByType = Float[np.ndarray, "H P"]


class TypeBooks(NamedTuple):
    booked: Int[np.ndarray, "H P"]
    usual_booked: ByType
    forecast: ByType
    low: Int[np.ndarray, "H P"]
    high: Int[np.ndarray, "H P"]
    pace: Float[np.ndarray, "H P T+1"]  # rooms held at each edge of the buckets; NaN if to come
    usual_pace: Float[np.ndarray, "H P T+1"]


def type_books(house: House, whole: Occupancy) -> TypeBooks:
    nights, types, stays = house.nights, house.types, house.stays
    leads, curves, usual = np.arange(1, nights.ahead + 1), [], []
    # Rooms of no type on sale count with the base type, so that the types add up to the house.
    kind = (
        stays["product"].astype(str).where(lambda x: x.isin(types.names), types.names[types.base])
    )
    for name in types.names:
        alone = stays[kind == name]
        held = house.books.held if len(alone) == len(stays) else held_rooms(alone, nights).round()
        curves.append(held[nights.coming])
        usual.append(occupancy.usual_pace(held, house.books.finished, nights))
    held, usual_held = np.stack(curves, axis=1), np.stack(usual, axis=1)
    booked, shut = held[..., 0], house.coverage.shut[nights.coming, None]

    # Guests take the types that have room, in the shares in which they have sold.
    survival = house.books.survival[leads, None]
    staying = house.books.held[nights.coming, :1] * survival
    mean = booked * survival * np.minimum(whole.median[:, None] / staying.clip(1e-9), 1)
    new, most = (whole.median[:, None] - staying).clip(0), np.maximum(types.capacity, mean)
    gained = np.zeros_like(mean)
    for _ in types.names:
        share = types.share * (mean + gained < most)
        rest = new - gained.sum(axis=1, keepdims=True)
        gained = np.minimum(
            gained + rest * share / share.sum(1, keepdims=True).clip(1e-9), most - mean
        )
    mean += gained
    chance = NORMAL_QUANTILE**2 * (1 - types.share) * (gained + booked * survival * (1 - survival))
    low, high = (
        (mean + side * np.sqrt((types.share * (end - whole.median)[:, None]) ** 2 + chance)).clip(
            0, most
        )
        for side, end in ((-1, whole.low), (1, whole.high))
    )
    mean, low, high = (np.where(shut, booked, each) for each in (mean.round(1), low, high))
    return TypeBooks(
        booked.astype(int),
        usual_held[leads - 1, :, leads] * ~shut,
        mean,
        *occupancy.whole_interval(mean, low, high),
        np.where(nights.edges >= leads[:, None, None], held[..., nights.edges], np.nan),
        usual_held[..., nights.edges],
    )
