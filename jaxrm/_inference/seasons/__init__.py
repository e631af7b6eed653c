"""Inference where seasons differ: by covariates, by a hidden level, and by a drift.

The rows are kept. A refit integrates the levels out, and a filter carries it on between refits.
"""

from jaxrm._inference.seasons.fit import fit_seasons
from jaxrm._inference.seasons.hierarchy import GaussianPenalty
from jaxrm._inference.seasons.posterior import SeasonFit
from jaxrm._inference.seasons.state import Level

__all__ = ["GaussianPenalty", "Level", "SeasonFit", "fit_seasons"]
