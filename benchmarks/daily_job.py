"""`jaxrm calendar`: its forecasts, a simulated year of its rates, and its cost.

(A file named calendar.py would hide the standard library's from every script in this folder.)
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import jaxrm
from jaxrm._files.bookings import records
from jaxrm._files.bookings.reader import read_export
from jaxrm._files.cells import Remarks
from jaxrm._pricing.calendar import backtest

ROOMS = {"Standard": 16, "Superior": 8}
HOTELS = {
    "list rates near right": {"demand": 1.0, "elasticity": -1.6},
    "list rates too high": {"demand": 0.55, "elasticity": -2.2},
    "list rates too low": {"demand": 1.1, "elasticity": -0.8},
}
FIVE_TYPES = dict(zip("ABCDE", (140, 80, 40, 25, 15), strict=True))


def forecast(args: argparse.Namespace) -> None:
    """Errors in rooms finally occupied, from every eleventh morning of the last `--days`."""
    source = args.file or jaxrm.markets.Hotel(args.capacity, history=800).export()
    rows = read_export(source, Remarks()).rows
    day = records.as_day("--as-of", args.as_of) if args.as_of else records.last_activity(rows)
    stays = records.known_on(rows, day, Remarks()).query("cancelled_on > booked_on")
    table = backtest.forecast_errors(
        stays, day, args.capacity, lambda days: (days < 0, days < 0), args.days
    )
    better = table[["recent_pickup", "past_years_pickup"]].min(axis=1)
    print(table.to_string(index=False))
    print(f"{table['calendar'].sum() / better.sum():.1%} of the better pickup's error")


def loop(args: argparse.Namespace) -> None:
    """A year of daily pricing, after a history priced by a rule that follows demand."""
    for name in args.hotel or [next(iter(HOTELS))]:
        settings = {"holidays": {"05-01": 2, "08-15": 2, "12-31": 2.5}, "longest": 3}
        hotel = jaxrm.markets.Hotel(
            ROOMS, window=args.window, history=370, seed=args.seed, **settings, **HOTELS[name]
        )
        policies = {
            label: jaxrm.ts_calendar(hotel.export(), ROOMS, as_of=hotel.as_of, stays=stays)
            for label, stays in (("calendar", True), ("night by night", False))
        }
        policies["demand known"] = jaxrm.baselines.oracle(policies["calendar"])
        print(name, HOTELS[name])
        totals = np.zeros((3, 0))
        for first in range(0, args.trials, 2):  # it is slow, so it reports as it goes
            result = jaxrm.simulate(hotel, policies, seasons=13, trials=range(first, first + 2))
            totals = np.hstack([totals, result.revenue.sum(axis=-1)])
            shares = totals[0] / totals[:0:-1]
            errors = shares.std(axis=1, ddof=1) / np.sqrt(first + 2)
            text = "  {} trials: {:.2%} ± {:.2%} of demand known, {:.2%} ± {:.2%} of night by night"
            print(text.format(first + 2, *np.ravel([shares.mean(axis=1), errors], "F")), flush=True)


def measured(source: Path, *arguments: object) -> tuple[float, float, float]:
    """Seconds, CPU seconds and peak megabytes of a command, with its compilations cached."""
    command = [sys.executable, "-m", "jaxrm", *map(str, arguments), "--json"]
    options = {"cwd": source, "env": os.environ | {"PYTHONPATH": str(source)}}
    for _ in range(2):
        start = time.perf_counter()
        with subprocess.Popen(
            command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, **options
        ) as run:
            _, status, usage = os.wait4(run.pid, 0)
        assert status == 0, command
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def speed(args: argparse.Namespace) -> None:
    """A year of dates for five room types from 100,000 bookings, here and in `--other`."""
    export = jaxrm.markets.Hotel(FIVE_TYPES, history=900, seed=args.seed).export().tail(100_000)
    sizes = [f"--capacity={name}={rooms}" for name, rooms in FIVE_TYPES.items()]
    sources = [Path(jaxrm.__file__).parent.parent, *filter(None, [args.other])]
    with tempfile.TemporaryDirectory() as folder:
        export.to_csv(path := Path(folder, "bookings.csv"), index=False)
        times = {str(each): measured(each, "calendar", path, *sizes) for each in sources}
    print(f"{len(export):,} bookings")
    print(pd.DataFrame(times, index=["seconds", "CPU", "megabytes"]).T.round(1).to_string())


if __name__ == "__main__":
    parts = {part.__name__: part for part in (forecast, loop, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--file", help="forecast: a booking export (default: synthetic)")
    parser.add_argument("--capacity", type=int, default=80, help="forecast: that hotel's")
    parser.add_argument("--as-of", help="forecast: the last night to score")
    parser.add_argument("--days", type=int, default=365, help="forecast: how far back to go")
    parser.add_argument("--hotel", choices=HOTELS, action="append", help="loop: default the first")
    parser.add_argument("--window", type=int, default=42, help="loop: the dates on sale")
    parser.add_argument("--trials", type=int, default=16)
    parser.add_argument("--other", type=Path, help="speed: another checkout to time")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    parts[arguments.part](arguments)
