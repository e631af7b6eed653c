"""The columns of a stay's dates, nights and rooms, found by the identities that they obey."""

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxrm._core.type_aliases import Keywords
from jaxrm._files.cells import Mask, label, name_key, quote
from jaxrm._files.matching import Column, Match, Proof
from jaxrm._files.questions import column_answer
from jaxrm._files.words import is_known

Numbers = NDArray[np.float64]

CLEAR, PLAIN = 2, 5  # standard errors that settle a doubt, and that contradict a header
_ROOM_LIST = re.compile(r"[^,;\d]*\d[^,;]*(?:[,;][^,;\d]*\d[^,;]*)+")


def mostly(holds: Mask, share: float = 0.9) -> bool:
    return bool(holds.size and holds.mean() >= share)


def growth(amounts: Numbers, units: Numbers) -> float:
    """By how many standard errors log amount on log units has a slope nearer to 1 than to 0."""
    known = (amounts > 0) & (units > 0)
    x, y = np.log(units[known]), np.log(amounts[known])
    if len(x) < 4 or np.ptp(x) == 0:
        return 0.0
    x, y = x - x.mean(), y - y.mean()
    slope = x @ y / (x @ x)
    error = np.sqrt(np.sum((y - slope * x) ** 2) / (len(x) - 2) / (x @ x))
    # Long stays are discounted, or fall in the high season, however many rows there are.
    return float((slope - 0.5) / np.hypot(error, 0.06))


def is_room_nights(column: Column) -> bool:
    return column.words - {"number", "total"} == {"room", "night"} and column.holds("count")


def pick_dates(match: Match, has_event_date: bool) -> None:
    """A name that is plain is believed here, since the order of day and month is not yet known."""
    found, counts = match.found, [c for c in match.free() if c.holds("count")]
    full = [c for c in match.columns if c.holds("date") and mostly(c.filled, 0.5)]

    def is_stay(arrival: Column, departure: Column) -> bool:
        """Departure less arrival is a column of nights, or else an amount grows with it."""
        nights = departure.days - arrival.days
        if not mostly(nights > 0):
            return False
        amounts = (c.numbers for c in match.free() if c.holds("money"))
        return any(mostly((c.numbers == nights)[c.numbers > 0]) for c in counts) or (
            mostly(nights <= 21) and any(growth(each, nights) > PLAIN for each in amounts)
        )

    def precedes(column: Column) -> bool:
        """By a lead that varies, unlike a deadline's; and in turn, unlike a last change."""
        lead = found["arrival"].days - column.days
        ranks = [c.cells.labels()[0] for c in match.named("id") if c.unique]
        steps = np.diff(column.days[np.argsort(ranks[0])] if ranks else column.days)
        is_in_turn = mostly(steps >= 0, 0.98) or mostly(steps <= 0, 0.98)
        return is_in_turn and mostly((lead >= 0) & (lead < 730), 0.98) and len(set(lead)) >= 10

    def is_arrival(column: Column) -> bool | None:
        if column not in full or any(match.schema.hints("arrival", c.name) for c in full):
            return None
        if name_key(column.name) in ("von", "du"):  # elsewhere such words mean nothing
            return True
        earlier = (c for c in full if mostly(c.days <= column.days) and any(c.days < column.days))
        is_later = any(earlier) or bool(match.named("lead_time"))
        return (is_later and (_is_bare(column) or any(is_stay(column, c) for c in full))) or None

    def is_departure(column: Column) -> bool | None:
        is_to = name_key(column.name) in ("al", "au")
        return (
            not match.named("departure") and (is_to or is_stay(found["arrival"], column))
        ) or None

    def is_booked_on(column: Column) -> bool | None:
        if column in full and _is_bare(column):
            return "arrival" not in found or mostly(column.days <= found["arrival"].days, 0.7)
        if column in full and column.is_unknown and "arrival" in found:
            return [c for c in match.free() if c in full and precedes(c)] == [column] or None
        return None if column in full else False

    if not has_event_date:
        _need(match, "arrival", is_arrival, "the date of arrival", {"event_date": "DATE"})
    if "arrival" in found:
        match.pick("departure", is_departure)
    instead = [role for role in ("snapshot", "lead_time") if match.named(role)]
    if instead and not match.named("booked_on"):
        match.pick(instead[0])
    else:
        _need(match, "booked_on", is_booked_on, "the date booked", column_answer("lead_time"))


def _is_bare(date: Column) -> bool:
    return set() < date.words <= {"date", "time", "utc", "day"}


def _need(match: Match, role: str, proof: Proof, what: str, other_answer: Keywords) -> None:
    dates = [
        c for c in match.free() if c.holds("date") and c.filled.any() and proof(c) is not False
    ]
    if role in match.found or any(proof(c) or match.schema.hints(role, c.name) for c in dates):
        match.pick(role, proof, needed=True)
    else:
        tier = match.schema.tier
        dates = [c for c in dates if all(tier(r, c.name) is None for r in match.schema.roles)]
        answers = [column_answer(role, name) for name in [c.name for c in dates[:6]] or ["NAME"]]
        text = f"No column gives {what}. {match.table.listing()}"
        match.remarks.ask(text, *answers, other_answer)


def pick_night(match: Match) -> None:
    """With a row for each night, a date runs from every stay's first night to its last."""
    found = match.found
    if "arrival" not in found or not ("departure" in found or match.named("nights")):
        return
    first = found["arrival"].days
    end = (
        found["departure"].days
        if "departure" in found
        else first + match.named("nights")[0].numbers
    )

    def runs_through(column: Column) -> bool:
        inside = mostly(((first <= column.days) & (column.days < end))[end > first], 0.98)
        ends = [(column.days == day)[end > first + 1].sum() for day in (first, end - 1)]
        return inside and min(ends) > max(ends) / 2

    match.pick("night", runs_through)


