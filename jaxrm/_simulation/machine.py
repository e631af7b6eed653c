"""The cores, devices and hosts that a run can use, and how wide its blocks of trials should be."""

import contextlib
import functools
import importlib
import math
import os
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh
from threadpoolctl import ThreadpoolController

from jaxrm._core import devices

AXIS = "trials"
_LEAST_STEP = 4  # between widths
_MESSAGE = 2**22  # entries sent between hosts at a time


class Machine(NamedTuple):
    """This host. Hosts divide the trials, and exchange nothing else until all are done."""

    mesh: Mesh
    cores: int
    host: int
    hosts: int

    @classmethod
    def here(cls) -> "Machine":
        mesh = Mesh(np.array(devices.local()), AXIS)
        return cls(mesh, _cores(), jax.process_index(), jax.process_count())

    @property
    def limits(self) -> devices.BlockLimits:
        cores = math.ceil(self.cores / self.mesh.size)
        return devices.block_limits(self.mesh.devices.flat[0], cores)

    def share(self, trials: range) -> range:
        """The trials that this host runs."""
        return share_of(trials, self.host, self.hosts)

    def widest(self, trial_bytes: int) -> int:
        """The most trials that a block may hold."""
        limits = self.limits
        return self.mesh.size * min(limits.trials, _round_down(limits.memory // trial_bytes))

    def block_size(self, trials: int, trial_bytes: int) -> int:
        """The trials in a block: enough blocks to keep the machine busy, each small enough."""
        most, at_once = self.widest(trial_bytes), self.limits.shares
        trials = max(trials, 1)
        even = math.ceil(trials / (at_once * math.ceil(trials / (at_once * most))))
        return min(self.width(even), most) if trials > at_once * most else even

    def width(self, block_size: int) -> int:
        """A block with its padding. Widths are few, so that similar runs share compiled code."""
        each = math.ceil(block_size / self.mesh.size)
        power = 1 << (each - 1).bit_length()
        step = min(power, max(_LEAST_STEP, power // 16))
        return self.mesh.size * step * math.ceil(each / step)

    def agree(self, digest: str) -> None:
        """Refuse to go on unless every host was asked for the same run."""
        own = np.frombuffer(digest.encode(), np.uint8)
        if (multihost_utils.process_allgather(own) != own).any():
            raise ValueError("every host must simulate the same market, policies and settings")

    def add_over_hosts(self, arrays: Iterable[np.ndarray]) -> None:
        """Replace each array by its sum over the hosts."""
        for array in arrays:
            for first in range(0, array.size, _MESSAGE):
                part = array.reshape(-1)[first : first + _MESSAGE]
                # As bytes, because JAX would round float64.
                gathered = multihost_utils.process_allgather(part.view(np.uint8))
                part[:] = np.asarray(gathered).view(part.dtype).sum(axis=0)


def share_of(trials: range, index: int, shares: int) -> range:
    """One of several even parts, counted from 0."""
    first, last = (-(-len(trials) * each // shares) for each in (index, index + 1))
    return trials[first:last]


_blas_lock = threading.Lock()
_blas_limits: list[Any] = []


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread, until the last run in this process ends.

    XLA factors matrices with SciPy's BLAS, whose threads spin between calls. On cores that blocks
    already occupy, that makes a Laplace update several times slower.
    """
    with _blas_lock:
        _blas_limits.append(_blas().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _blas_lock:
            _blas_limits.pop().restore_original_limits()


@functools.cache
def _blas() -> ThreadpoolController:
    importlib.import_module("scipy.linalg")  # only libraries that are loaded can be found
    return ThreadpoolController()


def _round_down(count: int) -> int:
    return 1 << max(count.bit_length() - 1, 0)


@functools.cache
def _container_cores() -> float:
    try:
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return math.ceil(int(quota) / int(period))
    except (OSError, ValueError):
        return math.inf


def _cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return int(min(allowed or 1, _container_cores()))
