"""Which covariates a prior takes, and checks of their values."""

import inspect
from collections.abc import Callable, Collection, Iterable, Mapping

import numpy as np
from jaxtyping import ArrayLike, Float, Int

from jaxrm._core.arrays import Numbers, Tensor
from jaxrm._core.problem import Problem, checked_covariates

Samples = Mapping[str, Float[Tensor, "S ..."]]  # each covariate, in each of some seasons


def named_by(prior: Callable[..., object], available: Collection[str]) -> tuple[str, ...]:
    """The covariates that a prior takes after the problem. With **keywords it takes them all."""
    try:
        _, *parameters = inspect.signature(prior).parameters.values()
    except (TypeError, ValueError):  # it has no signature, or no parameter
        return ()
    keywords = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    for each in keywords:
        if each.default is each.empty and each.name not in available:
            raise ValueError(
                f"the prior takes the covariate {each.name!r}, which is missing; "
                f"the covariates are: {', '.join(available) or 'none'}"
            )
    if any(each.kind is each.VAR_KEYWORD for each in parameters):
        return tuple(sorted(available))
    return tuple(sorted(each.name for each in keywords if each.name in available))


def checked_samples(given: Mapping[str, ArrayLike], seasons: int) -> Samples:
    """On the host: covariates with a first axis over the seasons, as finite floats."""
    found = {}
    for name, values in sorted(given.items()):
        array = np.asarray(values)
        if array.shape[:1] != (seasons,):
            raise ValueError(
                f"the covariate {name!r} must have a value for each of {seasons:,} seasons; "
                f"it has shape {array.shape}"
            )
        if seasons:
            checked_covariates({name: array[0]}, array.shape[1] if array.ndim == 3 else 1)
        found[name] = array.astype(float)
        finite = np.isfinite(found[name]).all(axis=tuple(range(1, array.ndim)))
        if not finite.all():
            raise ValueError(f"the covariate {name!r} is not finite in season {finite.argmin()}")
    return found


def by_season(
    name: str,
    column: Iterable[Numbers],
    season: Int[np.ndarray, " N"],
    period: Int[np.ndarray, " N"],
    problem: Problem,
) -> Float[Tensor, "S ..."]:
    """On the host: a table's column, as a value for each season or, if it changes, each period."""
    try:
        values = np.array(list(column))
        if values.dtype.kind not in "biuf" or values.ndim > 2 or len(values) != len(season):
            raise ValueError
    except (TypeError, ValueError):
        raise ValueError(
            f"the covariate {name!r} must have a number, or a vector of one length, in every row; "
            "write a category as a one-hot vector"
        ) from None
    if not (finite := np.isfinite(values).reshape(len(values), -1).all(axis=1)).all():
        raise ValueError(f"the covariate {name!r} is not finite in row {finite.argmin()}")
    seasons = np.zeros((season.max() + 1, *values.shape[1:]))
    seasons[season] = values
    if np.ndim(problem.covariates.get(name, 0)) == 2 or (seasons[season] != values).any():
        seasons = np.repeat(seasons.reshape(len(seasons), 1, -1), problem.periods, axis=1)
        seasons[season, period - 1] = values.reshape(len(values), -1)
    return checked_samples({name: seasons}, len(seasons))[name]


def by_column(values: Float[Tensor, "S ..."]) -> Float[Tensor, "N n"]:
    """A covariate's values in all seasons and periods, with a column for each of its numbers."""
    return values.reshape(-1, values.shape[-1] if values.ndim > 1 else 1)
