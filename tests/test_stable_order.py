"""A distribution's leaves reach a stored program in the same order in every process."""

import itertools

import jax
import numpy as np
import numpyro.distributions as dist

from jaxrm._core import pytrees
from jaxrm._core.compiling import cached_jit


def test_leaves_do_not_follow_the_order_of_numpyros_sets(monkeypatch):
    own = dist.Distribution.gather_pytree_data_fields.__func__
    tree = {"prior": dist.Normal(np.float32(3), np.float32(2)).expand([4]), "size": np.int32(1)}
    found = []
    for reverse in (False, True):
        fields = classmethod(lambda cls, reverse=reverse: tuple(sorted(own(cls), reverse=reverse)))
        monkeypatch.setattr(dist.Distribution, "gather_pytree_data_fields", fields)
        found.append((*pytrees.split(tree), jax.tree.leaves(tree)))
    assert found[0][2] != found[1][2]  # plain flattening does follow it
    assert found[0][:2] == found[1][:2]
    for skeleton, arrays in itertools.product(*list(zip(*found, strict=True))[:2]):
        prior = skeleton.fill(arrays)["prior"]
        assert (prior.base_dist.loc, prior.base_dist.scale, prior.batch_shape) == (3, 2, (4,))


def test_a_compiled_function_returns_its_distributions_whole(monkeypatch):
    fields = classmethod(lambda _: ("scale", "loc"))
    monkeypatch.setattr(dist.Normal, "gather_pytree_data_fields", fields)
    compiled = cached_jit(lambda x: [dist.Normal(x, 2 * x)])
    for _ in range(3):  # later calls take JAX's fast path
        (found,) = compiled(np.float32(3))
        assert (type(found), found.loc, found.scale) == (dist.Normal, 3, 6)
