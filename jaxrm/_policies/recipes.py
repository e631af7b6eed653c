"""The named Thompson policies."""

from jaxrm._inference.base import Inference
from jaxrm._inference.belief import Belief
from jaxrm._model.model import DemandModel, Fitted
from jaxrm._policies.planners import DynamicProgramme, PeriodLP, SeasonLP
from jaxrm._policies.policy import Policy
from jaxrm._policies.thompson import Thompson

Model = DemandModel | Fitted | None


def ts_episodic(
    model: Model = None, inference: Inference | None = None, *, exploration: float = 1
) -> Policy:
    """Draw demand once a season, solve the season's LP, and follow it.

    Args:
        model: A `DemandModel`, or a `Posterior` to go on from. Default: `DemandModel()`.
        inference: `Laplace()`, `NUTS()` or `SVI()`. Default: exact where the model is conjugate,
            and otherwise Laplace.
        exploration: The share of the posterior's spread that draws keep, from 0 (greedy) to 1.
    """
    return Thompson("ts_episodic", Belief(model, inference), SeasonLP(), "season", exploration)


def ts_dynamic(
    model: Model = None, inference: Inference | None = None, *, exploration: float = 1
) -> Policy:
    """Draw demand every period, and solve the LP of the rest of the season with the stock left.

    The arguments are those of `ts_episodic`.
    """
    return Thompson("ts_dynamic", Belief(model, inference), SeasonLP(), "period", exploration)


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
    are those of `ts_episodic`.
    """
    planner = PeriodLP(of_stock_left=False)
    return Thompson("ts_fixed", Belief(model, inference), planner, redraw, exploration)


def ts_update(
    model: Model = None,
    inference: Inference | None = None,
    *,
    redraw: str = "season",
    exploration: float = 1,
) -> Policy:
    """As `ts_fixed`, but each period gets an equal share of the stock that is left."""
    planner = PeriodLP(of_stock_left=True)
    return Thompson("ts_update", Belief(model, inference), planner, redraw, exploration)


def ts_dp(
    model: Model = None,
    inference: Inference | None = None,
    *,
    redraw: str = "season",
    exploration: float = 0.5,
) -> Policy:
    """Draw demand, and plan by dynamic programming over period and stock. The best place to start.

    Planning is exact up to 128 units, and counts stock in 128 lots above that. A network's table
    grows with the product of its stocks, and a large one is refused. The arguments are those of
    `ts_fixed`.
    """
    return Thompson("ts_dp", Belief(model, inference), DynamicProgramme(), redraw, exploration)
