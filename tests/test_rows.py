"""Rows that are appended one at a time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrm._core import loops
from jaxrm._data.rows import Block, Cells, pack


@pytest.mark.parametrize("fixed_steps", [False, True])
def test_a_block_has_its_own_season_and_its_latest_covariates(fixed_steps):
    none = np.zeros((0, 1))
    blank = Block(Cells(none.astype(int)), none, None, np.zeros(0, int), {"event": np.zeros(1)})
    rows = jax.tree.map(jnp.asarray, pack(blank, np.zeros(1), 3, 2, 2)[0])
    append = jax.jit(lambda rows, row: rows.append(row))
    with loops.fixed_steps(fixed_steps):
        for count, (season, event) in enumerate([(1, 0.0), (0, 2.0), (1, 1.0), (0, 2.0)], 1):
            row = Block(
                Cells(np.zeros(1, int)), np.full(1, count * 1.0), None, season, {"event": event}
            )
            rows = append(rows, row)
    assert rows.used == 2
    assert rows.blocks.count[:2].tolist() == [[1, 3, 0], [2, 4, 0]]
    assert rows.blocks.season[:2].tolist() == [1, 0]
    assert rows.blocks.covariates["event"][:2].tolist() == [1, 2]
