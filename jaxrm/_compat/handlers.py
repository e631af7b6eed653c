"""Run numpyro programs safely from several threads, and find the step of a site in a scan.

numpyro keeps its handler stack and its validation flag in globals, so two threads that each run a
program see each other's handlers. Its `scan` tells a handler the step only by a private key.
"""

import collections
import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from types import EllipsisType
from typing import Any

import jax
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Int
from numpyro import handlers
from numpyro.contrib.control_flow import scan

Site = dict[str, Any]  # a numpyro message
Step = Int[Array, ""] | int | EllipsisType

_STEP_KEY = "_scan_current_index"
_LOCK = threading.RLock()


@contextlib.contextmanager
def isolated() -> Iterator[None]:
    """Run a program alone: one thread at a time, hidden from outer handlers, without validation.

    Every use of a numpyro handler in this package is inside this context.
    """
    with _LOCK, numpyro.validation_enabled(False), handlers.block():
        yield


@contextlib.contextmanager
def scan_steps(scanned: frozenset[str]) -> Iterator[Callable[[Site], Step]]:
    """Gives a function from a site to its step, or to `...` if its name is not in `scanned`."""
    if not scanned or scan_reports_its_step():
        yield lambda site: site["infer"].get(_STEP_KEY, ...)
        return
    # The public fallback unrolls every scan and counts the visits. It compiles more slowly.
    visits: collections.Counter[str] = collections.Counter()

    def count(site: Site) -> Step:
        visits[site["name"]] += 1
        return visits[site["name"]] - 1 if site["name"] in scanned else ...

    with jax.disable_jit():
        yield count


@functools.cache
def scan_reports_its_step() -> bool:
    """Whether this version of numpyro still sets the private key."""
    found = []

    def substitute(site: Site) -> float:
        found.append(_STEP_KEY in site.get("infer", {}))
        return 0.0

    def step(carry: None, _: None) -> tuple[None, Array]:
        return carry, numpyro.sample("x", dist.Normal())

    with isolated(), handlers.substitute(substitute_fn=substitute):
        jax.eval_shape(lambda: scan(step, None, None, length=2))
    return any(found)
