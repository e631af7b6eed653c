"""What columns mean, from their names and contents: a file is read rightly, or asks."""

import datetime

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy import optimize

from jaxrm._files.flags import EXAMPLE
from jaxrm._files.products import SeveralProducts
from jaxrm._files.questions import Unclear
from jaxrm._files.reader import read_products, read_sales

CLEAN = pd.read_csv(EXAMPLE)
EXPECTED = read_sales(CLEAN).rows
BARE = CLEAN.drop(columns="stock")
TOTALS = CLEAN.groupby("season")["sales"].cumsum()
VALUES = ["period", "price", "sales", "stock"]


def same(frame, columns=VALUES, **options):
    assert_frame_equal(read_sales(frame, **options).rows[columns], EXPECTED[columns])


def answers(frame, **options):
    with pytest.raises(Unclear) as caught:
        read_sales(frame, **options)
    return [answer for question in caught.value.questions for answer in question.answers]


@pytest.mark.parametrize(
    "header",
    [
        "Saison;Verkaufstag;Stückpreis (€);Verkaufte Menge;Restbestand",
        "N° de vol;Jour;Prix unitaire TTC;Quantité vendue;Places restantes",
        "Temporada;Semana;Precio de venta;Unidades vendidas;Plazas disponibles",
        "Stagione;Giorno;Prezzo biglietto;Biglietti venduti;Posti rimasti",
        "Época;Período;Preço;Vendas;Estoque inicial",
        "Seizoen;Dag;Verkoopprijs;Aantal verkocht;Voorraad",
        "Säsong;Vecka;Pris SEK;Sålda;Kvar",
        "Sezon;Dzień;Cena;Ilość;Zapas",
        "EventId;SellingDay;AvgTicketPrice;TicketsSold;TicketsRemaining",
        "Сезон;День;Цена;Продано;Остаток",
        "Tymor;Diwrnod;Taliad;Gwerthu;Gweddill",
        "a1;b2;c3;d4;e5",
    ],
)
def test_other_headers_need_no_flag(header):
    same(CLEAN.set_axis(header.split(";"), axis=1).sample(frac=1, random_state=0))


def test_all_questions_come_at_once_and_their_answers_read_the_file():
    frame = BARE.assign(
        price=(BARE["price"] * 10 + 1000).map("{:,}".format),
        units=BARE["sales"] + 1,
        seen=BARE["sales"] * 9 + BARE["period"],
    )
    with pytest.raises(Unclear, match="3 questions") as caught:
        read_sales(frame)
    options = {"columns": {}}
    for first in (question.answers[0] for question in caught.value.questions):
        options |= first | {"columns": options["columns"] | first.get("columns", {})}
    rows = read_sales(frame, **options).rows
    assert rows["price"].equals(EXPECTED["price"] * 10 + 1000)
    assert rows["exposure"].tolist() == frame["seen"].tolist()


def test_columns_that_only_look_like_a_role_are_not_read():
    others = {"competitor price": 9.5, "unit cost": 4, "forecast sales": 2, "max price": 200}
    same(CLEAN.assign(**others, cumulative_sales=TOTALS, revenue=CLEAN["sales"] * CLEAN["price"]))
    for name, values in (("rival price", CLEAN["price"]), ("weight", CLEAN["season"] % 7 + 1)):
        assert answers(CLEAN.drop(columns="price").assign(**{name: values})) == [
            {"columns": {"price": name}}
        ]
    assert {"columns": {"price": "promo price"}} in answers(BARE.assign(**{"promo price": 50}))


def test_price_follows_from_revenue_and_units():
    frame = BARE.assign(takings=BARE["price"] * BARE["sales"]).drop(columns="price")
    rows = read_sales(frame, missing_price=1).rows
    assert rows["price"].equals(EXPECTED["price"].where(EXPECTED["sales"] > 0, 1))


