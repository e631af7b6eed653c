"""Keep a user's function as it stood, in an object that outlives the call which made it."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, PyTree

from jaxrm._core import pytrees
from jaxrm._core.compiling import cached_jit
from jaxrm._core.tracing import Signature, Trace


class Frozen(pytrees.Node):
    """A callable pytree that replays a trace. Make one with `freeze`.

    Arguments of another form need another trace, which is refused if the function was edited since.
    """

    def __init__(self, trace: Trace) -> None:
        self.trace, self.constants = trace, trace.constants
        # No trace covers their methods, so those of a user's class keep this from being sealed.
        returned = trace.result.fill(itertools.repeat(0))
        self.families = list(map(jax.tree.structure, pytrees.find(returned, dist.Distribution)))

    def __call__(self, *arguments: PyTree) -> Any:
        signature, arrays = Signature.of(arguments), pytrees.split(arguments)[1]
        trace, constants = self.trace, self.constants
        if not _fits(signature, trace.signature):
            trace = trace.for_signature(signature)
            constants = trace.constants
        return trace.result.fill(_replay(trace, constants, arrays))


def freeze(function: Callable[..., Any], *examples: PyTree) -> Frozen:
    """The function as it stands, for arguments like these arrays or `jax.ShapeDtypeStruct`s."""
    return Frozen(Trace(function, Signature.of(examples), lift=False))


def key_type() -> jax.ShapeDtypeStruct:
    """An example of a key."""
    return jax.eval_shape(_a_key)


def _a_key() -> Array:
    return jax.random.key(0, impl="threefry2x32")


def _fits(given: Signature, traced: Signature) -> bool:
    """Whole numbers may stand in for floats, and one precision for another."""

    def fits(a: jax.ShapeDtypeStruct, b: jax.ShapeDtypeStruct) -> bool:
        kinds = getattr(a.dtype, "kind", "") + getattr(b.dtype, "kind", "")
        return a.shape == b.shape and (a.dtype == b.dtype or kinds in ("ii", "if", "ff"))

    return given.skeleton == traced.skeleton and all(map(fits, given.types, traced.types))


@cached_jit
def _replay(trace: Trace, constants: Sequence[ArrayLike], arrays: list[Array]) -> list[Array]:
    return trace.outputs(constants, arrays)
