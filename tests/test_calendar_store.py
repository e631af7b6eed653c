"""The store: what an export may change, undoing, rates, two writers, a kill, and its formats."""

import datetime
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

from jaxrm import Store, _cli
from jaxrm._files.bookings.records import COLUMNS, NEVER, UNDATED, Export
from jaxrm._files.cells import Remarks
from jaxrm._pricing.calendar.store import opened

FIXTURES = Path(__file__).with_name("fixtures")
START = datetime.date(2024, 3, 1).toordinal()
MONDAY, LATER = START + 60, START + 67


def hotel(seed=0, ids=True, count=500):
    """Every booking that a synthetic hotel will ever take."""
    rng = np.random.default_rng(seed)
    booked_on = np.sort(START + rng.integers(0, 90, count))
    lead = rng.integers(0, 50, count)
    gone = booked_on + (rng.random(count) * lead).astype(int)
    return pd.DataFrame(
        {
            "id": [f"{seed}-{n}" if ids else "" for n in range(count)],
            "product": rng.choice(["Twin", "Suite"], count),
            "booked_on": booked_on,
            "arrival": booked_on + lead,
            "nights": rng.integers(1, 4, count),
            "price": rng.choice([80.0, 95, 120], count),
            "quantity": 1,
            "cancelled_on": np.where((rng.random(count) < 0.25) & (lead > 0), gone, NEVER),
        }
    )


def on(day, rows):
    """Its whole export at the end of a day."""
    rows = rows[rows["booked_on"] <= day]
    return rows.assign(cancelled_on=rows["cancelled_on"].where(rows["cancelled_on"] <= day, NEVER))


def run(path, rows, as_of=None, price=90.0, what_if=False, filtered=False, **options):
    remarks = Remarks()
    with opened(path, as_of, what_if) as memory:
        if rows is not None:
            memory.add(Export(rows, "export.csv", filtered), remarks, **options)
        day = as_of or int(memory.export().rows["booked_on"].max())
        rates = pd.DataFrame({"product": "", "date": [START + 99, START + 100]})
        memory.record(day, rates.assign(price=[price, np.nan]), remarks)
    return remarks


def listed(rows):
    return sorted(rows[list(COLUMNS)].itertuples(index=False, name=None))


def stored(path):
    with opened(path, what_if=True) as memory:
        return listed(memory.export().rows)


def posted(path, day=START + 999):
    with opened(path, what_if=True) as memory:
        return memory.rates_before(day).dropna()[["start", "price"]].to_numpy().tolist()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "store"


PARTS = {
    "all": lambda rows: rows,
    "booked this week": lambda rows: rows[rows["booked_on"] > MONDAY],
    "changed this week": lambda rows: rows[
        (rows["booked_on"] > MONDAY) | rows["cancelled_on"].between(MONDAY + 1, LATER)
    ],
    "future arrivals": lambda rows: rows[rows["arrival"] > MONDAY],
    "one type": lambda rows: rows[rows["product"] == "Twin"],
    "nine in ten": lambda rows: rows[np.arange(len(rows)) % 10 != 3],
    "a week left out": lambda rows: rows[~rows["arrival"].between(LATER + 7, LATER + 13)],
}


@pytest.mark.parametrize("ids", [True, False])
@pytest.mark.parametrize("part", PARTS)
def test_a_partial_export_loses_nothing(path, part, ids):
    truth = hotel(ids=ids)
    first, second = on(MONDAY, truth), PARTS[part](on(LATER, truth))
    run(path, first)
    run(path, second)
    assert stored(path) == listed(pd.concat([first.drop(second.index, errors="ignore"), second]))


def test_one_mistyped_arrival_widens_nothing(path):
    truth = hotel(ids=False)
    run(path, first := on(MONDAY, truth))
    second = PARTS["future arrivals"](on(LATER, truth)).copy()
    second.loc[second.index[-1], "arrival"] = datetime.date(1970, 1, 1).toordinal()
    run(path, second)
    assert stored(path) == listed(pd.concat([first.drop(second.index, errors="ignore"), second]))


