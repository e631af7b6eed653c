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

from jaxrm._pricing.calendar.nights import Held, Nights, days_from_anniversary

CHECKED_LEADS = np.array([1, 3, 7, 14, 30, 60, 120, 240])
_RIDGE = np.array([1e-6, 0.05, 0.05])  # the prior precision of a, b and c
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


def regressions(share: Held, past: Int[np.ndarray, " M"], nights: Nights) -> list[Regression]:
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
    stretched = stretch(share)
    return [_regress(kernel, stretched, share, past, nights) for kernel in kernels]


def _regress(
    kernel: np.ndarray, stretched: Held, share: Held, past: np.ndarray, nights: Nights
) -> Regression:
    """Generalised least squares at every lead time, on one Cholesky factor."""
    leads = np.arange(1, nights.ahead + 1)
    ahead = nights.past + leads - 1
    root = linalg.cholesky(kernel[np.abs(past[:, None] - past)], lower=True)

    def whiten(values: np.ndarray) -> np.ndarray:
        flat = linalg.solve_triangular(root, values.reshape(len(past), -1), lower=True)
        return flat.reshape(values.shape)

    features = np.stack([np.ones_like(share), stretched, share], axis=-1)
    design = whiten(features[past, 1:]).transpose(1, 0, 2)
    pickup = whiten(stretched[past, :1] - stretched[past, 1:]).T
    covariance = np.linalg.inv(design.mT @ design + np.diag(_RIDGE))
    slopes = np.einsum("hfg,hg->hf", covariance, np.einsum("hmf,hm->hf", design, pickup))
    innovations = pickup - np.einsum("hmf,hf->hm", design, slopes)
    scale = np.sqrt((innovations**2).mean(axis=1)) + 1e-6

    links = whiten(kernel[np.abs(past[:, None] - ahead)]).T
    now = features[ahead, leads]
    mean = stretched[ahead, leads] + (now * slopes).sum(axis=1) + (links * innovations).sum(axis=1)
    novel = now - np.einsum("hm,hmf->hf", links, design)
    variance = kernel[0] - (links**2).sum(axis=1)
    variance += np.einsum("hf,hfg,hg->h", novel, covariance, novel)

    # A forecast made h days before a night misses the innovations of the nights in between.
    lag, errors, deviations = past[:, None] - past, [], []
    for lead in CHECKED_LEADS:
        unseen = root * (lag < lead)
        errors.append(unseen @ innovations[lead - 1])
        deviations.append(scale[lead - 1] * np.sqrt(np.einsum("mk,mk->m", unseen, unseen)))
    past_mean = stretched[past, 0] - np.array(errors)
    return Regression(mean, scale * np.sqrt(variance), past_mean, np.array(deviations))
