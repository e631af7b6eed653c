"""The commands simulate, run, reproduce and bench."""

import json
import os
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from runner_cases import finish, python

import jaxrm
from jaxrm import _cli
from jaxrm._cli import main, names, reproduce

STUDY = Path(__file__).parent / "fixtures" / "study-v1.toml"
SMALL = "simulate --policy ts-episodic --periods 5 --seasons 30 --trials 8 --seed 3"


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(line, status=0):
        try:
            ended = main(shlex.split(line))
        except SystemExit as stop:
            ended = stop.code
        out, err = capsys.readouterr()
        assert ended == status, err
        if status:
            assert not out
            assert err.startswith("jaxrm: error: ")
            assert err.count("\n") == 1
        return err if status else out

    return call


def from_python(stock, shape=10, rate=1):
    market = jaxrm.markets.named("poisson-falling", stock=stock, periods=5)
    policy = jaxrm.ts_episodic(jaxrm.DemandModel(jaxrm.priors.independent_gamma(shape, rate)))
    return jaxrm.simulate(market, {"ts-episodic": policy}, seasons=30, trials=8, seed=3)


def test_help_and_version_load_nothing_heavy():
    code = """
import contextlib, os, runpy, sys
from jaxrm._cli import _COMMANDS
for sys.argv[1:] in [["--version"], ["--help"], *([name, "--help"] for name in _COMMANDS)]:
    try:
        runpy.run_module("jaxrm", run_name="__main__")
    except SystemExit as stop:
        assert not stop.code
assert not {"jax", "pandas", "matplotlib"} & set(sys.modules)
"""
    out, err = finish(python(code))
    assert out.startswith(f"jaxrm {jaxrm.__version__}\n")
    assert not err


def test_a_bare_number_is_not_taken_for_a_huge_rise(capsys):
    with pytest.raises(SystemExit):
        main(["simulate", "--max-rise", "10"])
    assert "write 10% or 1000%" in capsys.readouterr().err


def test_simulate_prints_and_saves_what_python_gives(command):
    expected = from_python(stock=30, shape=2)
    line = f"{SMALL} --stock 30 --prior gamma --prior-setting shape=2"
    report = json.loads(command(f"{line} --json --out r.npz"))
    regret, error = expected.summary().iloc[0][["regret", "regret_se"]]
    assert report["optimum"] == expected.optimum
    assert report["policies"]["ts-episodic"]["regret"] == regret
    assert report["policies"]["ts-episodic"]["acceptance"] is None
    np.testing.assert_array_equal(jaxrm.load("r.npz").revenue, expected.revenue)
    assert f"{regret:.2%} ± {error:.2%}" in command(f"{line} --out r.json")
    assert json.loads(Path("r.json").read_text()) == report
    command(f"{line} --out r.csv")
    assert pd.read_csv("r.csv")["regret"].item() == pytest.approx(regret)


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", ["independent_gamma(shape=10, rate=1, pooled=False)", "'season'", "seasons=200"]),
        ("--prior beta", ["independent_beta(alpha=1, beta=1, pooled=False), negative_binomial("]),
        ("--prior gp --prior-setting time-scale=.5 --inference nuts", ["time_scale=0.5", "NUTS"]),
        ("--redraw period --exploration 0.5 --censored", ["'period', exploration=0.5", "red=True"]),
        ("--market ferreira-single", ["beta(alpha=1, beta=1, pooled=True)", "'period'", "2500"]),
        ("--market ferreira-logit", ["shape=1, rate=1, pooled=True", "'period'", "seasons=1,"]),
        ("--market ferreira-linear --periods 9 --stock 3 4,5", ["periods=9, stock=[3, 4, 5]"]),
        (" ".join(f"--policy {name}" for name in names.POLICIES), ["oracle(ts_dynamic", "ucb"]),
    ],
)
def test_flags_and_published_defaults(command, monkeypatch, flags, expected):
    def describe(market, policies, **options):
        shown = "".join(f"{name}={value}, " for name, value in options.items())
        raise ValueError(f"{market} {policies['ts-update']} {policies} {shown}")

    monkeypatch.setattr(jaxrm, "simulate", describe, raising=False)
    asked = command(f"simulate {flags}", status=2)
    assert [text for text in expected if text not in asked] == []


def test_help_lists_every_market():
    assert names.MARKETS == jaxrm.markets.NAMES


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required"),
        ("simulate --market nowhere", "poisson-falling"),
        ("simulate --policy best", "ts-dynamic"),
        ("simulate --prior flat", "gamma, gp, beta, default"),
        ("simulate --prior absent.py:prior", "does not exist"),
        ("simulate --prior-setting scale=2", "choose from shape, rate, pooled"),
        ("simulate --prior-setting shape", "NAME=VALUE"),
        ("simulate --prior-setting shape=-1", "shape must be a positive"),
        ("simulate --prior-setting pooled=maybe", "true or false"),
        ("simulate --stock 2.5", "whole units"),
        ("simulate --stock -1", "not negative"),
        ("simulate --market ferreira-logit --stock 5", "3 numbers, one per resource"),
        ("simulate --periods 0", "periods must be"),
        ("simulate --seasons 0", "seasons must be"),
        ("simulate --exploration nan", "exploration must be"),
        ("simulate --out regret.png", "cannot write .png"),
        ("simulate --out .", "it is a folder"),
        (f"simulate --out {shlex.quote(__file__)}/r.npz", "cannot write"),
        (f"reproduce --out {shlex.quote(__file__)}", "cannot write"),
        ("reproduce --size 0", "--size must be"),
        ("bench --seconds -1", "--seconds must be"),
        ("run absent.toml", "absent.toml"),
    ],
)
def test_bad_input_gets_one_message(command, line, message):
    assert message in command(line, status=2)


