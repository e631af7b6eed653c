"""The best offer to hold all season, for a known market. It runs on the host."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrm._core.choice import Logit
from jaxrm._core.market import Market
from jaxrm._core.problem import CLOSED
from jaxrm._core.terms import Terms, kept_share
from jaxrm._planning.choice.offers import numbered
from jaxrm._planning.dp import exact
from jaxrm._planning.fluid import FluidProblem
from jaxrm._planning.linear import solve_lp

_MOST_OFFERS = 4096  # that are all tried, where customers choose

Offers = Int[np.ndarray, "J M"]


def best_fixed_offer(market: Market) -> Int[np.ndarray, "*M"]:
    problem = market.problem
    prices, products = problem.prices.reshape(len(problem.prices), -1).shape
    best: np.integer | np.ndarray
    if problem.usage is None and exact.is_solvable(market):
        best = exact.fixed_price_values(market).argmax()
    elif problem.ladders == "shared":
        best = _profits(market, np.arange(prices)[:, None].repeat(products, axis=1)).argmax()
    elif isinstance(market.demand, Logit) and (count := (prices + 1) ** products) <= _MOST_OFFERS:
        offers = np.asarray(numbered(np.arange(count), prices, np.arange(products)))
        best = offers[_profits(market, offers).argmax()]
    else:
        chances = _lp_chances(market)
        best = np.where(chances.sum(axis=0) >= 0.5, chances.argmax(axis=0), CLOSED)
    return np.asarray(best, np.int32)[()]


def _lp_chances(market: Market) -> Float[np.ndarray, "K M"]:
    if isinstance(market.demand, Logit):
        return np.asarray(solve_lp(market).x).mean(axis=0)
    season = FluidProblem.of(market.problem)
    return np.asarray(season.solve_period(market.mean.sum(axis=0), season.capacity, 1).x[0])


def _demand(
    market: Market, row: int, offers: Offers, is_open: Bool[np.ndarray, "J M"]
) -> Float[np.ndarray, "J M"]:
    choice, own = market.demand, np.arange(offers.shape[1])
    if not isinstance(choice, Logit):
        return np.asarray(market.mean[row]).reshape(-1, len(own))[offers, own] * is_open
    arrivals, utility = (np.asarray(x[row % len(x)]) for x in (choice.arrivals, choice.utility))
    weights = (np.exp(utility) * choice.considers[:, None])[:, offers, own] * is_open
    return np.einsum("l,ljm->jm", arrivals, weights / (1 + weights.sum(axis=2, keepdims=True)))


def _profits(market: Market, offers: Offers) -> Float[np.ndarray, " J"]:
    """Of holding each offer, if demand keeps to its mean and shortages are shared out."""
    problem, products = market.problem, offers.shape[1]
    terms, periods = problem.terms or Terms(), problem.periods
    usage = np.ones((1, 1)) if problem.usage is None else np.asarray(problem.usage, float)
    prices = np.reshape(problem.prices, (-1, products))[offers, np.arange(products)]

    def in_stock(left: Float[np.ndarray, "J R"]) -> Bool[np.ndarray, "J M"]:
        return ~((left <= 1e-9) @ (usage.T > 0))

    def served(wanted: Float[np.ndarray, "J M"], left: Float[np.ndarray, "J R"]) -> np.ndarray:
        wanted = wanted * in_stock(left)
        share = np.minimum(left / np.maximum(wanted @ usage, 1e-300), 1)
        return wanted * np.where(usage > 0, share[:, None], 1).min(axis=-1)

    held, profit = np.zeros(prices.shape), np.zeros(len(prices))
    rows = np.broadcast_to(terms.cancel, periods), np.asarray(kept_share(terms, periods))
    for row, (cancel, kept) in enumerate(zip(*rows, strict=True)):
        left = np.asarray(problem.booking_limit) - held @ usage
        sold = served(_demand(market, row, offers, (offers >= 0) & in_stock(left)), left)
        held, profit = (held + sold) * (1 - cancel), profit + kept * (sold * prices).sum(axis=1)
    shows = held * terms.show
    seated = served(shows, np.zeros((len(prices), 1)) + problem.stock)
    costs = (terms.unit_cost * seated + terms.bump_cost * (shows - seated)).sum(axis=1)
    return profit - costs + (terms.salvage * (problem.stock - seated @ usage)).sum(axis=1)
