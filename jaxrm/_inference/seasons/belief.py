"""`Belief` for a model with a level, a drift or covariates."""

# These beliefs have their own type of state, which callers only hand back to them.
# mypy: disable-error-code="override"

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree, UInt32

from jaxrm._core import rng
from jaxrm._core.arrays import Tensor
from jaxrm._core.batching import batch_max
from jaxrm._core.problem import Observation, Problem, Setting
from jaxrm._core.pytrees import select
from jaxrm._data.rows import EMPTY, Cells, Covariates, Rows, padded_size
from jaxrm._inference.base import Diagnostics, Inference
from jaxrm._inference.belief import Belief, Moments
from jaxrm._inference.seasons import draws, filtering
from jaxrm._inference.seasons.enumerated import EnumeratedBelief
from jaxrm._inference.seasons.filtering import Innovations
from jaxrm._inference.seasons.hierarchy import Hierarchy, bind, warn_of
from jaxrm._inference.seasons.posterior import SeasonFit
from jaxrm._inference.seasons.refit import refit
from jaxrm._inference.seasons.sampling import Sampler, log_evidence, refine, sampler_of
from jaxrm._inference.seasons.state import LEVEL, Level, Shared
from jaxrm._model.covariates import of_season
from jaxrm._model.forecast import ModelForecast
from jaxrm._model.history import History
from jaxrm._model.likelihood import flat_cells
from jaxrm._model.model import DemandModel
from jaxrm._model.program import Outputs

GROWTH = 1.25  # of the periods seen, from one refit to the next
# Sales that run this many deviations off the forecast get a refit at the next, more frequent check.
_SURPRISE, _CHECK_GROWTH = 4.0, 1.02
_MEMORY = 0.8  # what is kept of a surprise from one season to the next
MAX_ROWS = 2**20  # kept in one trial. Later seasons are taken in by the filter alone.
_FEWEST_SEASONS, _DRAWS = 16, 64


class Record(NamedTuple):
    """What a refit needs."""

    rows: Rows
    levels: Float[Array, " S"]  # the last refit's or the filter's, to start from
    marks: Int[Array, " 2"]  # the periods that had passed at the last regular refit, and last check
    surprise: Float[Array, " 2"]  # the recent rows' total score, and its variance
    key: UInt32[Array, " 2"]  # as plain numbers, which a checkpoint can hold


class SeasonalState(NamedTuple):
    shared: Shared
    level: Level  # of the open season
    season: Int[Array, ""]  # from 0
    period: Int[Array, ""]  # the last one seen in this season, or 0
    record: Record | None
    diagnostics: Diagnostics
    log_evidence: Float[Array, ""] | None = None  # kept only to weigh discrete latents


