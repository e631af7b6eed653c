"""The run of the policy that sets a seller's prices.

Its state follows from the ledger alone. It starts from a fit of the ledger's first rows, and is
then told each later one, as `simulate` would tell it. So a pricer that was loaded answers as one
that kept running.
"""

import datetime
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from jaxrm._core.arrays import JitInput
from jaxrm._core.compiling import cached_jit
from jaxrm._core.problem import CLOSED, Observation, Problem, updated
from jaxrm._core.pytrees import select
from jaxrm._inference.belief import BeliefState
from jaxrm._inference.posterior import Posterior
from jaxrm._model.history import History
from jaxrm._policies.thompson import PlanningState, Thompson
from jaxrm._pricing.codebook import Codebook, Covariates
from jaxrm._pricing.ledger import Ledger, Row, Seasons, Values
from jaxrm._pricing.settings import Estimate, Settings
from jaxrm._pricing.start import LEAST_ROOM, Start, conflicts

_ROOM_GROWTH = 4
_BATCH = 64  # periods a call


class Turn(NamedTuple):
    """The season that the policy is to turn to."""

    season: Int[JitInput, ""]
    time: Float[JitInput, ""]
    is_new: Bool[JitInput, ""]
    covariates: Covariates


def arrive(
    policy: Thompson, problem: Problem, state: PlanningState, turn: Turn, key: PRNGKeyArray
) -> tuple[Problem, PlanningState]:
    """The season's problem, and the state that is ready to act in it."""
    problem = updated(problem, covariates=turn.covariates)
    state = policy.turn_to(state, turn.season, turn.time)
    start = lambda: policy.start_season(problem, state, key)  # noqa: E731
    return problem, jax.lax.cond(turn.is_new, start, lambda: state)


