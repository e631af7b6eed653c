"""The programs that a GPU gets.

    python accelerator.py compiled --target h100.txt   # with no GPU: its cost on paper
    python accelerator.py measured                     # on a GPU: its results and its speed

`compiled` needs `jax[cuda13]` 0.12 or later and JAX_PLATFORMS=cpu. Its target is the device's
description in XLA's text format, as in XLA's folder of `gpu_specs`. `measured` compiles
its cases side by side, times them in turn, and skips what will not fit in `--minutes`.
"""

import argparse
import functools
import math
import os
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import NamedTuple

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import paper_cost
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Compiled

import jaxrm
from jaxrm._core import rng
from jaxrm._inference.schedule import GROWTH
from jaxrm._simulation import block, programs
from jaxrm._simulation.machine import AXIS, one_blas_thread
from jaxrm._simulation.trial import Trial

SEASONS = 200
_CPU_TRIALS, _AGREEING_SEASONS = 64, 20
_DISAGREES = 4  # standard errors


def five_line_prior(problem: jaxrm.Problem) -> jax.Array:
    t, p = problem.grid()
    level, decay = numpyro.sample("w", dist.Normal(np.array([3.0, 0]), 0.5))
    return jax.numpy.exp(level - numpyro.sample("b", dist.HalfNormal()) * p - decay * t)


class Case(NamedTuple):
    policy: jaxrm.Policy
    market: str = "poisson-falling"
    censored: bool = False
    most_trials: int = 2**16

    def block(self) -> block.Block:
        market = jaxrm.markets.named(self.market)
        told = {"market": market, "seasons": SEASONS, "censored": self.censored}
        env = jaxrm.Environment(market, censored=self.censored)
        return block.Block.alike(Trial(env, self.policy.prepare(market.problem, **told), False))

    def share_replanned(self) -> float:
        """Of a run's periods, for a policy that plans only when that is due."""
        market = jaxrm.markets.named(self.market)
        problem, period, plans = market.problem, 0, 0
        policy = self.policy.prepare(problem, seasons=SEASONS, market=market)
        belief = policy.init(problem, jax.random.key(0)).belief
        while period < SEASONS * problem.periods:
            lasts = int(policy.plan_lasts(problem, belief._replace(played=period)))
            period, plans = (
                period + min(lasts, problem.periods - period % problem.periods),
                plans + 1,
            )
        return plans / period


OWN = jaxrm.DemandModel(five_line_prior)
CASES = {
    "gamma": Case(jaxrm.ts_dynamic(jaxrm.DemandModel(jaxrm.priors.independent_gamma()))),
    "gp": Case(jaxrm.ts_dynamic(jaxrm.DemandModel(jaxrm.priors.gaussian_process()))),
    "default": Case(jaxrm.ts_dp()),
    "own-laplace": Case(jaxrm.ts_dp(OWN)),
    "own-nuts": Case(jaxrm.ts_dp(OWN, jaxrm.NUTS()), most_trials=2**13),
    "weekdays": Case(jaxrm.ts_dp(), "weekdays", censored=True, most_trials=2**13),
}


def refits_a_season() -> float:
    last, count = 0, 1
    for season in range(1, SEASONS):
        if season >= GROWTH * last:
            last, count = season, count + 1
    return count / SEASONS


def compiled(args: argparse.Namespace) -> None:
    with open(args.target) as file:
        topology = topologies.get_topology_desc(
            "gpu", "cuda", target_config=file.read(), topology="1x1x1"
        )
    mesh = Mesh(np.array(topology.devices[:1]), AXIS)

    def on_device(x: jax.Array) -> jax.ShapeDtypeStruct:
        kind, sharding = jax.typeof(x), NamedSharding(mesh, PartitionSpec())
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=sharding)

    print("Counts from the compiled text, for a season of one trial. Nothing here was timed.")
    for name in args.cases or ("gamma", "gp", "default"):
        sample, trials = CASES[name].block(), min(args.trials, CASES[name].most_trials)
        jitted = programs.over_trials(
            sample.skeleton, sample.axes, sample.capacity(trials), True, mesh
        )
        inputs = sample.arrays, rng.seed_key(0), np.zeros(trials, np.int32)
        arguments = *inputs, jitted.start.eval_shape(*inputs), np.int32(0), np.int32(1)
        program = jitted.advance.lower(*jax.tree.map(on_device, arguments)).compile()
        parsed = paper_cost.Program(program.as_text())
        launches = list(parsed.launches(parsed.season))
        steady = [each.instruction for each in launches if each.when != "refit"]
        always, replan, refit = (
            sum((each.counts for each in launches if each.when == when), np.zeros(3))
            for when in ("always", "replan", "refit")
        )
        between = always + CASES[name].share_replanned() * replan
        cost = (between + refits_a_season() * refit) * paper_cost.RATES / trials * 1e9
        memory = block.device_bytes(program.memory_analysis()) // trials
        parts = " + ".join(f"{each:.0f}" for each in cost)
        print(
            f"{name}, {trials:,} trials of {memory:,} bytes\n"
            f"  between refits: {between[0]:.0f} launches, {between[1] / trials:,.0f} "
            f"bytes, {between[2] / trials:,.0f} operations, "
            f"{sum(map(paper_cost.is_solver, steady))} solvers and "
            f"{sum(x.kind == 'while' and not x.steps for x in steady)} loops of unknown length\n"
            f"  on paper, with refits: {parts} = {cost.sum():.0f} ns",
            flush=True,
        )


