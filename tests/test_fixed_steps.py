"""The accelerator's path, forced on a CPU: fixed-length loops, and repair where they fall short."""

import golden
import jax
import numpy as np
import pytest
from runner_cases import Reinforcing, market

import jaxrm
from jaxrm import DemandModel, priors
from jaxrm._core import loops, rng
from jaxrm._planning.lp import loopless, single
from jaxrm._simulation import block, machine, repair, workload
from jaxrm._simulation.request import Request
from jaxrm._simulation.trial import Trial


@pytest.fixture
def repairs(monkeypatch):
    """Forces fixed steps, and lists the trials that are run again."""
    put, rows = repair._put, []
    monkeypatch.setenv("JAXRM_FIXED_STEPS", "1")
    monkeypatch.setattr(repair, "_put", lambda *x: (rows.extend(set(x[1])), put(*x))[1])
    return rows


@pytest.mark.parametrize("name", ["dynamic-gamma", "dp-default"])
def test_an_accelerators_forms_make_the_same_offers(name, request):
    policy, small, _ = golden.CASES[name]
    options = {"seasons": 2, "trials": 16, "keep": "periods"}
    usual = jaxrm.simulate(small, policy, **options).periods()
    rows = request.getfixturevalue("repairs")
    assert jaxrm.simulate(small, policy, **options).periods().equals(usual)
    assert not rows


def test_repair_keeps_every_trial_exact(monkeypatch, request):
    policy, small, _ = golden.CASES["episodic-gamma"]
    options = {"seasons": 1, "trials": 64, "keep": "periods"}
    exact = jaxrm.simulate(small, policy, **options)
    rows = request.getfixturevalue("repairs")
    # So that some trials fail, and others do not.
    monkeypatch.setattr(loopless, "_MOST_CELLS", 0)
    monkeypatch.setattr(single, "_USUAL_STEPS", 4)
    fixed = jaxrm.simulate(small, policy, **options)
    assert 0 < len(rows) < 64
    assert fixed.periods().equals(exact.periods())
    assert not fixed.diagnostics().drop(columns="acceptance").to_numpy().any()


@pytest.mark.parametrize("fixed_steps", [False, True])
def test_the_state_is_donated_unless_a_repair_may_need_it(fixed_steps):
    policy = Reinforcing().prepare(market().problem, seasons=1)
    sample = block.Block.alike(Trial(jaxrm.Environment(market()), policy, False))
    placed = sample.place(machine.Machine.here().mesh, 4, fixed_steps)
    text = placed.jitted.advance.lower(*placed.example()).as_text()
    assert ("tf.aliasing_output" in text or "jax.buffer_donor" in text) != fixed_steps


def loops_of_unknown_length(jaxpr):
    """Outside the conditional that holds a refit."""
    steps = [
        eqn for eqn in jaxpr.eqns if eqn.primitive.name != "cond" or "cholesky" not in str(eqn)
    ]
    inner = (each for eqn in steps for each in jax.extend.core.jaxprs_in_params(eqn.params))
    own = sum(eqn.primitive.name == "while" for eqn in steps)
    return own + sum(map(loops_of_unknown_length, inner))


@pytest.mark.parametrize(
    ("policy", "market"),
    [
        (jaxrm.ts_dynamic(golden.GAMMA), golden.SMALL),
        (jaxrm.ts_dynamic(DemandModel(priors.gaussian_process())), golden.SMALL),
        (jaxrm.ts_dp(), jaxrm.markets.named("weekdays", periods=4)),
    ],
)
def test_a_season_has_no_loop_of_unknown_length_between_refits(policy, market):
    told = {"market": market, "seasons": 5, "censored": market is not golden.SMALL}
    env = jaxrm.Environment(market, censored=told["censored"])
    trial = Trial(env, policy.prepare(market.problem, **told), False)
    skeleton, arrays = block.Block.alike(trial)

    def season(arrays, key):
        trial = skeleton.fill(arrays)
        return trial.season(key, 0, trial.init(key))

    with loops.fixed_steps(True):
        assert not loops_of_unknown_length(jax.make_jaxpr(season)(arrays, jax.random.key(0)).jaxpr)


def test_blocks_shrink_to_the_memory_that_the_compiler_counts(repairs, monkeypatch):
    class Wasteful(Reinforcing):
        def start_season(self, problem, state, key):
            waste = jax.numpy.sort(rng.normal(key, (50_000,)))[7]
            return super().start_season(problem, state, key) | {
                "weights": state["weights"] + waste**2
            }

    monkeypatch.setattr(machine, "_cores", lambda: 1)
    request = Request.checked(market(), Wasteful(), seasons=1, trials=256, seed=0)
    (work,) = workload.workloads([request], machine.Machine.here())
    assert work.samples[0].trial_bytes() < 2000
    assert 4 * 50_000 * work.block_size(0) <= work.machine.limits.memory
    assert not work.first_blocks()[0].fixed_steps  # a user's class gets loops that converge
    assert np.log2(work.block_size(0)) >= 3
