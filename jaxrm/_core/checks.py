"""Checks on what users pass. They run on the host, before anything compiles."""

import math
import numbers
import sys
from collections.abc import Collection
from typing import Any, TypeVar

import numpy as np

_Value = TypeVar("_Value")


def is_traced(value: object) -> bool:
    """Whether any number in a pytree is unknown until compiled code runs."""
    jax = sys.modules.get("jax")  # reading a file must not wait for JAX to load
    leaves = [] if jax is None else jax.tree.leaves(value)
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)  # type: ignore[union-attr]


def shown(array: object) -> str:
    """Numbers on one line, for a repr or a message."""
    if not isinstance(array, np.ndarray | np.generic):
        return repr(array)
    text = np.array2string(
        np.asarray(array), separator=", ", threshold=24, formatter={"all": "{:.10g}".format}
    )
    return " ".join(text.split())


def flag(name: str, value: object) -> bool:
    return bool(instance(name, value, bool | np.bool_, "True or False"))


def numeric_array(name: str, value: object) -> np.ndarray:
    """`value` as finite, non-negative float64 numbers."""
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "iufO":
            raise TypeError
        array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{name} must be numbers in a rectangular array, not {value!r}") from None
    wrong = array[~(np.isfinite(array) & (array >= 0))]
    if wrong.size:
        raise ValueError(f"{name} must be finite and not negative; found {wrong[0]:g}")
    return array


def whole_array(name: str, value: object, most: int) -> np.ndarray:
    """`value` as whole numbers from 0 to `most`."""
    array = numeric_array(name, value)
    if (fractional := array[array % 1 != 0]).size:
        raise ValueError(f"{name} must be in whole units; found {fractional[0]:g}")
    if (array > most).any():
        raise ValueError(f"{name} is limited to {most:,}; found {array.max():,.0f}")
    return array.astype(np.int32)


def _as_real(value: Any) -> float:
    """The number that `value` holds, or NaN."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return float(value) if real else math.nan


def whole_number(name: str, value: Any, least: int = 1, most: int = 2**31 - 1) -> int:
    if not _as_real(value).is_integer() or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    if value > most:
        raise ValueError(f"{name} is limited to {most:,}; lower it from {int(value):,}")
    return int(value)


def number(
    name: str, value: object, least: float = -math.inf, most: float = math.inf
) -> np.float64:
    """A finite number in a closed range. As a NumPy scalar it is traced, so it can be swept."""
    real = _as_real(value)
    if not (math.isfinite(real) and least <= real <= most):
        limits = f" from {least:g} to {most:g}" if math.isfinite(least) else ""
        raise ValueError(f"{name} must be a finite number{limits}, not {value!r}")
    return np.float64(real)


def positive(name: str, value: object) -> np.float64:
    real = _as_real(value)
    if not 0 < real < math.inf:
        raise ValueError(f"{name} must be a positive, finite number, not {value!r}")
    return np.float64(real)


def one_of(name: str, value: object, known: Collection[str]) -> str:
    if not isinstance(value, str) or value not in known:
        raise ValueError(f"unknown {name} {value!r}; choose from {', '.join(known)}")
    return value


def instance(name: str, value: _Value, kind: Any, example: str) -> _Value:
    if not isinstance(value, kind):
        found = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
        raise ValueError(f"{name} must be {example}, not {found}")
    return value
