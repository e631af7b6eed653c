"""A saved `Pricer`: what stored formats hold, and what saving must never lose."""

import json
from pathlib import Path

import pytest

import jaxrm

FIXTURES = Path(__file__).parent / "fixtures"
VERSION_1 = FIXTURES / "pricer-v1.json"


def test_version_1_keeps_every_row_and_setting(tmp_path):
    jaxrm.Pricer.load(VERSION_1).save(tmp_path / "again.json")
    again, original = (json.loads(p.read_text()) for p in (tmp_path / "again.json", VERSION_1))
    for key in ("rows", "settings", "axis", "closed", "notes", "warnings"):
        assert again[key] == original[key]


@pytest.mark.parametrize(
    ("question", "situation", "revenue"),
    [
        ({"period": 1, "stock": 5}, (1, 5, 99.5), 590),
        ({"season": "summer"}, (3, 6, 135), 423),
        ({"days_to_go": 7, "stock": 3}, (2, 3, 120), 328),
    ],
)
def test_version_1_answers_as_when_it_was_written(question, situation, revenue):
    """Four rows leave much to the prior, so estimates may move with a better model."""
    answer = jaxrm.Pricer.load(VERSION_1).recommend(**question, explore=False)
    assert (answer.period, answer.stock, answer.usual_price) == situation
    assert answer.price in (120, 135)
    assert answer.expected_revenue == pytest.approx(revenue, rel=0.25)
    assert answer.elasticity == pytest.approx(-1.5, abs=0.1)
    assert answer.elasticity_interval == pytest.approx((-1.91, -1.09), abs=0.1)
