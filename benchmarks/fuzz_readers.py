"""Give the readers damaged files and odd options. Each must end in a result or in our own message.

python benchmarks/fuzz_readers.py --cases 4000

A case depends on its seed alone, so `--first SEED --cases 1` repeats it. The caps need Unix.
"""

import argparse
import datetime
import re
import signal
import tempfile
import time
import traceback
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from random import Random
from typing import NoReturn

import messy_files
import numpy as np
import pandas as pd
from messy_files import Rows

import jaxrm
from jaxrm._files.bookings import flags as booking_flags
from jaxrm._files.bookings.rates import read_rates
from jaxrm._files.bookings.reader import read_export
from jaxrm._files.cells import Remarks
from jaxrm._files.flags import CHOICES, ROLES
from jaxrm._files.reader import read_sales
from jaxrm._files.spans import Today

ODD_CELLS = (
    *(
        "",
        " ",
        "NA",
        "#N/A",
        "#REF!",
        "-",
        "nan",
        "inf",
        "1e999",
        "1e-999",
        "-0",
        "9" * 400,
        "1,234",
    ),
    *(
        "1.234",
        "٣",
        "²",
        "½",
        "１２",
        "(5)",
        "5%",
        "$",
        "€5",
        "5 days",
        "Total",
        "sum",
        "price",
        "yes",
    ),
    *("=1+1", '"', "a\nb", "x" * 5000, "2025-02-30", "0001-01-01", "9999-12-31", "1900-01-01"),
    *("2199-12-31", "01/02/03", "März 2026", "2026-W99", "45000", "1 ² 2020", "𝟙𝟚", "\u202e"),
    *(0, 1, -1, 7, 10_000, 10**9, 10**30, 0.5, 1e-300, 1e308, True),
    *(datetime.date(1900, 1, 1), datetime.datetime(2025, 12, 1, 8), datetime.date(2199, 1, 1)),
)
ODD_OBJECTS = (
    *(None, pd.NA, pd.NaT, np.nan, np.inf, 10**400, 1j, b"\xff", [1], {"a": 1}, (1, 2), "\ud800"),
    *(np.float32(29.9), np.timedelta64(2, "D"), np.datetime64("2025-12-01"), pd.Timedelta("36h")),
    *(datetime.date.min, datetime.time(8), pd.Period("2025-12"), pd.Timestamp(0, tz="UTC")),
)
NAMES = (*ROLES, "event", "date", "item", "Sales (SEK)", "week", "", "remark")
BOOKING_NAMES = (
    *booking_flags.ROLES,
    *("Book number", "Order code", "Lineitem price", "Name", "Total paid", "is_canceled", ""),
)


def sales_case(random: Random, path: Path) -> None:
    rows = _damaged_rows(_reshaped(messy_files.clean_sales(random), random), NAMES, random)
    header = [str(name) for name in rows[0]] or [""]
    options: dict = {key: random.choice(CHOICES[key]) for key in CHOICES if random.random() < 0.06}
    for key, value in {
        "missing_price": random.choice(["previous", "next", 5]),
        "first_period": random.choice([0, 2, "own"]),
        "time_zone": random.choice(["Asia/Tokyo", *ODD_CELLS]),
        "covariates": [random.choice([*header, "event"])],
        "where": {random.choice(header): random.choice([0, 1, "tea", ["tea", "coffee"]])},
        "columns": {random.choice(ROLES): random.choice([*header, None])},
        "open_seasons": [random.choice([1, "2025-12-20", *ODD_CELLS])],
        "today": Today(random.choice([1, "20 Dec 2025"]), random.choice([None, 2]), None),
    }.items():
        if random.random() < 0.06 or (key, options.get("missing_rows")) == (
            "missing_price",
            "zero",
        ):
            options[key] = value
    history = read_sales(_source(rows, random, path), **options)

    read = history.rows
    assert len(read)
    assert not read.duplicated(["season", "period", *["price"] * ("exposure" in read)]).any()
    assert read["period"].between(1, history.periods).all()
    assert ((read["price"] > 0) & np.isfinite(read["price"])).all()
    assert ((read["sales"] >= 0) & ~(read["sales"] > read["stock"])).all()
    assert history.covariates.index.tolist() == read["season"].unique().tolist()
    assert history.covariates.notna().all(axis=None)
    history.date_of(history.find_season(random.choice([*ODD_CELLS, *ODD_OBJECTS])))


