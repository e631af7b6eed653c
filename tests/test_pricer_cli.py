"""`jaxrm recommend` and `jaxrm backtest`, and their report."""

import json
from html.parser import HTMLParser

import pandas as pd
import pytest

import jaxrm
from jaxrm._cli import main
from jaxrm._files.flags import EXAMPLE

ASK = ("--period", 10, "--stock", 30, "--no-explore")


@pytest.fixture
def run(capsys):
    def run(*arguments):
        status = main([str(each) for each in arguments])
        return status, *capsys.readouterr()

    return run


def parsed(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_recommend_runs_with_no_file_and_prints_its_seed(run):
    status, out, err = run("recommend", "--stock", 30)
    assert status == 0
    assert "synthetic example" in err
    seed = out.split("exploring with seed")[1].split()[0]
    assert run("recommend", "--stock", 30, "--seed", seed)[1] == out


def test_a_messy_file_gives_the_clean_answer_and_warns_on_both_streams(run, tmp_path):
    rows = pd.read_csv(EXAMPLE).sample(frac=1, random_state=0)
    rows = rows.assign(price=rows["price"].map("{},00 €".format), gate="B").rename(
        columns=str.upper
    )
    (tmp_path / "sales.csv").write_text("Report\n\n" + rows.to_csv(sep=";", index=False), "utf-16")
    _, out, err = run("recommend", tmp_path / "sales.csv", *ASK, "--json")
    found, expected = parsed(out), jaxrm.Pricer(EXAMPLE).recommend(10, 30, explore=False)
    for key in ("price", "bid_price", "expected_sales", "elasticity", "usual_price"):
        assert found[key] == getattr(expected, key)
    assert "GATE" in found["warnings"][0]
    assert found["warnings"][0] in err
    assert "not randomised" in found["notes"][-1]


d