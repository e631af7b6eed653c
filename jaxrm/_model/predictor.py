"""A prior as the fit sees it: the linked mean at any cells of any season, and its derivatives.

A position holds the prior's latents first. Predictors ignore what follows them.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrm._core import kernels
from jaxrm._core.arrays import JitInput
from jaxrm._core.problem import Problem, updated
from jaxrm._core.pytrees import Node
from jaxrm._data.rows import Cells, Covariates, take
from jaxrm._model.choice import ChoiceLayout
from jaxrm._model.latents import ProgramRun
from jaxrm._model.program import Latents, Program
from jaxrm._model.standardise import PartialCentring

MAX_LATENTS = 3000
MAX_JACOBIAN = 10**8  # latents × cells

Directions = Float[Array, "D X"]
Slopes = Callable[[Covariates, Cells | None], Float[Array, "W X"]]


def check_size(latents: int, cells: int) -> None:
    if latents > MAX_LATENTS or latents * cells > MAX_JACOBIAN:
        raise ValueError(
            f"inference is limited to {MAX_LATENTS:,} latents and {MAX_JACOBIAN:,} latents × "
            f"cells, and this model has {latents:,} on {cells:,} cells; use a prior with fewer"
        )


class Predictor(Node):
    """In every method, `cells` of None stands for the whole grid.

    Attributes:
        linear: Whether the linked mean is linear in the latents.
    """

    linear = False

    def linked(
        self, position: Latents, covariates: Covariates, cells: Cells | None
    ) -> Float[Array, " W"]:
        raise NotImplementedError

    def along(self, position: Latents, directions: Directions) -> Slopes:
        """The derivatives of `linked` along some directions. What seasons share is done here."""
        raise NotImplementedError

    def jacobian(
        self, position: Latents, covariates: Covariates, cells: Cells
    ) -> Float[Array, "W D"]:
        """At a few cells."""
        return jax.jacrev(self.linked)(position, covariates, cells)

    def cells_visited(self, width: int) -> int:
        """The cells that are worked out for a block of this width, which bounds its memory."""
        return width


class ProgramPredictor(Predictor):
    """Any program. It runs once for all seasons or, if it takes covariates, once for each block.

    It always sees the problem that it was bound to, so a season's own stock never moves a prior.
    """

    choice: ChoiceLayout | None = None  # with which it gives a `Logit` as one vector

    def __init__(self, program: Program, problem: Problem) -> None:
        self.program, self.problem = program, problem

    def run(
        self, position: Latents, covariates: Covariates, centring: PartialCentring | None = None
    ) -> ProgramRun:
        problem = updated(self.problem, covariates=covariates)
        return self.program.run(problem, position[: self.program.layout.size], centring)

    def linked(
        self, position: Latents, covariates: Covariates, cells: Cells | None
    ) -> Float[Array, " W"]:
        found = self.run(position, covariates).result
        if self.choice is not None and found.choice is not None:
            return take(self.choice.encode(found.choice), cells)
        return take(self.program.likelihood.link(found.mean).ravel(), cells)

    def along(self, position: Latents, directions: Directions) -> Slopes:
        def table(covariates: Covariates) -> Float[Array, "C X"]:
            return jax.jacfwd(self.linked)(position, covariates, None) @ directions

        if self.problem.covariates:
            return lambda covariates, cells: take(table(covariates), cells)
        shared = table({})
        return lambda _, cells: take(shared, cells)

    def cells_visited(self, width: int) -> int:
        return width + bool(self.problem.covariates) * self.program.layout.cells


class CovariateColumns(NamedTuple):
    """The columns that covariates add to a matrix: each of theirs, times each of some shapes."""

    shapes: Float[JitInput, "C H"]
    scales: dict[str, Float[JitInput, " n"]]  # which divide the covariates

    def at(self, covariates: Covariates, cells: Cells | None) -> Float[Array, "W E"]:
        shapes, columns = take(self.shapes, cells), []
        index = np.arange(len(shapes)) if cells is None else jnp.maximum(cells.index, 0)
        for name, scale in sorted(self.scales.items()):
            values = jnp.asarray(covariates[name] / scale)
            if values.ndim == 2:
                values = values[index // (len(self.shapes) // len(values))]
            columns.append(jnp.broadcast_to(values, (len(shapes), len(scale))))
        return (shapes[:, :, None] * jnp.hstack(columns)[:, None]).reshape(len(shapes), -1)


class LinearPredictor(Predictor):
    """A matrix, which gives a row's derivatives without the rest of the grid."""

    linear = True

    def __init__(
        self,
        offset: Float[JitInput, " C"],
        basis: Float[JitInput, "C F"],
        columns: CovariateColumns | None = None,
    ) -> None:
        self.offset, self.basis, self.columns = offset, basis, columns

    def features(self, covariates: Covariates, cells: Cells | None) -> Float[Array, "W F+E"]:
        basis = take(self.basis, cells)
        if self.columns is None:
            return basis
        return jnp.hstack([basis, self.columns.at(covariates, cells)])

    def linked(
        self, position: Latents, covariates: Covariates, cells: Cells | None
    ) -> Float[Array, " W"]:
        if cells is None:  # in this order, `vmap` transposes nothing
            fixed = jnp.inner(position[: self.basis.shape[1]], self.basis)
        else:
            fixed = kernels.times_first(take(self.basis, cells), position)
        return take(self.offset, cells) + fixed + self._by_covariates(position, covariates, cells)

    def along(self, position: Latents, directions: Directions) -> Slopes:
        table = self.basis @ directions[: self.basis.shape[1]]
        return lambda known, cells: (
            take(table, cells) + self._by_covariates(directions, known, cells)
        )

    def jacobian(
        self, position: Latents, covariates: Covariates, cells: Cells
    ) -> Float[Array, "W D"]:
        features = self.features(covariates, cells)
        return jnp.pad(features, ((0, 0), (0, len(position) - features.shape[1])))

    def _by_covariates(
        self, latents: Float[Array, "D *X"], covariates: Covariates, cells: Cells | None
    ) -> Float[Array, "W *X"] | float:
        if self.columns is None:
            return 0.0
        columns, first = self.columns.at(covariates, cells), self.basis.shape[1]
        return columns @ latents[first : first + columns.shape[1]]


