"""Every open date and product in one batched plan."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxrm._core.arrays import Numbers
from jaxrm._core.problem import CLOSED
from jaxrm._core.terms import Terms
from jaxrm._core.untyped import Json
from jaxrm._files.cells import Remarks
from jaxrm._policies.dp_planners import DynamicProgramme
from jaxrm._pricing import planning
from jaxrm._pricing import terms as seller_terms
from jaxrm._pricing.calendar import steering
from jaxrm._pricing.calendar.demand import Demand
from jaxrm._pricing.calendar.honesty import Elasticity
from jaxrm._pricing.calendar.nights import Nights
from jaxrm._pricing.calendar.occupancy import NORMAL_QUANTILE, Occupancy
from jaxrm._pricing.calendar.products import ProductHistory
from jaxrm._pricing.calendar.rules import Limits

_RUNGS, _LOTS = 17, 64
_FLATTEST = -0.2  # a learnt slope, for a kind of date whose own estimate strays
_MOST_DEVIATION = 0.7

ByDate = Float[np.ndarray, "H P"]


class Planned(NamedTuple):
    """For each open night and product, before trial steps and rules."""

    price: ByDate
    bid_price: ByDate
    bounds: Float[np.ndarray, "2 H P"]  # which keep rates near the known ones
    demand: ByDate  # still to come at the usual rate
    elasticity: ByDate  # now, at the usual rate
    losing: Bool[np.ndarray, "H P"]  # no allowed rate is worth selling at
    sold_out: Bool[np.ndarray, "H P"]
    occupancy: list[Occupancy]


def plan(
    products: Sequence[ProductHistory],
    nights: Nights,
    demand: Demand,
    elasticity: Elasticity,
    limits: Limits,
    events: Bool[np.ndarray, "H P"],
    stated_terms: Json,
    remarks: Remarks,
) -> Planned:
    """The posterior's average plan for as many nights as `events` has."""
    count, periods = len(events), len(nights.edges) - 1
    coming = slice(nights.past, nights.past + count)
    usual = np.stack([each.rates.usual[coming] for each in products], axis=1)
    anchor = np.stack([each.rates.anchor[coming] for each in products], axis=1)
    booked = np.stack([each.booked[:count] for each in products], axis=1).round()
    yesterday = np.stack([each.yesterday[:count] for each in products], axis=1)
    capacity = np.array([each.capacity for each in products])
    period = periods - nights.bucket(np.arange(count))[:, None]

    bounds = steering.for_events(
        _bounds(products, coming, usual, anchor, elasticity), usual, events
    )
    low, high = bounds.clip(limits.floor, limits.ceiling)
    ladder = np.geomspace(low, high, _RUNGS, axis=-1)
    if elasticity.source == "data":
        slope = demand.slope[:count].clip(max=_FLATTEST) / anchor[..., None]
    else:
        slope = np.full(periods, elasticity.value) / usual[..., None]
    log_mean = demand.log_mean[:count]
    linked = log_mean[..., None] + slope[..., None] * (ladder - usual[..., None])[:, :, None]
    # Doubt about a night's level widens each period's negative binomial, by matching its variance.
    deviation = demand.deviation[:count, :, -1].clip(max=_MOST_DEVIATION)
    dispersion = 1 / ((1 + 1 / demand.dispersion) * np.exp(deviation**2) - 1)
    linked += deviation[..., None, None] ** 2 / 2

    terms = _terms(products, stated_terms, periods, float(high.max()), remarks)
    overbook = 0 if terms is None else int(terms.overbook)
    if "overbook" not in stated_terms:  # it was chosen for the largest product
        overbook = np.ceil(overbook * capacity / capacity.max()).astype(int)
    stock = (capacity + overbook - booked).clip(0)

    def flat(values: Numbers, *shape: int) -> np.ndarray:
        return np.broadcast_to(values, (*usual.shape, *shape)).reshape(-1, *shape)

    plans = planning.plan_many(
        DynamicProgramme(exact_units=_LOTS),
        planning.Forecasts(
            flat(np.exp(linked.clip(-30, 20)), periods, _RUNGS),
            {"dispersion": flat(dispersion)},
            demand.likelihood,
        ),
        prices=flat(ladder, _RUNGS),
        capacity=flat(capacity),
        period=flat(period),
        stock=flat(stock),
        terms=terms,
        overbook=flat(overbook),
        last_price=flat(yesterday),
    )
    # A night that is full, or worth closing, gets its top rate: a cancellation may reopen it.
    offer = np.where(plans.offer == CLOSED, _RUNGS - 1, plans.offer)
    price = flat(ladder, _RUNGS)[np.arange(len(offer)), offer].reshape(usual.shape)
    bid_price = np.where(stock > 0, plans.bid_price.reshape(usual.shape).clip(0), high)

    cancel = np.resize(0 if terms is None else terms.cancel, periods)
    stays = np.cumprod(1 - cancel[::-1])[::-1] * (1 if terms is None else terms.show)
    to_come = np.exp(log_mean.clip(max=20))
    fitted = _from_fit(booked, stays[period - 1], to_come @ stays, deviation, capacity)
    forecasts = [
        each.occupancy or Occupancy(*fitted[..., index]) for index, each in enumerate(products)
    ]
    shut = (plans.offer == CLOSED).reshape(usual.shape) & (price * stays[period - 1] < bid_price)
    losing = (stock > 0) & (shut | (price < bid_price))
    now = np.take_along_axis(slope, period[..., None] - 1, -1)[..., 0] * usual
    return Planned(
        price, bid_price, bounds, to_come.sum(axis=-1), now, losing, stock == 0, forecasts
    )


