"""The programs that a GPU gets.

    python accelerator.py compiled --target h100.txt   # with no GPU: kernels, loops and memory
    python accelerator.py measured                     # on a GPU: its results and its speed

`compiled` needs `jax[cuda13]` 0.12 or later and JAX_PLATFORMS=cpu. Its target is the device's
description in XLA's text format, as in XLA's folder of `gpu_specs`.
"""

import argparse
import os
import re
import time

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from scipy import stats
from timing import timed

import jaxrm
from jaxrm._core import rng
from jaxrm._simulation import block, programs, repair
from jaxrm._simulation.machine import AXIS, Machine
from jaxrm._simulation.trial import Trial

MARKET = jaxrm.markets.named("poisson-falling")
POLICIES = {
    "Gamma TS-dynamic": jaxrm.ts_dynamic(jaxrm.DemandModel(jaxrm.priors.independent_gamma())),
    "GP TS-dynamic": jaxrm.ts_dynamic(jaxrm.DemandModel(jaxrm.priors.gaussian_process())),
    "ts_dp()": jaxrm.ts_dp(),
}
_NOT_KERNELS = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "while"}


def block_of(policy: jaxrm.Policy) -> block.Block:
    prepared = policy.prepare(MARKET.problem, seasons=200)
    return block.Block.alike(Trial(jaxrm.Environment(MARKET), prepared, False))


class Hlo:
    """Counts over the text of a compiled program."""

    def __init__(self, text: str) -> None:
        bodies = re.findall(r"^(ENTRY )?%?([\w.-]+) \(.*\{\n((?:  .*\n)*)", text, flags=re.M)
        self.lines = {name: body.splitlines() for _, name, body in bodies}
        self.entry = next(name for entry, name, _ in bodies if entry)

    def loops(self, name: str) -> list[tuple[str, int | None, str]]:
        """Each loop's body, its number of steps if that is known, and its line."""
        found = []
        for line in self.lines[name]:
            if body := re.search(r" while\(.*body=%?([\w.-]+)", line):
                steps = re.search(r'known_trip_count":\{"n":"(\d+)"', line)
                found.append((body[1], steps and int(steps[1]), line))
        return found

    def unknown_loops(self, name: str) -> int:
        return sum(
            (steps is None) + self.unknown_loops(body) for body, steps, _ in self.loops(name)
        )

    def kernels(self, name: str) -> int:
        """Launched by one pass. A loop of unknown length counts as one step."""
        kinds = (re.search(r"= .*? ([a-z][\w-]*)\(", line) for line in self.lines[name])
        own = sum(kind is not None and kind[1] not in _NOT_KERNELS for kind in kinds)
        return own + sum((steps or 1) * self.kernels(body) for body, steps, _ in self.loops(name))


def compiled(args: argparse.Namespace) -> None:
    with open(args.target) as file:
        topology = topologies.get_topology_desc(
            "gpu", "cuda", target_config=file.read(), topology="1x1x1"
        )
    mesh = Mesh(np.array(topology.devices[:1]), AXIS)

    def on_device(x: jax.Array) -> jax.ShapeDtypeStruct:
        kind, sharding = jax.typeof(x), NamedSharding(mesh, PartitionSpec())
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=sharding)

    for name, policy in POLICIES.items():
        sample = block_of(policy)
        jitted = programs.over_trials(
            sample.skeleton, sample.axes, sample.capacity(args.trials), True, mesh
        )
        inputs = sample.arrays, rng.seed_key(0), np.zeros(args.trials, np.int32)
        arguments = *inputs, jitted.start.eval_shape(*inputs), np.int32(0), np.int32(1)
        program = jitted.advance.lower(*jax.tree.map(on_device, arguments)).compile()
        hlo = Hlo(program.as_text())
        season = next(body for body, steps, _ in hlo.loops(hlo.entry) if steps is None)
        # Of the loops of T steps, that over periods is the last to run.
        period = [body for body, steps, _ in hlo.loops(season) if steps == MARKET.problem.periods][
            -1
        ]
        memory = block.device_bytes(program.memory_analysis()) / args.trials
        print(
            f"{name}: {hlo.kernels(period)} kernels a period and {hlo.kernels(season)} a season, "
            f"{hlo.unknown_loops(season)} loops of unknown length, {memory:,.0f} bytes a trial",
            flush=True,
        )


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
    print(f"{jax.devices()[0].device_kind} against {Machine.here().cores} CPU cores")
    rate, put, repaired = bandwidth(), repair._put, []
    repair._put = lambda *given: (repaired.extend(set(given[1])), put(*given))[1]
    options = {"seasons": 50, "repeats": 1, "keep": "summary"}
    for name, policy in POLICIES.items():
        os.environ["JAXRM_FIXED_STEPS"] = "0"
        with jax.default_device("cpu"):
            cpu = timed(MARKET, policy, trials=min(args.trials, 512), **options)
        most = rate / 2 / block_of(policy).trial_bytes()  # a season reads and writes its state
        print(f"{name}: CPU {1 / cpu.season:,.0f} seasons a second; bandwidth allows {most:,.0f}")
        os.environ["JAXRM_FIXED_STEPS"] = "1"
        for trials in sorted({min(size, args.trials) for size in (2**10, 2**13, 2**16)}):
            repaired.clear()
            device = timed(MARKET, policy, trials=trials, **options)
            ours, theirs = (each.result.summary().iloc[0] for each in (device, cpu))
            gap = (ours.regret - theirs.regret) / np.hypot(ours.regret_se, theirs.regret_se)
            verdict = "agrees" if stats.norm.sf(abs(gap)) > 1e-4 else "DISAGREES"
            print(
                f"  {trials:,} trials: {1 / device.season:,.0f} seasons a second, "
                f"{len(repaired) / trials:.2f} repairs a trial; regret {ours.regret:.3%} {verdict} "
                f"with the CPU's {theirs.regret:.3%}",
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("part", choices=("compiled", "measured"))
    parser.add_argument("--target", help="for compiled: a file that describes the GPU")
    parser.add_argument("--trials", type=int, default=2**16, help="default: %(default)s")
    arguments = parser.parse_args()
    {"compiled": compiled, "measured": measured}[arguments.part](arguments)
