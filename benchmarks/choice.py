"""Customers who choose, and markets that react. All data are synthetic or published instances."""

import functools
import itertools
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import timing
from scipy import optimize, sparse

import jaxrm
from jaxrm import DemandModel, Logit, Market, Problem, baselines, markets, priors
from jaxrm.markets import _choice

simulate = functools.partial(jaxrm.simulate, progress=False)


def percent(values: np.ndarray) -> str:
    return f"{100 * values.mean():.2f} ± {100 * values.std(ddof=1) / len(values) ** 0.5:.2f}%"


def known() -> None:
    """Parallel flights with demand known: the bid-price policy's share of the optimum."""
    for leaving, share in itertools.product([(1, 5, 5, 1), (5, 20, 10, 5)], (0.6, 0.8, 1, 1.2)):
        problem = markets.named(
            "parallel-flights", stock=np.round(share * np.r_[30, 50, 40])
        ).problem
        market = Market(problem, _choice.parallel_flights(leaving).choice, single_request=True)
        policy = baselines.oracle(jaxrm.ts_dp())
        result = simulate(market, policy, seasons=4, trials=32, decision_regret=True)
        row = result.summary().iloc[0]
        print(
            f"{leaving} at {share}: bound {jaxrm.solve_network(market).lp_bound:,.2f}, optimum "
            f"{result.optimum:,.2f}, earns {100 * (1 - row['decision_regret']):.2f} ± "
            f"{100 * row['decision_regret_se']:.2f}%",
            flush=True,
        )


def early_and_late() -> Market:
    """Poisson arrivals of two segments: the thrifty come early, and the others late."""
    prices = np.outer(np.linspace(0.6, 1.6, 4), [100, 140, 90])
    problem = Problem(prices=prices, periods=12, stock=[9, 6, 8], usage=np.eye(3), ladders="own")
    late = np.linspace(0, 1, 12)[:, None]
    appeal = np.array([[2.5, 2.2, 2.6], [2.0, 3.2, 0.5]])[:, None]
    utility = appeal - prices / np.array([30, 70])[:, None, None]
    return Market(problem, Logit(np.hstack([4 - 3 * late, 0.3 + 2 * late]), utility))


def learning() -> None:
    """Regret of ts_dp from censored sales, with the default and with independent products."""
    independent = DemandModel(priors.trend_with_residual())
    policies = {"default": jaxrm.ts_dp(), "independent": jaxrm.ts_dp(independent)}
    for name, market, seasons in [
        ("parallel-flights", markets.named("parallel-flights"), 50),
        ("three-substitutes", markets.named("three-substitutes"), 100),
        ("early and late", early_and_late(), 100),
    ]:
        result = simulate(market, policies, seasons=seasons, trials=8, censored=True)
        print(
            name,
            seasons,
            result.summary()[["regret", "regret_se", "against"]],
            sep="\n",
            flush=True,
        )


def _prior(problem: Problem) -> Logit:
    appeal = numpyro.sample("appeal", dist.Normal(3.5, 1).expand([3]))
    slope = numpyro.sample("slope", dist.LogNormal(-3.5, 0.5))
    return Logit(numpyro.sample("rate", dist.Beta(2, 2)), appeal - slope * problem.prices)


def coverage() -> None:
    """How often Laplace's 90% intervals hold the true parameters, from sales at random offers."""
    _coverage(jaxrm.Laplace(), 200)


def checked_coverage() -> None:
    """The same for a default fit. It often turns to NUTS here, so this takes many minutes."""
    _coverage(None, 100)


def _coverage(inference: jaxrm.Inference | None, fits: int, rows: int = 2000) -> None:
    market, random = markets.named("three-substitutes"), np.random.default_rng(0)
    problem, truth, hits = market.problem, np.array([0.8, 1 / 30, 3.2, 3.8, 4.2]), []
    for seed in range(fits):
        offer = random.integers(-1, 5, (rows, 3))
        weights = np.exp(truth[2:] - truth[1] * problem.prices[offer, range(3)]) * (offer >= 0)
        chances = truth[0] * weights / (1 + weights.sum(axis=1, keepdims=True))
        sold = random.multinomial(1, np.c_[chances, 1 - chances.sum(axis=1)])[:, :3]
        seen = {"period": np.arange(rows) % 80 + 1, "offer": offer, "demand": sold}
        sites = jaxrm.fit(
            DemandModel(_prior), problem, seen, inference, draws=400, seed=seed, single_request=True
        ).sites
        draws = np.c_[sites["rate"], sites["slope"], sites["appeal"]]
        low, high = np.quantile(draws, [0.05, 0.95], axis=0)
        hits.append((low < truth) & (truth < high))
    print("rate, slope and three appeals:", np.mean(hits, axis=0), percent(np.mean(hits, axis=1)))


def _best_time(call: Callable[[], object]) -> float:
    times = []
    for _ in range(6):
        start = time.process_time()
        jax.block_until_ready(call())
        times.append(time.process_time() - start)
    return min(times[1:])


