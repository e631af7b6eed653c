"""A `Problem` as the relaxation takes it: own ladders, net of costs, from some period on."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxrm._core import terms
from jaxrm._core.problem import Problem, has_price_vectors
from jaxrm._planning.dp.network import REFUSED_TERMS
from jaxrm._planning.lagrangian.cancellations import Cancellations
from jaxrm._planning.lagrangian.classes import FareClasses, fare_classes
from jaxrm._planning.lp import LPSolution, solve_margins


def refuse_terms(problem: Problem, who: str) -> None:
    """Under these terms the relaxation is still a plan, but no longer a bound."""
    advice = "planners.Lagrangian() plans for them all"
    terms.refuse(problem.terms, REFUSED_TERMS, who, advice)


def honours_terms(problem: Problem) -> bool:
    return not set(terms.stated(problem.terms)) & set(REFUSED_TERMS)


def relaxed_usage(problem: Problem) -> Int[np.ndarray, "M R"]:
    """On the host: the usage of the products whose classes `Network.classes` gives."""
    if problem.usage is None or has_price_vectors(problem):
        return np.eye(np.size(problem.stock), dtype=int)
    return np.asarray(problem.usage)


def holds_bookings(problem: Problem) -> bool:
    """On the host: whether bookings can cancel, or be held beyond the stock."""
    return bool({"cancel", "overbook"} & set(terms.stated(problem.terms)))


def margins_by_period(problem: Problem) -> Float[Array, "T K M"]:
    """`Network.margins` where bookings cancel: a sale earns and costs only as far as it is kept."""
    assert problem.terms is not None
    margins = Network.of(problem).margins
    prices = jnp.reshape(problem.prices, margins.shape)
    kept, held = (
        jnp.asarray(share(problem.terms, problem.periods))[:, None, None]
        for share in (terms.kept_share, terms.retention)
    )
    return kept * prices - held * (prices - margins)


def cancellations(problem: Problem, start: Array) -> Cancellations:
    """From period `start` on."""
    given, net = problem.terms, Network.of(problem)
    assert given is not None
    chance = (net.remaining(start) * given.cancel)[:, None] * jnp.ones_like(net.salvage)
    # A bump's cost is shared among the units of the resource's average product.
    users = net.usage > 0
    costs = (given.bump_cost - given.unit_cost) / net.usage.sum(axis=1)
    saved = (users * costs[:, None]).sum(axis=0) / users.sum(axis=0).clip(1)
    limit, capacity = jnp.ravel(problem.booking_limit), jnp.ravel(problem.stock)
    show = jnp.asarray(given.show)
    return Cancellations(chance, limit, capacity, show, jnp.maximum(saved - net.salvage, 0))


class Network(NamedTuple):
    """A problem's arrays, with an axis for products and one for resources even if there is one."""

    margins: Float[Array, "K M"]  # price, less the unit cost and the salvage given up
    usage: Int[Array, "M R"]
    salvage: Float[Array, " R"]
    periods: int
    price_vectors: bool

    @classmethod
    def of(cls, problem: Problem) -> "Network":
        usage = jnp.ones((1, 1), int) if problem.usage is None else jnp.asarray(problem.usage)
        margins = jnp.asarray(problem.prices, float).reshape(len(problem.prices), -1)
        salvage = jnp.zeros(usage.shape[1])
        if problem.terms is not None:
            salvage += problem.terms.salvage
            serving = problem.terms.unit_cost + (usage * salvage).sum(axis=1)
            margins -= problem.terms.show * serving
        return cls(margins, usage, salvage, problem.periods, has_price_vectors(problem))

    def grid(self, mean: Float[ArrayLike, "P K *M"]) -> Float[Array, "P K M"]:
        return jnp.asarray(mean, float).reshape(-1, *self.margins.shape)

    def lp(self, mean: Float[Array, "P K M"], stock: Int[Array, " R"], start: Array) -> LPSolution:
        if len(mean) == 1:  # periods that are alike are one long period
            mean, start = mean * (self.periods - start + 1), jnp.ones_like(start)
        ladders = "shared" if self.price_vectors else "own"
        return solve_margins(
            mean, self.margins[None], stock, start=start, usage=self.usage, ladders=ladders
        )

    def dual_bound(
        self, mean: Float[Array, "P K M"], stock: Int[Array, " R"], start: Array, bid: Array
    ) -> Float[Array, ""]:
        """An upper bound at any bid prices, even where a shortage blocks part of an offer."""
        gains = mean * jnp.maximum(self.margins - (self.usage * bid).sum(axis=1), 0)
        best = (
            gains.sum(axis=2).max(axis=1) if self.price_vectors else gains.max(axis=1).sum(axis=1)
        )
        return (stock * bid).sum() + (self.remaining(start) * best).sum()

    def classes(
        self,
        mean: Float[Array, "P K M"],
        stock: Int[Array, " R"],
        start: Array,
        margins: Float[Array, "T K M"] | None = None,
    ) -> tuple[FareClasses, Bool[Array, ""]]:
        """The fare classes of the periods from `start` on, and whether they could be found."""
        if margins is not None:
            mean = jnp.broadcast_to(mean, margins.shape)
        margins = self.margins if margins is None else margins
        if self.price_vectors:
            lp = self.lp(mean, stock, start)
            found, solved = self._by_resource(mean, margins, stock, lp.bid_price), lp.converged
        else:
            found, solved = fare_classes(mean, mean * margins), jnp.array(True)
        return self.since(found, start), solved

    def since(self, classes: FareClasses, start: Array) -> FareClasses:
        return FareClasses(*(self.remaining(start)[:, None, None] * each for each in classes))

    def remaining(self, start: Array) -> Bool[Array, " T"]:
        return jnp.arange(1, self.periods + 1) >= start

    def _by_resource(
        self,
        mean: Float[Array, "P K M"],
        margins: Float[Array, "*T K M"],
        stock: Int[Array, " R"],
        bid: Float[Array, " R"],
    ) -> FareClasses:
        """Price vectors as a ladder for each resource, which pays the others the LP's bids."""
        mean = mean * (self.usage <= stock).all(axis=1)
        use = jnp.matmul(mean, self.usage.astype(mean.dtype), precision="highest")
        revenue = (mean * margins).sum(axis=2) - (use * bid).sum(axis=2)
        revenue = revenue[..., None] + use * bid
        without = jnp.where(use > 0, 0, revenue).max(axis=1, keepdims=True, initial=0)
        return fare_classes(use, revenue - without)
