"""Read the checkpoints of formats 1 and 2, which held one run, by the numbers of its policies."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxrm._core.type_aliases import Json
from jaxrm._simulation import algorithms, archive, fingerprint, identity, pieces
from jaxrm._simulation.pieces import Piece

_UNCHECKED = (
    "it has format 1, so its policies could not be checked, and their work is kept. If you have "
    "changed one since, delete the folder"
)


class OldCheckpoint:
    """Its files are never changed. Work that goes on from them is saved in today's format."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._runs = folder, []
        if (path := folder / "host0.npz").exists():
            self._header, self._outputs = archive.read(path, {pieces.KIND: 2})
            self._runs = self._header["runs"]

    def find(self, own: identity.Identity) -> tuple[list[Piece], list[str], str | None]:
        """Its pieces of this work, why any other version is out of date, and any doubt."""
        request, oracle = own.case.request, "o" * own.prepared.is_oracle
        label, policy = list(request.policies.items())[own.prepared.number]
        changed, reasons = algorithms.changed({}, own.algorithms), []
        for case, number, name, market, part in self._policies():
            run = self._runs[case]
            shown = run.get(f"policy {name!r}")  # format 1 has only labels
            same = name == label if shown is None else shown == identity.shown(policy)
            planners = identity.shipped_planners(policy)
            same &= run.get(f"the planner of {name!r}", planners) == planners
            if not (_has_settings(run, own) and (same or name == label)):
                continue
            if market is not None and not fingerprint.same_outputs(
                market, own.market_outputs(run["seasons"])
            ):
                continue
            if changed:
                reasons.append(algorithms.reason(changed))
            elif own.horizon not in (None, run["seasons"]):
                reasons.append(
                    f"its horizon is the run's length, which was {run['seasons']:,} seasons"
                )
            elif same and (
                part is None or fingerprint.same_outputs(part, own.policy_outputs(run["seasons"]))
            ):
                paths = sorted(self._folder.glob(f"host*-{case}-{number}{oracle}-*.npz"))
                return list(map(_piece, paths)), [], _UNCHECKED if part is None else None
        return [], reasons, None

    def _policies(self) -> Iterator[tuple[int, int, str, np.ndarray | None, np.ndarray | None]]:
        """Each one's case, number and label, and the outputs of its market and of itself."""
        first = 0
        for case, run in enumerate(self._runs):
            for number, name in enumerate(run["policies"]):
                outputs = (self._outputs.get(f"part{x}") for x in (first, first + 1 + number))
                yield case, number, name, *outputs  # type: ignore[misc]
            first += 1 + len(run["policies"])


def _has_settings(run: Json, own: identity.Identity) -> bool:
    """What was kept is checked later, array by array."""
    settings = own.settings()
    return all(
        run.get(name, settings[name]) == settings[name]
        for name in ("problem", "seed", "censored", "precision")
    )


def _piece(path: Path) -> Piece:
    header, arrays = pieces.read(path)
    if header["version"] == 1:
        header["benchmark_revenue"] = header["yardstick"]
        header["state"] = list(map(str, range(header["state"])))
    trials = int(path.stem.rpartition("-")[2]) + np.arange(len(arrays["total"]))
    return Piece(path, trials, header["seasons"], False, header)
