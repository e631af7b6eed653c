"""`jaxrm simulate`."""

import argparse
import contextlib
import json
from collections.abc import Callable
from pathlib import Path

import jaxrm
from jaxrm._cli import names, terms
from jaxrm._cli.output import check_out, to_json
from jaxrm._core import writing


def add_parser(subparsers: "argparse._SubParsersAction") -> None:
    parser = subparsers.add_parser(
        "simulate",
        help="compare policies on a named market",
        description="Run policies through the same trials of a market, and print their regret. "
        "What you leave out is as in the paper that the market comes from.",
        epilog="example: jaxrm simulate --market poisson-falling --stock 50 --prior gamma "
        "--policy ts-episodic --policy ts-dynamic",
    )
    parser.set_defaults(run=run)
    _add_market_flags(parser.add_argument_group("market").add_argument)
    terms.add_flags(parser)
    _add_policy_flags(parser.add_argument_group("policies").add_argument)
    _add_run_flags(parser.add_argument_group("run").add_argument)


def _add_market_flags(add: Callable[..., argparse.Action]) -> None:
    add(
        "--market",
        default="poisson-falling",
        choices=names.MARKETS,
        metavar="NAME",
        help="one of %(choices)s (default: %(default)s)",
    )
    add(
        "--stock",
        type=_units,
        nargs="+",
        action="extend",
        metavar="N",
        help="units at the start of a season, one number per resource "
        "(default: 50; weekdays, drift, shock: 60; ferreira: its tighter stock)",
    )
    add("--periods", type=int, metavar="N", help="in a season (default: the market's own)")
    add("--censored", action="store_true", help="the seller sees sales, and not unmet demand")


def _add_policy_flags(add: Callable[..., argparse.Action]) -> None:
    add(
        "--policy",
        action="append",
        choices=names.POLICIES,
        metavar="NAME",
        help="repeat for several: %(choices)s (default: the first four; ferreira: ts-fixed and "
        "ts-update; weekdays, drift, shock, and under price rules: ts-dp)",
    )
    add(
        "--prior",
        metavar="NAME",
        help=f"{', '.join(names.PRIORS)}, or FILE.py:NAME for your own "
        "(default: gamma; ferreira-single: beta; weekdays, drift, shock: default)",
    )
    add(
        "--prior-setting",
        type=_setting,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="repeat for several. gamma: shape, rate, pooled; beta: alpha, beta, pooled; "
        "gp: time_scale, price_scale, amplitude, mean, kernel, rank",
    )
    add("--inference", choices=names.INFERENCES, help="default: exact if possible, else laplace")
    add(
        "--redraw",
        choices=("season", "period"),
        help="how often ts-fixed, ts-update, ts-dp, greedy and ucb look at the posterior "
        "(default: season; ferreira: period)",
    )
    add(
        "--exploration",
        type=float,
        metavar="SHARE",
        help="the share of the posterior's spread that ts-* draws keep, from 0 to 1",
    )
    add("--horizon", type=int, metavar="N", help="seasons that ts-dp expects (default: --seasons)")


def _add_run_flags(add: Callable[..., argparse.Action]) -> None:
    add("--seasons", type=int, metavar="N", help="in a trial (default: 200; ferreira: 1)")
    add("--trials", type=int, default=100, metavar="N", help="independent repeats (default: 100)")
    add("--seed", type=int, default=0, metavar="N", help="default: 0")
    add("--split-regret", action="store_true", help="into the costs of planning and of learning")
    add(
        "--decision-regret",
        action="store_true",
        help="also the low-noise regret, and the worst trial",
    )
    add("--against", choices=("optimum", "lp"), help="default: the optimum if it is quick to find")
    add(
        "--keep",
        choices=("summary", "seasons", "periods"),
        default="seasons",
        help="the detail in a saved result (default: seasons)",
    )
    add("--checkpoint", type=Path, metavar="DIR", help="save progress here, and resume from it")
    add(
        "--out",
        type=Path,
        metavar="FILE",
        help="save the summary if FILE ends in .csv or .json, else the result for jaxrm.load",
    )
    add("--json", action="store_true", help="print one JSON object in place of the table")


def _units(text: str) -> list[int]:
    try:
        return [int(each) for each in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be whole units, not {text!r}") from None


def _setting(text: str) -> tuple[str, object]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"must be NAME=VALUE, like shape=2, not {text!r}")
    for parse in (json.loads, float):
        with contextlib.suppress(ValueError):
            return name.replace("-", "_"), parse(value.lower())
    return name.replace("-", "_"), value


def run(arguments: argparse.Namespace) -> None:
    name, out, seasons = arguments.market, arguments.out, arguments.seasons
    if out:
        check_out(out, ".npz", ".csv", ".json")
    suffix = out and out.suffix.lower()
    saves_result = suffix not in (None, ".csv", ".json")
    stock = arguments.stock and [units for part in arguments.stock for units in part]
    model = names.model(name, arguments.prior, dict(arguments.prior_setting))
    options = {
        key: vars(arguments)[key] for key in ("inference", "redraw", "exploration", "horizon")
    }
    stated = terms.stated(arguments)
    result = jaxrm.simulate(
        names.market(name, stock, arguments.periods, **stated),
        {
            policy: names.policy(policy, name, model, **options)
            for policy in arguments.policy or names.published_policies(name, stated)
        },
        seasons=names.published_seasons(name) if seasons is None else seasons,
        trials=arguments.trials,
        seed=arguments.seed,
        censored=arguments.censored,
        keep=arguments.keep if saves_result else "summary",
        split_regret=arguments.split_regret,
        checkpoint=arguments.checkpoint,
        decision_regret=arguments.decision_regret,
        against=arguments.against,
    )
    show_result(result, arguments)


def show_result(result: "jaxrm.Result", arguments: argparse.Namespace) -> None:
    out = arguments.out
    suffix = out and out.suffix.lower()
    summary = result.summary()
    report = {
        key: result.settings[key]
        for key in ("market", "against", "seasons", "trials", "seed", "versions")
    }
    report |= {"optimum": result.optimum, "policies": summary.to_dict("index")}
    if suffix not in (None, ".csv", ".json"):
        result.save(out)
    elif suffix == ".csv":
        writing.write_csv(out, summary.reset_index())
    elif out:
        writing.write_text(out, to_json(report) + "\n")
    print(to_json(report) if arguments.json else result)
