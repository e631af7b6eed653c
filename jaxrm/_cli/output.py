"""What commands print: JSON for programs, and tables for people."""

import argparse
import json
import math
from pathlib import Path
from typing import TYPE_CHECKING

from jaxrm._core import writing

if TYPE_CHECKING:
    import pandas as pd

    import jaxrm

_OTHER_FORMATS = (".png", ".jpg", ".svg", ".pdf", ".html", ".xlsx", ".parquet", ".txt", ".tsv")


def check_out(path: Path, *suffixes: str) -> None:
    """Refuse a file that cannot be written, or whose name promises a format that it won't hold."""
    if path.suffix.lower() in {*_OTHER_FORMATS, ".npz"} - set(suffixes):
        raise ValueError(f"--out cannot write {path.suffix}; name a {' or '.join(suffixes)} file")
    writing.check_writable(path)


def add_table_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        metavar="FILE",
        help="save the table as CSV or JSON (*.json), or all results for jaxrm.load (*.npz)",
    )
    parser.add_argument("--json", action="store_true", help="print JSON in place of the table")


def show_sweep(table: "jaxrm.Sweep", arguments: argparse.Namespace) -> None:
    """Do as the flags of `add_table_flags` say."""
    from jaxrm._simulation.wording import run_line

    out, report = arguments.out, to_json({"rows": table.to_dict("records")})
    if out and out.suffix.lower() == ".npz":
        table.save(out)
    elif out and out.suffix.lower() == ".json":
        writing.write_text(out, report + "\n")
    elif out:
        writing.write_csv(out, table)
    shown = regret_table(table, [*table.points[0], "policy"])
    print(
        report
        if arguments.json
        else f"{shown}\n{run_line(*(each.settings for each in table.results))}"
    )


def to_json(value: object) -> str:
    """Strict JSON: a number that is not defined, like the error of one trial, is null."""
    return json.dumps(_plain(value), indent=2, allow_nan=False)


def _plain(value: object) -> object:
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def regret_table(table: "pd.DataFrame", labels: list[str]) -> str:
    """Some columns that say what was run, then the regret and what it is against."""
    from jaxrm._simulation.wording import percent

    shown = table[labels].astype(str)
    shown["regret"] = list(map(percent, table["regret"], table["regret_se"]))
    if "decision_regret" in table:
        by_decision = table["decision_regret"], table["decision_regret_se"]
        shown["decision regret"] = list(map(percent, *by_decision))
    if table["optimum"].isna().any():
        shown["revenue"] = table["revenue"].map("{:,.2f}".format)
    pairs = zip(table["against"], table["optimum"], strict=True)
    shown["against"] = [f"{against} {value:,.2f}".removesuffix(" nan") for against, value in pairs]
    return shown.to_string(index=False)
