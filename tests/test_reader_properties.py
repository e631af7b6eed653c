"""Seeded properties of the readers: saving changes nothing, and damage gets our own message."""

from collections import Counter
from random import Random

import fuzz_readers
import messy_files
import numpy as np
import pytest

from jaxrm._files.bookings.reader import read_export
from jaxrm._files.bookings.records import NEVER
from jaxrm._files.cells import Remarks, TextColumn
from jaxrm._files.reader import read_sales


def test_however_it_is_saved_a_table_gives_its_own_values(tmp_path):
    for seed in range(60):
        random = Random(seed)
        rows = messy_files.clean_sales(random)
        (tmp_path / "sales").write_bytes(messy_files.saved_somehow(rows, random))
        history = read_sales(tmp_path / "sales", covariates=["event"])

        periods = max((row[0] - row[1]).days for row in rows[1:]) + 1
        expected = [[str(end), periods - (end - day).days, *rest] for end, day, *rest in rows[1:]]
        read = history.rows.drop(columns="sold_out").join(history.covariates, on="season")
        assert read.to_numpy().tolist() == sorted(expected), seed
        assert history.dates == {str(row[0]): row[0] for row in rows[1:]}, seed


def test_however_it_is_saved_an_export_gives_its_own_bookings(tmp_path):
    quantity = {"quantity": "Number of rooms"}
    for seed in range(40):
        random = Random(seed)
        rows = messy_files.clean_bookings(random)
        (tmp_path / "export").write_bytes(messy_files.saved_somehow(rows, random))
        read = read_export(tmp_path / "export", Remarks(), columns=quantity).rows.set_index("id")
        assert len(read) == len(rows) - 1, seed
        for arrival, name, booked, departure, _, rooms, room, _, cancelled in rows[1:]:
            days = booked.toordinal(), arrival.toordinal(), (departure - arrival).days
            gone = cancelled.toordinal() if cancelled else NEVER
            assert read.loc[name].tolist() == [room, *days, 412.25, rooms, gone], seed


def test_an_id_is_the_same_in_any_number_format():
    ids = TextColumn("id", ["4,001", "4 001", 4001.0, "aB", "Ab"], np.arange(5), str)
    codes, names = ids.labels(exact=True)
    assert [names[code] for code in codes] == ["4001", "4001", "4001", "aB", "Ab"]


@pytest.mark.parametrize("reader", fuzz_readers.READERS)
def test_damage_ends_in_a_result_or_our_own_message(reader, tmp_path):
    outcomes = Counter(fuzz_readers.outcome(reader, seed, tmp_path) for seed in range(60))
    assert min(outcomes["result"], outcomes["message"]) >= 4
