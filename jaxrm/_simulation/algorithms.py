"""The version of each algorithm, so that a checkpoint or a merge never mixes two.

Raise one whenever a change makes it compute other numbers, as a golden case will show.
"""

from typing import NamedTuple

from jaxrm._core.samplers import Sampler
from jaxrm._core.tracing import Trace
from jaxrm._policies.policy import FrozenPolicy, Policy
from jaxrm._simulation.parts import parts

Versions = dict[str, int]


class _Algorithm(NamedTuple):
    version: int
    places: tuple[str, ...]  # the modules or classes in this package that hold it


_ALGORITHMS = {
    "selling": _Algorithm(1, ("",)),
    "untabled draws of demand": _Algorithm(
        4, ("_core.samplers.GridSampler", "_core.samplers.SeasonSampler")
    ),
    "inference": _Algorithm(2, ("_inference", "priors")),
    "conjugate draws": _Algorithm(2, ("_inference.conjugate",)),
    "the LP": _Algorithm(2, ("_planning.lp", "_planning.fluid", "_policies.lp_planners")),
    "the DP": _Algorithm(1, ("_planning.dp", "_policies.dp_planners", "baselines")),
    "the Lagrangian": _Algorithm(2, ("_planning.lagrangian", "_policies.lagrangian_planner")),
    "the exploration bonus": _Algorithm(1, ("_policies.optimism",)),
    "choice": _Algorithm(1, ("_planning.choice", "_policies.choice_planners", "_core.choice")),
    "the baselines": _Algorithm(1, ("baselines", "_policies.published")),
}


def current() -> Versions:
    return {name: each.version for name, each in _ALGORITHMS.items()}


def used_by(policy: Policy, sampler: Sampler) -> Versions:
    """Those of a prepared policy's parts, and those that a user's methods call."""
    held = [*parts(policy), *parts(policy.source if isinstance(policy, FrozenPolicy) else ())]
    kinds = {kind for part in (*held, sampler) for kind in type(part).__mro__}
    places = {f"{kind.__module__}.{kind.__name__}" for kind in kinds}
    places.update(*(part.modules() for part in held if isinstance(part, Trace)))
    return {
        name: version
        for name, (version, own) in _ALGORITHMS.items()
        if any(place.startswith(f"jaxrm.{each}") for place in places for each in own)
    }


def changed(old: Versions, new: Versions) -> list[str]:
    """Of those in use now. One that was not recorded had its first version."""
    return [name for name, version in new.items() if old.get(name, 1) != version]


def reason(names: list[str]) -> str:
    return f"jaxrm has changed {' and '.join(names)} since"
