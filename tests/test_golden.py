"""Every recipe, prior and inference gives the trajectories that were pinned."""

import json

import golden
import pytest


@pytest.mark.parametrize("name", golden.CASES)
def test_the_trajectories_are_unchanged(name):
    pinned = json.loads((golden.FOLDER / f"{name}.json").read_text("utf-8"))
    played = golden.play(name)
    if pinned["platform"] == golden.platform():
        assert played == pinned["trials"]
    else:  # other rounding can tip a close decision, and that trial then goes its own way
        same = [ours == theirs for ours, theirs in zip(played, pinned["trials"], strict=True)]
        assert sum(same) >= len(same) / 2
