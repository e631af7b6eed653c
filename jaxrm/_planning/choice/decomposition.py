"""Fare classes for each resource, from which its own dynamic programme gives bid prices.

A resource chooses the whole offer, and pays the other resources the choice LP's bid prices (Liu and
van Ryzin, 2008). What it earns is then a convex function of its own bid price alone. The best
offers at a ladder of such prices trace it out, and their hull turns them into fare classes.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrm._core.choice import Customers, Logit
from jaxrm._core.problem import CLOSED, Problem, at_offer
from jaxrm._planning.choice import lp
from jaxrm._planning.choice.groups import QUICK_OFFERS, Groups, groups_of
from jaxrm._planning.choice.offers import best_offer, best_vector
from jaxrm._planning.lagrangian.classes import FareClasses, fare_classes
from jaxrm._planning.lagrangian.relaxation import Relaxation

_BID_PRICES = 16  # at which each resource's best offer is sought
_STRETCHES = 10  # of periods, within which only the number of customers is taken to vary


def relaxation(
    problem: Problem, units: int, single_request: bool, most_levels: int | None = None
) -> Relaxation:
    """On the host: the recursion in which each resource sells only its own classes."""
    assert problem.usage is not None
    return Relaxation.of(
        np.eye(len(problem.stock), dtype=int),
        problem.periods,
        units,
        single_request=single_request and bool(np.max(problem.usage) == 1),
        steps_a_unit=1,
        most_levels=most_levels,
    )


def classes(
    problem: Problem,
    choice: Logit,
    margins: Float[Array, "#T K M"],
    stock: Int[Array, " R"],
    start: Int[Array, ""],
) -> tuple[FareClasses, Bool[Array, ""]]:
    """Those of the periods from `start` on, [T, Q, R], and whether their LP was solved."""
    periods, usage = problem.periods, jnp.asarray(problem.usage)
    planned, groups = jnp.arange(1, periods + 1) >= start, groups_of(choice, QUICK_OFFERS)
    alike = len(choice.arrivals) == len(choice.utility) == len(margins) == 1
    stretch = np.arange(periods) * (1 if alike else min(periods, _STRETCHES)) // periods
    within = (stretch == np.arange(stretch[-1] + 1)[:, None]) * planned * 1.0
    arrivals = jnp.broadcast_to(choice.arrivals, (periods, choice.arrivals.shape[1]))
    by_segment = within[:, :, None] * arrivals
    customers = Customers(
        by_segment.sum(axis=1), _averaged("stl,tlkm->slkm", by_segment, choice.weights)
    )
    margins = _averaged("st,tkm->skm", within, margins)
    season = lp.ChoiceSeason(customers, margins, usage * 1.0, stock * 1.0)
    plan = lp.solve(season, groups, problem.ladders)

    def of_resource(resource: Int[Array, ""]) -> tuple[Array, Array]:
        paid = plan.bid_price.at[resource].set(0)
        net = margins - (usage * paid).sum(axis=1)
        points = functools.partial(_points, groups if problem.ladders == "own" else None)
        return jax.vmap(points, (0, 0, None, None))(
            customers, net, usage[:, resource], season.in_stock
        )

    use, revenue = (jnp.moveaxis(x, 0, 2) for x in jax.lax.map(of_resource, jnp.arange(len(stock))))
    total = customers.arrivals.sum(axis=1)
    share = planned * arrivals.sum(axis=1) / jnp.where(total > 0, total, 1)[stretch]
    found = (share[:, None, None] * each[stretch] for each in fare_classes(use, revenue))
    return FareClasses(*found), plan.solved


def _averaged(formula: str, weights: Float[Array, "S T *L"], table: Array) -> Array:
    """Over each stretch's periods."""
    if len(table) == 1:
        return jnp.broadcast_to(table, (len(weights), *table.shape[1:]))
    total = weights.sum(axis=1, keepdims=True)
    return jnp.einsum(formula, weights / jnp.where(total > 0, total, 1), table, precision="highest")


def _points(
    groups: Groups | None,
    customers: Customers,
    margins: Float[Array, "K M"],
    units: Int[Array, " M"],
    in_stock: Bool[Array, " M"],
) -> tuple[Float[Array, " Q"], Float[Array, " Q"]]:
    """A resource's use, and its gain over running out, under the best offer at each bid price."""

    def at(bid: Float[Array, ""], sells: Bool[Array, " M"]) -> tuple[Array, Array]:
        net = margins - bid * units
        if groups is None:
            offer = jnp.where(sells, best_vector(customers, net, sells)[0], CLOSED)
        else:
            offer = best_offer(groups, customers, jnp.where(sells, net, -1)).offer
        sales = customers.sales(offer)
        return (sales * units).sum(), (sales * at_offer(margins, offer)).sum()

    top = jnp.where(units > 0, margins / jnp.maximum(units, 1), 0).max(initial=0)
    last = np.arange(_BID_PRICES + 1) == _BID_PRICES  # which stands for having run out
    sells = in_stock & ~(last[:, None] & (units > 0))
    use, revenue = jax.vmap(at)(top * np.linspace(0, 1, _BID_PRICES + 1), sells)
    return use[:-1], revenue[:-1] - revenue[-1]
