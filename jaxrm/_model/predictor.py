"""A prior as a fit of rows sees it: the linked mean at any cells of any season, and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpyro.distributions.transforms import biject_to

from jaxrm._core.arrays import JitInput
from jaxrm._core.problem import Problem, updated
from jaxrm._core.pytrees import Node
from jaxrm._data.rows import Cells, Covariates
from jaxrm._model.likelihood import Parameters
from jaxrm._model.program import Latents, Outputs, Program
from jaxrm.priors._seasonal import LinearPrior

Factor = Float[Array, "D D"]  # of a covariance; Jacobians are taken along its columns
Unconstrained = Float[Array, " P"]  # the likelihood's learnt parameters


class Predictor(Node):
    """Any program. It runs once for all seasons or, if it takes covariates, once for each.

    Attributes:
        problem: What the prior sees in every season, but for the covariates. Its own are the
            usual ones. A season's stock therefore never moves the prior.
        start: Float[JitInput, " D"] with a finite density.
        linear: Whether the linked mean is linear in the latents.
        parts: By name, the latents that share a prior scale which the fit learns.
    """

    parts: dict[str, Bool[np.ndarray, " D"]]

    def __init__(
        self, program: Program, problem: Problem, start: Float[JitInput, " D"], linear: bool
    ) -> None:
        self.program, self.problem, self.start, self.linear = program, problem, start, linear
        self.parts = {}

    @property
    def size(self) -> int:
        return self.program.layout.size

    def outputs(self, latents: Latents, covariates: Covariates) -> Outputs:
        problem = updated(self.problem, covariates=covariates)
        return self.program.encode(self.program.run(problem, latents).result)

    def linked(self, latents: Latents, covariates: Covariates, cells: Cells) -> Float[Array, " L"]:
        return cells.take(self.outputs(latents, covariates)[: self.program.layout.cells])

    def prior(self, latents: Latents) -> tuple[Float[Array, ""], Unconstrained]:
        """The log prior density, with every part of size 1, and the likelihood's parameters."""
        run = self.program.run(self.problem, latents)
        return run.log_density, self.program.encode(run.result)[self.program.layout.cells :]

    def parameters(self, unconstrained: Unconstrained) -> Parameters:
        likelihood = self.program.likelihood
        return likelihood.fixed | {
            name: biject_to(prior.support)(unconstrained[index])
            for index, (name, prior) in enumerate(likelihood.learnt.items())
        }

    def sites(self, latents: Latents) -> dict[str, Array]:
        return self.program.run(self.problem, latents).sites

    def tabulate(self, latents: Latents, factor: Factor) -> Float[Array, "..."]:
        """The work of `expand` that all seasons share."""
        return latents if self.problem.covariates else self._table(latents, factor, {})

    def expand(
        self, table: Float[Array, "..."], factor: Factor, covariates: Covariates, cells: Cells
    ) -> Float[Array, "L 1+D"]:
        """The linked mean at some cells of one season, beside its Jacobian."""
        return cells.take(self._table(table, factor, covariates) if covariates else table)

    def expand_cost(self, width: int) -> int:
        """Roughly the numbers that `expand` holds for so many cells."""
        return self.size * (width + bool(self.problem.covariates) * self.program.layout.cells)

    def _table(
        self, latents: Latents, factor: Factor, covariates: Covariates
    ) -> Float[Array, "C 1+D"]:
        def along(column: Latents) -> tuple[Outputs, Outputs]:
            return jax.jvp(lambda at: self.outputs(at, covariates), (latents,), (column,))

        outputs, jacobian = jax.vmap(along, in_axes=1, out_axes=(None, 1))(factor)
        return jnp.column_stack([outputs, jacobian])[: self.program.layout.cells]


class LinearPredictor(Predictor):
    """The default prior. Its matrix gives a row's Jacobian without the rest of the grid."""

    def __init__(self, program: Program, problem: Problem) -> None:
        super().__init__(program, problem, np.zeros(program.layout.size), linear=True)
        parts = [site.part for site in self.matrix.sites for _ in range(site.size)]
        parts += [None] * len(program.likelihood.learnt)
        self.parts = {name: np.array(parts) == name for name in sorted(filter(None, set(parts)))}

    @property
    def matrix(self) -> LinearPrior:
        assert isinstance(self.program.prior, LinearPrior)
        return self.program.prior

    def outputs(self, latents: Latents, covariates: Covariates) -> Outputs:
        shared = self.matrix.basis.shape[1]
        features = self.matrix.features(covariates, Cells(jnp.arange(self.program.layout.cells)))
        linked = self.matrix.offset + self.matrix.basis @ latents[:shared]
        linked += features @ latents[shared : self.matrix.size]
        return jnp.concatenate([linked, self.prior(latents)[1]])

    def linked(self, latents: Latents, covariates: Covariates, cells: Cells) -> Float[Array, " L"]:
        return self.matrix.linked(latents, covariates, cells)

    def sites(self, latents: Latents) -> dict[str, Array]:
        """Covariates' effects are per unit. The other terms stay standard normal weights."""
        sites = super().sites(latents)
        sites["weights"] = latents[: self.matrix.basis.shape[1]]
        for effect in self.matrix.effects():
            values = latents[effect.latents] * effect.scale
            shape = self.problem.covariates[effect.covariate].shape[-1:]
            sites[f"{effect.covariate}_on_{effect.on}"] = values.reshape(shape)
        return sites

    def tabulate(self, latents: Latents, factor: Factor) -> Float[Array, "..."]:
        """Each cell's row without covariates, and then what each feature adds."""
        both, shared = jnp.column_stack([latents, factor]), self.matrix.basis.shape[1]
        fixed = (self.matrix.basis @ both[:shared]).at[:, 0].add(self.matrix.offset)
        return jnp.vstack([fixed, both[shared : self.matrix.size]])

    def expand(
        self, table: Float[Array, "..."], factor: Factor, covariates: Covariates, cells: Cells
    ) -> Float[Array, "L 1+D"]:
        added = self.matrix.features(covariates, cells) @ table[self.program.layout.cells :]
        return cells.take(table) + added

    def expand_cost(self, width: int) -> int:
        return self.size * width
