"""The settings file gives what the same flags would, and questions come with lines for it."""

import shlex
import tomllib

import pytest

from jaxrm._cli import build_parser, settings
from jaxrm._files.questions import Question, Unclear


@pytest.fixture
def parse(tmp_path):
    def parse(command, text, *typed):
        (tmp_path / "s.toml").write_text(text, "utf-8")
        argv = [command, "--settings", str(tmp_path / "s.toml"), *typed]
        return vars(settings.parse(build_parser(), argv)) | {"settings": None}

    return parse


def flags(*words):
    return vars(build_parser().parse_args(words))


def test_a_file_holds_any_flag(parse, tmp_path):
    text = """
        file = "sales.csv"
        prices = [90, 100.5]
        elasticity = -1.5
        no-explore = true
        json = false
        stock = "unlimited"
        covariates = ["fair", "rain"]
        columns = { price = "Tarif (€)", stock = "" }
        where.room = ["a", "b"]
        [recommend]
        period = 3
        [calendar]
        capacity = 12
    """
    line = (
        "--prices 90 100.5 --elasticity=-1.5 --no-explore --stock unlimited --covariate fair "
        "--covariate rain --column 'price=Tarif (€)' --column stock= --where room=a --where room=b "
        "--period 3"
    )
    expected = flags("recommend", str(tmp_path / "sales.csv"), *shlex.split(line))
    assert parse("recommend", text) == expected
    text = "as_of = 2026-03-01\ncapacity = { double = 8, suite = 2 }"
    line = "calendar --as-of 2026-03-01 --capacity double=8 --capacity suite=2"
    assert parse("calendar", text) == flags(*line.split())


def test_the_command_line_wins(parse):
    text = 'file = "a.csv"\nseed = 1\nprices = [1, 2, 3]\ncolumns = { price = "A", sales = "B" }'
    line = "b.csv --seed 2 --column price=C"
    expected = f"backtest --prices 1 2 3 --column sales=B {line}"
    assert parse("backtest", text, *line.split()) == flags(*expected.split())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("perod = 3", "unknown field `perod`"),
        ("capacity = 3", "unknown field `capacity`"),
        ('period = "soon"', r"Expected `int`.*period"),
        ("no_explore = 1", "Expected `bool`"),
        ("period = ", "s.toml: Invalid value"),
        ("calendar = 3", "Expected `object`"),
    ],
)
def test_a_wrong_setting_is_named(parse, text, message):
    with pytest.raises(ValueError, match=message):
        parse("recommend", text)


def test_an_answers_lines_are_settings_and_its_comments_are_flags(parse):
    answer = {
        "columns": {"price": 'Prix "net"', "stock": None},
        "where": {"Type d'unité": "a b"},
        "covariates": ["x", "y"],
        "date_order": "dmy",
        "one_sale_per_row": True,
    }
    lines = settings.explain(Unclear([Question("Which?", (answer,))])).splitlines()[1:-1]
    assert tomllib.loads("\n".join(lines))["columns"] == {"price": 'Prix "net"', "stock": ""}
    typed = [word for line in lines for word in shlex.split(line.rpartition("  # ")[2])]
    assert parse("recommend", "\n".join(lines)) == flags("recommend", *typed)
