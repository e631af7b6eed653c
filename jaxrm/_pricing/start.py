"""The policy that sets a seller's prices, as it starts from a fit of some rows."""

import math
from typing import cast

import jax
import numpy as np
import pandas as pd

from jaxrm._core.problem import updated
from jaxrm._core.setting import setting_of
from jaxrm._core.tracing import Trace
from jaxrm._core.type_aliases import Keywords
from jaxrm._inference import reports
from jaxrm._inference.posterior import Posterior
from jaxrm._model.history import History
from jaxrm._model.model import DemandModel, Elasticity, Fitted
from jaxrm._policies.optimism import USUAL_HORIZON
from jaxrm._policies.recipes import ts_dp
from jaxrm._policies.thompson import PlanningState, Thompson
from jaxrm._pricing.codebook import Codebook, Covariates
from jaxrm._pricing.settings import Estimate, Settings
from jaxrm._simulation.parts import parts

LEAST_ROOM = 16  # in seasons
_CONFLICT, _LEAST_DOUBT = 2, 0.1  # in standard deviations; and the least that a statement has


def policy_of(model: Fitted | DemandModel, settings: Settings, *, explore: bool = True) -> Thompson:
    """A seller asks in every period, and a backtest's length is not the seller's horizon."""
    horizon = settings.horizon or USUAL_HORIZON
    options: Keywords = {"horizon": horizon} if explore else {"exploration": 0}
    return cast(Thompson, ts_dp(model, settings.inference, redraw="period", **options))


class Start:
    """The policy, fitted to a codebook's rows and ready to go on for `room` more seasons.

    A stated elasticity with a deviation is weighed against the sales, unless they conflict with it.
    """

    def __init__(self, codebook: Codebook, settings: Settings, room: int = LEAST_ROOM) -> None:
        self.codebook, self._settings, self.stated = codebook, settings, settings.elasticity
        known = codebook.covariates({}, None)
        self.problem = updated(codebook.problem, prices=settings.ladder, covariates=known)
        self._fit(room)
        if self.stated and self.stated.deviation and len(codebook.rows):
            weighed = self.elasticity(self.state, codebook.rows)
            if conflicts(self.stated, weighed.without(self.stated)):
                self.stated = Estimate(self.stated.mean, 0.0)
                self._fit(room)

    def _fit(self, room: int) -> None:
        book, stated = self.codebook, self.stated
        belief = stated and Elasticity(*stated, book.slope_weights(book.rows))
        history = History.read(book.problem, None) if book.on_ladder else book.history(book.rows)
        grid = updated(book.problem, covariates={} if history.seasons else self.problem.covariates)
        self.fitted = Fitted(book.model, grid, history, elasticity=belief)
        self.prepare(room)

    def prepare(self, room: int) -> None:
        source = self.codebook.model if self.codebook.on_ladder else self.fitted
        setting = setting_of(self.problem, None, room, True)
        self.policy = cast(Thompson, policy_of(source, self._settings).for_setting(setting))
        self.room, self.state = room, self.policy.init(self.problem, jax.random.key(0))
        self._drawn: tuple[PlanningState, Posterior] | None = None

    def is_stale(self) -> bool:
        """Whether the user's prior or likelihood has been edited since the fit."""
        return any(each.is_edited() for each in parts(self.fitted) if isinstance(each, Trace))

    def posterior(self, state: PlanningState) -> Posterior:
        if self._drawn is None or self._drawn[0] is not state:
            self._drawn = state, Posterior(self.fitted, self.policy.belief, state.belief)
        return self._drawn[1]

    def elasticity(
        self, state: PlanningState, rows: pd.DataFrame, covariates: Covariates | None = None
    ) -> Estimate:
        """The slope of log demand in log price, at the rows' periods and prices."""
        if self.stated is not None and not self.stated.deviation:
            return self.stated
        posterior, weights = self.posterior(state), self.codebook.slope_weights(rows)
        if known := covariates or self.problem.covariates:
            mean, deviation = reports.contrast(posterior, weights, known)
        else:
            slopes = np.tensordot(np.log(posterior.demand.clip(1e-30)), weights)
            mean, deviation = slopes.mean(), slopes.std()
        return Estimate(float(mean), max(float(deviation), 1e-6))  # only a stated one has none


def conflicts(stated: Estimate, sales: Estimate | None) -> bool:
    if sales is None:
        return False
    doubt = math.hypot(sales.deviation, max(stated.deviation, _LEAST_DOUBT))
    return abs(sales.mean - stated.mean) > _CONFLICT * doubt
