"""The model of a night's final occupancy, given its bookings h days out.

With s the share of rooms held, and g a scale on which errors are about equal,

    g(s[n, 0]) - g(s[n, h]) = a_h + b_h · g(s[n, h]) + c_h · s[n, h] + f_h(n)

where f_h is a Gaussian process over nights: recent weeks, this time of year, and this weekday.
With b = c = 0 it is an additive pickup forecast.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg

from jaxrm._pricing.calendar.nights import Held, days_from_anniversary

CHECKED_LEADS = np.array([1, 3, 7, 14, 30, 60, 120, 240])
_RIDGE = np.array([0.05, 0.05, 1e-6])  # the prior precision of b, c and a
_SHARES = np.linspace(0, 1, 1001)


class Regression(NamedTuple):
    """On the scale of `stretch`: for the open nights, and for past ones at each checked lead."""

    mean: Float[np.ndarray, " H"]
    deviation: Float[np.ndarray, " H"]
    past_mean: Float[np.ndarray, "C M"]
    past_deviation: Float[np.ndarray, "C M"]


def stretch(share: np.ndarray) -> np.ndarray:
    """Errors are small near an empty house, as a count's are, and near a full one."""
    share = share.clip(0, 1)
    return np.sqrt(share + 0.05) - 0.3 * np.log(1.15 - share)


def unstretch(stretched: np.ndarray) -> np.ndarray:
    return np.interp(stretched, stretch(_SHARES), _SHARES)


def regressions(
    share: Held,
    past: Int[np.ndarray, " M"],
    coming: Int[np.ndarray, " H"],
    leads: Int[np.ndarray, " H"],
) -> list[Regression]:
    """Under three kernels: for long stays, for short ones, and for noise."""
    lag = np.arange(len(share))
    season, weekday, same = days_from_anniversary(lag), lag % 7 == 0, lag == 0
    trend, month = np.exp(-lag / 300), np.exp(-lag / 20)
    smooth = np.exp(-((season / 40) ** 2) / 2)
    weekly = weekday * (0.2 + 0.25 * np.exp(-season / 50))
    last_year = np.exp(-days_from_anniversary(lag, 364) / 2)
    stay = np.exp(-lag / 2.5)
    kernels = [
        trend + 0.3 * month + smooth + weekly + 1.5 * stay + 0.3 * last_year + 0.15 * same,
        0.5 * (trend + month) + np.exp(-season / 30) + weekly + 0.5 * np.exp(-lag / 2) + 0.3 * same,
        0.3 * trend + 0.05 * month + smooth + weekly + 0.1 * np.exp(-lag / 2) + same,
    ]
    fitted = np.append(leads, CHECKED_LEADS)
    then, now = _features(share, past, fitted[:, None]), _features(share, coming, leads)
    final = stretch(share[past, 0])
    return [_regress(kernel, past, then, final, coming, now) for kernel in kernels]


def _features(share: Held, night: np.ndarray, lead: np.ndarray) -> Float[np.ndarray, "... F"]:
    """The first is g of the share held."""
    held = share[night, lead]
    return np.stack([stretch(held), held, np.ones_like(held)], axis=-1)


def _regress(
    kernel: np.ndarray,
    past: Int[np.ndarray, " M"],
    then: Float[np.ndarray, "H+C M F"],
    final: Float[np.ndarray, " M"],
    coming: Int[np.ndarray, " H"],
    now: Float[np.ndarray, "H F"],
) -> Regression:
    """Generalised least squares at every lead time, on one Cholesky factor."""
    root = linalg.cholesky(kernel[np.abs(past[:, None] - past)], lower=True)

    def whiten(values: np.ndarray) -> np.ndarray:
        """Along the second axis."""
        first = np.moveaxis(values, 1, 0)
        flat = linalg.solve_triangular(root, first.reshape(len(past), -1), lower=True)
        return np.moveaxis(flat.reshape(first.shape), 0, 1)

    design, pickup = whiten(then), whiten(final - then[..., 0])
    covariance = np.linalg.inv(design.mT @ design + np.diag(_RIDGE))
    slopes = np.einsum("hfg,hg->hf", covariance, np.einsum("hmf,hm->hf", design, pickup))
    innovations = pickup - np.einsum("hmf,hf->hm", design, slopes)
    scale = np.sqrt((innovations**2).mean(axis=1)) + 1e-6

    asked, checked = slice(len(coming)), slice(len(coming), None)
    links = whiten(kernel[coming[:, None] - past])
    mean = now[:, 0] + (now * slopes[asked]).sum(axis=1) + (links * innovations[asked]).sum(axis=1)
    novel = now - np.einsum("hm,hmf->hf", links, design[asked])
    variance = kernel[0] - (links**2).sum(axis=1)
    variance += np.einsum("hf,hfg,hg->h", novel, covariance[asked], novel)

    # A forecast made h days before a night misses the innovations of the nights in between.
    earlier = np.arange(len(past))[:, None] - np.arange(CHECKED_LEADS[-1])
    band = np.take_along_axis(root, earlier.clip(0), axis=1) * (earlier >= 0)
    lag, errors, deviations = past[:, None] - past[earlier.clip(0)], [], []
    for lead, each in zip(CHECKED_LEADS, innovations[checked], strict=True):
        unseen = band[:, :lead] * (lag[:, :lead] < lead)
        errors.append((unseen * each[earlier[:, :lead].clip(0)]).sum(axis=1))
        deviations.append(np.linalg.norm(unseen, axis=1))
    return Regression(
        mean, scale[asked] * np.sqrt(variance), final - errors, scale[checked, None] * deviations
    )
