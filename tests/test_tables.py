"""What a result or a sweep gives for a paper."""

import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from runner_cases import Reinforcing, assert_same, market
from scipy import special, stats

import jaxrm

RUN = ["market", "seed", "trials", "seasons", "versions"]


class Recording(Reinforcing):
    def metrics(self, problem, state):
        return {"opened": state["seasons"], "revenue": state["weights"].sum()}


@pytest.fixture(scope="module")
def result():
    policies = {"a_1 & 5%": Recording(1), "b": Recording(9), "[best]": jaxrm.baselines.optimum()}
    return jaxrm.simulate(market(), policies, seasons=6, trials=13, decision_regret=True)


def test_compare_is_a_paired_t_interval_of_decision_regret(result):
    by_trial = result.trials()["decision_regret"]
    expected = stats.ttest_rel(by_trial["a_1 & 5%"], by_trial["b"]).confidence_interval(0.9)
    row = result.compare("b", level=0.9).iloc[0]
    assert (row["by"], row["low"], row["high"]) == (
        "decision_regret",
        *map(pytest.approx, expected),
    )


def test_the_summary_is_the_mean_of_the_trials_and_tables_say_what_was_run(result):
    names = ["regret", "decision_regret", "revenue", "stock_left", "opened"]
    means = result.trials()[names].groupby("policy", sort=False).mean()
    pd.testing.assert_frame_equal(means, result.summary()[names], check_dtype=False, atol=1e-9)
    for table in result.summary(), result.trials(), result.compare("b"):
        assert table[RUN].iloc[0].to_dict() == result.curves().attrs
    assert result.curves().attrs["versions"].startswith(f"jaxrm {jaxrm.__version__}, jax ")


def test_a_policy_records_numbers_of_its_own(result, tmp_path):
    result.save(tmp_path / "r.npz")
    table = jaxrm.load(tmp_path / "r.npz").metrics()
    assert table.loc["b"].loc[12, "opened"].tolist() == [1, 2, 3, 4, 5, 6]
    assert table.loc["[best]"].isna().all(axis=None)
    assert (result.trials().loc["b", "metric_revenue"] > 3).all()

    class Vague(Reinforcing):
        def metrics(self, problem, state):
            return {"weights": state["weights"]}

    with pytest.raises(ValueError, match=r"'weights' has shape \(3,\)"):
        jaxrm.simulate(market(), Vague(), seasons=1)


def test_latex_escapes_text_and_says_what_was_run(result):
    lines = result.latex().splitlines()
    assert "% seed: 0" in lines
    assert [x for x in lines if x.startswith(r"a\_1 \& 5\% & ") and r"\% $\pm$ " in x]
    assert [x for x in lines if x.startswith("{}[best] & ")]


def test_broken_price_rules_are_among_the_diagnostics():
    problem = jaxrm.Problem(prices=[1, 2, 3], periods=4, stock=6, terms=jaxrm.Terms(max_rise=0))
    with pytest.warns(UserWarning, match="broke max_rise"):
        found = jaxrm.simulate(jaxrm.Market(problem, market().demand), Reinforcing(), seasons=9)
    broken = found.diagnostics()["rule_violations"]
    assert 0 < broken.sum() == found.summary()["rule_violations"].item()


def scaled(scale):
    usual = jaxrm.markets.named("poisson-falling", stock=50 * scale)
    oracles = {"episodic": jaxrm.ts_episodic(), "dynamic": jaxrm.ts_dynamic()}
    demand = dist.Poisson(scale * usual.mean)
    return jaxrm.Market(usual.problem, demand), {
        name: jaxrm.baselines.oracle(each) for name, each in oracles.items()
    }


@pytest.fixture(scope="module")
def table():
    return jaxrm.sweep(scaled, {"scale": [1, 10, 100, 1000]}, seasons=1000, trials=40)


