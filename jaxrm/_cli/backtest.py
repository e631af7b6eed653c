"""`jaxrm backtest`."""

import argparse
import dataclasses
from pathlib import Path
from typing import Any

from jaxrm._cli import recommend
from jaxrm._core import writing
from jaxrm._files import flags


def add_parser(subparsers: Any) -> None:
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
    add("--stock", type=int, metavar="N", help="a simulated season's stock (default: the usual)")
    add("--seed", type=int, default=0, metavar="N", help="of the simulation (default: 0)")
    add("--no-simulation", action="store_true", help="only score, which is much quicker")
    recommend.add_shared_flags(parser)


def run(args: argparse.Namespace) -> None:
    pricer = recommend.open_pricer(args)
    from jaxrm._core import checks
    from jaxrm._core.problem import MAX_STOCK, Problem
    from jaxrm._pricing import backtest, cautions, simulated
    from jaxrm._pricing.inputs import usual_stock

    checks.whole_number("--seed", args.seed, least=0, most=2**63 - 1)
    if args.stock is not None:
        checks.whole_number("--stock", args.stock, most=MAX_STOCK)
    history = pricer._sales()
    train, test, warnings = _split(args, history)
    held_out = backtest.score(train, test, history.periods, pricer._belief)
    fit, notes = pricer._fit(), [*history.notes, cautions.NOT_RANDOMISED]
    warnings = [*history.warnings, *warnings, *cautions.about_fit(fit, bool(pricer._belief))]
    if fit.converged and not held_out.converged:
        warnings.append("The fit without the held-out seasons failed to converge.")
    content = held_out.scores.loc[backtest.DEFAULT].to_dict() | {
        "elasticity": fit.elasticity.mean,
        "train_rows": len(train),
        "test_rows": len(test),
        "models": held_out.scores.to_dict("index"),
        "simulation": None,
    }
    tables = {
        f"Held-out scores, higher is better: {held_out.split}": backtest.score_table(
            held_out.scores
        )
    }
    usual = usual_stock(history.rows, 1)
    stock = args.stock or int(usual if usual > 0 else fit.problem.stock)
    if not args.no_simulation:
        problem = Problem(prices=pricer.prices, periods=history.periods, stock=stock)
        revenues = simulated.revenues(fit, problem, args.seed)
        content["simulation"] = {"stock": stock, "policies": revenues.to_dict("index")}
        title = (
            f"Simulation: revenue of a season with {stock:,} units, in a market fitted to the file"
        )
        tables[title] = backtest.revenue_table(revenues)
        notes.append(simulated.MEANING)
    content |= {"warnings": warnings, "notes": notes}
    if args.report is not None:
        from jaxrm._pricing import report

        answer = pricer.recommend(1, stock, explore=False)
        answer = dataclasses.replace(
            answer, warnings=tuple(dict.fromkeys([*warnings, *answer.warnings])), notes=tuple(notes)
        )
        writing.write_text(
            args.report, report.page(recommend.source_name(args), fit, answer, tables)
        )
    sections = [f"{title}\n{table.to_string(index=False)}" for title, table in tables.items()]
    recommend.finish(args, content, sections)


def _split(args: argparse.Namespace, history: Any) -> tuple[Any, Any, list[str]]:
    """The rows to fit, the rows to score, and warnings about the second."""
    from jaxrm._files.reader import read_sales
    from jaxrm._pricing import backtest

    if args.test is None:
        return *backtest.hold_out(history.rows), []
    try:
        test = read_sales(args.test, axis=history.axis, **flags.reader_options(args))
    except ValueError as error:
        raise ValueError(f"in the test file {args.test}: {error}") from None
    warnings = [f"In the test file: {each}" for each in test.warnings]
    if len(history.rows.merge(test.rows)) > len(test.rows) / 2:
        warnings.append(
            "Most rows of the test file are in the first file too, so they are not held out."
        )
    return history.rows, test.rows, warnings
