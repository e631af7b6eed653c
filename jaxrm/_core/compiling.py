"""Compile functions of any objects, and never reuse a program after a user's code has changed."""

import collections
import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, Generic, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.stages import Compiled

from jaxrm._compat import xla
from jaxrm._compat.distributions import in_stable_order
from jaxrm._core import checks, devices, pytrees
from jaxrm._core.tracing import Signature, Trace, is_sealed

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_KEPT_PROGRAMS = 64  # of each function


class Recent(Generic[_Result]):
    """The values that were used last, by key. Threads may share it."""

    def __init__(self, size: int) -> None:
        self._values: collections.OrderedDict[Hashable, _Result] = collections.OrderedDict()
        self._size, self._lock = size, threading.Lock()

    def get(self, key: Hashable) -> _Result | None:
        with self._lock:
            if (value := self._values.get(key)) is not None:
                self._values.move_to_end(key)
            return value

    def put(self, key: Hashable, value: _Result) -> _Result:
        with self._lock:
            self._values[key] = value
            if len(self._values) > self._size:
                self._values.popitem(last=False)
            return value


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class _Flat:
    """A result, kept flat through the call. JAX flattens it again, and needs the same order."""

    leaves: list[jax.Array]
    structure: jax.tree_util.PyTreeDef = dataclasses.field(metadata={"static": True})


def cached_jit(
    function: Callable[_Arguments, _Result], optimisation: int = xla.USUAL
) -> Callable[_Arguments, _Result]:
    """`jax.jit` for arguments of any kind: arrays are traced, and all else selects a program.

    If they hold a user's code, the call is traced again, and the trace selects the program.
    Products of matrices are kept in full float32, which accelerators do not do by default. Called
    with tracers, it simply runs the function. `optimisation` is XLA's level on a CPU.
    """
    programs: Recent[Compiled] = Recent(_KEPT_PROGRAMS)

    def flat(arguments: Any, keywords: Any) -> _Flat:
        return _Flat(*jax.tree.flatten(in_stable_order(function(*arguments, **keywords))))

    def run(skeleton: pytrees.Skeleton, arrays: list[jax.Array]) -> _Flat:
        device = devices.local()[0]
        placed = tuple(each.sharding if _is_placed(each) else None for each in arrays)
        kind = tuple(map(jax.typeof, arrays)), placed, device, jnp.result_type(float)
        if program := programs.get((skeleton, kind)):
            return program(arrays)

        def compiled(key: Hashable, body: Callable[..., _Flat], *inputs: object) -> Compiled:
            lowered = jax.jit(body).lower(*inputs)
            return programs.put((key, kind), devices.compiler(lowered, device, optimisation)())

        if is_sealed(skeleton):
            return compiled(skeleton, lambda given: flat(*skeleton.fill(given)), arrays)(arrays)
        trace = Trace(flat, Signature.of(skeleton.fill(arrays)), lift=False)
        program = programs.get((trace, kind)) or compiled(trace, lambda x: trace([], x), arrays)
        return program(arrays)

    @functools.wraps(function)
    def call(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        with jax.default_matmul_precision("highest"):
            if checks.is_traced((arguments, keywords)) or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
                # NumPy arrays cannot be indexed by a tracer.
                arguments, keywords = jax.tree.map(_as_jax_array, (arguments, keywords))
                return function(*arguments, **keywords)
            skeleton, arrays = pytrees.split((arguments, keywords))
            arrays = [np.asarray(x) if getattr(x, "weak_type", False) else x for x in arrays]
            result = run(skeleton, arrays)
            return jax.tree.unflatten(result.structure, result.leaves)

    return call


def jit_when_eager(method: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """`cached_jit` for a method that users call, in which a Python number is traced too.

    Run op by op, each of its loops would be compiled again on every call.
    """
    compiled = cached_jit(method)

    def as_array(value: object) -> object:
        return np.asarray(value) if type(value) in (int, float) else value

    @functools.wraps(method)
    def call(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        named = {name: as_array(value) for name, value in keywords.items()}
        return compiled(*map(as_array, arguments), **named)  # type: ignore[arg-type]

    return call


def _is_placed(array: object) -> bool:
    """Whether a program must go to the array's device."""
    return isinstance(array, jax.Array) and array.committed


def _as_jax_array(leaf: object) -> object:
    return jnp.asarray(leaf) if pytrees.is_array(leaf) else leaf
