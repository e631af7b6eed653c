"""Flatten numpyro distributions in an order that is the same in every process.

numpyro orders a distribution's fields by iterating over a set of names, so the order changes with
Python's hash seed. A program kept on disk could then be given `loc` in place of `scale`.
"""

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
from jaxtyping import PyTree

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

_Static = tuple[type["Distribution"], tuple[object, ...]]


@jax.tree_util.register_pytree_node_class
class _Sorted:
    """Flattens a distribution by the names of its fields, and unflattens to the distribution."""

    def __init__(self, distribution: "Distribution") -> None:
        self.distribution = distribution

    def tree_flatten(self) -> tuple[tuple[object, ...], _Static]:
        kind = type(self.distribution)
        data, static = (
            tuple(values[names.index(name)] for name in sorted(names))
            for names, values in zip(_fields(kind), self.distribution.tree_flatten(), strict=True)
        )
        return tuple(map(in_stable_order, data)), (kind, static)

    @staticmethod
    def tree_unflatten(static: _Static, children: Sequence[object]) -> "Distribution":
        data, others = (
            tuple(values[sorted(names).index(name)] for name in names)
            for names, values in zip(_fields(static[0]), (children, static[1]), strict=True)
        )
        return static[0].tree_unflatten(others, data)


def _fields(kind: type["Distribution"]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    return kind.gather_pytree_data_fields(), kind.gather_pytree_aux_fields()


def in_stable_order(tree: PyTree[object]) -> PyTree[object]:
    """A stand-in for `jax.tree.flatten` alone. It unflattens to a tree like the original."""
    if (module := sys.modules.get("numpyro.distributions.distribution")) is None:
        return tree  # numpyro is slow to import, and without it there are no distributions

    def is_unordered(node: object) -> bool:
        return getattr(type(node), "tree_flatten", None) is module.Distribution.tree_flatten

    leaves, structure = jax.tree.flatten(tree, is_leaf=is_unordered)
    if not any(map(is_unordered, leaves)):
        return tree
    return _Whole(structure, [_Sorted(leaf) if is_unordered(leaf) else leaf for leaf in leaves])


@jax.tree_util.register_pytree_node_class
class _Whole:
    """The tree around the distributions. Its own nodes never see a stand-in."""

    def __init__(self, structure: jax.tree_util.PyTreeDef, parts: list[object]) -> None:
        self.structure, self.parts = structure, parts

    def tree_flatten(self) -> tuple[list[object], jax.tree_util.PyTreeDef]:
        return self.parts, self.structure

    @staticmethod
    def tree_unflatten(structure: jax.tree_util.PyTreeDef, parts: Sequence[object]) -> object:
        return jax.tree.unflatten(structure, parts)
