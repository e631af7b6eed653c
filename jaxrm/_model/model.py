"""`DemandModel`: a prior joined to a likelihood."""

import copy
from collections.abc import Callable, Collection

import jax
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrm import likelihoods, priors
from jaxrm._core import checks
from jaxrm._core.choice import Logit
from jaxrm._core.compiling import cached_jit
from jaxrm._core.problem import Problem, updated, with_true_demand
from jaxrm._core.tracing import afresh, is_sealed
from jaxrm._model.bound import BoundModel, Elasticity
from jaxrm._model.covariates import Samples, by_column, named_by
from jaxrm._model.families import Binomial, NegativeBinomial, Poisson
from jaxrm._model.history import History
from jaxrm._model.likelihood import Likelihood
from jaxrm._model.linear import MatrixPrior
from jaxrm._model.mistakes import NEEDS_NUMBERS
from jaxrm._model.prior import Prior, UserPrior
from jaxrm._model.program import Program
from jaxrm._model.traced import TracedProgram


class DemandModel:
    """What the seller believes about demand before any sales.

    With no arguments this is the default model: `priors.trend_with_residual()` and a negative
    binomial whose dispersion is learnt. It needs no tuning and is free of units. Where seasons
    differ it also has a level and a drift, and uses whichever covariates there are.

    Args:
        prior: One of `jaxrm.priors`, or a numpyro program that takes the problem and returns mean
            demand with the shape of `problem.grid()`. A period axis of length 1 pools the periods.
            It is given the covariates that it names, as keyword arguments. Where customers
            choose, it returns a `Logit`; the default there is `priors.substitutes()`.
        likelihood: One of `jaxrm.likelihoods`. With a prior of your choice it defaults to Poisson.
        level: Whether each season adds a hidden level of its own to log demand (to the logit, if
            demand is bounded). Its scale is learnt. Default: on for a sales file, and for the
            default prior in a market whose seasons differ.
        drift: Whether that level also follows a random walk from season to season. Default: on for
            the default prior, in a sales file or in a market whose seasons differ.

    Example:
        >>> DemandModel(priors.independent_gamma(shape=10, rate=1))
        DemandModel(independent_gamma(shape=10, rate=1, pooled=False), poisson())
    """

    def __init__(
        self,
        prior: Callable[..., Array | Logit] | None = None,
        likelihood: Likelihood | None = None,
        *,
        level: bool | None = None,
        drift: bool | None = None,
    ) -> None:
        self.is_default = prior is None
        self.level = None if level is None else checks.flag("level", level)
        self.drift = None if drift is None else checks.flag("drift", drift)
        if likelihood is None and prior is None:
            likelihood = likelihoods.negative_binomial(dist.LogNormal(3.0, 2.0))
        prior = priors.trend_with_residual() if prior is None else prior
        likelihood = likelihoods.poisson() if likelihood is None else likelihood
        for name in priors.__all__:
            if prior is getattr(priors, name):
                raise ValueError(f"call the prior to make it: priors.{name}()")
        if isinstance(prior, dist.Distribution):
            raise ValueError("prior must be a function of the problem, not a distribution")
        self.prior: Callable[..., Array | Logit] = prior
        checks.instance("prior", prior, Callable, "a function of the problem")
        self.likelihood = checks.instance(
            "likelihood", likelihood, Likelihood, "made by jaxrm.likelihoods, like poisson()"
        )

    def __repr__(self) -> str:
        parts = [getattr(self.prior, "__name__", self.prior), self.likelihood]
        flags = {"level": self.level, "drift": self.drift}
        parts += [f"{name}={value}" for name, value in flags.items() if value is not None]
        return f"DemandModel({', '.join(map(str, parts))})"

    def level_and_drift(self, seasons_differ: bool) -> tuple[bool, bool]:
        """Whether each is on."""
        usual = self.is_default and seasons_differ
        return (
            usual if self.level is None else self.level,
            usual if self.drift is None else self.drift,
        )

    def with_seasons(self, *, level: bool, drift: bool) -> "DemandModel":
        """A copy that has these settings wherever it had left them out."""
        model = copy.copy(self)
        model.level = level if self.level is None else self.level
        model.drift = drift if self.drift is None else self.drift
        return model

    def covariates_used(self, available: Collection[str]) -> tuple[str, ...]:
        if isinstance(self.prior, Prior):
            return tuple(sorted(available)) if self.is_default else ()
        return named_by(self.prior, available)

    def bind(self, problem: Problem) -> Program:
        """The model on this grid, as its code stands now. Later edits do not reach the result."""
        likelihood = self.likelihood.frozen()
        if isinstance(self.prior, Prior):
            prior, conjugate = self.prior.build(problem, likelihood)
            program = Program(prior, likelihood, problem, conjugate)
            return program if is_sealed(program) else TracedProgram(program, problem)
        names = self.covariates_used(problem.covariates)
        try:
            with afresh():
                return TracedProgram(self._bind_function(names, likelihood, problem), problem)
        except ValueError as error:
            cause = error.__cause__
            if isinstance(cause, KeyError) and "covariates" in str(error):
                raise ValueError(
                    f"the prior reads the covariate {cause} from the problem; name it as an "
                    f"argument instead: def prior(problem, {cause.args[0]})"
                ) from None
            if not (
                names and isinstance(cause, (*NEEDS_NUMBERS, TypeError, ValueError, IndexError))
            ):
                raise
            shapes = ", ".join(f"{name!r} {np.shape(problem.covariates[name])}" for name in names)
            raise ValueError(
                f"the prior failed on its covariates, which are traced arrays of floats with the "
                f"shapes {shapes}: {error}"
            ) from cause

    def _bind_function(
        self, names: tuple[str, ...], likelihood: Likelihood, problem: Problem
    ) -> Program:
        try:
            return Program(UserPrior(self.prior, names), likelihood, problem, None)
        except ValueError as error:
            if not isinstance(error.__cause__, NEEDS_NUMBERS):
                raise
        # It may use prices or stock in Python.
        return Program(UserPrior(self.prior, names, problem), likelihood, problem, None)


