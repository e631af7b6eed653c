"""How fast simulations run, beside a NumPy and HiGHS loop in the same run."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time

import jax
import numpy as np
import numpyro.distributions as dist
import peer
from timing import main, timed

import jaxrm
from jaxrm._core import rng

MARKET = jaxrm.markets.named("poisson-falling")
GAMMA = jaxrm.DemandModel(jaxrm.priors.independent_gamma(10, 1))
GP = jaxrm.DemandModel(jaxrm.priors.gaussian_process())
SHAPE = {"trials": 512, "seasons": 200, "periods": 10, "prices": 9, "stock": 50}


def seasons() -> None:
    """TS-dynamic's seasons a second"""
    for name, model, prior, trials in (
        ("Gamma", GAMMA, peer.Gamma, 2048),
        ("GP", GP, peer.GaussianProcess, 256),
    ):
        theirs, revenue = peer.seconds_a_season("dynamic", prior, 50, 200)
        ours = timed(MARKET, jaxrm.ts_dynamic(model), seasons=200, trials=trials)
        print(
            f"{name}: {ours.season * 1e6:.1f} µs against {theirs * 1e3:.1f} ms, "
            f"{theirs / ours.season:,.0f} times; compiling {ours.compiling:.1f} s; "
            f"revenue {ours.result.revenue.mean():.1f} against {revenue:.1f} in the peer"
        )


def reproduce() -> None:
    """`jaxrm reproduce`, whole process, empty cache"""
    theirs = 0.0
    for stock in (50, 1000):
        for policy in ("episodic", "dynamic", "fixed", "update"):
            for prior, length in ((peer.Gamma, 5000), (peer.GaussianProcess, 200)):
                theirs += 100 * length * peer.seconds_a_season(policy, prior, stock, 40)[0]
        for policy in ("episodic", "dynamic"):
            theirs += 10_000 * peer.seconds_a_season(policy, peer.Known, stock, 40)[0]
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        subprocess.run(
            [sys.executable, "-m", "jaxrm", "reproduce", "--out", folder],
            env=os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"},
            check=True,
        )
        ours = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20
    print(
        f"{ours:.0f} s and {peak:.2f} GB against {theirs / 3600:.1f} h, {theirs / ours:,.0f} times"
    )


def measure(
    trials: int,
    seasons: int,
    periods: int,
    prices: int,
    stock: int,
    policy: str,
    keep: str = "seasons",
) -> None:
    """Print the seconds and peak megabytes of one compiled run. It is called in a new process."""
    problem = jaxrm.Problem(prices=np.linspace(1, 9, prices), periods=periods, stock=stock)
    t, p = problem.grid()
    market = jaxrm.Market(
        problem, dist.Poisson(stock * 10 / periods * np.exp(-(p + t * 10 / periods) / 5))
    )
    chosen = {
        "dynamic": jaxrm.ts_dynamic(GAMMA),
        "dynamic, GP": jaxrm.ts_dynamic(GP),
        "dp": jaxrm.ts_dp(GAMMA),
    }[policy]
    season = timed(market, chosen, seasons=seasons, trials=trials, repeats=2, keep=keep).season
    print(
        json.dumps(
            [season * seasons * trials, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024]
        )
    )


def apart(cpus: list[int] | None = None, **settings: object) -> tuple[float, float]:
    pin = f"import os; os.sched_setaffinity(0, {cpus}); " if cpus else ""
    printed = subprocess.run(
        [sys.executable, "-c", f"{pin}import speed; speed.measure(**{SHAPE | settings})"],
        cwd=os.path.dirname(os.path.abspath(__file__)),
        check=True,
        stdout=subprocess.PIPE,
    )
    return tuple(json.loads(printed.stdout))


def cores() -> None:
    """two cores against one"""
    cpus = sorted(os.sched_getaffinity(0))
    for policy, trials in (("dynamic", 2048), ("dynamic, GP", 256)):
        one, two = (apart(cpus[:count], policy=policy, trials=trials)[0] for count in (1, 2))
        print(f"{policy}: {one:.2f} s against {two:.2f} s, {one / two:.2f} times")


def growth() -> None:
    """time and peak memory at ten times each size"""
    for policy, names, shape in (
        ("dynamic", SHAPE, SHAPE | {"seasons": 50}),
        ("dp", ["stock"], SHAPE | {"trials": 64}),
    ):
        base, memory = apart(policy=policy, **shape)
        print(f"{policy}, {shape}: {base:.2f} s, {memory:.0f} MB")
        for name in names:
            seconds, peak = apart(policy=policy, **shape | {name: 10 * shape[name]})
            print(
                f"  {name}: {seconds / base:.1f} times the time, {peak / memory:.2f} the memory",
                flush=True,
            )


def million() -> None:
    """a million trials of two seasons, keeping summaries"""
    print(
        "{:.1f} s, {:.0f} MB".format(
            *apart(policy="dynamic", trials=10**6, seasons=2, keep="summary")
        )
    )


def floor() -> None:
    """a TS-dynamic season against the cost of the random bits that it needs"""
    # Two words for each Gamma draw of the periods left, and a pair a period for offer and demand.
    pairs, width, repeats = 9 * sum(range(1, 11)) + 10, 256, 2000

    @jax.jit
    def draw(key: jax.Array) -> jax.Array:
        def step(stream: jax.Array, mixed: jax.Array) -> jax.Array:
            first, second = rng.bits(key, stream, np.arange(pairs * width))
            return mixed ^ first ^ second

        return jax.lax.fori_loop(0, repeats, step, np.zeros(pairs * width, np.uint32))

    draw(jax.random.key(0)).block_until_ready()
    start = time.process_time()
    draw(jax.random.key(1)).block_until_ready()
    bits = (time.process_time() - start) / (width * repeats)
    season = timed(MARKET, jaxrm.ts_dynamic(GAMMA), seasons=200, trials=2048).season * len(
        os.sched_getaffinity(0)
    )
    print(
        f"core time: {season * 1e6:.1f} µs against {bits * 1e6:.2f} µs, {season / bits:.0f} times"
    )


if __name__ == "__main__":
    main(__doc__, seasons, reproduce, cores, growth, million, floor)
