"""What the reader knows of seasons: their names, dates and covariates, and their products."""

import argparse
import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from jaxrm._files import flags
from jaxrm._files.dates import read_date
from jaxrm._files.products import SeveralProducts
from jaxrm._files.reader import read_sales

DAYS = pd.date_range("2026-02-26", periods=6)
SALES = pd.DataFrame(
    {
        "season": DAYS.strftime("%Y-%m-%d").repeat(4),
        "period": [1, 2, 3, 4] * 6,
        "price": [80, 29.9, 60] * 8,
        "sales": [2, 0, 7, 5, 3, 1] * 4,
    }
)
CLEAN = read_sales(SALES).rows
EVENT = np.repeat([1, 0, 0, 1, 0, 0], 4)


def test_covariates_are_numbers_or_categories():
    frame = SALES.assign(
        Fair=np.where(EVENT, "Yes", "no"),
        rival=np.repeat(["€1,5", "€2", "€3"], 8),
        kind=np.repeat(["gala", "none", "Gala", "gala", "none", "no"], 4),
    ).sample(frac=1, random_state=0)
    history = read_sales(frame, covariates=["fair", "rival", "kind"])
    assert history.covariates.to_dict("list") == {
        "fair": [1, 0, 0, 1, 0, 0],
        "rival": [1.5, 1.5, 2, 2, 3, 3],
        "kind": ["gala", "none", "gala", "gala", "none", "no"],
    }
    assert history.warnings == ()
    typed = [("fair", "yes"), ("Rival", 2), ("kind", "GALA"), ("kind", "new")]
    assert [history.covariate_value(*pair) for pair in typed] == [1, 2, "gala", "new"]
    for pair in [("fair", "much"), ("fair", np.inf), ("fair", [0, 1]), ("kind", None), ("a", 1)]:
        with pytest.raises(ValueError, match=f"ovariate '{pair[0]}'"):
            history.covariate_value(*pair)


@pytest.mark.parametrize(
    ("rows", "value", "message"),
    [
        (range(4), None, "'fair' has no value in season '2026-02-26'"),
        (range(4), np.inf, "'fair', index '0': 'inf' is not a finite"),
        (range(4), "soon", "'fair', index '0': 'soon' is not a number"),
        ([2], 0, "'fair', index '2': '0' differs from '1' on index '0'"),
    ],
)
def test_a_bad_covariate_is_named(rows, value, message):
    frame = SALES.assign(fair=EVENT.astype(object))
    frame.loc[rows, "fair"] = value
    with pytest.raises(ValueError, match=message):
        read_sales(frame, covariates=["fair"])


def test_a_covariate_may_stand_once_a_season_but_must_exist():
    once = SALES.assign(fair=np.where(SALES["period"] == 1, EVENT, np.nan))
    history = read_sales(once, covariates="fair")
    assert history.covariates["fair"].tolist() == EVENT[::4].tolist()
    assert "'fair' is missing in 18 rows" in history.notes[0]
    for name, message in [("fair", r"no column 'fair'.*'period'"), ("price", "is the price")]:
        with pytest.raises(ValueError, match=message):
            read_sales(SALES, covariates=[name])


@pytest.mark.parametrize("marks", [(0, 1), ("", "x"), (False, True), ("none", "Marathon")])
@pytest.mark.parametrize("name", ["departure_date", "flight"])
def test_a_column_that_marks_events_is_no_season(name, marks):
    frame = SALES.rename(columns={"season": name}).assign(event=np.take(marks, EVENT))
    history = read_sales(frame.assign(note=range(24)))
    assert_frame_equal(history.rows, CLEAN)
    assert "'event' would do for Pricer(covariates=)" in " ".join(history.notes)


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%b %d, %Y", "%Y%m%d", "BA12 %Y-%m-%d"])
def test_seasons_named_by_dates_are_in_time_order_and_found_in_any_form(form):
    names = DAYS.strftime(form).tolist()
    history = read_sales(SALES.assign(season=np.repeat(names, 4))[::-1])
    assert history.dates == dict(zip(names, DAYS.date, strict=True))
    assert history.rows["season"].unique().tolist() == names
    for typed in ("2026-03-02", "2 March 2026", "02.03.2026", DAYS[4], DAYS[4].date()):
        assert history.find_season(typed) == names[4]
    assert history.date_of(history.find_season("20. Mai 2026")) == datetime.date(2026, 5, 20)


def test_typed_names():
    history = read_sales(SALES[:12].assign(season=np.repeat(["June", "7", "Côte d'Or"], 4)))
    typed = ["june", " JUNE. ", 7.0, "côte d’or", "july", "August"]
    found = [history.find_season(each, ["July"]) for each in typed]
    assert (found, history.dates) == (["June", "June", "7", "Côte d'Or", "July", "August"], {})
    with pytest.raises(ValueError, match="2026-05-06 or 2026-06-05"):
        read_sales(SALES).find_season("05/06/2026")
    unsettled = SALES[12:].assign(season=DAYS[3:].strftime("%d/%m/%Y").repeat(4))
    with pytest.raises(ValueError, match="date_order='dmy'"):
        read_sales(unsettled)
    assert list(read_sales(unsettled, date_order="dmy").dates.values()) == list(DAYS[3:].date)


