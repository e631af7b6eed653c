"""A result as people read it: a short table, and advice on what went wrong."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from jaxrm._core.lazy import pandas as pd
from jaxrm._core.type_aliases import Json
from jaxrm._inference.base import Diagnostics


def title(settings: Mapping[str, object], optimum: float) -> str:
    size = " of ".join(
        f"{settings[name]:,} {name[:-1] if settings[name] == 1 else name}"
        for name in ("trials", "seasons")
    )
    if np.isnan(optimum):
        return f"{size}; no optimum or bound is known"
    return f"{size}; regret against the {settings['against']}, {optimum:,.2f} a season"


def provenance(settings: Json) -> Json:
    """What was run, in a form that fits a cell of a table."""
    found = {name: settings[name] for name in ("market", "seed", "trials", "seasons")}
    if (ranges := settings["trial_ranges"]) != [[0, settings["trials"]]]:
        found["trial_numbers"] = ", ".join(f"{first} to {stop - 1}" for first, stop in ranges)
    versions = ", ".join(f"{name} {each}" for name, each in settings["versions"].items())
    return found | {"versions": versions}


def run_line(*runs: Json) -> str:
    """What the runs have in common."""
    first, *others = map(provenance, runs)
    shared = (name for name in first if all(each[name] == first[name] for each in others))
    return "; ".join(f"{name.replace('_', ' ')} {first[name]}" for name in shared)


def latex(table: pd.DataFrame, *runs: Json) -> str:
    """A table of text, under comments that say what was run."""
    lines = (
        f"{k}: {x}"
        for run in runs
        for k, x in (provenance(run) | {"against": run["against"]}).items()
    )
    comments = "".join(f"% {' '.join(line.split())}\n" for line in dict.fromkeys(lines))
    style = table.style.format(escape="latex").format_index(escape="latex", axis=0)
    style = style.format_index(escape="latex", axis=1)
    if table.index.names != [None]:
        style = style.format_index_names(escape="latex")
    columns = "l" * table.index.nlevels + "r" * table.shape[1]
    # A row that starts with [ or * would be read as an argument of the line break before it.
    body = re.sub(
        r"(?m)^(?=[\[*])",
        "{}",
        style.to_latex(column_format=columns, hrules=True, multirow_align="naive"),
    )
    return comments + body.replace("±", r"$\pm$").replace("<", r"\textless{}").replace(
        ">", r"\textgreater{}"
    )


def brief(summary: pd.DataFrame) -> pd.DataFrame:
    """The columns of a summary that have something to say, as text."""
    columns = {
        name: [percent(*pair) for pair in summary[[name, f"{name}_se"]].to_numpy()]
        for name in ("regret", "decision_regret", "planning", "learning")
        if name in summary
    }
    formats = {"revenue": "{:,.2f}", "sell_out_rate": "{:.0%}", "stock_left": "{:,.1f}"}
    optional = {"worst_trial": "{:.2%}", "cancelled": "{:,.2f}", "bumped": "{:,.2f}"}
    optional |= {"acceptance": "{:.2f}"}
    optional |= dict.fromkeys((*Diagnostics._fields, "rule_violations"), "{:,}")
    formats |= {name: x for name, x in optional.items() if name in summary and summary[name].any()}
    for name, shape in formats.items():
        label = "profit" if name == "revenue" and "bookings" in summary else name
        columns[label] = ["-" if pd.isna(x) else shape.format(x) for x in summary[name]]
    table = pd.DataFrame(columns, index=summary.index.rename(None))
    return table.rename(columns=lambda name: name.replace("_", " "))


def percent(value: float, error: float) -> str:
    if np.isnan(value):
        return "-"
    digits = 3 if 0 < error < 5e-5 else 2  # so that a small error does not read as none
    return f"{value:z.2%}" if np.isnan(error) else f"{value:z.{digits}%} ± {error:.{digits}%}"


def advice(policies: Sequence[str], arrays: Mapping[str, np.ndarray]) -> str:
    lines = []
    for index, policy in enumerate(policies):
        counts = Diagnostics(*(arrays[name][index].sum() for name in Diagnostics._fields))
        texts = [counts.advice(), _idle_trials(arrays["total"][index])]
        if lost := np.isnan(arrays["total"][index]).sum():
            texts.append(
                f"{lost:,} trials have NaN revenue (the market's state led to demand that is not "
                "valid, such as a negative or NaN mean)"
            )
        if "rule_violations" in arrays and (broken := arrays["rule_violations"][index].sum()):
            texts.append(f"{broken:,.0f} offers broke max_rise or max_fall, and sold nothing")
        if any(texts):
            lines.append(f"{policy}: {'; '.join(filter(None, texts))}.")
    return "\n".join(lines)


def _idle_trials(total: Float[np.ndarray, " trial"]) -> str:
    """Advice on trials that earned nothing, where the others show that this is no bad luck."""
    earning = total[total != 0]
    if not (5 <= len(earning) < len(total) and 0 < 6 * earning.std(ddof=1) < earning.mean()):
        return ""
    return (
        f"{len(total) - len(earning):,} trials earned nothing (an LP closes when a draw of demand "
        "is far above the stock; use ts_dp, or tighten the prior)"
    )
