"""What an export can be trusted to have recorded."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxrm._files.bookings.records import as_date
from jaxrm._files.cells import Remarks, plural
from jaxrm._pricing.calendar.closures import SURE, Mask, shut_nights
from jaxrm._pricing.calendar.nights import YEAR, Nights

_FORTNIGHT = 14


@dataclass(frozen=True)
class Coverage:
    complete: Mask  # nights that were on sale, with all their bookings
    whole_curve: Mask  # those whose early bookings are there too
    shut: Mask  # found from the bookings, or closed by a rule
    off_sale: Mask  # days between events, for a seller of dated events
    cut_off: Mask  # nights beyond the end of the export
    first_sale: int
    last_sale: int


def coverage(
    stays: pd.DataFrame, nights: Nights, closed: Mask, opened: Mask, remarks: Remarks
) -> Coverage:
    """`closed` and `opened` are the nights that the seller's rules close, and keep open."""
    days, past = nights.days, nights.days <= nights.as_of
    first_sale, last_sale = int(stays["booked_on"].min()), int(stays["booked_on"].max())
    lead = (stays["arrival"] - stays["booked_on"]).to_numpy()
    last_arrival = int(stays["arrival"].max())
    booked = nights.by_night(stays, np.ones(len(stays))) > 0

    off_sale, shut, cut_off = (np.zeros(len(days), bool) for _ in range(3))
    within = booked[days <= (nights.as_of if nights.past >= _FORTNIGHT else last_arrival)]
    sparse = within.sum() <= max(within.size / 2, 1) and len(stays) >= 5 * booked.sum()
    if sparse and stays["nights"].max() == 1:
        off_sale = ~booked
        remarks.notes.append("Most days have no bookings, so only those with some are on sale.")
    else:
        shut = shut_nights(stays, nights) & ~(opened | closed)
        _describe_closures(shut, nights, remarks)
        # Bookings that would by now have been made for later arrivals, at the pace of past ones.
        beyond = (lead - max(last_arrival - nights.as_of, 0)).clip(0)
        recent = stays["arrival"].between(nights.as_of - YEAR, nights.as_of).to_numpy()
        closes = (shut | closed)[days > max(last_arrival, nights.as_of)][: 2 * _FORTNIGHT].any()
        if beyond[recent].sum() / max(min(nights.past, YEAR), 1) > SURE and not closes:
            cut_off = days > last_arrival
            remarks.warnings.append(
                f"The export seems to stop at arrivals on {as_date(last_arrival)}: later dates "
                "would usually have bookings by now. They are priced as at the usual pace."
            )

    selling = (stays["booked_on"] > last_sale - 4 * 7).sum() / (4 * 7)
    if (nights.as_of - last_sale) * selling > SURE and nights.as_of - last_sale > 3:
        remarks.warnings.append(
            f"The export's last booking was made on {as_date(last_sale)}, "
            f"{plural(nights.as_of - last_sale, 'day')} before the as-of date. Is it old?"
        )
    else:
        last_sale = nights.as_of

    # The first nights lack the guests who arrived before the export starts.
    settled = days >= stays["arrival"].min() + np.quantile(stays["nights"], 0.9) - 1
    complete = settled & ~(off_sale | shut | closed | cut_off) & ~(past & (days > last_sale))
    whole_curve = complete & (days >= first_sale + np.quantile(lead, 0.8))
    if (whole_curve & past).sum() < (complete & past).sum() / 3:
        whole_curve = complete
    return Coverage(complete, whole_curve, shut | closed, off_sale, cut_off, first_sale, last_sale)


def _describe_closures(shut: Mask, nights: Nights, remarks: Remarks) -> None:
    if count := shut[: nights.past].sum():
        remarks.notes.append(
            f"{plural(count, 'past night')} in long runs with no booking were taken as closed."
        )
    if len(coming := nights.days[nights.coming][shut[nights.coming]]):
        remarks.warnings.append(
            f"No rate is set for {plural(len(coming), 'date')} from {as_date(coming[0])}: the "
            "house is regularly shut then, and they have no booking. To sell them, name them "
            "under [[open]] in the rules."
        )
