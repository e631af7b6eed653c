"""What the calendar learns from bookings before any fit. None of it compiles."""

import datetime

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jaxrm._files.bookings.records import NEVER, as_date
from jaxrm._files.cells import Remarks
from jaxrm._pricing.calendar import backtest, occupancy
from jaxrm._pricing.calendar.by_type import type_books
from jaxrm._pricing.calendar.house import Records, study
from jaxrm._pricing.calendar.inputs import rate_histories
from jaxrm._pricing.calendar.months import months
from jaxrm._pricing.calendar.rules_file import read_rules


def day(text):
    return datetime.date.fromisoformat(text).toordinal()


AS_OF = day("2025-06-30")
RATIOS = {"Double": 1.0, "Junior": 1.5, "Suite": 1.6}


def bookings(seed=0, daily=4, years=3, cancel=0.0):
    """A small house whose rate is 100 in winter and 200 in summer, with noisy prices."""
    rng = np.random.default_rng(seed)
    dates = np.arange(AS_OF - 365 * years, AS_OF + 365)
    arrival = dates.repeat(rng.poisson(daily * np.exp(0.3 * summer(dates))))
    count = len(arrival)
    product, lead = rng.choice(list(RATIOS), count, p=[0.8, 0.15, 0.05]), rng.geometric(0.02, count)
    price = list_rate(arrival) * pd.Series(product).map(RATIOS) * rng.lognormal(0, 0.1, count)
    gone = arrival - lead + rng.geometric(max(cancel, 1e-9), count)
    rows = pd.DataFrame(
        {
            "product": product,
            "booked_on": arrival - lead,
            "arrival": arrival,
            "nights": rng.integers(1, 4, count),
            "price": price.round(),
            "quantity": 1,
            "cancelled_on": np.where(gone <= np.minimum(arrival, AS_OF), gone, NEVER),
        }
    )
    return rows[rows["booked_on"] <= AS_OF]


def summer(days):
    return np.cos(2 * np.pi * (days - day("2025-07-20")) / 365.25)


def list_rate(days):
    return 100 * 2 ** ((1 + summer(days)) / 2)


def plus(rows, count=1, **columns):
    row = {"product": "Double", "nights": 2, "quantity": 1, "cancelled_on": NEVER} | columns
    return pd.concat([rows, *[pd.DataFrame([row])] * count], ignore_index=True)


def studied(rows, capacity=30, rules=None, country=None, remarks=None, **records):
    known = Records(rows, AS_OF, **records)
    return study(known, capacity, read_rules(rules), country, 365, remarks or Remarks())


def on(house, values, *dates):
    return values[[day(each) - house.nights.first for each in dates]]


def staying(rows, night):
    return (rows["arrival"] <= night) & (night < rows["arrival"] + rows["nights"])


def nights_between(rows, first, last):
    """The stays that touch any year's dates from `first` to `last`, as month and day."""
    ends = (rows["arrival"] + (rows["nights"] - 1).clip(upper=step) for step in range(3))
    dates = [each.map(lambda night: f"{as_date(night):%m-%d}") for each in ends]
    inside = [
        ((x >= first) & (x <= last)) if first <= last else (x >= first) | (x <= last) for x in dates
    ]
    return np.any(inside, axis=0)


@pytest.fixture(scope="module")
def plain():
    return studied(bookings())


def test_rooms_are_counted_on_every_night_and_lead_time():
    rows = bookings(1, years=1, cancel=0.01).assign(quantity=lambda x: 1 + x["arrival"] % 3)
    house = studied(rows, 80)
    for night, lead in np.random.default_rng(0).integers(0, (500, 90), (40, 2)):
        date = house.nights.first + night
        held = (rows["booked_on"] <= date - lead) & (rows["cancelled_on"] > date - lead)
        assert house.books.held[night, lead] == rows["quantity"][held & staying(rows, date)].sum()


def test_the_usual_rate_and_the_supplements_are_found(plain):
    errors = np.log(plain.usual / list_rate(plain.nights.days))[plain.nights.coming]
    assert np.abs(errors).mean() < 0.03
    assert plain.types.names[plain.types.base] == "Double"
    np.testing.assert_allclose(plain.types.scale, list(RATIOS.values()), rtol=0.03)
    assert (plain.charged.premium > 0.05).mean() < 0.02
    assert not plain.coverage.shut.any()