def test_a_price_that_grows_with_the_units_is_a_total():
    sold = BARE[BARE["sales"] > 0]
    totals = sold.assign(price=sold["price"] * sold["sales"])
    (total, _) = answers(totals, missing_rows="unknown")
    rows = read_sales(totals, missing_rows="unknown", **total).rows
    assert rows["price"].tolist() == sold["price"].tolist()


def test_a_mistyped_period_is_named():
    frame = CLEAN.assign(period=CLEAN["period"].mask(CLEAN.index == 29, 300)).drop(columns="stock")
    with pytest.raises(Unclear, match="index '29' is 270 periods"):
        read_sales(frame)


def test_stock_at_the_end_and_a_capacity():
    same(CLEAN.assign(stock=CLEAN["stock"] - CLEAN["sales"]))
    same(CLEAN.assign(stock=60))
    same(BARE.assign(Capacity=60))
    same(BARE.assign(seats=60, total_sold=TOTALS))
    same(BARE.assign(closing_stock=60 - TOTALS, opening_stock=CLEAN["stock"]))
    assert {"columns": {"stock": "xq"}} in answers(BARE.assign(xq=60))
    assert answers(CLEAN.assign(stock="plenty")) == [{"columns": {"stock": None}}]


def test_a_flag_for_sell_outs_gives_their_stock():
    rows = read_sales(BARE.assign(ausverkauft=EXPECTED["sold_out"].map({True: "ja"}))).rows
    ran_out = EXPECTED.groupby("season")["sold_out"].transform("any")
    assert_frame_equal(rows, EXPECTED.assign(stock=EXPECTED["stock"].where(ran_out)))


def test_periods_that_count_down_or_from_zero():
    same(CLEAN.assign(period=30 - CLEAN["period"]).rename(columns={"period": "day"}))
    same(CLEAN.assign(period=CLEAN["period"] - 1))
    same(CLEAN.assign(period="Day " + CLEAN["period"].astype(str)))
    same(CLEAN.assign(period=CLEAN["period"] - 30).rename(columns={"period": "days out"}))
    down = {"columns": {"days_to_go": "period"}}
    assert down in answers(CLEAN.assign(period=31 - CLEAN["period"]))
    assert down in answers(BARE.assign(period=30 - CLEAN["period"]))


@pytest.mark.parametrize("name", ["sales", "Rooms on the books", "kumulierter Absatz"])
def test_running_totals(name):
    totals = BARE.drop(columns="sales").assign(**{name: TOTALS})
    same(totals, VALUES[:3])
    same(totals.assign(capacity=60))
    same(totals.assign(left=60 - TOTALS))
    zero = {"missing_rows": "zero", "missing_price": 1}
    same(totals[CLEAN["sales"] > 0].assign(capacity=60), ["period", "sales"], **zero)
    assert read_sales(totals, sales_are="period").rows["sales"].equals(TOTALS)


def test_snapshots_with_cancellations_and_earlier_bookings():
    days = pd.DataFrame(
        {"days left": range(5, -1, -1), "rate": 90, "OTB": [40, 43, 42, 46, 46, 50]}
    )
    frame = pd.concat([days.assign(date=f"2026-03-{day}") for day in (13, 14)])
    rows = read_sales(frame).rows
    assert rows["season"].unique().tolist() == ["2026-03-13", "2026-03-14"]
    assert rows[["period", "sales"]][:5].to_numpy().T.tolist() == [[2, 3, 4, 5, 6], [3, 0, 4, 0, 4]]


@pytest.mark.parametrize("seed", range(12))
def test_sales_that_rise_are_never_taken_for_totals(seed):
    mean = np.geomspace(3, [10, 100, 1000][seed % 3], 30)[BARE["period"] - 1]
    frame = BARE.assign(sales=np.random.default_rng(seed).poisson(mean))
    assert read_sales(frame).rows["sales"].equals(frame["sales"])


