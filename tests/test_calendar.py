"""The daily job from end to end. All fits have one shape, so they share their compiled code."""

import csv
import dataclasses
import datetime
import json
import re
import shutil
import subprocess
import types
from pathlib import Path

import jax
import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxrm import Pricer, Problem, _cli, markets
from jaxrm._pricing.calendar.result import FILES

NAME = '=1+1 <b id="own">"Twin"</b>'
ROOMS = {NAME: 40, "Suite": 10}


@pytest.fixture(scope="module", autouse=True)
def _optimised():
    """These programs run for longer than they compile."""
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture(scope="module")
def hotel():
    """Its export runs 20 days past `as_of`, and its guests' prices also depend on the channel."""
    hotel = markets.Hotel(ROOMS, longest=2, closed=("01-08", "01-28"), window=120, history=780)
    export = hotel.export()
    mix = np.random.default_rng(0).lognormal(0, 0.2, len(export))
    rows = export.assign(nightly_rate=(export["nightly_rate"] * mix).round())
    return types.SimpleNamespace(rows=rows, as_of=hotel.as_of - datetime.timedelta(20))


def price(hotel, rows=None, **options):
    rows = hotel.rows if rows is None else rows
    return Pricer.calendar(rows, ROOMS, **{"as_of": hotel.as_of} | options)


@pytest.fixture(scope="module")
def unsure(hotel):
    return price(hotel)


def test_guests_who_book_earlier_are_not_taken_for_a_boom(hotel):
    """The house never half fills, and far dates hold three times their usual few rooms."""
    usual = hotel.rows.sample(frac=0.3, random_state=0)
    ahead = (pd.to_datetime(hotel.rows["arrival"]) - pd.Timestamp(hotel.as_of)).dt.days
    early = hotel.rows[ahead.between(31, 119)].drop(usual.index, errors="ignore")
    dates = price(hotel, pd.concat([usual, early])).dates[60:240]
    assert dates.groupby("date")["forecast"].sum().max() < 0.7 * sum(ROOMS.values())
    assert (dates["bid_price"] / dates["usual_price"]).max() < 0.05


def test_the_rates_are_as_pinned(unsure):
    """After a deliberate change, write `found` to the file again."""
    found = unsure.dates[["booked", "usual_price", "price", "forecast"]][::29].round(1)
    pinned = pd.read_csv(Path(__file__).with_name("fixtures") / "calendar.csv", index_col=0)
    pd.testing.assert_frame_equal(found, pinned, rtol=0.03, atol=1.01)


def test_prices_that_cannot_tell_are_said_first_and_kept_near(unsure):
    dates = unsure.dates.dropna(subset="price")
    assert unsure.warnings[0].startswith("The data cannot tell the effect of price")
    assert (unsure.elasticity_from, unsure.elasticity_interval) == ("default", None)
    ratio = dates["price"] / dates["usual_price"]
    assert ratio.between(0.86, 1.16).all()
    assert ratio[dates["pace"] == "ahead"].min() > 0.995
    by_month = dates["price"].groupby(dates["date"].map(lambda date: date.month)).mean()
    assert by_month[8] > 1.4 * by_month[1]
    assert dates["forecast"].between(dates["forecast_low"], dates["forecast_high"]).all()
    wide = unsure.wide().dropna()
    assert (wide["Suite"] / wide[NAME]).between(1.2, 1.3).all()


def test_a_regular_closure_has_no_price_and_no_forecast(unsure):
    shut = [row for row in unsure.to_dict()["dates"] if row["price"] is None]
    assert {row["date"][5:] for row in shut} == {f"01-{day:02}" for day in range(8, 29)}
    assert {row["forecast"] for row in shut} == {0}


def test_a_stated_elasticity_and_cost_are_obeyed(hotel):
    answer = price(hotel, elasticity=-0.3, explore=False, terms={"unit_cost": 150})
    dates = answer.dates.dropna(subset="price")
    assert (dates["price"] > 1.13 * dates["usual_price"]).all()
    assert any("does not cover the bid price" in each for each in answer.warnings)
    assert 0 < dates["warnings"].map(" ".join).str.contains("loses money").mean() < 1


