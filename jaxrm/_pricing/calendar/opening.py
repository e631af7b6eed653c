"""A house, as of its last day, in the form that the pricing takes."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxrm._core.arrays import JitInput
from jaxrm._core.terms import Terms
from jaxrm._core.type_aliases import Json
from jaxrm._files.bookings.records import NEVER
from jaxrm._files.cells import Remarks
from jaxrm._pricing import terms as seller_terms
from jaxrm._pricing.calendar import occupancy, posting
from jaxrm._pricing.calendar.house import House
from jaxrm._pricing.calendar.plan import Posted
from jaxrm._pricing.calendar.pricing import RATIOS, Dates, Tallies
from jaxrm._pricing.calendar.rows import BookingRows
from jaxrm._pricing.calendar.rules import Limits
from jaxrm._pricing.calendar.usual import DEAR

_RUNGS, _REACH = 4096, 6  # of the ladder; how many times beyond the usual rates it goes

_SLACK = 0.8  # of the rooms; nights that sold more may have turned guests away


def dates(house: House, rows: BookingRows, limits: Limits) -> Dates:
    """With `usual_held` at every lead time."""
    nights, coming, covered = house.nights, house.nights.coming, house.coverage
    usual, charged = house.usual[coming], house.charged.rate[coming]
    is_event = np.any([np.zeros(len(house.usual)), *house.events.values()], axis=0)[coming]
    pace = occupancy.usual_pace(house.books.held, house.books.finished, nights)
    is_known = occupancy.in_past_years(house.books.finished, nights).any(axis=1)
    is_slack = is_known & ~is_event & (pace[:, 0] < _SLACK * house.types.rooms)
    found: tuple[JitInput, ...] = (
        usual,
        charged,
        np.where(
            usual == charged, house.charged.month_range[:, coming], np.array([[0], [np.inf]])
        ).T,
        limits.floor[:, house.types.base],
        limits.ceiling[:, house.types.base],
        ~(covered.shut | covered.off_sale)[coming],
        is_event,
        house.charged.premium[coming] > DEAR,
        rows.lift[coming],
        house.arrivals.lengths[coming],
        np.where(is_slack, pace[:, 0], np.inf),
        pace,
    )
    return Dates(*found)


def tallies(house: House, rows: BookingRows, window: int) -> Tallies:
    coming = house.nights.coming
    period = np.arange(window), rows.is_over[coming][:window].sum(axis=1)
    known, recorded = house.rates.known[:, ::-1], house.rates.recorded[:, ::-1]
    sold = rows.rooms * known
    bins = np.searchsorted(RATIOS, rows.ratio).clip(max=len(RATIOS) - 1)
    variation = sold * np.log(rows.ratio) ** 2
    return Tallies(  # type: ignore[call-arg]
        *(each[coming][period] for each in (rows.rooms, rows.exposure, rows.ratio)),
        np.bincount(bins.ravel(), sold.ravel(), len(RATIOS)),
        rows.rooms.sum(axis=0),
        np.array([variation[~recorded].sum(), variation[recorded].sum()]),
    )


def standing(posted: pd.DataFrame, house: House) -> pd.DataFrame:
    """By open date: a type's last `price` and `start`, and its last move's `direction`, `day`."""
    nights = house.nights
    rows = posted[(posted["start"] <= nights.as_of) & (posted["date"] > nights.as_of)]
    rows = rows.astype({"price": float}).drop_duplicates(["date", "start"], keep="last")
    step = np.sign(rows.groupby("date")["price"].diff()).fillna(0)
    moves = rows.assign(direction=step, day=rows["start"] - 1)[step != 0]
    last = rows.drop_duplicates("date", keep="last").set_index("date")[["price", "start"]]
    moved = moves.drop_duplicates("date", keep="last").set_index("date")[["direction", "day"]]
    return last.join(moved).reindex(nights.days[nights.coming]).astype(float)


def activity(house: House, since: Float[np.ndarray, " H"]) -> Float[np.ndarray, "2 H"]:
    """The rooms booked, and those cancelled, for each open night from its own day `since` on."""
    nights, stays = house.nights, house.stays
    recent = stays[stays["arrival"] + stays["nights"] > nights.as_of]
    days, gone = nights.days[nights.coming], recent[recent["cancelled_on"] < NEVER]
    lead = (days - np.nan_to_num(since, nan=nights.as_of + 1) + 1).clip(0, nights.ahead).astype(int)
    totals = (
        nights.so_far(rows, rows[column], rows["quantity"])[nights.coming]
        for rows, column in ((recent, "booked_on"), (gone, "cancelled_on"))
    )
    return np.round([each[:, 0] - each[np.arange(len(lead)), lead] for each in totals])


def posted(house: House, window: int) -> Posted:
    """From the base type's standing rates."""
    last = standing(house.posted[house.types.base], house)
    booked, cancelled = activity(house, last["day"].to_numpy() + 1)
    found: tuple[JitInput, ...] = (
        last["price"].to_numpy(),
        last["direction"].fillna(0).to_numpy(),
        (house.nights.as_of - last["day"].fillna(0)).to_numpy(),
        house.books.held[house.nights.coming, 0] - booked + cancelled,
        activity(house, last["start"].to_numpy()).any(axis=0),
    )
    return Posted(*(each[:window] for each in found))


def ladder(house: House, limits: Limits, endings: tuple[float, ...]) -> Float[np.ndarray, " G"]:
    """The base rates that can be posted, with repeats, so that its length is fixed."""
    stated = np.append(limits.floor, limits.ceiling)
    known = np.append(house.usual, stated[(stated > 0) & (stated < np.inf)])
    low, high = max(known.min(), house.usual.min() / 100), min(known.max(), house.usual.max() * 100)
    return np.sort(posting.nearest(np.geomspace(low / _REACH, high * _REACH, _RUNGS), endings))


def terms(house: House, stated: Json, remarks: Remarks) -> Terms:
    """The house's, with costs in money of the base rate. Price rules are left to the posting."""
    survival, edges, types = house.books.survival, house.nights.edges, house.types
    given = {name: x for name, x in stated.items() if name not in ("max_rise", "max_fall")}
    if "cancel" not in given:
        given["cancel"] = (1 - survival[edges[1:]] / survival[edges[:-1]])[::-1].clip(0, 1).tolist()
        if survival[-1] < 0.995:
            remarks.notes.append(
                f"Cancellations were learnt by lead time: of the rooms held 90 days out, "
                f"{1 - survival[90]:.0%} cancel or do not show, and of those held 7 days out, "
                f"{1 - survival[7]:.0%}."
            )
    usual = house.usual[house.nights.coming]
    mix = float((types.rates(usual) @ types.share / usual).mean())
    found = seller_terms.situation(
        given,
        None,
        prices=np.array([usual.max() * mix * _REACH]),
        periods=len(edges) - 1,
        stock=types.rooms,
    ).problem.terms
    numbers = vars(found or Terms()) | {"cancel": np.resize(given["cancel"], len(edges) - 1)}
    if numbers["overbook"]:
        remarks.notes.append(f"Up to {numbers['overbook']:,} bookings may be held beyond capacity.")
    return Terms(**numbers | {x: numbers[x] / mix for x in ("unit_cost", "salvage", "bump_cost")})
