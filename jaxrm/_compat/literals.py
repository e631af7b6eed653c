"""Trace a function so that the numbers written in it become arguments."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core


class Lifted(NamedTuple):
    """A function of arrays, without its constants.

    Attributes:
        call: (constants, arguments) -> the function's result.
        reads: Whether it reads each argument.
    """

    call: Callable[[Sequence[Any], Sequence[Any]], Any]
    constants: list[np.ndarray]
    reads: list[bool]


def lift(function: Callable[..., Any], *arguments: jax.ShapeDtypeStruct) -> Lifted | None:
    """None if this JAX, or a constant of this function, does not allow it.

    Whole numbers, and the numbers inside a loop or a jitted call, stay where they are.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    try:
        return _lifted(closed, jax.tree.structure(shapes))
    except (AttributeError, AssertionError, TypeError, ValueError):
        return None


def _lifted(closed: Any, structure: jax.tree_util.PyTreeDef) -> Lifted:
    def is_number(atom: Any) -> bool:
        return isinstance(atom, core.Literal) and np.asarray(atom.val).dtype.kind == "f"

    jaxpr = closed.jaxpr
    atoms = [*(atom for each in jaxpr.eqns for atom in each.invars), *jaxpr.outvars]
    numbers = [np.asarray(atom.val, atom.aval.dtype) for atom in atoms if is_number(atom)]
    constants = [*map(np.array, closed.consts), *numbers]
    variables = jax.make_jaxpr(lambda *_: ())(*numbers).jaxpr.invars
    spare = iter(variables)

    def replaced(atoms: Sequence[Any]) -> list[Any]:
        return [next(spare) if is_number(atom) else atom for atom in atoms]

    inputs = [*jaxpr.constvars, *variables, *jaxpr.invars]
    equations = [each.replace(invars=replaced(each.invars)) for each in jaxpr.eqns]
    template = jax.make_jaxpr(lambda *_: [np.zeros(())] * len(jaxpr.outvars))(*[0] * len(inputs))
    general = core.Jaxpr(
        (), inputs, replaced(jaxpr.outvars), equations, jaxpr.effects, template.jaxpr.debug_info
    )

    def call(constants: Sequence[Any], arguments: Sequence[Any]) -> Any:
        results = jax.core.eval_jaxpr(general, (), *constants, *arguments)
        return jax.tree.unflatten(structure, results)

    read = set(map(id, atoms))
    return Lifted(call, constants, [id(each) in read for each in jaxpr.invars])