def _columns(market: Market) -> tuple[np.ndarray, np.ndarray]:
    """The revenue and the rows of the choice LP, with each group's offers listed apart."""
    problem, choice = market.problem, market.demand
    weights, blocks = np.exp(choice.utility[0, :, 0]), []
    for considered in np.unique(choice.considers, axis=0):
        shown = np.zeros((2 ** considered.sum(), len(considered)))
        shown[:, considered] = list(itertools.product((0, 1), repeat=considered.sum()))
        crowd = choice.arrivals[0] / (1 + shown @ weights.T)
        blocks.append((shown * (crowd @ weights))[1:] * problem.periods)
    sales, mixes = np.vstack(blocks), sparse.block_diag([np.ones((1, len(x))) for x in blocks])
    return sales @ problem.prices[0], np.vstack([(sales @ problem.usage).T, mixes.toarray()])


def speed(batch: int = 1024) -> None:
    """The small network's LP against HiGHS, and one segment at ten times the products. CPU time."""
    market, random = markets.named("small-network"), np.random.default_rng(0)
    stocks = market.problem.stock * random.uniform(0.7, 1.3, (batch, 7))
    ours = jax.jit(jax.vmap(lambda stock: jaxrm.solve_lp(market, stock=stock).value))
    revenue, rows = _columns(market)

    def highs() -> list[float]:
        return [-optimize.linprog(-revenue, rows, [*x, *[1] * 5]).fun for x in stocks[:64]]

    each = _best_time(lambda: ours(stocks)) / batch, _best_time(highs) / 64
    error = np.abs(ours(stocks)[:64] / np.array(highs()) - 1).max()
    print(
        f"{each[0] * 1e6:.0f} µs, and HiGHS {each[1] * 1e6:.0f} µs: {each[1] / each[0]:.1f} times"
    )
    print(f"largest relative difference {error:.1e}")
    choice = market.demand

    def shifted(shift: jax.Array) -> jax.Array:
        logit = Logit(choice.arrivals, choice.utility + shift, considers=choice.considers)
        return jaxrm.solve_lp(Market(market.problem, logit, single_request=True)).value

    shifts, batched = random.normal(0, 0.5, (batch, 10, 1, 22)), jax.jit(jax.vmap(shifted))
    seconds = _best_time(lambda: batched(shifts)) / batch
    print(f"with other utilities in each: {seconds * 1e6:.0f} µs, {each[1] / seconds:.1f} times")
    for products in 100, 1000:
        prices = np.outer(np.linspace(0.5, 1.5, 5), random.uniform(50, 150, products))
        usage = np.eye(8)[np.arange(products) % 8]
        problem = Problem(
            prices=prices, periods=500, stock=np.arange(20, 60, 5), usage=usage, ladders="own"
        )
        logit = Logit(1, random.normal(3, 0.5, products) - np.log(products / 10) - prices / 30)
        one = Market(problem, logit, single_request=True)
        solve = jax.jit(lambda market: jaxrm.solve_lp(market)[1:]).lower(one).compile()
        seconds, size = _best_time(functools.partial(solve, one)), solve.memory_analysis()
        print(
            f"{products} products: {seconds * 1e3:.0f} ms, {size.temp_size_in_bytes / 1e6:.2f} MB, "
            f"optimal: {solve(one)[2]}"
        )


def _curve(problem: Problem, reference: float | None = None) -> jax.Array:
    level = numpyro.sample("level", dist.Normal(1.5, 1))
    slope = numpyro.sample("slope", dist.Normal(0.3, 0.3))
    linked = level - slope * (problem.prices - 5)
    if reference is not None:
        linked += numpyro.sample("memory", dist.Normal(0, 0.3)) * (reference - 5)
    return jnp.exp(linked)[None]


def reference() -> None:
    """Revenue a season on the reference-price market, by whether the prior names the reference."""
    policies = {
        "names it": jaxrm.ts_dp(DemandModel(lambda problem, reference: _curve(problem, reference))),
        "does not": jaxrm.ts_dp(DemandModel(lambda problem: _curve(problem))),
        "default": jaxrm.ts_dp(),
    }
    result = simulate(
        markets.named("reference-price"), policies, seasons=50, trials=64, censored=True
    )
    revenue = result.revenue.mean(axis=2)
    for name, own in zip(policies, revenue, strict=True):
        print(f"{name}: {own.mean():.1f}, which is {percent(own / revenue[1] - 1)} more")


class _Answering(jaxrm.Policy):
    """Knows Calvano's demand, and makes the best answer to the rival's last price."""

    def act(
        self, problem: Problem, state: tuple, period: jax.Array, stock: jax.Array, key: jax.Array
    ) -> tuple[tuple, jax.Array]:
        own, other = (
            jnp.exp(8 - 4 * problem.prices),
            jnp.exp(8 - 4 * problem.covariates["rival_price"]),
        )
        profit = (problem.prices - 1) * own / (1 + own + other)
        return state, jax.nn.one_hot(profit.argmax(), len(profit))


def calvano() -> None:
    """The prices of two sellers who answer each other's last price. Nash's is 1.472927."""
    market = markets.duopoly(_Answering())
    prices = simulate(market, _Answering(), seasons=1, trials=1, keep="periods").periods()["price"]
    step = np.diff(market.problem.prices)[0]
    print(f"first {prices.to_numpy()[:4].round(4)}, last {prices.iloc[-1]:.4f}, step {step:.4f}")


if __name__ == "__main__":
    timing.main(__doc__, known, learning, coverage, checked_coverage, speed, reference, calvano)
