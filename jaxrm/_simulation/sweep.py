"""`sweep`: simulate every combination of some settings, and return one table."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping

from jaxrm._core import checks
from jaxrm._core.samplers import AnyMarket
from jaxrm._inference.base import Diagnostics
from jaxrm._policies.policy import Policy
from jaxrm._simulation.request import Request
from jaxrm._simulation.result import result_advice
from jaxrm._simulation.simulate import Folder, run_all
from jaxrm._simulation.sweep_table import Sweep

MAX_POINTS = 10_000
_COLUMNS = {
    *("policy", "optimum", "against", "revenue", "sell_out_rate", "stock_left", "acceptance"),
    *(
        name + end
        for name in ("regret", "decision_regret", "planning", "learning")
        for end in ("", "_se")
    ),
    *Diagnostics._fields,
}


def sweep(
    case: Callable[..., tuple[AnyMarket, Policy | Mapping[str, Policy]]],
    grid: Mapping[str, Iterable[object]],
    *,
    seasons: int,
    trials: int | range = 100,
    seed: int = 0,
    censored: bool = False,
    split_regret: bool = False,
    checkpoint: Folder = None,
    progress: bool = True,
    decision_regret: bool = False,
    against: str | None = None,
    keep: str = "summary",
) -> Sweep:
    """Simulate every combination of some settings. Cases whose shapes agree compile once.

    Args:
        case: A function from one value of each setting, by name, to a market and its policies.
        grid: The values of each setting. The other arguments are those of `simulate`, and every
            case meets the same random numbers.
        against: "optimum" or "lp". By default, if the cases would not all have the same benchmark,
            they all take the LP bound.

    Returns:
        A row for each case and policy, with the settings, "policy", "optimum" and the columns of
        `Result.summary`. It is a DataFrame that also holds each case's `Result`.
    """
    checks.instance("case", case, Callable, "a function that returns a market and its policies")
    points = _points(grid)

    def requests() -> Iterator[Request]:
        for point in points:
            made = case(**point)
            if not isinstance(made, tuple | list) or len(made) != 2:
                raise ValueError(f"case must return a market and its policies, not {made!r}")
            yield Request.checked(
                *made,
                seasons=seasons,
                trials=trials,
                seed=seed,
                censored=censored,
                keep=keep,
                split_regret=split_regret,
                decision_regret=decision_regret,
                against=against,
            )

    results = run_all(requests(), checkpoint=checkpoint, progress=progress)
    advice = [
        f"At {point}, {line}"
        for point, result in zip(points, results, strict=True)
        for line in result_advice(result).splitlines()
    ]
    if advice:
        more = [f"The table counts {len(advice) - 5} more such rows."] * (len(advice) > 5)
        warnings.warn("\n".join(advice[:5] + more), stacklevel=2)
    return Sweep.of(points, results)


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
