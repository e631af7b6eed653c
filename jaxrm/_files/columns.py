"""The schema of a sales file, and the columns that say what was sold, and when."""

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxrm._files.cells import label, quote
from jaxrm._files.matching import Column, Match, Role, Schema
from jaxrm._files.options import Options
from jaxrm._files.questions import column_answer

_GOODS = "unit seat ticket room product category flight event"
_OF = f"{_GOODS} trip season stay day week period night"
_ROLES = {
    "season": Role("text", "season; flight, trip, event, campaign", "id name number sale"),
    "period": Role("count", "period, t, time, index day; day, week", "sale time index id season"),
    "days_to_go": Role(
        "count",
        "day left, day before, day to, lead; week left, week before, week to, period left",
        f"{_OF} departure arrival start end time to before booking",
    ),
    "sale_date": Role(
        "date",
        "sale, order, booking, snapshot; created; date; day, week, month, period, time",
        "created made day start end",
    ),
    "departure_date": Role(
        "date", "departure, flight, trip, event, stay, arrival, night; start; end", "start day"
    ),
    "price": Role(
        "money",
        "price, amount unit, price with tax; price list",
        f"{_OF} sale offer paid average net gross percent",
    ),
    "sales": Role(
        "count",
        "sale, unit, quantity, booking, demand, accepted, accepted offer, pickup, ticket, "
        "occupied; order, guest, seat, room",
        f"{_OF} sale quantity order booking arrival total net gross cumulative",
    ),
    "stock": Role(
        "count",
        "stock, left; capacity; seat, room",
        f"{_GOODS} stock left capacity quantity booking start end level total",
    ),
    "revenue": Role(
        "money", "revenue, sale; total, amount", f"{_OF} sale total net gross paid price"
    ),
    "sold_out": Role("text", "soldout", "flag status"),
    "exposure": Role("count", "offer", "made visit total"),
    "discount": Role("money", "discount", f"{_OF} order total percent price"),
    "product": Role("text", "product; room type, ticket type, category", "id name type room"),
    "order": Role("text", "order id, order number, booking id, booking number, receipt; order"),
    "status": Role("text", "status", "order financial guest booking ticket"),
}
SCHEMA = Schema(_ROLES)
TIME_ROLES = ("period", "days_to_go", "sale_date")
AMOUNT_ROLES = ("price", "sales", "stock", "revenue", "exposure")
_TOWARDS = {"left", "before", "to", "lead", "departure", "arrival", "event", "flight", "trip"}
_DATE_LIKE = re.compile(r"\d\W|\W\d|\d{5}|\d[^\W\d]{3}")
_FLAGS = {"", "0", "1", "true", "false", "yes", "no", "y", "n", "x"}


def pick_places(match: Match, options: Options) -> None:
    """Find the product, the season and the time. A file of offers may have none of them."""
    if len(match.found.keys() & set(TIME_ROLES)) > 1:
        raise ValueError(f"Give a column to only one of {', '.join(TIME_ROLES)}.")
    counted = [match.found[role] for role in ("price", "sales", "stock") if role in match.found]
    if len(set(counted)) < len(counted):
        raise ValueError(f"columns= gives {quote(counted[1].name)} two roles.")
    # Of a code and a name, the one that is never blank tells products apart.
    if products := [c for c in match.named("product") if c.filled.any()]:
        match.take("product", max(products, key=lambda c: (c.filled.all(), len(c.cells.distinct))))
    if options.season_length:
        match.pick("sale_date", _is_dated, needed=True)
        return
    seasons = [c for c in match.named("season") if _names_seasons(match, c)]
    for column in match.free() if not seasons and "season" not in match.given else ():
        is_code = not any(_DATE_LIKE.search(str(cell)) for cell in column.cells.distinct)
        if column.words == {"departure"} and is_code and not column.holds("date"):
            seasons = [match.take("season", column)]
    time = _pick_time(match, seasons)
    ends = [c for c in match.named("departure_date") if _is_dated(c) is None]
    if time is not None and time is match.found.get("sale_date"):
        match.pick("departure_date", lambda column: _ends_sales(column, time))
    elif len(ends) == 1 or not seasons:  # beside seasons and periods, a doubtful one is left alone
        match.pick("departure_date", _is_dated)
    if seasons := [c for c in seasons if c in match.named("season")]:
        # A name and a number for the same seasons are no rivals.
        twins = [c for c in seasons[1:] if c.determines(seasons[0].cells.codes)]
        twins = [c for c in twins if seasons[0].determines(c.cells.codes)]
        match.pick("season", lambda c: None if c in seasons and c not in twins else False)
    if match.found.keys() & {"season", "departure_date", "sale_date"} or time is None:
        return
    if "product" in match.found and slots(match).max() + 1 >= 0.98 * len(match.table):
        match.take("season", match.found.pop("product"))  # each item has one run of periods
    elif "days_to_go" in match.found and match.named("sale_date"):
        match.pick("sale_date", _is_dated)
    elif not time.unique:
        match.pick("season", lambda column: _pairs_with(column, match), needed=True)


