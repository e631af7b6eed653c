"""The stock that each choice of an LP uses, as a matrix with a row for each choice.

There are J choices in each of C cells. With shared price vectors a cell is a period, and the matrix
is dense. With own ladders a cell is one product in one period, and every row is a multiple of that
product's usage, so the work of a solver's step is proportional to the cells and not to cells × R².
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrm._planning.lp import lanes
from jaxrm._planning.lp.lanes import over_choices, total

_UNROLL_LIMIT = 8  # choices up to which a cell's mean is faster written out

PerChoice = Float[Array, "J C *lanes"]
PerResource = Float[Array, "R *lanes"]


class DenseUse(NamedTuple):
    amount: Float[Array, "J C R *lanes"]

    @property
    def resources(self) -> int:
        return self.amount.shape[2]

    def cost(self, bid: PerResource) -> PerChoice:
        """What each choice's use costs at these bid prices."""
        return lanes.times(self.amount, bid)

    def total(self, weight: PerChoice) -> PerResource:
        """The weighted sum of the rows."""
        return lanes.combine(weight, self.amount)

    def gram(self) -> Float[Array, "R R *lanes"]:
        return lanes.gram(self.amount)

    def scaled(self, factor: PerChoice) -> "DenseUse":
        return DenseUse(factor[:, :, None] * self.amount)

    def in_units(self, units: Float[Array, " R"]) -> "DenseUse":
        return DenseUse(self.amount / units)

    def in_basis(self, basis: Float[Array, "R R *lanes"]) -> "DenseUse":
        return DenseUse(lanes.product(self.amount, basis))

    def centred(self, weight: PerChoice) -> "DenseUse":
        """Less each cell's weighted mean."""
        return DenseUse(_centred(self.amount, weight))

    def most_probability(self, stock: Float[Array, " R"]) -> Float[Array, "J C"]:
        """How much of each choice the stock allows, up to 1."""
        return jnp.where(self.amount > stock, stock / self.amount, 1).min(axis=-1)

    def most_per_unit(self, gain: Float[Array, "J C"]) -> Float[Array, " R"]:
        """The largest gain per unit of each resource, among the choices that use it, or zero."""
        return _ratio(gain[..., None], self.amount).max(axis=(0, 1), initial=0)


class LadderUse(NamedTuple):
    """The same operations for own ladders. Cells run over periods, then over products."""

    amount: PerChoice  # of the cell's product
    usage: Float[Array, "M R *lanes"]

    @property
    def resources(self) -> int:
        return self.usage.shape[1]

    def cost(self, bid: PerResource) -> PerChoice:
        per_sale = lanes.times(self.usage[None], bid)[0]
        return (self._by_product(self.amount) * per_sale).reshape(self.amount.shape)

    def total(self, weight: PerChoice) -> PerResource:
        return lanes.combine(self._product_totals(weight * self.amount)[None], self.usage[None])

    def gram(self) -> Float[Array, "R R *lanes"]:
        return lanes.gram(
            jnp.sqrt(self._product_totals(self.amount**2))[None, :, None] * self.usage
        )

    def scaled(self, factor: PerChoice) -> "LadderUse":
        return LadderUse(factor * self.amount, self.usage)

    def in_units(self, units: Float[Array, " R"]) -> "LadderUse":
        return LadderUse(self.amount, self.usage / units)

    def in_basis(self, basis: Float[Array, "R R *lanes"]) -> "LadderUse":
        return LadderUse(self.amount, lanes.product(self.usage[None], basis)[0])

    def centred(self, weight: PerChoice) -> "LadderUse":
        mean = over_choices(weight * self.amount) / over_choices(weight)
        return LadderUse(self.amount - mean, self.usage)

    def most_probability(self, stock: Float[Array, " R"]) -> Float[Array, "J C"]:
        sellable = jnp.where(self.usage > 0, stock / self.usage, jnp.inf).min(axis=1)
        amount = self._by_product(self.amount)
        return jnp.where(amount > sellable, sellable / amount, 1).reshape(self.amount.shape)

    def most_per_unit(self, gain: Float[Array, "J C"]) -> Float[Array, " R"]:
        per_sale = self._by_product(_ratio(gain, self.amount)).max(axis=(0, 1), initial=0)
        return _ratio(per_sale[:, None], self.usage).max(axis=0)

    def _by_product(self, cells: PerChoice) -> Float[Array, "J T M *lanes"]:
        return cells.reshape(len(cells), -1, len(self.usage), *cells.shape[2:])

    def _product_totals(self, cells: PerChoice) -> Float[Array, "M *lanes"]:
        return total(self._by_product(cells), 2)


Use = DenseUse | LadderUse


def _ratio(gain: Array, use: Array) -> Array:
    return jnp.where(use > 0, gain, 0) / jnp.where(use > 0, use, 1)


def _centred(use: Float[Array, "J C R *lanes"], weight: PerChoice) -> Float[Array, "J C R *lanes"]:
    # Written plainly, this compiles for CPUs to one kernel that costs more than the rest of a step.
    # Unrolling the sum prevents that, and so does selecting the mean, which is never negative.
    if len(use) <= _UNROLL_LIMIT:
        terms = (each[:, None] * row for each, row in zip(weight, use, strict=True))
        return use - functools.reduce(jnp.add, terms) / total(weight)[:, None]
    mean = total(weight[:, :, None] * use) / total(weight)[:, None]
    return use - jnp.where(mean > 0, mean, 0)
