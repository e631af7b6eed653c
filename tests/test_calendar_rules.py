"""The rules file, and the way from a planned price to a posted one."""

import datetime
import re

import numpy as np
import pytest

from jaxrm._pricing.calendar import steering
from jaxrm._pricing.calendar.rules import read_rules

FRIDAY = datetime.date(2026, 7, 3).toordinal()


def steer(planned, content, yesterday=np.nan, day=FRIDAY):
    rules = read_rules(content)
    limits = rules.limits(np.array([day]), ["Twin"]).at(0, 0)
    move = rules.max_change.of(yesterday) if rules.max_change else np.inf
    return steering.steer(planned, 0, rules, limits, (move, move), yesterday)


def test_limits_apply_by_date_weekday_and_product(tmp_path):
    (path := tmp_path / "rules.toml").write_text(
        'floor = 50\n[[limit]]\nname = "July weekends"\nfrom = 2026-07-01\nto = 2026-07-31\n'
        'weekdays = ["fri", "Saturday"]\nfloor = 120\n[[limit]]\nproduct = "suite"\nfloor = 300\n'
    )
    days = FRIDAY + np.array([-7, 0, 1, 2])
    assert [steer(10, path, day=day).price for day in days] == [50, 120, 120, 50]
    assert "July weekends" in steer(10, path).reasons[0]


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
        ({"override": [{"change": "-10%"}]}, 114, None),
        ({"override": [{"name": "Gala", "price": 301.5}], "ceiling": 200}, 301.5, "Gala.*ceiling"),
    ],
)
def test_precedence_and_named_conflicts(content, price, conflict):
    steered = steer(127.2, content, yesterday=100)
    assert steered.price == price
    assert len(steered.conflicts) == bool(conflict)
    assert not conflict or re.search(conflict, steered.conflicts[0])


def test_every_rate_keeps_its_bounds():
    rng = np.random.default_rng(0)
    for planned, yesterday, *bounds in 10 ** rng.uniform(-1, 5, (200, 1)) * rng.uniform(
        1, 2, (200, 4)
    ):
        floor, ceiling = sorted(bounds)
        content = {"floor": floor, "ceiling": ceiling, "max_change": "20%", "endings": [9]}
        price = steer(planned, content, yesterday).price
        assert floor - 1e-9 <= price <= ceiling + 1e-9
        assert (
            abs(price / yesterday - 1) < 0.2 + 1e-9 or not floor / 1.2 < yesterday < ceiling / 0.8
        )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"floor": 90, "limit": [{"name": "Sale", "ceiling": 80}]}, "2026-07-03.*general.*'Sale'"),
        ({"override": [{"price": 80}, {"price": 90}]}, "override 1 and override 2"),
        ({"flor": 1}, "unknown rule 'flor'"),
        ({"limit": [{"floor": 1, "weekdays": ["fry"]}]}, "fry"),
        ({"closed": [{"from": "2026-02-01", "to": "2026-01-01"}]}, "ends before"),
        ({"closed": [{"name": "works"}]}, "needs a date"),
        ({"event": [{"date": "1 May"}]}, "must be a date"),
        ({"max_change": 0.1}, "share or an amount"),
        ({"ceiling": float("nan")}, "positive"),
    ],
)
def test_bad_rules_are_refused_by_name(content, message):
    with pytest.raises(ValueError, match=message):
        steer(100, content)


def test_trial_steps_are_small_steady_and_balanced():
    days = FRIDAY + np.arange(400, 764)
    steps = np.array([steering.trial_steps(days, FRIDAY + n, 1.0, seed=3) for n in range(400)])
    assert np.allclose(abs(steps), 0.06)
    assert (np.diff(steps, axis=0) != 0).sum(axis=0).max() <= 5
    assert (np.ptp(steps[:, :100], axis=0) > 0).sum() > 30
    assert abs(steps.mean()) < 4 * 0.06 / np.sqrt(52)
