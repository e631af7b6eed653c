"""`jaxrm recommend`, and the flags that it shares with `jaxrm backtest`."""

import argparse
import os
import sys
import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from jaxrm._cli.output import to_json
from jaxrm._core import writing
from jaxrm._files import flags


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "recommend",
        help="say what to charge, from a file of past sales",
        description="Fit past sales, and print the price to offer now and a plan for the season.",
        epilog="example: jaxrm recommend sales.csv --period 30 --stock 25 --no-explore",
    )
    parser.set_defaults(run=run)
    add = parser.add_argument_group("what to price").add_argument
    add("--period", type=int, metavar="N", help="from 1 (default: the season's next, or 1)")
    add("--days-to-go", type=int, metavar="N", help="in place of --period, if the file has days")
    add("--stock", type=int, metavar="N", help="units left (default: the season's, or the usual)")
    add("--season", metavar="ID", help="an open season in the file, whose sales inform its level")
    add("--no-explore", action="store_true", help="give the best price on average, on every run")
    add("--seed", type=int, metavar="N", help="repeat an exploring run (default: fresh entropy)")
    add = parser.add_argument_group("guardrails").add_argument
    add("--floor", type=float, metavar="PRICE", help="the lowest price allowed")
    add("--ceiling", type=float, metavar="PRICE", help="the highest price allowed")
    add("--last-price", type=float, metavar="PRICE", help="the price that --max-step counts from")
    add("--max-step", metavar="STEP", help="the largest change now: an amount, or such as 10%%")
    add_shared_flags(parser)


def add_shared_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", nargs="?", type=Path, help="CSV, TSV or xlsx (default: a synthetic example)"
    )
    add = parser.add_argument_group("what the file does not say").add_argument
    add(
        "--prices",
        type=_prices,
        nargs="+",
        metavar="PRICE",
        help="the ladder, such as 90 100 120 or 90,100,120 (default: from the past prices)",
    )
    add("--periods", type=int, metavar="N", help="in a season (default: the file's last period)")
    add("--elasticity", type=float, metavar="E", help="your belief, such as -1.5")
    add("--elasticity-sd", type=float, metavar="SD", help="how unsure it is (default: 0.25)")
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON object")
    add("--report", type=Path, metavar="FILE.html", help="also write a self-contained page")
    flags.add_reader_flags(parser)


def _prices(text: str) -> list[float]:
    parts = text.strip(",").split(",")
    try:
        prices = [float(part) for part in parts]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a price, or a list of them") from None
    if len(parts) == 2 and not text.endswith(","):
        raise argparse.ArgumentTypeError(
            f"{text!r} could be one price or two; write 90 100 for two, or 90.5 for one"
        )
    return prices


def open_pricer(args: argparse.Namespace, season: str | None = None) -> Any:
    """The file is read first, so that a bad one is refused before JAX loads."""
    if args.elasticity_sd is not None and args.elasticity is None:
        raise ValueError("--elasticity-sd needs --elasticity")
    if args.report is not None:
        inputs = (args.file, getattr(args, "test", None))
        if args.report.resolve() in [each.resolve() for each in inputs if each]:
            raise ValueError(f"--report would overwrite the sales file {args.report}")
        writing.check_writable(args.report)
    if "numpy" not in sys.modules:  # the fit's matrices are small, and idle BLAS threads spin
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from jaxrm._files.reader import read_sales
    from jaxrm._files.spans import Today

    today = None if season is None else Today(season, args.period, args.days_to_go)
    history = read_sales(args.file or flags.EXAMPLE, today=today, **flags.reader_options(args))
    from jaxrm._pricing.inputs import lengthened
    from jaxrm._pricing.pricer import Pricer

    return Pricer._of(
        lengthened(history, args.periods),
        prices=args.prices and [price for group in args.prices for price in group],
        elasticity=args.elasticity
        if args.elasticity_sd is None
        else (args.elasticity, args.elasticity_sd),
    )


def source_name(args: argparse.Namespace) -> str:
    return args.file.name if args.file else "the synthetic example"


def finish(args: argparse.Namespace, content: dict[str, Any], sections: Iterable[str]) -> None:
    """Print the answer, then its warnings, which a terminal thus shows last."""
    notes = (
        textwrap.fill(note, 100, initial_indent="- ", subsequent_indent="  ")
        for note in content["notes"]
    )
    print(
        to_json(content) if args.json else "\n\n".join([*sections, "\n".join(["Notes", *notes])]),
        flush=True,
    )
    if args.file is None:
        print("jaxrm: no file was given, so this is the synthetic example", file=sys.stderr)
    for warning in content["warnings"]:
        print(f"jaxrm: warning: {warning}", file=sys.stderr)
    if args.report is not None:
        print(f"jaxrm: wrote {args.report}", file=sys.stderr)


def run(args: argparse.Namespace) -> None:
    pricer = open_pricer(args, args.season)
    from jaxrm._pricing import recommendation
    from jaxrm._pricing.wording import money

    answer = pricer.recommend(
        args.period,
        args.stock,
        season=args.season,
        days_to_go=args.days_to_go,
        explore=not args.no_explore,
        seed=args.seed,
        floor=args.floor,
        ceiling=args.ceiling,
        last_price=args.last_price,
        max_step=args.max_step,
    )
    if args.report is not None:
        from jaxrm._pricing import report

        writing.write_text(args.report, report.page(source_name(args), pricer._fit(), answer))
    facts = [f"  {name:<34}{value}" for name, value in recommendation.facts(answer).items()]
    sections = [
        "\n".join([recommendation.headline(answer), *facts]),
        recommendation.ladder_table(answer).to_string(index=False),
    ]
    if answer.stock:
        plan = recommendation.thinned(answer.plan, 10, 8).map(money)
        sections.append(f"Plan: the price by period and stock left\n{plan.to_string()}")
    finish(args, recommendation.as_dict(answer), sections)
