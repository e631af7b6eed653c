"""Booking exports as systems write them, and stays counted on their nights."""

import datetime
import gzip

import numpy as np
import pandas as pd
import pytest

from jaxrm._files.bookings.rates import read_rates
from jaxrm._files.bookings.reader import read_bookings
from jaxrm._files.bookings.records import NEVER, UNDATED, known_on
from jaxrm._files.cells import Remarks
from jaxrm._pricing.calendar.inputs import rate_histories
from jaxrm._pricing.calendar.nights import Nights, coverage, rooms


def day(text):
    return datetime.date.fromisoformat(text).toordinal()


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (path := tmp_path / "export.csv.gz").write_bytes(gzip.compress(text.encode()))
        return read_bookings(path, Remarks(), **options)

    return read


# Each has a live booking made on 14 March for 20 May, and one cancelled on 2 April.
SYSTEMS = {
    "booking.com": (
        "Book number,Check-in,Check-out,Booked on,Status,Rooms,Price,Unit type,Duration (nights),"
        "Cancellation date\n"
        '11,2026-05-20,2026-05-23,2026-03-14 09:10:11,ok,2,"4,500 PHP",Twin,3,\n'
        '12,2026-05-21,2026-05-22,2026-03-15 23:00:00,cancelled_by_guest,1,"1,200.50 PHP",Twin,1,'
        "2026-04-02 10:00:00\n",
        ("11", "Twin", 3, 750, 2, day("2026-04-02")),
    ),
    "cloudbeds": (
        "Reservation Number,Reservation Date,Check in Date,Check out Date,Nights,Room Type,"
        "Accommodation Total,Grand Total,Status\n"
        "A1,14/03/2026,20/05/2026,22/05/2026,2,Dorm,90,120,Confirmed\n"
        "A2,15/03/2026,20/05/2026,22/05/2026,2,Dorm,90,120,Cancelled\n",
        ("A1", "Dorm", 2, 45, 1, UNDATED),
    ),
    "mews": (
        "Identifier;Created;Arrival;Departure;Count (nights);Requested category;"
        "Average rate (nightly);Total amount;Status;Canceled\n"
        "x;14.03.2026 08:00;20.05.2026 15:00;24.05.2026 11:00;4;Suite;110,5;500;Checked in;\n"
        "y;15.03.2026 08:00;20.05.2026 15:00;24.05.2026 11:00;4;Suite;99;396;Canceled;02.04.2026\n",
        ("x", "Suite", 4, 110.5, 1, day("2026-04-02")),
    ),
    "opera": (
        "RESV_NAME_ID,INSERT_DATE,BEGIN_DATE,END_DATE,SHARE_AMOUNT,RESV_STATUS\n"
        "7,14-MAR-26,20-MAY-26,22-MAY-26,130,RESERVED\n"
        "8,14-MAR-26,21-MAY-26,22-MAY-26,130,NO SHOW\n",
        ("7", "", 2, 130, 1, day("2026-05-21")),
    ),
    "pretix": (
        "Order code,Position ID,Status,Order date,Order time,Date,Start date,End date,Product,"
        "Variation,Price\n"
        "AB,1,paid,2026-03-14,10:00:00,Gala,2026-05-20 19:00:00,2026-05-20 22:00:00,Seat,Front,23\n"
        "AB,2,canceled,2026-03-14,10:00:00,Gala,2026-05-20 19:00:00,2026-05-20 22:00:00,Seat,,23\n",
        ("AB-1", "Seat Front", 1, 23, 1, UNDATED),
    ),
    "eventbrite": (
        "Order #,Order Date,Quantity,Ticket Type,Total Paid,Fees Paid,Attendee Status\n"
        "5,2026-03-14 10:00:00-07:00,2,General,54.00,4.00,Attending\n"
        "6,2026-03-15 10:00:00-07:00,1,General,27.00,2.00,Not Attending\n",
        ("5", "General", 1, 25, 2, UNDATED),
    ),
    "shopify": (
        "Name,Financial Status,Created at,Lineitem quantity,Lineitem price,Lineitem sku,"
        "Cancelled at,Lineitem discount\n"
        "#1,paid,2026-03-14 23:30:00 -0500,4,10.00,MUG,,8.00\n"
        "#2,paid,2026-03-15 10:00:00 -0500,1,10.00,MUG,2026-04-02 09:00:00 -0500,0\n"
        "#2,,,1,5.00,PEN,,0\n",
        ("#1", "MUG", 1, 8, 4, day("2026-04-02")),
    ),
}


@pytest.mark.parametrize("system", SYSTEMS)
def test_known_exports_need_no_columns(read, system):
    text, (*first, cancelled_on) = SYSTEMS[system]
    dated = {"event_date": "2026-05-20"} if system in ("eventbrite", "shopify") else {}
    rows = read(text, **dated)
    assert rows.loc[0, ["id", "product", "nights", "price", "quantity"]].tolist() == first
    assert rows.loc[0, ["booked_on", "arrival"]].tolist() == [day("2026-03-14"), day("2026-05-20")]
    assert rows["cancelled_on"].iloc[[0, -1]].tolist() == [NEVER, cancelled_on]


