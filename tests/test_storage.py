"""Saved results."""

import errno
import json
import os
import stat
import zipfile
from pathlib import Path

import numpy as np
import pytest
from runner_cases import assert_same, market, run

import jaxrm

STORED = Path(__file__).parent / "fixtures" / "result-v1.npz"


def rewritten(target, change_header=dict, **arrays):
    with np.load(STORED) as stored:
        header = change_header(json.loads(stored["header.json"]))
        np.savez(target, **{name: stored[name] for name in stored if name[-5:] != ".json"} | arrays)
    with zipfile.ZipFile(target, "a") as archive:
        archive.writestr("header.json", json.dumps(header))
    return target


def test_a_file_of_format_2_opens_whole():
    path = STORED.with_name("result-v2.npz")
    result = jaxrm.load(path)
    with np.load(path) as stored:
        np.testing.assert_array_equal(result.revenue, stored["revenue"])
        np.testing.assert_array_equal(result.optima, stored["season_benchmarks"])
        np.testing.assert_array_equal(result.periods()["sales"], stored["sales"].ravel())
    assert (result.problem.terms.unit_cost, result.policies) == (20, ("known",))
    assert result.summary().loc["known", "regret"] == pytest.approx(0.0105, abs=1e-4)


def test_a_result_comes_back_whole_and_numpy_alone_can_read_it(tmp_path):
    result, path = run(), tmp_path / "new folder" / "any name"
    result.save(path)
    loaded = jaxrm.load(path)
    assert_same(loaded, result)
    assert (loaded.settings, repr(loaded.problem)) == (result.settings, repr(result.problem))
    with np.load(path, allow_pickle=False) as plain:
        np.testing.assert_array_equal(plain["revenue"], result.revenue)
        settings = json.loads(plain["header.json"])["settings"]
    assert (settings["seed"], settings["versions"]["jaxrm"]) == (5, jaxrm.__version__)


def test_format_1_still_loads():
    result = jaxrm.load(STORED)
    assert result.policies == ("TS-episodic", "optimum")
    periods = result.periods()
    earned = (periods["price"] * periods["sales"]).groupby("policy").sum() / (3 * 2)
    regret = 1 - earned / jaxrm.solve_dp(market()).value
    np.testing.assert_allclose(result.summary()["regret"], regret[list(result.policies)])
    np.testing.assert_allclose(result.curves().xs(2, level="season")["regret"], regret)
    assert result.summary()["planning"].isna().tolist() == [False, True]


def test_damage_anywhere_is_reported_or_harmless(tmp_path):
    whole, path = STORED.read_bytes(), tmp_path / "damaged.npz"
    expected = jaxrm.load(STORED).arrays
    random = np.random.default_rng(0)
    for place in (0, len(whole) - 1, *random.integers(len(whole), size=150)):
        path.write_bytes(whole[:place])
        with pytest.raises(ValueError, match="truncated or damaged"):
            jaxrm.load(path)
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x10]) + whole[place + 1 :])
        try:
            np.testing.assert_equal(jaxrm.load(path).arrays, expected)
        except ValueError as error:
            assert "truncated or damaged" in str(error)  # noqa: PT017


@pytest.mark.parametrize(
    ("change", "arrays", "message"),
    [
        ({"version": 4}, {}, "format version 4, which is newer.*upgrade"),
        ({"format": "jaxrm checkpoint"}, {}, "not a jaxrm result"),
        ({"settings": {}}, {}, "damaged"),
        ({}, {"total": np.zeros(1)}, "damaged"),
        ({}, {"total": np.full((2, 3), None)}, "damaged"),  # only pickle could read it
    ],
)
def test_other_files_are_refused(tmp_path, change, arrays, message):
    path = rewritten(tmp_path / "other.npz", lambda header: header | change, **arrays)
    with pytest.raises(ValueError, match=message):
        jaxrm.load(path)


def fill_disk(monkeypatch, after):
    writes = []

    def fsync(file):
        writes.extend([file] * stat.S_ISREG(os.fstat(file).st_mode))  # folders are flushed too
        if len(writes) > after:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fsync)


def test_a_full_disk_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "result.npz"
    path.write_text("old")
    fill_disk(monkeypatch, after=0)
    with pytest.raises(OSError, match=r"result\.npz: No space"):
        jaxrm.load(STORED).save(path)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]