def test_weeks_of_the_calendar():
    weeks = CLEAN[CLEAN["period"] <= 10]
    for shift in (26, 202_600, 10 * weeks["season"]):
        rows = read_sales(weeks.assign(period=weeks["period"] + shift)).rows
        assert_frame_equal(rows, read_sales(weeks).rows)
    over_new_year = read_sales(weeks.assign(period=(weeks["period"] + 46) % 52 + 1))
    assert (over_new_year.axis.first_period, over_new_year.rows.equals(rows)) == (48, True)
    later = CLEAN.assign(period=CLEAN["period"] + 4)
    assert answers(later) == [{"first_period": 5}, {"first_period": 1}]
    same(later, first_period="5")
    same(later, axis=read_sales(later, first_period=5).axis)


@pytest.mark.parametrize("names", ["Nov Dec Jan Feb", "novembre décembre janvier février"])
def test_months_by_name_are_dated_as_in_iso(names):
    first = CLEAN[CLEAN["season"] <= 4]
    iso, named = (
        read_sales(first.assign(season=np.take(each.split(), first["season"] - 1))[::-1])
        for each in ("2025-11 2025-12 2026-01 2026-02", names)
    )
    assert_frame_equal(named.rows[VALUES], iso.rows[VALUES])
    assert (
        np.diff(list(named.dates.values())).tolist() == np.diff(list(iso.dates.values())).tolist()
    )
    assert named.date_of("March") - max(named.dates.values()) == datetime.timedelta(28)


