"""Seeded properties of the readers: saving changes nothing, and damage gets our own message."""

from collections import Counter
from random import Random

import fuzz_readers
import messy_files
import pytest

from jaxrm._files.reader import read_sales


def test_however_it_is_saved_a_table_gives_its_own_values(tmp_path):
    for seed in range(80):
        random = Random(seed)
        rows = messy_files.clean_sales(random)
        (tmp_path / "sales").write_bytes(messy_files.saved_somehow(rows, random))
        history = read_sales(tmp_path / "sales", covariates=["event"])

        periods = max((row[0] - row[1]).days for row in rows[1:]) + 1
        expected = [[str(end), periods - (end - day).days, *rest] for end, day, *rest in rows[1:]]
        read = history.rows.drop(columns="sold_out").join(history.covariates, on="season")
        assert read.to_numpy().tolist() == sorted(expected), seed
        assert history.dates == {str(row[0]): row[0] for row in rows[1:]}, seed


@pytest.mark.parametrize("reader", fuzz_readers.READERS)
def test_damage_ends_in_a_result_or_our_own_message(reader, tmp_path):
    outcomes = Counter(fuzz_readers.outcome(reader, seed, tmp_path) for seed in range(100))
    assert min(outcomes["result"], outcomes["message"]) >= 8
