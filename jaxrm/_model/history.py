"""Observations given as a table: checked against the grid, then reduced to statistics."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrm._core import checks
from jaxrm._core.arrays import JitInput
from jaxrm._core.compiling import cached_jit
from jaxrm._core.lazy import pandas as pd
from jaxrm._core.problem import CLOSED, MAX_STOCK, Observation, Problem, offer_shape
from jaxrm._data.statistics import Statistics
from jaxrm._model.covariates import Samples, by_season, checked_samples
from jaxrm._model.likelihood import Likelihood

_BATCH = 2048  # rows a call, so that one compilation serves any number of rows

Observations: TypeAlias = "pd.DataFrame | Mapping[str, Sequence | np.ndarray]"  # by column


@dataclasses.dataclass(frozen=True)
class History:
    rows: Observation  # of NumPy arrays, with a leading axis
    season: Int[np.ndarray, " N"]  # from 0
    covariates: Samples
    time: Float[np.ndarray, " S"]  # of each season, in usual gaps between seasons

    @classmethod
    def of_sales(
        cls,
        *,
        season: Int[np.ndarray, " N"],
        period: Int[np.ndarray, " N"],
        price: Float[np.ndarray, " N"],
        demand: Float[np.ndarray, " N"],
        censored: Bool[np.ndarray, " N"],
        exposure: Float[np.ndarray, " N"] | None = None,
        covariates: Samples | None = None,
        time: Float[np.ndarray, " S"] | None = None,
    ) -> "History":
        """Rows of one product in any order, at any positive prices. A season may have no rows."""
        season, covariates = np.asarray(season, int), covariates or {}
        seasons = max(season.max(initial=-1) + 1, *map(len, covariates.values()), 0)
        time = np.arange(float(seasons)) if time is None else np.asarray(time, float)
        if len(time) < seasons or not np.isfinite(time).all():
            raise ValueError(f"each of the {seasons:,} seasons must have a finite time")
        fields: tuple[JitInput, ...] = (
            np.asarray(period, int),
            np.zeros(len(season), int),
            np.asarray(demand, float),
            np.asarray(censored, bool),
            None,
            None if exposure is None else np.asarray(exposure, float),
            np.asarray(price, float),
        )
        return cls(Observation(*fields), season, checked_samples(covariates, len(time)), time)

    @classmethod
    def read(
        cls, problem: Problem, table: Observations | None, covariates: Collection[str] = ()
    ) -> "History":
        """From the columns that `jaxrm.fit` describes."""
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
        exposure = None
        if "exposure" in columns:
            exposure = checks.numeric_array("exposure", column("exposure"))
            if exposure.shape not in (shape, shape[:1]) or (count.T * (exposure.T == 0)).any():
                raise ValueError(
                    "exposure must have a number in each row, above 0 if anything sold"
                )
        fields: tuple[JitInput, ...] = period, offer, count, censored.astype(bool), None, exposure
        return cls(Observation(*fields), season, found, np.arange(season.max(initial=-1) + 1.0))

    @property
    def seasons(self) -> int:
        return len(self.time)

    def __len__(self) -> int:
        return len(self.rows.period)

    @property
    def sell_outs(self) -> int:
        """The number of different sell-outs."""
        row, *product = np.nonzero(self.rows.censored)
        offer = self.rows.offer[row, *product[: self.rows.offer.ndim - 1]]
        keys = [self.rows.period[row], offer, self.rows.demand[row, *product]]
        return np.unique(np.stack(keys + product), axis=1).shape[1]

    def reduce(
        self, likelihood: Likelihood, shape: tuple[int, ...], sell_outs: int | None
    ) -> Statistics:
        """The statistics that observing the rows one by one gives."""
        statistics = likelihood.empty(shape, sell_outs)
        for first in range(0, len(self), _BATCH):
            index = np.arange(first, first + _BATCH)
            batch = jax.tree.map(lambda x, at=index: np.take(x, at, axis=0, mode="clip"), self.rows)
            batch = batch._replace(offer=np.where(index < len(self), batch.offer.T, CLOSED).T)
            statistics = _record_all(likelihood, statistics, batch)
        return statistics


@cached_jit
def _record_all(likelihood: Likelihood, statistics: Statistics, rows: Observation) -> Statistics:
    return jax.lax.scan(likelihood.record, statistics, rows)[0]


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
