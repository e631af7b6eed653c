"""A seller's terms: costs, cancellations, overbooking and rules on price changes."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrm._core import checks
from jaxrm._core.arrays import Numbers, Tensor

MAX_OVERBOOK = 10**9
DEFAULTS = {
    **{"unit_cost": 0, "salvage": 0, "cancel": 0, "refund": 1, "show": 1},
    **{"overbook": 0, "bump_cost": 0, "max_rise": None, "max_fall": None},
}
_SHARES = ("cancel", "refund", "show", "max_fall")
_MAY_BE_LISTS = ("unit_cost", "salvage", "cancel", "overbook")
_RULE_SLACK = 1e-6  # of the last price, so that 110 is within 10% of 100


@jax.tree_util.register_pytree_node_class
class Terms:
    """What a sale costs, what can undo it, and how prices may move. Pass it to `Problem`.

    Every term is a pytree leaf, so it can be swept without compiling again, and all but `overbook`
    can be traced.

    Args:
        unit_cost: What serving a booking costs. On a network, a number or one per product.
        salvage: What a unit left unused is worth. On a network, a number or one per resource.
        cancel: The chance that a booking held cancels in a period: a number, or one per period.
        refund: The share of its price that a cancelled booking gets back.
        show: The chance that a booking still held after the last period turns up.
        overbook: How many bookings may be held beyond the stock. On a network, a number or one
            per resource.
        bump_cost: What it costs to turn away a booking that turns up.
        max_rise: The largest rise from the last price offered, as a share of it. 0 is a markdown.
        max_fall: The largest fall, likewise.

    Example:
        >>> Terms(unit_cost=2, max_rise=0)
        Terms(unit_cost=2, max_rise=0)
    """

    unit_cost: Float[Tensor, "*M"]
    salvage: Float[Tensor, "*R"]
    cancel: Float[Tensor, "*T"]
    refund: Float[Tensor, ""]
    show: Float[Tensor, ""]
    overbook: Int[Tensor, "*R"]
    bump_cost: Float[Tensor, ""]
    max_rise: Float[Tensor, ""] | None
    max_fall: Float[Tensor, ""] | None

    def __init__(
        self,
        unit_cost: Numbers = 0,
        salvage: Numbers = 0,
        cancel: Numbers = 0,
        refund: Numbers = 1,
        show: Numbers = 1,
        overbook: Numbers = 0,
        bump_cost: Numbers = 0,
        max_rise: Numbers | None = None,
        max_fall: Numbers | None = None,
    ) -> None:
        given = (unit_cost, salvage, cancel, refund, show, overbook, bump_cost, max_rise, max_fall)
        vars(self).update(zip(DEFAULTS, map(_checked, DEFAULTS, given), strict=True))
        if self.overbook.any() and not checks.is_traced(self.bump_cost) and self.bump_cost == 0:
            raise ValueError(
                "overbook needs a bump_cost above 0: if turning a booking away cost nothing, the "
                "best plan would sell stock that does not exist"
            )

    @property
    def has_price_rules(self) -> bool:
        return self.max_rise is not None or self.max_fall is not None

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"Terms cannot change; make new ones with another {name}")

    def __repr__(self) -> str:
        shown = (f"{name}={checks.shown(value)}" for name, value in stated(self).items())
        return f"Terms({', '.join(shown)})"

    def tree_flatten(self) -> tuple[tuple[object, ...], None]:
        return tuple(vars(self)[name] for name in DEFAULTS), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[object, ...]) -> Self:
        terms = object.__new__(cls)  # traced leaves cannot be checked
        vars(terms).update(zip(DEFAULTS, leaves, strict=True))
        return terms


def stated(terms: Terms | None) -> dict[str, Tensor]:
    """The terms that differ from their defaults. A traced one counts as different."""
    given = {} if terms is None else vars(terms)
    return {
        name: value
        for name, value in given.items()
        if checks.is_traced(value) or np.any(value != DEFAULTS[name])
    }


def refuse(terms: Terms | None, names: tuple[str, ...], who: str, advice: str) -> None:
    """Raise if any of the terms `names` is in force."""
    if found := [name for name in stated(terms) if name in names]:
        raise ValueError(f"{who} cannot honour the terms {', '.join(found)}; {advice}")


def retention(terms: Terms, periods: int) -> Float[Tensor, " T"]:
    """The chance that a booking made in each period is still held after the last."""
    xp = jnp if isinstance(terms.cancel, jax.Array) else np
    return xp.cumprod(xp.broadcast_to(1 - terms.cancel, (periods,))[::-1])[::-1]


def kept_share(terms: Terms, periods: int) -> Float[Tensor, " T"]:
    """The share of its price that a booking made in each period earns, net of expected refunds."""
    return 1 - terms.refund * (1 - retention(terms, periods))


def may_follow(
    terms: Terms, last_price: Float[Tensor, "..."] | float, price: Float[Tensor, "..."]
) -> Bool[Tensor, "..."]:
    """Whether the price rules let `price` follow `last_price`. The two are broadcast."""
    change = price - last_price
    rise = True if terms.max_rise is None else change <= last_price * (terms.max_rise + _RULE_SLACK)
    fall = (
        True if terms.max_fall is None else -change <= last_price * (terms.max_fall + _RULE_SLACK)
    )
    return rise & fall & (change == change)  # the last test gives the result its shape


def check_fit(
    terms: Terms, prices: Float[Tensor, "K *M"], periods: int, usage: np.ndarray | None
) -> None:
    """Refuse terms whose shapes do not suit a problem, or under which no sale gains anything."""
    products, resources = ((), ()) if usage is None else (usage.shape[:1], usage.shape[1:])
    lists = {"cancel": (periods,), "unit_cost": products, "salvage": resources}
    for name, shape in (lists | {"overbook": resources}).items():
        if (found := np.shape(vars(terms)[name])) not in ((), shape):
            each = {"cancel": "period", "unit_cost": "product"}.get(name, "resource")
            other = f", or one for each {each} ({shape[0]})" if shape else ""
            raise ValueError(f"{name} must be one number{other}; it has shape {found}")
    if checks.is_traced((terms, prices)) or not (np.any(terms.salvage) or np.any(terms.unit_cost)):
        return
    salvage = terms.salvage if usage is None else (usage * terms.salvage).sum(axis=1)
    outer: Callable[..., np.ndarray] = np.multiply.outer
    earned = outer(kept_share(terms, periods), prices.max(axis=0))
    served = outer(retention(terms, periods) * terms.show, np.ones(products))
    if (earned <= served * (terms.unit_cost + salvage)).all():
        costs = [name for name in ("salvage", "unit_cost") if name in stated(terms)]
        named = " and ".join(f"{name} of {checks.shown(vars(terms)[name])}" for name in costs)
        raise ValueError(
            f"with {named}, selling is pointless: even the top price, {prices.max():g}, earns no "
            "more than a sale gives up"
        )


def _checked(name: str, value: Numbers | None) -> Tensor | None:
    if value is None and DEFAULTS[name] is None:
        return None
    if checks.is_traced(value):
        if name == "overbook":
            raise ValueError("overbook sets the size of tables, so it cannot be traced")
        return jnp.asarray(value) * 1.0
    array = (
        checks.whole_array(name, value, MAX_OVERBOOK)
        if name == "overbook"
        else checks.numeric_array(name, value)
    )
    if array.ndim > (name in _MAY_BE_LISTS) or not array.size:
        kind = "a number or a list of numbers" if name in _MAY_BE_LISTS else "one number"
        raise ValueError(f"{name} must be {kind}; it has shape {array.shape}")
    if name in _SHARES and array.max() > 1:
        raise ValueError(
            f"{name} is a share from 0 to 1, such as 0.1 for 10%; found {array.max():g}"
        )
    return array[()]
