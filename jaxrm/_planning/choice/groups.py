"""Split the segments into groups that share no product, and sort these by how they are solved."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int
from scipy import sparse

from jaxrm._core.choice import Logit, Pattern

# The most offers of a group with several segments that are tried one by one.
EXACT_OFFERS, QUICK_OFFERS = 2**16, 2**10
ONE_SEGMENT, LISTED, SEARCHED = "one segment", "listed", "searched"


class LikeGroups(NamedTuple):
    """Groups that are solved side by side. Each row is padded with an index past the end."""

    method: str
    segments: Int[np.ndarray, "C l"]
    products: Int[np.ndarray, "C n"]


class Groups(NamedTuple):
    """`members` has the groups in the order of the blocks. An unwanted product is in none."""

    blocks: tuple[LikeGroups, ...]
    members: Bool[np.ndarray, "M C"]

    @property
    def is_exact(self) -> bool:
        """Whether a best offer that is found is sure to be the best."""
        return all(block.method != SEARCHED for block in self.blocks)

    @property
    def largest(self) -> int:
        """The most products in a group."""
        return int(self.members.sum(axis=0).max())


def groups_of(choice: Logit, most_offers: int) -> Groups:
    return _groups(choice.pattern, choice.utility.shape[2], most_offers)


@functools.lru_cache(maxsize=32)
def _groups(pattern: Pattern, prices: int, most_offers: int) -> Groups:
    considers = np.array(pattern)
    considers[0, 0] |= not considers.any()  # so that there is a group, though it buys nothing
    segments, products = considers.shape
    links = sparse.block_array([[None, sparse.csr_array(considers)], [considers.T, None]])
    labels = sparse.csgraph.connected_components(links, directed=False)[1]
    found: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}
    for label in np.intersect1d(labels[:segments], labels[segments:]):
        who, what = (np.flatnonzero(each == label) for each in np.split(labels, [segments]))
        few = (prices + 1) ** len(what) <= most_offers
        method = ONE_SEGMENT if len(who) == 1 else LISTED if few else SEARCHED
        found.setdefault(method, []).append((who, what))
    blocks = tuple(
        LikeGroups(
            method, _padded([x for x, _ in rows], segments), _padded([x for _, x in rows], products)
        )
        for method, rows in found.items()
    )
    columns = [np.isin(np.arange(products), what) for rows in found.values() for _, what in rows]
    return Groups(blocks, np.transpose(columns))


def _padded(rows: list[np.ndarray], fill: int) -> np.ndarray:
    width = max(map(len, rows))
    padded = [np.pad(row, (0, width - len(row)), constant_values=fill) for row in rows]
    return np.array(padded, np.int32)  # one type, with or without float64
