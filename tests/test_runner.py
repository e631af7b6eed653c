"""How trials are cut up and gathered must never show in a result."""

import gc
import threading

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from runner_cases import Reinforcing, assert_same, market, run

import jaxrm
from jaxrm._simulation import machine, runner, tally, workload


class Cheapest(jaxrm.Policy):
    def act(self, problem, state, period, stock, key):
        return state, jax.nn.one_hot(0, len(problem.prices))


def test_a_finished_run_frees_its_arrays_without_waiting_for_the_collector():
    gc.collect()
    gc.disable()
    try:
        run()
        for thread in threading.enumerate():
            if thread.name.startswith("jaxrm"):
                thread.join(5)
        assert not any(type(each) is workload.Workload for each in gc.get_objects())
    finally:
        gc.enable()


def test_a_trial_depends_on_the_seed_and_its_index_alone(monkeypatch):
    usual = run()
    assert len(np.unique(usual.revenue[0], axis=0)) == 13
    assert not np.array_equal(run(seed=6).revenue, usual.revenue)
    assert not np.array_equal(run(seed=5 + 2**32).revenue, usual.revenue)
    policies = {"other": Reinforcing(3), "learner": Reinforcing()}
    more = jaxrm.simulate(market(), policies, seasons=300, trials=16, seed=5)
    np.testing.assert_array_equal(more.revenue[1, :13, :20], usual.revenue[0])
    monkeypatch.setattr(machine, "_cores", lambda: 7)
    monkeypatch.setattr(runner, "_CHUNK_SECONDS", 0)
    assert_same(run(), usual)


def test_a_new_seed_length_or_size_of_demand_is_not_compiled_again(caplog):
    run()
    with jax.log_compiles():
        run(seed=1, seasons=700, keep="summary")
        jaxrm.simulate(market(900, level=5000.0), Reinforcing(), seasons=1, trials=13)
    assert not [each for each in caplog.messages if "Compiling" in each]


def test_summaries_agree_with_the_revenue_of_each_season():
    full, brief = run(seasons=300), run(seasons=300, keep="summary")
    earned = full.revenue[0].cumsum(axis=1, dtype=float)
    possible = jaxrm.solve_dp(market()).value * np.arange(1, 301)
    for absolute, regret in ((False, 1 - earned / possible), (True, possible - earned)):
        curves = brief.curves(absolute=absolute)
        np.testing.assert_allclose(curves["regret"], regret.mean(axis=0))
        np.testing.assert_allclose(curves["regret_se"], regret.std(axis=0, ddof=1) / 13**0.5)
    pd.testing.assert_frame_equal(brief.summary(), full.summary())
    with pytest.raises(ValueError, match="keep='seasons'"):
        _ = brief.revenue


def test_a_state_of_python_scalars_takes_the_types_that_a_season_gives_it():
    # "share" starts as the integer 0, and is the chance of opening: 1/2, then 3/4.
    result = jaxrm.simulate(market(stock=500), Reinforcing(), seasons=2, trials=400, keep="periods")
    opened = (result.periods()["offer"] >= 0).groupby("season").mean()
    np.testing.assert_allclose(opened, [0.5, 0.75], atol=4 * 0.5 / 1600**0.5)


def test_many_trials_wait_in_a_short_queue(monkeypatch):
    alive, create, merge = [0], tally.BlockTally.__init__, tally.BlockTally.merge_into

    def counted(method, change):
        return lambda *args, **kwargs: (alive.append(alive[-1] + change), method(*args, **kwargs))[
            1
        ]

    monkeypatch.setattr(machine, "_cores", lambda: 2)
    monkeypatch.setattr(tally.BlockTally, "__init__", counted(create, 1))
    monkeypatch.setattr(tally.BlockTally, "merge_into", counted(merge, -1))
    result = jaxrm.simulate(market(500), Cheapest(), seasons=1, trials=100_003, keep="summary")
    assert max(alive) < 10 < len(alive) / 4
    assert abs(result.summary()["revenue"].item() - 16) < 4 * (16 / 100_003) ** 0.5


def test_random_markets_of_very_different_sizes(monkeypatch):
    problem = jaxrm.Problem(prices=[1], periods=1, stock=1000)
    levels = jnp.array([3.0, 100.0, 3e7])  # a narrow table, a wide one, and too large to table
    random = jaxrm.markets.RandomMarket(
        problem, lambda key: dist.Delta(jax.random.choice(key, levels, (1, 1)))
    )
    monkeypatch.setattr(workload, "_RANDOM_BLOCK_SIZE", 8)
    result = jaxrm.simulate(random, Cheapest(), seasons=2, trials=32)
    assert set(result.revenue.ravel()) == {3, 100, 1000}
    assert result.curves()["regret"].abs().max() < 1e-12  # each is judged against its own market


