"""A synthetic hotel, whose nights roll by."""

import datetime
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from jaxrm._core import checks, rng
from jaxrm._core.arrays import JitInput
from jaxrm._core.compiling import cached_jit
from jaxrm._core.lazy import pandas as pd
from jaxrm._core.problem import Problem, updated, with_true_demand
from jaxrm._core.samplers import OwnMarket, Sampler
from jaxrm._core.world import DemandGrid, Outcome, Randomness, Sale, World
from jaxrm.markets._guests import Guests, Outlook, Reservations, takings

SEASON = 28  # days
_FIRST_ARRIVAL = datetime.date(2024, 1, 1).toordinal()
_KNOWN_DAYS = 14 * 364
_WEEKDAYS = np.array([-0.15, -0.1, -0.05, 0.0, 0.25, 0.35, -0.3])  # of log arrivals, from Monday
_LIST_RATE, _RATES, _MIN_STAYS = 120, np.arange(35, 401, 5), 3
_SUPPLEMENT = 0.25  # of the base rate, from each type to the next
_MOST_ROOMS = 2000


class HotelBooks(NamedTuple):
    day: Int[Array, ""]
    books: Reservations


class Hotel(OwnMarket):
    """A synthetic hotel with a past, which its own rule priced. `ts_calendar` prices its future.

    A period is a day, and a season is four weeks: nothing starts again. The products are the dates
    on sale, from tonight on, and the stock is each night's rooms. Offer 3 · i + m is the i-th base
    rate with a minimum stay of m + 1 nights. A day's reward is what its night's guests pay.

    Guests stay several nights, choose among room types and may cancel. Their number follows the
    weekday, the time of year, holidays and a hidden level a date. No optimum is known.

    Args:
        rooms: A number, or the rooms of each type. Each type costs 25% of the first's rate more.
        demand: Room-nights asked for at the list rates on an ordinary night, for each room.
        elasticity: At the list rates.
        stay: The mean length of a stay, before stays are cut to `longest`.
        longest: The longest stay.
        cancel: The chance a day that a booking cancels.
        holidays: By month and day, such as "12-31", how many times the usual guests arrive.
        closed: The first and last night of a closure each year, such as ("01-08", "01-28").
        window: The dates on sale.
        history: The nights that are over when a simulation starts.
        seed: Decides the hidden levels and the past.
    """

    def __init__(
        self,
        rooms: int | Mapping[str, int] = 80,
        *,
        demand: float = 0.85,
        elasticity: float = -1.6,
        stay: float = 2.0,
        longest: int = 7,
        cancel: float = 0.003,
        holidays: Mapping[str, float] | None = None,
        closed: Sequence[str] = (),
        window: int = 365,
        history: int = 550,
        seed: int = 0,
    ) -> None:
        named = dict(rooms) if isinstance(rooms, Mapping) else {"": rooms}
        sizes = np.array([checks.whole_number("rooms", n) for n in named.values()], int)
        checks.whole_number("the sum of rooms", int(sizes.sum()), most=_MOST_ROOMS)
        window = checks.whole_number("window", window, least=7, most=365)
        history = checks.whole_number("history", history, most=2000)
        seed = checks.whole_number("seed", seed, least=0)
        self.rooms, self.types, self.first_day = rooms, tuple(named), _FIRST_ARRIVAL - window

        days = self.first_day + np.arange(_KNOWN_DAYS)
        dates = np.array([f"{datetime.date.fromordinal(day):%m-%d}" for day in days.tolist()])
        lift = np.ones(len(days))
        for date, times in (holidays or {}).items():
            lift[dates == _month_day(date, dates)] = checks.number(
                "a holiday's lift", times, 0.1, 10
            )
        is_open = np.ones(len(days), bool)
        if len(closed):
            first, last = (_month_day(each, dates) for each in closed)
            is_open = ((dates < first) ^ (dates > last)) ^ (first > last)
        going_on = 1 - 1 / checks.number("stay", stay, 1, 30)
        lengths = -np.diff(
            going_on ** np.arange(checks.whole_number("longest", longest, most=7)), append=0
        )
        lead = np.arange(window)
        profile = 0.3 * np.exp(-lead / 6) / 6.5 + 0.7 * np.exp(-lead / 55) / 55
        summer, weekday = (
            -np.cos(2 * np.pi * (days % 365.25 - 40) / 365.25),
            _WEEKDAYS[(days - 1) % 7],
        )
        level = 0.2 * np.random.default_rng(seed).standard_normal(len(days))
        usual = checks.number("demand", demand, 0.01, 5) * sizes.sum()
        usual /= lengths @ np.arange(1, len(lengths) + 1)
        always: tuple[JitInput, ...] = (
            usual * lift * np.exp(0.3 * summer + weekday + level),
            _LIST_RATE * lift**0.5 * np.exp(0.25 * summer + 0.3 * weekday),
            is_open,
            profile / profile.sum(),
            lengths,
            checks.number("elasticity", elasticity, -2.5, -0.3),
            checks.number("cancel", cancel, 0, 0.5),
        )
        self.guests = Guests(
            Outlook(*always), level, sizes, 1 + _SUPPLEMENT * np.arange(len(sizes))
        )
        past = _play_by_rule(self.guests, rng.seed_key(seed), window + history)
        self.ledger, self.past = jax.device_get(past)
        self.problem = Problem(
            prices=np.tile(_RATES.repeat(_MIN_STAYS)[:, None], window),
            periods=SEASON,
            stock=np.full(window, sizes.sum()),
            usage=np.eye(window, dtype=int),
            ladders="own",
            covariates={"day": self.first_day + self.ledger.day},
        )

    def __repr__(self) -> str:
        return f"Hotel({self.rooms}, window={self.guests.window})"

    @property
    def as_of(self) -> datetime.date:
        """The last day of its past."""
        return datetime.date.fromordinal(self.first_day + int(self.ledger.day) - 1)

    def export(self) -> "pd.DataFrame":
        """Its past, with a row a booking, as a property management system would write it."""
        booked_on, slot = np.nonzero(self.past.nights * (self.past.arrival >= self.guests.window))
        arrival, nights, kind, rate, cancelled_on = (each[booked_on, slot] for each in self.past)
        gone = cancelled_on < self.ledger.day

        def text(days: np.ndarray) -> np.ndarray:
            return (np.datetime64(datetime.date.fromordinal(self.first_day)) + days).astype(str)

        table = {
            "booking_id": 1 + np.arange(len(slot)),
            "booked_on": text(booked_on),
            "arrival": text(arrival),
            "nights": nights,
            "room_type": np.array(self.types)[kind],
            "nightly_rate": rate.astype(float).round(2),
            "status": np.where(gone, "cancelled", "confirmed"),
            "cancelled_on": np.where(gone, text(cancelled_on * gone), ""),
        }
        return pd.DataFrame(table).drop(columns=[] if any(self.types) else "room_type")

    def sampler(self) -> Sampler:
        return _Reception(self.guests, self.ledger, np.int32(self.first_day))


