"""Sweeps: one table, and one trace."""

import pandas as pd
import pytest
from runner_cases import Reinforcing, market

import jaxrm
from jaxrm._simulation import runner, trial


def case(stock=6, level=4.0, step=1):
    return market(stock, level), {"learner": Reinforcing(step)}


def test_each_row_is_what_simulate_gives(tmp_path):
    grid = {"stock": [6, 0], "step": range(1, 3)}
    table = jaxrm.sweep(case, grid, seasons=20, trials=13, seed=5, checkpoint=tmp_path)
    assert table[["stock", "step"]].to_numpy().tolist() == [[6, 1], [6, 2], [0, 1], [0, 2]]
    for row in table.to_dict("records"):
        alone = jaxrm.simulate(*case(row["stock"], step=row["step"]), seasons=20, trials=13, seed=5)
        summary = alone.summary().reset_index().iloc[0]
        pd.testing.assert_series_equal(pd.Series(row)[summary.index], summary, check_names=False)
        assert row["optimum"] == alone.optimum
    resumed = jaxrm.sweep(case, grid, seasons=20, trials=13, seed=5, checkpoint=tmp_path)
    pd.testing.assert_frame_equal(resumed, table)


def test_one_trace_serves_all_stocks_prior_settings_and_markets(monkeypatch):
    def planning(stock, shape, level):
        model = jaxrm.DemandModel(jaxrm.priors.independent_gamma(shape))
        return market(stock, level), {"dp": jaxrm.ts_dp(model, exploration=1)}

    calls = []

    def count(owner, name):
        method = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *args: (calls.append(name), method(*args))[1])

    count(trial.Trial, "run")
    count(runner.Runner, "_compile")
    grid = {"stock": [3, 11], "shape": [0.5, 4], "level": [2, 90]}
    table = jaxrm.sweep(planning, grid, seasons=30, trials=4)
    assert sorted(calls) == ["_compile", "_compile", "run"]  # a start, and a loop
    assert table["optimum"].nunique() == 4
    assert table[table["level"] == 2]["regret"].nunique() == 4


@pytest.mark.parametrize(
    ("make", "grid", "message"),
    [
        (case, [1, 2], "grid must be"),
        (case, {"stock": 5}, "stock must be a list"),
        (case, {"stock": []}, "stock must be a list"),
        (case, {"stock": [5, -1]}, "stock must be finite and not negative"),
        (case, {"policy": [1]}, "cannot be called 'policy'"),
        (case, {"stock": range(10**12)}, "limited to 10,000 cases"),
        (market, {"stock": [5]}, "must return a market and its policies"),
        (None, {"stock": [5]}, "case must be a function"),
    ],
)
def test_bad_sweeps_are_refused(make, grid, message):
    with pytest.raises(ValueError, match=message):
        jaxrm.sweep(make, grid, seasons=1)
