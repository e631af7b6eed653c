"""A user's prior, with settings from a flag or a study file."""

import functools
from collections.abc import Callable, Collection, Mapping

import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from jaxrm._core.problem import Problem
from jaxrm._model.covariates import named_by
from jaxrm._model.model import DemandModel
from jaxrm._model.prior import BuiltPrior, Prior


class ModelWithSettings(DemandModel):
    """The prior's other arguments are covariates. A setting wins over a covariate of its name."""

    def __init__(
        self, function: Callable[..., Array], name: str, settings: Mapping[str, object]
    ) -> None:
        shown = ", ".join(f"{key}={value!r}" for key, value in settings.items())
        super().__init__(Prior(self._build, f"{name}({shown})"))
        self._function, self._settings = function, settings

    def covariates_used(self, available: Collection[str]) -> tuple[str, ...]:
        named = named_by(functools.partial(self._function, **self._settings), available)
        return tuple(name for name in named if name not in self._settings)

    def _build(self, problem: Problem, _: object) -> BuiltPrior:
        # Floats are traced, so that a sweep over them compiles once. Whole numbers may be sizes.
        leaves = {
            name: np.float64(value) if isinstance(value, float) else value
            for name, value in self._settings.items()
        }
        used = dict.fromkeys(self.covariates_used(problem.covariates))
        return BuiltPrior(Partial(_run, Partial(self._function, **leaves), used))


def _run(prior: Callable[..., Array], covariates: Collection[str], problem: Problem) -> Array:
    return prior(problem, **{name: problem.covariates[name] for name in covariates})