def _month_day(text: str, known: np.ndarray) -> str:
    if not isinstance(text, str) or text not in known:
        raise ValueError(f'give a date of every year as month and day, such as "12-31": {text!r}')
    return text


@cached_jit
def _play_by_rule(guests: Guests, key: PRNGKeyArray, days: int) -> tuple[HotelBooks, Reservations]:
    def one(books: Reservations, day: Int[Array, ""]) -> tuple[Reservations, Reservations]:
        rates, any_stay = guests.by_rule(books, day), jnp.ones(guests.window, int)
        return guests.sell(books, day, rates, any_stay, rng.subkey(key, 0, day))

    books, past = jax.lax.scan(one, guests.empty(), jnp.arange(days))
    return HotelBooks(jnp.asarray(days), books), past


class _Reception(Sampler):
    def __init__(self, guests: Guests, ledger: HotelBooks, first_day: np.int32) -> None:
        self.guests, self.ledger, self.first_day = guests, ledger, first_day

    def first_memory(self, key: PRNGKeyArray) -> HotelBooks:
        return jax.tree.map(jnp.asarray, self.ledger)

    def open_season(
        self, problem: Problem, key: PRNGKeyArray, season: Int[Array, ""], memory: HotelBooks
    ) -> tuple[Problem, DemandGrid, HotelBooks]:
        return updated(self._today(problem, memory), stock=self._left(memory)), None, memory

    def sell(self, world: World, offer: Int[Array, " W"], random: Randomness) -> Sale:
        (day, books), window = world.memory, self.guests.window
        rates = jnp.where(offer >= 0, world.problem.prices[offer, 0], jnp.nan)
        books, new = self.guests.sell(books, day, rates, 1 + offer % _MIN_STAYS, random.key)
        sales = jnp.zeros(window, int).at[(new.arrival - day).clip(0)].add(1 * (new.nights > 0))
        after = HotelBooks(day + 1, books)
        return Sale(
            self._left(after), sales, sales, offer < 0, offer >= 0, takings(books, day), after
        )

    def after_period(
        self, key: PRNGKeyArray, world: World, outcome: Outcome
    ) -> tuple[World, Outcome]:
        return world._replace(problem=self._today(world.problem, world.memory)), outcome

    def _left(self, ledger: HotelBooks) -> Int[Array, " W"]:
        return self.guests.rooms.sum() - self.guests.held(ledger.books, ledger.day).sum(axis=1)

    def _today(self, problem: Problem, ledger: HotelBooks) -> Problem:
        dated = updated(problem, covariates={"day": 1.0 * (self.first_day + ledger.day)})
        return with_true_demand(dated, self.guests.outlook(ledger.day))  # type: ignore[arg-type]