def pick_nights(match: Match, spans: Numbers | None) -> None:
    """`spans` is departure less arrival. In Portuguese a night's rate is also called a night."""
    named = [c for c in match.named("nights") if c.filled.any() and mostly(~(c.numbers > 60), 0.7)]
    if "nights" in match.given:
        return
    if spans is not None:
        named = [column for column in named if not is_room_nights(column)]
        for column in sorted(named, key=lambda column: -np.sum(column.numbers == spans))[:1]:
            match.take("nights", column)
        return
    if named or "arrival" not in match.found:
        match.pick("nights", lambda column: None if column in named else False)
        return
    for column in match.free():
        role = None
        if column.holds("date"):
            span = column.days - match.found["arrival"].days
            is_stay = mostly((span >= 0) & (span <= 60), 0.8) and mostly(span > 0, 0.2)
            role = "departure" if is_stay else None
        elif match.schema.tier("nights", column.name) is not None and not column.holds("money"):
            role = "nights"
        elif _is_unexplained_count(column, "night"):
            role = "nights" if 1 < np.nanmean(column.numbers) <= 21 else None
        if role and role not in match.given:
            text = f"No column gives the length of a stay, but {quote(column.name)} could."
            match.remarks.ask(text, column_answer(role, column.name), column_answer("nights", None))
    match.remarks.notes.append("No column gives nights or a departure, so each row is one date.")


def _is_unexplained_count(column: Column, word: str) -> bool:
    is_open = word in column.words or not all(map(is_known, column.words))
    is_count = column.holds("count") and mostly(column.numbers[column.filled] >= 1, 0.7)
    return is_open and is_count and not (column.unique and len(column.filled) > 5)


def pick_quantity(match: Match, arrival: NDArray[np.int64], nights: Numbers, live: Mask) -> None:
    """A column of "Rooms" may count them or number them. One room has one guest at a time."""
    named = match.named("quantity")

    def counts(column: Column) -> bool | None:
        if column in named and ("quantity" in column.words or not column.words & {"room", "unit"}):
            return True
        stays = pd.DataFrame({"room": column.numbers, "start": arrival, "end": arrival + nights})
        stays = stays[live & (column.numbers > 0)].sort_values(["room", "start"])
        ones, values = (stays["room"] == 1).mean(), stays["room"].nunique()
        if column not in named:
            return None if values > 1 and ones >= 0.7 else False
        clash = (stays["start"] < stays.groupby("room")["end"].shift()).mean()
        is_one_at_a_time = ones < 0.8 and len(stays) >= 20 and clash < 0.05
        if is_one_at_a_time or (ones < 0.25 and values >= 5) or stays["room"].median() >= 100:
            return False
        return not ones < 0.5 or None

    if "quantity" in match.given:
        return
    columns = named or [c for c in match.free() if _is_unexplained_count(c, "quantity")]
    verdicts = {column: counts(column) for column in columns if column.filled.any()}
    if any(verdicts.values()):
        match.pick("quantity", lambda column: bool(verdicts.get(column)))
        return
    is_listed = rooms_implied(match, nights).max() > 1
    for column in (c for c, verdict in verdicts.items() if verdict is None and not is_listed):
        text = f"Does column {quote(column.name)} say how many rooms a row has?"
        match.remarks.ask(text, *(column_answer("quantity", name) for name in (column.name, None)))


def rooms_implied(match: Match, nights: Numbers) -> Numbers:
    """One room a row, unless a column lists several, as in "101, 103", or has room nights."""
    counts = np.ones(len(match.table))
    for column in match.columns if "quantity" not in match.given else ():
        if column.words & {"room", "unit"} and column.words <= {"room", "unit", "number", "id"}:
            texts = map(label, column.cells.distinct)
            sizes = [len(re.split("[,;]", t)) if _ROOM_LIST.fullmatch(t) else 1 for t in texts]
            counts = np.maximum(counts, np.array(sizes)[column.cells.codes])
        elif column not in match.found.values() and column.holds("count"):
            rooms = column.numbers / nights.clip(1)
            long = rooms[nights > 1]
            is_proved = len(long) >= 20 and mostly(long % 1 == 0, 0.99) and mostly(long == 1, 0.6)
            if is_room_nights(column) or (is_proved and column.is_unknown):
                counts = np.maximum(counts, np.where(rooms % 1 == 0, rooms, 1))
    return counts


def pick_held(match: Match, rows: pd.DataFrame) -> None:
    """In snapshots, a night's count of rooms seldom falls from one day to the next."""
    key = ["product", "arrival", "booked_on"]

    def runs_on(column: Column) -> bool:
        ordered = rows.assign(held=column.numbers).sort_values(key)
        steps = ordered.groupby(key[:2])["held"].diff().dropna()
        rises, falls = (steps > 0).sum(), (steps < 0).sum()
        is_daily = not ordered.duplicated(key).any() and len(steps) >= len(rows) / 2
        return is_daily and rises - falls > max(0.4 * rises, 2 * np.sqrt(rises + falls))

    named = match.named("held") or match.named("quantity")
    if "snapshot" in match.found and not named:
        match.pick("held", runs_on, needed=True)
    elif "snapshot" in match.found:
        match.take("held", named[0])
    elif "quantity" not in match.given and not any(map(match.named, ("departure", "nights"))):
        counts = named or [c for c in match.free() if _is_unexplained_count(c, "booking")]
        for column in [c for c in counts if "cumulative" in c.words or runs_on(c)][:1]:
            match.take("held", column)
