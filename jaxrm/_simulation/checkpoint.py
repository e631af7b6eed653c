"""A folder from which a run resumes: its settings, and one file for each block of trials."""

import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import jax
import numpy as np

from jaxrm._core.tracing import is_sealed
from jaxrm._core.untyped import Json
from jaxrm._policies.planner import Planner
from jaxrm._simulation import archive, fingerprint
from jaxrm._simulation.fingerprint import Fingerprint
from jaxrm._simulation.machine import Machine
from jaxrm._simulation.parts import parts
from jaxrm._simulation.tally import BlockTally
from jaxrm._simulation.workload import Workload

_KIND, _VERSION = "checkpoint", 2
_CALLER = 4  # the stack level of the user's call to `simulate` or `sweep`


class Checkpoint:
    """Opening one refuses other settings, and makes the workloads cut their blocks as before."""

    def __init__(self, folder: Path, workloads: Sequence[Workload], machine: Machine) -> None:
        self._folder, self._prefix = folder, f"host{machine.host}"
        path = folder / f"{self._prefix}.npz"
        runs = [_settings(workload) for workload in workloads]
        if not path.exists():
            if any(folder.glob(f"{self._prefix}-*.npz")):
                raise ValueError(f"the checkpoint has lost {path}; delete {folder} to start again")
            prints = _fingerprints(workloads)
            header: Json = {"runs": runs, "spans": [each.block_sizes for each in workloads]}
            header |= {"programs": [part.program for _, part in prints], "source": source_digest()}
            numbers = {f"part{index}": part.numbers for index, (_, part) in enumerate(prints)}
            archive.write(path, _KIND, _VERSION, header, numbers)
            return
        header, numbers = archive.read(path, _KIND, _VERSION)
        try:
            self._compare_settings(header["runs"], runs)
            if doubt := self._compare_parts(header, numbers, workloads):
                warnings.warn(f"the checkpoint in {folder} {doubt}", stacklevel=_CALLER)
            for workload, block_sizes in zip(workloads, header["spans"], strict=True):
                workload.block_sizes = block_sizes
        except (KeyError, IndexError, TypeError):
            raise archive.damaged(path, _KIND) from None
        for leftover in folder.glob(f".{self._prefix}-*.partial"):  # of a write that was killed
            leftover.unlink(missing_ok=True)

    def write(self, name: str, tally: BlockTally, state: Mapping[str, np.ndarray]) -> None:
        arrays = tally.filled() | {f"state{index}": x for index, x in enumerate(state.values())}
        benchmark = tally.benchmark_revenue.sum()
        header = {"seasons": tally.done, "state": list(state), "benchmark_revenue": benchmark}
        archive.write(self._path(name), _KIND, _VERSION, header, arrays)

    def read(self, name: str, tally: BlockTally) -> dict[str, np.ndarray]:
        """Fill `tally` with what was saved of it, and return the state from which it goes on."""
        if not (path := self._path(name)).exists():
            return {}
        try:
            header, arrays = archive.read(path, _KIND, _VERSION)
        except ValueError as error:
            raise ValueError(f"{error}; delete it, and its trials will run again") from None
        if header["version"] == 1:
            header["benchmark_revenue"] = header["yardstick"]
            header["state"] = list(map(str, range(header["state"])))
        # The fingerprint covers only the first draw of a random market, and format 1 has none.
        if not np.isclose(header["benchmark_revenue"], tally.benchmark_revenue.sum(), rtol=1e-7):
            raise self._refusal("the market has changed")
        tally.done = header["seasons"]
        for key, view in tally.filled().items():
            view[:] = arrays[key]
        return {key: arrays[f"state{index}"] for index, key in enumerate(header["state"])}

    def _compare_settings(self, saved: list[Json], given: list[Json]) -> None:
        if len(saved) != len(given):
            raise self._refusal(f"it holds {len(saved)} runs, not {len(given)}")
        for old, new in zip(saved, given, strict=True):
            old.setdefault("decision_regret", False)  # format 1 has no such setting
            for name, value in new.items():
                if name in old and old[name] != value:
                    raise self._refusal(f"{name} was {old[name]}, not {value}")

    def _compare_parts(
        self, header: Json, numbers: Mapping[str, np.ndarray], workloads: Sequence[Workload]
    ) -> str | None:
        """Refuse a market or a policy that has changed. Returns what could not be made sure of."""
        if header["version"] == 1:
            return (
                "has format 1, so its policies could not be checked; its work is kept. If you have "
                "changed a policy or a prior since, delete the folder"
            )
        doubt = None
        for index, (name, part) in enumerate(_fingerprints(workloads)):
            if not part.matches(numbers[f"part{index}"]):
                raise self._refusal(f"{name} has changed")
            if header["source"] == source_digest() and header["programs"][index] != part.program:
                doubt = (
                    f"is kept, though {name} was edited: it computes the same on the inputs that "
                    "were tried. If it differs on others, delete the folder"
                )
        return doubt

    def _refusal(self, difference: str) -> ValueError:
        return ValueError(
            f"the checkpoint in {self._folder} was made with other settings: {difference}. "
            "Restore them, or use another folder"
        )

    def _path(self, name: str) -> Path:
        return self._folder / f"{self._prefix}-{name}.npz"


def source_digest() -> str:
    return jax.__version__


def _settings(workload: Workload) -> Json:
    request = workload.request
    found = request.options() | {
        "hosts": workload.machine.hosts,
        "problem": repr(request.market.problem),
        "policies": list(request.policies),
        "precision": str(workload.arrays["accepted"].dtype),
    }
    # A user's object may show its address, which differs in each process.
    shown = {name: re.sub(" at 0x\\w+", "", repr(each)) for name, each in request.policies.items()}
    for name, policy in request.policies.items():  # `thompson(name=...)` hides its planner
        planners = (part for part in parts(policy) if isinstance(part, Planner))
        found[f"the planner of {name!r}"] = [repr(x) for x in planners if is_sealed(type(x))]
    return found | {f"policy {name!r}": text for name, text in shown.items()}


def _fingerprints(workloads: Sequence[Workload]) -> list[tuple[str, Fingerprint]]:
    found = []
    for workload in workloads:
        request, setting = workload.request, workload.setting
        found.append(
            ("the market", fingerprint.of_market(workload.example.market, request.seasons))
        )
        learners = (prepared for prepared in workload.prepared_policies if not prepared.is_oracle)
        for (name, policy), prepared in zip(request.policies.items(), learners, strict=True):
            part = fingerprint.of_policy(
                policy, workload.trial(prepared, workload.example), setting
            )
            found.append((f"policy {name!r} or its prior", part))
    return found
