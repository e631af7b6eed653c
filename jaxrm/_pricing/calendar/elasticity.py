"""What the seller must be told of the effect of price, and of how well the data show it."""

import numpy as np

from jaxrm._files.cells import Remarks
from jaxrm._pricing.calendar import rates
from jaxrm._pricing.calendar.house import House
from jaxrm._pricing.calendar.pricing import (
    DEFAULT_ELASTICITY,
    NEAR,
    NINETY,
    SURE_ENOUGH,
    PriceEffect,
)


def describe(
    found: PriceEffect, stated: float | None, house: House, remarks: Remarks
) -> tuple[float, str, tuple[float, float] | None]:
    """The elasticity used, its source and the data's interval. Doubt is the first warning."""
    mean, deviation = float(found.mean), float(found.deviation)
    days = house.nights.by_bucket(house.arrivals.exposure > 0)
    usable = (house.rates.known * days).any()
    low, high = round(mean - NINETY * deviation, 2), round(mean + NINETY * deviation, 2)
    estimate, interval = f"{mean:.2f} (90% interval {low} to {high})", (low, high)
    _describe_sources(house.rates, days, remarks)
    if found.is_learnt and stated is None:
        remarks.notes.append(
            f"The elasticity at the usual rates was learnt from the data: {estimate}. Rates stay "
            f"within {NEAR - 1:.0%} of those that have sold."
        )
        if not house.rates.posted.any():
            remarks.warnings.insert(
                0,
                f"The effect of price, an elasticity of {estimate}, rests on prices paid alone. "
                "If they followed demand, it may be wrong by more than that. With a store, the "
                "calendar's own rates check it over the coming months.",
            )
        return round(mean, 2), "data", interval

    said = []
    if not found.is_learnt:
        face_value = _face_value(house)
        if not usable:
            why = "no rates are on record, and the prices paid cannot stand for them"
        elif deviation >= SURE_ENOUGH:
            why = f"the rates have varied too little, and give an elasticity of {estimate}"
        elif high < 0:
            why = f"the rates give {estimate}, but rates that follow demand make it seem weaker"
        else:
            why = f"the rates give an elasticity of {estimate}, as if price did not lower demand"
        basis = f"the default elasticity of {DEFAULT_ELASTICITY:g} (elasticity= states yours)"
        said.append(
            f"The data cannot tell the effect of price: {why}. The rates rest on "
            f"{basis if stated is None else f'the stated elasticity of {stated:g}'}, and stay "
            f"within {NEAR - 1:.0%} of the usual rate for each kind of date. With a store, they "
            "teach the effect over the coming months."
        )
        if stated is not None and not usable and abs(face_value - stated) > 0.5:
            said.append(
                f"The stated elasticity of {stated:g} conflicts with the {face_value:.2f} that "
                "past nights' prices and sales show at face value, but those prices followed "
                "demand. The stated one was obeyed."
            )
    if stated is not None and usable and not low <= stated <= high:
        said.append(
            f"The stated elasticity of {stated:g} conflicts with the data, which give {estimate}. "
            "The stated one was obeyed."
        )
    remarks.warnings[:0] = said
    if stated is None:
        return DEFAULT_ELASTICITY, "default", interval if usable else None
    return stated, "stated", interval if usable else None


def _face_value(house: House) -> float:
    """The slope of past nights' log occupancy in their log usual rate, or NaN."""
    sold = house.books.held[:, 0] * house.books.finished
    price = np.log(house.charged.rate[sold > 0])
    if len(price) < 2 or price.var() < 1e-6:
        return np.nan
    return float(np.polyfit(price, np.log(sold[sold > 0]), 1)[0])


def _describe_sources(history: rates.RateHistory, days: np.ndarray, remarks: Remarks) -> None:
    recorded, posted, known = (
        (part * days).sum() / max(days.sum(), 1)
        for part in (history.recorded, history.posted, history.known)
    )
    if posted:
        remarks.notes.append(
            f"Of the days on sale, {posted - recorded:.1%} have a rate in the rate history, and "
            f"{recorded:.1%} one that the store recorded."
        )
    if known > posted:
        remarks.notes.append(
            f"For {known - posted:.0%} of the days on sale no rate is on record. Guests who booked "
            "alike paid alike, so each gap was filled with the price paid for that night at about "
            "that time, or else the last one paid."
        )
    if known < 1:
        why = (
            f"Guests who booked one night on one day paid {history.scatter:.0%} apart"
            if history.scatter > rates.ALIKE
            else "Too few guests booked one night on one day to show that they pay alike"
        )
        remarks.notes.append(
            f"For {1 - known:.0%} of the days on sale no rate is on record. {why}, so these gaps "
            "were filled with the usual rate for the kind of date, and teach nothing about price."
        )
