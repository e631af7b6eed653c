"""Keep batched linear algebra from deadlocking XLA's thread pool on a CPU.

jaxlib splits a batch of matrices over that pool and blocks until the pieces finish. If every thread
of the pool does so at once, as happens with one block of trials per core, none is left to do the
work. One matrix at a time never uses the pool. The change is made to the traced program, so that
it also reaches users' priors and the solves that differentiating them adds.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
from jax.extend import core

_Result = TypeVar("_Result")
_PRIMITIVES = frozenset(
    {
        "cholesky",
        "triangular_solve",
        "eigh",
        "eig",
        "lu",
        "svd",
        "qr",
        "geqrf",
        "householder_product",
    }
)


def one_matrix_at_a_time(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """`function` of pytrees of arrays, with a loop in place of each batched LAPACK call."""
    return _rewritten(function) if can_rewrite() else function


@functools.cache
def can_rewrite() -> bool:
    """If not, the caller must run one program at a time, which leaves the pool a free thread."""
    matrices = jax.ShapeDtypeStruct((5, 2, 2), "float32")
    try:
        return "scan" in str(jax.make_jaxpr(_rewritten(jax.lax.linalg.cholesky))(matrices))
    except (AttributeError, TypeError, ValueError):
        return False


def _rewritten(function: Callable[..., _Result]) -> Callable[..., _Result]:
    def rewritten(*args: object) -> _Result:
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        outputs = core.jaxpr_as_fun(_rewrite(program))(*jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return rewritten


def _rewrite(node: Any) -> Any:
    """A jaxpr, or a parameter that may hold some. Unchanged parts keep their identity."""
    if isinstance(node, tuple):  # a linear solve keeps its jaxprs in a named one
        parts = tuple(map(_rewrite, node))
        return node if _same(parts, node) else getattr(node, "_make", tuple)(parts)
    if isinstance(node, core.Jaxpr):
        equations = [_rewrite_equation(each) for each in node.eqns]
        return node if _same(equations, node.eqns) else node.replace(eqns=equations)
    if isinstance(node, core.ClosedJaxpr):
        inner = _rewrite(node.jaxpr)
        return node if inner is node.jaxpr else core.ClosedJaxpr(inner, node.consts)
    return node


def _same(new: Iterable[object], old: Iterable[object]) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))


def _rewrite_equation(equation: core.JaxprEqn) -> core.JaxprEqn:
    if equation.primitive.name not in _PRIMITIVES:
        params = {name: _rewrite(value) for name, value in equation.params.items()}
        unchanged = _same(params.values(), equation.params.values())
        return equation if unchanged else equation.replace(params=params)
    inputs: list[Any] = [each.aval for each in equation.invars]
    if inputs[0].ndim == 2:
        return equation
    looped: Callable[..., object] = functools.partial(equation.primitive.bind, **equation.params)
    for _ in range(inputs[0].ndim - 2):
        looped = functools.partial(_map, looped)
    (call,) = jax.make_jaxpr(jax.jit(looped))(*inputs).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _map(function: Callable[..., _Result], *batches: jax.Array) -> _Result:
    return jax.lax.map(lambda each: function(*each), batches)
