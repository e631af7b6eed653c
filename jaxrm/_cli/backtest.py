"""`jaxrm backtest`."""

import argparse
import dataclasses
from pathlib import Path

from jaxrm._cli import keywords, recommend, terms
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
    recommend.add_shared_flags(parser, several_priors=True)


def run(args: argparse.Namespace) -> None:
    with keywords.errors_as_flags(args):
        _run(args)


def _run(args: argparse.Namespace) -> None:
    history = recommend.read(args)
    from jaxrm._pricing import backtest
    from jaxrm._pricing.answer import answer
    from jaxrm._pricing.opening import opened
    from jaxrm._pricing.question import Question
    from jaxrm._pricing.run import Run

    models = {prior: recommend.model(args, prior) for prior in args.prior or ["default"]}
    first = next(iter(models.values()))
    pricing = Run(
        *opened(history, covariates=(), reading={}, model=first, **recommend.stated(args))
    )
    found = backtest.of_run(
        pricing,
        models if len(models) > 1 else None,
        test=args.test,
        reading=flags.reader_options(args),
        stock=args.stock,
        simulation=not args.no_simulation,
        seed=args.seed,
    )
    tables, found = backtest.tables(found), keywords.reworded(found, args)
    if args.report is not None:
        from jaxrm._pricing import report

        opening = Question(history.axis.first_period, found.stock, explore=False)
        priced = keywords.reworded(answer(pricing, opening), args)
        warnings = tuple(dict.fromkeys([*found.warnings, *priced.warnings]))
        priced = dataclasses.replace(priced, warnings=warnings, notes=found.notes)
        page = report.page(recommend.source_name(args), pricing, priced, tables)
        writing.write_text(args.report, page)
    sections = [f"{title}\n{table.to_string(index=False)}" for title, table in tables.items()]
    recommend.finish(args, backtest.as_dict(found), sections)
