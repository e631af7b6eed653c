"""Which products use which resources, as tables whose size follows the number of such pairs."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrm._core.arrays import Tensor

# For successive rows of slots: how many units a sale takes in the recursion, and how many rows.
Groups = tuple[tuple[int, int], ...]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Incidence:
    """Each of R resources has L slots for its products, and each product at most D resources.

    Attributes:
        products: The product in each slot, or M if the slot is empty.
        slots: Each product's slots in the flattened table, then L · R as padding.
        parts: How many of the recursion's sales one sale of the slot's product counts as.
        groups: The units that one of the recursion's sales takes, by rows.
    """

    products: Int[Tensor, "L R"]
    slots: Int[Tensor, "M D"]
    parts: Int[Tensor, "L R"]
    groups: Groups = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, usage: Int[Tensor, "M R"], *, whole_sales: bool) -> "Incidence":
        """Without `whole_sales`, a sale of several units counts as that many sales of one."""
        products, resources = usage.shape
        size = usage if whole_sales else np.minimum(usage, 1)
        sizes = np.unique(size[size > 0])
        blocks = [_listed((size == each).T, products).T for each in sizes]
        table = np.concatenate(blocks)
        filled = np.flatnonzero(table < products)
        owner = table.flat[filled]
        by_product = np.argsort(owner, kind="stable")
        rank = np.arange(len(owner)) - np.searchsorted(owner[by_product], owner[by_product])
        slots = np.full((products, rank.max() + 1), table.size, np.int32)
        slots[owner[by_product], rank] = filled[by_product]
        parts = np.ones_like(table)
        parts.flat[filled] = (usage // np.maximum(size, 1))[owner, filled % resources]
        groups = tuple((int(each), len(block)) for each, block in zip(sizes, blocks, strict=True))
        return cls(table, slots, parts, groups)

    @property
    def has_shared_fares(self) -> bool:
        """Whether any product uses more than one resource."""
        return np.shape(self.slots)[1] > 1

    def to_slots(self, by_product: Float[Array, "*A M"]) -> Float[Array, "*A L R"]:
        """Each slot's product's entry, and zero in empty slots."""
        return jnp.take(by_product, self.products, axis=-1, mode="fill", fill_value=0)

    def by_product(self, by_slot: Float[Array, "*A L R"]) -> Float[Array, "*A M"]:
        """The sum over each product's slots."""
        flat = by_slot.reshape(*by_slot.shape[:-2], -1)
        taken = jnp.take(flat, jnp.transpose(self.slots), axis=-1, mode="fill", fill_value=0)
        return taken.sum(axis=-2)

    def product_totals(self, by_slot: Float[Array, "*A L R"]) -> Float[Array, "*A L R"]:
        """In each slot, the sum over all the slots of its product."""
        return self.to_slots(self.by_product(by_slot))


def _listed(members: np.ndarray, padding: int) -> np.ndarray:
    """For each row of a mask, the columns that are set, padded to one length."""
    order = np.argsort(~members, axis=1, kind="stable")[:, : members.sum(axis=1).max()]
    return np.where(np.take_along_axis(members, order, axis=1), order, padding).astype(np.int32)
