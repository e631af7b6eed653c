"""What a user's function reads from outside itself, so that a change to any of it is noticed."""

import contextlib
import dis
import functools
import hashlib
import types
from collections.abc import Iterator

import numpy as np


class OuterVariables:
    """A function, with its globals and its closure as they are now, and those of its helpers.

    Numbers and NumPy arrays are compared by value, and all else by identity.
    """

    def __init__(self, function: object) -> None:
        self._function = function
        self._values = list(_values_read_by(function, ()))  # held, so that no id is reused
        self._key = tuple(map(_comparable, self._values))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, OuterVariables) and self._key == other._key

    def __reduce__(self) -> tuple[type, tuple[object]]:
        return OuterVariables, (self._function,)


def _comparable(value: object) -> object:
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.shape, value.dtype, hashlib.sha256(value.tobytes()).digest()
    return repr(value) if isinstance(value, int | float | str) else id(value)


def _values_read_by(function: object, callers: tuple[object, ...]) -> Iterator[object]:
    if isinstance(function, functools.partial | types.MethodType):
        function = function.func if isinstance(function, functools.partial) else function.__func__
    if not isinstance(function, types.FunctionType) or function in callers:
        return
    read, written = _outer_names(function.__code__)
    known = {name: function.__globals__[name] for name in read if name in function.__globals__}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # a variable that is not yet assigned
            known[name] = cell.cell_contents
    for name in sorted(known.keys() - written):
        yield known[name]
        if getattr(known[name], "__globals__", None) is function.__globals__:
            yield from _values_read_by(known[name], (*callers, function))


@functools.lru_cache(256)
def _outer_names(code: types.CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """The globals that some code reads, and the outer variables that it sets itself."""
    steps = list(dis.get_instructions(code))
    read = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
    written = {step.argval for step in steps if step.opname == "STORE_GLOBAL"}
    written |= {step.argval for step in steps if step.opname == "STORE_DEREF"} - {*code.co_cellvars}
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            read |= _outer_names(inner)[0]
    return frozenset(read), frozenset(written)
