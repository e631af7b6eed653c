"""The named Thompson policies."""

from jaxrm._inference.base import Inference
from jaxrm._inference.belief import Belief
from jaxrm._model.model import DemandModel, Fitted
from jaxrm._policies.dp_planners import DynamicProgramme
from jaxrm._policies.lp_planners import PeriodLP, SeasonLP
from jaxrm._policies.optimism import Optimist
from jaxrm._policies.planner import Planner
from jaxrm._policies.policy import Policy
from jaxrm._policies.thompson import Thompson

Model = DemandModel | Fitted | None


def thompson(
    model: Model = None,
    inference: Inference | None = None,
    planner: Planner | None = None,
    *,
    redraw: str = "season",
    exploration: float = 1,
    name: str | None = None,
) -> Policy:
    """Thompson sampling from parts: draw demand from a model's posterior, and plan against it.

    Args:
        model: A `DemandModel`, or a `Posterior` to go on from. Default: `DemandModel()`.
        inference: `Laplace()`, `NUTS()`, `SVI()` or your own `Inference`. Default: exact where the
            model is conjugate, and otherwise Laplace.
        planner: One of `jaxrm.planners`, or your own `Planner`. Default: `DynamicProgramme()`.
        redraw: "season" or "period": how often demand is drawn, and a plan is made.
        exploration: The share of the posterior's spread that draws keep, from 0 (greedy) to 1.
        name: What a result's settings call the policy.
    """
    planner = DynamicProgramme() if planner is None else planner
    name = f"thompson[{planner}]" if name is None else name
    return Thompson(name, Belief(model, inference), planner, redraw, exploration)


def ts_episodic(
    model: Model = None, inference: Inference | None = None, *, exploration: float = 1
) -> Policy:
    """Draw demand once a season, solve the season's LP, and follow it.

    The arguments are those of `thompson`.
    """
    planner = SeasonLP()
    return thompson(
        model, inference, planner, redraw="season", exploration=exploration, name="ts_episodic"
    )


def ts_dynamic(
    model: Model = None, inference: Inference | None = None, *, exploration: float = 1
) -> Policy:
    """Draw demand every period, and solve the LP of the rest of the season with the stock left.

    The arguments are those of `thompson`.
    """
    planner = SeasonLP()
    return thompson(
        model, inference, planner, redraw="period", exploration=exploration, name="ts_dynamic"
    )


def ts_fixed(
    model: Model = None,
    inference: Inference | None = None,
    *,
    redraw: str = "season",
    exploration: float = 1,
) -> Policy:
    """Give each period an equal share of the opening stock, and solve its LP alone.

    `redraw` is "season" or "period": how often demand is drawn. With "period" and a prior that
    pools periods, this is TS-fixed of Ferreira, Simchi-Levi and Wang (2018). The other arguments
    are those of `thompson`.
    """
    planner = PeriodLP(stock="opening")
    return thompson(
        model, inference, planner, redraw=redraw, exploration=exploration, name="ts_fixed"
    )


def ts_update(
    model: Model = None,
    inference: Inference | None = None,
    *,
    redraw: str = "season",
    exploration: float = 1,
) -> Policy:
    """As `ts_fixed`, but each period gets an equal share of the stock that is left."""
    planner = PeriodLP(stock="left")
    return thompson(
        model, inference, planner, redraw=redraw, exploration=exploration, name="ts_update"
    )


def ts_dp(
    model: Model = None,
    inference: Inference | None = None,
    *,
    redraw: str = "season",
    exploration: float | None = None,
    horizon: int | None = None,
) -> Policy:
    """Learn demand, and plan by dynamic programming over period and stock. The best place to start.

    It tries a price for as long as what that would teach has time to pay. Planning is exact up to
    128 units, and counts stock in 128 lots above that. A network's table grows with the product of
    its stocks, and a large one is planned by `planners.Lagrangian()`.

    Args:
        model: As for `thompson`, like `inference` and `redraw`.
        exploration: If given, it plans on posterior draws that keep this share of their spread, and
            the horizon plays no part.
        horizon: The number of seasons still to come. Default: the run's length. Where customers
            choose it plays no part, and draws keep half of their spread.
    """
    if exploration is None:
        return Optimist("ts_dp", Belief(model, inference), DynamicProgramme(), redraw, horizon)
    if horizon is not None:
        raise ValueError("give exploration or horizon, not both: a stated share has no horizon")
    return thompson(
        model, inference, DynamicProgramme(), redraw=redraw, exploration=exploration, name="ts_dp"
    )
