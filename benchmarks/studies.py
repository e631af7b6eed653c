"""What it costs to grow a study, merge its shards and edit a prior; and regret against scale."""

import argparse
import gc
import shutil
import statistics
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import jaxrm

MARKET = jaxrm.markets.named("poisson-falling")
POLICY = jaxrm.ts_dynamic(jaxrm.DemandModel(jaxrm.priors.independent_gamma()))


def seconds(call: Callable[[], object]) -> float:
    """Of processor time, over all threads."""
    start = time.process_time()
    call()
    return time.process_time() - start


def growth(size: float) -> None:
    """Doubling the trials of a finished study, against a fresh run. The first round compiles."""

    def run(trials: int, folder: Path | None) -> float:
        options = {"seasons": round(1000 * size), "checkpoint": folder, "progress": False}
        return seconds(lambda: jaxrm.simulate(MARKET, POLICY, trials=trials, **options))

    rounds = []
    for _ in range(4):
        with tempfile.TemporaryDirectory() as scratch:
            run(200, folder := Path(scratch, "grown"))
            rounds.append((run(400, folder), run(400, Path(scratch, "fresh")), run(400, None)))
    grown, saved, plain = map(statistics.median, zip(*rounds[1:], strict=True))
    print(f"200 to 400 trials: {grown:.2f} s; fresh: {saved:.2f} s, or {plain:.2f} s unsaved")
    print(f"ratio {grown / saved:.2f}, or {grown / plain:.2f} to the unsaved run")


def merging(size: float) -> None:
    folder, seasons = Path(tempfile.mkdtemp()), round(200 * size)
    paths = [folder / f"{shard}.npz" for shard in range(100)]
    for shard, path in enumerate(paths):
        trials = range(64 * shard, 64 * shard + 64)
        jaxrm.simulate(MARKET, POLICY, seasons=seasons, trials=trials, progress=False).save(path)
    for count in (25, 50, 100):
        took = min(seconds(lambda count=count: jaxrm.merge(paths[:count])) for _ in range(3))
        tracemalloc.start()
        jaxrm.merge(paths[:count])
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        stored = sum(path.stat().st_size for path in paths[:count])
        print(f"{count} shards, {stored / 1e6:.1f} MB: {took:.2f} s, peak {peak / 1e6:.1f} MB")
    shutil.rmtree(folder)


def edits(size: float) -> None:
    """Resident memory, on Linux, and compilations, as one number of a prior is edited."""
    now, compiled = {"slope": 0.0}, []

    def prior(problem: jaxrm.Problem) -> jax.Array:
        level = numpyro.sample("level", dist.Normal(3, 1))
        slope = numpyro.sample("slope", dist.LogNormal(now["slope"], 0.5))
        return jnp.exp(level - slope * problem.prices)[None]

    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.extend([event] * ("backend_compile" in event))
    )
    policy, calls = jaxrm.ts_fixed(jaxrm.DemandModel(prior)), round(600 * size)
    for call in range(calls + 1):
        now["slope"] = -1.5 + call / 1000
        took = seconds(lambda: jaxrm.simulate(MARKET, policy, seasons=1, trials=2, progress=False))
        if call % max(calls // 6, 1) == 0:
            gc.collect()
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            shown = f"{pages * 4096 / 1e6:.0f} MB, {len(compiled)} compilations, {took:.2f} s"
            print(f"call {call}: {shown}", flush=True)


def scales(size: float) -> None:
    """The oracles' regret against the LP bound, as stock and demand grow together."""
    oracles = {
        x.__name__: jaxrm.baselines.oracle(x()) for x in (jaxrm.ts_episodic, jaxrm.ts_dynamic)
    }

    def case(scale: int) -> tuple:
        problem = jaxrm.markets.named("poisson-falling", stock=50 * scale).problem
        return jaxrm.Market(problem, dist.Poisson(scale * MARKET.mean)), oracles

    grid = {"scale": [1, 10, 100, 1000]}
    table = jaxrm.sweep(case, grid, seasons=round(200 * size), against="lp", progress=False)
    print(table[["scale", "policy", "regret", "regret_se"]], table.slopes("scale"), sep="\n")


if __name__ == "__main__":
    parts = {each.__name__: each for each in (growth, merging, edits, scales)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--size", type=float, default=1, help="a share of the usual size")
    arguments = parser.parse_args()
    parts[arguments.part](arguments.size)