class Run(NamedTuple):
    """One block of trials on one device, and its two programs as they are compiled."""

    placed: block.PlacedBlock
    start: Future[Compiled]
    advance: Future[Compiled]

    def play(self, seasons: int, seconds: float) -> tuple[float, np.ndarray, float]:
        """Seasons a second, each trial's revenue by season, and the share of trials that failed.

        It plays `seasons`, and goes on towards `SEASONS` while it has `seconds` left.
        """
        inputs = self.placed.inputs(rng.seed_key(0), np.arange(self.placed.width))
        start, advance = self.start.result(), self.advance.result()
        state = jax.block_until_ready(advance(*inputs, start(*inputs), np.int32(0), np.int32(0)))[0]
        began, done, revenues = time.perf_counter(), 0, []
        while done < seasons or (done < SEASONS and time.perf_counter() - began < seconds):
            count = min(self.placed.capacity, seasons, SEASONS - done)
            state, records, counts = advance(*inputs, state, np.int32(done), np.int32(count))
            revenues.append(np.asarray(records.revenue)[:, :count])
            done += count
        rate = done * self.placed.width / (time.perf_counter() - began)
        failed = counts.unconverged + counts.nonfinite_draws + counts.failed_plans > 0
        return rate, np.hstack(revenues), float(np.mean(failed))


def bandwidth() -> float:
    """Bytes read and written a second, by a kernel that does nothing else."""
    array, add = jax.numpy.zeros(2**26), jax.jit(lambda x: x + 1)
    add(array).block_until_ready()
    start = time.perf_counter()
    for _ in range(10):
        array = add(array)
    return 2 * 10 * array.block_until_ready().nbytes / (time.perf_counter() - start)


def measured(args: argparse.Namespace) -> None:
    """On a CPU this compares the fixed-length loops with the usual ones."""
    deadline, device = time.monotonic() + 60 * args.minutes, jax.devices()[0]
    rate, pool = bandwidth(), ThreadPoolExecutor(os.cpu_count())
    print(f"{device.device_kind}: {rate / 1e9:,.1f} GB a second. Repairs are not timed.")
    sample_of: Callable[[str], block.Block] = functools.cache(lambda name: CASES[name].block())

    def submit(name: str, on: jax.Device, trials: int, fixed_steps: bool) -> Run:
        placed = sample_of(name).place(Mesh(np.array([on]), AXIS), trials, fixed_steps)
        return Run(
            placed, *(pool.submit(placed.compiler(each)) for each in programs.Programs._fields)
        )

    # Every case comes at its largest size before any comes at a smaller one.
    names, on_cpu, runs = args.cases or list(CASES), {}, []
    for shrink in (1, 8, 64)[: args.sizes]:
        for name in names:
            trials = max(min(args.trials, CASES[name].most_trials) // shrink, 2)
            if name not in on_cpu:
                on_cpu[name] = submit(name, jax.devices("cpu")[0], min(trials, _CPU_TRIALS), False)
            runs += [(name, fixed, submit(name, device, trials, fixed)) for fixed in (True, False)]
    # Timing starts once the compilers are quiet, or at half time.
    wait(
        [run.advance for *_, run in runs],
        timeout=max(deadline - 30 * args.minutes - time.monotonic(), 0),
    )

    @functools.cache
    def cpu_revenue(name: str) -> np.ndarray:
        with one_blas_thread():
            return on_cpu[name].play(_AGREEING_SEASONS, 0)[1].mean(axis=1)

    for number, (name, fixed, run) in enumerate(runs):
        label = f"{name}, {run.placed.width:,} trials, {'fixed' if fixed else 'converging'} loops"
        needed = [*run[1:], *on_cpu[name][1:]]
        if time.monotonic() > deadline or wait(needed, deadline - time.monotonic()).not_done:
            print(f"{label}: skipped, for lack of time")
            continue
        share = (deadline - time.monotonic()) / (len(runs) - number) / 2
        try:
            speed, revenue, failed = run.play(_AGREEING_SEASONS, share)
        except jax.errors.JaxRuntimeError as error:  # above all, too little memory
            print(f"{label}: {str(error).splitlines()[0]}")
            continue
        ours, theirs = revenue[:, :_AGREEING_SEASONS].mean(axis=1), cpu_revenue(name)
        error = math.sqrt(ours.var() / len(ours) + theirs.var() / len(theirs))
        verdict = (
            "agrees" if abs(ours.mean() - theirs.mean()) <= _DISAGREES * error else "DISAGREES"
        )
        floor = 2 * sample_of(name).trial_bytes() / rate  # a season reads and writes its state
        print(
            f"{label}: {speed:,.0f} seasons a second over {revenue.shape[1]}, "
            f"{speed * floor:.1%} of "
            f"what bandwidth allows; {failed:.1%} of trials had trouble; revenue {ours.mean():.1f} "
            f"{verdict} with the CPU's {theirs.mean():.1f} ± {error:.1f}",
            flush=True,
        )
    pool.shutdown(cancel_futures=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("part", choices=("compiled", "measured"))
    parser.add_argument("--target", help="for compiled: a file that describes the GPU")
    parser.add_argument("--cases", nargs="+", choices=CASES)
    parser.add_argument("--trials", type=int, default=2**16, help="default: %(default)s")
    parser.add_argument("--sizes", type=int, default=3, help="each an eighth of the last")
    parser.add_argument("--minutes", type=float, default=7, help="default: %(default)s")
    arguments = parser.parse_args()
    if arguments.part == "compiled" and not arguments.target:
        parser.error("compiled needs --target")
    {"compiled": compiled, "measured": measured}[arguments.part](arguments)