def bound_model(
    model: DemandModel,
    problem: Problem,
    samples: Samples,
    free_elasticity: bool = False,
    substitutes: bool = False,
    single_request: bool = False,
) -> BoundModel:
    """On the host. `samples` are the covariates of some typical seasons."""
    if model.is_default and substitutes:
        model = copy.copy(model)
        model.prior = priors.substitutes()
        if single_request:  # one customer cannot be overdispersed
            model.likelihood = likelihoods.poisson()
    bound = _bound(model, problem, samples, free_elasticity)
    allowed = Poisson if single_request else Poisson | NegativeBinomial
    if bound.choice is not None and not isinstance(model.likelihood, allowed):
        raise ValueError(
            f"a Logit cannot be fitted with {model.likelihood}; leave out the likelihood or, "
            "unless single_request is set, use negative_binomial"
        )
    return bound.choosing(bound.choice, single_request=single_request)


def _bound(
    model: DemandModel, problem: Problem, samples: Samples, free_elasticity: bool
) -> BoundModel:
    samples = {name: np.asarray(samples[name], float) for name in model.covariates_used(samples)}
    usual = {name: values.mean(axis=0) for name, values in samples.items()}
    problem = updated(with_true_demand(problem, None), covariates=usual)
    if not isinstance(model.prior, MatrixPrior):
        return BoundModel.of_program(model.bind(problem), problem)
    prior = model.prior.matrix(problem, model.likelihood.frozen(), samples, free_elasticity)
    origin = {
        name: by_column(values).mean(axis=0).astype(np.float32).reshape(values.shape[1:][-1:])
        for name, values in samples.items()
    }
    return BoundModel.of_matrix(prior, problem).replace(origin=origin)


def prior_draws(model: BoundModel, count: int) -> Float[np.ndarray, "count T K *M"]:
    """Draws of mean demand before any data, in a season of usual covariates."""
    keys, problem = jax.random.split(jax.random.key(0), count), model.problem
    means = _means(prior_program(model), updated(problem, covariates=model.usual), keys)
    return np.broadcast_to(means, (count, *problem.shape))


def prior_program(model: BoundModel) -> Program:
    if model.program is not None:
        return model.program.program
    assert model.named is not None
    problem = updated(model.problem, covariates=model.usual)
    return Program(model.named, model.likelihood, problem, None)


@cached_jit
def _means(program: Program, problem: Problem, keys: PRNGKeyArray) -> Float[Array, "count P K *M"]:
    return jax.lax.map(lambda key: program.sample(problem, key).mean, keys)


class Fitted:
    """A model, as its code stands now, with data. A policy given one starts from what they say.

    Args:
        model: It uses the history's covariates or, if that has no seasons, the problem's.
        problem: The grid. For a history of any prices, its own must rise.
        history: What was seen.
        elasticity: A stated belief, for a history of any prices.
        single_request: Whether a row had at most one customer, who chose among the products.
    """

    def __init__(
        self,
        model: DemandModel,
        problem: Problem,
        history: History,
        elasticity: Elasticity | None = None,
        single_request: bool = False,
    ) -> None:
        self.model, self.problem, self.history = model, problem, history
        samples = {name: np.asarray(value)[None] for name, value in problem.covariates.items()}
        weighed = elasticity is not None and elasticity.deviation > 0
        bound = bound_model(
            model,
            problem,
            history.covariates if history.seasons else samples,
            weighed,
            single_request,
            single_request,
        )
        if history.rows.exposure is not None and isinstance(model.likelihood, Binomial):
            raise ValueError(f"an exposure scales mean demand, which {model.likelihood} bounds")
        if single_request:
            _check_single_request(history)
        if (prices := history.rows.price) is not None:
            if bound.choice is None and (
                problem.usage is not None or (np.diff(problem.prices) <= 0).any()
            ):
                raise ValueError("sales are fitted on the rising prices of one product")
            bound = bound.replace(off_grid=True)
        if elasticity is not None and weighed:
            bound = bound.replace(stated=jax.tree.map(lambda x: np.asarray(x, float), elasticity))
        elif elasticity is not None:
            usual = np.exp(np.log(prices if np.size(prices) else problem.prices).mean())  # type: ignore[arg-type]
            bound = bound.replace(fixed_elasticity=(np.float64(elasticity.mean), usual))
        self.bound = bound


def _check_single_request(history: History) -> None:
    sold, exposure = np.atleast_2d(history.rows.demand.T).sum(axis=0), history.rows.exposure
    if exposure is not None and exposure.ndim > 1:
        raise ValueError("with single_request, exposure is one number a row: its customers")
    if (wrong := np.flatnonzero(sold > (1 if exposure is None else exposure))).size:
        raise ValueError(
            f"row {wrong[0]} sold {sold[wrong[0]]:g} units, but single_request allows one a row, "
            "or as many as its exposure"
        )


def check_grid(fitted: Fitted, problem: Problem) -> None:
    own = fitted.problem
    if fitted.bound.off_grid and fitted.bound.choice is None:
        if problem.usage is not None or problem.periods != own.periods:
            raise ValueError(f"a fit of one product's {own.periods} periods needs the same")
    elif problem.shape != own.shape or not np.array_equal(problem.prices, own.prices):
        raise ValueError(
            f"a posterior belongs to the prices and periods it was fitted on, {own}; "
            f"fit it again on {problem}"
        )