@pytest.mark.parametrize(
    "odd",
    [
        {"count": 6, "price": 700},
        {"count": 3, "price": 450},
        {"price": 11_000},
        {"price": 1.1},
        {"price": 190, "cancelled_on": AS_OF - 1},
    ],
    ids=["group", "party", "typo", "low typo", "cancelled"],
)
def test_an_odd_booking_does_not_set_a_rate(odd):
    rows = bookings(2, daily=0.7, years=1)
    odd = plus(rows, **{"booked_on": AS_OF - 9, "arrival": day("2025-11-20")} | odd)
    before, after = studied(rows), studied(odd)
    np.testing.assert_allclose(after.usual, before.usual, rtol=0.02)


def test_dates_that_are_dear_every_year_stay_dear_and_one_year_is_not_enough():
    rows = bookings(3)
    new_year = nights_between(rows, "12-31", "12-31")
    concert = staying(rows, day("2024-10-12"))
    house = studied(rows.assign(price=rows["price"] * (1 + 0.8 * (new_year | concert))))
    eve, weeks_before, concert = on(house, house.usual, "2025-12-31", "2025-12-10", "2025-10-12")
    assert eve == pytest.approx(1.8 * list_rate(day("2025-12-31")), rel=0.1)
    assert weeks_before == pytest.approx(list_rate(day("2025-12-10")), rel=0.06)
    assert concert == pytest.approx(list_rate(day("2025-10-12")), rel=0.12)


def test_a_holiday_that_moves_is_followed():
    rows = bookings(4)
    easter = np.any([staying(rows, day(x)) for x in ("2023-04-09", "2024-03-31", "2025-04-20")], 0)
    rows = rows.assign(price=rows["price"] * (1 + 0.6 * easter))
    known, unknown = (studied(rows, country=each) for each in ("it", None))
    lifts = [
        on(x, x.usual, "2026-04-05")[0] / list_rate(day("2026-04-05")) for x in (known, unknown)
    ]
    assert lifts == pytest.approx([1.6, 1], rel=0.12)
    with pytest.raises(ValueError, match="ISO code"):
        studied(rows, country="XX")


def test_a_regular_closure_is_found_and_gives_way_to_bookings_and_rules():
    rows = bookings(5)
    rows = rows[~nights_between(rows, "11-05", "03-20")]
    dates = "2025-10-25", "2025-11-10", "2025-12-31", "2026-03-15", "2026-04-01"
    house = studied(rows)
    assert on(house, house.coverage.shut, *dates).tolist() == [False, True, True, True, False]
    booked = plus(rows, booked_on=AS_OF, arrival=day("2025-12-31"), price=150)
    house = studied(booked, rules={"open": {"from": "2026-03-10", "to": "2026-03-31"}})
    assert on(house, house.coverage.shut, *dates).tolist() == [False, True, False, False, False]


def test_works_in_one_year_are_no_regular_closure_and_a_weekly_one_is():
    rows = bookings(6)
    house = studied(rows[~rows["arrival"].between(day("2025-01-01"), day("2025-03-31"))])
    assert on(house, house.coverage.shut, "2025-02-10", "2026-02-10").tolist() == [True, False]
    house = studied(rows[(rows["arrival"] - 1) % 7 > 0].assign(nights=1))
    shut = house.nights.days[house.nights.coming][house.coverage.shut[house.nights.coming]]
    assert (len(shut), {as_date(each).weekday() for each in shut}) == (52, {0})


def test_retired_and_blank_types_take_rooms_and_need_no_capacity():
    rows = bookings(7)
    old = (rows["arrival"] < AS_OF - 500) & (rows["arrival"] % 4 == 0)
    rows["product"] = np.where(old, "Single", np.where(rows["booked_on"] % 50, rows["product"], ""))
    house = studied(rows, {"double": 20, "Junior": 5, "Suite": 3})
    assert (house.types.names, house.types.rooms) == (list(RATIOS), 28)
    booked = type_books(house, occupancy.Occupancy(*np.zeros((3, 365)))).booked.sum(axis=1)
    assert booked.tolist() == [staying(rows, AS_OF + 1 + n).sum() for n in range(365)]


def test_one_capacity_is_the_houses_and_gives_no_type_rooms_it_has_not_shown(plain):
    suites = bookings().query("product == 'Suite'")
    most = max(staying(suites, night).sum() for night in suites["arrival"])
    assert (plain.types.rooms, plain.types.capacity[2]) == (30, most)


def test_one_overbooked_night_does_not_make_the_capacity_each_types():
    night = {"booked_on": AS_OF - 30, "arrival": AS_OF + 9, "price": 150}
    rows = plus(plus(bookings(), 7, product="Junior", **night), 21, product="", **night)
    house = studied(rows)
    booked = type_books(house, occupancy.Occupancy(*np.zeros((3, 365)))).booked
    assert booked.sum(axis=1).max() > 1.1 * house.types.rooms == 1.1 * 30
    assert (booked <= house.types.capacity).all()
    alike = rows.assign(product=np.resize(list(RATIOS), len(rows)))
    assert studied(alike, 14).types.capacity.tolist() == [14, 14, 14]