class ProductPredictor(Predictor):
    """Each product weights the same F features of its own cells, and like products weight alike.

        weights[m] = own[m] + Σ_a traits[m, a] · shared[a]

    A position holds `own`, [M, F], and then `shared`, [A, F]. Given those, products are
    independent, so a fit takes time in proportion to their number.
    """

    linear = True

    def __init__(self, matrix: LinearPredictor, traits: Float[JitInput, "M A"], size: int) -> None:
        self.matrix, self.traits, self.own_shape = matrix, traits, (len(traits), size)

    def loadings(self, shared: int) -> Float[Array, "M F shared"]:
        """How the weights move with the latents that follow `own`, of which there are `shared`."""
        products, size = self.own_shape
        each = jnp.einsum("ma,fg->mfag", self.traits, jnp.eye(size)).reshape(products, size, -1)
        return jnp.pad(each, ((0, 0), (0, 0), (0, shared - each.shape[-1])))

    def features(self, covariates: Covariates, cells: Cells | None) -> Float[Array, "L M F"]:
        """The derivatives of each product's linked mean in its own weights."""
        return self.matrix.features(covariates, cells).reshape(-1, *self.own_shape)

    def linked(
        self, position: Latents, covariates: Covariates, cells: Cells | None
    ) -> Float[Array, " W"]:
        own, size = math.prod(self.own_shape), self.own_shape[1]
        shared = position[own : own + self.traits.shape[1] * size].reshape(-1, size)
        weights = position[:own].reshape(self.own_shape) + self.traits @ shared
        added = (self.features(covariates, cells) * weights).sum(axis=-1)
        return take(self.matrix.offset, cells) + added.ravel()

    def along(self, position: Latents, directions: Directions) -> Slopes:
        def slopes(covariates: Covariates, cells: Cells | None) -> Float[Array, "W X"]:
            change = jax.linearize(lambda at: self.linked(at, covariates, cells), position)[1]
            return jax.vmap(change, 1, 1)(directions)

        return slopes
