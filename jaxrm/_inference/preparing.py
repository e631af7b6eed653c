"""On the host: bind a belief's model, choose its method, and size its data."""

import math
import warnings
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from jaxrm._core.arrays import JitInput
from jaxrm._core.problem import Observation, Setting
from jaxrm._core.pytrees import Node
from jaxrm._data.rows import EMPTY, Block, Cells, Rows, block_length, pack, padded_size
from jaxrm._data.statistics import MAX_SELL_OUTS
from jaxrm._inference.base import FitBased, Inference
from jaxrm._inference.chunks import Data
from jaxrm._inference.conjugate import Conjugate
from jaxrm._inference.laplace import Laplace
from jaxrm._inference.nested import too_large_to_nest
from jaxrm._model.bound import BoundModel
from jaxrm._model.history import History
from jaxrm._model.model import DemandModel, Fitted, bound_model, check_grid
from jaxrm._model.prior import Prior

MAX_COUNTS = 2**20  # that a trial adds to its rows. Later ones are taken in by the filter alone.


class Past(NamedTuple):
    data: Data
    seasons: Int[JitInput, ""]
    periods: Int[JitInput, ""]


class Room(NamedTuple):
    seasons: int
    blocks: int
    length: int  # of a block, in rows


class Parts(Node):
    """What a prepared belief is made of.

    Attributes:
        limits: The tolerance and the most iterations of a refit.
        keeps_fit: Whether the Gaussian fit is kept: for the method, the levels or discrete latents.
        on_schedule: Whether an update refits only when that is due, and filters in between.
        censored: Whether the data can hold sell-outs.
        shifted: Whether they can hold exposures.
        room: For rows; or, if statistics by cell are enough, for that many different sell-outs.
        doubt: Why Laplace may mislead on this prior, if it may.
    """

    model: BoundModel
    method: Inference
    limits: tuple[JitInput, JitInput]
    keeps_fit: bool
    on_schedule: bool
    censored: bool
    shifted: bool
    room: Room | int | None
    doubt: str | None

    @property
    def rests_on_fit(self) -> bool:
        """Whether a fit that has not converged spoils the draws. It only slows an exact sampler."""
        return not isinstance(self.method, FitBased) or not self.method.is_exact

    def check(self, seen: Observation) -> None:
        if seen.price is not None and not self.model.off_grid:
            raise ValueError("this belief takes only the ladder's prices; leave out seen.price")
        if seen.exposure is not None and not self.shifted:
            raise ValueError(
                "this belief takes no exposure; start it from a fit of rows that have one"
            )

    def empty(self) -> Past:
        none = jnp.zeros((), int)
        if not isinstance(self.room, Room):
            return Past(self.model.likelihood.empty(self.model.shape, self.room), none, none)
        seasons, blocks, length = self.room
        slots = jnp.zeros((blocks, length * self.model.slots))
        usual = {
            name: jnp.broadcast_to(x, (blocks, *x.shape)) for name, x in self.model.usual.items()
        }
        cells, censored = (
            Cells(jnp.full(slots.shape, EMPTY, int)),
            slots > 0 if self.censored else None,
        )
        if self.censored and self.model.choice is not None:
            cells = cells._replace(sold_out_at=slots)
        block = Block(cells, slots, censored, jnp.zeros(blocks, int), usual)
        time = jnp.full(seasons, jnp.inf, float).at[0].set(0)
        return Past(Rows(block, none, time, jnp.zeros(seasons, int), jnp.array(True)), none, none)