@pytest.mark.parametrize(
    "text",
    [
        *(
            "So., 01. Mär 2026",
            "1. März 2026 um 14:30 Uhr",
            "1-Mrz-26",
            "dim. 1er mars 2026 à 9h05",
        ),
        *("domingo, 1 de marzo de 2026", "1 de março de 2026", "1 mrt. 2026", "1 marca 2026 r."),
        *("1. března 2026", "1 марта 2026 г.", "2026. márc. 1.", "1 Μαρ 2026", "1 مارس ٢٠٢٦"),
        *(
            "2026年3月1日(日)",
            "2026년 3월 1일",
            "1 मार्च 2026",
            "March 1st, 2026 9am",
            46081.99999999,
        ),
    ],
)
def test_dates_in_other_languages(text):
    assert set(read_date(text)) == {datetime.date(2026, 3, 1).toordinal()}


def test_what_arithmetic_and_pandas_leave():
    wobble = 1 + np.resize([0, 2e-16, -2e-16, 1e-14, 0], 24)
    days = pd.to_timedelta(4 - SALES["period"], "D")
    for frame in (
        SALES.assign(price=SALES["price"] * wobble, sales=SALES["sales"] * wobble - 1e-15),
        SALES.astype({"price": "Float32"}),
        SALES.astype({"price": "float32"}).astype({"price": float}),
        SALES.drop(columns="period").assign(days_to_go=days),
        SALES.drop(columns="period").assign(days_to_go=days.astype(str)),
        SALES.assign(season=SALES["season"].where(SALES["period"] == 1)),
    ):
        assert_frame_equal(read_sales(frame).rows, CLEAN, check_exact=True)
    thirds = SALES.assign(price=np.nextafter(100 / 3, [0, 99] * 12))
    assert read_sales(thirds).rows["price"].nunique() == 1
    renamed = SALES.assign(departure=SALES["season"], season="high")
    assert_frame_equal(read_sales(renamed, columns={"season": ""}).rows, CLEAN)


def test_a_message_lists_every_real_header(tmp_path):
    names = [f"c{letter}" for letter in "abcdefghijklmnopqrst"]
    pd.DataFrame(np.ones((3, 20)), columns=names).to_csv(tmp_path / "wide.csv")
    with pytest.raises(ValueError, match=", ".join(map(repr, names))):
        read_sales(tmp_path / "wide.csv")


def test_money_without_a_label():
    money = SALES.assign(sales=SALES["sales"] * SALES["price"])
    assert_frame_equal(read_sales(money).rows, CLEAN)
    assert_frame_equal(read_sales(money, columns={"revenue": "sales"}).rows, CLEAN)


@pytest.mark.parametrize("column", ["room_type", "Zimmer"])
@pytest.mark.parametrize("markup", [1, 2])
def test_several_products(column, markup):
    suite = SALES.assign(price=SALES["price"] * markup, **{column: "suite"})
    both = pd.concat([SALES.assign(**{column: "double"}), suite]).assign(booking=range(48))
    with pytest.raises(SeveralProducts, match=f"where={{'{column}'") as caught:
        read_sales(both)
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (copy.column, copy.values) == (column, ("double", "suite"))
    parser = argparse.ArgumentParser()
    flags.add_reader_flags(parser)
    options = flags.reader_options(parser.parse_args(["--where", f"{column}=Double"]))
    assert_frame_equal(read_sales(both, **options).rows, CLEAN)
    assert read_sales(both, repeated_rows="sum").rows["sales"].equals(2 * CLEAN["sales"])
    with pytest.raises(ValueError, match=r"No row has 'twin'.*'double', 'suite'"):
        read_sales(both, where={column: "twin"})


def test_a_shops_file_is_cut_into_weeks_or_months():
    # A Friday, the Sunday after it, and a Tuesday more than two weeks on.
    dates = ["2026-02-27", "2026-03-01", "2026-03-01", "2026-03-17"]
    tea = pd.DataFrame({"date": dates, "item": "tea", "price": [3, 4, 4, 5], "qty": [1, 2, 1, 4]})
    shop = pd.concat([tea, tea.assign(item="jam", price=9)])
    gaps = {"missing_rows": "zero", "missing_price": "previous"}
    with pytest.raises(SeveralProducts, match="'item'"):
        read_sales(shop, **gaps)

    weeks = read_sales(shop, where={"item": "tea"}, **gaps)
    assert list(weeks.dates) == ["2026-02-23", "2026-03-02", "2026-03-09", "2026-03-16"]
    assert weeks.rows["period"].tolist() == [5, 6, 7, *range(1, 8), *range(1, 8), 1, 2]
    assert weeks.rows["sales"].tolist() == [1, 0, 3, *[0] * 15, 4]
    assert weeks.rows["price"].tolist() == [3, 3, *[4] * 16, 5]
    assert weeks.find_season("4 March 2026") == "2026-03-02"

    months = read_sales(tea, season_length="month", **gaps)
    assert (months.periods, months.find_season("March 2026")) == (31, "2026-03")
    assert months.rows["period"].tolist() == [27, 28, *range(1, 18)]
    for more in ({"stock": 9}, {"Gadael": "2026-03-10"}):
        with pytest.raises(ValueError, match=r"(?s)No column for departure_date.*season_length"):
            read_sales(tea.assign(**more), **gaps)


@pytest.mark.parametrize(
    ("apart", "length", "seasons", "periods"),
    [
        ("W-SUN", None, 6, [1] * 6),
        ("W-SUN", "month", 2, [1, 2, 3, 4, 1, 2]),
        ("ME", None, 6, [1] * 6),
    ],
)
def test_a_shops_weekly_or_monthly_totals(apart, length, seasons, periods):
    dates = pd.date_range("2026-01-01", periods=6, freq=apart)
    shop = pd.DataFrame({"date": dates, "price": 3, "units": [5, 7, 6, 9, 8, 4]})
    history = read_sales(shop, season_length=length)
    assert (len(history.dates), history.rows["period"].tolist()) == (seasons, periods)
    assert history.rows["sales"].equals(shop["units"])
