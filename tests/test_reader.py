"""What the sales reader makes of rows: columns, periods, stock, repeats and gaps."""

import argparse
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from jaxrm._files import flags
from jaxrm._files.reader import read_sales
from jaxrm._files.spans import Today

CLEAN = pd.read_csv(flags.EXAMPLE)
EXPECTED = CLEAN.astype({"season": str, "price": float, "stock": float}).assign(
    sold_out=CLEAN["sales"] == CLEAN["stock"]
)
ZERO = {"missing_rows": "zero", "missing_price": "previous"}


def table(*rows, names="season period price sales stock"):
    return pd.DataFrame(rows, columns=names.split()[: len(rows[0])])


def dated(frame, days_apart=3, step=1):
    departure = pd.Timestamp("2025-03-01") + pd.to_timedelta(frame["season"] * days_apart, "D")
    sale = departure - pd.to_timedelta((30 - frame["period"]) * step, "D")
    return frame.drop(columns="period").assign(booking_date=sale, departure=departure)


def said(remarks, text):
    return any(text in remark for remark in remarks)


def test_the_example_reads_without_remarks():
    history = read_sales(flags.EXAMPLE)
    assert_frame_equal(history.rows, EXPECTED)
    assert (history.periods, history.notes, history.warnings) == (30, (), ())
    assert history.rows["sold_out"].any()


@pytest.mark.parametrize("seed", range(3))
def test_order_of_rows_and_columns_does_not_matter(seed):
    shuffled = CLEAN.sample(frac=1, random_state=seed).sample(frac=1, axis=1, random_state=seed)
    before = shuffled.copy()
    assert_frame_equal(read_sales(shuffled).rows, EXPECTED)
    assert_frame_equal(shuffled, before)


def test_frames_of_other_types():
    assert_frame_equal(read_sales(CLEAN.set_index(["season", "period"])).rows, EXPECTED)
    for dtype in ("Int64", "category", "float32", object, str):
        assert_frame_equal(read_sales(CLEAN.astype(dtype)).rows, EXPECTED)
    narrow = table((1, 1, 29.9, 0)).astype("float32")
    assert read_sales(narrow).rows["price"][0] == 29.9


def test_other_names_and_a_mapping():
    frame = CLEAN.set_axis(["Flight ID", "DAY", "Fare (USD)", "Gwerthu", "seats_left"], axis=1)
    with pytest.raises(ValueError, match=re.escape("columns={'sales': 'Gwerthu'}")):
        read_sales(frame.drop(columns="seats_left")[:12])
    history = read_sales(frame.assign(weather="fine"), columns={"sales": "gwerthu"})
    assert_frame_equal(history.rows, EXPECTED)
    assert said(history.notes, "'Fare (USD)' as price")
    assert said(history.notes, "Ignored columns: 'weather'.")


def test_rival_columns():
    assert_frame_equal(read_sales(CLEAN.assign(units=1)).rows, EXPECTED)  # stock falls by sales
    with pytest.raises(ValueError, match="'sales', 'units' could each be sales"):
        read_sales(CLEAN.drop(columns="stock").assign(units=1))
    rows = read_sales(CLEAN, columns={"stock": None}).rows
    assert rows["stock"].isna().all()
    assert not rows["sold_out"].any()


@pytest.mark.parametrize(("last", "step"), [(0, 1), (1, 1), (0, 7)])
def test_days_to_go(last, step):
    days = (30 - CLEAN["period"]) * step + last
    history = read_sales(CLEAN.drop(columns="period").assign(days_left=days))
    assert_frame_equal(history.rows, EXPECTED)
    assert [history.period_for(d) for d in (29 * step + last, step + last, last)] == [1, 29, 30]
    with pytest.raises(ValueError, match="covers"):
        history.period_for(29 * step + last + 1)
    with pytest.raises(ValueError, match="period="):
        read_sales(CLEAN).period_for(3)


def test_dates_give_periods_and_seasons():
    frame = dated(CLEAN)
    assert_frame_equal(read_sales(frame).rows, EXPECTED)
    for rows, name in [
        (read_sales(frame.drop(columns="season")).rows, "2025-03-04"),
        (read_sales(frame.assign(season="BA12")).rows, "BA12 2025-03-04"),
    ]:
        assert rows["season"][0] == name
        assert_frame_equal(rows.iloc[:, 1:], EXPECTED.iloc[:, 1:])


