"""A result as people read it: a short table, and advice on what went wrong."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from jaxrm._core.lazy import pandas as pd
from jaxrm._inference.base import Diagnostics


def title(settings: Mapping[str, object], optimum: float) -> str:
    size = " of ".join(
        f"{settings[name]:,} {name[:-1] if settings[name] == 1 else name}"
        for name in ("trials", "seasons")
    )
    return f"{size}; regret against the {settings['against']}, {optimum:,.2f} a season"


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
        columns[label] = summary[name].map(shape.format, "ignore").fillna("-")
    table = pd.DataFrame(columns, index=summary.index.rename(None))
    return table.rename(columns=lambda name: name.replace("_", " "))


def percent(value: float, error: float) -> str:
    if np.isnan(value):
        return "-"
    return f"{value:z.2%}" if np.isnan(error) else f"{value:z.2%} ± {error:.2%}"


def advice(policies: Sequence[str], arrays: Mapping[str, np.ndarray]) -> str:
    lines = []
    for index, policy in enumerate(policies):
        counts = Diagnostics(*(arrays[name][index].sum() for name in Diagnostics._fields))
        texts = [counts.advice(), _idle_trials(arrays["total"][index])]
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
