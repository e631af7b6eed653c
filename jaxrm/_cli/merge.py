"""`jaxrm merge`."""

import argparse
import warnings
from pathlib import Path

import jaxrm
from jaxrm._cli.output import add_table_flags, check_out, show_sweep
from jaxrm._cli.run import shards_folder
from jaxrm._cli.simulate import show_result


def add_parser(subparsers: "argparse._SubParsersAction") -> None:
    parser = subparsers.add_parser(
        "merge",
        help="join the shards of a study, or other saved results",
        description="Join results that were run apart, and print the table of the whole.",
        epilog="example: jaxrm merge study.toml --out table.csv",
    )
    parser.set_defaults(run=run)
    parser.add_argument(
        "files",
        type=Path,
        nargs="+",
        metavar="FILE",
        help="saved results (*.npz), a folder of them, or the study file whose shards to join",
    )
    add_table_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    out = arguments.out
    paths = [path for each in arguments.files for path in _results_in(each, out)]
    if out:
        check_out(out, ".csv", ".json", ".npz")
        if any(_is_same(out, each) for each in arguments.files):
            raise ValueError("--out would overwrite a file that is being merged")
    merged = jaxrm.merge(paths)
    if isinstance(merged, jaxrm.Result):
        return show_result(merged, arguments)
    settings = merged.results[0].settings
    if missing := max(settings.get("study_trials", 0) - settings["trials"], 0):
        held = ", ".join(f"{first} to {stop - 1}" for first, stop in settings["trial_ranges"])
        warnings.warn(
            f"{missing:,} of the study's {settings['study_trials']:,} trials are missing; the "
            f"table is of trials {held}",
            stacklevel=1,
        )
    return show_sweep(merged, arguments)


def _results_in(path: Path, out: Path | None) -> list[Path]:
    folder = shards_folder(path) if path.suffix.lower() == ".toml" else path
    if folder == path and not path.is_dir():
        return [path]
    found = sorted(folder.glob("*.npz"))
    if not found:
        raise ValueError(f"{folder} holds no results; make them with jaxrm run --shard")
    if out and any(_is_same(out, each) for each in found):
        raise ValueError("--out would overwrite a file that is being merged")
    return found


def _is_same(first: Path, second: Path) -> bool:
    return first.exists() and second.exists() and first.samefile(second)
