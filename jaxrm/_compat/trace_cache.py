"""Bound JAX's cache of traces, which has no limit, and no public way to be emptied by itself."""

import contextlib
from collections.abc import Iterator

from jax._src.interpreters import partial_eval

_MOST_SPENT = 2048  # entries, of about 5 kB each
_spent = 0


def size() -> int:
    """0 if this JAX keeps its traces elsewhere."""
    try:
        return partial_eval.trace_to_jaxpr.cache_info().currsize  # type: ignore[attr-defined]
    except AttributeError:
        return 0


@contextlib.contextmanager
def single_use() -> Iterator[None]:
    """For traces that nothing will ask for again. Compiled programs are left alone."""
    global _spent
    if _spent > _MOST_SPENT:
        _spent = 0
        partial_eval.trace_to_jaxpr.cache_clear()  # type: ignore[attr-defined]
    before = size()
    try:
        yield
    finally:
        _spent += max(size() - before, 0)