class Run:
    """The policy's state after a ledger's rows. Call `catch_up` before reading it.

    The first `fitted` of the observed rows are fitted at once, with those that it started from.
    """

    start: Start
    state: PlanningState

    def __init__(self, ledger: Ledger, settings: Settings, fitted: int = 0) -> None:
        self.ledger, self.settings = ledger, settings
        self._codebook: Codebook | None = None
        self._variants: dict[str, Run] = {}
        self._dates: dict[str, datetime.date | None] = {}  # of seasons that the codebook lacks
        self._fitted = self._checked = fitted  # counts of the observed rows
        self._told: int | None = None

    def catch_up(self) -> "Run":
        """Take in the rows observed since the last call, and any edit to the user's model."""
        book, observed = self._current_codebook(), self.ledger.observed
        needed = 1 + len({row.season for row in observed[self._fitted :]})
        room = LEAST_ROOM
        while room < needed:
            room *= _ROOM_GROWTH
        told, self._told = self._told, None  # so that an interrupted call starts again
        if told is None or self.start.codebook is not book or self.start.is_stale():
            self.start, told = Start(book, self.settings, room), None
        elif room > self.start.room:
            self.start.prepare(room)
            told = None
        if told is None:
            self._rewind()
            told = self._fitted
        self._tell(observed[told:])
        self._told = len(observed)
        return self

    @property
    def codebook(self) -> Codebook:
        return self.start.codebook

    @property
    def posterior(self) -> Posterior:
        return self.start.posterior(self.state)

    @property
    def seasons(self) -> dict[str, tuple[int, float]]:
        """The index and the time of each season that the policy knows."""
        return self._places

    def ready(self, turn: Turn, period: int) -> tuple[PlanningState, Turn]:
        """The state after any refit that the policy would make before it acts in a period."""
        if self.state is self.start.state and not self.codebook.on_ladder:
            return self.state, turn  # it has just been fitted, so no refit need be compiled
        unseen = self._seen(Row("", period, None, 0, None), period, turn.season)
        return self._replayed([(turn, unseen)], observes=False), turn._replace(is_new=np.False_)

    def rows(self) -> pd.DataFrame:
        """Those that the policy has learnt from."""
        later = self.ledger.history().rows[self._fitted_rows :]
        return pd.concat([self.codebook.rows, later]) if len(later) else self.codebook.rows

    def history(self, rows: pd.DataFrame) -> History:
        """Some of those, as a fit takes them."""
        turns = [self.turn(name, self._values.get(name, {})) for name in self._places]
        coded = jax.tree.map(lambda *each: np.stack(each), *turns)
        return self.codebook.history(rows, list(self._places), coded.covariates, coded.time)

    def turn(self, season: str | None, values: Values) -> Turn:
        date = None if season is None else self.ledger.start.date_of(season)
        new = len(self._places), self.codebook.time(date, self._latest)
        index, time = self._places.get(season or "", new)
        coded = self.codebook.covariates(values, date)
        known = {name: np.asarray(value, np.float32) for name, value in coded.items()}
        return Turn(np.int32(index), np.float32(time), np.bool_(index == new[0]), known)

    def elasticity(
        self, covariates: Covariates | None = None, rows: pd.DataFrame | None = None
    ) -> Estimate:
        """Default: with average covariates, at the prices of all rows."""
        return self.start.elasticity(self.state, self.rows() if rows is None else rows, covariates)

    def variant(self, **changes: Any) -> "Run":
        """The run of the same ledger under other settings, kept for the next question."""
        other = Run(self.ledger, self.settings._replace(**changes))
        return self._variants.setdefault(repr(changes), other)

    def conflict(self) -> Estimate | None:
        """The elasticity that the sales alone give, if the stated one is far from it."""
        stated, used = self.settings.elasticity, self.start.stated
        if stated is None or used is None or self.ledger.history().rows["price"].nunique() < 2:
            return None
        if used.deviation:
            alone = self.elasticity().without(stated)
        else:
            alone = self.variant(elasticity=None, inference=None).catch_up().elasticity()
        return alone if conflicts(stated, alone) or used != stated else None

    def _current_codebook(self) -> Codebook:
        """That of the rows up to the last one which an earlier codebook could not take."""
        ledger = self.ledger

        def made() -> Codebook:
            history = ledger.history(self._fitted)
            seasons, self._fitted_rows = Seasons.of(history), len(history.rows)
            return Codebook(history.rows, seasons, history.axis, self.settings, ledger.problem)

        book = self._codebook or made()
        for count, row in enumerate(ledger.observed[self._checked :], self._checked + 1):
            if row.price is None:
                continue
            fits = True
            if row.season not in self._dates and row.season not in book.seasons.values.index:
                self._dates[row.season] = ledger.start.date_of(row.season)
                fits = book.can_date(list(self._dates.values()))
                row = row._replace(covariates=ledger.recorded_values(row.season))
            if not (fits and book.can_code(row)):
                self._fitted, self._dates = count, {}
                book = made()
        self._codebook, self._checked = book, len(ledger.observed)
        return book

    def _rewind(self) -> None:
        book, self.state = self.codebook, self.start.state
        self._places = {name: (i, book.times[i]) for i, name in enumerate(book.seasons.names)}
        self._latest = max(book.times, default=-1.0)
        self._reached = book.rows.groupby("season", observed=True)["period"].max().to_dict()
        self._values = self.ledger.start.covariates.to_dict("index")
        for row in self.ledger.observed[: self._fitted]:
            self._values[row.season] = row.covariates or self._values.get(row.season, {})

    def _tell(self, rows: list[Row]) -> None:
        steps, turns = [], dict[str, Turn]()
        for row in rows:
            values = self._values[row.season] = row.covariates or self._values.get(row.season, {})
            turn = turns.get(row.season)
            if turn is None or row.covariates:
                turn = self.turn(row.season, values)
            self._places[row.season] = int(turn.season), float(turn.time)
            self._latest = max(self._latest, float(turn.time))
            for period in self._periods_of(row):
                steps.append((turn, self._seen(row, period, turn.season)))
                turn = turns[row.season] = turn._replace(is_new=np.False_)
        for first in range(0, len(steps), _BATCH):
            self.state = self._replayed(steps[first : first + _BATCH], observes=True)

    def _replayed(self, steps: list[tuple[Turn, Observation]], observes: bool) -> PlanningState:
        padded = *steps, *steps[:1] * (_BATCH - len(steps))
        turns, seen = jax.tree.map(lambda *each: np.stack(each), *padded)
        given = self.start.policy, self.start.problem, self.state
        return _replay(*given, turns, seen, np.int32(len(steps)), np.bool_(observes))

    def _periods_of(self, row: Row) -> range:
        """A simulated policy sees closed periods too: those skipped, and those after a sell-out."""
        reached = self._reached.get(row.season, 0)
        is_over = row.sales == row.stock and not np.any(self.settings.terms.get("cancel", 0))
        last = self.ledger.periods if is_over else row.period
        self._reached[row.season] = max(reached, last)
        if row.period <= reached:
            return range(row.period, row.period + (row.price is not None))
        return range(reached + 1, last + 1)

    def _seen(self, row: Row, period: int, season: Int[JitInput, ""]) -> Observation:
        is_open, usual = period == row.period and row.price is not None, self.codebook.exposure
        price = row.price or self.settings.ladder[0]
        exposure = None
        if usual is not None:
            exposure = np.float32(1 if row.exposure is None else row.exposure / usual[period - 1])
        fields: tuple[JitInput, ...] = (
            np.int32(period),
            np.int32(np.abs(self.settings.ladder - price).argmin() if is_open else CLOSED),
            np.int32(row.sales * is_open),
            np.bool_(is_open and row.sales == row.stock),
            season,
            exposure,
            None if self.codebook.on_ladder else np.float32(price),
        )
        return Observation(*fields)


@cached_jit
def _replay(
    policy: Thompson,
    problem: Problem,
    state: PlanningState,
    turns: Turn,
    seen: Observation,
    count: Int[JitInput, ""],
    observes: Bool[JitInput, ""],
) -> PlanningState:
    """What the policy learns depends on neither its draws nor its stock."""
    key = jax.random.key(0)

    def step(index: Int[JitInput, ""], state: PlanningState) -> PlanningState:
        turn, row = jax.tree.map(lambda leaf: leaf[index], (turns, seen))
        season, arrived = arrive(policy, problem, state, turn, key)
        acted = policy.act(season, arrived, row.period, jnp.ones((), int), key)[0]
        state = acted._replace(belief=_last_trouble(state.belief, acted.belief, turn.is_new))
        return jax.lax.cond(observes, lambda: policy.observe(season, state, row), lambda: state)

    return jax.lax.fori_loop(0, count, step, state)


def _last_trouble(
    before: BeliefState, after: BeliefState, is_new: Bool[JitInput, ""]
) -> BeliefState:
    """A simulation adds up the trouble of all refits. Only that of the last bears on a price."""
    if before.schedule is not None and after.schedule is not None:
        is_new = after.schedule.marks[0] != before.schedule.marks[0]
    added = jax.tree.map(jnp.subtract, after.diagnostics, before.diagnostics)
    return after._replace(diagnostics=select(is_new, added, after.diagnostics))
