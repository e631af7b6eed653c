"""`jaxrm calendar`: its forecasts, a year of its rates in a closed loop, and its cost.

(A file named calendar.py would hide the standard library's from every script in this folder.)
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import jaxrm
from jaxrm._files.bookings.reader import read_bookings
from jaxrm._files.bookings.records import NEVER, as_date
from jaxrm._files.cells import Remarks
from jaxrm._pricing.calendar.example import WINDOW, Rates, SyntheticHotel

# The columns of Antonio, de Almeida and Nunes, "Hotel booking demand datasets" (2019).
PUBLIC_COLUMNS = {
    "arrival": "arrival_date_year+arrival_date_month+arrival_date_day_of_month",
    "nights": "stays_in_weekend_nights+stays_in_week_nights",
    "price": "adr",
    "lead_time": "lead_time",
    "status": "reservation_status",
    "status_date": "reservation_status_date",
}
HISTORY, YEAR, QUARTER = WINDOW + 400, 364, 91
HOTELS = {
    "list rates too high": {"demand": 0.55, "elasticity": -2.2, "stay": 1},
    "list rates too low": {"demand": 1.1, "elasticity": -0.8, "stay": 1},
    "list rates near right": {"demand": 0.85, "elasticity": -1.6, "stay": 1},
    "too high, stays of 2 nights": {"demand": 0.55, "elasticity": -2.2, "stay": 2},
}


def forecast(args: argparse.Namespace) -> None:
    """Errors in rooms finally occupied, from every `--every` days after the file's first year."""
    source, capacity, columns = args.file, args.capacity, PUBLIC_COLUMNS
    if source is None:
        hotel = by_rule(SyntheticHotel(seed=args.seed), WINDOW + 800)
        source, capacity, columns = hotel.export(hotel.start + WINDOW), hotel.capacity, None
    rows = read_bookings(source, Remarks(), columns=columns)
    first, last = rows["arrival"].min(), rows["booked_on"].max()
    arrival, booked_on, gone = (
        rows[c].to_numpy() for c in ("arrival", "booked_on", "cancelled_on")
    )
    departure, rooms = arrival + rows["nights"].to_numpy(), rows["quantity"].to_numpy()

    def held(night: int, lead: int = 0) -> int:
        on = (booked_on <= night - lead) & (gone > night - lead)
        return rooms[on & (arrival <= night) & (night < departure)].sum()

    def pickup(night: int, lead: int, like: range) -> float:
        return held(night, lead) + np.mean([held(each) - held(each, lead) for each in like])

    found, prices = [], []
    for as_of in range(first + 385, last - 6, args.every):
        dates = jaxrm.Pricer.calendar(source, capacity, as_of=as_date(as_of), columns=columns).dates
        prices.append(seen_rates(dates, rows[(booked_on <= as_of) & (rows["price"] > 0)]))
        for lead in (each for each in (7, 30, 60) if as_of + each <= last):
            night, row = as_of + lead, dates.iloc[lead - 1]
            recent = night - 7 * -(-lead // 7)
            guesses = {
                "calendar": row["forecast"],
                "last 8 weeks": pickup(night, lead, range(recent, recent - 56, -7)),
                "last year": pickup(night, lead, range(night - 364, night - 363)),
                "last year, 5 weeks": pickup(night, lead, range(night - 378, night - 349, 7)),
            }
            final = held(night)
            errors = {name: abs(guess - final) for name, guess in guesses.items()}
            inside = row["forecast_low"] <= final <= row["forecast_high"]
            found.append({"days out": lead, **errors, "covered": inside})
    table = pd.DataFrame(found).groupby("days out")
    print(table.mean().assign(forecasts=table.size()).round(2).to_string())
    print(pd.DataFrame(prices).describe().loc[["min", "mean", "max"]].round(3).to_string())


def seen_rates(dates: pd.DataFrame, paid: pd.DataFrame) -> dict[str, float]:
    month = dates["date"].map(lambda date: date.month)
    seen = paid["price"].groupby(paid["arrival"].map(lambda day: as_date(day).month))
    shares = {
        f"in month's {name}": dates["price"].between(*(month.map(seen.quantile(q)) for q in pair))
        for name, pair in {"range": (0, 1), "central 90%": (0.05, 0.95)}.items()
    }
    medians = dates["price"].groupby(month).median()
    return {name: x.mean() for name, x in shares.items()} | {"Jan": medians[1], "Aug": medians[8]}


def by_rule(hotel: SyntheticHotel, days: int) -> SyntheticHotel:
    for _ in range(days):
        hotel.sell(hotel.rule())
    return hotel


def clairvoyant(hotel: SyntheticHotel) -> Callable[[], Rates]:
    """Each night's dynamic programme in continuous price and time, at its true demand. It is the
    optimum for stays of one night, and a heuristic for longer ones."""
    nights = slice(HISTORY, HISTORY + YEAR + WINDOW)
    asked = np.convolve(hotel.arrivals, (1 - 1 / hotel.stay) ** np.arange(14))[nights, None]
    scale, held = hotel.list_rates[nights, None] / -hotel.elasticity, np.arange(hotel.capacity + 1)
    value, tables = np.zeros((len(scale), len(held))), []
    for lead in range(WINDOW):
        steps, stays = 40 if lead < 20 else 6, (1 - hotel.cancel) ** lead
        for step in range(steps):
            cost = -np.diff(value, axis=1)
            price = scale + cost / stays
            if step == steps // 2:
                tables.append(np.pad(price, ((0, 0), (0, 1)), "edge").astype(np.float32))
            sales = asked * hotel.profile[lead] * np.exp(-hotel.elasticity - price / scale)
            value[:, :-1] += sales * scale * stays / steps
            value[:, 1:] += hotel.cancel * held[1:] * cost / steps
    prices, lead = np.array(tables), np.arange(WINDOW)
    return lambda: prices[lead, lead + hotel.window().start - HISTORY, hotel.held[hotel.window()]]


def with_calendar(hotel: SyntheticHotel, every: int, store: Path | None) -> Callable[[], Rates]:
    start, posted = hotel.today, np.zeros(hotel.span)

    def rates() -> Rates:
        if (hotel.today - start) % every == 0:
            export, as_of = hotel.export(hotel.start + WINDOW), as_date(hotel.today - 1)
            answer = jaxrm.Pricer.calendar(
                export, hotel.capacity, as_of=as_of, days=WINDOW + every, store=store
            )
            posted[hotel.today - hotel.start :][: WINDOW + every] = answer.dates["price"]
            if (hotel.today - start) % QUARTER < every:
                print(
                    f"  {as_of}: {answer.elasticity_from}, {answer.elasticity_interval}", flush=True
                )
        return posted[hotel.window()]

    return rates


def loop(args: argparse.Namespace) -> None:
    """A year of export, calendar and sell, after a history priced by a rule that follows demand."""
    for name in args.hotel or HOTELS:
        print(name, HOTELS[name], flush=True)
        revenue = {}
        for seller in ("clairvoyant", "rule", "calendar"):
            hotel = by_rule(SyntheticHotel(seed=args.seed, **HOTELS[name]), HISTORY)
            with tempfile.TemporaryDirectory() as folder:
                rates = hotel.rule if seller != "clairvoyant" else clairvoyant(hotel)
                if seller == "calendar":
                    store = None if args.no_store else Path(folder, "store")
                    rates = with_calendar(hotel, args.every, store)
                for _ in range(YEAR):
                    hotel.sell(rates())
            _, arrival, nights, gone, price = np.concatenate(hotel.sold).T
            paid = price * nights * (gone == NEVER) * (arrival < hotel.today)
            revenue[seller] = np.array(
                [paid @ (arrival >= hotel.today - n) for n in (YEAR, QUARTER)]
            )
        for seller in ("rule", "calendar"):
            shares = revenue[seller] / revenue["clairvoyant"]
            print(
                "  {}: {:.1%} of the clairvoyant, {:.1%} in the last quarter".format(
                    seller, *shares
                )
            )


def measured(*arguments: object, runs: int = 2) -> tuple[float, float]:
    """Seconds and peak megabytes of a command in a new process, with its compilations cached."""
    for _ in range(runs):
        start = time.perf_counter()
        command = [sys.executable, "-m", "jaxrm", *map(str, arguments), "--json"]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as run:
            _, status, usage = os.wait4(run.pid, 0)
        assert status == 0, command
    return time.perf_counter() - start, usage.ru_maxrss / 1024


def speed(args: argparse.Namespace) -> None:
    """A year of dates from 100,000 and a million bookings, beside one `recommend`."""
    hotel = by_rule(SyntheticHotel(capacity=300, seed=args.seed), WINDOW + 730)
    export = hotel.export(hotel.start + WINDOW).tail(100_000)
    # The same bookings as a sales file: a row for each arrival date and week to go.
    weeks = (pd.to_datetime(export["arrival"]) - pd.to_datetime(export["booked_on"])).dt.days // 7
    groups = export.assign(season=export["arrival"], period=WINDOW // 7 + 1 - weeks)
    sales = groups.groupby(["season", "period"])["nightly_rate"].agg(price="mean", sales="size")
    with tempfile.TemporaryDirectory() as folder:
        sales.round().to_csv(path := Path(folder, "sales.csv"))
        times = {
            "recommend": measured(
                "recommend", path, "--period", 20, "--stock", 100, "--missing-rows", "unknown"
            )
        }
        for copies in (1, 10):
            many = pd.concat([export] * copies, ignore_index=True)
            many.assign(booking_id=many.index).to_csv(path, index=False)
            times[f"calendar, {len(many):,}"] = measured(
                "calendar", path, "--capacity", 300 * copies, runs=2 if copies == 1 else 1
            )
    print(pd.DataFrame(times, index=["seconds", "megabytes"]).T.round(1).to_string())


if __name__ == "__main__":
    parts = {part.__name__: part for part in (forecast, loop, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument(
        "--file", help="forecast: one hotel of the public data (default: synthetic)"
    )
    parser.add_argument("--capacity", type=int, help="forecast: that hotel's")
    parser.add_argument("--hotel", choices=HOTELS, action="append", help="loop: default all")
    parser.add_argument("--no-store", action="store_true", help="loop: learn from prices paid")
    parser.add_argument("--every", type=int, default=6, help="days between calendars")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    parts[arguments.part](arguments)
