"""The rules file, and the way from a planned price to a posted one."""

import datetime
import re

import numpy as np
import pandas as pd
import pytest

from jaxrm._pricing.calendar import posting
from jaxrm._pricing.calendar.rules_file import read_rules

DATE = datetime.date(2026, 7, 3)
FRIDAY = DATE.toordinal()


def post(planned, content, yesterday=np.nan, day=FRIDAY, **options):
    rules = read_rules(content)
    limits = rules.limits(np.array([day]), ["Twin"]).at(0, 0)
    move = rules.max_change.of(yesterday) if rules.max_change else np.inf
    return posting.post(planned, rules.endings, limits, (move, move), yesterday, **options)


def test_limits_apply_by_date_weekday_and_product(tmp_path):
    (path := tmp_path / "rules.toml").write_text(
        'floor = 50\n[[limit]]\nname = "July weekends"\nfrom = 2026-07-01\nto = 2026-07-31\n'
        'weekdays = ["fri", "Saturday"]\nfloor = 120\n[[limit]]\nproduct = "suite"\nfloor = 300\n'
    )
    days = FRIDAY + np.array([-7, 0, 1, 2])
    assert [post(10, path, day=day).price for day in days] == [50, 120, 120, 50]
    assert "July weekends" in post(10, path).reasons[0]


@pytest.mark.parametrize(
    ("content", "price", "conflict"),
    [
        ({"endings": [9]}, 129, None),
        ({"endings": [0.99]}, 126.99, None),
        ({"endings": [0, 5]}, 125, None),
        ({"endings": [9], "ceiling": 128}, 119, None),
        ({"endings": [99], "floor": 110, "ceiling": 140}, 127, "endings"),
        ({"max_change": "10%"}, 110, None),
        ({"max_change": 5, "floor": 150}, 150, "floor of 150 .* largest change"),
        ({"override": [{"change": "-10%", "weekdays": "fri"}]}, 114, None),
        (
            {"override": [{"name": "Gala", "price": 301.5, "date": DATE}], "ceiling": 200},
            301.5,
            "Gala.*ceiling",
        ),
    ],
)
def test_precedence_and_named_conflicts(content, price, conflict):
    posted = post(127.2, content, yesterday=100)
    assert posted.price == price
    assert len(posted.conflicts) == bool(conflict)
    assert not conflict or re.search(conflict, posted.conflicts[0])


def test_every_rate_keeps_its_bounds():
    rng = np.random.default_rng(0)
    for planned, yesterday, *bounds in 10 ** rng.uniform(-1, 5, (200, 1)) * rng.uniform(
        1, 2, (200, 4)
    ):
        floor, ceiling = sorted(bounds)
        content = {"floor": floor, "ceiling": ceiling, "max_change": "20%", "endings": [9]}
        price = post(planned, content, yesterday).price
        assert floor - 1e-9 <= price <= ceiling + 1e-9
        assert (
            abs(price / yesterday - 1) < 0.2 + 1e-9 or not floor / 1.2 < yesterday < ceiling / 0.8
        )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"floor": 90, "limit": [{"name": "Sale", "ceiling": 80}]}, "2026-07-03.*general.*'Sale'"),
        ({"override": [{"price": p, "date": DATE} for p in (80, 90)]}, "override 1 and override 2"),
        ({"flor": 1}, "unknown field `flor`"),
        ({"override": {"price": 320}}, "override 1 needs a date"),
        ({"override": {"price": 320, "dates": []}}, "override 1 needs a date"),
        ({"limit": [{"floor": "cheap"}]}, r"got `str` - at `\$.limit\[0\].floor`"),
        ({"event": {"date": DATE, "lift": 0.4}}, "lift"),
        ({"supplements": {"Twin": "-100%"}}, "above -100%"),
        ({"limit": [{"floor": 1, "weekdays": ["fry"]}]}, "fry"),
        ({"closed": [{"from": "2026-02-01", "to": "2026-01-01"}]}, "ends before"),
        ({"closed": [{"name": "works"}]}, "needs a date"),
        ({"event": [{"date": "1 May"}]}, "must be a date"),
        ({"max_change": 0.1}, "share or an amount"),
        ({"ceiling": float("nan")}, "ceiling"),
    ],
)
def test_bad_rules_are_refused_by_name(content, message):
    with pytest.raises(ValueError, match=message):
        post(100, content)


def test_an_empty_rules_file_is_refused(tmp_path):
    (path := tmp_path / "rules.toml").write_text("# floor = 50\n")
    with pytest.raises(ValueError, match="holds no rule"):
        read_rules(path)


def test_python_callers_may_pass_their_own_kinds_of_number_and_date():
    content = {"floor": np.int64(50), "endings": (9,), "closed": {"dates": [pd.Timestamp(DATE)]}}
    rules = read_rules(content)
    assert (rules.rules[0].floor, rules.endings, rules.rules[1].dates) == (50, (9,), (FRIDAY,))


def test_a_type_keeps_its_rate_while_it_is_near_and_stays_above_the_type_below():
    assert post(54.2, {"endings": [9]}, 49, stands=True).price == 49
    assert post(54.2, {"endings": [9]}, 49).price == 59
    assert post(70, {"endings": [9]}, 49, stands=True).price == 69
    assert post(54.2, {"endings": [9]}, 49, stands=True, least=59).price == 59
