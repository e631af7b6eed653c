import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxrm

GOOD = {"prices": [3, 1, 2], "periods": 2, "stock": 5}
NETWORK = {"prices": [[1, 2], [3, 4]], "periods": 3, "stock": [4, 5], "usage": [[1, 0], [1, 2]]}


def test_grid_keeps_the_callers_order():
    t, p = jaxrm.Problem(**GOOD).grid()
    assert t.tolist() == [[1, 1, 1], [2, 2, 2]]
    assert p.tolist() == [[3, 1, 2], [3, 1, 2]]
    t, p = jaxrm.Problem(**NETWORK).grid()
    assert t.shape == p.shape == (3, 2, 2)
    assert p[2].tolist() == NETWORK["prices"]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        (GOOD | {"prices": []}, "prices is empty"),
        (GOOD | {"prices": [1, -2]}, "not negative"),
        (GOOD | {"prices": [np.nan]}, "finite"),
        (GOOD | {"prices": ["1"]}, "numbers"),
        (GOOD | {"prices": [[1, 2]]}, "usage="),
        (GOOD | {"stock": 2.5}, "whole units"),
        (GOOD | {"stock": -1}, "not negative"),
        (GOOD | {"stock": 10**12}, "limited to"),
        (GOOD | {"periods": 0}, "at least 1"),
        (GOOD | {"periods": 10**6, "prices": range(100)}, "limited to"),
        (NETWORK | {"stock": [4]}, "2 resources"),
        (NETWORK | {"usage": [[1, 0]]}, "2 products"),
        (NETWORK | {"usage": [[1, 0], [-1, 2]]}, "not negative"),
        (NETWORK | {"usage": [[1, 0], [0, 0]]}, "product 1 uses no resource"),
    ],
)
def test_bad_problem(settings, cause):
    with pytest.raises(ValueError, match=cause):
        jaxrm.Problem(**settings)


@pytest.mark.parametrize(
    ("demand", "cause"),
    [
        (dist.Poisson(jnp.ones((3, 2))), "shape"),
        (dist.Poisson(jnp.full((2, 3), jnp.nan), validate_args=False), "finite"),
        (dist.Poisson(jnp.full((2, 3), jnp.inf), validate_args=False), "finite"),
        (dist.Normal(jnp.ones((2, 3))), "counts"),
        (np.ones((2, 3)), "numpyro distribution"),
    ],
)
def test_bad_market(demand, cause):
    with pytest.raises(ValueError, match=cause):
        jaxrm.Market(jaxrm.Problem(**GOOD), demand)


def test_unknown_market_lists_the_known():
    with pytest.raises(ValueError, match="poisson-falling, poisson-rising"):
        jaxrm.markets.named("poisson")
