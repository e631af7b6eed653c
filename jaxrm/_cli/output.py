"""What commands print: JSON for programs, and tables for people."""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING

from jaxrm._core import writing

if TYPE_CHECKING:
    import pandas as pd

_OTHER_FORMATS = (".png", ".jpg", ".svg", ".pdf", ".html", ".xlsx", ".parquet", ".txt", ".tsv")


def check_out(path: Path, *suffixes: str) -> None:
    """Refuse a file that cannot be written, or whose name promises a format that it won't hold."""
    if path.suffix.lower() in {*_OTHER_FORMATS, ".npz"} - set(suffixes):
        raise ValueError(f"--out cannot write {path.suffix}; name a {' or '.join(suffixes)} file")
    writing.check_writable(path)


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
    pairs = zip(table["against"], table["optimum"], strict=True)
    shown["against"] = [f"{against} {value:,.2f}" for against, value in pairs]
    return shown.to_string(index=False)
