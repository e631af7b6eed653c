"""`jaxrm run`."""

import argparse
from pathlib import Path

import jaxrm
from jaxrm._cli.output import check_out, regret_table, to_json
from jaxrm._core import writing


def add_parser(subparsers: "argparse._SubParsersAction") -> None:
    parser = subparsers.add_parser(
        "run",
        help="run a study described in a TOML file",
        description="Simulate every combination in a study file, and print one table.",
        epilog='a small study:\n  market = "poisson-falling"\n  seasons = 200\n'
        '  policies = ["ts-episodic", "ts-dp"]\n  [sweep]\n  stock = [30, 50]\n'
        "  prior_settings.shape = [1, 10]",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("study", type=Path, help="the TOML file; any Python file that it names is run")
    add("--checkpoint", type=Path, metavar="DIR", help="save progress here, and resume from it")
    add("--out", type=Path, metavar="FILE", help="save the whole table as CSV, or as JSON (*.json)")
    add("--json", action="store_true", help="print one JSON object in place of the table")


def run(arguments: argparse.Namespace) -> None:
    from jaxrm._cli.study import Study

    study, out = Study.read(arguments.study), arguments.out
    if out:
        check_out(out, ".csv", ".json")
        if out.exists() and out.samefile(arguments.study):
            raise ValueError("--out would overwrite the study file")
    table = jaxrm.sweep(study.case, study.grid, checkpoint=arguments.checkpoint, **study.options)
    report = to_json({"rows": table.to_dict("records")})
    if out and out.suffix.lower() == ".json":
        writing.write_text(out, report + "\n")
    elif out:
        writing.write_csv(out, table)
    print(report if arguments.json else regret_table(table, [*study.grid, "policy"]))
