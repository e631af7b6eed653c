"""A small market and a learner that compile quickly, for tests of the runner."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import jaxrm


def market(stock=6, level=4.0):
    problem = jaxrm.Problem(prices=[1, 2, 3], periods=4, stock=stock)
    return jaxrm.Market(problem, dist.Poisson(level / np.broadcast_to(problem.prices, (4, 3))))


class Reinforcing(jaxrm.Policy):
    """Favours prices that have sold, so a season depends on all those before it."""

    def __init__(self, step=1.0):
        self.step = np.float64(step)

    def init(self, problem, key):
        return {"weights": jnp.ones(len(problem.prices)), "key": key, "seasons": 0, "share": 0}

    def start_season(self, problem, state, key):
        return state | {"seasons": state["seasons"] + 1, "share": state["share"] / 2 + 0.5}

    def act(self, problem, state, period, stock, key):
        habit = jax.random.key_data(state["key"])[0] % len(problem.prices)
        weights = state["weights"].at[habit].add(state["seasons"])
        return state, state["share"] * weights / weights.sum()

    def observe(self, problem, state, seen):
        return state | {"weights": state["weights"].at[seen.offer].add(self.step * seen.demand)}


def run(**options):
    usual = {"seasons": 20, "trials": 13, "seed": 5, "progress": False}
    return jaxrm.simulate(market(), {"learner": Reinforcing()}, **usual | options)


def assert_same(result, expected, exact=True):
    if expected.settings["keep"] != "summary":
        np.testing.assert_array_equal(result.revenue, expected.revenue)
    pd.testing.assert_frame_equal(result.trials(), expected.trials(), check_exact=True)
    pd.testing.assert_frame_equal(result.summary(), expected.summary(), check_exact=True)
    for absolute in (False, True):
        curves = (each.curves(absolute=absolute) for each in (result, expected))
        pd.testing.assert_frame_equal(*curves, check_exact=exact, rtol=1e-9)


def python(code, *arguments, **environment):
    """Start a process that can import this module."""
    paths = [str(Path(__file__).parent), *filter(None, [os.environ.get("PYTHONPATH")])]
    return subprocess.Popen(
        [sys.executable, "-c", code, *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(paths)} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(*processes, status=0):
    """The last one's standard output and error, once all have ended with this status."""
    try:
        for process in processes:
            out, err = process.communicate(timeout=600)
            assert process.returncode == status, err
    finally:
        for process in processes:
            process.kill()
    return out, err
