"""`simulate`: check a request, run its blocks of trials, and gather a result."""

import concurrent.futures
import math
import os
import threading
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxrm import _checks, _random
from jaxrm._market import Market, RandomMarket
from jaxrm._policies.policy import Policy
from jaxrm._problem import Setting
from jaxrm._simulation import trial, world
from jaxrm._simulation.batch import Block
from jaxrm._simulation.result import Result
from jaxrm._simulation.tally import Tally

_ROOM = 256


def simulate(
    market: Market | RandomMarket,
    policies: Mapping[str, Policy] | Policy,
    *,
    seasons: int,
    trials: int = 100,
    seed: int = 0,
    censored: bool = False,
    keep: str = "seasons",
    split_regret: bool = False,
) -> Result:
    """Run each policy through the same trials of a market.

    Args:
        market: A `Market`, or a random one from `jaxrm.markets` for Bayesian regret.
        policies: Policies by name. In each trial they all meet the same random numbers.
        seasons: Seasons in each trial, over which a policy learns.
        trials: Independent repeats.
        seed: With a trial's index, it decides all of that trial's random numbers.
        censored: Whether the seller sees only sales, and not the demand that stock could not meet.
        keep: "seasons" keeps each season's revenue, "periods" also each period's price, demand,
            sales and stock, and "summary" only each trial's totals and the mean regret curve.
        split_regret: Whether to run each policy's oracle too, and so split its regret into the
            cost of its planner and the cost of learning.
    """
    _checks.instance("market", market, Market | RandomMarket, "a jaxrm.Market")
    named = {"policy": policies} if isinstance(policies, Policy) else policies
    if not _checks.instance("policies", named, Mapping, 'a dict, like {"mine": jaxrm.ts_dp()}'):
        raise ValueError("policies is empty; give at least one")
    for name, policy in named.items():
        _checks.instance("a policy's name", name, str, "text")
        _checks.instance(f"policy {name!r}", policy, Policy, "a policy, like jaxrm.ts_dp()")
    seasons, trials = (
        _checks.whole_number("seasons", seasons),
        _checks.whole_number("trials", trials),
    )
    seed = _checks.whole_number("seed", seed, least=0, most=2**63 - 1)
    _checks.one_of("keep", keep, ("summary", "seasons", "periods"))

    problem, key = market.problem, _random.seed_key(seed)
    cores = len(os.sched_getaffinity(0))
    width = math.ceil(trials / (cores * math.ceil(trials / (cores * 128))))

    def markets_of(indices: np.ndarray) -> list[Market]:
        if isinstance(market, Market):
            return [market]
        return [
            market.sample(_random.subkey(trial.trial_key(key, i), trial.MARKET)) for i in indices
        ]

    largest = max(each.largest_count for each in world.demands_of(markets_of(np.arange(4))))
    largest = min(largest, int(problem.stock.max())) if censored else largest
    setting = Setting(problem, censored, seasons * problem.periods, problem.stock, largest)
    oracles = [policy._oracle() if split_regret else None for policy in named.values()]
    prepared = [policy and policy._prepare(setting) for policy in (*named.values(), *oracles)]
    tally = Tally(len(named), trials, seasons, keep)
    lock = threading.Lock()

    def run(row: int, block: Block, indices: np.ndarray, real: slice) -> None:
        with lock:
            state = block.start(key, indices)
        for first in range(0, seasons, _ROOM):
            count = min(_ROOM, seasons - first)
            state, played, counts = block.advance(key, indices, state, first, count, _ROOM)
            played, counts = jax.device_get((played, counts))
            with lock:
                tally.add(row, real, slice(first, first + count), played, counts)

    with concurrent.futures.ThreadPoolExecutor(cores) as pool:
        jobs = []
        for first in range(0, trials, width):
            indices = np.minimum(np.arange(first, first + width), trials - 1)
            real = slice(first, min(first + width, trials))
            if first == 0 or isinstance(market, RandomMarket):
                markets = markets_of(indices)
                values, kinds = zip(*map(world.yardstick, markets), strict=True)
                pairs = list(zip(markets, world.demands_of(markets), strict=True))
                blocks = [
                    policy
                    and Block.of(
                        [
                            trial.Trial(problem, d, policy._inform(m), censored, keep == "periods")
                            for m, d in pairs
                        ]
                    )
                    for policy in prepared
                ]
            tally.yardstick[real] = values[: real.stop - real.start]
            jobs += [pool.submit(run, row, b, indices, real) for row, b in enumerate(blocks) if b]
        for job in jobs:
            job.result()

    settings: dict[str, Any] = {
        "market": repr(market),
        "policies": {name: repr(policy) for name, policy in named.items()},
        "seasons": seasons,
        "trials": trials,
        "seed": seed,
        "censored": censored,
        "against": kinds[0],
    }
    result = Result(problem, settings, tally.arrays)
    if advice := result._advice():
        warnings.warn(advice, stacklevel=2)
    return result