def test_a_second_file_on_the_same_axis():
    first = read_sales(dated(CLEAN[CLEAN["period"] > 2]))
    late = read_sales(dated(CLEAN[CLEAN["period"] > 20]), axis=first.axis)
    assert (late.periods, late.rows["period"].min()) == (28, 19)
    longer = read_sales(dated(CLEAN), axis=first.axis)
    assert_frame_equal(longer.rows, first.rows)
    assert said(longer.notes, "Dropped 80 rows outside")
    with pytest.raises(ValueError, match="cannot be lined up"):
        read_sales(CLEAN, axis=first.axis)
    with pytest.raises(ValueError, match="cannot be compared"):
        read_sales(dated(CLEAN, step=7), axis=first.axis)


def test_letter_case_of_season_names():
    retyped = table(("a", 1, 5, 0), ("A.", 2, 5, 1), ("a", 3, 5, 1))
    assert set(read_sales(retyped).rows["season"]) == {"a"}
    assert set(read_sales(table(("a", 1, 5, 0), ("A", 1, 5, 1))).rows["season"]) == {"A", "a"}


def test_stock_marks_sell_outs_and_may_rise():
    history = read_sales(
        table((1, 1, 9, 2, 2), (1, 2, None, 0, 0), (1, 3, 9, 0, 3), (1, 4, 9, 1, None))
    )
    assert history.rows["period"].tolist() == [1, 3, 4]
    assert history.rows["sold_out"].tolist() == [True, False, False]
    assert said(history.notes, "Returned stock: 3 units")


def test_repeated_rows():
    history = read_sales(pd.concat([CLEAN, CLEAN[:2]]))
    assert_frame_equal(history.rows, EXPECTED)
    assert said(history.notes, "Dropped 2 repeated rows")

    differing = table((1, 1, 10, 1, 9), (1, 2, 10, 0, 5), (1, 1, 20, 3, 8))
    with pytest.raises(ValueError, match=r"index '0' and index '2'.*\s+repeated_rows='sum'"):
        read_sales(differing)
    assert read_sales(differing, repeated_rows="sum").rows.iloc[0, 2:5].tolist() == [17.5, 4, 9]

    perhaps_bookings = table((1, 1, 10, 1), (1, 1, 10, 1))
    with pytest.raises(ValueError, match=r"repeated_rows='sum'\s+or\s+repeated_rows='once'"):
        read_sales(perhaps_bookings)
    assert read_sales(perhaps_bookings, repeated_rows="once").rows["sales"].tolist() == [1]


def test_a_missing_row_is_unknown():
    history = read_sales(CLEAN.drop(index=[3, 4]))
    assert_frame_equal(history.rows, EXPECTED.drop(index=[3, 4]).reset_index(drop=True))
    assert said(history.notes, "unknown, not zero, in 2 periods")


def test_a_booking_export_needs_its_options_and_then_restores_the_history():
    bookings = CLEAN.loc[CLEAN.index.repeat(CLEAN["sales"])].assign(sales=1)
    bookings["stock"] -= bookings.groupby(level=0).cumcount()
    with pytest.raises(ValueError, match=r"(?s)repeated_rows=.*missing_rows='zero'"):
        read_sales(bookings)
    with pytest.raises(ValueError, match="missing_price='previous'"):
        read_sales(bookings, missing_rows="zero")
    expected = EXPECTED.assign(price=EXPECTED["price"].where(EXPECTED["sales"] > 0, 99.5))
    options = {"missing_rows": "zero", "missing_price": "99.5"}
    assert_frame_equal(read_sales(bookings, **options).rows, expected)
    uncounted = bookings.drop(columns="sales")
    assert_frame_equal(read_sales(uncounted, one_sale_per_row=True, **options).rows, expected)
    unknown = read_sales(CLEAN[CLEAN["sales"] > 0], missing_rows="unknown")
    assert (unknown.rows["sales"] > 0).all()


@pytest.mark.parametrize(
    ("rule", "prices"), [("previous", [10, 10, 10, 20, 20]), ("next", [10, 10, 20, 20, 20])]
)
def test_prices_of_added_rows_stay_within_the_season(rule, prices):
    frame = table((1, 5, 70, 1), (2, 2, 10, 1), (2, 4, 20, 1), (3, 1, 90, 1))
    rows = read_sales(frame, missing_rows="zero", missing_price=rule).rows
    assert rows["price"].tolist() == [70] * 5 + prices + [90] * 5
    assert np.isnan(rows["stock"]).all()


