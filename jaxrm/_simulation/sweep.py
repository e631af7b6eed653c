"""`sweep`: simulate every combination of some settings, and return one table."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Mapping

from jaxrm._core import checks
from jaxrm._core.lazy import pandas as pd
from jaxrm._core.samplers import AnyMarket
from jaxrm._inference.base import Diagnostics
from jaxrm._policies.policy import Policy
from jaxrm._simulation.request import Request
from jaxrm._simulation.result import result_advice
from jaxrm._simulation.simulate import Folder, run_all

MAX_POINTS = 10_000
_COLUMNS = {
    *("policy", "optimum", "against", "revenue", "sell_out_rate", "stock_left", "acceptance"),
    *(name + end for name in ("regret", "planning", "learning") for end in ("", "_se")),
    *Diagnostics._fields,
}


def sweep(
    case: Callable[..., tuple[AnyMarket, Policy | Mapping[str, Policy]]],
    grid: Mapping[str, Iterable[object]],
    *,
    seasons: int,
    trials: int = 100,
    seed: int = 0,
    censored: bool = False,
    split_regret: bool = False,
    checkpoint: Folder = None,
    progress: bool = True,
    decision_regret: bool = False,
) -> pd.DataFrame:
    """Simulate every combination of some settings. Cases whose shapes agree compile once.

    Args:
        case: A function from one value of each setting, by name, to a market and its policies.
        grid: The values of each setting. The other arguments are those of `simulate`, and every
            case meets the same random numbers.

    Returns:
        A row for each case and policy, with the settings, "policy", "optimum" and the columns of
        `Result.summary`.
    """
    checks.instance("case", case, Callable, "a function that returns a market and its policies")
    points, requests = _points(grid), []
    for point in points:
        made = case(**point)
        if not isinstance(made, tuple | list) or len(made) != 2:
            raise ValueError(f"case must return a market and its policies, not {made!r}")
        requests.append(
            Request.checked(
                *made,
                seasons=seasons,
                trials=trials,
                seed=seed,
                censored=censored,
                split_regret=split_regret,
                decision_regret=decision_regret,
            )
        )
    results = run_all(requests, checkpoint=checkpoint, progress=progress)
    rows, advice = [], []
    for point, result in zip(points, results, strict=True):
        for policy, summary in result.summary().to_dict("index").items():
            rows.append(point | {"policy": policy, "optimum": result.optimum} | summary)
        advice += [f"At {point}, {line}" for line in result_advice(result).splitlines()]
    if advice:
        more = [f"The table counts {len(advice) - 5} more such rows."] * (len(advice) > 5)
        warnings.warn("\n".join(advice[:5] + more), stacklevel=2)
    return pd.DataFrame(rows)


def _points(grid: Mapping[str, Iterable[object]]) -> list[dict[str, object]]:
    axes = {}
    for name, values in checks.instance("grid", grid, Mapping, 'like {"stock": [30, 50]}').items():
        if checks.instance("a setting's name", name, str, "text") in _COLUMNS:
            raise ValueError(f"a setting cannot be called {name!r}, as a column of the table is")
        listed = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
        axes[name] = list(itertools.islice(values, MAX_POINTS + 1)) if listed else []
        if not axes[name]:
            raise ValueError(f"{name} must be a list of at least one value, not {values!r}")
    if math.prod(map(len, axes.values())) > MAX_POINTS:
        raise ValueError(f"a sweep is limited to {MAX_POINTS:,} cases; give fewer values")
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
