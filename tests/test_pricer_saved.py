"""A saved `Pricer`: what stored formats hold, and what saving must never lose."""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import jaxrm
from jaxrm._files.flags import EXAMPLE

FIXTURES = Path(__file__).parent / "fixtures"
VERSION_1, VERSION_2 = FIXTURES / "pricer-v1.json", FIXTURES / "pricer-v2.json"


def test_version_1_keeps_every_row_and_setting(tmp_path):
    jaxrm.Pricer.load(VERSION_1).save(tmp_path / "again.json")
    again, original = (json.loads(p.read_text()) for p in (tmp_path / "again.json", VERSION_1))
    for key in ("rows", "settings", "axis", "closed", "notes", "warnings"):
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


def test_version_2_is_written_back_unchanged(tmp_path):
    jaxrm.Pricer.load(VERSION_2).save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(VERSION_2.read_text())


def test_a_saved_pricer_gives_the_same_answers(tmp_path):
    pricer = jaxrm.Pricer(EXAMPLE, prices=range(140, 50, -10), elasticity=-1.5)
    pricer.observe(season="=été", period=1, price=90, sales=5)
    pricer.save(tmp_path / "pricer.json")
    loaded = jaxrm.Pricer.load(tmp_path / "pricer.json")
    before, after = (each.recommend(stock=30, season="=été", seed=3) for each in (pricer, loaded))
    assert after.plan.equals(before.plan)
    assert (after.bid_price, after.notes) == (before.bid_price, before.notes)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"version": 2', '"version": 3', "version 3"),
        ('"jaxrm-pricer",', "", "not a file that Pricer.save wrote"),
        ('"rows"', '"lines"', "lacks 'rows'"),
        ('"sales": [3', '"sales": [-3', "damaged: sales"),
        ('"model": null', '"model": "DemandModel(mine)"', "pass that model"),
        ('"inference": "Laplace()"', '"inference": "os.abort()"', "pass that inference"),
        ('"event": [0.0', '"event": [null', "damaged: covariate 'event'"),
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

    (tmp_path / "pricer.json").write_text("old")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        jaxrm.Pricer.load(VERSION_1).save(tmp_path / "pricer.json")
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("flock", [True, False])
def test_writers_at_once_lose_no_row(tmp_path, monkeypatch, flock):
    if not flock:
        monkeypatch.setitem(sys.modules, "fcntl", None)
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
    assert sorted(content["rows"]["season"]) == [*"aabbccdd", *["spring"] * 3, "summer"]
    assert sorted(content["closed"]) == [*"abcd", "summer"]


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


def test_another_products_pricer_is_replaced_but_never_merged(tmp_path):
    first, second, path = *map(jaxrm.Pricer.load, (VERSION_1, VERSION_2)), tmp_path / "pricer.json"
    first.save(path)
    second.save(path)
    assert repr(jaxrm.Pricer.load(path)) == repr(second)
    with pytest.raises(ValueError, match="another writer"):
        first.save(path)


def test_a_writer_killed_in_mid_save_leaves_the_file_whole_and_unlocked(tmp_path):
    path = tmp_path / "pricer.json"
    path.write_bytes(VERSION_1.read_bytes())
    code = """
import os, pathlib, sys
from jaxrm._pricing import saved
path = pathlib.Path(sys.argv[1])
os.fsync = lambda _: os._exit(9)
saved.write(path, *saved.read(path), replace=False, used_before=True)
"""
    assert subprocess.run([sys.executable, "-c", code, path]).returncode == 9
    assert path.read_bytes() == VERSION_1.read_bytes()
    jaxrm.Pricer.load(path).save(path)
