"""`jaxrm recommend`, and the flags that it shares with `jaxrm backtest`."""

import argparse
import copy
import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import jaxrm
from jaxrm._cli import keywords, names, settings, substitutes, terms
from jaxrm._cli.output import to_json
from jaxrm._core import writing
from jaxrm._core.type_aliases import Json, Keywords
from jaxrm._files import flags

if TYPE_CHECKING:
    from jaxrm._files.history import SalesHistory

_MAX_PRODUCTS = 50


def add_parser(subparsers: "argparse._SubParsersAction") -> None:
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
    left = "units left, or unlimited (default: the season's, or the usual)"
    add("--stock", type=terms.stock, metavar="N", help=left)
    held = "bookings held, if they may cancel (default: the opening stock less --stock)"
    add("--booked", type=int, metavar="N", help=held)
    add("--season", metavar="ID", help="an open season in the file, whose sales inform its level")
    value = "this season's value of a --covariate, such as event=1. May be repeated"
    add("--set", type=_pair, action="append", default=[], metavar="NAME=VALUE", help=value)
    add("--no-explore", action="store_true", help="give the best estimate's price, on every run")
    add("--seed", type=int, metavar="N", help="repeat an exploring run (default: fresh entropy)")
    add = parser.add_argument_group("guardrails").add_argument
    add("--floor", type=float, metavar="PRICE", help="the lowest price allowed")
    add("--ceiling", type=float, metavar="PRICE", help="the highest price allowed")
    add(
        "--last-price",
        type=float,
        metavar="PRICE",
        help="what --max-step, --max-rise and --max-fall count from (default: the season's last)",
    )
    add("--max-step", metavar="STEP", help="the largest change now: an amount, or such as 10%%")
    substitutes.add_flags(parser)
    add_shared_flags(parser, several_priors=False)


