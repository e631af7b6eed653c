"""Learn how to price limited stock, by posterior sampling in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from jaxrm import baselines, likelihoods, markets, priors
    from jaxrm._design import design
    from jaxrm._dp.exact import solve_dp
    from jaxrm._inference.belief import Belief
    from jaxrm._inference.laplace import Laplace
    from jaxrm._inference.nuts import NUTS
    from jaxrm._inference.svi import SVI
    from jaxrm._live.pricer import Pricer
    from jaxrm._lp import solve_lp
    from jaxrm._market import Market
    from jaxrm._model.model import DemandModel
    from jaxrm._policies.policy import Policy
    from jaxrm._policies.recipes import ts_dp, ts_dynamic, ts_episodic, ts_fixed, ts_update
    from jaxrm._posterior import Posterior, fit
    from jaxrm._problem import Observation, Problem
    from jaxrm._simulation.result import Result, load
    from jaxrm._simulation.simulate import simulate
    from jaxrm._simulation.sweep import sweep

# Names load on first use, so that `jaxrm --help` does not wait for JAX. None marks a module.
_HOMES = {
    "baselines": None,
    "likelihoods": None,
    "markets": None,
    "priors": None,
    "Problem": "_problem",
    "Observation": "_problem",
    "Market": "_market",
    "solve_lp": "_lp",
    "solve_dp": "_dp.exact",
    "design": "_design",
    "DemandModel": "_model.model",
    "Laplace": "_inference.laplace",
    "NUTS": "_inference.nuts",
    "SVI": "_inference.svi",
    "Belief": "_inference.belief",
    "fit": "_posterior",
    "Posterior": "_posterior",
    "Pricer": "_live.pricer",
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
    "DemandModel",
    "Laplace",
    "Market",
    "Observation",
    "Policy",
    "Posterior",
    "Pricer",
    "Problem",
    "Result",
    "baselines",
    "design",
    "fit",
    "likelihoods",
    "load",
    "markets",
    "priors",
    "simulate",
    "solve_dp",
    "solve_lp",
    "sweep",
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
