"""What is known of each date of arrival, as the covariates of a season."""

import numpy as np
from jaxtyping import Float

from jaxrm._pricing.calendar.house import House
from jaxrm._pricing.calendar.nights import weekday

_TREND_DAYS = 90  # for which a trend is carried on
_BROAD, _FINE = range(1, 3), range(3, 9)  # cycles a year


def covariates(house: House, unstated: list[str]) -> dict[str, Float[np.ndarray, "N ..."]]:
    """Those that vary. `unstated` are the events whose lift is to be learnt."""
    nights, rates = house.nights, house.rates
    angle = 2 * np.pi * nights.days / 365.25

    def waves(cycles: range) -> np.ndarray:
        return np.column_stack([wave(n * angle) for n in cycles for wave in (np.sin, np.cos)])

    # With every price at one list rate, what is left of the usual rate's log is rounding.
    dearness = np.log(house.charged.rate / np.median(house.charged.rate)).round(2)
    weekend = np.isin(weekday(nights.days), (4, 5)) - 2 / 7
    # Summer and weekends book earlier or later than other dates, and one year than another.
    years = np.minimum(nights.days - nights.as_of, _TREND_DAYS) / 365
    kind = np.column_stack([dearness, weekend, waves(range(1, 2)), years])
    time = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(nights.edges) - 1), 2)[:, 1:]
    # A rate that was high from the start may show what the seller knew of that night.
    first = rates.known.shape[1] - 1 - rates.known[:, ::-1].argmax(axis=1, keepdims=True)
    opening = np.take_along_axis((rates.ratio - 1) * ~rates.recorded, first, axis=1)[:, 0]
    found = {
        "weekday": np.eye(7)[weekday(nights.days)],
        "time_of_year": waves(_BROAD),
        "time_of_season": waves(_FINE),
        "usual_rate": dearness,
        "booking_curve": (time[:, :, None] * kind[:, None, None]).reshape(len(kind), len(time), -1),
        "opening_rate": opening.round(3),
        "holiday": np.any([0 * weekend, *house.holidays.values()], axis=0) * 1.0,
        "event": np.column_stack([house.events[name] * 1.0 for name in unstated] or [0 * weekend]),
    }
    return {name: values for name, values in found.items() if np.ptp(values, axis=0).any()}
