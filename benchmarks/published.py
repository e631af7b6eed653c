"""Results beside published ones: the paper's regrets, its theorems, and Ferreira's instances."""

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from timing import main, timed

import jaxrm
from jaxrm import baselines, likelihoods, markets, priors

RECIPES = (jaxrm.ts_episodic, jaxrm.ts_dynamic, jaxrm.ts_fixed, jaxrm.ts_update)
MODELS = {
    "Gamma": jaxrm.DemandModel(priors.independent_gamma(10, 1)),
    "GP": jaxrm.DemandModel(priors.gaussian_process()),
}
BERNOULLI = jaxrm.DemandModel(priors.independent_beta(), likelihoods.bernoulli())

# Percent and standard error, from an independent implementation of Shimizu et al. (2024) that was
# checked against the authors' code. By prior, stock and seasons, in the order of RECIPES.
LEARNERS = {
    ("Gamma", 50): {
        200: [(7.16, 0.03), (4.24, 0.03), (14.79, 0.04), (14.45, 0.03)],
        5000: [(3.40, 0.02), (1.80, 0.03), (11.65, 0.02), (11.16, 0.02)],
    },
    ("Gamma", 1000): {
        200: [(5.71, 0.04), (5.69, 0.04), (5.71, 0.04), (5.71, 0.04)],
        5000: [(1.56, 0.02), (1.60, 0.04), (1.56, 0.02), (1.56, 0.02)],
    },
    ("GP", 50): {
        25: [(5.91, 0.09), (4.35, 0.09), (13.29, 0.10), (13.24, 0.09)],
        200: [(4.17, 0.03), (2.95, 0.05), (12.27, 0.04), (11.99, 0.04)],
    },
    ("GP", 1000): {200: [(3.54, 0.04), (3.51, 0.05), (3.54, 0.04), (3.54, 0.04)]},
}
ORACLES = {
    ("poisson-falling", 50): [(2.24, 0.01), (0.65, 0.01)],  # ceilings, since all periods tie
    ("poisson-rising", 50): [(1.74, 0.02), (2.97, 0.02)],
    ("poisson-falling", 1000): [(0, 0), (0, 0)],
}


def regrets() -> None:
    """every reference regret"""
    rows = []

    def compare(label: str, curves: pd.DataFrame, seasons: int, references: list) -> None:
        found = 100 * curves.xs(seasons, level="season")
        for (name, ours, se), (theirs, error) in zip(found.itertuples(), references, strict=True):
            rows.append(
                (label, seasons, name, ours, se, theirs, (ours - theirs) / np.hypot(se, error))
            )

    for (prior, stock), table in LEARNERS.items():
        policies = {recipe.__name__: recipe(MODELS[prior]) for recipe in RECIPES}
        market = markets.named("poisson-falling", stock=stock)
        curves = jaxrm.simulate(
            market, policies, seasons=max(table), trials=200, keep="summary"
        ).curves()
        for seasons, references in table.items():
            compare(f"{prior}, {stock}", curves, seasons, references)
    for (name, stock), references in ORACLES.items():
        policies = {recipe.__name__: baselines.oracle(recipe()) for recipe in RECIPES[:2]}
        curves = jaxrm.simulate(
            markets.named(name, stock=stock), policies, seasons=1000, trials=200
        ).curves()
        compare(f"oracle, {name}, {stock}", curves, 1000, references)
    table = pd.DataFrame(
        rows, columns=["case", "seasons", "policy", "ours", "se", "reference", "z"]
    )
    print(table.round(2).to_string(index=False), f"\nlargest |z|: {table.z.abs().max():.1f}")


def theorems() -> None:
    """Bayesian regret against Theorem 1's bound, and its growth on the hard instance"""
    periods, offers, seasons = 10, 4, 4096
    problem = jaxrm.Problem(prices=range(1, offers + 1), periods=periods, stock=4)
    policies = {
        "TS-episodic": jaxrm.ts_episodic(BERNOULLI),
        "TS-DP": jaxrm.ts_dp(BERNOULLI, exploration=1),
    }
    result = jaxrm.simulate(
        markets.from_prior(problem, BERNOULLI), policies, seasons=seasons, trials=200
    )
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    s = np.arange(4 * offers, seasons + 1)
    bound = offers * (s * periods**0.5 + 54 * periods * np.sqrt(s * offers * np.log(offers)))
    left.plot(s, bound, color="0.3", label="Theorem 1's bound")
    result.plot(left, absolute=True).set(yscale="log", title="Markets drawn from the prior")
    print(result.curves(absolute=True).xs(seasons, level="season"), f"\nbound: {bound[-1]:,.0f}")

    lengths, lost = 4 ** np.arange(3, 8), []
    for length in lengths:
        market = markets.hard_instance(periods=periods, offers=offers, seasons=length)
        run = jaxrm.simulate(
            market, policies["TS-episodic"], seasons=length, trials=200, keep="summary"
        )
        lost.append(run.curves(absolute=True).iloc[-1])
    mean, error = np.transpose(lost)
    scale = periods * np.sqrt(lengths * offers)
    right.errorbar(
        lengths, mean, error, color=left.lines[1].get_color(), marker="o", label="TS-episodic"
    )
    right.plot(lengths, scale, color="0.3", label="T √(S K)")
    right.set(
        xscale="log",
        yscale="log",
        xlabel="seasons",
        ylabel="revenue lost",
        title="The hard instance for each length",
    )
    right.legend(frameon=False)
    right.spines[["top", "right"]].set_visible(False)
    right.grid(alpha=0.25)
    figure.savefig("bayesian-regret.png", dpi=110)
    power = np.polyfit(np.log(lengths), np.log(mean), 1)[0]
    print(f"hard instance: regret / T√(SK) = {(mean / scale).round(3)}, power of S {power:.2f}")


def ferreira() -> None:
    """share of the LP value at 10,000 periods"""
    beta = jaxrm.DemandModel(priors.independent_beta(pooled=True), likelihoods.bernoulli())
    gamma = jaxrm.DemandModel(priors.independent_gamma(1, 1, pooled=True))
    for name in (name for name in markets.NAMES if name.startswith("ferreira")):
        model = beta if name == "ferreira-single" else gamma
        policies = {each.__name__: each(model, redraw="period") for each in RECIPES[2:]}
        result = jaxrm.simulate(markets.named(name), policies, seasons=1, trials=64)
        shares = [
            f"{p} {1 - r:.2%} ± {se:.2%}"
            for p, r, se in result.summary()[["regret", "regret_se"]].itertuples()
        ]
        print(f"{name}: LP value {result.optimum / 10_000:.4f} a period;", "; ".join(shares))
    for periods in (1000, 10_000):
        market = markets.named("ferreira-logit", periods=periods)
        season = timed(market, policies["ts_update"], seasons=1, trials=64, repeats=1).season
        print(f"T = {periods:,}: {season / periods * 1e6:.1f} µs a period")


if __name__ == "__main__":
    main(__doc__, regrets, theorems, ferreira)