def slots(match: Match, *more: Column) -> NDArray[np.int64]:
    """Each row's rank by product, season and time, with the same for rows that share all three."""
    labels = (match.found.get(role) for role in ("product", "season", "departure_date"))
    keys = [np.zeros(len(match.table)), *(c.cells.codes for c in (*more, *labels) if c)]
    for role in match.found.keys() & set(TIME_ROLES):
        times = match.found[role].days if role == "sale_date" else match.found[role].numbers
        keys.append(np.nan_to_num(-np.abs(times) if role == "days_to_go" else times))
    return pd.Series(keys[0]).groupby(keys).ngroup().to_numpy()


def _pick_time(match: Match, seasons: list[Column]) -> Column | None:
    """A period, days to go or a date, whichever the file states most plainly."""
    ends, periods = match.named("departure_date"), match.named("period")
    dated = [c for c in match.named("sale_date") if _is_dated(c) is None]
    # 'Day' and 'week' yield to dates, beside which they are often fields of the calendar.
    is_coarse = dated and seasons and periods
    is_coarse = is_coarse and 2 * slots(match, seasons[0], periods[0]).max() < len(match.table)
    claims = [
        *((role, role in match.found) for role in TIME_ROLES),
        ("period", any(SCHEMA.tier("period", column.name) == 0 for column in periods)),
        ("days_to_go", match.named("days_to_go")),
        ("sale_date", dated and (ends or not seasons or is_coarse)),
        ("period", periods),
        ("sale_date", dated),
    ]
    if role := next((role for role, claim in claims if claim), None):
        return match.pick(role, _is_dated if role == "sale_date" else None, needed=True)
    unknown = [column for column in match.free() if column.is_unknown and column.filled.all()]
    if "sale_date" not in match.given and (dated := [c for c in unknown if c.is_written_date]):
        return match.take("sale_date", min(dated, key=lambda column: np.nansum(column.days)))
    counts = [c for c in match.free() if c.is_unknown or c.words & {"day", "week", "period"}]
    periods = [c for c in counts if _counts_steps(c, match, seasons or ends)]
    if len(periods) != 1 or "period" in match.given:
        return None
    counts_down = periods[0].words & _TOWARDS and not periods[0].words & {"from", "start", "sale"}
    return match.take("days_to_go" if counts_down else "period", periods[0])


def _is_dated(column: Column) -> bool | None:
    """A number may be a serial date only under a name that says so."""
    is_plain = column.words & {"date", "day", "week", "month", "departure", "arrival", "created"}
    return None if is_plain or column.is_written_date else False


def _ends_sales(column: Column, sold: Column) -> bool | None:
    """A season's end is on or after each of its many days of sale."""
    ahead = column.days - sold.days
    if not column.is_unknown or not column.is_written_date:
        return False if "start" in column.words and np.mean(ahead < 0) > 0.5 else _is_dated(column)
    return bool((ahead >= 0).all() and np.ptp(ahead) >= 2 and not column.determines(sold.days))


