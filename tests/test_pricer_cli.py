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


def test_a_messy_file_gives_the_clean_answer(run, tmp_path):
    rows = pd.read_csv(EXAMPLE).sample(frac=1, random_state=0)
    rows = rows.assign(price=rows["price"].map("{},00 €".format), gate="B").rename(
        columns=str.upper
    )
    (tmp_path / "sales.csv").write_text("Report\n\n" + rows.to_csv(sep=";", index=False), "utf-16")
    out = run("recommend", tmp_path / "sales.csv", *ASK, "--json")[1]
    found, expected = parsed(out), jaxrm.Pricer(EXAMPLE).recommend(10, 30, explore=False)
    for key in ("price", "bid_price", "expected_sales", "elasticity", "usual_price"):
        assert found[key] == getattr(expected, key)
    assert "not randomised" in found["notes"][-1]


def test_each_product_is_priced_as_if_it_were_alone(run, tmp_path):
    rows, path = pd.read_csv(EXAMPLE), tmp_path / "sales.csv"
    suites = rows.assign(room="suite", price=2 * rows["price"])
    pd.concat([rows.assign(room="double"), suites]).to_csv(path, index=False)
    both = parsed(run("recommend", path, *ASK, "--json")[1])["products"]
    assert both["suite"]["price"] == 2 * both["double"]["price"]
    alone = parsed(run("recommend", path, *ASK, "--json", "--where", "room=suite")[1])
    assert alone == both["suite"]


def test_the_names_of_seasons_move_a_price_only_if_drift_is_asked_for(run, tmp_path):
    rows = pd.read_csv(EXAMPLE).drop(columns="stock")
    late = rows["season"] > rows["season"].quantile(0.75)

    def ask(season, *flags):
        changed = rows.assign(season=season, sales=rows["sales"] * (1 + late))
        changed.to_csv(tmp_path / "sales.csv", index=False)
        return parsed(run("recommend", tmp_path / "sales.csv", *ASK, "--json", *flags)[1])

    orders = rows["season"], 1000 - rows["season"]
    rising, falling = map(ask, orders)
    assert rising["price"] == falling["price"]
    assert rising["expected_revenue"] == pytest.approx(falling["expected_revenue"], rel=1e-3)
    rising, falling = (ask(order, "--drift") for order in orders)
    assert rising["expected_revenue"] > 1.1 * falling["expected_revenue"]


def test_only_warnings_are_printed_and_they_name_flags(run, tmp_path):
    (tmp_path / "daily.toml").write_text("period = 2\nstock = 1\nno_explore = true\nhorizon = 9\n")
    _, out, err = run("recommend", "--settings", tmp_path / "daily.toml")
    assert "in period 2, with 1 unit left" in out
    assert "not randomised" not in out + err
    assert "top end of the ladder" in err
    assert "give --prices." in err


def test_a_step_that_bars_every_move_and_a_stock_that_caps_the_table_are_named(run):
    last = pd.read_csv(EXAMPLE)["price"].min()
    ask = "recommend", "--period", 10, "--stock", 1, "--last-price", last, "--json"
    barred, free = (parsed(run(*ask, "--max-step", step)[1]) for step in ("3%", "100%"))
    assert any("cannot move" in each for each in barred["warnings"])
    assert not any("cannot move" in each for each in free["warnings"])
    assert any("stock limits the table" in each for each in free["notes"])


def test_closing_is_null(run):
    out = run("recommend", "--stock", 1, "--last-price", 60, "--max-step", 0, "--json")[1]
    assert parsed(out)["price"] is parsed(out)["plan"]["prices"][0][0] is None
    assert parsed(run("recommend", "--stock", 0, "--json")[1])["price"] is None


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("recommend", "--season", "nope"), "no season 'nope'"),
        (("recommend", "--period", 99), "with --periods"),
        (("recommend", "--elasticity-sd", 1), "needs --elasticity"),
        (("recommend", "missing.csv"), "missing.csv"),
        (("recommend", "sales.csv", "--report", "sales.csv"), "overwrite"),
        (("backtest", "--test", "missing.csv"), "missing.csv"),
        (("backtest", "--stock", 0), "stock"),
        (("recommend", "--max-step", 5), "give --last-price and --max-step together"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(run, arguments, cause):
    status, out, err = run(*arguments)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert cause in err


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_is_self_contained_and_keeps_text_as_text(run, tmp_path):
    name, column = "<script>alert(1)</script>", "<b>$x$"
    rows = pd.read_csv(EXAMPLE).query("season != 1 or period < 10").astype({"season": str})
    rows.replace({"season": {"1": name}}).assign(**{column: 1}).to_csv(
        tmp_path / "<i>.csv", index=False
    )
    run("recommend", tmp_path / "<i>.csv", "--season", name, "--report", tmp_path / "page.html")
    page = Page(tmp_path / "page.html")
    assert not page.tags & {"script", "b", "i", "link"}
    assert [link[:11] for link in page.links] == ["data:image/"] * 3
    for text in (name, column, "<i>.csv", "in period 10", "Price by period and stock"):
        assert text in page.text


def test_a_test_file_scores_as_the_same_split_of_one_file(run, tmp_path):
    rows = pd.read_csv(EXAMPLE)
    rows[rows["season"] % 4 != 0].to_csv(tmp_path / "train.csv", index=False)
    rows[rows["season"] % 4 == 0].to_csv(tmp_path / "test.csv", index=False)
    quick = "--no-simulation", "--json"
    two = parsed(
        run("backtest", tmp_path / "train.csv", "--test", tmp_path / "test.csv", *quick)[1]
    )
    assert two["log_score"] == parsed(run("backtest", *quick)[1])["log_score"]
    assert two["log_score"] > two["models"]["one Poisson rate"]["log_score"]
    assert "not held out" in run("backtest", "--test", tmp_path / "test.csv", *quick)[2]


def test_several_priors_are_scored_on_the_same_rows(run):
    flags = "--prior", "default", "--prior", "gamma", "--no-simulation", "--json"
    models = parsed(run("backtest", *flags)[1])["models"]
    gamma, default = models["gamma"], models["default"]
    assert default["log_score"] == parsed(run("backtest", *flags[4:])[1])["log_score"]
    gap = default["log_score"] - gamma["log_score"]
    assert gamma["difference"] - default["difference"] == pytest.approx(gap)
    assert gap > 2 * gamma["difference_se"] > 0


def test_simulated_revenues_are_labelled_and_bounded_by_the_optimum(run, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxrm._pricing.simulated._RECIPES", ())  # each takes a compilation
    out = run("backtest", "--stock", 30, "--json", "--report", tmp_path / "page.html")[1]
    policies = parsed(out)["simulation"]["policies"]
    best = policies["optimum"]["revenue"]
    for each in policies.values():
        assert each["revenue"] <= best + 4 * each["revenue_se"]
    for name in ("recommend --no-explore", "recommend"):
        assert policies[name]["revenue"] > 0.95 * best > policies["usual past prices"]["revenue"]
    assert "simulated revenue" in Page(tmp_path / "page.html").text
