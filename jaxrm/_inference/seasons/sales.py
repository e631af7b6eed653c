"""Check a history of sales, and pack it into rows on a model's grid."""

import numpy as np
from jaxtyping import Float, Int

from jaxrm._data.rows import Rows, Sales, block_width, pack
from jaxrm._inference.seasons.hierarchy import Hierarchy
from jaxrm._model.covariates import checked_samples


def season_times(sales: Sales) -> Float[np.ndarray, " S"]:
    if sales.time is None:
        lengths = [len(np.atleast_1d(values)) for values in sales.covariates.values()]
        return np.arange(max(np.max(sales.season, initial=0) + 1, *lengths, 1), dtype=float)
    time = np.asarray(sales.time, float)
    if not (np.isfinite(time).all() and (np.diff(time) >= 0).all()):
        raise ValueError("the seasons' times must be finite and in order")
    if len(time) <= np.max(sales.season, initial=0):
        raise ValueError(f"there are times for only {len(time):,} of the seasons")
    return time


def rows_of(
    model: Hierarchy, sales: Sales
) -> tuple[Rows, Int[np.ndarray, " N"], Float[np.ndarray, " S"]]:
    """With each row's slot, and each season's time."""
    problem, time = model.predictor.problem, season_times(sales)
    season, period = (np.asarray(each, int) for each in sales[:2])
    price, count = (np.asarray(each, float) for each in sales[2:4])
    censored = np.asarray(sales.censored, bool)
    censored = censored & ~np.asarray(model.predictor.program.likelihood.is_exact_at(count))
    given = checked_samples(sales.covariates, len(time), problem.periods)
    covariates = {
        name: given.get(name, np.broadcast_to(usual, (len(time), *usual.shape)))
        for name, usual in problem.covariates.items()
    }
    gap, width = np.diff(time, prepend=time[0]), block_width(season, problem.periods)
    return *pack(season, model.cells(period, price), count, censored, covariates, gap, width), time