@pytest.mark.parametrize("parts", ["y+m+d", "d+m+y", "m+d+y"])
def test_columns_are_joined_added_and_filtered(read, parts):
    rows = read(
        "site,y,m,d,a,b,ahead,eur,state,when\nA,2026,July,4,1,2,10,80,Gone home,2026-07-07\n"
        "B,2026,July,5,1,0,3,80,Canceled,2026-07-03\nA,2026,Mai,6,0,1,0,0,No-Show,2026-05-06\n",
        columns={"arrival": parts, "nights": "a+b", "lead_time": "ahead", "price": "eur"}
        | {"status": "state", "status_date": "when"},
        where={"site": "A"},
    )
    assert rows[["booked_on", "arrival", "nights", "cancelled_on"]].to_numpy().tolist() == [
        [day("2026-06-24"), day("2026-07-04"), 3, NEVER],
        [day("2026-05-06"), day("2026-05-06"), 1, day("2026-05-06")],
    ]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("booked_on,price\n2026-01-01,5", {}, "date of arrival.*event_date="),
        ("arrival,price\n2026-01-01,5", {}, "the date booked"),
        ("arrival,lead_time,cost\n2026-01-01,5,7", {}, "the price.*'cost'"),
        ("arrival,lead_time,price\n2026-01-01,1.5,7", {}, "line 2: '1.5' cannot be lead_time"),
        ("arrival,departure,lead_time,price\n2026-01-05,2026-01-04,1,7", {}, "before the arrival"),
        ("arrival,lead_time,price\n2026-01-01,1,7", {"columns": {"price": "x"}}, "price=x"),
        ("arrival,lead_time,price\n2026-01-01,1,7", {"columns": {"cost": "x"}}, "unknown role"),
        ("y,m,d,lead_time,price\n2026,2,30,1,7", {"columns": {"arrival": "y+m+d"}}, "not a date"),
    ],
)
def test_bad_exports_are_refused_by_name(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


def test_doubtful_statuses_are_named():
    def cancelled(statuses, **more):
        table = {"arrival": "2026-02-01", "lead_time": 9, "price": 5, "status": statuses, **more}
        return read_bookings(pd.DataFrame(table), remarks)["cancelled_on"].ne(NEVER).tolist()

    remarks = Remarks()
    assert cancelled(["p", "c", "r"]) == cancelled(["ok", "CX", "Rejected"]) == [False, True, True]
    assert cancelled(["Weg", "Cancelled"], cancelled_on="2026-01-30") == [False, True]
    assert "taken as live: 'Weg'" in remarks.notes[-1]
    assert "despite a cancellation date" in remarks.warnings[-1]


def test_undated_cancellations_are_owned_up_to_when_looking_back():
    bookings, remarks = random_bookings(0), Remarks()
    known_on(bookings.replace({"cancelled_on": {NEVER: UNDATED}}), 740_020, remarks)
    assert "may still have been live" in remarks.warnings[0]
    assert not any("Nothing that happened later" in note for note in remarks.notes)


def test_rates_posted_all_along_beat_the_store():
    given = read_rates(pd.DataFrame({"date": ["2026-01-02"], "price": 80}), Remarks(), None, None)
    stored = pd.concat([given, given]).assign(
        start=5, price=70.0, date=day("2026-01-02") + np.r_[:2]
    )
    assert rate_histories(given, stored, [""])[""]["price"].tolist() == [80, 70]


def test_a_rate_history_names_its_own_faults():
    table = pd.DataFrame({"Date": ["2026-01-02"], "Rate": [80], "as_of": ["2025-12-30"]})
    (row,) = read_rates(table, Remarks(), None, None).to_numpy().tolist()
    assert row == ["", day("2026-01-02"), day("2025-12-31"), 80]
    with pytest.raises(ValueError, match=r"In the rate history: .* not a positive price"):
        read_rates(table.assign(Rate=-1), Remarks(), None, None)


def random_bookings(seed, count=400, start=740_000):
    rng = np.random.default_rng(seed)
    arrival, lead = start + rng.integers(0, 90, count), rng.integers(-1, 400, count)
    gone = arrival - lead + rng.integers(0, 402, count) % (lead + 2)
    return pd.DataFrame(
        {
            "booked_on": arrival - lead,
            "arrival": arrival,
            "nights": rng.integers(0, 9, count),
            "price": rng.choice([0, 80.0, 120], count),
            "quantity": rng.integers(1, 4, count),
            "cancelled_on": np.where(rng.random(count) < 0.3, gone, NEVER),
        }
    )


@pytest.mark.parametrize("seed", range(3))
def test_rooms_held_equal_a_count_one_by_one(seed):
    as_of = 740_050
    stays = known_on(random_bookings(seed), as_of, Remarks())
    nights = Nights.around(stays, as_of, 365, 1)
    held = np.subtract(*rooms(stays, nights))
    for night, lead in np.random.default_rng(seed).integers(0, (100, 366), (40, 2)):
        date = nights.days[night]
        counted = (stays["arrival"] <= date) & (date < stays["arrival"] + stays["nights"])
        counted &= (stays["booked_on"] <= date - lead) & (date - lead < stays["cancelled_on"])
        assert held[night, lead] == stays["quantity"][counted].sum()


def test_nothing_after_the_day_is_known():
    whole, as_of, said = random_bookings(0), 740_020, (Remarks(), Remarks())
    cut = whole[whole["booked_on"] <= as_of]
    cut = cut.assign(cancelled_on=cut["cancelled_on"].where(cut["cancelled_on"] <= as_of, NEVER))
    pd.testing.assert_frame_equal(known_on(whole, as_of, said[0]), known_on(cut, as_of, said[1]))
    assert said[0] == said[1]


def test_what_an_export_does_not_cover_is_not_taken_for_no_demand():
    arrival = np.repeat(740_000 + np.r_[0:60, 90:200], 5)
    stays = pd.DataFrame({"arrival": arrival, "booked_on": arrival - np.resize([0, 90], 850)})
    stays, remarks = stays.assign(nights=1)[stays["booked_on"] <= 740_180], Remarks()
    nights = Nights.around(stays, 740_180, 365, 1)
    found = coverage(stays, nights, remarks)
    assert np.array_equal(np.flatnonzero(found.complete), np.r_[0:60, 90:200])
    assert "seems to stop" in remarks.warnings[0]