def bookings_case(random: Random, path: Path) -> None:
    rows = _damaged_rows(messy_files.clean_bookings(random), BOOKING_NAMES, random)
    header = [str(name) for name in rows[0]]
    joined = "+".join(random.sample(header, random.randint(1, 4)))
    options = {
        "columns": {random.choice(booking_flags.ROLES): random.choice([joined, joined, None])},
        "where": {random.choice([*header, "Room type"]): random.choice(["double", 1])},
        "event_date": random.choice(["2025-12-31", *ODD_CELLS]),
        "decimal": random.choice(CHOICES["decimal"]),
        "date_order": random.choice(CHOICES["date_order"]),
    }
    options = {key: value for key, value in options.items() if random.random() < 0.1}
    read = read_export(_source(rows, random, path), Remarks(), **options).bookings()
    assert len(read)
    assert np.isfinite(read["price"]).all()
    assert (read[["price", "nights", "quantity"]] >= 0).all(axis=None)


def rates_case(random: Random, path: Path) -> None:
    stays = messy_files.clean_bookings(random)[1:]
    rows = [["date", "from", "price", "product"], *(row[0:8:2] for row in stays)]
    source = _source(_damaged_rows(rows, ("date", "rate", "as of", ""), random), random, path)
    price = read_rates(source, Remarks(), None, None)["price"].dropna()
    assert ((price > 0) & np.isfinite(price)).all()


def _reshaped(rows: Rows, random: Random) -> Rows:
    """The sales with their dates, or in another of the shapes that sellers have."""
    header, *body = rows
    shape = random.choice(["dates", "period", "days_to_go", "shop", "totals", "offers", "orders"])
    if shape == "offers":
        offers = [[row[2], row[3] % 2, f"class {row[2] > 10}", row[4]] for row in body * 3]
        return [["rate", "accepted", "class of risk", "score"], *offers]
    if shape == "orders":
        names = ["Name", "Created at", "Lineitem price", "Lineitem quantity", "Discount", "Status"]
        lines = [[f"#{row[1]}", *row[1:4], row[5], "paid" if row[3] else "void"] for row in body]
        return [names, *lines]
    if shape == "totals":
        totals = [[*row[:3], body[0][4] + 2500 - row[4], 6000] for row in body]
        return [["stay date", "as of", "rate", "on the books", "capacity"], *totals]
    if shape == "shop":
        days = [[row[1], item, *row[2:4]] for row in body for item in ("tea", "coffee")]
        return [["date", "item", "price", "sales"], *days[:: random.choice([1, 2])]]
    if shape == "dates":
        return rows
    name, longest = random.choice([str, lambda day: day.day]), (body[0][0] - body[0][1]).days
    times = [(row[0] - row[1]).days for row in body]
    times = times if shape == "days_to_go" else [longest + 1 - days for days in times]
    body = [[name(row[0]), when, *row[2:]] for row, when in zip(body, times, strict=True)]
    return [["season", shape, *header[2:]], *body]


def _damaged_rows(rows: Rows, names: tuple[str, ...], random: Random) -> Rows:
    for _ in range(random.choice([0, 0, 1, 1, 1, 3])):
        i, j = random.randrange(len(rows)), random.randrange(len(rows[0]))
        change, odd = random.randrange(7), random.choice(ODD_CELLS)
        if change == 0:
            rows[0][j] = random.choice(names)
        elif change == 1:
            rows.insert(i + 1, [*rows[i]])
        elif change == 2:
            del rows[i + 1 : i + random.choice([2, 100])]
        elif change == 3:
            for row in rows[1 :: random.choice([1, 2])]:
                row[j] = odd
        else:
            rows[i][j] = odd
    return rows