def test_float64_reaches_the_worker_threads():
    with jax.enable_x64(True):
        result = jaxrm.simulate(market(), Cheapest(), seasons=3, trials=2)
    assert result.revenue.dtype == np.float64
    assert result.revenue.all()


def test_blas_has_one_thread_during_a_run_only(monkeypatch):
    def threads():
        return {each["num_threads"] for each in machine._blas().select(user_api="blas").info()}

    during = []
    monkeypatch.setattr(runner.Runner, "run", lambda self: during.extend(threads()))
    with machine._blas().limit(limits=2, user_api="blas"):
        before = threads()
        run()
        assert threads() == before
    assert set(during) <= {1}


def test_progress_goes_to_standard_error_and_can_be_turned_off(monkeypatch, capsys):
    monkeypatch.setattr(runner, "_QUIET_SECONDS", 0)
    run(progress=False)
    assert capsys.readouterr() == ("", "")
    run(progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert "/260" in err


def test_an_error_in_one_block_stops_the_others(monkeypatch):
    add, calls = tally.BlockTally.add, []

    def fail_once(*args):
        calls.append(None)
        if len(calls) == 3:
            raise MemoryError
        add(*args)

    monkeypatch.setattr(tally.BlockTally, "add", fail_once)
    with pytest.raises(MemoryError):
        run(seasons=10**6, keep="summary")
    for thread in threading.enumerate():
        if thread.name.startswith("jaxrm"):
            thread.join()
    assert len(calls) < 1000


@pytest.mark.parametrize("devices", [1, 3])
def test_blocks_cover_any_number_of_trials_with_little_padding(devices):
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:1] * devices), machine.AXIS)
    random = np.random.default_rng(0)
    for trials in (1, 2, *np.exp(random.uniform(1, 16, 200)).astype(int).tolist()):
        cores, hosts = random.integers(1, [65, 5]).tolist()
        machines = [machine.Machine(mesh, cores, host, hosts) for host in range(hosts)]
        ends = [each.share(range(trials)).stop for each in machines]
        assert [each.share(range(trials)).start for each in machines] == [0, *ends[:-1]]
        assert ends[-1] == trials
        span = machines[0].block_size(trials, int(10 ** random.uniform(1, 9)))
        width = machines[0].width(span)
        assert width % devices == 0
        assert 0 < span <= width <= 1.25 * span + 8 * devices


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seasons": 0}, "seasons must be a whole number"),
        ({"trials": 2.5}, "trials must be a whole number"),
        ({"seed": -1}, "seed must be"),
        ({"seed": None}, "seed must be"),
        ({"censored": "no"}, "censored must be True or False"),
        ({"split_regret": 1}, "split_regret must be True or False"),
        ({"progress": "bar"}, "progress must be True or False"),
        ({"keep": "all"}, "choose from summary, seasons, periods"),
        ({"checkpoint": True}, "checkpoint must be a path"),
        ({"checkpoint": __file__}, "is a file, not a folder"),
        ({"trials": 10**9}, "trials is limited to 10,000,000"),
        ({"seasons": 10**7}, "seasons is limited to 1,000,000"),
        ({"seasons": 10**4, "trials": 10**6}, 'limited to 4 GB.*keep="summary"'),
        ({"seasons": 10**6, "trials": 10**7, "keep": "summary"}, "lower the trials or the seasons"),
    ],
)
def test_bad_requests_are_refused_before_any_trace(options, message):
    class Untouched(jaxrm.Policy):
        def init(self, problem, key):
            raise AssertionError

    with pytest.raises(ValueError, match=message):
        jaxrm.simulate(market(), Untouched(), **{"seasons": 1} | options)


def test_a_state_too_large_for_memory_is_refused():
    class Hoarder(Cheapest):
        def init(self, problem, key):
            return jnp.zeros((10**5, 10**5))

    with pytest.raises(ValueError, match=r"'big' needs 40\.0 GB"):
        jaxrm.simulate(market(), {"big": Hoarder()}, seasons=1)


def test_trials_that_earn_nothing_are_reported():
    class SometimesShut(jaxrm.Policy):
        def init(self, problem, key):
            return jax.random.bernoulli(key, 0.8)

        def act(self, problem, state, period, stock, key):
            return state, state * jax.nn.one_hot(0, 3)

    with pytest.warns(UserWarning, match=r"policy: \d+ trials earned nothing"):
        jaxrm.simulate(market(500), SometimesShut(), seasons=20)
