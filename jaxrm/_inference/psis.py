"""Pareto-smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry, 2024), in NumPy."""

import numpy as np
from jaxtyping import Float
from scipy import special

_COLUMNS_AT_ONCE = 512
_FLAT = 1e-3  # log weights that differ by less than this differ by rounding

Weights = Float[np.ndarray, "draws N"]


def smoothed(log_ratios: Weights) -> tuple[Weights, Float[np.ndarray, " N"]]:
    """For each column: log weights that add up to 1, and the shape k of their tail.

    The largest ratios are replaced by the quantiles of a generalised Pareto fit. Below k = 0.5 the
    weights have a variance, and above 0.7 they cannot be relied on.
    """
    starts = range(_COLUMNS_AT_ONCE, log_ratios.shape[1], _COLUMNS_AT_ONCE)
    weights, shapes = zip(*map(_smoothed, np.split(log_ratios, starts, axis=1)), strict=True)
    return np.hstack(weights), np.concatenate(shapes)


def _smoothed(log_ratios: Weights) -> tuple[Weights, Float[np.ndarray, " N"]]:
    logs = np.nan_to_num(np.asarray(log_ratios, float), nan=-1e300, neginf=-1e300, posinf=1e300)
    logs -= logs.max(axis=0)
    size = int(np.ceil(min(len(logs) / 5, 3 * len(logs) ** 0.5)))
    if size < 5:
        return logs - special.logsumexp(logs, axis=0), np.full(logs.shape[1], np.inf)
    order = np.argsort(logs, axis=0)[-size - 1 :]
    largest = np.exp(np.take_along_axis(logs, order, axis=0))
    with np.errstate(all="ignore"):
        shape, scale = _pareto_fit(np.maximum(largest[1:] - largest[0], 1e-300))
        chances = (np.arange(size)[:, None] + 0.5) / size
        quantiles = largest[0] + scale * np.expm1(-shape * np.log1p(-chances)) / shape
    flat = largest[0] > 1 - _FLAT
    fitted = np.isfinite(quantiles).all(axis=0) & ~flat
    tail = np.where(fitted, quantiles, largest[1:]).clip(1e-300, 1)
    np.put_along_axis(logs, order[1:], np.log(tail), axis=0)
    return logs - special.logsumexp(logs, axis=0), np.where(
        fitted, shape, np.where(flat, 0, np.inf)
    )


def _pareto_fit(excess: Weights) -> tuple[Float[np.ndarray, " N"], Float[np.ndarray, " N"]]:
    """The shape and the scale, by the method of Zhang and Stephens (2009), from rising values."""
    size, points = len(excess), 30 + int(len(excess) ** 0.5)
    steps = 1 - np.sqrt(points / (np.arange(points)[:, None] + 0.5))
    ratios = steps / (3 * excess[int(size / 4 + 0.5) - 1]) + 1 / excess[-1]
    shapes = np.log1p(-ratios[:, None] * excess).mean(axis=1)
    profile = size * (np.log(-ratios / shapes) - shapes - 1)
    ratio = (ratios * special.softmax(profile, axis=0)).sum(axis=0)
    shape = np.log1p(-ratio * excess).mean(axis=0)
    return (size * shape + 5) / (size + 10), -shape / ratio  # ten values' worth of prior at 0.5
