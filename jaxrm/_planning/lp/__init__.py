"""The linear programme that plans a season from mean demand, on plain arrays."""

from jaxrm._planning.lp.solve import LPSolution, solve_arrays, solve_margins

__all__ = ["LPSolution", "solve_arrays", "solve_margins"]