class SeasonalBelief(Belief):
    """Keeps the rows, refits when they have grown by a quarter, and filters in between.

    A season ends with its last period, or when an earlier period comes again.

    Args:
        model: Bound to the grid.
        sampler: NUTS or SVI, to refine each refit.
        setting: Sizes the state.
        past: Earlier seasons' rows, in blocks as wide as a season, and how many seasons they are.
    """

    def __init__(
        self, model: Hierarchy, sampler: Sampler, setting: Setting, past: tuple[Rows, int] | None
    ) -> None:
        self.model, self.sampler, self._model = model, sampler, None
        width = math.prod(setting.problem.shape) // len(setting.problem.prices)
        most = max(2 ** int(math.log2(max(MAX_ROWS // width, 1))), 1)
        self.room = min(padded_size(setting.seasons, _FEWEST_SEASONS), most)
        self.censored = bool(setting.censored) or (
            past is not None and past[0].censored is not None
        )
        self.past: Rows | None
        self.past, self.past_seasons = past or (None, 0)

    def __repr__(self) -> str:
        return "a prepared Belief"

    @property
    def has_level(self) -> bool:
        return self.model.level or self.model.drift

    def init(self, problem: Problem, key: PRNGKeyArray) -> SeasonalState:
        shared, size, zero = self.model.prior_state(), self.model.predictor.size, jnp.zeros((), int)
        if self.sampler is not None:
            shared = shared._replace(draws=rng.normal(key, (_DRAWS, size)))
        rows, words = self._empty_rows(problem), jax.random.key_data(rng.subkey(key, 1))
        record = Record(rows, jnp.zeros(len(rows.gap)), jnp.full(2, -1, int), jnp.zeros(2), words)
        level = Level.zero(size).next(shared.scales, 0.0)
        return SeasonalState(shared, level, zero, zero, record, Diagnostics.zeros())

    def start_season(self, problem: Problem, state: SeasonalState) -> SeasonalState:
        return _next_season(state, state.period > 0)

    def observe(self, problem: Problem, state: SeasonalState, seen: Observation) -> SeasonalState:
        state = _next_season(state, seen.period <= state.period)
        likelihood, covariates = self.model.predictor.program.likelihood, self._covariates(problem)
        count, censored = jnp.ravel(seen.demand).astype(float), jnp.ravel(seen.censored)
        censored &= ~jnp.asarray(likelihood.is_exact_at(count))
        informative = (jnp.ravel(seen.offer) >= 0) & ~(censored & (count == 0))
        held = (count >= 0) & (count <= likelihood.largest_count) & (self.censored | ~censored)
        cells = self._cells(problem, seen)
        cells = cells._replace(index=jnp.where(informative & held, cells.index, EMPTY))
        row = cells, jnp.where(held, count, 0), censored if self.censored else None
        shared, level, innovations = filtering.observe(
            self.model.predictor, state.shared, state.level, covariates, *row
        )
        if state.log_evidence is not None:
            each = filtering.log_predictive(self.model.predictor, shared, innovations, *row[1:])
            added = jnp.where(informative & held, each, 0).sum()
            state = state._replace(log_evidence=state.log_evidence + added)
        lost = Diagnostics(lost_observations=(informative & ~held).sum())
        state = state._replace(shared=shared, level=level, period=jnp.asarray(seen.period, int))
        state = self._with_row(state, row, covariates, innovations)._replace(
            diagnostics=state.diagnostics.plus(lost)
        )
        return _next_season(state, seen.period == problem.periods)

    record = observe  # type: ignore[assignment]

    def update(self, problem: Problem, state: SeasonalState) -> SeasonalState:
        record, season = state.record, self.past_seasons + state.season
        assert record is not None
        now = season * problem.periods + state.period
        surprised = record.surprise[0] ** 2 > _SURPRISE**2 * record.surprise[1]
        # The marks depend on no data, so all trials are refitted, or checked, in the same seasons.
        reached = (now > record.marks) & (now >= np.array([GROWTH, _CHECK_GROWTH]) * record.marks)
        due = (reached[0] | (reached[1] & surprised & self.has_level)) & (state.season < self.room)
        old = state.shared, state.level, record.levels, state.diagnostics, state.log_evidence

        def fitted() -> tuple:
            assert record is not None
            index = jnp.arange(len(record.levels))
            used = len(record.rows.count) - self.room + jnp.minimum(state.season + 1, self.room)
            rows = record.rows._replace(used=used, gap=((index > 0) & (index <= season)) * 1.0)
            fit = refit(self.model, rows, state.shared, record.levels, thorough=False)
            key = rng.subkey(jax.random.wrap_key_data(record.key, impl="threefry2x32"), 0, now)
            evidence = None if old[4] is None else log_evidence(self.model, rows, fit)
            fit, counts = refine(self.sampler, self.model, rows, fit, _DRAWS, key)
            levels = fit.whitened_levels.mean[:, LEVEL]
            new = fit.shared, fit.level(season), levels, old[3].plus(counts), evidence
            return select(due, new, old)

        shared, level, levels, counts, evidence = jax.lax.cond(batch_max(due), fitted, lambda: old)
        record = record._replace(
            levels=levels,
            marks=jnp.where(reached, now, record.marks),
            surprise=record.surprise * ~due,
        )
        return SeasonalState(shared, level, state.season, state.period, record, counts, evidence)

    def draw(
        self,
        problem: Problem,
        state: SeasonalState,
        key: PRNGKeyArray,
        *,
        exploration: ArrayLike | None = None,
        first_period: Int[Array, ""] | int = 1,
    ) -> tuple[SeasonalState, ModelForecast]:
        covariates = self._covariates(problem)
        outputs = draws.outputs_of(self.model.predictor, state.shared, state.level, covariates)
        drawn = draws.draw(outputs, state.shared, key, 1.0 if exploration is None else exploration)
        forecast = self._forecast(problem, drawn)
        counts = Diagnostics(nonfinite_draws=~forecast.is_finite())
        return state._replace(diagnostics=state.diagnostics.plus(counts)), forecast

    def moments(
        self, problem: Problem, state: SeasonalState, key: PRNGKeyArray
    ) -> tuple[SeasonalState, Moments]:
        covariates = self._covariates(problem)
        outputs = draws.outputs_of(self.model.predictor, state.shared, state.level, covariates)
        mean, root = draws.moments(outputs, state.shared)
        cells = self._grid(problem)
        variance = (cells.take(root) ** 2).sum(axis=-1) + state.level.variance
        linked = cells.shifted(cells.take(mean))
        return state, Moments(
            self._forecast(problem, mean), linked.ravel(), variance.ravel() ** 0.5
        )

    def _covariates(self, problem: Problem) -> Covariates:
        return of_season(problem.covariates, self.model.predictor.problem.covariates, required=True)

    def _cells(self, problem: Problem, seen: Observation) -> Cells:
        return Cells(flat_cells(self.model.predictor.program.layout.shape, seen))

    def _grid(self, problem: Problem) -> Cells:
        layout = self.model.predictor.program.layout
        return Cells(jnp.arange(layout.cells).reshape(layout.shape))

    def _forecast(self, problem: Problem, outputs: Outputs) -> ModelForecast:
        return self.model.predictor.program.decode(outputs)

    def _empty_rows(self, problem: Problem) -> Rows:
        """The past's blocks, and then one for each season to come."""
        shape = self.room, math.prod(problem.shape) // len(problem.prices)
        usual = self.model.predictor.problem.covariates
        covariates = {name: jnp.broadcast_to(x, (self.room, *x.shape)) for name, x in usual.items()}
        rows = Rows(
            Cells(jnp.full(shape, EMPTY, int)),
            jnp.zeros(shape),
            jnp.zeros(shape, bool) if self.censored else None,
            None,
            jnp.zeros((), int),
            covariates,
            jnp.zeros(self.room),
        )
        if self.past is None:
            return rows
        past, season = self.past, self.past_seasons + jnp.arange(self.room)
        if self.censored and past.censored is None:
            past = past._replace(censored=jnp.zeros(past.count.shape, bool))
        pair = past._replace(used=None), rows._replace(used=None, season=season)  # type: ignore[arg-type]
        return jax.tree.map(lambda *both: jnp.concatenate(both), *pair)._replace(used=rows.used)

    def _with_row(
        self, state: SeasonalState, row: tuple, covariates: Covariates, innovations: Innovations
    ) -> SeasonalState:
        if state.record is None:
            return state
        (cells, count, censored), rows = row, state.record.rows
        block, season = len(rows.count) - self.room + state.season, self.past_seasons + state.season
        slots = (state.period - 1) * len(count) + np.arange(len(count))

        def put(table: PyTree[Array], values: Tensor, *index: Array) -> Array:
            return table.at[index].set(values, mode="drop")

        rows = rows._replace(
            cells=Cells(put(rows.cells.index, cells.index, block, slots)),
            count=put(rows.count, count, block, slots),
            censored=rows.censored
            if censored is None
            else put(rows.censored, censored, block, slots),
            covariates={
                name: put(x, covariates[name], season) for name, x in rows.covariates.items()
            },
        )
        level = state.level.mean[LEVEL] + state.level.slope[LEVEL] @ state.shared.offset
        kept = _MEMORY ** (np.array([1, 2]) / self.model.predictor.problem.periods)
        surprise = kept * state.record.surprise + jnp.stack(innovations[2:]).sum(axis=1)
        levels = put(state.record.levels, level, season)
        record = state.record._replace(rows=rows, levels=levels, surprise=surprise)
        return state._replace(record=record)


class FilteredBelief(SeasonalBelief):
    """Goes on from a fit of sales by the filter alone, on any ladder of prices.

    Covariates that the problem lacks take their average.
    """

    def __init__(self, fit: SeasonFit, setting: Setting) -> None:
        if setting.problem.usage is not None or setting.problem.periods != fit.problem.periods:
            raise ValueError(f"a fit of one product's {fit.problem.periods} periods needs the same")
        super().__init__(fit.model, None, setting, None)
        self.shared, self.last = fit.shared, fit.level(fit.seasons - 1)
        self.room = 0  # so that runs of any length share compiled code

    def init(self, problem: Problem, key: PRNGKeyArray) -> SeasonalState:
        shared, last = jax.tree.map(jnp.asarray, (self.shared, self.last))
        zero, level = jnp.zeros((), int), last.next(shared.scales, 1.0)
        return SeasonalState(shared, level, zero, zero, None, Diagnostics.zeros())

    def update(self, problem: Problem, state: SeasonalState) -> SeasonalState:
        return state

    def _covariates(self, problem: Problem) -> Covariates:
        return of_season(
            problem.covariates, self.model.predictor.problem.covariates, required=False
        )

    def _cells(self, problem: Problem, seen: Observation) -> Cells:
        return self.model.cells(seen.period, jnp.asarray(problem.prices)[jnp.ravel(seen.offer)])

    def _grid(self, problem: Problem) -> Cells:
        return self.model.ladder(problem.prices)

    def _forecast(self, problem: Problem, outputs: Outputs) -> ModelForecast:
        return self.model.forecast(outputs, problem.prices)


def prepare(
    model: DemandModel, inference: Inference | None, setting: Setting, past: History | None
) -> Belief:
    """On the host. With a past, the model has only the covariates that the past has."""
    sampler, problem = sampler_of(inference), setting.problem
    model.likelihood.check_possible(setting.largest_count)
    samples = past.covariates if past else setting.covariate_samples
    predictor, caveat = bind(model, problem, samples)
    warn_of(None if sampler else caveat)
    hierarchy = Hierarchy(predictor, *model.level_and_drift(setting.seasons_differ), inference)
    belief = SeasonalBelief(
        hierarchy, sampler, setting, _blocks(hierarchy, problem, past) if past else None
    )
    return EnumeratedBelief(belief) if predictor.program.layout.discrete else belief


def _blocks(model: Hierarchy, problem: Problem, past: History) -> tuple[Rows, int]:
    """The past's rows, with only the padding that makes whole chunks of blocks."""
    program, usual = model.predictor.program, model.predictor.problem.covariates
    rows = past.packed(program, problem, usual, whole_seasons=True)
    blocks, seasons = -(-int(rows.used) // 8) * 8, past.seasons
    by_block = jax.tree.map(lambda each: each[:blocks], rows[:4])
    by_season = jax.tree.map(lambda each: each[:seasons], rows[5:])
    return Rows._make((*by_block, rows.used, *by_season)), seasons


def _next_season(state: SeasonalState, opens: Bool[Array, ""]) -> SeasonalState:
    return state._replace(
        level=select(opens, state.level.next(state.shared.scales, 1.0), state.level),
        season=state.season + opens,
        period=jnp.where(opens, 0, state.period),
    )
