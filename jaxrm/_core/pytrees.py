"""Carry objects into compiled code: their arrays are traced, and all else keys the cache."""

import copy
import dataclasses
from collections.abc import Iterable, Sequence
from typing import Self, TypeVar

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, PyTree, PyTreeDef

from jaxrm._compat.distributions import in_stable_order

_Tree = TypeVar("_Tree")


class Node:
    """Base of the objects whose attributes form a pytree."""

    def __init_subclass__(cls, **kwargs: object) -> None:
        super().__init_subclass__(**kwargs)

        def unflatten(names: tuple[str, ...], values: Sequence[object]) -> Node:
            node = object.__new__(cls)
            vars(node).update(zip(names, values, strict=True))
            return node

        jax.tree_util.register_pytree_node(
            cls, lambda node: (tuple(vars(node).values()), tuple(vars(node))), unflatten
        )

    def replace(self, **attributes: object) -> Self:
        """A copy with some attributes added or changed."""
        changed = copy.copy(self)
        vars(changed).update(attributes)
        return changed


class Constant:
    """A value that is never traced. Compared by equality if it is hashable, else by identity."""

    def __init__(self, value: PyTree, key: object = None) -> None:
        self.value, self._given_key = value, key
        try:
            self._key = (type(value), value if key is None else key)
            hash(self._key)
        except TypeError:
            self._key = (type(value), id(value))

    def __reduce__(self) -> tuple[type, tuple[object, object]]:
        return Constant, (self.value, self._given_key)  # an id means nothing in another process

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constant) and self._key == other._key


@dataclasses.dataclass(frozen=True)
class Skeleton:
    """A pytree without its arrays. Equal skeletons share compiled code."""

    structure: PyTreeDef
    constants: tuple[Constant | None, ...]

    def fill(self, arrays: Iterable[object]) -> PyTree:
        remaining = iter(arrays)
        leaves = [next(remaining) if each is None else each.value for each in self.constants]
        return jax.tree.unflatten(self.structure, leaves)


def is_array(leaf: object) -> bool:
    """Or the shape and type that stand for one."""
    numeric = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biuf"
    return numeric or isinstance(leaf, jax.Array | jax.ShapeDtypeStruct)


def split(tree: PyTree) -> tuple[Skeleton, list[PyTree[Array]]]:
    """Separate the arrays of a pytree, NumPy scalars included, from everything else."""
    leaves, structure = jax.tree.flatten(in_stable_order(tree))
    constants = tuple(None if is_array(leaf) else Constant(leaf) for leaf in leaves)
    return Skeleton(structure, constants), [leaf for leaf in leaves if is_array(leaf)]


def select(condition: Bool[ArrayLike, "..."], chosen: _Tree, otherwise: _Tree) -> _Tree:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jax.numpy.where(condition, a, b), chosen, otherwise)


def find(tree: PyTree, kind: type[_Tree]) -> list[_Tree]:
    """The outermost nodes of one class in a pytree."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]
