"""The planners that ship with jaxrm, for `thompson`."""

from jaxrm._policies.dp_planners import DynamicProgramme
from jaxrm._policies.lagrangian_planner import Lagrangian
from jaxrm._policies.lp_planners import PeriodLP, SeasonLP

__all__ = ["DynamicProgramme", "Lagrangian", "PeriodLP", "SeasonLP"]
