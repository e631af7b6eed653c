"""`jaxrm backtest`."""

import argparse
import dataclasses
import math
from pathlib import Path

from jaxrm._cli import recommend, terms
from jaxrm._core import writing
from jaxrm._files import flags


def add_parser(subparsers: "argparse._SubParsersAction") -> None:
    parser = subparsers.add_parser(
        "backtest",
        help="check the fit of a sales file on seasons that it has not seen",
        description="Score predictions of held-out seasons beside simpler models, and simulate "
        "each policy's revenue in a market fitted to the file.",
        epilog="example: jaxrm backtest sales.csv --test later.csv",
    )
    parser.set_defaults(run=run)
    add = parser.add_argument_group("backtest").add_argument
    add("--test", type=Path, metavar="FILE", help="the seasons to score (default: every fourth)")
    units = "a simulated season's stock, or unlimited (default: the usual)"
    add("--stock", type=terms.stock, metavar="N", help=units)
    add("--seed", type=int, default=0, metavar="N", help="of the simulation (default: 0)")
    add("--no-simulation", action="store_true", help="only score, which is much quicker")
    recommend.add_shared_flags(parser)


def run(args: argparse.Namespace) -> None:
    advisor = recommend.open_advisor(args)
    from jaxrm._core import checks
    from jaxrm._pricing import backtest
    from jaxrm._pricing.question import Question

    checks.whole_number("--seed", args.seed, least=0, most=2**63 - 1)
    if args.stock not in (None, math.inf):
        checks.whole_number("--stock", args.stock)
    found = backtest.run(
        advisor,
        test=args.test,
        reading=flags.reader_options(args),
        stock=args.stock,
        simulation=not args.no_simulation,
        seed=args.seed,
    )
    tables = backtest.tables(found)
    if args.report is not None:
        from jaxrm._pricing import report

        answer = advisor.recommend(Question(1, found.stock, explore=False))
        warnings = tuple(dict.fromkeys([*found.warnings, *answer.warnings]))
        answer = dataclasses.replace(answer, warnings=warnings, notes=found.notes)
        page = report.page(recommend.source_name(args), advisor.fit(), answer, tables)
        writing.write_text(args.report, page)
    sections = [f"{title}\n{table.to_string(index=False)}" for title, table in tables.items()]
    recommend.finish(args, backtest.as_dict(found), sections)
