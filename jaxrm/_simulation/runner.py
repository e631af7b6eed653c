"""Run jobs on every core. The calling thread traces; pools of threads compile and compute.

XLA releases the GIL, and calling a compiled block from one thread per core scales better than
XLA's own splitting of small loops.
"""

import collections
import contextlib
import sys
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, InvalidStateError, ThreadPoolExecutor, wait

import jax
import numpy as np
from jax.stages import Compiled
from tqdm import tqdm

from jaxrm._simulation.block import Inputs, PlacedBlock, state_arrays
from jaxrm._simulation.machine import Machine
from jaxrm._simulation.repair import Repaired, repair_block
from jaxrm._simulation.tally import Arrays, BlockTally
from jaxrm._simulation.workload import Job, Workload

_CHUNK_SECONDS = 0.5
_MOST_GROWTH = 16  # of a chunk's length; early seasons say little about later ones
_MOST_COMPILERS = 3  # each takes some hundred MB, and tracing is too slow to keep more busy
_JOBS_A_WORKER = 3
_QUIET_SECONDS = 2
_SAVING_SHARE = 0.1  # of a job's time, at most

_Compiling = tuple[Future[Compiled], ...]  # start, advance and, with fixed steps, the exact advance


class Runner:
    def __init__(self, machine: Machine, workloads: Sequence[Workload], progress: bool) -> None:
        self._workloads = workloads
        self._compilers = ThreadPoolExecutor(min(machine.cores, _MOST_COMPILERS), "jaxrm-compile")
        self._workers = ThreadPoolExecutor(machine.limits.workers, "jaxrm-run")
        self._most_waiting = _JOBS_A_WORKER * machine.limits.workers
        self._programs: dict[object, _Compiling] = {}
        self._chunk: dict[_Compiling, int] = {}  # the seasons that a program runs in _CHUNK_SECONDS
        self._stopped = threading.Event()
        self._failure: Future[BaseException] = Future()  # the first error of any job
        # The setting may be local to the caller's thread, so workers are given it.
        self._x64 = jax.dtypes.canonicalize_dtype(float) == np.float64
        total = sum(len(x.case.policies) * len(x.trials) * x.request.seasons for x in workloads)
        self._progress = _ProgressBar(total, shown=progress and machine.host == 0)

    def run(self) -> None:
        """Fill in the workloads' arrays. An error or Ctrl-C does not wait for the threads."""
        try:
            for workload in self._workloads:
                for block in workload.first_blocks():
                    self._compiled(block)
            waiting: collections.deque[tuple[Workload, Job, Future[BlockTally]]] = (
                collections.deque()
            )
            for workload in self._workloads:
                for job in workload.jobs():
                    waiting.append((workload, job, self._submit(workload, job)))
                    if len(waiting) > self._most_waiting:
                        self._collect(*waiting.popleft())
            while waiting:
                self._collect(*waiting.popleft())
        finally:
            self._stopped.set()
            for pool in (self._compilers, self._workers):
                pool.shutdown(wait=False, cancel_futures=True)
            self._progress.close()

    def _collect(self, workload: Workload, job: Job, future: Future[BlockTally]) -> None:
        either: list[Future] = [future, self._failure]
        while not future.done():
            wait(either, timeout=1, return_when=FIRST_COMPLETED)
            if self._failure.done():
                raise self._failure.result()
            self._progress.add(0)
        rows = job.trials - workload.request.trials.start
        future.result().merge_into(workload.arrays, job.prepared.number, rows)

    def _compiled(self, block: PlacedBlock) -> _Compiling:
        if (signature := block.signature) not in self._programs:
            wanted = [(block, "start"), (block, "advance")]
            wanted += [(repair_block(block), "advance")] if block.fixed_steps else []
            self._programs[signature] = tuple(
                self._compilers.submit(self._compile, each.compiler(name)) for each, name in wanted
            )
            self._progress.add(0)
        return self._programs[signature]

    def _compile(self, compiler: Callable[[], Compiled]) -> Compiled:
        with jax.enable_x64(self._x64):
            return compiler()

    def _submit(self, workload: Workload, job: Job) -> Future[BlockTally]:
        tally, seasons = workload.empty_tally(job), workload.request.seasons
        saved = (job.series.restore(job.trials, tally) if job.series else None) or {}
        future: Future[BlockTally] = Future()
        if tally.done == seasons:
            self._progress.skip(seasons * len(job.trials))
            future.set_result(tally)
            return future
        block = job.block()
        if tally.done and not block.fits(saved):
            tally = workload.empty_tally(job)
        self._progress.skip(tally.done * len(job.trials))
        inputs, programs = block.inputs(workload.seed, job.trials), self._compiled(block)
        future = self._workers.submit(
            self._work, job, block, programs, inputs, saved, tally, seasons
        )
        future.add_done_callback(self._note_failure)
        return future

    def _note_failure(self, future: Future[BlockTally]) -> None:
        if not future.cancelled() and (error := future.exception()):
            with contextlib.suppress(InvalidStateError):
                self._failure.set_result(error)

    def _work(
        self,
        job: Job,
        block: PlacedBlock,
        programs: _Compiling,
        inputs: Inputs,
        saved: Arrays,
        tally: BlockTally,
        seasons: int,
    ) -> BlockTally:
        start, compiled, *exact = (each.result() for each in programs)
        advance = Repaired(block, compiled, *exact) if exact else compiled
        next_save = 0.0
        with jax.enable_x64(self._x64):
            state = block.restore(saved, start(*inputs)) if tally.done else start(*inputs)
            while tally.done < seasons and not self._stopped.is_set():
                count = min(self._chunk.get(programs, 1), seasons - tally.done)
                began = time.monotonic()
                state, records, counts = advance(
                    *inputs, state, np.int32(tally.done), np.int32(count)
                )
                tally.add(count, records, counts)
                ended = time.monotonic()
                growth = min(_CHUNK_SECONDS / max(ended - began, 1e-9), _MOST_GROWTH)
                self._chunk[programs] = min(max(int(count * growth), 1), block.capacity)
                self._progress.add(count * len(job.trials))
                if job.series and (ended >= next_save or tally.done == seasons):
                    arrays = state_arrays(state, len(job.trials))
                    job.series.write(job.trials, tally, arrays, job.block_size)
                    next_save = ended + (time.monotonic() - ended) / _SAVING_SHARE
        return tally


class _ProgressBar:
    """A bar on standard error that appears once a run has proved long."""

    def __init__(self, total: int, *, shown: bool) -> None:
        self._lock = threading.Lock()
        is_log = not (getattr(sys.stderr, "isatty", bool)() or "ipykernel" in sys.modules)
        self._bar = tqdm(
            total=total,
            desc="compiling",
            unit=" seasons",
            unit_scale=True,
            delay=_QUIET_SECONDS,
            mininterval=10 if is_log else 0.5,
            maxinterval=60,
            miniters=0,
            leave=False,
            disable=not shown,
        )

    def add(self, seasons: int) -> None:
        with self._lock:
            if seasons:
                self._bar.set_description_str("simulating", refresh=False)
            self._bar.update(seasons)

    def skip(self, seasons: int) -> None:
        """Work found in a checkpoint would flatter the rate."""
        with self._lock:
            self._bar.total -= seasons

    def close(self) -> None:
        with self._lock:
            self._bar.close()
