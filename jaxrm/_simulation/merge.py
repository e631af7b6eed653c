"""`merge`: join results that were run apart."""

import itertools
import json
import os
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxrm._core import checks
from jaxrm._core.tracing import without_addresses
from jaxrm._core.type_aliases import Json
from jaxrm._simulation import algorithms
from jaxrm._simulation.fingerprint import Fingerprint
from jaxrm._simulation.result import Result, problem_arguments
from jaxrm._simulation.stored import load
from jaxrm._simulation.sweep_table import Sweep, plain_point
from jaxrm._simulation.tally import OVER_TRIALS, SHARED, array_specs

_SAME = (
    *("market", "seed", "seasons", "censored", "against"),
    *("keep", "split_regret", "decision_regret", "versions"),
)


class _Part(NamedTuple):
    name: str
    result: Result


def merge(results: Iterable[Result | Sweep | str | os.PathLike[str]]) -> Result | Sweep:
    """Join other trials of the same policies, or other policies on the same trials.

    The numbers are those of one run of them all. Sweeps are joined case by case.

    Args:
        results: Results, or sweeps, or the paths of saved ones, in any order.

    Raises:
        ValueError: If two hold the same trial of a policy or differ in what they ran, or if some
            policy lacks a trial that another has.
    """
    if isinstance(results, Result | Sweep | str | os.PathLike):
        raise ValueError("merge takes a list of results or paths, like merge([first, second])")
    named = []
    for index, each in enumerate(checks.instance("results", results, Iterable, "a list")):
        if isinstance(each, str | os.PathLike):
            named.append((str(each), load(each)))
        else:
            wanted = "a Result, a Sweep or a path"
            named.append(
                (
                    f"results[{index}]",
                    checks.instance(f"results[{index}]", each, Result | Sweep, wanted),
                )
            )
    kinds = {isinstance(each, Sweep): name for name, each in named}
    if len(kinds) != 1:
        why = f"{kinds[True]} is a sweep, and {kinds[False]} is not" if kinds else "it is empty"
        raise ValueError(f"results cannot be merged: {why}")
    if True not in kinds:
        return _merged([_Part(*each) for each in named])
    return _merged_sweeps(named)  # type: ignore[arg-type]


def _merged_sweeps(named: Sequence[tuple[str, Sweep]]) -> Sweep:
    first_name, first = named[0]
    cases: dict[tuple[str, int], tuple[Json, list[_Part]]] = {}
    for name, table in named:
        if table.points[0].keys() != first.points[0].keys():
            raise _disagreement(
                first_name, name, "the settings swept", [*first.points[0]], [*table.points[0]]
            )
        _check_settings(
            _Part(first_name, first.results[0]), _Part(name, table.results[0]), _SAME[1:]
        )
        seen: dict[str, int] = {}  # a grid may list a value twice
        for point, result in zip(table.points, table.results, strict=True):
            key = json.dumps(plain_point(point), sort_keys=True)
            seen[key] = seen.get(key, 0) + 1
            cases.setdefault((key, seen[key]), (point, []))[1].append(
                _Part(f"{name} at {point}", result)
            )
    points = [point for point, _ in cases.values()]
    results = [_merged(parts) for _, parts in cases.values()]
    for point, result in zip(points, results, strict=True):
        if (own := result.settings["trial_ranges"]) != (
            usual := results[0].settings["trial_ranges"]
        ):
            raise _disagreement(f"the cases {points[0]}", str(point), "their trials", usual, own)
    return Sweep.of(points, results)


