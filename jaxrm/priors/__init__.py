"""A catalogue of priors. Each function returns a numpyro program for `DemandModel`.

The three priors of the paper (`independent_gamma`, `independent_beta`, `gaussian_process`) are in
the problem's own units. The others are free of units: they centre demand on stock / periods and
measure prices against the ladder.
"""

from jaxrm.priors._curves import (
    constant_elasticity,
    exponential,
    hierarchical,
    linear,
    logit,
    monotone,
)
from jaxrm.priors._default import trend_with_residual
from jaxrm.priors._gaussian_process import gaussian_process
from jaxrm.priors._independent import independent_beta, independent_gamma
from jaxrm.priors._substitutes import substitutes

__all__ = [
    "constant_elasticity",
    "exponential",
    "gaussian_process",
    "hierarchical",
    "independent_beta",
    "independent_gamma",
    "linear",
    "logit",
    "monotone",
    "substitutes",
    "trend_with_residual",
]
