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
    for name in args.hotel or HOTELS:
        settings = {"holidays": {"05-01": 2, "08-15": 2, "12-31": 2.5}, "longest": 4}
        hotel = jaxrm.markets.Hotel(
            ROOMS, window=args.window, seed=args.seed, **settings, **HOTELS[name]
        )
        policies = {
            label: jaxrm.ts_calendar(hotel.export(), ROOMS, as_of=hotel.as_of, stays=stays)
            for label, stays in (("calendar", True), ("night by night", False))
        }
        policies["demand known"] = jaxrm.baselines.oracle(policies["calendar"])
        result = jaxrm.simulate(hotel, policies, seasons=args.seasons, trials=args.trials)
        ours, nightly, known = result.revenue.sum(axis=-1)
        print(name, HOTELS[name])
        for label, other in (("demand known", known), ("night by night", nightly)):
            shares = ours / other
            error = shares.std(ddof=1) / np.sqrt(len(shares))
            print(f"  {shares.mean():.2%} ± {error:.2%} of {label}", flush=True)


def measured(source: Path, *arguments: object) -> tuple[float, float]:
    """Seconds and peak megabytes of a command in a new process, with its compilations cached."""
    command = [sys.executable, "-m", "jaxrm", *map(str, arguments), "--json"]
    options = {"cwd": source, "env": os.environ | {"PYTHONPATH": str(source)}}
    for _ in range(2):
        start = time.perf_counter()
        with subprocess.Popen(
            command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, **options
        ) as run:
            _, status, usage = os.wait4(run.pid, 0)
        assert status == 0, command
    return time.perf_counter() - start, usage.ru_maxrss / 1024


def speed(args: argparse.Namespace) -> None:
    """A year of dates for five room types from 100,000 bookings, here and in `--other`."""
    export = jaxrm.markets.Hotel(FIVE_TYPES, history=900, seed=args.seed).export().tail(100_000)
    sizes = [f"--capacity={name}={rooms}" for name, rooms in FIVE_TYPES.items()]
    sources = [Path(jaxrm.__file__).parent.parent, *filter(None, [args.other])]
    with tempfile.TemporaryDirectory() as folder:
        export.to_csv(path := Path(folder, "bookings.csv"), index=False)
        times = {str(each): measured(each, "calendar", path, *sizes) for each in sources}
    print(f"{len(export):,} bookings")
    print(pd.DataFrame(times, index=["seconds", "megabytes"]).T.round(1).to_string())


if __name__ == "__main__":
    parts = {part.__name__: part for part in (forecast, loop, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--file", help="forecast: a booking export (default: synthetic)")
    parser.add_argument("--capacity", type=int, default=80, help="forecast: that hotel's")
    parser.add_argument("--as-of", help="forecast: the last night to score")
    parser.add_argument("--days", type=int, default=365, help="forecast: how far back to go")
    parser.add_argument("--hotel", choices=HOTELS, action="append", help="loop: default all")
    parser.add_argument("--window", type=int, default=90, help="loop: the dates on sale")
    parser.add_argument("--seasons", type=int, default=13, help="loop: of four weeks each")
    parser.add_argument("--trials", type=int, default=16)
    parser.add_argument("--other", type=Path, help="speed: another checkout to time")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    parts[arguments.part](arguments)