def test_with_one_benchmark_the_oracles_regret_falls_at_each_tenfold_step(table):
    assert set(table["against"]) == {"LP bound"}  # though the small cases have an optimum
    for _, rows in table.groupby("policy"):
        regret, error = rows["regret"].to_numpy(), rows["regret_se"].to_numpy()
        assert (np.diff(regret) < -3 * np.hypot(error[1:], error[:-1])).all()


def test_a_slope_is_the_least_squares_line_through_the_logs(table):
    rows = table[table["policy"] == "dynamic"]
    slope, error = table.slopes("scale").loc["dynamic"]
    assert slope == pytest.approx(np.polyfit(*np.log(rows[["scale", "regret"]]).T.to_numpy(), 1)[0])
    trials = table.by_trial().query("policy == 'dynamic'")
    regret = trials.pivot(index="trial", columns="scale", values="regret")
    resampled = regret.to_numpy()[np.random.default_rng(0).integers(40, size=(2000, 40))]
    slopes = np.polyfit(np.log(regret.columns), np.log(resampled.mean(axis=1)).T, 1)[0]
    assert error == pytest.approx(slopes.std(), rel=0.1)
    assert table.slopes("scale", absolute=True).loc["dynamic", "slope"] == pytest.approx(slope + 1)


def test_regret_that_is_only_rounding_has_no_slope(result):
    rounded = jaxrm.Result(result.problem, result.settings, dict(result.arrays))
    rounded.arrays["decision_loss"] = np.maximum(result.arrays["decision_loss"], 1e-6)
    slopes = jaxrm.Sweep.of([{"n": 1}, {"n": 2}], [rounded] * 2).slopes("n")["slope"]
    assert slopes.isna().tolist() == [False, False, True]


def test_a_sweep_keeps_its_results_in_a_file_and_a_pickle(table, tmp_path):
    table.save(tmp_path / "t.npz")
    for copy in jaxrm.load(tmp_path / "t.npz"), pickle.loads(pickle.dumps(table)):
        pd.testing.assert_frame_equal(copy, table)
        assert_same(copy.result(scale=10), table.results[1])
    last = table.curves().query("season == 1000")
    np.testing.assert_allclose(last["regret"], table["regret"], rtol=1e-9)
    assert set(RUN) < set(last) & set(table)
    assert r"10 & episodic & " in table.latex()
    stored = jaxrm.load(Path(__file__).parent / "fixtures" / "sweep-v1.npz")
    assert stored.result(stock=6).optimum == jaxrm.solve_dp(market()).value


@pytest.mark.parametrize("own_axes", [False, True])
def test_a_plot_fits_a_column_and_its_legend_covers_nothing(table, result, own_axes):
    for draw in result.plot, lambda ax: table.plot_regret("scale", ax):
        ax = draw(plt.subplots(figsize=(3.4, 3))[1] if own_axes else None)
        ax.figure.canvas.draw()
        legend, page = ax.get_legend().get_window_extent(), ax.figure.bbox
        assert ax.figure.get_figwidth() <= 3.5
        assert 0 <= legend.y0 < legend.y1 < ax.xaxis.label.get_window_extent().y0
        assert 0 <= legend.x0 < legend.x1 <= page.x1
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    assert "slope -0." in ax.get_legend().get_texts()[0].get_text()


def test_the_optimum_is_gallego_and_van_ryzins_closed_form():
    """Their rate is a·exp(-p) in continuous time, with a·t/e = 10."""
    periods, prices = 10_000, np.linspace(0.8, 6, 131)
    problem = jaxrm.Problem(prices=prices, periods=periods, stock=20)
    demand = dist.Poisson(10 * np.e / periods * np.exp(-prices)[None])
    counts = np.arange(21)
    exact = np.log(np.cumsum(10.0**counts / special.factorial(counts)))
    assert abs(jaxrm.solve_dp(jaxrm.Market(problem, demand)).values[0] - exact).max() < 0.001