def add_shared_flags(parser: argparse.ArgumentParser, *, several_priors: bool) -> None:
    parser.add_argument(
        "file", nargs="?", type=Path, help="past sales (default: a synthetic example)"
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
    add("--elasticity", type=float, metavar="E", help="such as -1.5, in place of the file's")
    add("--elasticity-sd", type=float, metavar="SD", help="how unsure it is: the sales refine it")
    to_come = "the seasons still to come, which sets how much to explore (default: 100)"
    add("--horizon", type=int, metavar="N", help=to_come)
    group = parser.add_argument_group("model")
    own = "FILE.py:NAME, a numpyro prior or a DemandModel of your own; or gp, gamma or default"
    if several_priors:
        group.add_argument("--prior", action="append", help=f"{own}. Repeat it to compare them")
    else:
        group.add_argument("--prior", default="default", help=own)
    group.add_argument("--inference", choices=names.INFERENCES, help="how to fit it")
    add = group.add_mutually_exclusive_group().add_argument
    add(
        "--drift",
        action="store_true",
        help="demand drifts over seasons, in the order of their names",
    )
    add("--no-drift", action="store_true", help="it does not, although the seasons are dates")
    terms.add_flags(parser, from_file=True)
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON object")
    add("--report", type=Path, metavar="FILE.html", help="also write a self-contained page")
    flags.add_reader_flags(parser)


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = (part.strip() for part in text.partition("="))
    if not (name and equals and value):
        raise argparse.ArgumentTypeError(f"takes NAME=VALUE, such as event=1, not {text!r}")
    return name, value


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


def read(args: argparse.Namespace, season: str | None = None) -> "SalesHistory":
    """The file is read first, so that a bad one is refused before JAX loads."""
    if args.elasticity_sd is not None and args.elasticity is None:
        raise ValueError("--elasticity-sd needs --elasticity")
    if args.report is not None:
        inputs = (args.file, getattr(args, "test", None))
        if args.report.resolve() in [each.resolve() for each in inputs if each]:
            raise ValueError(f"--report would overwrite the sales file {args.report}")
        writing.check_writable(args.report)
    if "numpy" not in sys.modules:  # the host's matrices are small, and idle BLAS threads spin
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from jaxrm._files.reader import read_sales
    from jaxrm._files.spans import Today

    today = None if season is None else Today(season, args.period, args.days_to_go)
    return read_sales(args.file or flags.EXAMPLE, today=today, **flags.reader_options(args))


def model(args: argparse.Namespace, prior: str) -> "jaxrm.DemandModel | None":
    """None is the default."""
    found = None if prior == "default" else names.model("", prior, {})
    if args.drift or args.no_drift:
        found = copy.copy(found or jaxrm.DemandModel())
        found.drift = args.drift
    return found


def stated(args: argparse.Namespace) -> Keywords:
    """The keywords that `Pricer` and `backtest` share."""
    deviation = args.elasticity_sd
    return {
        "prices": args.prices and [price for group in args.prices for price in group],
        "periods": args.periods,
        "inference": args.inference and getattr(jaxrm, names.INFERENCES[args.inference])(),
        "elasticity": args.elasticity if deviation is None else (args.elasticity, deviation),
        "terms": terms.stated(args),
        "horizon": args.horizon,
    }


def source_name(args: argparse.Namespace) -> str:
    return args.file.name if args.file else "the synthetic example"


def finish(args: argparse.Namespace, content: Json, sections: Iterable[str]) -> None:
    """Print the answer, then its warnings, which a terminal thus shows last."""
    where = "What was read and assumed is in the notes of --report and --json."
    print(to_json(content) if args.json else "\n\n".join([*sections, where]), flush=True)
    if args.file is None:
        print("jaxrm: no file was given, so this is the synthetic example", file=sys.stderr)
    for warning in content["warnings"]:
        print(f"jaxrm: warning: {warning}", file=sys.stderr)
    if args.report is not None:
        print(f"jaxrm: wrote {args.report}", file=sys.stderr)


def run(args: argparse.Namespace) -> None:
    from jaxrm._files.products import SeveralProducts

    if len(dict(args.set)) < len(args.set):
        raise ValueError("--set names a covariate twice")
    with keywords.errors_as_flags(args):
        if args.substitutes or args.stock_of:
            finish(args, *substitutes.answer(args, model(args, args.prior), stated(args)))
            return
        try:
            finish(args, *_answer(args))
        except SeveralProducts as several:
            if len(several.values) > _MAX_PRODUCTS or args.report is not None:
                raise
            finish(args, *_answer_each(args, several.column, several.values))


def _answer(args: argparse.Namespace) -> tuple[Json, list[str]]:
    """For a program, and for a person."""
    history = read(args, args.season)
    from jaxrm._pricing import recommendation
    from jaxrm._pricing.question import Question
    from jaxrm._pricing.wording import money

    pricer = jaxrm.Pricer(history, model(args, args.prior), **stated(args))
    given = {name: value for name, value in vars(args).items() if name in Question._fields}
    given.update(explore=not args.no_explore, covariates=dict(args.set))
    answer = keywords.reworded(pricer.recommend(**given), args)
    if args.report is not None:
        pricer.write_report(args.report, answer, source=source_name(args))
    facts = [f"  {name:<35}{value}" for name, value in recommendation.facts(answer).items()]
    sections = [
        "\n".join([recommendation.headline(answer), *facts]),
        recommendation.ladder_table(answer).to_string(index=False),
    ]
    if not answer.plan.empty:
        plan = recommendation.thinned(answer.plan, 10, 8).map(money)
        sections.append(f"Plan: the price by period and stock left\n{plan.to_string()}")
    return recommendation.as_dict(answer), sections


def _answer_each(
    args: argparse.Namespace, column: str, values: Iterable[str]
) -> tuple[Json, list[str]]:
    """Each product is fitted alone. One that cannot be priced does not stop the rest."""
    from jaxrm._files.cells import quote

    products, sections, failures = {}, [], []
    for value in values:
        chosen = vars(args) | {"where": [*(args.where or ()), f"{column}={value}"]}
        try:
            products[value], shown = _answer(argparse.Namespace(**chosen))
        except ValueError as error:
            why = keywords.as_flags(settings.explain(error), args)
            failures.append(f"{quote(value)} was not priced: {why}")
        else:
            sections += [f"== {column} {quote(value)}", *shown]
    if not products:
        raise ValueError(f"column {quote(column)} holds several products, and {failures[0]}")

    def gathered(kind: str) -> list[str]:
        """What is said of every product is said once."""
        shared = set.intersection(*(set(each[kind]) for each in products.values()))
        said = ((value, text) for value, each in products.items() for text in each[kind])
        return list(dict.fromkeys(t if t in shared else f"{quote(v)}: {t}" for v, t in said))

    note = f"Each value of column {quote(column)} is priced alone; --where chooses one."
    remarks = {"warnings": failures + gathered("warnings"), "notes": [note, *gathered("notes")]}
    return {"product_column": column, "products": products, **remarks}, sections
