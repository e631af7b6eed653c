"""Compile functions of any objects, and keep the programs between processes.

A program made only of this package's code is found by what it was built from, so it is not even
traced again. One that runs a user's code is traced, and then found by its lowered text.
"""

import collections
import dataclasses
import functools
import hashlib
import importlib.util
import io
import os
import pickle
import platform
import sys
import threading
import types
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax.stages import Compiled, Lowered

from jaxrm._compat import xla
from jaxrm._compat.distributions import in_stable_order
from jaxrm._core import cache, checks, pytrees

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_KEPT_PROGRAMS = 64  # of each function, in memory
_LIBRARIES = ("jax", "jaxlib", "jaxopt", "numpy", "numpyro", "optax")
_OWN_CODE = {*_LIBRARIES, "jaxrm", "builtins", "collections", "copyreg", "functools", "ml_dtypes"}


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class _Flat:
    """A result, kept flat through the call. JAX flattens it again, and needs the same order."""

    leaves: list[jax.Array]
    structure: jax.tree_util.PyTreeDef = dataclasses.field(metadata={"static": True})


class Digested:
    """Holds a user's code, but is known by a digest of all that this computes."""

    digest: str | None = None

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Digested) and self.digest == other.digest


class PendingProgram:
    """A program on its way from the cache or the compiler.

    Creating one traces, which only one thread may do at a time. Any thread may call `compile`.

    Args:
        recipe: All that decides the program, as objects that can be pickled.
        lower: Traces and lowers it, with `keep_unused`, so that its text names every argument.
    """

    def __init__(
        self,
        recipe: object,
        lower: Callable[[], Lowered],
        devices: Sequence[jax.Device],
        options: xla.Options,
    ) -> None:
        place = [(each.platform, each.device_kind, each.id) for each in devices], options
        self._options, self._key = options, key_of((recipe, place))
        self._program = _load(self._key, devices) or lower()
        if self._key is None and isinstance(lowered := self._program, Lowered):
            digest, trees = xla.digest(lowered), (lowered.in_tree, lowered.out_tree)
            self._key = None if digest is None else key_of((digest, str(trees), place))
            loaded = _load(self._key, devices)
            if loaded and (loaded.in_tree, loaded.out_tree) == trees:
                self._program = loaded

    def compile(self) -> Compiled:
        if isinstance(self._program, Compiled):
            return self._program
        program = self._program.compile(self._options)
        if self._key is not None and (stored := xla.to_bytes(program)) is not None:
            cache.write(self._key, stored)
        return program


def key_of(recipe: object) -> str | None:
    """A name for `recipe` under these libraries and settings. None if it holds a user's code."""
    if cache.folder() is None:
        return None
    settings = {name: repr(value) for name, value in sorted(jax.config.values.items())}
    context = _installation(), settings, os.environ.get("XLA_FLAGS"), str(jnp.result_type(float))
    described = _described((context, recipe))
    return None if described is None else hashlib.sha256(described).hexdigest()


def holds_users_code(value: object) -> bool:
    return _described(value) is None


def source_digest() -> str:
    """Changes with any edit to this package, or another version of JAX."""
    return hashlib.sha256(repr(_installation()[:2]).encode()).hexdigest()


def cached_jit(
    function: Callable[_Arguments, _Result], optimisation: int | None = None
) -> Callable[_Arguments, _Result]:
    """`jax.jit` for arguments of any kind: arrays are traced, and all else selects a program.

    Products of matrices are kept in full float32, which accelerators do not do by default. Called
    with tracers, it simply runs the function. `optimisation` is XLA's level on a CPU.
    """
    programs: collections.OrderedDict[object, Compiled] = collections.OrderedDict()
    lock = threading.RLock()

    def find(skeleton: pytrees.Skeleton, arrays: list[jax.Array]) -> Compiled:
        def flat(arrays: list[jax.Array]) -> _Flat:
            arguments, keywords = skeleton.fill(arrays)
            return _Flat(*jax.tree.flatten(in_stable_order(function(*arguments, **keywords))))

        device, avals = _default_device(), tuple(str(jax.typeof(each)) for each in arrays)
        signature = skeleton, avals, device, jnp.result_type(float)
        with lock:
            if signature not in programs:
                recipe = call, skeleton, avals
                options = xla.cpu_options(optimisation) if device.platform == "cpu" else {}
                lower = functools.partial(jax.jit(flat, keep_unused=True).lower, arrays)
                programs[signature] = PendingProgram(recipe, lower, [device], options).compile()
                if len(programs) > _KEPT_PROGRAMS:
                    programs.popitem(last=False)
            programs.move_to_end(signature)
            return programs[signature]

    @functools.wraps(function)
    def call(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        with jax.default_matmul_precision("highest"):
            if checks.is_traced((arguments, keywords)) or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
                # NumPy arrays cannot be indexed by a tracer.
                arguments, keywords = jax.tree.map(_as_jax_array, (arguments, keywords))
                return function(*arguments, **keywords)
            skeleton, arrays = pytrees.split((arguments, keywords))
            arrays = [np.asarray(x) if getattr(x, "weak_type", False) else x for x in arrays]
            result = find(skeleton, arrays)(arrays)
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


def _described(value: object) -> bytes | None:
    stream = io.BytesIO()
    try:
        _OwnCodePickler(stream).dump(value)
    except (pickle.PicklingError, AttributeError, TypeError, ValueError, RecursionError):
        return None
    return stream.getvalue()


class _OwnCodePickler(pickle.Pickler):
    """Refuses functions and classes whose source `_installation` does not cover."""

    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream)
        self.fast = True  # no memo, so that equal values give equal bytes

    def persistent_id(self, value: object) -> object:
        if isinstance(value, Digested):
            return value.digest
        if isinstance(value, frozenset | set):
            return sorted(map(repr, value))
        # A decorator's object, such as a cache or a jit, is pickled by its function's name too.
        if not isinstance(value, type | types.FunctionType) and not hasattr(value, "__wrapped__"):
            return None
        name = f"{value.__module__}.{getattr(value, '__qualname__', '<unnamed>')}"
        if name.partition(".")[0] not in _OWN_CODE or "<" in name:  # a closure holds more than code
            raise pickle.PicklingError(name)
        return name


@functools.cache
def _installation() -> tuple[object, ...]:
    """This package's source, the libraries' files, and the processor."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    specs = (importlib.util.find_spec(name) for name in _LIBRARIES)
    installed = [os.stat(spec.origin).st_mtime_ns for spec in specs if spec and spec.origin]
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        processor = platform.node()
    return source.hexdigest(), jaxlib.__version__, sys.version, installed, processor


def _load(key: str | None, devices: Sequence[jax.Device]) -> Compiled | None:
    stored = None if key is None else cache.read(key)
    return None if stored is None else xla.from_bytes(stored, devices)


def _default_device() -> jax.Device:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def _as_jax_array(leaf: object) -> object:
    return jnp.asarray(leaf) if pytrees.is_array(leaf) else leaf