def test_other_names_give_no_dates_and_a_year_tells_seasons_apart():
    assert not read_sales(CLEAN.assign(season="F" + CLEAN["season"].astype(str))).dates
    first = CLEAN[CLEAN["season"] <= 4]
    frame = first.assign(season=np.take(["Dec", "Jun"], first["season"] % 2))
    history = read_sales(frame.assign(Jahr=2024 + (first["season"] - 1) // 2))
    assert list(history.dates) == ["Jun 2024", "Dec 2024", "Jun 2025", "Dec 2025"]


def test_seasons_from_dates_alone():
    end = pd.Timestamp("2026-01-01") + pd.to_timedelta(CLEAN["season"] * 3, "D")
    sold = end - pd.to_timedelta(30 - CLEAN["period"], "D")
    amounts = CLEAN[VALUES[1:]]
    same(amounts.assign(gadael=end, prynu=sold))
    same(amounts.assign(booked=sold, lead_time=30 - CLEAN["period"]))
    whole = CLEAN.groupby("season")["period"].transform("max") == 30
    by_season = amounts.assign(season=CLEAN["season"], date=sold)
    assert read_sales(by_season[whole]).rows["period"].tolist() == CLEAN["period"][whole].tolist()
    assert {"season_length": "week"} in answers(by_season)


def test_each_night_of_a_hotel_is_a_season():
    booked = [7, 12, 9, 12, 5, 8, 11]
    frame = pd.DataFrame(
        {"date": pd.date_range("2026-03-02", periods=7), "ADR": 90, "sold": booked}
    )
    rows = read_sales(frame.assign(available=12 - frame["sold"])).rows
    assert (rows["season"].nunique(), set(rows["stock"])) == (7, {12})
    assert rows["sold_out"].tolist() == [each == 12 for each in booked]


def test_gaps_beside_a_stray_zero_are_asked_about():
    zeros = BARE.index[BARE["sales"] == 0]
    for frame in (BARE, CLEAN):
        assert {"missing_rows": "unknown"} in answers(frame.drop(index=zeros[1:]))
    assert {"missing_rows": "unknown"} in answers(CLEAN.drop(index=zeros[::2]))
    assert (
        len(read_sales(BARE.assign(sales=BARE["sales"] + 50).drop(index=3)).rows) == len(BARE) - 1
    )


def test_offers_made_are_an_exposure():
    offers = BARE["price"] * 10
    assert read_sales(BARE.assign(Angebote=offers)).rows["exposure"].tolist() == offers.tolist()
    for name in ("visitors", "kiajanlott"):
        assert {"columns": {"exposure": name}} in answers(BARE.assign(**{name: offers}))
    assert (
        "exposure"
        not in read_sales(BARE.assign(x=offers), columns={"exposure": None, "stock": ""}).rows
    )


def test_single_offers_are_grouped_by_what_went_with_the_price():
    rng = np.random.default_rng(0)
    tier = rng.integers(3, size=20_000)
    rate = 4 + 2 * tier + rng.integers(6, size=len(tier))
    taken = rng.random(len(tier)) < 0.6 / (1 + tier) * rate**-0.5
    frame = pd.DataFrame({"rate": rate, "accepted": taken * 1, "tier": np.take([*"abc"], tier)})
    history = read_sales(
        frame.assign(coin=rng.integers(2, size=len(tier)), funded=taken & (rate > 6))
    )
    rows = history.rows
    assert (history.periods, list(history.covariates), len(rows)) == (1, ["tier"], 18)
    assert (rows["exposure"].sum(), rows["sales"].sum()) == (len(frame), taken.sum())

    def score(elasticity):  # of a Poisson regression with a level for each season
        mean = rows["exposure"] * rows["price"] ** elasticity
        totals = rows.assign(mean=mean).groupby("season")[["sales", "mean"]].transform("sum")
        return np.log(rows["price"]) @ (rows["sales"] - mean * totals["sales"] / totals["mean"])

    error = (score(-0.51) - score(-0.49)) ** -0.5 * 0.02**0.5
    assert abs(optimize.brentq(score, -3, 3) + 0.5) < 3 * error
    assert answers(frame.assign(score=tier + rng.random(len(tier)))) == [{"covariates": ["score"]}]


def test_discounts():
    percent = np.resize([0, 20, 50], len(BARE))
    listed = CLEAN.assign(price=CLEAN["price"] / (1 - percent / 100), discount=percent)
    assert {"discount_is": "percent"} in answers(listed)
    same(listed, discount_is="percent")
    same(listed.assign(revenue=CLEAN["price"] * CLEAN["sales"]))
    same(CLEAN.assign(discount=percent, revenue=CLEAN["price"] * CLEAN["sales"]))


def lines(text):
    header, *rows = (line.strip().split(",") for line in text.strip().splitlines())
    return pd.DataFrame(rows, columns=header)


def test_a_shops_order_export():
    export = lines("""
        Name,Financial Status,Total,Discount Amount,Created at,Lineitem quantity,Lineitem name,Lineitem price,Lineitem sku,Lineitem discount
        #1,paid,36,4,2026-03-02 23:10:00 -0500,2,Tea,5,,0
        #1,,,,2026-03-02 23:10:00 -0500,3,Jam,10,,0
        #2,refunded,15,0,2026-03-03 09:00:00 -0500,1,Jam,10,,0
        #2,,,,2026-03-03 09:00:00 -0500,1,Tea,5,,0
        #3,partially_refunded,9,1,2026-03-03 10:00:00 -0500,2,Tea,5,,1
    """)  # noqa: E501
    with pytest.raises(SeveralProducts, match="'Jam', 'Tea'"):
        read_sales(export)
    tea = read_sales(export, where={"Lineitem name": "Tea"}).rows
    assert tea[VALUES[:3]].to_numpy().tolist() == [[1, 4.5, 2], [2, 4.5, 2]]
    assert read_products(export)["Jam"].rows["price"].tolist() == [9]


def test_ticket_sellers_exports():
    attendees = lines("""
        Order no.,Order date,Attendee no.,Event start date,Ticket quantity,Ticket price,Attendee status
        71,2026-03-13 10:00,1,2026-03-14,1,20,Attending
        71,2026-03-13 10:00,2,2026-03-14,1,20,Checked In
        72,2026-03-14 10:00,3,2026-03-14,1,30,Attending
        73,2026-03-14 11:00,4,2026-03-14,1,30,Not Attending
    """)  # noqa: E501
    positions = lines("""
        Order code,Position ID,Status,Order date,Start date,End date,Price,Tax rate
        A1,1,paid,2026-03-13,2026-03-14 19:00,2026-03-15 01:00,20,19
        A1,2,paid,2026-03-13,2026-03-14 19:00,2026-03-15 01:00,20,19
        B2,1,pending,2026-03-14,2026-03-14 19:00,2026-03-15 01:00,30,19
        C3,1,expired,2026-03-14,2026-03-14 19:00,2026-03-15 01:00,30,19
        D4,1,paid,2026-03-14,2026-03-14 19:00,2026-03-15 01:00,0,19
    """)
    twice = pd.concat([attendees] * 2)
    assert answers(twice) == [{"repeated_rows": "sum"}, {"repeated_rows": "once"}]
    for export, rule in ((attendees, None), (positions, None), (twice, "once")):
        rows = read_sales(export, repeated_rows=rule).rows.iloc[:, :4].to_numpy().tolist()
        assert rows == [["2026-03-14", 1, 20, 2], ["2026-03-14", 2, 30, 1]]
    odd = positions.replace("expired", "Q")
    assert answers(odd)[0] == {"where": {"Status": ["paid", "pending", "Q"]}}
    assert {"where": {"Currency": "EUR"}} in answers(attendees.assign(Currency=["EUR", "GBP"] * 2))


def test_products_share_their_axis_and_seasons():
    by_days = CLEAN.assign(days_left=30 - CLEAN["period"]).drop(columns="period")
    late = by_days[by_days["days_left"] < 20]
    both = pd.concat([by_days.assign(cabin="economy"), late.assign(cabin="first")])
    histories = read_products(both)
    assert_frame_equal(histories["economy"].rows, EXPECTED)
    assert_frame_equal(
        histories["first"].rows, EXPECTED.query("period > 10").reset_index(drop=True)
    )
    assert list(read_products(CLEAN)) == [""]
    same(CLEAN.rename(columns={"season": "SKU", "period": "Fiscal week"}))


LEFT = CLEAN["period"].max() - CLEAN["period"]
PAID = CLEAN["price"] * CLEAN["sales"]
UNTIMED = BARE.drop(columns="period")


@pytest.mark.parametrize(
    "frame",
    [
        UNTIMED.assign(Day=LEFT.map("D-{}".format)),
        UNTIMED.assign(Day=-LEFT),
        BARE.assign(sales=BARE["sales"].map("{} pcs".format)),
        BARE.rename(columns={"season": "Departure"}),
    ],
    ids=["D-3", "-3", "3 pcs", "a departure's code"],
)
def test_cells_written_for_people(frame):
    same(frame, VALUES[:3])


@pytest.mark.parametrize(
    ("frame", "answer"),
    [
        (BARE.assign(price=200, Now=BARE["price"]), {"price": "Now"}),
        (BARE.assign(price=200, Revenue=PAID), {"price": None, "revenue": "Revenue"}),
        (BARE.assign(price=200, **{"% off": 100 - BARE["price"] / 2}), {"discount": None}),
        (BARE.assign(sales=(PAID / 1.19).round()), {"sales": "NAME"}),
        (UNTIMED.assign(Day=LEFT + 1), {"days_to_go": "Day"}),
        (
            BARE.drop(columns="price").assign(
                sales=TOTALS + 1, Revenue=PAID.groupby(BARE["season"]).cumsum() + 99
            ),
            {"price": "NAME"},
        ),
    ],
    ids=["another price", "revenue", "% off", "money", "days run down", "running revenue"],
)
def test_a_reading_that_the_file_contradicts_is_asked_about(frame, answer):
    assert {"columns": answer} in answers(frame)