def _bounds(
    products: Sequence[ProductHistory],
    coming: slice,
    usual: ByDate,
    anchor: ByDate,
    elasticity: Elasticity,
) -> Float[np.ndarray, "2 H P"]:
    if elasticity.source == "stated":
        return steering.near_usual(usual, None)
    month = np.stack([each.rates.month_range[:, coming] for each in products], axis=-1)
    bounds = steering.near_usual(usual, month)
    for index, each in enumerate(products):
        if elasticity.source == "data" and (known := each.rates.known & (each.days_open > 0)).any():
            tried = each.rates.ratio[known], each.sales[known]
            bounds[..., index] = steering.near_tried(anchor[:, index], *tried)
    return bounds


def _terms(
    products: Sequence[ProductHistory],
    stated: Json,
    periods: int,
    top_price: float,
    remarks: Remarks,
) -> Terms | None:
    cancelled = np.sum([each.cancelled[::-1] for each in products], axis=0)
    at_risk = np.sum([each.at_risk[::-1] for each in products], axis=0)
    rates = seller_terms.rates_from_counts(cancelled, at_risk)
    if rates is not None and "cancel" not in stated:
        remarks.notes.append(
            f"Cancellations were learnt by lead time: of the rooms held 90 days out, "
            f"{rates.lost(periods - 16)[0]:.0%} cancel or do not show, and of those held 7 days "
            f"out, {rates.lost(periods - 4)[0]:.0%}."
        )
    capacity = max(each.capacity for each in products)
    terms = seller_terms.situation(
        stated, rates, prices=np.array([top_price]), periods=periods, stock=capacity
    ).problem.terms
    if terms is not None and terms.overbook:
        remarks.notes.append(f"Up to {int(terms.overbook):,} bookings may be held beyond capacity.")
    return terms


def _from_fit(
    booked: ByDate, stays: np.ndarray, to_come: ByDate, deviation: ByDate, capacity: np.ndarray
) -> Float[np.ndarray, "3 H P"]:
    """A forecast for a product with too few finished nights: those who stay, and fitted demand."""
    mean = booked * stays + to_come
    variance = booked * stays * (1 - stays) + to_come + (to_come * deviation) ** 2
    width = NORMAL_QUANTILE * np.sqrt(variance)
    return np.stack([mean, mean - width, mean + width]).clip(0, capacity)
