"""The reader of hub-and-spoke instances, and the synthetic networks."""

import gzip

import numpy as np
import pytest

from jaxrm import markets

TEXT = """# periods
2

3
1 0 4
0 1 3  # out of the hub
0 2 5

3
0 2 0 30.5
1 2 0 50
1 2 1 120
0\t[ 0 2 0 ]\t0.5\t[ 1 2 0 ]\t0.25\t[ 1 2 1 ]\t0.0
1 [ 1 2 1 ] 6e-1 [0 2 0] 0.1 [ 1 2 0 ] 0.2
"""


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lambda text: text.replace(b"\n", b"\r\n")])
def test_an_instance_is_read(tmp_path, pack):
    (path := tmp_path / "instance").write_bytes(pack(TEXT.encode()))
    market = markets.hub_and_spoke(str(path))
    problem = market.problem
    assert (market.single_request, problem.ladders) == (True, "own")
    assert (problem.stock.tolist(), problem.prices.tolist()) == ([4, 3, 5], [[30.5, 50, 120]])
    assert problem.usage.tolist() == [[0, 0, 1], [1, 0, 1], [1, 0, 1]]
    np.testing.assert_allclose(market.mean[:, 0], [[0.5, 0.25, 0], [0.1, 0.2, 0.6]])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\n2\n", "\n3\n", "cut short: it ends before the chances of period 2"),
        ("\n2\n", "\n1\n", "line 14: the file goes on"),
        ("\n2\n", "\n0\n", "line 2: the number of periods must be at least 1"),
        ("\n2\n", "\n9999999\n", "limited to"),
        ("1 0 4", "1 0", "line 5: expected leg 1 of 3"),
        ("1 0 4", "1 0 4.5", "line 5: a capacity must be a whole number"),
        ("0 1 3", "1 0 3", "line 6: the leg from 1 to 0 is listed twice"),
        ("0 2 0 30.5", "2 0 0 30.5", "line 10: .* needs a leg from 2 to 0"),
        ("30.5", "nan", "line 10: a fare must be a number"),
        ("1 2 1 120", "1 2 0 120", "line 12: .* listed twice"),
        ("0.25", "-0.25", "line 13: a chance must be a number from 0 to 1"),
        ("0.25", "0.75", "line 13: .* add up to 1.25"),
        ("[0 2 0] 0.1", "", r"line 14: \[ 0 2 0 \] has no chance"),
        ("[0 2 0]", "[0 2 7]", "line 14: .* not among the products"),
        ("[0 2 0]", "[1 2 1]", "line 14: .* two chances"),
        ("[0 2 0]", "[0 2]", "line 14: expected `. from to class . chance`"),
        ("\n1 [", "\n2 [", "line 14: expected the chances of period 1"),
        ("# periods", "\0", "not a plain text file"),
    ],
)
def test_damage_is_named(tmp_path, old, new, message):
    (path := tmp_path / "instance.txt").write_text(TEXT.replace(old, new))
    with pytest.raises(ValueError, match=message):
        markets.hub_and_spoke(path)


def test_a_file_cut_anywhere_is_refused(tmp_path):
    path = tmp_path / "instance"
    for whole in (TEXT.encode()[: -len("0.2\n") + 1], gzip.compress(TEXT.encode())):
        for length in range(len(whole)):
            path.write_bytes(whole[:length])
            with pytest.raises(ValueError, match="instance"):
                markets.hub_and_spoke(path)


@pytest.mark.parametrize(
    ("make", "shape"),
    [(markets.synthetic_airline, (200, 5, 40, 8)), (markets.synthetic_hotel, (60, 5, 39, 14))],
)
def test_synthetic_networks_have_the_load_asked_for(make, shape):
    market = make(load=1.5, seed=3)
    problem = market.problem
    assert (*market.mean.shape, len(problem.stock)) == shape
    assert (np.diff(market.mean, axis=1) < 0).all()
    best = (market.mean * problem.prices).argmax(axis=1, keepdims=True)
    used = np.take_along_axis(market.mean, best, axis=1).sum(axis=(0, 1)) @ problem.usage
    assert used.sum() / problem.stock.sum() == pytest.approx(1.5, rel=0.02)
    assert np.array_equal(make(load=1.5, seed=3).mean, market.mean)
    assert not np.array_equal(make(load=1.5, seed=4).mean, market.mean)
    with pytest.raises(ValueError, match="limited to"):
        make(periods=10**6)
