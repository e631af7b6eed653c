"""A saved `Pricer`: what stored formats hold, and what saving must never lose."""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest

import jaxrm
from jaxrm._files.flags import EXAMPLE

FIXTURES = Path(__file__).parent / "fixtures"
VERSION_1, VERSION_2, VERSION_3 = (FIXTURES / f"pricer-v{n}.json" for n in (1, 2, 3))


@pytest.mark.parametrize("path", [VERSION_1, VERSION_2])
def test_an_earlier_version_keeps_every_row_and_setting(tmp_path, path):
    jaxrm.Pricer.load(path).save(tmp_path / "again.json")
    again, original = (json.loads(p.read_text()) for p in (tmp_path / "again.json", path))
    closed = {row[0]: [row[1], row[4]] for row in again["observed"]}
    assert (closed, again["version"]) == (original.pop("closed"), 3)
    assert again["axis"] == original.pop("axis") | {"first_period": 1}
    for key in original.keys() - {"version"}:
        assert again[key] == original[key]


@pytest.mark.parametrize(
    ("question", "situation", "revenue"),
    [
        ({"period": 1, "stock": 5}, (1, 5, 99.5), 590),
        ({"season": "summer"}, (3, 6, 135), 423),
        ({"days_to_go": 7, "stock": 3}, (2, 3, 120), 328),
    ],
)
def test_version_1_answers_as_when_it_was_written(question, situation, revenue):
    """Four rows leave much to the prior, so estimates may move with a better model."""
    answer = jaxrm.Pricer.load(VERSION_1).recommend(**question, explore=False)
    assert (answer.period, answer.stock, answer.usual_price) == situation
    assert answer.price in (120, 135)
    assert answer.expected_revenue == pytest.approx(revenue, rel=0.25)
    assert answer.elasticity == pytest.approx(-1.5, abs=0.1)
    assert answer.elasticity_interval == pytest.approx((-1.91, -1.09), abs=0.1)


def test_version_3_is_written_back_unchanged(tmp_path):
    jaxrm.Pricer.load(VERSION_3).save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(VERSION_3.read_text())


def test_a_saved_pricer_gives_the_same_answers(tmp_path):
    pricer = jaxrm.Pricer(EXAMPLE, prices=range(140, 50, -10))
    pricer.observe(season="=été", period=1, price=90, sales=5)
    pricer.save(tmp_path / "pricer.json")
    loaded = jaxrm.Pricer.load(tmp_path / "pricer.json")
    before, after = (each.recommend(stock=30, season="=été", seed=3) for each in (pricer, loaded))
    assert after.plan.equals(before.plan)
    assert (after.bid_price, after.notes) == (before.bid_price, before.notes)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"version": 2', '"version": 4', "version 4"),
        ('"jaxrm-pricer",', "", "not a file that Pricer.save wrote"),
        ('"rows"', '"lines"', "missing required field `rows`"),
        ('"sales": [3', '"sales": [-3', "damaged: sales"),
        ('"model": null', '"model": "DemandModel(mine)"', "pass that model"),
        ('"inference": "Laplace()"', '"inference": "os.abort()"', "pass that inference"),
        ('"event": [0.0', '"event": [null', "damaged: .*covariates.values"),
        ('"seasons": ["2026-03-07"', '"seasons": ["other"', "needs its covariates"),
        ('"unit_cost": 20.0', '"unit_cost": -1', "unit_cost"),
    ],
)
def test_a_file_that_cannot_be_loaded_says_why(tmp_path, old, new, cause):
    (tmp_path / "bad.json").write_text(VERSION_2.read_text().replace(old, new))
    with pytest.raises(ValueError, match=cause):
        jaxrm.Pricer.load(tmp_path / "bad.json")


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    path = tmp_path / "pricer.json"
    path.write_text("old")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        jaxrm.Pricer.load(VERSION_1).save(path, replace=True)
    assert [each.read_text() for each in tmp_path.iterdir() if each.suffix != ".lock"] == ["old"]


def test_writers_at_once_lose_no_row(tmp_path):
    path = tmp_path / "pricer.json"
    path.write_bytes(VERSION_1.read_bytes())

    def sell(season):
        pricer = jaxrm.Pricer.load(path)
        for period in (1, 2):
            pricer.observe(season=season, period=period, price=90, sales=period)
            pricer.save(path)
        pricer.observe(season=season, period=3, price=None, sales=0, stock=1)
        pricer.save(path)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(sell, "abcd"))
    content = json.loads(path.read_text())
    assert len(content["rows"]["season"]) == 4
    for season in "abcd":
        own = [row[1:4] for row in content["observed"] if row[0] == season]
        assert own == [[1, 90, 1], [2, 90, 2], [3, None, 0]]


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"sales": 2}, "period 1"), ({"covariates": {"event": 0, "gate": "A"}, "period": 2}, "event")],
)
def test_writers_who_disagree_are_told_and_the_file_stays(tmp_path, change, cause):
    first, second, path = *map(jaxrm.Pricer.load, [VERSION_2] * 2), tmp_path / "pricer.json"
    row = {
        "season": "new",
        "period": 1,
        "price": 90,
        "sales": 1,
        "covariates": {"event": 1, "gate": "A"},
    }
    first.observe(**row)
    second.observe(**row | change)
    first.save(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"disagree.*{cause}.*replace=True"):
        second.save(path)
    assert path.read_bytes() == before
    second.save(path, replace=True)
    assert path.read_bytes() != before


@pytest.mark.parametrize("other", [b"season,sales\n1,2\n", b'{"rows": []}', VERSION_2.read_bytes()])
def test_a_file_that_holds_anything_else_is_not_replaced(tmp_path, other):
    pricer, path = jaxrm.Pricer.load(VERSION_1), tmp_path / "pricer.json"
    path.write_bytes(other)
    with pytest.raises(ValueError, match=r"Nothing was written.*replace=True"):
        pricer.save(path)
    assert path.read_bytes() == other
    pricer.save(path, replace=True)
    assert repr(jaxrm.Pricer.load(path)) == repr(pricer)


def test_a_pricer_of_a_longer_file_replaces_yesterdays(tmp_path):
    rows, path = pd.read_csv(EXAMPLE), tmp_path / "pricer.json"
    path.touch()
    for last in (38, 39):
        jaxrm.Pricer(rows[rows["season"] <= last]).save(path)
    assert "39 seasons" in repr(jaxrm.Pricer.load(path))


def test_a_writer_killed_in_mid_save_leaves_the_file_whole_and_unlocked(tmp_path):
    path = tmp_path / "pricer.json"
    path.write_bytes(VERSION_1.read_bytes())
    code = """
import os, pathlib, sys
from jaxrm._pricing import saved
path = pathlib.Path(sys.argv[1])
os.fsync = lambda _: os._exit(9)
saved.write(path, *saved.read(path), replace=False)
"""
    assert subprocess.run([sys.executable, "-c", code, path]).returncode == 9
    assert path.read_bytes() == VERSION_1.read_bytes()
    jaxrm.Pricer.load(path).save(path)