@pytest.mark.parametrize("ids", [True, False])
@pytest.mark.parametrize("filtered", [True, False])
def test_what_a_whole_list_of_live_bookings_drops_was_cancelled(path, ids, filtered):
    truth = hotel(ids=ids)
    first, second = (on(day, truth).query(f"cancelled_on == {NEVER}") for day in (MONDAY, LATER))
    run(path, first)
    run(path, second, filtered=filtered)
    gone = first.drop(second.index, errors="ignore")
    assert len(gone) > 5
    gone = gone.assign(cancelled_on=NEVER if filtered else LATER)
    assert stored(path) == listed(pd.concat([second, gone]))


@pytest.mark.parametrize("ids", [True, False])
def test_an_amended_booking_is_stored_once_and_counted(path, ids):
    truth = hotel(ids=ids)
    run(path, first := on(MONDAY, truth))
    second = on(LATER, truth)
    a, b, c = second.query(f"cancelled_on == {NEVER}").index[[50, 100, 150]]
    second.loc[a, "product"] = "Twin" if second["product"][a] == "Suite" else "Suite"
    second.loc[b, "arrival"] += 1
    second.loc[c, "price"] = 7
    note = run(path, second.assign(product=second["product"].str.upper())).notes[0]
    assert stored(path) == listed(second)
    cancelled = (second["cancelled_on"][first.index] != first["cancelled_on"]).sum()
    assert f"added {len(second) - len(first)} bookings, changed 3, cancelled {cancelled} " in note


def test_a_range_of_nights_shortens_no_stay(path):
    run(path, first := on(MONDAY, hotel()))
    end = (first["arrival"] + first["nights"]).clip(upper=MONDAY + 9)
    cut = first.assign(arrival=first["arrival"].clip(lower=MONDAY))
    run(path, cut.assign(nights=end - cut["arrival"]).query("nights > 0"), as_of=MONDAY)
    assert stored(path) == listed(first)


def test_the_rooms_of_one_booking(path):
    rows = hotel(count=3).assign(id="a", booked_on=START, arrival=MONDAY, cancelled_on=NEVER)
    rows["product"] = ["Twin", "Twin", "Suite"]
    run(path, rows)
    run(path, rows[:2])  # says nothing of suites
    run(path, rows[1:2].assign(cancelled_on=START + 1))  # lists only cancellations
    assert sorted(row[-1] for row in stored(path)) == [START + 1, NEVER, NEVER]
    run(path, rows[1:], as_of=START + 2)
    assert stored(path) == listed(rows[1:])


def test_a_missing_id_is_named_where_cancellations_are_listed(path):
    run(path, on(MONDAY, hotel()))
    second = on(LATER, hotel())
    lost = second.query(f"cancelled_on == {NEVER} and booked_on < {MONDAY}").index[-1]
    assert "lacks 1 live booking" in run(path, second.drop(lost)).warnings[0]
    assert stored(path) == listed(second)


@pytest.mark.parametrize("ids", [True, False])
def test_a_list_of_undated_cancellations_counts_though_it_looks_old(path, ids):
    run(path, first := on(MONDAY, hotel(ids=ids)))
    gone = first.query(f"cancelled_on == {NEVER} and arrival > {MONDAY}")[:3]
    for rows in (gone.assign(cancelled_on=UNDATED), first):
        run(path, rows)
        assert stored(path) == listed(
            pd.concat([first.drop(gone.index), gone.assign(cancelled_on=MONDAY)])
        )


@pytest.mark.parametrize("ids", [True, False])
def test_an_old_export_undoes_nothing(path, ids):
    run(path, later := on(LATER, hotel(ids=ids)))
    assert "went unused" in run(path, on(MONDAY, hotel(ids=ids))).warnings[0]
    assert (stored(path), posted(path)) == (listed(later), [[LATER + 1, 90]])


