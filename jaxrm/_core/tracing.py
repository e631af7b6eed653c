"""A function as it stands now, known by what it computes.

A Python function can read anything, so nothing but a new trace shows whether it has changed.
"""

import contextlib
import functools
import hashlib
import itertools
import re
import types
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxrm._compat import jaxprs, trace_cache
from jaxrm._core import loops, pytrees

# Packages whose functions read nothing that a user edits.
_LIBRARIES = {
    *("jaxrm", "jax", "jaxlib", "jaxopt", "ml_dtypes", "numpy", "numpyro", "optax"),
    *("builtins", "collections", "functools"),
}

# It is part of the key of every cache in JAX, which otherwise knows a function by its identity.
_OCCASION = jax.make_user_context(default_value=0)
_occasions = itertools.count(1)

_EDITED = (
    "your prior, likelihood, policy or market was edited after this object was made from it, or a "
    "library was upgraded; fit or prepare it again"
)


class Signature(NamedTuple):
    """The form of some arguments."""

    skeleton: pytrees.Skeleton
    types: tuple[jax.ShapeDtypeStruct, ...]

    @classmethod
    def of(cls, arguments: PyTree) -> "Signature":
        skeleton, arrays = pytrees.split(arguments)
        types = (jax.ShapeDtypeStruct(x.shape, jnp.result_type(x)) for x in arrays)
        return cls(skeleton, tuple(types))


@jax.tree_util.register_static
class Trace:
    """Equal traces compute the same from the same constants, and so share compiled code.

    Args:
        function: Of arrays and of anything else, as is its result.
        signature: Of its arguments.
        lift: Whether the numbers written in the function become `constants`, so that editing them
            compiles nothing.

    Attributes:
        digest: The same in every process.
        result: The skeleton of what the function returns.
    """

    def __init__(self, function: Callable[..., Any], signature: Signature, lift: bool) -> None:
        self.function, self.signature, self._lift = function, signature, lift
        self._x64 = jnp.result_type(float) == np.float64
        self._others: dict[object, Trace] = {}

        def flat(arrays: list[Array]) -> list[Array]:
            self.result, outputs = pytrees.split(function(*signature.skeleton.fill(arrays)))
            return outputs

        # A CPU's forms work anywhere, and the digest must not depend on where a trace is made.
        with afresh(), loops.fixed_steps(False), jax.default_matmul_precision("highest"):
            closed = jax.make_jaxpr(flat)(list(signature.types))
            self._jaxpr, self._kept, self.constants = jaxprs.opened(closed, lift)
            digest, callbacks, self.primitives = jaxprs.summary(self._jaxpr, self._kept)
        self.reads = jaxprs.reads(self._jaxpr)[len(self.constants) :]
        self.digest = hashlib.sha256(f"{digest} {form_of(self.result)}".encode()).hexdigest()
        self._key = digest, self.result, tuple(map(id, callbacks))

    def __call__(self, constants: Sequence[ArrayLike], arrays: Sequence[ArrayLike]) -> PyTree:
        return self.result.fill(self.outputs(constants, arrays))

    def outputs(self, constants: Sequence[ArrayLike], arrays: Sequence[ArrayLike]) -> list[Array]:
        """The arrays of the result, from those of the arguments."""
        inputs = map(_as_type, arrays, self.signature.types)
        return jax.core.eval_jaxpr(self._jaxpr, self._kept, *constants, *inputs)

    def for_signature(self, signature: Signature) -> "Trace":
        """The trace of the same code for other arguments."""
        key = signature, jnp.result_type(float)
        if key not in self._others:
            self._others[key] = Trace(self.unchanged_function(), signature, self._lift)
        return self._others[key]

    def modules(self) -> set[str]:
        """Those of this package that it ran through."""
        root = Path(__file__).parents[2]
        files = (Path(each) for each in jaxprs.source_files(self._jaxpr))
        own = (each.relative_to(root) for each in files if each.is_relative_to(root / "jaxrm"))
        return {".".join(each.with_suffix("").parts) for each in own}

    def is_edited(self) -> bool:
        """Whether the function would now compute something else."""
        try:
            again = _traced_again(self.function, self.signature, self._lift, self._x64, self.digest)
        except ValueError:
            return True
        return not all(map(np.array_equal, again.constants, self.constants))

    def unchanged_function(self) -> Callable[..., Any]:
        """The function, for a use that the trace does not cover. Refused if it was edited since."""
        if self.is_edited():
            raise ValueError(_EDITED)
        return self.function

    def __repr__(self) -> str:
        return f"Trace({self.digest})"

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Trace) and self._key == other._key

    def __deepcopy__(self, memo: object) -> "Trace":
        return self

    def __reduce__(self) -> tuple[Callable[..., "Trace"], tuple[object, ...]]:
        """A jaxpr does not pickle."""
        return _traced_again, (self.function, self.signature, self._lift, self._x64, self.digest)