def _names_seasons(match: Match, column: Column) -> bool:
    """Not a column such as 'event' that only marks some seasons."""
    if "season" in match.given or not column.words & {"event", "campaign"}:
        return True
    cells, rivals = column.cells, (*match.named("season"), *match.named("departure_date"))
    finer = (rival for rival in rivals if len(rival.cells.distinct) > len(cells.distinct))
    is_flag = all(label(cell).lower() in _FLAGS for cell in cells.distinct)
    return not (is_flag or any(rival.determines(cells.codes) for rival in finer))


def _pairs_with(column: Column, match: Match) -> bool | None:
    """Whether it tells apart rows of the same period, in runs as long as seasons are."""
    rows, count = len(match.table), len(column.cells.distinct)
    times = match.found.get("period") or match.found["days_to_go"]
    is_long = 1 < count <= 2 * rows / len(times.cells.distinct)
    return True if is_long and slots(match, column).max() + 1 >= 0.98 * rows else None


def _counts_steps(column: Column, match: Match, groups: list[Column]) -> bool:
    """Whether it takes each of a run of whole numbers once in each group of some other column."""
    rows, count = len(match.table), len(column.cells.distinct)
    if not (column.holds("count") and 3 <= count == np.ptp(column.numbers) + 1):
        return False
    before = [c for c in (*match.found.values(), *match.free()) if c.position < column.position]
    groups = [c for c in groups or before if 1 < len(c.cells.distinct) <= 1.5 * rows / count]
    return any(slots(match, each, column).max() + 1 == rows for each in groups)


def refuse_misfits(match: Match) -> None:
    """A column with the name of a role that is still open may just be badly written."""
    is_placed = match.found.keys() & {"season", "departure_date"}
    roles = ["stock", "exposure"] + ["departure_date"] * (not is_placed)
    for role in roles + [*TIME_ROLES] * match.found.keys().isdisjoint(TIME_ROLES):
        kind = SCHEMA.roles[role].holds
        for column in match.free() if role not in match.found | match.given else ():
            is_misfit = SCHEMA.tier(role, column.name) in (0, 1) and not column.holds(kind)
            if is_misfit and not any(column in match.named(other) for other in SCHEMA.roles):
                doubt = f"is not a {kind}. Correct it, unless the column is no {role}"
                complaint = column.cells.complaint(column.filled, doubt)
                match.remarks.ask(complaint, column_answer(role, None))


def _runs_down(time: Column, seasons: Column | None) -> bool:
    """Whether each season's rows count down, in a file that is not simply newest first."""
    is_newest_first = seasons is not None and (np.diff(seasons.cells.labels()[0]) <= 0).all()
    return not is_newest_first and bool(np.mean(np.diff(time.numbers, prepend=0) == -1) > 0.6)


def check_direction(match: Match, options: Options) -> None:
    """Whether the time counts up or down, which its name may not say. Stock falls with time."""
    role, other = ("period", "days_to_go")[:: 1 if "period" in match.found else -1]
    time, stock = match.found.get(role), match.found.get("stock")
    if time is None or role in match.given or options.first_period is not None:
        return
    if role == "period" and (time.numbers <= 0).all() and np.ptp(time.numbers):  # as -30 to 0
        match.take(other, match.found.pop(role))
        return
    steps = np.diff(stock.numbers[np.argsort(slots(match), kind="stable")] if stock else [0])
    falls, rises, tier = np.sum(steps < 0), np.sum(steps > 0), SCHEMA.tier(role, time.name)
    is_reversed, from_zero = (
        rises >= 10 and rises > 3 * falls,
        role == "period" and 0 in time.numbers,
    )
    runs_down = tier != 0 and _runs_down(time, match.found.get("season"))
    is_vague = role == "period" and (tier is None or runs_down) and "sale" not in time.words
    if is_reversed and role == "period" and tier != 0:
        match.take(other, match.found.pop(role))
    elif falls >= 5 and falls > 3 * rises:
        options.first_period = 0 if from_zero else None
    elif is_reversed or from_zero or is_vague:
        same = {"first_period": 0} if from_zero else column_answer(role, time.name)
        doubt = f"Column {quote(time.name)} could count periods up, or days to go down."
        match.remarks.ask(doubt, same, column_answer(other, time.name))