def test_days_that_have_not_happened_are_not_zero():
    frame = table((1, 1, 5, 1), (1, 4, 5, 1), (2, 2, 5, 1))
    assert len(read_sales(frame, **ZERO).rows) == 8
    assert said(read_sales(frame, **ZERO).warnings, "1 season as finished")
    still_open = read_sales(frame, open_seasons=[2], **ZERO)
    assert (len(still_open.rows), said(still_open.warnings, "as finished")) == (6, False)
    assert len(read_sales(frame, today=Today(2, 4, None), **ZERO).rows) == 7
    export = table(
        ("2025-01-01", "2025-01-05", 5, 1),
        ("2025-01-05", "2025-01-05", 5, 1),
        ("2025-01-04", "2025-01-07", 5, 1),
        names="date departure price sales",
    )
    assert read_sales(export, **ZERO).rows["period"].tolist() == [1, 2, 3, 4, 5, 1, 2, 3]
    # Dates show that the open season has been quiet since its last booking.
    assert len(read_sales(export, open_seasons=["2025-01-07"], **ZERO).rows) == 8


@pytest.mark.parametrize(
    "name", ["Sales ($)", "Sales €", "sales_usd", "Sales (SEK)", "Sales in kr"]
)
def test_revenue_is_never_read_as_units(name):
    revenue = CLEAN["sales"] * CLEAN["price"]
    both = CLEAN.rename(columns={"sales": "Units"}).assign(**{name: revenue})
    assert_frame_equal(read_sales(both).rows, EXPECTED)
    only_money = read_sales(both.drop(columns="Units"))
    assert_frame_equal(only_money.rows, EXPECTED)
    assert said(only_money.notes, "is money")
    with pytest.raises(ValueError, match=rf"{re.escape(name)}.*is money, and no whole number"):
        read_sales(both.drop(columns="Units").assign(**{name: revenue * 0.9}))


def test_a_season_called_sum_is_not_dropped_as_a_total(tmp_path):
    table(("Spr", 1, 5, 0), ("Sum", 1, 5, 1), ("Sum", 2, 5, 0)).to_csv(tmp_path / "s", index=False)
    with pytest.raises(ValueError, match="line 3 and line 4 start with 'Sum'"):
        read_sales(tmp_path / "s")


def test_empty_cells_need_an_option():
    frame = table((1, 1, 5, 1), (1, 2, None, None), (1, 3, 6, 0))
    with pytest.raises(ValueError, match="missing_rows="):
        read_sales(frame)
    assert read_sales(frame, missing_rows="unknown").rows["period"].tolist() == [1, 3]
    assert read_sales(frame, **ZERO).rows.iloc[1, 2:4].tolist() == [5, 0]
    with pytest.raises(ValueError, match="missing_price="):
        read_sales(frame.fillna({"sales": 0}))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"decimal": ";"}, "decimal='.' or ','"),
        ({"missing_price": -1}, "no positive price"),
        ({"missing_price": "usual"}, "no positive price"),
        ({"columns": {"Fare": "price"}}, "'Fare' is not a role"),
        ({"columns": {"price": "Tarif"}}, "no column 'Tarif'"),
        ({"columns": {"price": "sales", "stock": "sales"}}, "two roles"),
        ({"columns": {"period": "period", "days_to_go": "stock"}}, "only one of"),
        ({"one_sale_per_row": True}, "holds sales"),
        ({"open_seasons": ["June"]}, "no season 'June'"),
    ],
)
def test_wrong_options(options, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        read_sales(CLEAN, **options)


def test_flags_become_keywords():
    parser = argparse.ArgumentParser()
    flags.add_reader_flags(parser)
    assert flags.reader_options(parser.parse_args([])) == {}
    line = "--column price=Tarif --column stock= --decimal , --missing-rows zero --missing-price 9"
    line += " --first-period 1"
    options = flags.reader_options(parser.parse_args([*line.split(), "--one-sale-per-row"]))
    rows = read_sales(table((1, 2, "1,250", 4), names="season period Tarif stock"), **options).rows
    assert rows[["price", "sales"]].to_numpy().tolist() == [[9, 0], [1.25, 1]]
    with pytest.raises(ValueError, match="ROLE=NAME"):
        flags.reader_options(parser.parse_args(["--column", "price"]))


def test_imports_stay_light():
    script = (
        "import sys, jaxrm._files.flags; assert 'pandas' not in sys.modules;"
        "import jaxrm._files.reader; assert not {'jax', 'openpyxl'} & set(sys.modules)"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
