"""This checkout's speed as a ratio to a release's, in the same run.

    git worktree add ../release 5526486
    python against_release.py ../../release steady waiting

Every measurement is a new process. The two versions take turns.
"""

import argparse
import json
import os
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


def edit_seconds(seed: int) -> list[float]:
    """To a first result with a new five-line prior, and then with an edited one."""
    start = time.perf_counter()
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist

    import jaxrm

    times = []
    for size in (3 + seed / 1000, 2.5 + seed / 1000):

        def prior(problem: jaxrm.Problem, size: float = size) -> jnp.ndarray:
            t, p = problem.grid()
            level, slope, decay = numpyro.sample("w", dist.Normal(jnp.array([size, 0.3, 0]), 0.5))
            return jnp.exp(level - slope * p - decay * t)

        policy = jaxrm.ts_dp(jaxrm.DemandModel(prior))
        jaxrm.simulate(market(10, 9, 50), policy, seasons=100, trials=8, progress=False)
        times.append(time.perf_counter() - start - sum(times))
    return times


def policies_seconds(count: int) -> list[float]:
    """To the result of the paper's first `count` policies with its GP."""
    start = time.perf_counter()
    import jaxrm

    recipes = (jaxrm.ts_episodic, jaxrm.ts_dynamic, jaxrm.ts_fixed, jaxrm.ts_update)
    policies = {each.__name__: each(models()["GP"]) for each in recipes[:count]}
    jaxrm.simulate(market(10, 9, 50), policies, seasons=20, trials=8, progress=False)
    return [time.perf_counter() - start]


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
    apart(HERE.parent, cache, "edit_seconds(1)")  # warms the cache, with other priors
    then, now = (apart(each, cache, "edit_seconds(2)") for each in (release, HERE.parent))
    for name, ours, theirs in zip(("a new prior", "an edited one"), now, then, strict=True):
        print(f"{name}: {ours:.1f} s against {theirs:.1f} s, {ours / theirs:.2f} of the time")
    with tempfile.TemporaryDirectory() as empty:
        (one,), (four,) = (
            apart(HERE.parent, f"{empty}/{n}", f"policies_seconds({n})") for n in (1, 4)
        )
        (again,) = apart(HERE.parent, f"{empty}/4", "policies_seconds(4)")
    print(
        f"four policies: {four:.1f} s against {one:.1f} s for one, and {again:.1f} s when repeated"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("release", type=Path, help="a checkout of it")
    parser.add_argument("parts", nargs="+", choices=("steady", "waiting"))
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for part in arguments.parts:
            {"steady": steady, "waiting": waiting}[part](arguments.release.resolve(), folder)
