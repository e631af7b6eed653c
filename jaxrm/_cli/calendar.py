"""`jaxrm calendar`."""

import argparse
import dataclasses
import os
import sys
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING

import jaxrm
from jaxrm._cli import keywords, names, terms
from jaxrm._cli.output import to_json
from jaxrm._core import writing
from jaxrm._files.bookings import flags

if TYPE_CHECKING:
    from jaxrm._pricing.calendar.result import Calendar

_EXAMPLE, _SHOWN = "synthetic-bookings.csv", 14
_ROOMS = {"Standard": 48, "Superior": 24, "Suite": 8}
_SYNTHETIC = "No export was given, so these rates are for a synthetic hotel."


def add_parser(subparsers: "argparse._SubParsersAction") -> None:
    parser = subparsers.add_parser(
        "calendar",
        help="set a rate for every open date, from a booking export",
        description="Read an export with one row a booking, and price every open date.",
        epilog="example: jaxrm calendar bookings.csv --capacity 80 --store hotel.db --out rates",
    )
    parser.set_defaults(run=run)
    parser.add_argument(
        "file",
        nargs="?",
        type=Path,
        help="CSV, Excel or Parquet, perhaps zipped (default: the store, or a synthetic hotel)",
    )
    add = parser.add_argument_group("what to price").add_argument
    add(
        "--capacity",
        action="append",
        metavar="[PRODUCT=]N",
        help="the house's rooms, or repeat it for each product (default: the fullest night's)",
    )
    add("--as-of", metavar="DATE", help="use nothing after this day (default: the last booking's)")
    add("--days", type=int, default=365, metavar="N", help="dates to price (default: 365)")
    add("--rules", type=Path, metavar="FILE.toml", help="floors, ceilings, overrides, events, ...")
    add("--anchor", type=Path, metavar="FILE", help="your own usual rates: date, price, product")
    add("--country", metavar="CODE", help="whose public holidays count, such as IT or DE-BY")
    add = parser.add_argument_group("the store").add_argument
    add("--store", type=Path, metavar="FILE", help="keep each run's export and rates")
    add("--what-if", action="store_true", help="use the store, and record nothing")
    add("--same-property", action="store_true", help="take an export that looks like another's")
    add("--runs", action="store_true", help="list the store's runs, and stop")
    add("--undo", type=int, metavar="RUN", help="take that run out of the store, and stop")
    add = parser.add_argument_group("the effect of price").add_argument
    add("--rates", type=Path, metavar="FILE", help="the rates posted: date, price, from, product")
    add("--elasticity", type=float, metavar="E", help="yours, such as -1.5; it is obeyed")
    own = "FILE.py:NAME, a numpyro prior or a DemandModel of your own; or gp, gamma or default"
    add("--prior", default="default", metavar="PRIOR", help=own)
    add("--inference", choices=names.INFERENCES, help="how to fit it (default: laplace)")
    add("--no-explore", action="store_true", help="price on the posterior's centre, not on draws")
    add("--seed", type=int, default=0, metavar="N", help="decides the draws (default: 0)")
    terms.add_flags(parser, from_file=True)
    add = parser.add_argument_group("output").add_argument
    add("--out", type=Path, metavar="DIR", help="write the rates as tables, and calendar.html")
    add("--backtest", action="store_true", help="also show the forecast's errors in the last year")
    add("--json", action="store_true", help="print one JSON object")
    flags.add_flags(parser)


def _capacity(given: list[str] | None) -> int | dict[str, int] | None:
    if given is None:
        return None
    sizes = {}
    for text in given:
        name, _, number = text.rpartition("=")
        if not number.strip().isdecimal() or name in sizes or (not name and len(given) > 1):
            raise ValueError(
                f"--capacity takes one whole number, or PRODUCT=N once for each product: {text!r}"
            )
        sizes[name] = int(number)
    return sizes.get("", sizes)


def _list_or_undo(args: argparse.Namespace) -> None:
    from jaxrm._pricing.calendar.store import Store

    if args.store is None or args.file is not None or args.what_if:
        raise ValueError("--runs and --undo need --store, and take no export and no --what-if")
    store = Store(args.store)
    if args.undo is not None:
        print(f"jaxrm: {store.undo(args.undo)}", file=sys.stderr)
    runs = store.runs().reset_index().astype({"as_of": str})
    print(to_json({"runs": runs.to_dict("records")}) if args.json else runs.to_string(index=False))


