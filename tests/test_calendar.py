"""The daily job from end to end. All fits have one shape, so they share their compiled code."""

import csv
import dataclasses
import datetime
import json
import re
import shutil
import subprocess

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import stats

from jaxrm import Pricer, Problem, _cli
from jaxrm._files.bookings.reader import read_bookings
from jaxrm._files.bookings.records import as_date, known_on
from jaxrm._files.cells import Remarks
from jaxrm._pricing.calendar import occupancy
from jaxrm._pricing.calendar.example import WINDOW, SyntheticHotel
from jaxrm._pricing.calendar.nights import Nights, rooms
from jaxrm._pricing.calendar.result import FILES

NAME = '=1+1 <b id="own">"Twin"</b>'
ELASTICITY = -2.0


@pytest.fixture(scope="module")
def hotel():
    """A hotel whose rates took random steps, with its export 20 days after `as_of`."""
    hotel, posted = SyntheticHotel(demand=0.6, elasticity=ELASTICITY, stay=1, seed=1), []
    steps = np.random.default_rng(0).choice([0.85, 1.15], (hotel.span, hotel.span // 30))
    for day in range(WINDOW + 400):
        nights = np.arange(day, day + WINDOW)
        hotel.sell(rates := np.round(hotel.list_rates[nights] * steps[nights, day // 30]))
        new = slice(None) if day % 30 == 0 else slice(-1, None)
        posted.append(np.stack([nights, np.full(WINDOW, day), rates], axis=1)[new])
    night, day, price = np.concatenate(posted).T
    dates = [pd.to_datetime(x, unit="D", origin=as_date(hotel.start)) for x in (night, day)]
    hotel.rates = pd.DataFrame({"date": dates[0], "from": dates[1], "price": price})
    hotel.bookings, hotel.as_of = hotel.export(hotel.start + WINDOW), as_date(hotel.today - 21)
    return hotel


@pytest.fixture(scope="module")
def mixed(hotel):
    """The same, but each guest's price also depends on the room and the channel."""
    mix = np.random.default_rng(0).lognormal(0, 0.2, len(hotel.bookings))
    rate = (hotel.bookings["nightly_rate"] * mix).round()
    return hotel.bookings.assign(nightly_rate=rate, room_type=NAME)


def price(hotel, bookings, **options):
    return Pricer.calendar(bookings, hotel.capacity, **{"as_of": hotel.as_of} | options)


@pytest.fixture(scope="module")
def unsure(hotel, mixed):
    return price(hotel, mixed)


def test_a_rate_history_tells_the_elasticity(hotel):
    answer = price(hotel, hotel.bookings, rates=hotel.rates, explore=False)
    low, high = answer.elasticity_interval
    assert (answer.elasticity_from, answer.warnings) == ("data", ())
    assert abs(answer.elasticity - ELASTICITY) < high - low < 1.3
    slack = answer.dates.query("bid_price < 1")  # whose best rate is half the list rate
    assert (slack["price"] / slack["usual_price"]).median() < 0.85


def test_prices_that_cannot_tell_are_said_first_and_kept_near(unsure):
    dates = unsure.dates
    assert unsure.warnings[0].startswith("The data cannot tell the effect of price")
    assert (unsure.elasticity_from, unsure.elasticity_interval) == ("default", None)
    assert (dates["price"] / dates["usual_price"]).between(0.8, 1.23).all()
    by_month = dates["price"].groupby(dates["date"].map(lambda date: date.month)).mean()
    assert by_month[8] > 1.4 * by_month[1]
    assert dates["forecast"].between(dates["forecast_low"], dates["forecast_high"]).all()


def test_a_stated_elasticity_is_obeyed_and_its_conflict_named(hotel):
    answer = price(hotel, hotel.bookings, elasticity=-0.3, explore=False)
    assert "conflicts with the data" in answer.warnings[0]
    assert (answer.dates["price"] > 1.1 * answer.dates["usual_price"]).all()


def test_a_loss_is_named_and_a_markdown_takes_no_steps(hotel, mixed):
    answer = price(hotel, mixed, days=150, terms={"unit_cost": 130, "max_rise": 0})
    assert any("does not cover the bid price" in each for each in answer.warnings)
    assert 0 < answer.dates["warnings"].map(" ".join).str.contains("loses money").mean() < 1
    assert not answer.dates["reason"].str.contains("trial step").any()


def test_beyond_the_exports_end_the_reason_claims_no_pace_or_supply(hotel, mixed):
    end = hotel.as_of + datetime.timedelta(10)
    dates = price(hotel, mixed[mixed["arrival"] <= str(end)], days=30).dates
    beyond = dates["date"] > end
    assert (dates["pace"] == "unknown").equals(beyond)
    assert dates["reason"].str.contains("the export ends before this date").equals(beyond)
    assert not dates["reason"][beyond].str.contains("booked|rooms left").any()


def test_a_pricer_refuses_to_ignore_its_own_settings(mixed):
    with pytest.raises(ValueError, match="call it on the class"):
        Pricer(Problem(prices=[1, 2], periods=2, stock=3)).calendar(mixed)


def test_the_future_changes_no_figure(hotel, mixed, unsure, tmp_path, capsys):
    cut = mixed[mixed["booked_on"] <= str(hotel.as_of)].copy()
    cut.loc[cut["cancelled_on"] > str(hotel.as_of), ["status", "cancelled_on"]] = "confirmed", ""
    cut.to_parquet(path := tmp_path / "cut.parquet")
    flags = f"--capacity {hotel.capacity} --as-of {hotel.as_of} --json"
    assert _cli.main(["calendar", str(path), *flags.split()]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed == unsure.to_dict()
    first = printed["dates"][0]
    assert first["date"] == str(hotel.as_of + datetime.timedelta(1))
    assert (
        first["booked"] == ((cut["arrival"] == first["date"]) & (cut["cancelled_on"] == "")).sum()
    )


def test_mornings_with_rules_and_a_store(hotel, mixed, unsure, tmp_path):
    days = [hotel.as_of + datetime.timedelta(n) for n in range(9)]
    store = tmp_path / "store"
    assert price(hotel, mixed, store=store).dates.equals(unsure.dates)
    rules = {
        "max_change": "2%",
        "closed": {"name": "Works", "date": days[3]},
        "override": {"name": "Gala", "date": days[4], "price": 999},
    }
    options = {"as_of": days[1], "rules": rules, "elasticity": -5, "store": store}
    second = price(hotel, mixed.tail(500), **options)
    kept, rates = store.read_bytes(), second.dates["price"].to_numpy()
    assert np.array_equal(rates[1:3], [np.nan, 999], equal_nan=True)
    assert any("'Gala' conflicts with the largest change" in each for each in second.warnings)
    change = rates[3:-1] / unsure.dates["price"].to_numpy()[4:] - 1
    assert -0.02 - 1e-9 <= change.min() <= np.median(change) < -0.01
    assert price(hotel, mixed.tail(500), **options).dates.equals(second.dates)
    assert store.read_bytes() == kept


def test_the_example_is_marked_and_replaces_no_real_rates(unsure, tmp_path):
    example = dataclasses.replace(unsure, synthetic=True)
    for _ in range(2):
        table, *_ = example.save(tmp_path)
    assert set(pd.read_csv(table)["data"]) == {"synthetic"}
    real = [path.read_bytes() for path in unsure.save(tmp_path)]
    with pytest.raises(ValueError, match="holds real rates"):
        example.save(tmp_path)
    assert [(tmp_path / name).read_bytes() for name in FILES] == real


def test_a_full_disk_changes_neither_the_files_nor_the_store(hotel, mixed, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    mixed.to_csv(tmp_path / "export.csv", index=False)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxrm._pricing.calendar.result._write_workbook", full)
    flags = f"export.csv --capacity {hotel.capacity} --as-of {hotel.as_of} --store s --out ."
    assert _cli.main(["calendar", *flags.split()]) == 2
    assert [path.name for path in tmp_path.iterdir()] == ["export.csv"]


def test_users_text_stays_text(unsure, tmp_path):
    table, workbook, page = unsure.save(tmp_path)
    with table.open(newline="", encoding="utf-8") as file:
        assert next(csv.DictReader(file))["product"] == "'" + NAME
    cell = openpyxl.load_workbook(workbook)["Rates"]["B2"]
    assert (cell.value, cell.data_type) == (NAME, "s")
    assert not re.search(r'<b id=|<script|src=|href="[^#]', page.read_text("utf-8"))


def test_the_page_in_a_browser(unsure, tmp_path):
    names = ("chromium", "chromium-browser", "google-chrome")
    if (browser := next(filter(shutil.which, names), None)) is None:
        pytest.skip("needs chromium or google-chrome on the PATH")
    unsure.save(tmp_path)
    # The page allows no script, so another page frames it, clicks a date and reports what shows.
    (tmp_path / "driver.html").write_text(
        """<iframe src="calendar.html" width=1200 height=800 onload="
        const page = this.contentDocument, days = page.querySelectorAll('a.day');
        days[40].click();
        setTimeout(() => {
          const panel = page.elementFromPoint(1100, 400).closest('aside');
          document.title = JSON.stringify([days.length, panel.querySelector('.rate').innerText,
            panel.querySelector('.held').getBBox().width > 0, page.getElementById('own'),
            page.documentElement.scrollWidth <= 1200]);
        }, 100)"></iframe>"""
    )
    flags = "--headless --no-sandbox --disable-gpu --disable-background-networking --dump-dom "
    flags += "--allow-file-access-from-files --virtual-time-budget=5000"
    command = [browser, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}"]
    done = subprocess.run(
        [*command, (tmp_path / "driver.html").as_uri()], capture_output=True, text=True, timeout=180
    )
    seen = json.loads(re.search("<title>(.*)</title>", done.stdout)[1])
    assert seen == [365, f"{unsure.dates['price'][40]:.0f}", True, None, True]


def test_forecasts_beat_pickup_and_their_intervals_cover(hotel):
    bookings = read_bookings(hotel.bookings, Remarks())
    end = hotel.today - 1
    whole = Nights.around(bookings, end, 365, 1)
    truth, errors, covered = np.subtract(*rooms(known_on(bookings, end, Remarks()), whole)), [], []
    for as_of in range(end - 240, end - 59, 60):
        nights, lead = Nights(whole.first, as_of, 365), np.arange(1, 61)
        held = np.subtract(*rooms(known_on(bookings, as_of, Remarks()), nights))
        found = occupancy.forecast(held, nights.days <= as_of, nights, hotel.capacity)
        night = nights.past + lead - 1
        like = night - 7 * (-(-lead // 7) + np.arange(8)[:, None])
        pickup = truth[night, lead] + (truth[like, 0] - truth[like, lead]).mean(axis=0)
        errors.append(np.abs([found.median[:60], pickup] - truth[night, 0]).mean(axis=1))
        covered += list((found.low[:60] <= truth[night, 0]) & (truth[night, 0] <= found.high[:60]))
    ours, theirs = np.mean(errors, axis=0)
    assert ours < 1.1 * theirs
    assert stats.binomtest(int(sum(covered)), len(covered), 0.8).pvalue > 1e-4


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
