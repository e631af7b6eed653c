"""Lines can be told apart, and labels can be read."""

import io

import matplotlib.pyplot as plt
import pandas as pd
import pytest

from jaxrm import _plots
from jaxrm._plots import text


@pytest.mark.parametrize("count", [2, 5, 9, 60])
def test_no_two_policies_look_the_same(count):
    for start in range(50):
        names = ["ts-dp", "TS DP (gamma)", *(f"policy {start + i}" for i in range(count - 2))]
        styles = _plots.styles(names).values()
        assert len({style["color"] for style in styles}) == min(count, 9)
        assert len({(style["marker"], style["linestyle"]) for style in styles}) == count  # in grey


def test_a_policy_keeps_its_colour_and_lends_it_to_its_oracle():
    styles = _plots.styles(["mine", "TS-dp, greedy", "TS-dp*", "TS-dp"])
    assert styles["TS-dp"] == _plots.styles(["ts_dp"])["ts_dp"]
    assert styles["TS-dp*"] == {**styles["TS-dp"], "linestyle": "--"}


def drawn_label(name):
    """matplotlib warns of a letter that it draws as a box, and a warning fails the test."""
    index = pd.MultiIndex.from_product([[name], [1, 2]], names=["policy", "season"])
    ax = _plots.regret(pd.DataFrame({"regret": 0.1, "regret_se": 0.01}, index), "DP", False, None)
    ax.figure.savefig(io.BytesIO(), format="png", dpi=20)
    plt.close(ax.figure)
    return ax.get_legend().get_texts()[0]


def test_a_label_falls_back_on_a_font_with_its_letters():
    # Of matplotlib's own fonts, only STIX has the hiragana.
    label = drawn_label("の цена")
    assert (label.get_text(), len(label.get_fontfamily())) == ("の цена", 2)


def test_letters_that_no_font_has_are_spelt_out(monkeypatch):
    monkeypatch.setattr(text, "_font_with", lambda letter: None)
    with pytest.warns(UserWarning, match="No installed font.*価 A") as caught:
        assert drawn_label("価 A").get_text() == "[U+4FA1] A"
    assert len(caught) == 1