def run(args: argparse.Namespace) -> None:
    if args.runs or args.undo is not None:
        _list_or_undo(args)
    else:
        with keywords.errors_as_flags(args):
            _price(args)


def _price(args: argparse.Namespace) -> None:
    capacity, source = _capacity(args.capacity), args.file
    if "numpy" not in sys.modules:  # the fit's matrices are small, and idle BLAS threads spin
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from jaxrm._pricing.calendar import job, result

    if args.out is not None:
        folder = writing.as_path("--out", args.out)
        read = args.file, args.rates, args.anchor, args.rules, args.store
        given = [each.resolve() for each in read if each]
        for path in (folder / name for name in result.FILES):
            if path.resolve() in given:
                raise ValueError(
                    f"--out would overwrite {path}, which is read; name another folder"
                )
            writing.check_writable(path)
    synthetic = args.file is None and args.store is None
    if synthetic:
        hotel = jaxrm.markets.Hotel(_ROOMS, holidays={"12-31": 2.5}, window=240)
        source, capacity = hotel.export(), _ROOMS if capacity is None else capacity
    with writing.together():  # the store and the files
        answer = job.calendar(
            source,
            capacity,
            as_of=args.as_of,
            days=args.days,
            rates=args.rates,
            anchor=args.anchor,
            country=args.country,
            rules=args.rules,
            store=args.store,
            elasticity=args.elasticity,
            terms=terms.stated(args),
            prior=None if args.prior == "default" else names.model("", args.prior, {}),
            inference=args.inference and getattr(jaxrm, names.INFERENCES[args.inference])(),
            explore=not args.no_explore,
            seed=args.seed,
            backtest=args.backtest,
            what_if=args.what_if,
            same_property=args.same_property,
            **flags.options(args),
        )
        answer = keywords.reworded(answer, args)
        if synthetic:
            warnings = (_SYNTHETIC, *answer.warnings)
            answer = dataclasses.replace(answer, synthetic=True, warnings=warnings)
        written = [] if args.out is None else answer.save(args.out)
        if synthetic and written:
            written.insert(0, written[0].with_name(_EXAMPLE))
            writing.write_csv(written[0], source)
    print(to_json(answer.to_dict()) if args.json else _summary(answer), flush=True)
    for warning in answer.warnings if args.json else ():
        print(f"jaxrm: warning: {warning}", file=sys.stderr)
    for path in written:
        print(f"jaxrm: wrote {path}", file=sys.stderr)


def _summary(answer: "Calendar") -> str:
    from jaxrm._pricing.wording import money, rounded

    def bullets(title: str, items: tuple[str, ...]) -> list[str]:
        lines = (textwrap.fill(x, 100, initial_indent="- ", subsequent_indent="  ") for x in items)
        return ["\n".join([title, *lines])] if items else []

    dates = answer.dates
    shown = dates[dates["date"].isin(dates["date"].unique()[:_SHOWN])]
    table = shown[["date", "product"]].dropna(axis=1)
    table["rate"] = shown["price"].map(money).replace("close", "closed")
    if (shown["min_stay"] > 1).any():
        table["min stay"] = shown["min_stay"]
    table["usual rate"] = shown["usual_price"].map(rounded)
    table["bid price"] = shown["bid_price"].map(rounded)
    table[["booked", "pace"]] = shown[["booked", "pace"]]
    table["forecast (80%)"] = [
        f"{row.forecast:,.0f} ({row.forecast_low:,} to {row.forecast_high:,})"
        for row in shown.itertuples()
    ]
    title = f"Rates as of {answer.as_of}"
    if len(shown) < len(dates):
        title += f": the first {len(shown)} of {len(dates):,}. --out DIR and --json give them all"
    return "\n\n".join(
        [
            *bullets("Warnings", answer.warnings),
            f"{title}\n{table.to_string(index=False)}",
            *_backtest(answer),
            *bullets("Notes", answer.notes),
        ]
    )


def _backtest(answer: "Calendar") -> list[str]:
    if answer.backtest is None:
        return []
    errors = answer.backtest.rename(columns=lambda name: name.replace("_", " "))
    taught = "Nothing: no rate is on record, and the prices paid cannot stand for them."
    if answer.elasticity_interval is not None:
        taught = "The elasticity is from {} to {} (90%).".format(*answer.elasticity_interval)
    return [
        "The forecast's mean error in rooms over the last year, and how often its 80% interval held"
        f"\n{errors.to_string(index=False, na_rep='-')}",
        f"What the rates have taught about price\n{taught}",
    ]