def test_beyond_the_exports_end_dates_are_priced_at_the_usual_pace(hotel, unsure):
    end = hotel.as_of + datetime.timedelta(10)
    dates = price(hotel, hotel.rows[hotel.rows["arrival"] <= str(end)], days=40).dates
    beyond, whole = dates["date"] > end, unsure.dates[:80]
    assert (dates["pace"] == "unknown").equals(beyond)
    assert not dates["reason"][beyond].str.contains("booked|rooms left").any()
    for name in ("price", "forecast"):
        assert dates[name][beyond].mean() == pytest.approx(whole[name][beyond].mean(), rel=0.12)


def test_a_pricer_refuses_to_ignore_its_own_settings(hotel):
    with pytest.raises(ValueError, match="call it on the class"):
        Pricer(Problem(prices=[1, 2], periods=2, stock=3)).calendar(hotel.rows)


def test_the_future_changes_no_figure(hotel, unsure, tmp_path, capsys):
    cut = hotel.rows[hotel.rows["booked_on"] <= str(hotel.as_of)].copy()
    cut.loc[cut["cancelled_on"] > str(hotel.as_of), ["status", "cancelled_on"]] = "confirmed", ""
    cut.to_parquet(path := tmp_path / "cut.parquet")
    flags = [f"--capacity={name}={size}" for name, size in ROOMS.items()]
    assert _cli.main(["calendar", str(path), *flags, f"--as-of={hotel.as_of}", "--json"]) == 0
    printed, expected = json.loads(capsys.readouterr().out), unsure.to_dict()
    assert "--elasticity" in printed.pop("warnings")[0]
    assert "elasticity=" in expected.pop("warnings")[0]
    assert printed == expected


@pytest.fixture(scope="module")
def mornings(hotel, tmp_path_factory):
    store = tmp_path_factory.getbasetemp() / "mornings"
    fair = hotel.as_of + datetime.timedelta(41)
    rules = {"endings": [9], "event": {"name": NAME, "date": fair, "lift": "+30%"}}
    days = (hotel.as_of + datetime.timedelta(n) for n in range(3))
    return [price(hotel, as_of=day, store=store, rules=rules) for day in days]


def test_rates_hold_still_from_morning_to_morning(mornings):
    tables = [each.dates.set_index(["date", "product"]) for each in mornings]
    rates = pd.concat([each["price"] for each in tables], axis=1, ignore_index=True).dropna()
    moves = rates.diff(axis=1)
    assert not ((moves > 0).any(axis=1) & (moves < 0).any(axis=1)).any()
    for day in (1, 2):
        old, new = (tables[each].loc[rates.index] for each in (day - 1, day))
        assert new["previous_price"].equals(old["price"])
        assert new["change_reason"].notna().equals(moves[day] != 0)
        assert (moves[day][new["pace"] == "ahead"] >= 0).all()
        assert (moves[day] != 0)[60:][new["house_booked"] == old["house_booked"]].mean() < 0.03


@pytest.fixture(scope="module")
def ruled(hotel, mornings, tmp_path_factory):
    days = [mornings[-1].as_of + datetime.timedelta(n) for n in range(9)]
    store = tmp_path_factory.getbasetemp() / "mornings"
    rules = {
        "max_change": "2%",
        "closed": {"name": "Works", "date": days[3]},
        "override": {"name": "Gala", "date": days[4], "price": 999},
        "event": {"name": NAME, "date": days[8], "lift": "+30%"},
    }
    return price(hotel, as_of=days[1], rules=rules, elasticity=-5, store=store, what_if=True)


def test_rules_and_the_largest_change_since_the_stores_morning(ruled, mornings):
    rates, before = (each.wide()["Suite"].to_numpy() for each in (ruled, mornings[-1]))
    assert np.array_equal(rates[1:3], [np.nan, 999], equal_nan=True)
    assert any("'Gala' conflicts with the largest change" in each for each in ruled.warnings)
    change = rates[3:-1] / before[4:] - 1
    assert -0.02 - 1e-9 <= np.nanmin(change) <= np.nanmedian(change) < -0.01


def test_the_example_is_marked_and_replaces_no_real_rates(unsure, tmp_path):
    example = dataclasses.replace(unsure, synthetic=True)
    for _ in range(2):
        table, *_ = example.save(tmp_path)
    assert set(pd.read_csv(table)["data"]) == {"synthetic"}
    real = [path.read_bytes() for path in unsure.save(tmp_path)]
    with pytest.raises(ValueError, match="holds real rates"):
        example.save(tmp_path)
    assert [(tmp_path / name).read_bytes() for name in FILES] == real


