"""Results that were run apart, in Python and by the commands."""

import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from runner_cases import Reinforcing, assert_same, market, run
from test_cli import STUDY, command  # noqa: F401

import jaxrm
from jaxrm._simulation import machine

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture(autouse=True)
def _one_width(monkeypatch):
    monkeypatch.setattr(machine.Machine, "block_size", lambda *_: 8)


def shard(trials=range(6, 13), market=market(), policy=Reinforcing(), **options):  # noqa: B008
    usual = {"seasons": 20, "seed": 5, "trials": trials}
    return jaxrm.simulate(market, {"learner": policy}, **usual | options)


def test_paths_and_results_join_in_any_order(tmp_path):
    shard(range(6)).save(tmp_path / "first.npz")
    merged = jaxrm.merge([shard(), tmp_path / "first.npz"])
    assert_same(merged, run())
    assert merged.settings == run().settings


def test_a_result_with_a_gap_says_which_trials_it_has():
    merged = jaxrm.merge([shard(range(9, 11)), shard(range(1, 3))])
    assert merged.trials().loc["learner"].index.tolist() == [1, 2, 9, 10]
    assert merged.summary()["trial_numbers"].item() == "1 to 2, 9 to 10"
    np.testing.assert_array_equal(merged.revenue, run().revenue[:, [1, 2, 9, 10]])


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: shard(range(4, 9)), r"results\[0\] and results\[1\] overlap.*4 to 5.*'learner'"),
        (lambda: shard(seed=6), "disagree on seed: 5 against 6"),
        (lambda: shard(seasons=21), "disagree on seasons"),
        (lambda: shard(against="lp"), "disagree on against"),
        (lambda: shard(market=market(stock=7)), "disagree on market"),
        (lambda: shard(market=market(level=4.001)), "disagree on the market's numbers"),
        (lambda: shard(policy=Reinforcing(1.001)), "numbers or code of the policy 'learner'"),
        (
            lambda: jaxrm.simulate(market(), {"b": Reinforcing()}, seasons=20, trials=5, seed=5),
            "'learner' and 'b' disagree on their trials",
        ),
        (lambda: 3, r"results\[1\] must be a Result"),
    ],
)
def test_what_overlaps_or_disagrees_is_refused_by_name(other, message):
    with pytest.raises(ValueError, match=message):
        jaxrm.merge([shard(range(6)), other()])


def test_a_result_of_an_older_algorithm_is_refused():
    old = shard()
    old.settings["algorithms"] = {}
    with pytest.raises(ValueError, match="disagree on the version of"):
        jaxrm.merge([shard(range(6)), old])


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_result_of_each_format_passes_through(version):
    stored = jaxrm.load(FIXTURES / f"result-v{version}.npz")
    assert_same(jaxrm.merge([stored]), stored)


def test_the_shards_of_a_study_merge_into_its_table(command, capsys):  # noqa: F811
    Path("s.toml").write_text(STUDY.read_text())
    whole = json.loads(command(f"run {shlex.quote(str(STUDY))} --json --out whole.csv"))
    for index in (3, 1):
        command(f"run s.toml --shard {index}/3 --checkpoint shared")
    assert jaxrm._cli.main(["merge", "s.shards"]) == 0
    assert "3 of the study's 8 trials are missing" in capsys.readouterr().err
    command("run s.toml --shard 2/3 --out second.npz")
    assert json.loads(command("merge s.toml second.npz --json --out merged.csv")) == whole
    assert Path("merged.csv").read_bytes() == Path("whole.csv").read_bytes()
    assert {"market", "seed", "trials", "seasons", "versions"} < set(pd.read_csv("merged.csv"))
    for line, message in {
        "merge s.toml s.shards/1-of-3.npz": "1-of-3.npz at {'stock': 30",
        "merge s.toml --out s.shards/1-of-3.npz": "would overwrite",
        "merge whole.csv": "not a jaxrm result",
        "run s.toml --shard 0/3": "from 1/16 to 16/16",
        "run s.toml --shard 1/9": "at most 8 shards",
    }.items():
        assert message in command(line, status=2)