def _merged(parts: Sequence[_Part]) -> Result:
    first = parts[0]
    holders: dict[str, list[_Part]] = {}  # by policy
    for part in parts:
        _check_settings(first, part, _SAME)
        _check_market(first, part)
        for policy in part.result.policies:
            holders.setdefault(policy, []).append(part)
            _check_policy(policy, holders[policy][0], part)
    ranges = {policy: _joined_ranges(policy, own) for policy, own in holders.items()}
    (usual, trial_ranges), *others = ranges.items()
    for policy, own in others:
        if own != trial_ranges:
            raise _disagreement(
                f"the policies {usual!r}", repr(policy), "their trials", trial_ranges, own
            )
    settings = first.result.settings | {
        "trial_ranges": trial_ranges,
        "trials": sum(stop - start for start, stop in trial_ranges),
        "metrics": sorted({name for part in parts for name in part.result.settings["metrics"]}),
        "policies": {name: x[0].result.settings["policies"][name] for name, x in holders.items()},
        "fingerprints": {
            name: each
            for part in reversed(parts)
            for name, each in part.result.settings.get("fingerprints", {}).items()
        },
    }
    merged = Result(first.result.problem, settings, {})
    _fill(merged, [part.result for part in parts])
    return merged


def _fill(merged: Result, parts: Sequence[Result]) -> None:
    trials, rows_of = merged.trial_numbers, {name: x for x, name in enumerate(merged.policies)}
    types = {name: array.dtype for part in parts for name, array in part.arrays.items()}
    for name, (shape, _) in array_specs(merged.problem, merged.settings).items():
        merged.arrays[name] = np.full(shape, np.nan if "metric_" in name else 0, types[name])
    for part in parts:
        columns = np.searchsorted(trials, part.trial_numbers)
        rows = np.array([rows_of[name] for name in part.policies])
        for name, array in part.arrays.items():
            if name in OVER_TRIALS:
                merged.arrays[name][rows] += array
            else:
                merged.arrays[name][columns if name in SHARED else np.ix_(rows, columns)] = array


def _joined_ranges(policy: str, parts: Sequence[_Part]) -> list[list[int]]:
    spans = sorted((a, b, x.name) for x in parts for a, b in x.result.settings["trial_ranges"])
    joined = [list(spans[0][:2])]
    for (_, end, before), (start, stop, name) in itertools.pairwise(spans):
        if start < end:
            raise ValueError(
                f"{before} and {name} overlap: both hold trials {start} to {min(end, stop) - 1} of "
                f"the policy {policy!r}"
            )
        if start == end:
            joined[-1][1] = stop
        else:
            joined.append([start, stop])
    return joined


def _check_settings(first: _Part, other: _Part, names: Sequence[str]) -> None:
    ours, theirs = first.result.settings, other.result.settings
    for name in names:
        if ours[name] != theirs[name]:
            raise _disagreement(first.name, other.name, name, ours[name], theirs[name])
    versions = [
        {name: x["algorithms"].get(name, 1) for name in algorithms.current()}
        for x in (ours, theirs)
    ]
    if changed := algorithms.changed(*versions):
        raise _disagreement(first.name, other.name, f"the version of {changed[0]}")
    if first.result.arrays["accepted"].dtype != other.result.arrays["accepted"].dtype:
        raise _disagreement(first.name, other.name, "the precision of floats")


def _check_market(first: _Part, other: _Part) -> None:
    prints = [each.result.settings.get("market_fingerprint") for each in (first, other)]
    problems = [problem_arguments(each.result.problem) for each in (first, other)]
    if problems[0] != problems[1] or _differ(prints):
        raise _disagreement(first.name, other.name, "the market's numbers or code")


def _check_policy(policy: str, first: _Part, other: _Part) -> None:
    settings = first.result.settings, other.result.settings
    shown = [without_addresses(each["policies"][policy]) for each in settings]
    if shown[0] != shown[1]:
        raise _disagreement(first.name, other.name, f"the policy {policy!r}", *shown)
    if _differ([each.get("fingerprints", {}).get(policy) for each in settings]):
        raise _disagreement(first.name, other.name, f"the numbers or code of the policy {policy!r}")


def _differ(prints: Sequence[list | None]) -> bool:
    """Results of the first two formats have no fingerprints."""
    first, second = prints
    return bool(first and second and not Fingerprint(*first).matches(Fingerprint(*second)))


def _disagreement(first: str, second: str, what: str, *values: object) -> ValueError:
    shown = ": " + " against ".join(map(str, values)) if values else ""
    return ValueError(f"{first} and {second} disagree on {what}{shown}")
