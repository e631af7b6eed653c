"""The store: merging, running twice, two writers, a kill, and its format."""

import shutil
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxrm._files.bookings.records import COLUMNS, NEVER, UNDATED
from jaxrm._files.cells import Remarks
from jaxrm._pricing.calendar.store import opened

FIXTURE = Path(__file__).with_name("fixtures") / "store-v1.sqlite"


def export(*rows):
    """From an id, an arrival and a cancellation each."""
    return pd.DataFrame([(i, "", 1, a, 2, 80.0, 1, c) for i, a, c in rows], columns=COLUMNS)


def merged(path, *exports, remarks=None):
    for day, rows in exports:
        with opened(path) as store:
            store.merge(export(*rows), day, remarks or Remarks())
    with opened(path) as store:
        return sorted(store.bookings()[["id", "arrival", "cancelled_on"]].itertuples(False, None))


def test_exports_merge_by_id(tmp_path):
    first = 3, [("a", 10, NEVER), ("b", 20, NEVER), ("c", 30, NEVER)]
    second = 6, [("b", 21, 5), ("c", 30, UNDATED), ("d", 15, UNDATED)]
    expected = [("a", 10, NEVER), ("b", 21, 5), ("c", 30, 6), ("d", 15, UNDATED)]
    assert merged(tmp_path / "s", first, second) == expected
    assert merged(tmp_path / "s", first) == expected  # an old export undoes no cancellation


def test_without_ids_an_export_replaces_the_arrivals_it_covers(tmp_path):
    first = 3, [("", 10, NEVER), ("", 20, NEVER), ("", 25, NEVER), ("", 40, NEVER)]
    second = 6, [("", 20, 5), ("", 30, NEVER), ("", 30, NEVER)]
    arrivals = [row[1] for row in merged(tmp_path / "s", first, second)]
    assert arrivals == [10, 20, 30, 30, 40]


@pytest.mark.parametrize("name", ["", "a"])
def test_an_old_export_changes_nothing_that_a_newer_one_said(tmp_path, name):
    newer, remarks = [(name, 12, NEVER), (name and "b", 10, NEVER)], Remarks()
    found = merged(tmp_path / "s", (6, newer), (3, [(name, 10, NEVER)]), remarks=remarks)
    assert found == sorted(newer)
    assert "1 row of this one went unused" in remarks.warnings[0]


def test_other_products_are_kept_and_vanished_ids_named(tmp_path):
    rows, remarks = export(("a", 10, NEVER), ("a", 10, NEVER), ("b", 10, NEVER)), Remarks()
    rows["product"] = ["Twin", "Suite", "Twin"]
    with opened(tmp_path / "s") as store:
        store.merge(rows, 3, remarks)
        store.merge(rows[:1], 4, remarks)
        assert sorted(store.bookings()["product"]) == ["Suite", "Twin", "Twin"]
    (warning,) = remarks.warnings
    assert "lacks 1 live booking" in warning


def test_a_second_run_writes_nothing_and_a_failed_one_is_undone(tmp_path):
    def run(rows, price):
        with opened(tmp_path / "s") as store:
            store.merge(export(*rows), 5, Remarks())
            rates = pd.DataFrame({"product": "", "date": [6, 7], "price": [price, np.nan]})
            store.record(5, rates, Remarks())
            store.record(4, rates, Remarks())  # a look back leaves the history alone
            assert store.rates_before(5).empty
            assert price > 0
        return (tmp_path / "s").read_bytes()

    once = run([("", 10, NEVER)], 90.0)
    assert run([("", 10, NEVER)], 90.0) == once
    with pytest.raises(AssertionError):
        run([("", 10, 4)], -1.0)
    assert (tmp_path / "s").read_bytes() == once


def test_writers_at_once_lose_nothing(tmp_path):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda n: merged(tmp_path / "s", (3, [(str(n), 10, NEVER)])), range(8)))
    assert len(merged(tmp_path / "s")) == 8


def test_a_kill_in_mid_write_loses_nothing(tmp_path):
    path = tmp_path / "s"
    before, size = merged(path, (3, [("a", 10, NEVER)])), path.stat().st_size
    code = """
import sys, pathlib, pandas as pd
from jaxrm._pricing.calendar.store import opened
with opened(pathlib.Path(sys.argv[1])) as store:
    rows = store.bookings().iloc[[0] * 5000].assign(arrival=11, id=["a"] + ["b" * 1000] * 4999)
    store.merge(rows, 4, None)
    print(flush=True)
    input()
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, path], **pipes) as writer:
        writer.stdout.readline()
        assert path.stat().st_size > size  # part of the change has reached the file
        writer.kill()
    assert merged(path) == before


def test_format_1_still_opens(tmp_path):
    with opened(Path(shutil.copy(FIXTURE, tmp_path))) as store:
        assert store.bookings().to_numpy().tolist() == [
            ["a", "Twin", 739_600, 739_650, 2, 80.5, 1, NEVER, 739_610],
            ["b", "Twin", 739_601, 739_651, 1, 0.0, 3, 739_605, 739_610],
        ]
        rates = store.rates_before(739_611).fillna(0).to_numpy().tolist()
        assert rates == [["Twin", 739_650, 739_611, 89], ["Twin", 739_651, 739_611, 0]]


@pytest.mark.parametrize(
    ("change", "message"),
    [("user_version = 2", "format 2"), ("application_id = 7", "another program"), (None, "cannot")],
)
def test_other_files_are_refused_and_kept(tmp_path, change, message):
    path = Path(shutil.copy(FIXTURE, tmp_path))
    if change is None:
        path.write_text("arrival,price\n" * 100)
    else:
        with closing(sqlite3.connect(path)) as connection:
            connection.execute(f"PRAGMA {change}")
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        merged(path)
    assert path.read_bytes() == before
