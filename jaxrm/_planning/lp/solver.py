"""The one module that imports jaxopt, and the two things that every solver here takes from it."""

import dataclasses
import functools
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxrm._core import loops

with warnings.catch_warnings():
    # jaxopt announces on import that it is no longer maintained.
    warnings.simplefilter("ignore", DeprecationWarning)
    from jaxopt.base import IterativeSolver, OptStep
    from jaxopt.implicit_diff import root_jvp

__all__ = ["OptStep", "Solver", "implicit_root"]


@dataclasses.dataclass(eq=False)
class Solver(IterativeSolver):
    """Repeats `update` while `state.error > tol`. Derivatives come from `implicit_root`."""

    maxiter: int
    tol: float = 0.0
    implicit_diff: bool = False
    jit: bool = False
    unroll: bool = False
    usual_steps: int | None = None  # see `loops.while_loop`

    def run(self, init_params: PyTree[Array], *args: PyTree[Array]) -> OptStep:
        """As jaxopt's `run`, which peels off the first step and so compiles `update` twice."""
        first = OptStep(init_params, self.init_state(init_params, *args))
        return loops.while_loop(
            lambda loop: (loop[0] < self.maxiter) & (loop[1].state.error > self.tol),
            lambda loop: (loop[0] + 1, self.update(*loop[1], *args)),
            (0, first),
            self.usual_steps,
        )[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit_root(
    residual: Callable[..., Float[Array, " N"]],
    root: Float[Array, " N"],
    args: tuple[PyTree[Array], ...],
) -> Float[Array, " N"]:
    """Return `root`, with the derivatives in `args` that keep `residual(root, *args)` at zero.

    `args` holds floats only. jaxopt's `custom_root` is reverse-mode only; its `root_jvp`, with
    a direct solve, serves both modes. At a tie the equations are singular, and the solve gives
    the smallest change that fits them best.
    """
    return root


@implicit_root.defjvp
def _implicit_root_jvp(
    residual: Callable[..., Float[Array, " N"]],
    primals: tuple[PyTree[Array], ...],
    tangents: tuple[PyTree[Array], ...],
) -> tuple[Float[Array, " N"], Float[Array, " N"]]:
    root, args = implicit_root(residual, *primals), primals[1]

    def solve(matvec: Callable[[Array], Array], rhs: Float[Array, " N"]) -> Float[Array, " N"]:
        matrix = jax.vmap(matvec, out_axes=1)(jnp.eye(root.size, dtype=root.dtype))
        if root.size == 1:
            return jnp.where(matrix[0] == 0, 0, rhs / jnp.where(matrix[0] == 0, 1, matrix[0]))
        diagonal = abs(jnp.diag(matrix))
        scale = (diagonal > 0) / jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1))
        inverse = jnp.linalg.pinv(scale[:, None] * matrix * scale, 8 * jnp.finfo(root.dtype).eps)
        return scale * (inverse * (scale * rhs)).sum(axis=1)

    return root, root_jvp(residual, root, args, tangents[1], solve)
