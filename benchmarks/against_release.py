"""This checkout's speed as a ratio to a release's, in the same run.

    git worktree add ../release 5526486
    python against_release.py ../../release steady waiting memory

Every measurement is a new process. The two versions take turns.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

HERE = Path(__file__).resolve().parent
# The policy, then periods, prices, stock, trials and seasons.
STEADY = {
    "Gamma TS-dynamic": ("ts_dynamic(GAMMA)", 10, 9, 50, 1024, 100),
    "Gamma TS-dynamic, 90 prices": ("ts_dynamic(GAMMA)", 10, 90, 50, 512, 15),
    "Gamma TS-episodic": ("ts_episodic(GAMMA)", 10, 9, 50, 1024, 400),
    "GP TS-dynamic": ("ts_dynamic(GP)", 10, 9, 50, 256, 60),
    "ts_dp()": ("ts_dp()", 10, 9, 50, 128, 100),
    "ts_dp(), 365 periods by 50 prices": ("ts_dp()", 365, 50, 500, 2, 12),
}


def models() -> dict[str, object]:
    import jaxrm

    priors = {"GAMMA": jaxrm.priors.independent_gamma(), "GP": jaxrm.priors.gaussian_process()}
    return {name: jaxrm.DemandModel(prior) for name, prior in priors.items()}


def market(periods: int, prices: int, stock: int) -> object:
    """The shape of poisson-falling, at any size."""
    import numpy as np
    import numpyro.distributions as dist

    import jaxrm

    problem = jaxrm.Problem(prices=np.linspace(1, 9, prices), periods=periods, stock=stock)
    t, p = np.meshgrid(np.linspace(1, 10, periods), problem.prices, indexing="ij")
    return jaxrm.Market(problem, dist.Poisson(10 * stock / periods * np.exp(-(p + t) / 5)))


def season_seconds(name: str) -> list[float]:
    """Of a season once compiled, then the regret and its error."""
    from timing import timed

    import jaxrm

    recipe, *shape, trials, seasons = STEADY[name]
    policy = eval(f"jaxrm.{recipe}", {"jaxrm": jaxrm} | models())
    timing = timed(market(*shape), policy, seasons=seasons, trials=trials, repeats=2)
    return [timing.season, *timing.result.summary().iloc[0][["regret", "regret_se"]]]


def five_line_prior(form: str, size: float) -> object:
    """Log demand is linear in normal latents, or has a positive slope, or also a hump in time."""
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist

    def prior(problem: object) -> jnp.ndarray:
        t, p = problem.grid()
        level, decay = numpyro.sample("w", dist.Normal(jnp.array([size, 0]), 0.5))
        slope = numpyro.sample(
            "b", dist.Normal(0.3, 0.5) if "linear" in form else dist.HalfNormal()
        )
        hump = numpyro.sample("h", dist.Normal(0, 0.1)) * (t - 5) ** 2 if "hump" in form else 0
        return jnp.exp(level - slope * p - decay * t + hump)

    return prior


def wait_seconds(*runs: tuple[str, float, int]) -> list[float]:
    """To the result of each run in turn: a prior's form, a number in it, and how many policies."""
    start = time.perf_counter()
    import jaxrm

    times = []
    for form, size, count in runs:
        model = jaxrm.DemandModel(five_line_prior(form, size))
        recipes = (jaxrm.ts_dp, jaxrm.ts_episodic, jaxrm.ts_dynamic, jaxrm.ts_update)[:count]
        policies = {each.__name__: each(model) for each in recipes}
        jaxrm.simulate(market(10, 9, 50), policies, seasons=100, trials=8, progress=False)
        times.append(time.perf_counter() - start - sum(times))
    return times


def peak_megabytes(calls: int) -> list[float]:
    """After each third of many calls, each with another prior, stock and seed."""
    import jaxrm

    peaks = []
    for call in range(1, calls + 1):
        policy = jaxrm.ts_dp(jaxrm.DemandModel(five_line_prior("positive", 3 + call / 1000)))
        jaxrm.simulate(market(10, 9, 49 + call % 16), policy, seasons=5, trials=8, seed=call)
        if call % (calls // 3) == 0:
            peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000)
    return peaks


def apart(source: Path, cache: str, call: str) -> list[float]:
    code = f"import json, against_release as it; print(json.dumps(it.{call}))"
    environment = {k: v for k, v in os.environ.items() if not k.endswith("CACHE_DIR")}
    environment |= {"PYTHONPATH": str(source), "XDG_CACHE_HOME": cache}
    return json.loads(
        subprocess.check_output([sys.executable, "-c", code], cwd=HERE, env=environment)
    )


def steady(release: Path, cache: str) -> None:
    for name in STEADY:
        then, now = (
            apart(each, cache, f"season_seconds({name!r})") for each in (release, HERE.parent)
        )
        print(
            f"{name}: {now[0] * 1e6:,.1f} µs a season against {then[0] * 1e6:,.1f}, "
            f"{then[0] / now[0]:.2f} times as fast; regret {now[1]:.2%} ± {now[2]:.2%} against "
            f"{then[1]:.2%} ± {then[2]:.2%}",
            flush=True,
        )


def waiting(release: Path, cache: str) -> None:
    def seconds(source: Path, *runs: tuple[str, float, int], folder: str = cache) -> list[float]:
        return apart(source, folder, f"wait_seconds(*{runs!r})")

    def beside_release(names: tuple[str, ...], *runs: tuple[str, float, int]) -> None:
        then, now = seconds(release, *runs), seconds(HERE.parent, *runs)
        for name, ours, theirs in zip(names, now, then, strict=True):
            print(f"{name}: {ours:.1f} s against {theirs:.1f} s, {ours / theirs:.2f}", flush=True)

    with tempfile.TemporaryDirectory() as empty:
        (one,) = seconds(HERE.parent, ("linear", 2, 1), folder=empty)
    (four,) = seconds(HERE.parent, ("linear", 2, 4))  # this warms the cache, with another prior
    print(f"four policies, empty cache: {four:.1f} s against {one:.1f} s for one")
    (one,), (four,) = (seconds(HERE.parent, ("linear", 2 + n / 10, n)) for n in (1, 4))
    print(f"four policies, new prior: {four:.1f} s against {one:.1f} s for one")
    names = "a new linear prior", "its numbers edited", "a term added"
    beside_release(names, ("linear", 3.0, 1), ("linear", 2.5, 1), ("linear hump", 2.5, 1))
    names = "a new nonlinear prior", "its numbers edited", "a term added"
    beside_release(names, ("positive", 3.0, 1), ("positive", 2.5, 1), ("positive hump", 2.5, 1))
    beside_release(("its numbers edited, in a fresh process",), ("positive", 2.7, 1))


def memory(release: Path, cache: str) -> None:
    print("peak MB after 200, 400 and 600 calls:", apart(HERE.parent, cache, "peak_megabytes(600)"))


PARTS = {part.__name__: part for part in (steady, waiting, memory)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("release", type=Path, help="a checkout of it")
    parser.add_argument("parts", nargs="+", choices=PARTS)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for part in arguments.parts:
            PARTS[part](arguments.release.resolve(), folder)
