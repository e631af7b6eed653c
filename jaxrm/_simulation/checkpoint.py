"""A folder of finished and unfinished work, which is found by what it computes."""

import collections
import functools
from pathlib import Path

from jaxrm._core import writing
from jaxrm._core.type_aliases import Json
from jaxrm._simulation import algorithms, archive, pieces
from jaxrm._simulation.identity import Identity
from jaxrm._simulation.old_checkpoints import OldCheckpoint
from jaxrm._simulation.pieces import Series
from jaxrm._simulation.tally import Arrays

_ABOUT = "about.npz"


class Checkpoint:
    """It has a subfolder for each policy in each market. Processes may share it.

    Attributes:
        remarks: What the user should know about the work that was found.
    """

    def __init__(self, folder: Path) -> None:
        writing.make_folder(folder)
        self._folder, self._old = folder, OldCheckpoint(folder)
        self._about = functools.cache(lambda each: pieces.read(each / _ABOUT))
        self._alike = collections.defaultdict(list)  # subfolders, by their settings
        for about in sorted(folder.glob(f"*-*/{_ABOUT}")):
            self._alike[about.parent.name.partition("-")[0]].append(about.parent)
        self.remarks: list[str] = []

    def series(self, identity: Identity, trials: range) -> Series:
        request = identity.case.request
        settings, rest = identity.names()
        folder = self._folder / f"{settings}-{rest}"
        same, reasons = [], []
        for other in self._alike[settings]:
            if (
                other != folder
                and (found := self._compare(identity, *self._about(other))) is not None
            ):
                reasons += found
                same += [] if found else [other]
        older, found, doubt = self._old.find(identity)
        name = f"policy {list(request.policies)[identity.prepared.number]!r}"
        if not (folder / _ABOUT).exists():
            if (reasons := reasons + found) and not (same or older or identity.prepared.is_oracle):
                self.remarks.append(f"{name} runs again, because {reasons[0]}")
            self._describe(folder, identity)
        self.remarks += [doubt] if doubt else []
        return Series([folder, *same], older, trials, request.seasons)

    def _compare(self, identity: Identity, header: Json, outputs: Arrays) -> list[str] | None:
        """None for other work; otherwise the reasons, if any, why this work is out of date."""
        if not identity.has_market_of(header, outputs["market"]):
            return None
        if changed := algorithms.changed(header["algorithms"], identity.algorithms):
            return [algorithms.reason(changed)]
        if header["horizon"] != identity.horizon:
            return [f"its horizon is the run's length, which was {header['seasons']:,} seasons"]
        return [] if identity.has_policy_of(header, outputs["policy"]) else None

    def _describe(self, folder: Path, identity: Identity) -> None:
        seasons = identity.case.request.seasons
        outputs = {
            "market": identity.market_outputs(seasons),
            "policy": identity.policy_outputs(seasons),
        }
        header = identity.header() | {"seasons": seasons}
        archive.write(folder / _ABOUT, pieces.KIND, pieces.VERSION, header, outputs)
