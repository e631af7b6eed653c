"""Synthetic networks in which each product has its own ladder of prices."""

import itertools

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float, Int

from jaxrm._core import checks
from jaxrm._core.market import Market
from jaxrm._core.problem import MAX_CELLS, Problem

HUB = 0


def route(origin: int, destination: int) -> list[tuple[int, int]]:
    """The legs of a trip: one to or from the hub, and two between spokes."""
    if HUB in (origin, destination):
        return [(origin, destination)]
    return [(origin, HUB), (HUB, destination)]


def synthetic_airline(
    *, spokes: int = 4, periods: int = 200, prices: int = 5, load: float = 1.3, seed: int = 0
) -> Market:
    """A made-up airline with one hub, in which at most one request arrives in a period.

    The resources are the legs into the hub from spokes 1, 2, ..., then the legs out. The products
    are every trip (origin, destination) in order, with the hub as 0, each for a leisure traveller,
    who books early, and then for a business traveller, who books late and pays more.

    Args:
        spokes: There are 2 · spokes legs and 2 · spokes · (spokes + 1) products.
        periods: Each brings a request, who may find the price too high.
        prices: The length of each product's ladder.
        load: The seats that would be sold at the best unconstrained prices, over the seats.
        seed: For the places of the spokes, and the size and price sensitivity of each product.
    """
    spokes = checks.whole_number("spokes", spokes, most=100)
    random, time, ladder = _grid(periods, prices, 2 * spokes * (spokes + 1), seed)
    places = np.vstack([[0, 0], random.uniform(-100, 100, (spokes, 2))])
    legs = [(spoke, HUB) for spoke in range(1, spokes + 1)]
    legs += [leg[::-1] for leg in legs]
    trips = np.array(list(itertools.permutations(range(spokes + 1), 2)))
    usage = np.array([[leg in route(*trip) for leg in legs] for trip in trips], int).repeat(2, 0)
    distance = np.linalg.norm(np.diff(places[trips], axis=1)[:, 0], axis=1)
    business = np.tile([False, True], len(trips))
    fare = (40 + distance).repeat(2) * np.where(business, 3, 1)

    popularity = random.lognormal(0, 0.5, len(trips)).repeat(2)
    arrivals = popularity * np.where(business, 0.1 + 1.6 * time**3, 1.2 - time)
    arrivals /= arrivals.sum(axis=2, keepdims=True)
    sensitivity = np.where(business, 1.2, 1.6) * random.lognormal(0, 0.2, len(fare))
    chance = arrivals * _buying(ladder, sensitivity * (1.15 - 0.3 * time))
    fares = np.round(ladder * fare)
    seats = np.maximum(np.round(_unconstrained(chance, fares) @ usage / _load(load)), 1)
    problem = Problem(prices=fares, periods=len(time), stock=seats, usage=usage, ladders="own")
    return Market(problem, dist.Bernoulli(chance), single_request=True)


def synthetic_hotel(
    *,
    nights: int = 14,
    longest_stay: int = 3,
    rooms: int = 40,
    periods: int = 60,
    prices: int = 5,
    load: float = 1.3,
    seed: int = 0,
) -> Market:
    """A made-up hotel with Poisson demand for stays, all of which begin after the last period.

    The resources are the nights, from a Monday; Fridays and Saturdays are busier and dearer. The
    products are the stays, in order of first night and then of length.

    Args:
        nights: The number of resources.
        longest_stay: In nights.
        rooms: The stock of each night.
        periods: Of booking. Demand rises toward the last.
        prices: The length of each stay's ladder. A price is for the whole stay.
        load: The room-nights that would be sold at the best unconstrained prices, over those held.
        seed: For the size and price sensitivity of each stay.
    """
    nights = checks.whole_number("nights", nights, most=1000)
    longest = min(checks.whole_number("longest_stay", longest_stay, most=28), nights)
    rooms = checks.whole_number("rooms", rooms)
    stays = [(a, n) for a in range(nights) for n in range(1, longest + 1) if a + n <= nights]
    random, time, ladder = _grid(periods, prices, len(stays), seed)
    first, length = np.array(stays).T
    since = np.arange(nights) - first[:, None]
    usage = ((since >= 0) & (since < length[:, None])).astype(int)
    weekend = usage @ np.isin(np.arange(nights) % 7, (4, 5)) / length
    rates = np.round(ladder * length * (100 + 30 * weekend) * 0.96 ** (length - 1))

    popularity = 0.6**length * (1 + weekend) * random.lognormal(0, 0.3, len(stays))
    arrivals = popularity * np.exp(time * (2.5 - 1.5 * weekend) / np.sqrt(length))
    sensitivity = 1.5 * random.lognormal(0, 0.2, len(stays))
    mean = arrivals * _buying(ladder, sensitivity * (1.15 - 0.3 * time))
    mean *= _load(load) * rooms * nights / (_unconstrained(mean, rates) @ length)
    stock = np.full(nights, rooms)
    problem = Problem(prices=rates, periods=len(time), stock=stock, usage=usage, ladders="own")
    return Market(problem, dist.Poisson(mean))


def _grid(
    periods: int, prices: int, products: int, seed: int
) -> tuple[np.random.Generator, Float[np.ndarray, "T 1 1"], Float[np.ndarray, "K 1"]]:
    """Randomness, time from 0 to 1, and prices as multiples of a product's usual fare."""
    periods, prices = checks.whole_number("periods", periods), checks.whole_number("prices", prices)
    if periods * prices * products > MAX_CELLS:
        raise ValueError(
            f"periods × prices × products is limited to {MAX_CELLS:,}; lower one from "
            f"{periods:,} × {prices:,} × {products:,}"
        )
    ladder = np.geomspace(0.7, 1.6, prices) if prices > 1 else np.ones(1)
    time = (np.arange(periods) + 0.5) / periods
    random = np.random.default_rng(checks.whole_number("seed", seed, least=0))
    return random, time[:, None, None], ladder[:, None]


def _load(load: float) -> float:
    return float(checks.number("load", load, 0.01, 100))


def _buying(
    ladder: Float[np.ndarray, "K 1"], sensitivity: Float[np.ndarray, "T 1 M"]
) -> Float[np.ndarray, "T K M"]:
    """The chance of paying each price, which is 1 at the lowest."""
    return np.exp(-sensitivity * (ladder - ladder[0]))


def _unconstrained(
    mean: Float[np.ndarray, "T K M"], prices: Float[np.ndarray, "K M"]
) -> Float[np.ndarray, " M"]:
    """A season's sales at the prices that earn most when stock is no limit."""
    best: Int[np.ndarray, "T 1 M"] = (mean * prices).argmax(axis=1, keepdims=True)
    return np.take_along_axis(mean, best, axis=1).sum(axis=(0, 1))