def test_an_export_does_not_undo_a_cancellation_dated_after_it(path):
    run(path, first := on(MONDAY, hotel()))
    old = first.query(f"booked_on < {START + 30}").copy()
    row = old.query(f"cancelled_on == {NEVER}")["arrival"].idxmax()
    old.loc[row, "cancelled_on"] = MONDAY + 500  # so far on that it does not date the export
    run(path, old)
    assert stored(path) == listed(pd.concat([old, first.drop(old.index)]))


OTHERS = {
    "the same ids": lambda: hotel(1).assign(id=hotel()["id"]),
    "its own ids": lambda: hotel(1),
    "no ids": lambda: hotel(1, ids=False),
    "its own types": lambda: hotel(1).replace({"Twin": "Loft", "Suite": "Dorm"}),
    "only new bookings": lambda: hotel(1).query(f"booked_on > {MONDAY}").eval("price = 3 * price"),
}


@pytest.mark.parametrize("other", OTHERS)
def test_another_property_is_refused(path, other):
    run(path, on(MONDAY, hotel()))
    before, rows = path.read_bytes(), on(LATER, OTHERS[other]())
    with pytest.raises(ValueError, match=r"(?s)another property's.*same_property"):
        run(path, rows)
    assert (path.read_bytes(), list(path.parent.iterdir())) == (before, [path])
    run(path, rows, same_property=True)
    assert len(Store(path).runs()) == 2


def test_a_future_date_is_refused_and_a_mistyped_one_holds_nothing_back(path):
    first, second = (on(day, hotel()) for day in (MONDAY, LATER))
    ahead = datetime.date.today().toordinal() + 30 - MONDAY
    with pytest.raises(ValueError, match="in the future"):
        run(path, first, as_of=MONDAY + ahead)
    with pytest.raises(ValueError, match="in the future"):
        run(path, first.eval(f"booked_on = booked_on + {ahead}\narrival = arrival + {ahead}"))
    assert not path.exists()
    run(path, first, as_of=MONDAY + 200, price=1)
    run(path, second, price=2)
    assert (stored(path), posted(path)) == (listed(second), [[LATER + 1, 2]])


def test_rates_of_mornings_looks_back_and_what_ifs(path):
    rows = on(MONDAY, hotel())
    run(path, rows, price=1)
    once = path.read_bytes()
    run(path, rows, price=1)
    run(path, on(LATER, hotel()), price=9, what_if=True)
    assert path.read_bytes() == once
    for day, price in ((1, 2), (1, 3), (3, 4), (2, 9)):
        run(path, None, MONDAY + day, price)
    assert posted(path) == [[MONDAY + 1, 1], [MONDAY + 2, 3], [MONDAY + 4, 4]]
    assert posted(path, MONDAY + 1) == [[MONDAY + 1, 1]]
    Store(path).undo(3)
    assert posted(path)[1] == [MONDAY + 2, 2]


@pytest.mark.parametrize("seed", range(4))
def test_undoing_the_mistakes_leaves_what_the_right_exports_give(tmp_path, seed):
    rng, truth = np.random.default_rng(seed), hotel(seed, ids=seed % 2 == 0, count=300)
    mistakes = (
        lambda rows: {"rows": on(LATER, hotel(99, count=300))},
        lambda rows: {"rows": rows.assign(price=rows["price"] * 100)},
        lambda rows: {"rows": rows.assign(cancelled_on=UNDATED)},
        lambda rows: {"rows": rows.assign(arrival=rows["arrival"] + 30)},
        lambda rows: {"rows": rows, "as_of": LATER + 200},
    )
    mixed, clean, wrong, right = tmp_path / "mixed", tmp_path / "clean", [], []
    for step in range(7):
        rows = PARTS[rng.choice(list(PARTS))](on(rng.integers(MONDAY + 2, LATER + 9), truth))
        if step in (seed % 3, 5):
            run(mixed, price=-1 - step, same_property=True, **rng.choice(mistakes)(rows))
            wrong.append(len(Store(mixed).runs()))
            continue
        right.append(right[rng.integers(len(right))] if right and rng.random() < 0.3 else rows)
        run(mixed, right[-1], price=step, same_property=True)
        run(clean, right[-1], price=step)
    for number in rng.permutation(wrong):
        Store(mixed).undo(number)
    assert (stored(mixed), posted(mixed)) == (stored(clean), posted(clean))
    if seed % 2 == 0:  # and by brute force: an id is cancelled if any export said so
        latest = pd.concat(right).sort_values("cancelled_on").drop_duplicates("id")
        assert stored(clean) == listed(latest)


