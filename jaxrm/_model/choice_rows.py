"""Rows of customers who choose, as the independent Poisson counts that the fit reads.

With Poisson arrivals the products' sales are just that, at means that depend on the whole offer.
With one customer a period a row gets one more slot, for no sale. Its means then add up to 1, which
makes the Poisson likelihood the multinomial's.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrm._core.arrays import Tensor
from jaxrm._data.rows import EMPTY, Cells, Covariates
from jaxrm._model.choice import NEVER, ChoiceLayout
from jaxrm._model.predictor import Directions, Predictor, Slopes
from jaxrm._model.program import Latents


class ChoicePredictor(Predictor):
    """`source` gives the vector of `layout`. The whole grid has all at their k-th price."""

    def __init__(self, source: Predictor, layout: ChoiceLayout) -> None:
        self.source, self.layout = source, layout

    def linked(
        self, position: Latents, covariates: Covariates, cells: Cells | None
    ) -> Float[Array, " W"]:
        rows = self._rows(cells)
        return self._log_sales(self.source.linked(position, covariates, self._read(rows)), rows)

    def along(self, position: Latents, directions: Directions) -> Slopes:
        of_source = self.source.along(position, directions)

        def slopes(covariates: Covariates, cells: Cells | None) -> Float[Array, "W X"]:
            rows = self._rows(cells)
            read = self._read(rows)
            values = self.source.linked(position, covariates, read)
            change = jax.linearize(lambda at: self._log_sales(at, rows), values)[1]
            return jax.vmap(change, 1, 1)(of_source(covariates, read))

        return slopes

    def cells_visited(self, width: int) -> int:
        return self.source.cells_visited(width * self.layout.shape[1])

    def _rows(self, cells: Cells | None) -> Cells:
        """With a row's slots on the last axis."""
        layout = self.layout
        if cells is None:
            count = layout.shape[0] * layout.prices
            return Cells(jnp.arange(count * layout.products).reshape(count, -1))
        return jax.tree.map(lambda x: x.reshape(-1, layout.products + layout.multinomial), cells)

    def _read(self, rows: Cells) -> Cells:
        """Where each row's arrivals and utilities lie in the source's vector: [N, L, 1 + M]."""
        (_, segments, width), products = self.layout.shape, self.layout.products
        period = rows.index[:, :products].max(axis=1, initial=0) // (width - 1)
        first = (period[:, None] * segments + np.arange(segments))[..., None] * width

        def after_arrivals(slots: Array, fill: int) -> Array:
            return jnp.pad(
                slots[:, None, :products], ((0, 0), (0, 0), (1, 0)), constant_values=fill
            )

        def place(index: Array) -> Array:
            return (first + 1 + after_arrivals(index % (width - 1), -1)).ravel()

        if rows.other is None or rows.share is None:
            return Cells(place(rows.index))
        share = after_arrivals(rows.share, 0).repeat(segments, axis=1).ravel()
        return Cells(place(rows.index), place(rows.other), share)

    def _log_sales(self, values: Float[Array, " V"], rows: Cells) -> Float[Array, " W"]:
        layout, products = self.layout, self.layout.products
        values = values.reshape(len(rows.index), -1, 1 + products)
        is_open = (rows.index[:, None, :products] != EMPTY) & np.array(layout.pattern)
        arrivals = layout.log_arrivals(values[..., 0])[..., None]
        utility = jnp.where(is_open, values[..., 1:], NEVER)
        staying_out = -jnp.logaddexp(jax.nn.logsumexp(utility, axis=2, keepdims=True), 0)
        shares = utility + staying_out
        found = jax.nn.logsumexp(arrivals + shares, axis=1)
        if rows.sold_out_at is not None:
            gained = _spill(jnp.exp(shares), found, rows.sold_out_at)
            found = jax.nn.logsumexp(arrivals + shares + jnp.log1p(gained), axis=1)
        if rows.index.shape[1] > products:
            absent = arrivals[:, 0] - values[:, 0, :1]
            no_sale = jnp.logaddexp(absent, jax.nn.logsumexp(arrivals + staying_out, axis=1))
            found = jnp.hstack([found, no_sale])
        return found.ravel()


def _spill(
    shares: Float[Array, "N L M"], log_mean: Float[Array, "N M"], sold_out_at: Float[Array, "N M"]
) -> Float[Array, "N L M"]:
    """The share by which each product's demand grew, because others sold out within the period.

    The time at which a product sold its n-th unit is Gamma, given that it fell within the period. A
    smooth minimum of n / (n + 1) and n / mean stands in for that time's expectation.
    """
    units = jnp.maximum(sold_out_at, 1)
    power = 1 + 0.75 * jnp.sqrt(units)
    lasted = units * jnp.exp(-jnp.logaddexp(power * jnp.log1p(units), power * log_mean) / power)
    freed = jnp.where(sold_out_at > 0, 1 - lasted, 0)[:, None] * shares / (1 - shares).clip(1e-6)
    return (freed.sum(axis=2, keepdims=True) - freed).clip(0)


def between(
    ladders: Float[Tensor, "K M"], periods: int, period: Tensor, price: Float[Tensor, "*N M"]
) -> Cells:
    """Where any prices lie on the products' ladders, which must not fall."""
    xp, products = price.__array_namespace__(), ladders.shape[1]
    with np.errstate(invalid="ignore", divide="ignore"):  # a ladder may repeat one price
        each = [
            Cells.between(ladders[:, m], periods, period[..., 0], price[..., m])
            for m in range(products)
        ]
    index, other, share, *_ = jax.tree.map(lambda *x: xp.stack(x, axis=-1), *each)
    own, share = np.arange(products), xp.nan_to_num(share, posinf=0, neginf=0)
    return Cells(index * products + own, other * products + own, share, xp.zeros_like(share))


def with_no_sale(
    layout: ChoiceLayout, cells: Cells, count: Float[Tensor, "*N M"], customers: Tensor | float
) -> tuple[Cells, Float[Tensor, "*N M+1"], Bool[Tensor, "*N M+1"]]:
    """The slots of a multinomial, and where a row is lost for selling more than it can."""
    xp = count.__array_namespace__()

    def extended(slots: Tensor, last: Tensor) -> Tensor:
        return xp.concatenate([xp.broadcast_to(slots, count.shape), last], axis=-1)

    is_open = cells.index != EMPTY
    unsold = customers - (count * is_open).sum(axis=-1, keepdims=True)
    beyond = math.prod((layout.shape[0], layout.prices, layout.products))  # it is on no grid
    index = extended(cells.index, xp.where(is_open.any(axis=-1, keepdims=True), beyond, EMPTY))
    cells = jax.tree.map(lambda slots: extended(slots, slots[..., :1]), cells)
    lost = (index != EMPTY) & (unsold < 0)
    return cells._replace(index=xp.where(lost, EMPTY, index)), extended(count, unsold.clip(0)), lost
