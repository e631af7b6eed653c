"""The files in which a checkpoint keeps one policy's trials, and which of them a run can use."""

import contextlib
import functools
import hashlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxrm._core.type_aliases import Json
from jaxrm._simulation import archive
from jaxrm._simulation.tally import Arrays, Benchmarks, BlockTally

KIND, VERSION = "checkpoint", 3

Trials = Int[np.ndarray, " N"]


class Piece(NamedTuple):
    """Some trials, up to season `done`.

    It holds each season's records, from which fewer trials or seasons can be taken. That of a huge
    run, or of an older format, holds only their sums.
    """

    path: Path
    trials: Trials  # rising
    done: int
    has_records: bool
    header: Json

    @classmethod
    def at(cls, path: Path) -> "Piece":
        header = read(path, arrays=False)[0]
        trials = np.concatenate([np.arange(*each) for each in header["trials"]])
        return cls(path, trials, header["seasons"], "records" in header, header)


def read(path: Path, *, arrays: bool = True) -> tuple[Json, Arrays]:
    try:
        return archive.read(path, {KIND: VERSION}, arrays=arrays)
    except archive.DamagedError as error:
        raise ValueError(f"{error}; delete it, and its trials will run again") from None


class Series:
    """One policy's saved work in one market, as it bears on a run of some trials and seasons.

    Args:
        folders: Those that hold this work. What is new goes in the first.
        older: Pieces of an older format.
    """

    def __init__(
        self,
        folders: Sequence[Path],
        older: Sequence[Piece],
        trials: range,
        seasons: int,
    ) -> None:
        self.folders, self._trials, self._seasons = folders, trials, seasons
        self._written: set[Path] = set()
        self._arrays = functools.lru_cache(2)(lambda path: read(path)[1])
        self._pieces = [*older]
        for path in (path for each in folders for path in each.glob("[0-9]*-*.npz")):
            if self._overlaps(path.name):
                with contextlib.suppress(FileNotFoundError):  # another process has replaced it
                    self._pieces.append(Piece.at(path))
        self._pieces.sort(key=lambda each: (each.done, each.has_records, each.path))
        # For each trial, the piece that has come furthest.
        self._source = np.full(len(trials), -1)
        for number, piece in enumerate(self._pieces):
            inside = piece.trials[(piece.trials >= trials.start) & (piece.trials < trials.stop)]
            if piece.has_records or (len(inside) == len(piece.trials) and piece.done <= seasons):
                self._source[inside - trials.start] = number
        self._done = np.array([min(each.done, seasons) for each in self._pieces] + [0])

    def done(self, trials: Trials) -> Int[np.ndarray, " N"]:
        return self._done[self._source[trials - self._trials.start]]

    def block_size(self) -> int | None:
        """That of the same run, if it was cut short. Another width could round differently."""
        run = [self._trials.start, self._trials.stop, self._seasons]
        sizes = [x.header["block_size"] for x in self._pieces if x.header.get("run") == run]
        return max(sizes, default=None)

    def groups(self, trials: Trials) -> Iterator[Trials]:
        """The trials in sets that can be restored together."""
        source, done = self._source[trials - self._trials.start], self.done(trials)
        sums_only = np.array([not each.has_records for each in self._pieces] + [False])
        alone = sums_only[source] | (done == self._seasons)
        layouts: dict[object, int] = {}  # a state's shapes depend on the run that saved it
        layout = [
            layouts.setdefault((each.done, str(each.header.get("shapes"))), len(layouts) + 1)
            for each in self._pieces
        ]
        labels = np.where(alone, -1 - source, np.array([*layout, 0])[source])
        order = np.argsort(labels, kind="stable")
        yield from filter(len, np.split(trials[order], np.flatnonzero(np.diff(labels[order])) + 1))

    def is_indivisible(self, group: Trials) -> bool:
        """Whether it is finished, or has only sums."""
        source = self._source[group[0] - self._trials.start]
        return source >= 0 and (
            self._done[source] == self._seasons or not self._pieces[source].has_records
        )

    def benchmarks(self, trials: Trials, kind: str) -> Benchmarks | None:
        """Those of trials from one piece, if it has records and they are of this kind."""
        piece = self._pieces[self._source[trials[0] - self._trials.start]]
        if not piece.has_records or piece.header["against"] != kind:
            return None
        arrays, rows = self._arrays(piece.path), np.searchsorted(piece.trials, trials)
        return Benchmarks(kind, arrays["benchmark_revenue"][rows], arrays["gap"][rows])

    def restore(self, trials: Trials, tally: BlockTally) -> Arrays | None:
        """Fill an empty tally for one of `groups`, and return the state from which it goes on.

        None means that the work does not fit after all, and the tally is untouched.
        """
        source = self._source[trials - self._trials.start]
        if source[0] < 0:
            return None
        try:
            if not self._pieces[source[0]].has_records:
                return self._restore_sums(self._pieces[source[0]], trials, tally)
            order = np.argsort(source, kind="stable")
            found = [self._rows(self._pieces[x], trials[source == x]) for x in np.unique(source)]
        except FileNotFoundError:
            return None
        tables, states = zip(*found, strict=True)

        def joined(parts: Sequence[Arrays]) -> Arrays:
            back = np.argsort(order) if len(parts) > 1 else slice(None)
            return {name: np.concatenate([x[name] for x in parts])[back] for name in parts[0]}

        tally.take(joined(tables))
        return joined(states)

    def write(
        self, trials: Trials, tally: BlockTally, state: Mapping[str, np.ndarray], block_size: int
    ) -> None:
        breaks = np.flatnonzero(np.diff(trials) != 1) + 1
        header: Json = {
            "trials": [[int(run[0]), int(run[-1]) + 1] for run in np.split(trials, breaks)],
            "seasons": tally.done,
            "against": tally.benchmarks.kind,
            "benchmark_revenue": tally.benchmarks.revenue.sum(),
            "state": list(state),
            "shapes": [each.shape[1:] for each in state.values()],
            "run": [self._trials.start, self._trials.stop, self._seasons],
            "block_size": block_size,
        }
        arrays = {f"state{index}": each for index, each in enumerate(state.values())}
        if tally.chunks is None:
            arrays |= tally.filled()
        else:
            first = tally.chunks[0]
            header["records"] = {name: [x.dtype.str, *x.shape[2:]] for name, x in first.items()}
            arrays |= {"benchmark_revenue": tally.benchmarks.revenue, "gap": tally.benchmarks.gap}
            for name in first:
                if any(any(each[name].strides) for each in tally.chunks):  # zeros are left out
                    arrays[name] = np.concatenate([each[name] for each in tally.chunks], axis=1)
        which = hashlib.sha256(str(header["trials"]).encode()).hexdigest()[:8]
        path = self.folders[0] / f"{trials[0]}-{trials[-1]}-{self._seasons}-{which}.npz"
        archive.write(path, KIND, VERSION, header, arrays)
        self._written.add(path)

    def tidy(self) -> None:
        """Once the run has ended, delete what it has overtaken, and what a killed write left."""
        stale = [x for x in self.folders[0].glob(".[0-9]*.partial") if self._covers(x.name[1:])]
        stale += [
            each.path
            for each in self._pieces
            if each.path.parent == self.folders[0]
            and each.done < self._seasons
            and self._covers(each.path.name)
        ]
        for path in set(stale) - self._written:
            path.unlink(missing_ok=True)

    def _rows(self, piece: Piece, trials: Trials) -> tuple[Arrays, Arrays]:
        arrays, rows = self._arrays(piece.path), np.searchsorted(piece.trials, trials)
        done = min(piece.done, self._seasons)
        tables = {
            name: arrays[name][rows, :done]
            if name in arrays
            else np.zeros((len(rows), done, *shape), dtype)
            for name, (dtype, *shape) in piece.header["records"].items()
        }
        names = piece.header["state"] if done < self._seasons else ()
        return tables, {name: arrays[f"state{index}"][rows] for index, name in enumerate(names)}

    def _restore_sums(self, piece: Piece, trials: Trials, tally: BlockTally) -> Arrays | None:
        arrays, header = self._arrays(piece.path), piece.header
        wanted = {name for name in tally.arrays if not name.endswith("_rest")}
        if not (
            np.array_equal(piece.trials, trials)
            and wanted <= arrays.keys()
            and np.isclose(
                header["benchmark_revenue"], tally.benchmarks.revenue.sum(), 1e-7, 0, True
            )
        ):
            return None
        tally.done, tally.chunks = piece.done, None
        for name, view in tally.filled().items():
            view[:] = arrays.get(name, 0)
        return {name: arrays[f"state{index}"] for index, name in enumerate(header["state"])}

    def _overlaps(self, name: str) -> bool:
        first, last = map(int, name.split("-")[:2])
        return first < self._trials.stop and last >= self._trials.start

    def _covers(self, name: str) -> bool:
        return all(int(each) in self._trials for each in name.split("-")[:2])
