"""Learn how to price limited stock, by posterior sampling in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from jaxrm import baselines, likelihoods, markets, planners, priors
    from jaxrm._core.environment import Environment
    from jaxrm._core.forecast import Forecast
    from jaxrm._core.market import Market
    from jaxrm._core.problem import Observation, Problem, Setting
    from jaxrm._core.terms import Terms
    from jaxrm._inference.base import Diagnostics, Inference
    from jaxrm._inference.belief import Belief
    from jaxrm._inference.laplace import Laplace
    from jaxrm._inference.nuts import NUTS
    from jaxrm._inference.posterior import Posterior, fit
    from jaxrm._inference.svi import SVI
    from jaxrm._model.model import DemandModel
    from jaxrm._model.program import Target
    from jaxrm._planning.dp.exact import solve_dp
    from jaxrm._planning.lagrangian.solve import solve_network
    from jaxrm._planning.lp import solve_lp
    from jaxrm._policies.planner import Decision, Planner
    from jaxrm._policies.policy import Policy
    from jaxrm._policies.recipes import (
        thompson,
        ts_dp,
        ts_dynamic,
        ts_episodic,
        ts_fixed,
        ts_update,
    )
    from jaxrm._pricing.backtest import backtest
    from jaxrm._pricing.design import design
    from jaxrm._pricing.pricer import Pricer
    from jaxrm._simulation.result import Result, load
    from jaxrm._simulation.simulate import simulate
    from jaxrm._simulation.sweep import sweep

# Names load on first use, so that `jaxrm --help` does not wait for JAX. None marks a module.
_HOMES = {
    "baselines": None,
    "likelihoods": None,
    "markets": None,
    "planners": None,
    "priors": None,
    "Terms": "_core.terms",
    "Environment": "_core.environment",
    "Forecast": "_core.forecast",
    "Planner": "_policies.planner",
    "Decision": "_policies.planner",
    "thompson": "_policies.recipes",
    "Inference": "_inference.base",
    "Diagnostics": "_inference.base",
    "Target": "_model.program",
    "Setting": "_core.problem",
    "Problem": "_core.problem",
    "Observation": "_core.problem",
    "Market": "_core.market",
    "solve_lp": "_planning.lp",
    "solve_network": "_planning.lagrangian.solve",
    "solve_dp": "_planning.dp.exact",
    "design": "_pricing.design",
    "DemandModel": "_model.model",
    "Laplace": "_inference.laplace",
    "NUTS": "_inference.nuts",
    "SVI": "_inference.svi",
    "Belief": "_inference.belief",
    "fit": "_inference.posterior",
    "Posterior": "_inference.posterior",
    "Pricer": "_pricing.pricer",
    "backtest": "_pricing.backtest",
    "Policy": "_policies.policy",
    "ts_episodic": "_policies.recipes",
    "ts_dynamic": "_policies.recipes",
    "ts_fixed": "_policies.recipes",
    "ts_update": "_policies.recipes",
    "ts_dp": "_policies.recipes",
    "simulate": "_simulation.simulate",
    "sweep": "_simulation.sweep",
    "Result": "_simulation.result",
    "load": "_simulation.result",
}

__all__ = [
    "NUTS",
    "SVI",
    "Belief",
    "Decision",
    "DemandModel",
    "Diagnostics",
    "Environment",
    "Forecast",
    "Inference",
    "Laplace",
    "Market",
    "Observation",
    "Planner",
    "Policy",
    "Posterior",
    "Pricer",
    "Problem",
    "Result",
    "Setting",
    "Target",
    "Terms",
    "backtest",
    "baselines",
    "design",
    "fit",
    "likelihoods",
    "load",
    "markets",
    "planners",
    "priors",
    "simulate",
    "solve_dp",
    "solve_lp",
    "solve_network",
    "sweep",
    "thompson",
    "ts_dp",
    "ts_dynamic",
    "ts_episodic",
    "ts_fixed",
    "ts_update",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxrm' has no attribute {name!r}")
    module = importlib.import_module(f"jaxrm.{_HOMES[name] or name}")
    return getattr(module, name) if _HOMES[name] else module


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
