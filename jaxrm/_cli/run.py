"""`jaxrm run`."""

import argparse
import sys
from pathlib import Path

import jaxrm
from jaxrm._cli.output import add_table_flags, check_out, show_sweep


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
    add(
        "--shard",
        type=_shard,
        metavar="I/N",
        help="run only the I-th of N shares of the trials, counted from 1, and save it for jaxrm "
        "merge: in --out if that is a .npz file, and otherwise in the folder STUDY.shards",
    )
    add_table_flags(parser)


def shards_folder(study: Path) -> Path:
    return study.with_suffix(".shards")


def _shard(text: str) -> tuple[int, int]:
    index, _, count = text.partition("/")
    if not (index.isdecimal() and count.isdecimal() and 1 <= int(index) <= int(count)):
        raise argparse.ArgumentTypeError(f"must be like 3/16, from 1/16 to 16/16, not {text!r}")
    return int(index), int(count)


def run(arguments: argparse.Namespace) -> None:
    from jaxrm._cli.study import Study
    from jaxrm._simulation.machine import share_of
    from jaxrm._simulation.request import checked_trials

    study, out, share = Study.read(arguments.study), arguments.out, None
    if out:
        check_out(out, ".csv", ".json", ".npz")
        if out.exists() and out.samefile(arguments.study):
            raise ValueError("--out would overwrite the study file")
    options, trials = study.options, checked_trials(study.options.get("trials", 100))
    if arguments.shard:
        index, count = arguments.shard
        if count > len(trials):
            raise ValueError(f"{len(trials)} trials make at most {len(trials)} shards, not {count}")
        options = options | {"trials": share_of(trials, index - 1, count)}
        if not (out and out.suffix.lower() == ".npz"):
            check_out(share := shards_folder(arguments.study) / f"{index}-of-{count}.npz", ".npz")
    table = jaxrm.sweep(study.case, study.grid, checkpoint=arguments.checkpoint, **options)
    for result in table.results:
        result.settings["study_trials"] = len(trials)  # so that a merge can tell what is missing
    if share:
        table.save(share)
        print(f"jaxrm: saved this share in {share}", file=sys.stderr)
    show_sweep(table, arguments)
