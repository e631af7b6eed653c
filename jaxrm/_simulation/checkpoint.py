"""A folder from which a run resumes: its settings, and one file for each block of trials."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxrm._simulation import archive
from jaxrm._simulation.machine import Machine
from jaxrm._simulation.tally import BlockTally
from jaxrm._simulation.workload import Workload

_KIND, _VERSION = "checkpoint", 1


class Checkpoint:
    """Opening one refuses other settings, and makes the workloads cut their blocks as before."""

    def __init__(self, folder: Path, workloads: Sequence[Workload], machine: Machine) -> None:
        self._folder, self._prefix = folder, f"host{machine.host}"
        runs = [_identity(workload) for workload in workloads]
        path = folder / f"{self._prefix}.npz"
        if not path.exists():
            if any(folder.glob(f"{self._prefix}-*.npz")):
                raise ValueError(f"the checkpoint has lost {path}; delete {folder} to start again")
            spans = [workload.spans for workload in workloads]
            archive.write(path, _KIND, _VERSION, {"runs": runs, "spans": spans}, {})
            return
        header, _ = archive.read(path, _KIND, _VERSION)
        if difference := _difference(header["runs"], runs):
            raise self._refusal(difference)
        for leftover in folder.glob(f".{self._prefix}-*.partial"):  # of a write that was killed
            leftover.unlink(missing_ok=True)
        for workload, spans in zip(workloads, header["spans"], strict=True):
            workload.spans = spans

    def write(self, name: str, tally: BlockTally, state: Sequence[np.ndarray]) -> None:
        arrays = tally.filled() | {f"state{index}": leaf for index, leaf in enumerate(state)}
        header = {
            "seasons": tally.done,
            "state": len(state),
            "yardstick": tally.benchmark_revenue.sum(),
        }
        archive.write(self._path(name), _KIND, _VERSION, header, arrays)

    def read(self, name: str, tally: BlockTally) -> list[np.ndarray]:
        """Fill `tally` with what was saved of it, and return the state from which it goes on."""
        if not (path := self._path(name)).exists():
            return []
        try:
            header, arrays = archive.read(path, _KIND, _VERSION)
        except ValueError as error:
            raise ValueError(f"{error}; delete it, and its trials will run again") from None
        # The settings cover only the first draw of a random market.
        if not np.isclose(header["yardstick"], tally.benchmark_revenue.sum(), rtol=1e-9):
            raise self._refusal("the market has changed")
        tally.done = header["seasons"]
        for key, view in tally.filled().items():
            view[:] = arrays[key]
        return [arrays[f"state{index}"] for index in range(header["state"])]

    def _refusal(self, difference: str) -> ValueError:
        return ValueError(
            f"the checkpoint in {self._folder} was made with other settings: {difference}. "
            "Restore them, or use another folder"
        )

    def _path(self, name: str) -> Path:
        return self._folder / f"{self._prefix}-{name}.npz"


def _identity(workload: Workload) -> dict[str, Any]:
    request, entrants = workload.request, zip(workload.entrants, workload.samples, strict=True)
    return request.options() | {
        "hosts": workload.machine.hosts,
        "problem": repr(request.market.problem),
        "policies": list(request.policies),
        "programs": [[entrant.number, block.digest()] for entrant, block in entrants],
    }


def _difference(saved: list[dict[str, Any]], given: list[dict[str, Any]]) -> str | None:
    if len(saved) != len(given):
        return f"it holds {len(saved)} runs, not {len(given)}"
    for old, new in zip(saved, given, strict=True):
        for name, value in new.items():
            if old[name] == value:
                continue
            if name != "programs":
                return f"{name} was {old[name]}, not {value}"
            number = next((each for each in value if each not in old[name]), value[0])[0]
            return (
                f"the market, policy {new['policies'][number]!r} or its prior has changed, or the "
                "version of jaxrm or JAX"
            )
    return None