def prepare(
    source: DemandModel | Fitted, inference: Inference | None, setting: Setting
) -> tuple[Parts, Past | None]:
    if isinstance(source, Fitted):
        check_grid(source, setting.problem)
        written, model, history = source.model, source.bound, source.history
    else:
        written, history = source, None
        model = bound_model(
            source,
            setting.problem,
            setting.covariate_samples,
            False,
            setting.substitutes,
            setting.single_request,
        )
    level, drift = written.level_and_drift(setting.seasons_differ)
    model, likelihood = model.with_levels(level, drift), model.likelihood
    likelihood.check_possible(setting.largest_count)
    shifted = history is not None and (model.off_grid or history.rows.exposure is not None)
    in_rows = model.has_levels or bool(model.problem.covariates or model.choice) or shifted
    sold_out = setting.censored or (history is not None and history.rows.censored.any())
    at_most_one = model.choice.single_request if model.choice else likelihood.is_exact_at(1)
    censored = bool(sold_out) and not at_most_one

    is_exact = model.conjugate is not None and not (censored or in_rows)
    method = inference or (Conjugate if is_exact else Laplace)()
    keeps_fit = isinstance(method, FitBased) or model.has_levels or model.combinations is not None
    doubt = None
    if keeps_fit:
        model, doubt = model.examined()
        if not in_rows and too_large_to_nest(model):
            doubt = doubt or "it has too many latents to draw its learnt scales from their marginal"
    if history is None:
        model = model.without_sites(padded=not isinstance(written.prior, Prior))
    if not isinstance(method, Laplace):
        doubt = None
    elif doubt and (inference or setting.seasons):  # otherwise `fit` checks it
        warnings.warn(
            f"Laplace cannot be trusted on this prior: {doubt}. Use NUTS().", stacklevel=3
        )

    if isinstance(method, FitBased):
        # With statistics a refit costs the same however long the history is. It is then worth its
        # cost each season where the filter is rough, or has a step for each of many products.
        on_schedule = in_rows or (model.predictor.linear and model.own_shape is None)
    else:
        on_schedule = type(method).absorb is not Inference.absorb
    settings = method if isinstance(method, Laplace) else Laplace()
    parts = Parts().replace(
        model=model,
        method=method.prepare(model, setting._replace(censored=censored)),
        limits=(settings.tolerance, settings.max_iterations),
        keeps_fit=keeps_fit,
        on_schedule=on_schedule,
        censored=censored,
        shifted=shifted,
        room=_room(model, setting, history)
        if in_rows
        else _sell_outs(model, setting, history, censored),
        doubt=doubt,
    )
    return parts, None if history is None else _past(parts, history)


def _sell_outs(
    model: BoundModel, setting: Setting, history: History | None, censored: bool
) -> int | None:
    if not censored:
        return None
    pairs = math.prod(model.shape) * max(int(np.max(setting.largest_stock)), 1)
    counts = setting.seasons * setting.problem.periods * math.prod(model.shape[2:])
    coming = min(pairs, counts, MAX_SELL_OUTS) * setting.censored
    return coming + (0 if history is None else history.sell_outs)


def _room(model: BoundModel, setting: Setting, history: History | None) -> Room:
    """For the seasons to come."""
    periods, products = setting.problem.periods, model.slots
    length = block_length(np.zeros(0, int) if history is None else history.season, periods)
    if setting.reacts and model.problem.covariates:
        length = 1  # each row has covariates of its own
    seasons = min(setting.seasons, max(MAX_COUNTS // (periods * products), 1))
    blocks = seasons * math.ceil(periods / length)
    if history is not None:
        return Room(seasons, blocks, length)
    return Room(padded_size(seasons + 1, 16), padded_size(blocks, 16), length)


def _past(parts: Parts, history: History) -> Past:
    model, seasons, periods = parts.model, np.int32(history.seasons), np.int32(len(history))
    model.likelihood.check_possible(np.max(history.rows.demand, initial=0))
    if not isinstance(parts.room, Room):
        return Past(history.reduce(model.likelihood, model.shape, parts.room), seasons, periods)
    time = np.append(history.time, history.time.max(initial=-1) + 1)  # the next season is open
    rows = packed(model, history, time, parts.censored, parts.room)[0]
    return Past(rows, seasons, periods)


def packed(
    model: BoundModel, history: History, time: np.ndarray, censored: bool, room: Room
) -> tuple[Rows, Int[np.ndarray, "N M"]]:
    """A history as `Rows`, and the flat slot of each count. Missing covariates are as usual."""
    counts = model.counts(history.rows, model.problem.prices, censored)
    covariates = {
        name: history.covariates[name]
        if name in history.covariates and history.seasons
        else np.broadcast_to(usual, (len(time), *usual.shape))
        for name, usual in model.problem.covariates.items()
    }
    rows = Block(*counts[:3], history.season, model.centred(covariates))  # type: ignore[call-arg, arg-type]
    return pack(rows, time, room.length, room.seasons, room.blocks)