@contextlib.contextmanager
def afresh() -> Iterator[None]:
    """Trace every function again, even one that is jitted or is the body of a loop."""
    if _OCCASION.value:
        yield
        return
    with trace_cache.single_use(), _OCCASION(next(_occasions)):
        yield


@contextlib.contextmanager
def at_once() -> Iterator[None]:
    """Compute on plain numbers during a trace, with programs that earlier traces compiled."""
    with _OCCASION(0), jax.ensure_compile_time_eval():
        yield


def _traced_again(
    function: Callable[..., Any], signature: Signature, lift: bool, x64: bool, digest: str
) -> Trace:
    with jax.enable_x64(x64):
        trace = Trace(function, signature, lift)
    if trace.digest != digest:
        raise ValueError(_EDITED)
    return trace


def _as_type(array: Any, like: jax.ShapeDtypeStruct) -> Array:
    if jnp.issubdtype(like.dtype, jax.dtypes.prng_key):
        return array
    return jax.lax.convert_element_type(array, like.dtype)


def form_of(skeleton: pytrees.Skeleton) -> str:
    """A skeleton as text that is the same in every process."""
    constants = [each and each.value for each in skeleton.constants]
    return without_addresses(f"{skeleton.structure} {constants}")


def without_addresses(text: str) -> str:
    """A user's object may show its address, which differs in each process."""
    return re.sub(r" at 0x\w+", "", text)


def is_sealed(value: object) -> bool:
    """Whether its identity settles what it computes: it holds only data, traces and library code.

    What is not known to be sealed is traced again, so a wrong "no" costs only time.
    """
    seen: dict[int, object] = {}
    waiting = [value]
    while waiting:
        if id(node := waiting.pop()) in seen:
            continue
        seen[id(node)] = node
        if (parts := _parts(node)) is None:
            return False
        waiting += parts
    return True


def _parts(node: Any) -> list[object] | None:
    """What a value holds, or None if it may be a user's code."""
    if isinstance(node, Trace | np.ndarray | np.generic | jax.Array | jax.ShapeDtypeStruct):
        return []
    if isinstance(node, pytrees.Constant):
        return [node.value]
    if isinstance(node, jax.tree_util.PyTreeDef):
        kind, static = node.node_data() or (None, None)
        return [*node.children(), kind, static]
    if isinstance(node, types.FunctionType):
        if not _is_library(node.__globals__.get("__name__", "")):
            return None
        cells = (cell for cell in node.__closure__ or () if cell != types.CellType())
        return [*(cell.cell_contents for cell in cells), node.__defaults__, node.__kwdefaults__]
    if isinstance(node, type | types.ModuleType):
        name = node.__module__ if isinstance(node, type) else node.__name__
        return [] if _is_library(name) else None
    if not _is_library(type(node).__module__):
        return None
    if isinstance(node, functools.partial):
        return [node.func, node.args, node.keywords]
    if isinstance(node, types.MethodType):
        return [node.__func__, node.__self__]
    if isinstance(node, dict | tuple | list | set | frozenset):
        return [*node, *node.values()] if isinstance(node, dict) else list(node)
    if hasattr(node, "__wrapped__"):  # a jitted function, or a cache
        return [node.__wrapped__]
    return list(getattr(node, "__dict__", {}).values())


def _is_library(module: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES
