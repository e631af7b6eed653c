"""A country's public holidays, as nights."""

import numpy as np
from jaxtyping import Bool, Int

from jaxrm._core import checks
from jaxrm._files.bookings.records import as_date


def holiday_nights(
    country: str | None, days: Int[np.ndarray, " N"]
) -> dict[str, Bool[np.ndarray, " N"]]:
    """By name, the nights of each holiday and of its eve. `country` is like "IT" or "DE-BY"."""
    if country is None:
        return {}
    import holidays  # slow to import

    code, _, region = checks.instance("country", country, str, 'like "IT"').upper().partition("-")
    years = range(as_date(days[0]).year, as_date(days[-1] + 1).year + 1)
    try:
        found = holidays.country_holidays(code, region or None, years, language="en_US")
    except NotImplementedError:
        raise ValueError(
            f'country must be an ISO code such as "IT", or "DE-BY" with a region: {country!r}'
        ) from None
    nights: dict[str, np.ndarray] = {}
    for date in sorted(found):
        for name in found.get_list(date):
            for label, night in ((f"the eve of {name}", -1), (name, 0)):
                nights[label] = nights.get(label, False) | (days == date.toordinal() + night)
    return nights