def test_a_full_disk_changes_neither_the_files_nor_the_store(hotel, unsure, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("jaxrm._pricing.calendar.morning.price", lambda *_: unsure)
    hotel.rows.to_csv(tmp_path / "export.csv", index=False)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxrm._pricing.calendar.result._write_workbook", full)
    flags = f"export.csv --capacity 50 --as-of {hotel.as_of} --store s --out ."
    assert _cli.main(["calendar", *flags.split()]) == 2
    assert [path.name for path in tmp_path.iterdir()] == ["export.csv"]


def test_users_text_stays_text(unsure, tmp_path):
    table, workbook, page, wide = unsure.save(tmp_path)
    assert list(pd.read_csv(wide)) == ["date", "'" + NAME, "Suite", "min_stay"]
    with table.open(newline="", encoding="utf-8") as file:
        assert next(csv.DictReader(file))["product"] == "'" + NAME
    cell = openpyxl.load_workbook(workbook)["Rates"]["B2"]
    assert (cell.value, cell.data_type) == (NAME, "s")
    assert not re.search(r'<b id=|<script|src=|href="[^#]', page.read_text("utf-8"))


def test_the_page_in_a_browser(ruled, tmp_path):
    names = ("chromium", "chromium-browser", "google-chrome")
    if (browser := next(filter(shutil.which, names), None)) is None:
        pytest.skip("needs chromium or google-chrome on the PATH")
    ruled.save(tmp_path)
    # The page allows no script, so another page frames it, clicks a date and reports what shows.
    (tmp_path / "driver.html").write_text(
        """<iframe src="calendar.html" width=1200 height=800 onload="
        const page = this.contentDocument, days = page.querySelectorAll('a.day');
        days[40].click();
        setTimeout(() => {
          const panel = page.elementFromPoint(1100, 400).closest('aside');
          document.title = JSON.stringify([days.length, panel.querySelector('.rate').innerText,
            panel.querySelector('.held').getBBox().width > 0, page.getElementById('own'),
            page.documentElement.scrollWidth <= 1200,
            ['#changes', '#types details[open]', '#figures', '#events'].map(
              each => page.querySelectorAll(each + ' td:first-child').length)]);
        }, 100)"></iframe>"""
    )
    flags = "--headless --no-sandbox --disable-gpu --disable-background-networking --dump-dom "
    flags += "--allow-file-access-from-files --virtual-time-budget=5000"
    command = [browser, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}"]
    done = subprocess.run(
        [*command, (tmp_path / "driver.html").as_uri()], capture_output=True, text=True, timeout=180
    )
    seen = json.loads(re.search("<title>(.*)</title>", done.stdout)[1])
    dates, first = ruled.wide(), ruled.dates["date"][0]
    moved = ruled.dates.dropna(subset="change_reason")["date"].nunique()
    in_month = dates["date"].map(lambda date: date.replace(day=1) <= first).sum()
    assert moved > 100
    assert seen == [
        365,
        f"{dates[NAME][40]:.0f}",
        True,
        None,
        True,
        [moved, in_month, len(ruled.months), 1],
    ]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--capacity many", "--capacity takes"),
        ("--capacity 0", "at least 1"),
        ("--capacity Twin=4", "no product column"),
        ("--as-of 1/2/2026", "must be a date"),
        ("--as-of 2020-01-01", "the first was made on 2026-01-01"),
        ("--days 9999", "limited to 730"),
        ("--elasticity 1.5", "must be negative"),
        ("--country Atlantis", "ISO code"),
        ("--prior mine", "prior"),
        ("--rules missing.toml", "cannot read the rules"),
        ("--store rates.csv", "cannot use rates.csv as a store"),
        ("--out .", "would overwrite"),
        ("--capacity 5 --overbook 3", "bump_cost"),
    ],
)
def test_bad_flags_are_refused(flags, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rates.csv").write_text(
        "booked_on,arrival,price\n" + "2026-01-01,2026-02-01,9\n" * 9
    )
    assert _cli.main(["calendar", "rates.csv", *flags.split()]) == 2
    assert message in capsys.readouterr().err
