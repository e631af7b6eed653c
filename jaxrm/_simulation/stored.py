"""Read saved results and sweeps, of every format."""

import collections
import os

import numpy as np

from jaxrm._core import writing
from jaxrm._core.problem import Problem
from jaxrm._core.terms import Terms
from jaxrm._core.type_aliases import Json
from jaxrm._simulation import archive, result, sweep_table
from jaxrm._simulation.result import Result
from jaxrm._simulation.sweep_table import Sweep
from jaxrm._simulation.tally import Arrays, array_specs


def load(path: str | os.PathLike[str]) -> Result | Sweep:
    """Read what `Result.save` or `Sweep.save` wrote. Nothing in the file is run.

    Raises:
        ValueError: If the file is damaged, is not a result, or is from a newer format.
    """
    file = writing.as_path("path", path)
    newest = {result.KIND: result.VERSION, sweep_table.KIND: sweep_table.VERSION}
    header, arrays = archive.read(file, newest)
    try:
        if "cases" not in header:
            return _result(header, arrays)
        by_case: dict[str, Arrays] = collections.defaultdict(dict)
        for name, array in arrays.items():
            case, _, own = name.partition("/")
            by_case[case][own] = array
        results = [_result(x, by_case[str(case)]) for case, x in enumerate(header["cases"])]
        return Sweep.of(header["points"], results)
    except (AttributeError, IndexError, KeyError, TypeError, ValueError):
        raise archive.DamagedError(file, result.KIND) from None


def _result(header: Json, arrays: Arrays) -> Result:
    settings, given = header["settings"], header["problem"]
    if header["version"] < 2:
        settings |= {"seasons_differ": False, "decision_regret": False}
        arrays["benchmark_revenue"] = arrays.pop("yardstick")
    if header["version"] < 3:
        settings |= {"trial_ranges": [[0, settings["trials"]]], "metrics": [], "algorithms": {}}
        for name in arrays.keys() & {"curves", "benchmark_curves"}:
            arrays[f"{name}_rest"] = np.zeros_like(arrays[name])
    terms = None if given.get("terms") is None else Terms(**given["terms"])
    problem = Problem(**given | {"terms": terms})
    if any(arrays[name].shape != x for name, (x, _) in array_specs(problem, settings).items()):
        raise ValueError
    if sum(stop - first for first, stop in settings["trial_ranges"]) != settings["trials"]:
        raise ValueError
    return Result(problem, settings, arrays)
