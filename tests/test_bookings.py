"""Rate histories, and bookings as they stood on a day."""

import datetime

import numpy as np
import pandas as pd
import pytest

from jaxrm._files.bookings import records
from jaxrm._files.bookings.rates import read_rates
from jaxrm._files.bookings.records import NEVER, UNDATED, Export, known_on
from jaxrm._files.cells import Remarks


def day(text):
    return datetime.date.fromisoformat(text).toordinal()


def test_undated_cancellations_count_and_hold_no_room():
    dated = random_bookings(0).query("cancelled_on == @NEVER or cancelled_on <= 740_050")
    undated = dated.assign(
        cancelled_on=dated["cancelled_on"].where(dated["cancelled_on"] == NEVER, UNDATED)
    )
    true, guessed = (known_on(each, 740_050, Remarks()) for each in (dated, undated))
    assert guessed["cancelled_on"].eq(NEVER).equals(true["cancelled_on"].eq(NEVER))
    gone = guessed.query("cancelled_on < @NEVER and booked_on + 20 < arrival <= 740_050")
    share = (gone["cancelled_on"] - gone["booked_on"]) / (gone["arrival"] - gone["booked_on"])
    assert abs(share.mean() - 0.5) < 3 * np.sqrt(1 / 12 / len(share))


def test_past_arrivals_alone_are_refused_unless_the_season_ends():
    rows = random_bookings(0).query("arrival <= 740_050 and arrival - booked_on < 200")
    with pytest.raises(ValueError, match="stop at arrivals on"):
        records.stays_to_price(Export(rows), 740_050, 30, Remarks())
    before = rows.assign(**{name: rows[name] - 364 for name in ("booked_on", "arrival")})
    assert len(records.stays_to_price(Export(pd.concat([before, rows])), 740_050, 30, Remarks()))


def test_a_last_date_that_stands_alone_is_asked_about():
    rows = random_bookings(0).query("booked_on <= 740_000").assign(cancelled_on=NEVER)
    last = rows["booked_on"].max()
    assert records.default_day(rows, Remarks()) == last
    rows.loc[rows.index[0], ["booked_on", "arrival"]] = last + 100, last + 120
    assert records.last_activity(rows) == last
    with pytest.raises(ValueError, match=f"as_of='{records.as_date(last)}'"):
        records.default_day(rows, Remarks())


def test_undated_cancellations_are_owned_up_to_when_looking_back():
    bookings, remarks = random_bookings(0), Remarks()
    known_on(bookings.replace({"cancelled_on": {NEVER: UNDATED}}), 740_020, remarks)
    assert "may still have been live" in remarks.warnings[0]
    assert not any("Nothing that happened later" in note for note in remarks.notes)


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


def test_nothing_after_the_day_is_known():
    whole, as_of, said = random_bookings(0), 740_020, (Remarks(), Remarks())
    cut = whole[whole["booked_on"] <= as_of]
    cut = cut.assign(cancelled_on=cut["cancelled_on"].where(cut["cancelled_on"] <= as_of, NEVER))
    pd.testing.assert_frame_equal(known_on(whole, as_of, said[0]), known_on(cut, as_of, said[1]))
    assert said[0] == said[1]
