"""The default prior's terms. Each is present if the problem has the axis that it lies along.

docs/default-model.md lists them. The numbers were tuned for regret on the random markets of
benchmarks/regret_markets.py.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxrm._core.problem import Problem
from jaxrm.priors._basis import KERNELS, eigenbasis
from jaxrm.priors._units import ScaledGrid

_FALL, _BEND = 2.0, 0.2  # the prior's centre: the elasticity at the middle price, and its growth
_SIZE_DEGREES = 4.0  # of a process, whose size is learnt
_RANK, _PRODUCT_RANK = 24, 4  # the most weights along an axis, for one product and on a network
_ROUGH_PERIODS, _ROUGH_RANK = 32, 64

OverPrices = Float[np.ndarray, "K *M"]


class Term(NamedTuple):
    """Weights, one set a product, each on a function of time times a function of price.

    Attributes:
        degrees: Of freedom. They are infinite for normal weights.
        pooled: Whether the weights share one learnt scale. If not, each has heavy tails of its own.
        paired: Whether each weight shares its heavy tails with its neighbour.
    """

    time: Float[np.ndarray, "T *F"]
    price: Float[np.ndarray, "K ..."]  # then F, if time has it, then M on a network
    scale: float
    loc: ArrayLike = 0.0
    degrees: float = math.inf
    pooled: bool = False
    paired: bool = False


class Ladder(NamedTuple):
    """Each product's prices with their units taken out."""

    above: OverPrices  # the middle price, as a share of it; logarithmic beyond double
    position: OverPrices  # the same, from -1/2 to 1/2
    coordinate: OverPrices  # halfway to the rank, so that a ladder's crowded end keeps its detail
    log_price: OverPrices

    @classmethod
    def of(cls, prices: OverPrices) -> "Ladder":
        """The middle is the midpoint, unless a few far prices would drag it away from the rest."""
        low, high = prices.min(axis=0), prices.max(axis=0)
        middle = np.minimum((low + high) / 2, 1.5 * np.median(prices, axis=0))
        middle = np.where(middle > 0, middle, np.where(high > 0, high / 2, 1))
        above = prices / middle - 1
        above = np.where(above > 1, 1 + np.log(above.clip(1)), above)
        width = np.ptp(above, axis=0)
        position = (above - above.min(axis=0) - width / 2) / np.where(width > 0, width, 1)
        least = np.where(prices > 0, prices, np.maximum(high, middle)).min(axis=0)
        log_price = np.log(np.maximum(prices, least / 2) / middle)  # 0 counts as half the next
        return cls(
            above, position, (position + np.apply_along_axis(_ranks, 0, prices)) / 2, log_price
        )

    def basis(self, on_knots: Callable[[np.ndarray], np.ndarray]) -> Float[np.ndarray, "K F *M"]:
        """Functions of a product's own price, from their values at rising coordinates."""
        offers, *products = self.coordinate.shape
        knots = np.linspace(-0.5, 0.5, offers) if products else np.unique(self.coordinate)
        columns = [np.interp(self.coordinate, knots, each) for each in on_knots(knots).T]
        return np.stack(columns, axis=1) if columns else np.zeros((offers, 0, *products))


