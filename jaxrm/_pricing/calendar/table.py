"""Each date's row: its rate after the rules, its pace, its forecast and the reasons in a line."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxrm._core.untyped import Json
from jaxrm._files.bookings.records import as_date
from jaxrm._files.cells import Remarks, plural, quote
from jaxrm._pricing.calendar import steering
from jaxrm._pricing.calendar.nights import Coverage, Nights
from jaxrm._pricing.calendar.plan import Planned
from jaxrm._pricing.calendar.products import ProductHistory
from jaxrm._pricing.calendar.result import PaceCurves
from jaxrm._pricing.calendar.rules import DateLimits, Limits, Rules
from jaxrm._pricing.wording import rounded

_PACE_WORDS = {"ahead": "ahead of", "behind": "behind", "on": "near"}


def rows(
    products: Sequence[ProductHistory],
    nights: Nights,
    coverage: Coverage,
    planned: Planned,
    steps: np.ndarray,
    rules: Rules,
    limits: Limits,
    terms: Json,
    remarks: Remarks,
) -> tuple[pd.DataFrame, PaceCurves]:
    """By date, then product. Rules that conflict are also summed up in the warnings."""
    days, names = nights.days[nights.past :][: len(steps)], [each.name for each in products]
    marked = [(r, r.covers(days, names)) for r in rules.rules if r.kind in ("closed", "event")]
    # A step that the price rules could not reverse would be a lasting change.
    room = min(terms.get("max_rise", np.inf), terms.get("max_fall", np.inf))
    steps = steps * (room >= 2.2 * np.abs(steps))
    table, places, conflicts = [], [], defaultdict(set)
    for night, index in np.ndindex(planned.price.shape):
        if coverage.off_sale[nights.past + night]:
            continue
        product, at = products[index], (night, index)
        row, cut_off = _facts(product, nights, planned, at), coverage.cut_off[nights.past + night]
        if cut_off:
            row["pace"] = "unknown"
        applying = [rule for rule, on in marked if on[at]]
        closing = next((rule for rule in applying if rule.kind == "closed"), None)
        here, warnings = limits.at(*at), []
        if closing is not None:
            steered = steering.Steered(np.nan, [f"Closed by {closing.label}"], [])
            if here.override:
                conflict = f"{closing.label} conflicts with {here.override.label}, and wins"
                steered.conflicts.append(conflict)
            if row["booked"]:
                warnings.append(f"Closed, but with {plural(row['booked'], 'room')} booked.")
        else:
            yesterday = product.yesterday[night]
            losing = planned.losing[at]
            step = 0.0 if planned.sold_out[at] or losing else steps[night]
            moves = _largest_moves(rules, terms, yesterday)
            steered = steering.steer(float(planned.price[at]), step, rules, here, moves, yesterday)
            events = [f"event {quote(rule.name)}" for rule in applying]
            steered.reasons[:0] = [_pace(row), *events, *_why(row, planned, at, here)]
            if planned.sold_out[at]:
                warnings.append("Sold out: the rate is for a room that a cancellation frees.")
            elif losing:
                warnings.append("A sale at this rate loses money: stop selling, or override it.")
        if cut_off:
            warnings.append("Beyond the export's last arrival, so bookings may be missing.")
        for conflict in steered.conflicts:
            conflicts[conflict].add(row["date"])
            warnings.append(f"{conflict[0].upper()}{conflict[1:]}.")
        reason = "; ".join(steered.reasons) + "."
        table.append(row | {"price": steered.price, "reason": reason, "warnings": tuple(warnings)})
        places.append((product, night))
    if not table:
        raise ValueError(f"no date from {as_date(days[0])} to {as_date(days[-1])} is on sale")
    if count := int(planned.losing.any(axis=1).sum()):
        remarks.warnings.append(
            f"On {plural(count, 'date')} even the highest allowed rate does not cover the bid "
            "price, which includes costs. Each has a warning."
        )
    for conflict, dates in conflicts.items():
        when = f"{plural(len(dates), 'date')}, from {min(dates)}"
        remarks.warnings.append(f"Rules conflict on {when}: {conflict}.")
    held = np.array([product.pace[night] for product, night in places])
    usual = np.array([product.usual_pace[night] for product, night in places])
    return pd.DataFrame(table), PaceCurves(nights.edges, held, usual)


def _facts(product: ProductHistory, nights: Nights, planned: Planned, at: tuple[int, int]) -> Json:
    night, index = at
    booked, usual = round(product.booked[night]), product.usual_booked[night]
    forecast, low, high = (float(each[night]) for each in planned.occupancy[index])
    # A gap counts when it is larger than chance explains, and at least 5% of capacity.
    margin = max(1.5 * math.sqrt(usual + 1), 0.05 * product.capacity)
    return {
        "date": as_date(nights.as_of + 1 + night),
        "product": product.name or None,
        "price": np.nan,
        "bid_price": round(float(planned.bid_price[at]), 2),
        "usual_price": round(float(product.rates.usual[nights.past + night]), 2),
        "capacity": product.capacity,
        "booked": booked,
        "usual_booked": round(float(usual), 1),
        "pace": "ahead"
        if booked > usual + margin
        else "behind"
        if booked < usual - margin
        else "on",
        "forecast": round(forecast, 1),
        # The whole numbers inside the interval, and at least those on either side of the forecast.
        "forecast_low": min(math.ceil(low - 1e-6), math.floor(round(forecast, 1))),
        "forecast_high": max(math.floor(high + 1e-6), math.ceil(round(forecast, 1))),
    }


def _largest_moves(rules: Rules, terms: Json, yesterday: float) -> tuple[float, float]:
    change = np.inf if rules.max_change is None else rules.max_change.of(yesterday)
    fall, rise = (terms.get(name, np.inf) * yesterday for name in ("max_fall", "max_rise"))
    return min(change, fall), min(change, rise)


def _pace(row: Json) -> str:
    text = f"Usual rate {rounded(row['usual_price'])}; "
    if row["pace"] == "unknown":
        return text + (
            "the export ends before this date, so the rate is set as if few rooms were sold, "
            "while the forecast follows how past nights filled"
        )
    text += f"{row['booked']:,} booked"
    if math.isnan(row["usual_booked"]):
        return text
    return f"{text}, {_PACE_WORDS[row['pace']]} the usual {row['usual_booked']:,.0f}"


def _why(row: Json, planned: Planned, at: tuple[int, int], limits: DateLimits) -> list[str]:
    if limits.override and limits.override.price is not None:
        return []
    if planned.sold_out[at]:
        return ["sold out"]
    left, price = max(row["capacity"] - row["booked"], 0), planned.price[at]
    wanted = plural(round(planned.demand[at]), "more booking")
    supply = f"{plural(left, 'room')} left for about {wanted}"
    worth = f"is worth {rounded(row['bid_price'])}" if row["bid_price"] >= 0.05 * price else ""
    if row["pace"] == "unknown":  # the rooms left are unknown too
        reasons = [f"the last room {worth}"] if worth else []
    else:
        reasons = [f"{supply}, so the last {worth}" if worth else supply]
    elasticity = planned.elasticity[at]
    if abs(elasticity + 1) > 0.05:
        mind = "mind price" if elasticity < -1 else "mind price little"
        reasons.append(f"guests {mind} (elasticity {elasticity:.1f})")
    if np.isclose(price, planned.bounds[1][at]):
        reasons.append("capped, to stay near this kind of date's past rates")
    elif np.isclose(price, planned.bounds[0][at]):
        reasons.append("held up, to stay near this kind of date's past rates")
    return reasons
