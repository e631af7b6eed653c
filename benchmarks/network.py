"""Networks with own ladders: bounds, revenue, speed, learning and scaling.

FOLDER holds instances of Topaloglu (2009) named rm_*.txt or rm_*.txt.gz; the project ships none.
If it has a published.csv with the columns instance, lp_bound, lagrangian_bound, lagrangian_revenue
and lagrangian_seconds, that paper's figures are shown beside ours.
"""

import argparse
import functools
import itertools
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxrm
from jaxrm import baselines, markets
from jaxrm.planners import Lagrangian

KNOWN = baselines.oracle(jaxrm.thompson(planner=Lagrangian()))
PUBLISHED = ["lp_bound", "lagrangian_bound", "lagrangian_revenue", "lagrangian_seconds"]
MOST_RATIO = 200  # the subgradient method is stopped at this many times our time
simulate = functools.partial(jaxrm.simulate, progress=False)


def instances(folder: Path) -> Iterator[tuple[str, jaxrm.Market, pd.Series]]:
    table = folder / "published.csv"
    published = pd.read_csv(table, index_col="instance") if table.exists() else pd.DataFrame()
    for path in sorted(folder.glob("rm_*.txt*")):
        name = path.name.partition(".txt")[0]
        figures = published.reindex(index=[name], columns=PUBLISHED).iloc[0]
        yield name, markets.hub_and_spoke(path), figures


def best_time(call: Callable[[], object], repeats: int = 5) -> float:
    jax.block_until_ready(call())
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return min(times)


def revenue(options: argparse.Namespace) -> None:
    """bounds and revenue with demand known, beside the published ones"""
    gains = []
    for name, market, published in instances(options.folder):
        plan = jaxrm.solve_network(market)
        earned = simulate(market, KNOWN, seasons=1, trials=options.trials or 1000).revenue.ravel()
        mean, error = earned.mean(), earned.std(ddof=1) / np.sqrt(len(earned))
        gains.append(mean / published.lagrangian_revenue - 1)
        print(
            f"{name}: LP {plan.lp_bound:,.1f} (published {published.lp_bound:,.0f}); "
            f"bound {plan.bound:,.1f} ({plan.bound / published.lagrangian_bound - 1:+.2%}); "
            f"revenue {mean:,.0f} ± {error:.0f} ({gains[-1]:+.2%}), "
            f"{mean / plan.bound:.1%} of the bound",
            flush=True,
        )
    print(f"revenue against the published policy's, on average: {np.mean(gains):+.2%}")


def subgradient_bounds(market: jaxrm.Market, step: float) -> Iterator[float]:
    """Projected subgradient descent on the shares in NumPy, with all legs in one array."""
    problem, chances = market.problem, market.mean[:, 0]
    usage, stock, legs = problem.usage, problem.stock, np.arange(len(problem.stock))
    products = np.argsort(-usage.T, axis=1, kind="stable")[:, : usage.sum(axis=0).max()]
    used = usage[products, legs[:, None]]
    chance = chances[:, products] * used  # [T, R, L]
    legs_of = usage.sum(axis=1)[products]
    same_product = np.eye(len(usage))[products.ravel()] * used.reshape(-1, 1)
    share = np.broadcast_to(problem.prices[0, products] / legs_of, chance.shape).copy()
    step *= problem.prices.mean() / chances.mean()
    for iteration in itertools.count(1):
        value, accepts = np.zeros((len(legs), stock.max() + 1)), []
        for period in reversed(range(problem.periods)):
            margin = share[period, :, :, None] - np.diff(value)[:, None]
            value[:, 1:] += (chance[period, :, None] @ np.maximum(margin, 0))[:, 0]
            accepts.append(margin > 0)
        yield value[legs, stock].sum()
        left, gradient = np.eye(stock.max() + 1)[stock], np.empty_like(share)
        for period, accept in enumerate(reversed(accepts)):
            flow = chance[period, :, :, None] * accept * left[:, None, 1:]
            gradient[period], sold = flow.sum(axis=2), flow.sum(axis=1)
            left[:, 1:] -= sold
            left[:, :-1] += sold
        totals = gradient.reshape(len(share), -1) @ same_product
        share -= step / np.sqrt(iteration) * (gradient - totals[:, products] / legs_of)


def speed(options: argparse.Namespace) -> None:
    """a compiled solve against NumPy subgradient descent to the same bound"""
    for name, market, published in instances(options.folder):
        ours = best_time(lambda market=market: jaxrm.solve_network(market))
        target, least, start = float(jaxrm.solve_network(market).bound), np.inf, time.perf_counter()
        for count, bound in enumerate(subgradient_bounds(market, options.step), 1):  # noqa: B007
            least, theirs = min(least, bound), time.perf_counter() - start
            if least <= target or theirs > MOST_RATIO * ours:
                break
        short = "" if least <= target else f", stopped {least / target - 1:.4%} above our bound"
        print(
            f"{name}: {ours * 1e3:.0f} ms; NumPy {theirs:.1f} s for {count} steps{short}; "
            f"ratio {theirs / ours:.0f}; published, on another machine, "
            f"{published.lagrangian_seconds:.0f} s",
            flush=True,
        )