def default_terms(problem: Problem, free_elasticity: bool) -> tuple[OverPrices, dict[str, Term]]:
    """The part of log demand that is fixed, and the terms that are learnt."""
    grid, ladder = ScaledGrid.of(problem), Ladder.of(np.asarray(problem.prices, float))
    time, price, periods = grid.time, ladder.position, problem.periods
    several, own = price.ndim > 1, problem.ladders == "own"
    rank = _PRODUCT_RANK if own else _RANK
    always, every_price = np.ones_like(time), np.ones_like(price)
    keener = price + 0.3  # changes in what buyers will pay move demand most at high prices

    def in_time(basis: np.ndarray, by: OverPrices, scale: float, degrees: float) -> Term:
        return Term(basis, by[:, None].repeat(basis.shape[1], axis=1), scale, degrees=degrees)

    def in_price(basis: np.ndarray, scale: float, degrees: float) -> Term:
        return Term(np.ones((periods, basis.shape[1])), basis, scale, degrees=degrees)

    # The slope is centred on an elasticity. Centred on one fall across any ladder, it would start a
    # narrow ladder at its lowest price and never leave. Products differ more than one does in
    # doubt.
    fall = -_FALL * np.ptp(ladder.above, axis=0)
    terms = {
        "level": Term(always, every_price, 2 if own else 4, grid.log_level),
        "time": Term(time, every_price, 0.95),
        "slope": Term(always, price, 1 if several else 0.7, fall),
        "log_price_slope": Term(always, ladder.log_price, 10 if free_elasticity else 0.8),
        "slope_by_time": Term(time, keener, 1),
    }

    rough = periods > _ROUGH_PERIODS and not several
    curve = ladder.basis(lambda knots: process(knots)[:, :2])
    drifts = process(time / 0.55)[:, :2]
    pairs = np.indices((drifts.shape[1], curve.shape[1])).reshape(2, -1)[:, : 0 if own else None]
    profile = process(time / 0.5)[:, : 8 if rough else rank]
    processes = {
        "time_profile": in_time(profile, every_price, 0.7, _SIZE_DEGREES),
        "slope_profile": in_time(process(time / 0.45)[:, :2], keener, 0.35, _SIZE_DEGREES),
        "price_curve": in_price(curve, 0.2, _SIZE_DEGREES),
        "residual": Term(drifts[:, pairs[0]], curve[:, pairs[1]], 0.19, degrees=_SIZE_DEGREES),
    }
    if rough:  # the deadlines and late surges of real seasons
        jagged = eigenbasis(time / 0.1, functools.partial(KERNELS["matern12"], np))
        processes["rough_profile"] = in_time(jagged[:, :_ROUGH_RANK], every_price, 0.15, 2)
    terms |= {name: term._replace(pooled=True) for name, term in processes.items()}

    if periods > 1:
        # A period with more buyers than its neighbours probably has keener ones, so a shock grows
        # with price. Surprise at one price then makes the higher ones worth trying.
        spans = min(periods, rank)
        member = np.eye(spans)[np.arange(periods) * spans // periods]
        shock = in_time(member, price + 0.86, 0.65, 2)
        if not several:  # such a period may also have a slope of its own
            both = np.column_stack([price + 0.86, 0.46 * (price + 0.2)])
            shock = shock._replace(
                time=member.repeat(2, 1), price=np.tile(both, spans), paired=True
            )
        terms["period_shock"] = shock
    terms["price_step"] = in_price(ladder.basis(functools.partial(_steps, most=rank)), 0.18, 3)
    if several and not own and price[0].size > 1:
        others = (price.sum(axis=1, keepdims=True) - price) / (price[0].size - 1)
        terms["cross_slope"] = Term(always, others, 1)
        vectors = process(ladder.coordinate / 0.6)[:, :rank, None] * every_price[:, None]
        terms["cross_curve"] = in_price(vectors, 0.5, _SIZE_DEGREES)._replace(pooled=True)

    # The slope turns about the ladder's centre, and the prior's centre about its middle price.
    centre = -_FALL * ladder.above - _BEND * ladder.above.clip(max=1) ** 2
    return centre - fall * price, {name: term for name, term in terms.items() if term.time.size}


def _steps(knots: Float[np.ndarray, " N"], most: int) -> Float[np.ndarray, "N F"]:
    """A step at each gap of the ladder, or a ramp over several gaps if the ladder is long.

    A step's variance follows its width, as in a random walk, and grows up the ladder.
    """
    ends = knots[np.linspace(0, len(knots) - 1, min(len(knots), most + 1)).round().astype(int)]
    widths, middles = np.diff(ends), (ends[1:] + ends[:-1]) / 2
    steps = np.clip((knots[:, None] - ends[:-1]) / widths, 0, 1)
    return (steps - steps.mean(axis=0)) * np.sqrt(8 * widths) * (1 + 1.5 * middles)


def process(points: Float[np.ndarray, "N *X"]) -> Float[np.ndarray, "N F"]:
    """A Matérn 3/2 process less its average, which other terms hold. Largest columns first.

    A smoother kernel could not bend to a threshold or a peak.
    """
    basis = eigenbasis(points, functools.partial(KERNELS["matern32"], np))
    basis -= basis.mean(axis=0)
    variances, rotation = np.linalg.eigh(basis.T @ basis)
    basis = basis @ rotation[:, variances > 1e-9 * len(points)][:, ::-1]
    return basis * np.where(basis[0] < 0, -1, 1)


def _ranks(prices: Float[np.ndarray, " K"]) -> Float[np.ndarray, " K"]:
    rank = np.unique(prices, return_inverse=True)[1]
    return rank / max(rank.max(), 1) - 0.5
