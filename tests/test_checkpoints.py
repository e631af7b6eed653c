"""Checkpoints: what resumes, what is refused, and the files of each format."""

import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from runner_cases import Reinforcing, assert_same, market, run
from test_storage import fill_disk

import jaxrm
from jaxrm import DemandModel, likelihoods, priors
from jaxrm._simulation import archive, checkpoint, machine, runner, tally
from jaxrm.markets import Season, SeasonalMarket

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture
def played(monkeypatch):
    """The length of each chunk of seasons that is really run."""
    add, counts = tally.BlockTally.add, []
    monkeypatch.setattr(tally.BlockTally, "add", lambda *x: (counts.append(x[1]), add(*x)))
    return counts


def test_a_run_resumes_after_a_full_disk_with_other_cores(tmp_path, monkeypatch, played):
    expected = run()
    with monkeypatch.context() as patch:
        patch.setattr(machine, "_cores", lambda: 1)
        patch.setattr(runner, "_CHUNK_SECONDS", 0)
        patch.setattr(runner, "_SAVING_SHARE", np.inf)
        fill_disk(patch, after=1 + 12)
        with pytest.raises(OSError, match="No space"):
            run(checkpoint=tmp_path)
    monkeypatch.setattr(machine, "_cores", lambda: 5)
    played.clear()
    for _ in range(2):
        assert_same(run(checkpoint=tmp_path), expected)
        assert sum(played) == 20 - 12


def stored_run(**options):
    """The stored checkpoints hold all 20 seasons of its first policy, and 6 of its second."""
    policies = {
        "learner": Reinforcing(),
        "fixed": jaxrm.ts_fixed(DemandModel(priors.independent_gamma())),
    }
    return jaxrm.simulate(market(), policies, **{"seasons": 20, "trials": 13, "seed": 5} | options)


def test_format_1_keeps_its_work_with_one_warning(tmp_path, played):
    expected = stored_run()
    played.clear()
    shutil.copytree(FIXTURES / "checkpoint-v1", tmp_path, dirs_exist_ok=True)
    with pytest.raises(ValueError, match="other settings: seed was 5, not 6"):
        stored_run(checkpoint=tmp_path, seed=6)
    with pytest.warns(UserWarning, match="policies could not be checked") as caught:
        assert_same(stored_run(checkpoint=tmp_path), expected)
    assert (len(caught), caught[0].filename, sum(played)) == (1, __file__, 20 - 6)


@pytest.mark.parametrize("state_fits", [True, False])
def test_format_2_outlives_the_release_that_wrote_it(tmp_path, monkeypatch, played, state_fits):
    expected = stored_run()
    played.clear()
    shutil.copytree(FIXTURES / "checkpoint-v2", tmp_path, dirs_exist_ok=True)
    monkeypatch.setattr(checkpoint, "source_digest", lambda: "a later release")
    if not state_fits:  # then the unfinished block alone starts again
        header, arrays = archive.read(tmp_path / "host0-0-1-0.npz", "checkpoint", 2)
        header["state"][0] = "a name that is gone"
        archive.write(tmp_path / "host0-0-1-0.npz", "checkpoint", 2, header, arrays)
    assert_same(stored_run(checkpoint=tmp_path), expected)
    assert sum(played) == (20 - 6 if state_fits else 20)


def test_other_settings_are_refused(tmp_path):
    run(checkpoint=tmp_path)
    for change in ({"seed": 6}, {"seasons": 21}, {"trials": 14}, {"keep": "summary"}):
        with pytest.raises(ValueError, match=f"other settings: {next(iter(change))} was"):
            run(checkpoint=tmp_path, **change)


def with_slope(slope, written_as_product=False):
    def prior(problem):
        level, slopes = numpyro.sample("level", dist.Normal()), np.array([[1, 2, slope]])
        return jnp.exp(level) * np.exp(-slopes) if written_as_product else jnp.exp(level - slopes)

    return market(), jaxrm.ts_fixed(DemandModel(prior, level=False))


def with_chance(chance):
    class Sometimes(jaxrm.Policy):
        def act(self, problem, state, period, stock, key):
            return state, jnp.array([0, 0, jnp.where(stock < 2, chance / 10, 1)])

    return market(), Sometimes()


def with_shock(size):
    def draw(key, season):
        return Season(dist.Poisson(jnp.ones((1, 3)) * jnp.where(season > 40, size, 1)))

    return SeasonalMarket(market().problem, draw), jaxrm.baselines.optimum()


def with_gamma(likelihood=None, inference=None, shape=1):
    return market(), jaxrm.ts_fixed(
        DemandModel(priors.independent_gamma(shape), likelihood), inference
    )


CASES = {
    "the market has changed": lambda x: (market(level=x), jaxrm.baselines.optimum()),
    "market has changed": with_shock,
    "'policy' or its prior has changed": with_slope,
    "or its prior has changed": with_chance,
    "its prior has changed": lambda x: with_gamma(likelihoods.negative_binomial(dist.Gamma(x))),
    "prior has changed": lambda x: with_gamma(inference=jaxrm.SVI(optax.sgd(x))),
    "planner of 'policy' was": lambda x: (
        market(),
        jaxrm.thompson(
            planner=jaxrm.planners.DynamicProgramme(exact_units=round(500 * x)), name="mine"
        ),
    ),
    "policy 'policy' was.*shape=3,.*shape=3.003": lambda x: with_gamma(shape=x),
}


@pytest.fixture
def check(tmp_path, monkeypatch):
    monkeypatch.setattr(runner.Runner, "run", lambda self: None)
    return lambda case: jaxrm.simulate(*case, seasons=50, trials=1, checkpoint=tmp_path)


@pytest.mark.parametrize("message", CASES)
def test_one_changed_number_is_refused(check, message):
    check(CASES[message](3.0))
    check(CASES[message](3.0))
    with pytest.raises(ValueError, match=message):
        check(CASES[message](3.003))


def test_a_prior_written_another_way_resumes(check):
    check(with_slope(3))
    with pytest.warns(UserWarning, match="was edited: it computes the same"):
        check(with_slope(3, written_as_product=True))


def test_a_damaged_checkpoint_says_what_to_delete(tmp_path):
    expected, block = run(checkpoint=tmp_path), tmp_path / "host0-0-0-0.npz"
    block.write_bytes(block.read_bytes()[:-50])
    with pytest.raises(ValueError, match=f"{block.name} is truncated.*delete it"):
        run(checkpoint=tmp_path)
    block.unlink()
    assert_same(run(checkpoint=tmp_path), expected)
    (tmp_path / "host0.npz").unlink()
    with pytest.raises(ValueError, match="has lost"):
        run(checkpoint=tmp_path, seed=1)
