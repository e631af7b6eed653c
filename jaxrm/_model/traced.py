"""A user's program, traced once, with the numbers written in it taken out as arrays.

Programs that differ only in those numbers are then equal, so editing one compiles nothing.
"""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from jaxrm._compat import literals, xla
from jaxrm._core import pytrees
from jaxrm._core.compiling import Digested
from jaxrm._core.problem import Problem
from jaxrm._model.prior import UserPrior
from jaxrm._model.program import Latents, Program
from jaxrm._model.standardise import PartialCentring

_KEPT_TRACES = 64


def traced(program: Program, problem: Problem, takes_centring: bool = False) -> Program:
    """A stand-in that can `run`, but cannot be called or sampled."""
    if not isinstance(program.prior, UserPrior):
        return program
    skeleton, arrays = pytrees.split((program, problem))
    types = tuple(map(_type_of, arrays))
    traces = [_trace(skeleton, types, False)]
    if takes_centring:
        traces.append(_trace(skeleton, types, True))
    if any(each.digest is None for each in traces):
        return program
    return TracedProgram(program, traces)


class TracedProgram(Program):
    def __init__(self, program: Program, traces: list["_Trace"]) -> None:
        self.prior, self.conjugate = None, None  # type: ignore[assignment]
        self.likelihood = program.likelihood
        self.layout = dataclasses.replace(program.layout, lines={})
        self.traces, self.constants = traces, [each.constants for each in traces]

    def __copy__(self) -> "TracedProgram":
        return jax.tree.map(lambda leaf: leaf, self)

    def __setstate__(self, state: dict[str, object]) -> None:
        """Unpickling traces the source again, and it may have been edited since."""
        vars(self).update(state)
        self.constants = [each.constants for each in self.traces]

    def evaluate(
        self, problem: Problem, position: Latents, centring: PartialCentring | None
    ) -> PyTree[Array]:
        which = int(centring is not None)
        inputs = position, centring, self.choices, problem, pytrees.split(self.likelihood)[1]
        return self.traces[which].call(self.constants[which], inputs)


class _Trace(Digested):
    """`Program.evaluate`, as a function of its constants and its inputs."""

    def __init__(
        self,
        skeleton: pytrees.Skeleton,
        types: tuple[jax.ShapeDtypeStruct, ...],
        with_centring: bool,
    ) -> None:
        program, problem = skeleton.fill(types)
        self._made_from = skeleton, types, with_centring
        layout, parameters = program.layout, types[: len(types) - len(jax.tree.leaves(problem))]
        position = jax.ShapeDtypeStruct((layout.size,), jnp.result_type(float))
        centring = PartialCentring(*[position] * 5) if with_centring else None  # type: ignore[arg-type]
        choices = _type_of(layout.combinations[0]) if layout.discrete else None
        inputs = position, centring, choices, problem, list(parameters)
        found, structure = jax.tree.flatten_with_path(inputs)
        self._paths = [jax.tree_util.keystr(path) for path, _ in found]
        self._types = [like for _, like in found]

        def evaluate(*arrays: Array) -> PyTree[Array]:
            position, centring, choices, problem, own = jax.tree.unflatten(structure, arrays)
            program = skeleton.fill([*own, *jax.tree.leaves(problem)])[0]
            return program.given(choices).evaluate(problem, position, centring)

        with jax.default_matmul_precision("highest"):
            lifted = literals.lift(evaluate, *self._types)
            if lifted is None:
                return
            self._lifted, self.constants = lifted, lifted.constants
            derivatives = jax.jit(functools.partial(self._derivatives, structure), keep_unused=True)
            lowered = derivatives.lower(self.constants, self._types)
        if (text := xla.digest(lowered)) is not None:
            self.digest = f"{text} {self._paths} {lowered.out_tree}"

    def __deepcopy__(self, memo: object) -> "_Trace":
        return self

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return _Trace, self._made_from

    def call(self, constants: Sequence[ArrayLike], inputs: PyTree[Array]) -> PyTree[Array]:
        """Inputs are found by their paths, because a season's problem holds more than the first."""
        given = {jax.tree_util.keystr(path): x for path, x in jax.tree.leaves_with_path(inputs)}
        arrays = [
            jnp.asarray(given[path], like.dtype) if is_read else jnp.zeros_like(like)
            for path, like, is_read in zip(
                self._paths, self._types, self._lifted.reads, strict=True
            )
        ]
        return self._lifted.call(constants, arrays)

    def _derivatives(
        self, structure: jax.tree_util.PyTreeDef, constants: list[Array], arrays: list[Array]
    ) -> PyTree[Array]:
        """With the two derivatives that inference takes, which a custom rule can change."""
        position, *rest = jax.tree.unflatten(structure, arrays)

        def value(position: Latents) -> PyTree[Array]:
            return self.call(constants, (position, *rest))

        def first(position: Latents) -> tuple[PyTree[Array], PyTree[Array]]:
            outputs, slopes, whole = jax.jvp(
                lambda at: ((run := value(at))[:2], run), (position,), (position,), has_aux=True
            )
            return (outputs, slopes), whole

        return jax.jvp(first, (position,), (position,), has_aux=True)


_trace = functools.lru_cache(_KEPT_TRACES)(_Trace)


def _type_of(array: ArrayLike) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(jnp.shape(array), jnp.result_type(array))
