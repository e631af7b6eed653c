"""`simulate`, and the way from any list of requests to their results."""

import hashlib
import importlib.metadata
import os
import warnings
from collections.abc import Mapping, Sequence

import numpy as np

import jaxrm
from jaxrm._core import checks, writing
from jaxrm._core.samplers import AnyMarket
from jaxrm._policies.policy import Policy
from jaxrm._simulation.checkpoint import Checkpoint
from jaxrm._simulation.machine import Machine, one_blas_thread
from jaxrm._simulation.request import Request, check_size
from jaxrm._simulation.result import Result, result_advice
from jaxrm._simulation.runner import Runner
from jaxrm._simulation.workload import Workload, workloads

Folder = str | os.PathLike[str] | None


def simulate(
    market: AnyMarket,
    policies: Mapping[str, Policy] | Policy,
    *,
    seasons: int,
    trials: int = 100,
    seed: int = 0,
    censored: bool = False,
    keep: str = "seasons",
    split_regret: bool = False,
    checkpoint: Folder = None,
    progress: bool = True,
    decision_regret: bool = False,
) -> Result:
    """Run each policy through the same trials of a market, on every core, device and host.

    Args:
        market: A `Market`, or from `jaxrm.markets` a `SeasonalMarket`, or a `RandomMarket` for
            Bayesian regret.
        policies: Policies by name. In each trial they all meet the same random numbers.
        seasons: Seasons in each trial, over which a policy learns.
        trials: Independent repeats.
        seed: With a trial's index, it decides all of that trial's random numbers.
        censored: Whether the seller sees only sales, and not the demand that stock could not meet.
        keep: "seasons" keeps each season's revenue, "periods" also each period's price, demand,
            sales and stock, and "summary" only each trial's totals and the mean regret curve.
        split_regret: Whether to run each policy's oracle too, and so split its regret into the
            cost of its planner and the cost of learning.
        checkpoint: A folder in which to save progress. The same call resumes from it.
        progress: Whether a long run shows a progress bar on standard error.
        decision_regret: Whether to add up what each decision is expected to lose against the best
            one. That has the same expectation as regret, and far less noise. It takes one product
            and at most 512 units.
    """
    request = Request.checked(
        market,
        policies,
        seasons=seasons,
        trials=trials,
        seed=seed,
        censored=censored,
        keep=keep,
        split_regret=split_regret,
        decision_regret=decision_regret,
    )
    (result,) = run_all([request], checkpoint=checkpoint, progress=progress)
    if advice := result_advice(result):
        warnings.warn(advice, stacklevel=2)
    return result


def run_all(
    requests: Sequence[Request], *, checkpoint: Folder = None, progress: bool = True
) -> list[Result]:
    """Run requests together, so that they share compiled code and keep every core busy."""
    check_size(requests)
    progress = checks.flag("progress", progress)
    folder = None if checkpoint is None else writing.as_path("checkpoint", checkpoint)
    if folder:
        writing.make_folder(folder)
    machine = Machine.here()
    if machine.hosts > 1:
        asked = [(each.market.problem, *each.policies, each.options()) for each in requests]
        machine.agree(hashlib.sha256(repr(asked).encode()).hexdigest())
    with one_blas_thread():
        work = workloads(requests, machine)
        saved = Checkpoint(folder, work, machine) if folder else None
        Runner(machine, work, saved, progress).run()
    if machine.hosts > 1:
        machine.add_over_hosts(array for workload in work for array in workload.arrays.values())
    versions = {name: importlib.metadata.version(name) for name in ("jax", "numpyro", "numpy")}
    return [_result(workload, {"jaxrm": jaxrm.__version__} | versions) for workload in work]


def _result(workload: Workload, versions: dict[str, str]) -> Result:
    request = workload.request
    if request.split_regret:
        with_oracle = {each.number for each in workload.prepared_policies if each.is_oracle}
        workload.arrays["oracle_total"][list(set(range(len(request.policies))) - with_oracle)] = (
            np.nan
        )
    settings = request.settings() | {"against": workload.against, "versions": versions}
    return Result(request.market.problem, settings, workload.arrays)
