"""A synthetic hotel: the example that needs no file, and the closed-loop benchmark's market."""

import datetime
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxrm._files.bookings.records import NEVER, as_date

WINDOW = 240  # days before arrival in which a night sells
_WEEKDAYS = np.array([-0.15, -0.1, -0.05, 0.0, 0.25, 0.35, -0.3])

Rates = Float[np.ndarray, " WINDOW"]  # for tonight and the nights after it


@dataclass
class SyntheticHotel:
    """Requests are Poisson, and each is booked if the stay's mean rate is below what the guest will
    pay, which is exponential. Demand follows the season, the weekday and a hidden level a night.

    Args:
        capacity: Rooms.
        demand: Room-nights asked for at the list rates on an average night, for each room.
        elasticity: At the list rates.
        stay: The mean length of a stay, which is geometric.
        cancel: The chance a day that a booking cancels before its arrival.
    """

    capacity: int = 80
    demand: float = 0.85
    elasticity: float = -1.6
    stay: float = 2.0
    cancel: float = 0.003
    seed: int = 0
    start: int = datetime.date(2023, 1, 1).toordinal()
    span: int = 2000  # nights that it knows
    sold: list[np.ndarray] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.today = self.start  # the next day to sell
        days = self.start + np.arange(self.span)
        summer, weekday = (
            -np.cos(2 * np.pi * (days % 365.25 - 40) / 365.25),
            _WEEKDAYS[(days - 1) % 7],
        )
        self.list_rates = 120 * np.exp(0.25 * summer + 0.3 * weekday)
        self.level = 0.2 * np.random.default_rng(self.seed).standard_normal(self.span)
        self.arrivals = (
            self.demand * self.capacity / self.stay * np.exp(0.3 * summer + weekday + self.level)
        )
        lead = np.arange(WINDOW)
        self.profile = 0.3 * np.exp(-lead / 6) / 6.5 + 0.7 * np.exp(-lead / 55) / 55
        self.held = np.zeros(self.span, int)
        self._released = np.zeros((self.span, WINDOW + 30), int)  # by day, then by nights from it

    def window(self) -> slice:
        """The nights on sale today, as indices."""
        return slice(self.today - self.start, self.today - self.start + WINDOW)

    def rule(self) -> Rates:
        """The hotel's own pricing: it follows both a night's bookings and its hidden level."""
        on_average = self.demand * self.capacity * (1 - np.cumsum(self.profile))
        ahead = (self.held[self.window()] - on_average) / self.capacity
        level = self.level[self.window()]
        return np.round(self.list_rates[self.window()] * np.exp(0.5 * ahead + 0.3 * level))

    def sell(self, rates: Rates) -> None:
        """Play out one day. A rate of NaN closes its night."""
        rng, now = np.random.default_rng([self.seed, self.today]), self.today - self.start
        # Requests do not depend on the rates, so two sellers with one seed meet the same guests.
        asked = rng.poisson(np.exp(-self.elasticity) * self.arrivals[self.window()] * self.profile)
        lead = rng.permutation(np.repeat(np.arange(WINDOW), asked))
        end = np.minimum(lead + rng.geometric(1 / self.stay, len(lead)).clip(max=14), WINDOW)
        price, listed = (_mean(each, lead, end) for each in (rates, self.list_rates[self.window()]))
        willing = price <= listed * rng.exponential(-1 / self.elasticity, len(lead))
        wait = rng.geometric(max(self.cancel, 1e-12), len(lead))
        held, taken = self.held[self.window()], []
        for index in np.flatnonzero(willing):
            first, last, gone = lead[index], end[index], wait[index]
            if held[first:last].max() < self.capacity:
                held[first:last] += 1
                if gone <= first:
                    self._released[now + gone, first - gone : last - gone] += 1
                taken.append(index)
        held -= self._released[now, :WINDOW]
        cancelled_on = np.where(wait <= lead, self.today + wait, NEVER)
        booked = [
            np.full(len(lead), self.today),
            self.today + lead,
            end - lead,
            cancelled_on,
            price,
        ]
        self.sold.append(np.stack(booked, axis=1)[taken])
        self.today += 1

    def export(self, first_arrival: int = 0) -> pd.DataFrame:
        """The bookings as they stand at the end of the last day sold."""
        *whole, price = np.concatenate(self.sold).T
        booked_on, arrival, nights, cancelled_on = (each.astype(int) for each in whole)
        gone = cancelled_on < self.today
        text = np.array([str(as_date(day)) for day in self.start + np.arange(self.span)], object)
        table = {
            "booking_id": 1 + np.arange(len(price)),
            "booked_on": text[booked_on - self.start],
            "arrival": text[arrival - self.start],
            "nights": nights,
            "nightly_rate": price.round(2),
            "status": np.where(gone, "cancelled", "confirmed"),
            "cancelled_on": np.where(gone, text[np.where(gone, cancelled_on - self.start, 0)], ""),
        }
        return pd.DataFrame(table)[arrival >= first_arrival]


def _mean(rates: Rates, start: Int[np.ndarray, " R"], end: Int[np.ndarray, " R"]) -> np.ndarray:
    """Over each stay. One that includes a closed night costs more than anyone pays."""
    totals = np.append(0, np.cumsum(np.nan_to_num(rates, nan=1e9)))
    return (totals[end] - totals[start]) / (end - start)


def example() -> tuple[pd.DataFrame, int]:
    """A year and a half of arrivals priced by the hotel's own rule, and its capacity."""
    hotel = SyntheticHotel()
    for _ in range(WINDOW + 550):
        hotel.sell(hotel.rule())
    return hotel.export(hotel.start + WINDOW), hotel.capacity