def test_stated_supplements_and_anchor_are_obeyed():
    anchor = pd.DataFrame(
        {
            "product": ["Double", "Junior"],
            "date": AS_OF + np.array([1, 2]),
            "start": 0,
            "price": 300,
        }
    )
    house = studied(
        bookings(), rules={"supplements": {"junior": 40, "Suite": "90%"}}, anchor=anchor
    )
    rates = house.types.rates(house.usual[house.nights.coming])
    np.testing.assert_allclose(rates[:2], [[300, 340, 570], [260, 300, 494]])
    assert rates[2, 0] == pytest.approx(list_rate(AS_OF + 3), rel=0.06)


def test_cancellation_is_learnt_from_the_bookings_that_were_held():
    rows = bookings(8, cancel=0.004)
    slips = rows.sample(frac=1.0, random_state=0).assign(cancelled_on=lambda x: x["booked_on"])
    house = studied(pd.concat([rows, slips], ignore_index=True))
    for lead in (7, 30, 90):
        expected, held = 0.996 ** (lead - 0.7), house.books.held[:, lead].sum() / 2
        assert abs(house.books.survival[lead] - expected) < 3 * np.sqrt((1 - expected) / held)


def test_months_agree_with_a_plain_count(plain):
    rows, july = bookings(), months(plain, np.zeros(365), 365).iloc[0]
    for suffix, first, known in (
        ("", "2025-07-01", AS_OF),
        ("_by_now_last_year", "2024-07-01", AS_OF - 365),
    ):
        then = rows[rows["booked_on"] <= known]
        paid = np.concatenate([then["price"][staying(then, day(first) + n)] for n in range(31)])
        figures = [
            july[name + suffix] for name in ("occupancy", "average_rate", "revenue_per_room")
        ]
        assert figures == pytest.approx([len(paid) / 930, paid.mean(), paid.sum() / 930], rel=2e-3)


def test_the_types_forecasts_add_up_to_the_houses(plain):
    whole = occupancy.forecast(plain.books, plain.nights, 30)
    found = type_books(plain, whole)
    np.testing.assert_allclose(found.forecast.sum(axis=1), whole.median, atol=0.16)
    assert (found.low <= found.forecast).all()
    assert (found.forecast <= found.high).all()


def test_a_forecast_of_some_nights_is_that_of_all(plain):
    whole = np.array(occupancy.forecast(plain.books, plain.nights, 30))
    some = occupancy.forecast(plain.books, plain.nights, 30, backtest.LEADS)
    np.testing.assert_allclose(some, whole[:, backtest.LEADS - 1])


def test_the_forecast_is_no_worse_than_pickup_and_its_intervals_cover():
    rows = bookings(9, daily=10, years=2, cancel=0.004)
    errors = backtest.forecast_errors(rows, AS_OF, 60, lambda days: (days < 0, days < 0), 150)
    means = errors.mean()
    assert means["calendar"] < min(means["recent_pickup"], means["past_years_pickup"]) * 1.05
    covered, count = round(errors["covered"] @ errors["forecasts"]), errors["forecasts"].sum()
    assert stats.binomtest(covered, count, 0.8).pvalue > 1e-3


def test_a_backtest_compares_its_forecasts_on_the_same_nights():
    """Past years' pickup exists only for the later mornings of a short file."""
    rows = bookings(9, years=2).query("arrival > @AS_OF - 450")
    whole, late = (
        backtest.forecast_errors(rows, AS_OF, 30, lambda days: (days < 0, days < 0), span)
        for span in (365, 90)
    )
    assert whole["past_years_pickup"].isna().all()
    assert late["past_years_pickup"].notna().all()


def test_an_export_that_stops_early_is_noticed():
    rows, remarks = bookings(), Remarks()
    house = studied(rows[rows["arrival"] <= AS_OF + 20], remarks=remarks)
    assert house.nights.days[house.coverage.cut_off][0] == AS_OF + 21
    assert "seems to stop" in remarks.warnings[0]


def test_a_rate_that_held_all_along_beats_the_store():
    columns = ["product", "date", "start", "price"]
    given = pd.DataFrame([["", 9, 0, 80.0]], columns=columns)
    stored = pd.DataFrame([["", 9, 5, 60.0], ["", 10, 5, 70.0]], columns=columns)
    assert rate_histories(given, stored, [""])[0]["price"].tolist() == [80, 70]
