"""Roles from names and contents, questions that are gathered, and what settles a date."""

import datetime

import numpy as np
import pandas as pd
import pytest

from jaxrm._files.cells import Remarks, TextColumn
from jaxrm._files.dates import NO_DATE, parse_dates
from jaxrm._files.matching import Match, Role, Schema
from jaxrm._files.questions import Unclear
from jaxrm._files.tables import open_table
from jaxrm._files.words import words_in

SCHEMA = Schema(
    {
        "booked_on": Role("date", "booking; date"),
        "nights": Role("count", "night, length stay"),
        "price": Role("money", "price night; price", also="average"),
    }
)


def match(remarks=None, given=None, **columns):
    remarks = remarks or Remarks()
    table = open_table(pd.DataFrame(columns), SCHEMA.scorer(), remarks)
    return Match(table, SCHEMA, given, remarks)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Buchungsdatum", "booking date"),
        ("DATE_OF_RESERVATION", "booking date"),
        ("Fecha de reserva", "booking date"),
        ("No. of nights", "number night"),
        ("NightCount", "number night"),
        ("Prezzo medio per notte (€)", "price average night money"),
        ("Check-in", "arrival"),
        ("Rooms on the books", "room cumulative booking"),
        ("Försäljning kSEK", "sale thousand money"),
        ("Weather", "weather"),
    ],
)
def test_head_words(text, words):
    assert words_in(text) == set(words.split())


def test_a_name_needs_the_right_contents_and_no_word_against_it():
    found = match(Booking=["A1", "A2"], Datum=["2026-01-13"] * 2, competitor_price=[3, 4])
    assert found.pick("booked_on").name == "Datum"
    with pytest.raises(Unclear, match="No column for price"):
        found.pick("price", needed=True)


def test_a_proof_finds_a_column_and_rules_one_out():
    found = match(nights=[1, 1], xyz=[2, 5], other=[2, 4])
    assert found.pick("nights", lambda column: column.numbers.tolist() == [2, 5]).name == "xyz"


def test_every_question_comes_in_one_refusal():
    remarks = Remarks()
    found = match(remarks, fare=[1, 2], rate=[2, 3], nights_xq=[1, 2])

    def read():
        with remarks.asking():
            for role in ("price", "nights"):
                found.pick(role)
            raise ValueError("what a provisional reading led to")

    with pytest.raises(Unclear, match="2 questions") as caught:
        read()
    assert [[a["columns"] for a in each.answers] for each in caught.value.questions] == [
        [{"price": "fare"}, {"price": "rate"}, {"price": None}],
        [{"nights": "nights_xq"}, {"nights": None}],
    ]


def dates(order=None, **options):
    columns = {k: options.pop(k) for k in ("a", "b", "a_utc") if k in options}
    cells = {k: TextColumn(k, v, np.arange(len(v)), str) for k, v in columns.items()}
    days, _ = parse_dates(cells, order, Remarks(), **options)
    read = np.concatenate(list(days.values())).tolist()
    return [day != NO_DATE and str(datetime.date.fromordinal(day)) for day in read]


def test_what_stands_for_no_date():
    none = ["-", "0000-00-00", "1900-01-01 00:00:00", "01/01/1900", datetime.date(1899, 12, 30)]
    assert dates(a=["2026-01-05", *none], optional=["a"]) == ["2026-01-05", *[False] * 5]
    with pytest.raises(ValueError, match="is not a date"):
        dates(a=["2026-01-05", "1900-01-01"])


def test_other_dates_settle_a_year_of_two_digits():
    assert dates(a=["25/04/26", "13/05/26"]) == ["2026-04-25", "2026-05-13"]
    assert dates(a=["26/04/25", "26/05/13"]) == ["2026-04-25", "2026-05-13"]


def test_identities_settle_day_and_month():
    first, then = ([f"0{day + later}/03/2026" for day in range(1, 6)] for later in (0, 2))
    breaks = lambda days: np.sum(days["b"] - days["a"] != 2)  # noqa: E731
    assert dates(a=first, b=then, breaks=breaks)[1] == "2026-03-02"
    with pytest.raises(Unclear, match="date_order='dmy'"):
        dates(a=first, b=then)


@pytest.mark.parametrize("stored", [datetime.date, lambda *day: str(datetime.date(*day))])
def test_a_half_swapped_file_is_swapped_back(stored):
    days = pd.date_range("2026-03-05", periods=20)
    cells = [stored(d.year, d.day, d.month) if d.day <= 12 else f"{d:%d/%m/%Y}" for d in days]
    assert dates(a=cells) == days.strftime("%F").tolist()
    alternating = [d.date() if d.day % 2 else f"{d:%d/%m/%Y}" for d in days]
    assert dates(a=alternating) == days.strftime("%F").tolist()


def test_times_in_utc_need_a_zone():
    late = ["2026-01-05T22:30:00Z", "2026-01-06 03:00:00+00:00"]
    with pytest.raises(Unclear, match="time_zone="):
        dates(a=late)
    assert dates(a=late, time_zone="Australia/Sydney") == ["2026-01-06"] * 2
    assert dates(a_utc=["2026-01-06 3:00 AM"], time_zone="America/Denver") == ["2026-01-05"]
    for own in ("2026-01-05T00:00:00Z", "2026-01-05 23:00:00 -0500", "2026-01-05 01:00"):
        assert dates(a=[own], time_zone="America/Denver") == ["2026-01-05"]
    with pytest.raises(ValueError, match="no time zone"):
        dates(a=late, time_zone="Sydney")
