"""`simulate`, and the way from any list of requests to their results."""

import hashlib
import os
import warnings
from collections.abc import Iterable, Mapping

import numpy as np

from jaxrm._core import checks, writing
from jaxrm._core.samplers import AnyMarket
from jaxrm._policies.policy import Policy
from jaxrm._simulation import algorithms
from jaxrm._simulation.checkpoint import Checkpoint
from jaxrm._simulation.identity import libraries
from jaxrm._simulation.machine import Machine, one_blas_thread
from jaxrm._simulation.request import Request
from jaxrm._simulation.result import Result, result_advice
from jaxrm._simulation.runner import Runner
from jaxrm._simulation.workload import Workload, workloads

Folder = str | os.PathLike[str] | None
_MOST_REMARKS = 10


def simulate(
    market: AnyMarket,
    policies: Mapping[str, Policy] | Policy,
    *,
    seasons: int,
    trials: int | range = 100,
    seed: int = 0,
    censored: bool = False,
    keep: str = "seasons",
    split_regret: bool = False,
    checkpoint: Folder = None,
    progress: bool = True,
    decision_regret: bool = False,
    against: str | None = None,
) -> Result:
    """Run each policy through the same trials of a market, on every core, device and host.

    Args:
        market: A `Market`, or from `jaxrm.markets` a `SeasonalMarket`, or a `RandomMarket` for
            Bayesian regret.
        policies: Policies by name. In each trial they all meet the same random numbers.
        seasons: Seasons in each trial, over which a policy learns.
        trials: How many independent repeats, or which: `range(50, 100)` can run in a process of its
            own, and `merge` joins it to the others.
        seed: With a trial's index, it decides all of that trial's random numbers.
        censored: Whether the seller sees only sales, and not the demand that stock could not meet.
        keep: "seasons" keeps each season's revenue, "periods" also each period's price, demand,
            sales and stock, and "summary" only each trial's totals and the mean regret curve.
        split_regret: Whether to run each policy's oracle too, and so split its regret into the
            cost of its planner and the cost of learning.
        checkpoint: A folder in which to save work. A later call computes only what is not there,
            whether it resumes or asks for more trials, seasons or policies.
        progress: Whether a long run shows a progress bar on standard error.
        decision_regret: Whether to add up what each decision is expected to lose against the best
            one. That has the same expectation as regret, and far less noise. It works
            wherever `solve_dp` does.
        against: What regret is measured against: "optimum", or "lp" for the LP bound. Default: the
            optimum if it is quick to find, and otherwise the tightest bound that is.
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
        against=against,
    )
    (result,) = run_all([request], checkpoint=checkpoint, progress=progress)
    if advice := result_advice(result):
        warnings.warn(advice, stacklevel=2)
    return result


def run_all(
    requests: Iterable[Request], *, checkpoint: Folder = None, progress: bool = True
) -> list[Result]:
    """Run requests together, so that they share compiled code and keep every core busy."""
    progress, machine = checks.flag("progress", progress), Machine.here()
    saved = None if checkpoint is None else Checkpoint(writing.as_path("checkpoint", checkpoint))
    with one_blas_thread():
        work = workloads(requests, machine, saved)
        if machine.hosts > 1:
            asked = [
                (x.request.market.problem, *x.request.policies, x.request.options()) for x in work
            ]
            machine.agree(hashlib.sha256(repr(asked).encode()).hexdigest())
        for remark in list(dict.fromkeys(saved.remarks if saved else ()))[:_MOST_REMARKS]:
            warnings.warn(f"the checkpoint in {checkpoint}: {remark}", stacklevel=3)
        Runner(machine, work, progress).run()
    for series in filter(None, (series for workload in work for series in workload.series)):
        series.tidy()
    if machine.hosts > 1:
        machine.add_over_hosts(array for workload in work for array in workload.arrays.values())
    return list(map(_result, work))


def _result(workload: Workload) -> Result:
    request, case = workload.request, workload.case
    if request.split_regret:
        with_oracle = [each.number for each in case.policies if each.is_oracle]
        without = np.setdiff1d(range(len(request.policies)), with_oracle)
        workload.arrays["oracle_total"][without] = np.nan
    pairs = zip(case.policies, case.policy_prints, strict=True)
    own = (list(each) for prepared, each in pairs if not prepared.is_oracle)
    settings = workload.settings() | {
        "versions": libraries(),
        "algorithms": algorithms.current(),
        "market_fingerprint": list(case.market_print),
        "fingerprints": dict(zip(request.policies, own, strict=True)),
    }
    return Result(request.market.problem, settings, workload.arrays)