def _source(rows: Rows, random: Random, path: Path) -> Path | pd.DataFrame:
    if random.random() < 0.2:
        frame = pd.DataFrame(rows[1:], columns=rows[0], dtype=object)
        if len(frame) and random.random() < 0.7:
            place = random.randrange(len(frame)), random.randrange(len(rows[0]))
            frame.iat[place] = random.choice(ODD_OBJECTS)
        return frame
    try:
        data = messy_files.saved_somehow(rows, random)
    except Exception:  # that format cannot hold these cells
        data = "\n".join(",".join(map(str, row)) for row in rows).encode()
    if random.random() < 0.25:
        if data.startswith(b"PK") and random.random() < 0.7:  # inside, where no checksum objects
            members = messy_files.unzipped(data)
            name = random.choice([name for name in members if "theme" not in name])
            members[name] = _damaged_xml(members[name], random)
            data = messy_files.zipped(members)
        else:
            data = _damaged_bytes(data, random)
    path.write_bytes(data)
    return path


def _damaged_xml(data: bytes, random: Random) -> bytes:
    values = list(re.finditer(rb'(?<==")[^"]*|(?<=>)[^<]+', data))
    if not values or random.random() < 0.2:
        return _damaged_bytes(data, random)
    value = random.choice(values)
    odd = random.choice([*ODD_CELLS, "XFD1048576", "A0", "s", "d", "e", "hidden", "99999999"])
    return data[: value.start()] + str(odd).encode() + data[value.end() :]


def _damaged_bytes(data: bytes, random: Random) -> bytes:
    damaged = bytearray(data)
    for _ in range(random.choice([1, 1, 3, 20])):
        at, length = random.randint(0, len(damaged)), random.choice([1, 1, 4, 64])
        damaged[at : at + random.choice([0, length, length, length, len(data)])] = random.choice(
            [b"", random.randbytes(length), b"\xff" * length, bytes(length), b'"', b",", b"\n"]
        )
    return bytes(damaged)


READERS: dict[str, Callable[[Random, Path], None]] = {
    "sales": sales_case,
    "bookings": bookings_case,
    "rates": rates_case,
}


def outcome(reader: str, seed: int, folder: Path) -> str:
    """'result' or 'message'. Anything else is raised, and so is a warning."""
    try:
        with warnings.catch_warnings(action="error"):
            READERS[reader](Random(seed), folder / "case")
    except ValueError as error:
        inner = error.__context__  # a message may be passed on with some words before it
        first = inner if inner and str(inner) and str(error).endswith(str(inner)) else error
        frame = traceback.extract_tb(first.__traceback__)[-1]
        in_package = Path(frame.filename).is_relative_to(Path(jaxrm.__file__).parent)
        if not (in_package and str(frame.line).startswith("raise ")):
            raise
        return "message"
    return "result"


class TooSlow(BaseException):
    """No Exception, which a reader could catch and report as damage."""


def main() -> None:
    import resource

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--readers", nargs="+", choices=READERS, default=list(READERS))
    parser.add_argument("--cases", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--seconds", type=float, default=5, help="of CPU, for one case")
    parser.add_argument("--megabytes", type=int, default=2000, help="for the process")
    args = parser.parse_args()

    def stop(*_: object) -> NoReturn:
        raise TooSlow

    resource.setrlimit(resource.RLIMIT_DATA, (args.megabytes * 10**6,) * 2)
    signal.signal(signal.SIGPROF, stop)
    failures: dict[str, str] = {}
    for reader in args.readers:
        counts, slowest = Counter[str](), 0.0
        with tempfile.TemporaryDirectory() as folder:
            for seed in range(args.first, args.first + args.cases):
                start = time.process_time()
                signal.setitimer(signal.ITIMER_PROF, args.seconds)
                try:
                    counts[outcome(reader, seed, Path(folder))] += 1
                except (Exception, TooSlow) as error:
                    counts["failure"] += 1
                    frames = traceback.extract_tb(error.__traceback__)
                    own = [each for each in frames if "site-packages" not in each.filename][-1]
                    place = f"{Path(own.filename).name}:{own.lineno}"
                    failures.setdefault(place, f"{reader}, seed {seed}: {error!r:.150}")
                signal.setitimer(signal.ITIMER_PROF, 0)
                slowest = max(slowest, time.process_time() - start)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
        print(f"{reader}: {dict(counts)}; slowest {slowest:.2f} s; peak {peak:.0f} MB")
    for place, failure in failures.items():
        print(place, failure)
    raise SystemExit(bool(failures))


if __name__ == "__main__":
    main()
