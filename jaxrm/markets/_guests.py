"""A hotel's guests, and one day of their bookings. Days count from the hotel's first."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxrm._core import rng
from jaxrm._core.arrays import Tensor
from jaxrm._core.pytrees import Node

NEVER = 10**7
LOWEST = 0.4  # of the list rate; at it, every guest who looks will book
_FLEXIBLE = 0.7  # the share of guests who take another type if their first choice has gone


class Reservations(NamedTuple):
    """A slot with no nights is empty."""

    arrival: Int[Array, "*D B"]
    nights: Int[Array, "*D B"]
    kind: Int[Array, "*D B"]
    rate: Float[Array, "*D B"]
    cancelled_on: Int[Array, "*D B"]


class Outlook(NamedTuple):
    """The true demand for the dates on sale, from tonight on."""

    arrivals: Float[Array, " W"]  # in all, at the list rates
    list_rates: Float[Array, " W"]
    is_open: Bool[Array, " W"]
    profile: Float[Array, " W"]  # the share of them that book at each lead time
    lengths: Float[Array, " S"]
    elasticity: Float[Array, ""]  # at the list rates
    cancel: Float[Array, ""]  # the chance in a day


class Guests(Node):
    """Each guest wants one stay, and books it if its base rate is below what they will pay, which
    is exponential. They rank the room types by a logit, and pay their type's supplement.

    Args:
        always: The outlook of every date that the hotel knows. After the last they repeat.
        level: The hidden part of each date's log demand.
    """

    def __init__(
        self,
        always: Outlook,
        level: Float[Tensor, " N"],
        rooms: Int[np.ndarray, " P"],
        scale: Float[np.ndarray, " P"],
    ) -> None:
        self.always, self.level, self.rooms, self.scale = always, level, rooms, scale
        self.window, self.longest = len(always.profile), len(always.lengths)
        looking = np.correlate(always.arrivals * always.is_open, always.profile).max()
        self.slots = 8 * int(looking * np.exp(always.elasticity * (LOWEST - 1)) / 6 + 1)

    def outlook(self, day: Int[Array, ""]) -> Outlook:
        dates = (day + np.arange(self.window)) % len(self.level)
        return Outlook._make([*(jnp.asarray(x)[dates] for x in self.always[:3]), *self.always[3:]])

    def empty(self) -> Reservations:
        """With a row for each day whose bookings can still hold a room."""
        none = jnp.zeros((self.window, self.slots), int)
        return Reservations(none, none, none, none * 0.0, none)

    def held(self, books: Reservations, day: Int[Array, ""]) -> Int[Array, "W P"]:
        """As the day opens."""
        is_live = 1 * (books.cancelled_on >= day)
        steps = jnp.zeros((self.window + 1, len(self.rooms)), int)
        for night, sign in ((books.arrival, 1), (books.arrival + books.nights, -1)):
            steps = steps.at[(night - day).clip(0), books.kind].add(sign * is_live)
        return steps.cumsum(axis=0)[:-1]

    def sell(
        self,
        books: Reservations,
        day: Int[Array, ""],
        rates: Float[Array, " W"],
        min_stay: Int[Array, " W"],
        key: PRNGKeyArray,
    ) -> tuple[Reservations, Reservations]:
        """The books after a day, and that day's bookings. A rate of NaN closes its night.

        Who looks does not depend on the rates, so two sellers with one key meet the same guests.
        """
        now, nights = self.outlook(day), np.arange(self.window)
        words = rng.bits(key, np.arange(5 + len(self.rooms))[:, None], np.arange(self.slots))[0]
        date, length, budget, wait, flexible, *tastes = rng.to_uniform(words)
        looking = now.arrivals * now.profile * jnp.exp(now.elasticity * (LOWEST - 1))
        lead = jnp.searchsorted(jnp.cumsum(looking), date * self.slots)  # past the end is nobody
        end = jnp.minimum(
            lead + 1 + jnp.searchsorted(jnp.cumsum(now.lengths)[:-1], length), len(nights)
        )
        stays = (nights >= lead[:, None]) & (nights < end[:, None])

        is_open = now.is_open & ~jnp.isnan(rates)
        price, listed = (stays @ x for x in (jnp.where(is_open, rates, 0), now.list_rates))
        wants = (lead < end) & ~(stays & ~is_open).any(axis=1)
        wants &= end - lead >= min_stay[lead.clip(max=len(nights) - 1)]
        wants &= price <= listed * (LOWEST + jnp.log(budget) / now.elasticity)
        liking = jnp.log(self.rooms) - jnp.log(-jnp.log(jnp.stack(tastes, axis=1)))
        accepts = (flexible < _FLEXIBLE)[:, None] | (liking == liking.max(axis=1, keepdims=True))
        liking = jnp.where(accepts & wants[:, None], liking, -jnp.inf)

        def serve(held: Int[Array, "W P"], guest: tuple[Array, Array]) -> tuple[Array, Array]:
            stay, liking = guest
            liking = jnp.where((stay[:, None] & (held >= self.rooms)).any(axis=0), -jnp.inf, liking)
            kind = jnp.where(liking.max() > -jnp.inf, liking.argmax(), -1)
            return held + (stay[:, None] & (np.arange(len(self.rooms)) == kind)), kind

        kind = jax.lax.scan(serve, self.held(books, day), (jnp.asarray(stays), liking))[1]
        waits = (
            jnp.ceil(jnp.log(wait) / jnp.log1p(-now.cancel.clip(1e-9))).clip(1, NEVER).astype(int)
        )
        new = Reservations(
            arrival=jnp.where(kind >= 0, day + lead, 0),
            nights=(end - lead) * (kind >= 0),
            kind=kind.clip(0),
            rate=jnp.asarray(price / (end - lead).clip(1)) * jnp.asarray(self.scale)[kind],
            cancelled_on=jnp.where(waits <= lead, day + waits, NEVER),
        )
        return jax.tree.map(lambda all, one: all.at[day % self.window].set(one), books, new), new

    def by_rule(self, books: Reservations, day: Int[Array, ""]) -> Float[Array, " W"]:
        """The hotel's own rates, which follow both a date's bookings and its hidden level."""
        now, rooms = self.outlook(day), self.rooms.sum()
        nightly = jnp.mean(self.always.arrivals) * (now.lengths @ np.arange(1, self.longest + 1))
        ahead = self.held(books, day).sum(axis=1) - nightly * (1 - jnp.cumsum(now.profile))
        level = jnp.asarray(self.level)[(day + np.arange(self.window)) % len(self.level)]
        return jnp.round(now.list_rates * jnp.exp(0.5 * ahead / rooms + 0.3 * level))


def takings(books: Reservations, day: Int[Array, ""]) -> Float[Array, ""]:
    """What the guests who stay that night pay for it."""
    tonight = (books.arrival <= day) & (day < books.arrival + books.nights)
    return (books.rate * (tonight & (books.cancelled_on == NEVER))).sum()
