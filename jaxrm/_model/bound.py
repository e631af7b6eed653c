"""`BoundModel`: a demand model on one grid, as functions of one flat vector of standard latents.

That vector, a position, holds the prior's latents, then one for each learnt parameter of the
likelihood, and then, where seasons have levels, one each for the scales of level and drift.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxrm._core import probabilities
from jaxrm._core.arrays import JitInput, Tensor
from jaxrm._core.problem import Observation, Problem
from jaxrm._core.pytrees import Node
from jaxrm._data.rows import EMPTY, Cells, Covariates
from jaxrm._model import probe, standardise
from jaxrm._model.choice import ChoiceLayout
from jaxrm._model.choice_rows import ChoicePredictor, between, with_no_sale
from jaxrm._model.latents import Choices
from jaxrm._model.likelihood import Likelihood, Parameters
from jaxrm._model.linear import LinearPrior
from jaxrm._model.predictor import (
    LinearPredictor,
    Predictor,
    ProductPredictor,
    ProgramPredictor,
    check_size,
)
from jaxrm._model.prior import Conjugacy
from jaxrm._model.program import Program
from jaxrm._model.tails import Latents, Tails

SCALE_PRIORS = {"level_scale": 0.5, "drift_scale": 0.1}  # of half-normals
_PADDING = 8  # a user's linear priors share compiled code if their sizes round up alike


class Elasticity(NamedTuple):
    """A belief that Σ weights · log mean demand is `mean`. With no deviation it is obeyed."""

    mean: float
    deviation: float
    weights: Float[np.ndarray, "T K"]


class Counts(NamedTuple):
    """An `Observation` as the fit reads it, with a last axis over products."""

    cells: Cells
    count: Float[Array, "*N M"]  # type: ignore[assignment]
    censored: Bool[Array, "*N M"] | None
    lost: Bool[Array, "*N M"]  # seen, but impossible under the model


class BoundModel(Node):
    """Make one with `of_program` or `of_matrix`.

    Attributes:
        problem: The grid, with the usual covariates.
        shape: Of mean demand. Its period axis has length 1 if periods are pooled.
        latents: How many the prior has.
        program: The prior's, if its density, sites or discrete latents are needed.
        named: The default prior, if its sites are needed.
        tails: Of the prior's latents. None if none is Student-t.
        origin: Subtracted from covariates, so that float32 keeps their differences.
        off_grid: Whether prices may lie between the grid's.
        start: A position with a finite density.
        learnt_scales: Those of a user's prior, which Laplace draws from their marginal.
        choice: Of the `Logit`, where customers choose.
    """

    problem: Problem
    shape: tuple[int, ...]
    latents: int
    predictor: Predictor
    likelihood: Likelihood
    program: ProgramPredictor | None = None
    named: LinearPrior | None = None
    conjugate: Conjugacy | None = None
    tails: Tails | None = None
    runs_for_density = False
    origin: Mapping[str, Float[JitInput, "..."]] | None = None
    level = drift = off_grid = False
    stated: Elasticity | None = None
    fixed_elasticity: tuple[JitInput, JitInput] | None = None  # and the price that it turns about
    start: Float[JitInput, " N"] | None = None
    learnt_scales: probe.LearntScales | None = None
    choice: ChoiceLayout | None = None

    @classmethod
    def of_program(cls, program: Program, problem: Problem) -> Self:
        layout, predictor = program.layout, ProgramPredictor(program, problem)
        latents = layout.size - len(program.likelihood.learnt)
        weights = layout.tail_weights[:latents]
        return (
            cls()
            .replace(
                problem=problem,
                shape=layout.shape,
                latents=latents,
                predictor=predictor,
                likelihood=program.likelihood,
                program=predictor,
                conjugate=program.conjugate,
                tails=Tails(np.arange(latents), weights) if weights.any() else None,
                runs_for_density=not layout.independent,
            )
            .choosing(layout.choice)
        )

    @classmethod
    def of_matrix(cls, prior: LinearPrior, problem: Problem) -> Self:
        return (
            cls()
            .replace(
                problem=problem,
                shape=problem.shape,
                latents=prior.size,
                predictor=prior.predictor,
                likelihood=prior.likelihood,
                named=prior,
                tails=prior.tails(),
            )
            .choosing(prior.choice)
        )

    def choosing(self, layout: ChoiceLayout | None, **changes: Any) -> Self:
        """With a predictor that turns the prior's `Logit` into the sales of each row."""
        if layout is None:
            return self
        layout = dataclasses.replace(layout, **changes)
        program = self.program and self.program.replace(choice=layout)
        source = program or self.predictor
        source = source.source if isinstance(source, ChoicePredictor) else source
        return self.replace(
            choice=layout, program=program, predictor=ChoicePredictor(source, layout)
        )

    def with_levels(self, level: bool, drift: bool) -> Self:
        """A level scales every slot, so with one a single request is fitted as Poisson counts."""
        exact = self.choice is not None and self.choice.single_request and not (level or drift)
        return self.replace(level=level, drift=drift).choosing(self.choice, multinomial=exact)

    @property
    def slots(self) -> int:
        """In a row: one for each product, and one for no sale if that is counted."""
        return math.prod(self.shape[2:]) + bool(self.choice and self.choice.multinomial)

    def examined(self) -> tuple[Self, str | None]:
        """On the host: a copy that is ready to fit, and why a Gaussian may mislead, if it may."""
        if self.program is None:
            return self, None
        program, cells = self.program.program, math.prod(self.shape)
        check_size(self.size, cells * len(program.layout.combinations))
        start, matrix, caveat = probe.examine(program, self.problem)
        model = self.replace(start=start)
        if self.choice is not None:
            if self.choice.single_request:
                probe.check_chances(program, self.problem)
            return model, caveat
        if matrix is None:
            return model.replace(learnt_scales=probe.learnt_scales(program, self.problem)), caveat
        if self.problem.covariates:  # the matrix is that of their usual values alone
            return model.replace(predictor=self.program.replace(linear=True)), caveat
        basis = matrix.jacobian[: self.latents, :cells].T
        return model.replace(predictor=LinearPredictor(matrix.offset[:cells], basis)), caveat

    def without_sites(self, padded: bool) -> Self:
        """On the host: with no more than a simulation needs, so that more runs share their code."""
        model = self.replace(named=None)
        if self.runs_for_density or not (
            self.program and isinstance(self.predictor, LinearPredictor)
        ):
            return model
        spare = -self.latents % _PADDING * padded
        basis = np.pad(self.predictor.basis, ((0, 0), (0, spare)))
        return model.replace(
            program=None,
            start=None,
            latents=self.latents + spare,
            predictor=self.predictor.replace(basis=basis),
            tails=self.tails and self.tails.extended(self.latents + spare),
        )

    @property
    def has_levels(self) -> bool:
        return self.level or self.drift

    @property
    def parameter_latents(self) -> slice:
        return slice(self.latents, self.latents + len(self.likelihood.learnt))

    @property
    def size(self) -> int:
        return self.parameter_latents.stop + len(SCALE_PRIORS) * self.has_levels

    @property
    def own_shape(self) -> tuple[int, int] | None:
        return self.predictor.own_shape if isinstance(self.predictor, ProductPredictor) else None

    @property
    def combinations(self) -> Int[np.ndarray, "combinations N"] | None:
        """Of the values of the discrete latents, if there are any."""
        if self.program is None or not self.program.program.layout.discrete:
            return None
        return self.program.program.layout.combinations

    def given(self, choices: Choices) -> Self:
        """With the discrete latents held at one of `combinations`."""
        assert self.program is not None
        program = self.program.replace(program=self.program.program.given(choices))
        return self.replace(program=program, predictor=program).choosing(self.choice)

    def parameters(self, latents: Float[Array, " P"]) -> Parameters:
        """The likelihood's, given the latents of those that are learnt."""
        fixed = {name: jnp.asarray(value) for name, value in self.likelihood.fixed.items()}
        return fixed | {name: each.value for name, each in self._learnt(latents).items()}

    def scales(self, latents: Float[Array, " 2"]) -> Float[Array, " 2"]:
        """Of level and drift. Standard normal latents make them exactly half-normal."""
        half_normal = probabilities.half_normal(latents.clip(-5, 10))
        return half_normal * np.array([*SCALE_PRIORS.values()]) * np.array([self.level, self.drift])

    def log_prior(self, position: Latents) -> Float[Array, ""]:
        rest = self.log_prior_beyond_tails(position) if self.has_more_than_tails else 0
        return self._log_tails(position) + rest

    @property
    def has_more_than_tails(self) -> bool:
        """Whether the latents are anything but normal or Student-t before any data."""
        normal = all(standardise.is_gaussian(site) for site in self._parameter_sites().values())
        return self.runs_for_density or self.stated is not None or not normal

    def log_prior_beyond_tails(self, position: Latents) -> Float[Array, ""]:
        if self.runs_for_density:
            assert self.program is not None
            own = position[: self.parameter_latents.stop]
            total = self.program.run(own, self.usual).log_density - self._log_tails(own)
        else:
            own = position[self.parameter_latents]
            total = own @ own / 2 + sum(each.log_density for each in self._learnt(own).values())
        if self.stated is None:
            return total
        linked = self.predictor.linked(position, self.usual, None).reshape(self.shape)
        error = (self.stated.weights * linked).sum() - self.stated.mean
        return total - (error / self.stated.deviation) ** 2 / 2

    def sites(self, position: Latents) -> dict[str, Array]:
        if self.program is not None:
            sites = self.program.run(position, self.usual).sites
        else:
            sites = self.named.values(position) if self.named else {}
            learnt = self._learnt(position[self.parameter_latents])
            sites |= {f"demand_{name}": each.value for name, each in learnt.items()}
        if self.has_levels:
            scales = zip(SCALE_PRIORS, self.scales(position[-2:]), strict=True)
            sites |= dict(x for x, on in zip(scales, (self.level, self.drift), strict=True) if on)
        return sites

    @property
    def usual(self) -> Covariates:
        return self.centred(self.problem.covariates)

    def centred(self, covariates: Covariates) -> Covariates:
        if self.origin is None:
            return covariates
        return {name: values - self.origin[name] for name, values in covariates.items()}

    def known(self, given: Mapping[str, ArrayLike], required: bool) -> Covariates:
        """One season's covariates. Unless they are `required`, missing ones are as usual."""
        found = {}
        for name, usual in self.problem.covariates.items():
            if required and name not in given:
                raise ValueError(
                    f"the model uses the covariate {name!r}, which this season's problem lacks; "
                    f"it has: {', '.join(given) or 'none'}"
                )
            value = given.get(name, usual)
            found[name] = (jnp if isinstance(value, jax.Array) else np).asarray(value, float)
            if found[name].shape != usual.shape:
                raise ValueError(
                    f"the covariate {name!r} must have shape {usual.shape}, as in other seasons, "
                    f"not {found[name].shape}"
                )
        return self.centred(found)

    def between(self, period: Tensor, price: Tensor) -> Cells:
        """Where any prices of one product lie on the grid. NumPy arguments give NumPy results."""
        shift = 0 * (period + price)
        if self.fixed_elasticity is not None:
            elasticity, usual = self.fixed_elasticity
            xp = jnp if isinstance(price + usual, jax.Array) else np
            price, shift = usual + shift, shift + elasticity * xp.log(price.clip(1e-30) / usual)
        cells = Cells.between(self.problem.prices, self.shape[0], period, price)
        return cells._replace(shift=shift)  # type: ignore[arg-type]

    def counts(self, seen: Observation, prices: Tensor, censoring: bool) -> Counts:
        """`seen` is one row in compiled code, or many on the host, and `prices` its ladder."""
        xp = jnp if any(isinstance(x, jax.Array) for x in (*seen, prices)) else np
        (pooled, offers), products = self.shape[:2], math.prod(self.shape[2:])
        period = xp.asarray(seen.period)[..., None]
        rows = period.shape[:-1]
        offer = xp.reshape(seen.offer, (*rows, math.prod(xp.shape(seen.offer)[len(rows) :])))
        count, censored = (xp.reshape(x, (*rows, products)) for x in (seen.demand, seen.censored))
        censored = censored & ~xp.asarray(self.likelihood.is_exact_at(count))
        if self.choice is not None and self.choice.single_request:
            censored = censored & (count == 0)
        informative = (offer >= 0) & ~(censored & (count == 0))  # "at least 0" says nothing
        possible = (count >= 0) & (count <= self.likelihood.largest_count) & (censoring | ~censored)
        if self.off_grid and self.choice is not None:
            on_ladder = xp.asarray(prices)[offer, xp.arange(products)]
            price = on_ladder if seen.price is None else xp.asarray(seen.price)
            cells = between(self.problem.prices, pooled, period, price)
        elif self.off_grid:
            price = xp.asarray(prices)[offer] if seen.price is None else xp.asarray(seen.price)
            cells = self.between(period, xp.reshape(price, period.shape) * 1.0)
        else:
            start = (xp.minimum(period, pooled) - 1) * offers + offer
            cells = Cells(start * products + xp.arange(products))
        if seen.exposure is not None:
            exposure = xp.broadcast_to(xp.asarray(seen.exposure).T, count.T.shape).T
            informative &= exposure > 0
            shift = xp.log(xp.where(exposure > 0, exposure, 1.0))
            cells = cells._replace(shift=shift if cells.shift is None else cells.shift + shift)
        cells = cells._replace(index=xp.where(informative & possible, cells.index, EMPTY))
        held = xp.where(possible, count, 0).astype(float)
        if self.choice is not None and self.choice.multinomial:
            customers = 1 if seen.exposure is None else exposure[..., :1]
            cells, held, lost = with_no_sale(self.choice, cells, held, customers)
            return Counts._make((cells, held, None, lost))
        if self.choice is not None and censoring:
            cells = cells._replace(sold_out_at=held * censored)
        return Counts(cells, held, censored if censoring else None, informative & ~possible)

    def _parameter_sites(self) -> dict[str, dict]:
        return {name: {"fn": x, "scale": None} for name, x in self.likelihood.learnt.items()}

    def _learnt(self, latents: Float[Array, " P"]) -> dict[str, standardise.SiteValue]:
        sites = enumerate(self._parameter_sites().items())
        return {name: standardise.site_value(site, latents[at]) for at, (name, site) in sites}

    def _log_tails(self, position: Latents) -> Float[Array, ""]:
        if self.tails is None:
            return -(position @ position) / 2
        normal = position[self.latents :]
        return self.tails.log_density(position[: self.latents]) - normal @ normal / 2
