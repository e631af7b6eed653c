"""Observations given as a table: checked against the grid, then reduced to statistics."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Collection, Mapping, Sequence
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Array, Int

from jaxrm._core import checks, pytrees
from jaxrm._core.arrays import JitInput
from jaxrm._core.lazy import pandas as pd
from jaxrm._core.problem import CLOSED, MAX_STOCK, Observation, Problem, offer_shape
from jaxrm._data.rows import EMPTY, Cells, Rows, block_width, pack
from jaxrm._data.statistics import Statistics
from jaxrm._model.covariates import Samples, by_season
from jaxrm._model.program import Program

_BATCH = 2048  # rows a call, so that one compilation serves any number of rows

Observations: TypeAlias = "pd.DataFrame | Mapping[str, Sequence | np.ndarray]"  # by column


@dataclasses.dataclass(frozen=True)
class History:
    rows: Observation  # of NumPy arrays, with a leading axis
    season: Int[np.ndarray, " N"]  # from 0, in time order
    covariates: Samples

    @classmethod
    def read(
        cls, problem: Problem, table: Observations | None, covariates: Collection[str] = ()
    ) -> "History":
        """From columns period, price or offer, demand, and optionally censored and season."""
        if table is None:
            table = {"period": np.zeros(0), "demand": np.zeros((0, *problem.shape[2:]))}
            table["offer"] = np.zeros((0, *offer_shape(problem)))
        columns = set(table.keys()) if hasattr(table, "keys") else set()
        if not ({"period", "demand"} <= columns and columns & {"price", "offer"}):
            raise ValueError(
                "observations must be a DataFrame or dict with the columns period, price (or "
                f"offer), demand and optionally censored; found {sorted(map(str, columns))}"
            )

        def column(name: str) -> np.ndarray:
            values = np.asarray(table[name])
            return np.array(values.tolist()) if values.dtype == object else values

        period = checks.whole_array("period", column("period"), problem.periods)
        if period.ndim != 1 or (period < 1).any():
            raise ValueError(f"period must be a list of numbers from 1 to {problem.periods}")
        if problem.ladders == "own":
            name = "offer" if "offer" in columns else "price"
            offer = _own_offers(problem, name, column(name))
        elif "offer" in columns:
            offer = checks.whole_array("offer", column("offer"), len(problem.prices) - 1)
        else:
            offer = _offers(problem, checks.numeric_array("price", column("price")))
        count = checks.whole_array("demand", column("demand"), MAX_STOCK)
        censored = column("censored") if "censored" in columns else np.zeros(count.shape, bool)
        if not np.isin(censored, (0, 1)).all():
            raise ValueError("censored must be True or False in every row")
        shape = (len(period), *problem.shape[2:])
        if (
            offer.shape != (len(period), *offer_shape(problem))
            or count.shape != shape
            or censored.shape != shape
        ):
            raise ValueError(
                f"with {len(period)} periods listed, there must be as many prices, and demand and "
                f"censored must have shape {shape}"
            )
        season = _seasons(table["season"] if "season" in columns else None, period)
        for name in covariates if len(period) else ():
            if name not in columns:
                raise ValueError(f"the observations have no column for the covariate {name!r}")
        found = {
            name: by_season(name, table[name], season, period, problem)
            for name in (sorted(covariates) if len(period) else ())
        }
        fields: tuple[JitInput, ...] = period, offer, count, censored.astype(bool)
        return cls(Observation(*fields), season, found)

    @property
    def seasons(self) -> int:
        return int(self.season.max(initial=0)) + 1

    def packed(
        self, program: Program, problem: Problem, usual: Samples, whole_seasons: bool = False
    ) -> Rows:
        """The rows, with the covariates in `usual`. A block may be as wide as a season."""
        program.likelihood.check_possible(np.max(self.rows.demand, initial=0))
        shape, (period, offer, count, censored) = program.layout.shape, self.rows[:4]
        products = math.prod(shape[2:])
        offer = offer.reshape(len(self), products if offer.ndim > 1 else 1)
        row = (np.minimum(period, shape[0]) - 1)[:, None]
        index: JitInput = np.where(
            offer < 0, EMPTY, (row * shape[1] + offer) * products + np.arange(products)
        )
        censored = censored & ~np.asarray(program.likelihood.is_exact_at(count))
        season, width = np.repeat(self.season, products), problem.periods * products
        covariates = {name: self.covariates.get(name, x[None]) for name, x in usual.items()}
        gap = (np.arange(self.seasons) > 0) * 1.0
        width = width if whole_seasons else block_width(season, width)
        columns = Cells(index.ravel()), count.ravel(), censored.ravel()
        return pack(season, *columns, covariates, gap, width)[0]

    def __len__(self) -> int:
        return len(self.rows.period)

    @property
    def sell_outs(self) -> int:
        """The number of different sell-outs."""
        row, *product = np.nonzero(self.rows.censored)
        offer = self.rows.offer[row, *product[: self.rows.offer.ndim - 1]]
        keys = [self.rows.period[row], offer, self.rows.demand[row, *product]]
        return np.unique(np.stack(keys + product), axis=1).shape[1]

    def reduce(self, program: Program, sell_outs: int | None) -> Statistics:
        """The statistics that observing the rows one by one gives."""
        program.likelihood.check_possible(np.max(self.rows.demand, initial=0))
        statistics = program.likelihood.empty(program.layout.shape, sell_outs)
        skeleton, arrays = pytrees.split(program.likelihood)
        for first in range(0, len(self), _BATCH):
            index = np.arange(first, first + _BATCH)
            batch = jax.tree.map(lambda x, at=index: np.take(x, at, axis=0, mode="clip"), self.rows)
            batch = batch._replace(offer=np.where(index < len(self), batch.offer.T, CLOSED).T)
            statistics = _record_all(skeleton, arrays, statistics, batch)
        return statistics


@functools.partial(jax.jit, static_argnums=0)
def _record_all(
    skeleton: pytrees.Skeleton, arrays: list[Array], statistics: Statistics, rows: Observation
) -> Statistics:
    return jax.lax.scan(skeleton.fill(arrays).record, statistics, rows)[0]


def _seasons(
    labels: Sequence | np.ndarray | None, period: Int[np.ndarray, " N"]
) -> Int[np.ndarray, " N"]:
    """Numbers and dates are sorted, and text keeps its order.

    With no labels, a season begins wherever the period does not rise.
    """
    if labels is None:
        return np.cumsum(np.diff(period, prepend=0) <= 0)
    labels = np.asarray(labels)
    if labels.shape != period.shape or pd.isna(labels).any():
        raise ValueError("season must have one label in every row")
    return pd.factorize(labels, sort=labels.dtype.kind in "iufM")[0]


def _offers(problem: Problem, prices: np.ndarray) -> Int[np.ndarray, " N"]:
    if prices.shape[1:] != problem.prices.shape[1:]:
        raise ValueError(f"each row's price must have shape {problem.prices.shape[1:]}")
    distinct, which = np.unique(prices, axis=0, return_inverse=True)
    same = np.isclose(distinct[:, None], problem.prices, rtol=1e-6, atol=0)
    same = np.asarray(same.all(axis=tuple(range(2, same.ndim))))
    if not same.any(axis=1).all():
        raise ValueError(
            f"the observed price {distinct[~same.any(axis=1)][0]} is not among the problem's "
            "prices; add it to them before fitting"
        )
    return same.argmax(axis=1)[which.ravel()]


def _own_offers(problem: Problem, name: str, values: np.ndarray) -> Int[np.ndarray, "N M"]:
    """A product that was closed has the offer -1, or the price NaN."""
    offers, products = problem.prices.shape
    if values.shape[1:] != (products,) or values.dtype.kind not in "iuf":
        raise ValueError(f"with own ladders, each row's {name} must be {products} numbers")
    closed = values == CLOSED if name == "offer" else np.isnan(values)
    values = np.where(closed, 0, values)
    if name == "offer":
        return np.where(closed, CLOSED, checks.whole_array(name, values, offers - 1))
    same = np.isclose(values[:, None], problem.prices, rtol=1e-6, atol=0)
    if (unknown := np.argwhere(~same.any(axis=1) & ~closed)).size:
        row, product = unknown[0]
        raise ValueError(
            f"the observed price {values[row, product]:g} is not on product {product}'s ladder; "
            "add it before fitting"
        )
    return np.where(closed, CLOSED, same.argmax(axis=1)).astype(np.int32)
