"""Take the numbers out of a jaxpr, and digest what is left. A jaxpr's fields are not stable."""

import hashlib
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

_DERIVATIVES = 2  # that inference takes, and that a custom rule can therefore change


class Opened(NamedTuple):
    """A jaxpr whose first inputs are `lifted`. It shares no mutable array with its function."""

    jaxpr: core.Jaxpr
    kept: list[Any]  # the values of its constant variables
    lifted: list[Any]


class Summary(NamedTuple):
    digest: str  # the same in every process
    callbacks: tuple[object, ...]  # Python that the program calls, which no digest can stand for
    primitives: frozenset[str]


def opened(closed: Any, lift: bool) -> Opened:
    """Lift the tracers that a function closed over and, with `lift`, its arrays and its floats.

    Whole numbers, and the numbers inside a loop or a jitted call, stay where they are.
    """

    def is_lifted(atom: Any) -> bool:
        return lift and isinstance(atom, core.Literal) and atom.aval.dtype.kind == "f"  # type: ignore[attr-defined]

    def replaced(atoms: Sequence[Any]) -> list[Any]:
        return [next(spare) if is_lifted(atom) else atom for atom in atoms]

    jaxpr = closed.jaxpr
    atoms = [*(atom for each in jaxpr.eqns for atom in each.invars), *jaxpr.outvars]
    numbers = [np.array(atom.val, atom.aval.dtype) for atom in atoms if is_lifted(atom)]
    variables = jax.make_jaxpr(lambda *_: ())(*numbers).jaxpr.invars
    spare = iter(variables)
    kept, lifted = dict[core.Var, Any](), dict[core.Var, Any]()
    for variable, value in zip(jaxpr.constvars, closed.consts, strict=True):
        own = value if isinstance(value, jax.Array) else np.array(value)
        (lifted if lift or isinstance(value, jax.core.Tracer) else kept)[variable] = own
    inputs = [*lifted, *variables, *jaxpr.invars]
    equations = [each.replace(invars=replaced(each.invars)) for each in jaxpr.eqns]
    unnamed = jaxpr.debug_info.with_unknown_names()
    general = core.Jaxpr(
        list(kept), inputs, replaced(jaxpr.outvars), equations, jaxpr.effects, unnamed
    )
    return Opened(general, list(kept.values()), [*lifted.values(), *numbers])


def reads(jaxpr: core.Jaxpr) -> list[bool]:
    """Whether it uses each of its inputs."""
    used = {id(atom) for each in jaxpr.eqns for atom in each.invars} | set(map(id, jaxpr.outvars))
    return [id(each) in used for each in jaxpr.invars]


def source_files(jaxpr: core.Jaxpr) -> set[str]:
    """Those whose code was running as any part of it was traced."""
    found, waiting, seen = set[str](), [jaxpr], set()
    while waiting:
        for each in waiting.pop().eqns:
            if traceback := each.source_info.traceback:
                found |= {code.co_filename for code in traceback.raw_frames()[0]}
            inner = [x for x in core.jaxprs_in_params(each.params) if id(x) not in seen]
            seen |= set(map(id, inner))
            waiting += inner
    return found


def summary(jaxpr: core.Jaxpr, constants: Sequence[Any]) -> Summary:
    """It also traces custom rules of derivatives, which JAX would leave until they are needed."""
    walk = _Walk()
    digest = walk.text((jaxpr, tuple(constants)), _DERIVATIVES)
    return Summary(_hashed(digest.encode()), tuple(walk.callbacks), frozenset(walk.primitives))


class _Walk:
    def __init__(self) -> None:
        self.callbacks: list[object] = []
        self.primitives: set[str] = set()
        self._seen: dict[tuple[int, int], tuple[object, str]] = {}

    def text(self, node: Any, derivatives: int) -> str:
        if isinstance(node, core.Jaxpr):
            if (key := (id(node), derivatives)) not in self._seen:  # held, so that no id recurs
                self._seen[key] = node, self._of_jaxpr(node, derivatives)
            return self._seen[key][1]
        if isinstance(node, core.ClosedJaxpr):
            return self.text((node.jaxpr, node.consts), derivatives)
        if isinstance(node, tuple | list):
            return f"({','.join(self.text(each, derivatives) for each in node)})"
        if isinstance(node, frozenset | set):
            return str(sorted(map(str, node)))
        if isinstance(node, jax.core.Tracer):
            return str(node.aval)
        if hasattr(node, "__array__") and not isinstance(node, type):
            is_key = jnp.issubdtype(node.dtype, jax.dtypes.prng_key)
            with jax.ensure_compile_time_eval():
                array = np.asarray(jax.random.key_data(node) if is_key else node)
            return f"{array.dtype}{array.shape}{_hashed(array.tobytes())}"
        is_code = callable(node) or hasattr(node, "call_wrapped")
        return type(node).__name__ if is_code else re.sub(r" at 0x\w+", "", repr(node))

    def _of_jaxpr(self, jaxpr: Any, derivatives: int) -> str:
        numbers: dict[object, int] = {}

        def names(atoms: Sequence[Any]) -> list[object]:
            return [
                (self.text(atom.val, 0), str(atom.aval))
                if isinstance(atom, core.Literal)
                else numbers.setdefault(atom, len(numbers))
                for atom in atoms
            ]

        inputs = [*jaxpr.constvars, *jaxpr.invars]
        lines: list[object] = [names(inputs), [str(each.aval) for each in inputs]]
        for each in jaxpr.eqns:
            self.primitives.add(name := each.primitive.name)
            settings = sorted(each.params.items())
            if "callback" in each.params:
                self.callbacks.append(each.params["callback"])
            if name == "custom_jvp_call" and derivatives:
                zeros = [False] * (len(each.invars) - each.params["num_consts"])
                rule = each.params["jvp_jaxpr_fun"].call_wrapped(*zeros)
                lines.append(self.text(rule, derivatives - 1))
            lines.append((name, names(each.invars), names(each.outvars)))
            lines.append(self.text(settings, derivatives))
        return _hashed(repr((lines, names(jaxpr.outvars))).encode())


def _hashed(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
