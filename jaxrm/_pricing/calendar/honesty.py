"""Whether the data can tell the effect of price, and what the seller must be told about it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrm._files.cells import Remarks
from jaxrm._pricing.calendar import rates
from jaxrm._pricing.calendar.demand import DEFAULT_ELASTICITY, Demand
from jaxrm._pricing.calendar.nights import Nights
from jaxrm._pricing.calendar.products import ProductHistory
from jaxrm._pricing.calendar.steering import NEAR

_NINETY = 1.645
_SURE_ENOUGH = 0.4  # the elasticity's standard deviation
_IGNORED = 0.15  # the gap in log price between what was recommended and what was paid


class Elasticity(NamedTuple):
    value: float
    source: str  # "data", "stated" or "default"
    interval: tuple[float, float] | None  # from the data


def choose(
    demand: Demand,
    stated: float | None,
    products: Sequence[ProductHistory],
    nights: Nights,
    remarks: Remarks,
) -> Elasticity:
    """The elasticity to plan with. What it lacks goes before all other warnings."""
    mean, deviation = demand.elasticity, demand.elasticity_deviation
    usable = any((each.rates.known * each.days_open).any() for each in products)
    low, high = round(mean - _NINETY * deviation, 2), round(mean + _NINETY * deviation, 2)
    estimate, interval = f"{mean:.2f} (90% interval {low} to {high})", (low, high)
    tells = usable and deviation < _SURE_ENOUGH and high < 0
    _describe_sources(products, remarks)
    if tells and stated is None:
        remarks.notes.append(
            f"The elasticity at the usual rates was learnt from the data: {estimate}. Rates stay "
            f"within {NEAR - 1:.0%} of those that have sold."
        )
        if not any(each.rates.posted.any() for each in products):
            remarks.warnings.insert(
                0,
                f"The effect of price, an elasticity of {estimate}, rests on prices paid alone. "
                "If they followed demand, it may be wrong by more than that. With --store, the "
                "trial steps check it over the coming months.",
            )
        return Elasticity(round(mean, 2), "data", interval)

    said = []
    if not tells:
        face_value = _face_value(products, nights)
        if not usable:
            why = "no rates are on record, and the prices paid cannot stand for them"
        elif deviation >= _SURE_ENOUGH:
            why = f"the rates have varied too little, and give an elasticity of {estimate}"
        else:
            why = f"the rates give an elasticity of {estimate}, as if price did not lower demand"
        basis = f"the default elasticity of {DEFAULT_ELASTICITY:g} (state yours with --elasticity)"
        said.append(
            f"The data cannot tell the effect of price: {why}. The rates rest on "
            f"{basis if stated is None else f'the stated elasticity of {stated:g}'}, and the plan "
            f"stays within {NEAR - 1:.0%} of the usual rate for each kind of date, before any "
            "trial step. With --store, those steps teach the effect over the coming months."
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
        return Elasticity(DEFAULT_ELASTICITY, "default", interval if usable else None)
    return Elasticity(stated, "stated", interval if usable else None)


def _face_value(products: Sequence[ProductHistory], nights: Nights) -> float:
    """The slope of past nights' log sales in their log usual rate, or NaN."""
    cross = square = 0.0
    for product in products:
        sold = product.sales[: nights.past].sum(axis=1)
        if (sold > 0).any():
            price = np.log(product.rates.usual[: nights.past][sold > 0])
            price -= price.mean()
            cross, square = cross + price @ np.log(sold[sold > 0]), square + price @ price
    return cross / square if square > 1e-6 else np.nan


def _describe_sources(products: Sequence[ProductHistory], remarks: Remarks) -> None:
    def share(part: str) -> float:
        days = sum((getattr(each.rates, part) * each.days_open).sum() for each in products)
        return days / max(sum(each.days_open.sum() for each in products), 1)

    recorded, posted, known = share("recorded"), share("posted"), share("known")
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
        scatter = max((each.rates.scatter for each in products if each.rates.scatter > rates.ALIKE),
                      default=None)  # fmt: skip
        why = (
            "Too few guests booked one night on one day to show that they pay alike"
            if scatter is None
            else f"Guests who booked one night on one day paid {scatter:.0%} apart"
        )
        remarks.notes.append(
            f"For {1 - known:.0%} of the days on sale no rate is on record. {why}, so these gaps "
            "were filled with the usual rate for the kind of date, and teach nothing about price."
        )
    for product in products:
        if abs(product.rates.gap) > _IGNORED:
            remarks.warnings.append(
                f"Prices paid{product.name and ' for ' + product.name} differ from the recorded "
                f"rates by {np.expm1(product.rates.gap):+.0%}. If those rates were not posted, "
                "give the real ones with --rates, or the effect of price will be learnt wrongly."
            )