def test_a_study_of_format_1(command):
    rows = json.loads(command(f"run {shlex.quote(str(STUDY))} --json --out t.csv"))["rows"]
    assert len(rows) == 8
    for row in rows:
        own = (400, 40) if row["policy"] == "=tight" else (row["prior_settings.shape"], 0.5)
        assert row["regret"] == from_python(row["stock"], *own).summary()["regret"].item()
    assert set(pd.read_csv("t.csv")["policy"]) == {"ts-episodic", "'=tight"}


def test_a_study_names_a_prior_in_a_file_beside_it(command):
    Path("study").mkdir()
    Path("study/mine.py").write_text("""
import jax.numpy as jnp, numpyro, numpyro.distributions as dist
def falling(problem, slope):
    t, p = problem.grid()
    return jnp.exp(numpyro.sample("level", dist.Normal(3, 1)) - slope * p - t / 5)
""")
    Path("study/s.toml").write_text("""
market = "poisson-falling"
stock = 1000
seasons = 20
trials = 4
policies = ["ts-fixed"]
prior = "mine.py:falling"
sweep.prior_settings.slope = [0.2, 1.0]
""")
    assert "prior_settings.slope" in command("run study/s.toml --out t.csv")
    right, wrong = pd.read_csv("t.csv").itertuples()
    assert abs(right.regret) < 4 * (5 / right.optimum / 80) ** 0.5  # Poisson sales at price 5
    assert wrong.regret > 0.4  # it offers the lowest price, which loses 55%


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("market = ", "not valid TOML"),
        ("version = 2", "newer than this jaxrm reads"),
        ("seasons = 1", "names no market"),
        ("market = 'poisson-rising'", "does not give the seasons"),
        ("{usual}trails = 5", "'trails'; choose from market"),
        ("{usual}stock = 5\nsweep.stock = [5]", "both set and swept"),
        ("{usual}sweep.stock = 5", "must be a list"),
        ("{usual}sweep.seed = [5]", "'seed'; choose from"),
        ("{usual}policies = 'ts-dp'", "must be a list of names"),
        ("{usual}policies.mine = {{}}", "unknown policy 'mine'"),
        ("{usual}censored = 'yes'", "censored must be"),
        ("{usual}prior = 'broken.py:prior'", "ZeroDivisionError"),
        ("{usual}prior = 'mine.py:absent'", "defines no prior"),
        ("{usual}prior = 'mine.py:prior'\nprior_settings.a = 1", "must take the problem and"),
    ],
)
def test_bad_studies_get_one_message(command, text, message):
    Path("broken.py").write_text("1 / 0")
    Path("mine.py").write_text("def prior(problem): ...")
    Path("s.toml").write_text(text.format(usual="market = 'poisson-rising'\nseasons = 1\n"))
    assert message in command("run s.toml", status=2)


def test_reproduce_and_bench_with_one_learner(command, monkeypatch):
    panels = [panel._replace(prior="gamma") for panel in reproduce._PANELS]
    monkeypatch.setattr(reproduce, "_PANELS", panels)
    monkeypatch.setattr(reproduce, "_LEARNERS", {"TS-dynamic": "ts-dynamic"})
    monkeypatch.setattr(reproduce, "_ORACLES", {"TS-episodic*": "ts-episodic-oracle"})
    assert "TS-episodic*" in command("reproduce --out figure --size 0.04")
    assert plt.imread("figure/figure1.png").std() > 0
    table = pd.read_csv("figure/regret.csv", index_col=["panel", "policy", "seasons"])
    for row, published in {
        ("B1", "TS-dynamic", 200): 0.0424,
        ("B2", "TS-dynamic", 200): 0.0569,
        ("B1", "TS-episodic*", 1): 0.0224,
        ("B2", "TS-episodic*", 1): 0,
    }.items():
        regret, error = table.loc[row, ["regret", "regret_se"]]
        assert abs(regret - published) < 4 * np.hypot(error, 0.0004)

    report = json.loads(command("bench --prior gamma --trials 100 --seconds 0.01 --json"))
    assert report["trials"] == 100
    assert report["priors"]["gamma"].keys() == {"seasons_per_second", "start_seconds"}


@pytest.mark.parametrize("place", ["", "open to all", "own"])
def test_commands_keep_jaxs_cache_only_in_a_folder_of_their_own(place, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", {"JAXRM_CACHE_DIR": place, "JAX_COMPILATION_CACHE_DIR": "x"})
    Path("open to all").mkdir()
    Path("open to all").chmod(0o777)
    _cli._choose_cache_folder()
    expected = str(Path("own", "programs")) if place == "own" else None
    assert os.environ.get("JAX_COMPILATION_CACHE_DIR") == expected


def test_random_numbers_still_work_after_a_program_has_come_from_the_cache(tmp_path):
    code = """
from jaxrm._cli import main
main("simulate --policy optimum --periods 2 --seasons 1 --trials 2".split())
import jax
print(jax.vmap(lambda key: jax.random.poisson(key, 3.0))(jax.random.split(jax.random.key(0), 2)))
"""
    outputs, entries = [], []
    settings = {"JAXRM_CACHE_DIR": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    for _ in range(2):
        outputs.append(finish(python(code, **settings)))
        entries.append({each.name for each in tmp_path.glob("programs/*-cache")})
    assert outputs[0][0] == outputs[1][0]
    assert entries[0] == entries[1] != set()
