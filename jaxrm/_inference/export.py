"""A posterior as ArviZ's data."""

import re
import warnings
from collections.abc import Collection
from typing import Any

import numpy as np

from jaxrm._core.type_aliases import Keywords
from jaxrm._inference import predictive
from jaxrm._inference.draws import CHAINS, Drawn
from jaxrm._model.model import prior_draws

_PRIOR_DRAWS = 500


def to_arviz(posterior: Drawn) -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # its notice of a coming rewrite
            import arviz
    except ImportError:
        raise ImportError("to_arviz needs ArviZ: pip install 'jaxrm[arviz]'") from None
    history, chains = posterior.history, CHAINS if len(posterior.demand) >= CHAINS**2 else 1

    def in_chains(draws: np.ndarray) -> np.ndarray:
        each = -(-len(draws) // chains)  # as they were drawn; the last chain may be shorter
        shortest = len(draws) - (chains - 1) * each
        return np.stack([draws[first : first + shortest] for first in np.arange(chains) * each])

    # xarray drops a variable that has the name of a dimension, so one of the two is renamed.
    sites = {"mean_demand": in_chains(posterior.demand)}
    for name, draws in posterior.sites.items():
        reserved = name in ("chain", "draw", "mean_demand", "demand") or re.search(
            r"_dim_\d+$", name
        )
        sites[_unused(name, {name, *posterior.sites}) if reserved else name] = in_chains(draws)
    period, offer, product, row = (_unused(x, sites) for x in ("period", "offer", "product", "row"))
    groups: Keywords = {"posterior": sites}
    products = [product] * (posterior.demand.ndim > 3)
    dims = {"mean_demand": [period, offer, *products]}
    if posterior.bound.choice is None:
        groups["prior"] = {"mean_demand": prior_draws(posterior.bound, _PRIOR_DRAWS)[None]}
    if len(history):
        counts = predictive.counts_of(posterior, history)
        logs = predictive.log_likelihood(posterior, counts, predictive.with_levels(posterior, None))
        name = "row_demand" if products else "demand"  # a row's products are left out together
        dims |= {"demand": [row, *products], name: [row]}
        dims |= {"row_period": [row], "row_season": [row], "censored": [row, *products]}
        groups |= {
            "observed_data": {"demand": history.rows.demand},
            "constant_data": {
                "row_period": history.rows.period,
                "row_season": history.season,
                "censored": history.rows.censored,
            },
            "log_likelihood": {name: in_chains(logs.astype(float))},
            "posterior_predictive": {
                "demand": in_chains(predictive.posterior_counts(posterior, None))
            },
        }
        if posterior.bound.choice is None:
            groups["prior_predictive"] = {
                "demand": predictive.prior_counts(posterior, _PRIOR_DRAWS)[None]
            }
    labels: Keywords = {
        "coords": {period: np.arange(1, posterior.problem.periods + 1)},
        "dims": dims,
    }
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, **labels)
    return arviz.from_dict(groups, **labels)


def _unused(name: str, taken: Collection[str]) -> str:
    return _unused(name + "_", taken) if name in taken else name
