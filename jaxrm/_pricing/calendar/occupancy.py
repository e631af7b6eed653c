"""Rooms finally occupied if the seller goes on as before, and the usual pace.

That depends on how the seller prices and closes as a night fills, and on who cancels, so it is
learnt from what past nights did from the same lead time h on. With g a scale that stretches as a
night nears full,

    g(final[n]) - g(held[n, h]) = a_h + b_h · g(held[n, h]) + c_h · held[n, h] + f_h(n)

where f_h is a Gaussian process over nights: recent weeks, this time of year, and this weekday.
With b = c = 0 it is an additive pickup forecast. Three kernels are weighted by their errors when
run forward through the file's own past, and those errors set the interval's width.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import linalg, special

from jaxrm._pricing.calendar.nights import Nights

LEAST_NIGHTS = 21  # finished ones, below which there is no such forecast
COVERAGE = 0.8
NORMAL_QUANTILE = float(special.ndtri(0.5 + COVERAGE / 2))
_HEADROOM = 0.3  # g has its pole this share above a full house
_RIDGE = np.array([1e-6, 0.05, 0.05])  # the prior precision of a, b and c
_CHECKED_LEADS = np.array([1, 3, 7, 14, 30, 60, 120, 240])
_PRIOR_NIGHTS = 5  # the weight of the model's own interval, against the errors of past nights

Held = Float[np.ndarray, "N L+1"]


class Occupancy(NamedTuple):
    """The median and the central 80% for each open night."""

    median: Float[np.ndarray, " H"]
    low: Float[np.ndarray, " H"]
    high: Float[np.ndarray, " H"]


class _Regression(NamedTuple):
    mean: Float[np.ndarray, " H"]
    deviation: Float[np.ndarray, " H"]
    past_errors: Float[np.ndarray, "C M"]  # at each checked lead time
    past_deviations: Float[np.ndarray, "C M"]


def days_from_anniversary(lag: np.ndarray, year: float = 365.25) -> np.ndarray:
    return np.abs((lag + year / 2) % year - year / 2)


def _kernels(count: int) -> list[Float[np.ndarray, " N"]]:
    """Covariance by the days between two nights: for long stays, for short ones, and for noise."""
    lag = np.arange(count)
    season, weekday, same = days_from_anniversary(lag), lag % 7 == 0, lag == 0
    trend, month = np.exp(-lag / 300), np.exp(-lag / 20)
    smooth = np.exp(-((season / 40) ** 2) / 2)
    weekly = weekday * (0.2 + 0.25 * np.exp(-season / 50))
    last_year = np.exp(-days_from_anniversary(lag, 364) / 2)
    stay = np.exp(-lag / 2.5)
    return [
        trend + 0.3 * month + smooth + weekly + 1.5 * stay + 0.3 * last_year + 0.15 * same,
        0.5 * (trend + month) + np.exp(-season / 30) + weekly + 0.5 * np.exp(-lag / 2) + 0.3 * same,
        0.3 * trend + 0.05 * month + smooth + weekly + 0.1 * np.exp(-lag / 2) + same,
    ]


def forecast(
    held: Held, finished: Bool[np.ndarray, " N"], nights: Nights, capacity: int
) -> Occupancy:
    """From at least `LEAST_NIGHTS` finished nights."""
    past = np.flatnonzero(finished)
    # A house that is often full has shown how many of its rooms can really be let.
    peak = held[past, 0].max()
    full = peak if peak >= 0.9 * capacity else capacity
    share = held / full
    stretched = -np.log1p(_HEADROOM - share.clip(max=1))
    fits = [_regress(each, stretched, share, past, nights) for each in _kernels(len(held))]

    recency = np.exp((past - past[-1]) / 365)
    errors = np.array([np.abs(fit.past_errors) @ recency for fit in fits]) + 1e-9
    weights = (errors.min(axis=0) / errors) ** 8
    weights /= weights.sum(axis=0)
    leads = np.arange(1, nights.ahead + 1)
    checked = np.abs(np.log(leads[:, None] / _CHECKED_LEADS)).argmin(axis=1)
    parts = [np.array(part) for part in zip(*fits, strict=True)]
    mean, deviation = ((part * weights[:, checked]).sum(axis=0) for part in parts[:2])
    error, expected = ((part * weights[..., None]).sum(axis=0) for part in parts[2:])

    # Errors shrink as a night fills, so each interval leans on nights with a like forecast.
    past_forecast = stretched[past, 0] - error
    likeness = np.exp(-(((past_forecast[checked] - mean[:, None]) / 0.12) ** 2) / 2) + 0.01
    ratios = (np.abs(error) / expected)[checked]
    width = deviation * _quantile(
        np.pad(ratios, ((0, 0), (0, 1)), constant_values=NORMAL_QUANTILE),
        np.pad(likeness * recency, ((0, 0), (0, 1)), constant_values=_PRIOR_NIGHTS),
    )
    in_rooms = full * (1 + _HEADROOM - np.exp(-np.stack([mean, mean - width, mean + width])))
    # Far from past nights the regression could lose more of the bookings than any night has.
    kept = np.quantile((held[past, :1] + 1) / (held[past, 1:] + 1), 0.01, axis=0).clip(max=1)
    in_rooms[0] = np.maximum(in_rooms[0], kept * held[nights.past + leads - 1, leads])
    # Late cancellations leave most full nights a few rooms short of the fullest.
    sold_out = held[past, 0][held[past, 0] >= 0.95 * full]
    caps = np.quantile(sold_out, (0.5, 0.2, 1)) if len(sold_out) >= LEAST_NIGHTS else [full] * 3
    return Occupancy(*in_rooms.clip(0, np.reshape(caps, (3, 1))))


def _regress(
    kernel: np.ndarray, stretched: Held, share: Held, past: np.ndarray, nights: Nights
) -> _Regression:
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
    for lead in _CHECKED_LEADS:
        unseen = root * (lag < lead)
        errors.append(unseen @ innovations[lead - 1])
        deviations.append(scale[lead - 1] * np.sqrt(np.einsum("mk,mk->m", unseen, unseen)))
    return _Regression(mean, scale * np.sqrt(variance), np.array(errors), np.array(deviations))


def _quantile(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.quantile(values, COVERAGE, axis=1, weights=weights, method="inverted_cdf")


def usual_pace(
    held: Held, finished: Bool[np.ndarray, " N"], nights: Nights
) -> Float[np.ndarray, "H L+1"]:
    """The mean booking curve of like nights: this weekday within two weeks of this date in past
    years, or else the last eight such weekdays, or else all. NaN with no finished night."""
    past = np.flatnonzero(finished)
    lag = np.arange(nights.past, len(held))[:, None] - past
    weekday = lag % 7 == 0
    like = weekday & (lag > 300) & (days_from_anniversary(lag) < 17.5)
    for fallback in (weekday & (past > past.max(initial=0) - 56), np.ones_like(like)):
        like = np.where(like.any(axis=1, keepdims=True), like, fallback)
    count = like.sum(axis=1, keepdims=True)
    return like @ held[past] / np.where(count, count, np.nan)