def test_the_command_lists_and_undoes(path, capsys):
    run(path, first := on(MONDAY, hotel()))
    run(path, second := on(LATER, hotel()))
    command = ["calendar", "--store", str(path)]
    assert _cli.main([*command, "--undo", "2"]) == 0
    shown = capsys.readouterr()
    assert f"removed {len(second) - len(first)}." in shown.err
    assert [line.split()[-1] for line in shown.out.splitlines()] == ["undone", "False", "True"]
    assert stored(path) == listed(first)
    assert [_cli.main([*command, "--undo", n]) for n in "023"] == [2, 2, 2]


def test_a_daily_export_is_not_stored_again(path):
    truth = hotel(count=5000)
    run(path, on(MONDAY, truth))
    once = path.stat().st_size
    for day in range(MONDAY + 1, LATER + 1):
        run(path, on(day, truth))
    assert path.stat().st_size < 1.5 * once


def test_writers_at_once_lose_nothing(path):
    rows = on(MONDAY, hotel(count=8)).assign(cancelled_on=NEVER)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda n: run(path, rows[n : n + 1]), range(len(rows))))
    assert stored(path) == listed(rows)


def test_a_kill_loses_nothing_and_frees_the_lock(path):
    run(path, on(MONDAY, hotel()))
    before = path.read_bytes()
    code = """
import sys, pathlib
from jaxrm._pricing.calendar.store import opened
with opened(pathlib.Path(sys.argv[1])) as memory:
    print(memory.undo(1), flush=True)
    input()
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, path], **pipes) as writer:
        assert writer.stdout.readline().startswith(b"Undoing")
        writer.kill()
    assert path.read_bytes() == before
    run(path, on(LATER, hotel()))


@pytest.mark.parametrize("format", [1, 2])
def test_every_format_opens_whole(path, format):
    shutil.copy(FIXTURES / f"store-v{format}.sqlite", path)
    rows = [
        ("a", "Twin", 739_600, 739_650, 2, 80.5, 1, NEVER),
        ("b", "Twin", 739_601, 739_651, 1, 0.0, 3, 739_605),
    ]
    new = ("c", "Twin", 739_612, 739_660, 1, 70.0, 1, NEVER)
    for expected in (rows, [*rows, new]):  # before and after it is written again
        assert stored(path) == expected
        with opened(path) as memory:
            rates = memory.rates_before(739_611).fillna(0).to_numpy().tolist()
        assert rates == [["Twin", 739_650, 739_611, 89], ["Twin", 739_651, 739_611, 0]]
        run(path, pd.DataFrame([new], columns=COLUMNS))
    Store(path).undo(len(Store(path).runs()))
    assert stored(path) == rows


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("PRAGMA user_version = 3", "format 3"),
        ("PRAGMA application_id = 7", "another program"),
        ("UPDATE derived SET bookings = x'00'", "damaged"),
        (None, "cannot"),
    ],
)
def test_other_files_are_refused_and_kept(path, change, message):
    shutil.copy(FIXTURES / "store-v2.sqlite", path)
    if change is None:
        path.write_text("arrival,price\n" * 100)
    else:
        with closing(sqlite3.connect(path, isolation_level=None)) as connection:
            connection.execute(change)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        run(path, on(MONDAY, hotel()))
    assert path.read_bytes() == before