def learning(options: argparse.Namespace) -> None:
    """50 seasons, about 40 products"""
    cases = {"synthetic_hotel(periods=20)": markets.synthetic_hotel(periods=20)}
    if options.folder:
        published = instances(options.folder)
        cases |= {name: market for name, market, _ in published if market.mean.shape[2] == 40}
    cases["synthetic_airline()"] = markets.synthetic_airline()
    for name, market in cases.items():
        policies = {"known": KNOWN, "ts_dp": jaxrm.ts_dp()}
        if market.mean.size < 30_000:  # a larger LP in every period takes too long
            policies["ts_dynamic"] = jaxrm.ts_dynamic()
        earned = simulate(market, policies, seasons=50, trials=options.trials or 4).revenue
        for policy, each in zip(list(policies)[1:], earned[1:], strict=True):
            shares = [
                each[:, seasons].sum(axis=1) / earned[0][:, seasons].sum(axis=1)
                for seasons in (slice(None), slice(40, None))
            ]
            whole, late = (f"{x.mean():.1%} ± {x.std(ddof=1) / len(x) ** 0.5:.1%}" for x in shares)
            print(f"{name}, {policy}: {whole} over 50 seasons, {late} in the last 10", flush=True)


def _season(market: jaxrm.Market) -> tuple[Callable[..., object], tuple[object, ...]]:
    """One season of the learner with its market, and the state that three seasons leave."""
    problem, env = market.problem, jaxrm.Environment(market)
    policy, key = jaxrm.ts_dp().prepare(problem, seasons=50, market=market), jax.random.key(0)

    def period(carry: tuple[object, object], key: jax.Array) -> tuple[tuple, None]:
        mind, world = carry
        mind, offers = policy.act(world.problem, mind, world.period, world.stock, key)
        action = jnp.where(offers.any(axis=1), offers.argmax(axis=1), offers.shape[1])
        _, world, *_, info = env.step(key, world, action)
        return (policy.observe(world.problem, mind, info["seen"]), world), None

    def season(mind: object, key: jax.Array) -> object:
        opened = policy.start_season(problem, mind, key), env.reset(key)[1]
        return jax.lax.scan(period, opened, jax.random.split(key, problem.periods))[0][0]

    mind = policy.init(problem, key)
    compiled = jax.jit(season).lower(mind, key).compile()
    for seed in range(1, 4):
        mind = compiled(mind, jax.random.key(seed))
    return compiled, (mind, key)


def _solve(market: jaxrm.Market) -> tuple[Callable[..., object], tuple[object, ...]]:
    mean = jnp.asarray(market.mean)
    solve = jax.jit(lambda mean: jaxrm.solve_network(market, mean=mean))
    return solve.lower(mean).compile(), (mean,)


def scaling(options: argparse.Namespace) -> None:
    """ten times the products"""
    families = {
        "airline": [markets.synthetic_airline(spokes=spokes) for spokes in (4, 14)],
        "hotel": [markets.synthetic_hotel(nights=nights) for nights in (14, 131)],
    }
    for (family, pair), build in itertools.product(families.items(), (_solve, _season)):
        times, sizes = [], []
        for compiled, arguments in map(build, pair):
            times.append(best_time(functools.partial(compiled, *arguments), repeats=2))
            use = compiled.memory_analysis()
            sizes.append(
                use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes
            )
        print(
            f"{family}, {' to '.join(str(each.mean.shape[2]) for each in pair)} products, "
            f"{'solve_network' if build is _solve else 'a season of ts_dp'}: "
            f"{times[0] * 1e3:.0f} to {times[1] * 1e3:.0f} ms ({times[1] / times[0]:.1f} times), "
            f"{sizes[0] / 1e6:.1f} to {sizes[1] / 1e6:.1f} MB ({sizes[1] / sizes[0]:.1f} times)",
            flush=True,
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (revenue, speed, learning, scaling)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="without it, synthetic markets alone")
    parser.add_argument("--parts", nargs="+", choices=parts, help="default: all that can run")
    parser.add_argument("--trials", type=int, help="default: 1,000, or 4 for learning")
    parser.add_argument("--step", type=float, default=0.15, help="of the subgradient method")
    options = parser.parse_args()
    if options.folder and not any(options.folder.glob("rm_*.txt*")):
        parser.error(f"{options.folder} holds no file named rm_*.txt or rm_*.txt.gz")
    for name in options.parts or list(parts)[0 if options.folder else 2 :]:
        if name in ("revenue", "speed") and not options.folder:
            parser.error(f"{name} needs a folder of instances")
        print(f"\n== {name}: {parts[name].__doc__}", flush=True)
        parts[name](options)
