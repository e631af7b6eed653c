"""Checkpoints: what is computed, what is found again, and the files of each format."""

import shutil
from pathlib import Path

import jax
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
from jaxrm._simulation import algorithms, identity, machine, runner, tally, workload
from jaxrm._simulation.case import Case
from jaxrm._simulation.checkpoint import Checkpoint
from jaxrm._simulation.request import Request
from jaxrm.markets import RandomMarket, ReactiveMarket, Season, SeasonalMarket

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture
def played(monkeypatch):
    """Gives the seasons that were really run, over all trials, since it was last called."""
    add, counts = tally.BlockTally.add, []

    def counted(self, count, *chunk):
        counts.append(count * len(self.benchmarks.revenue))
        add(self, count, *chunk)

    monkeypatch.setattr(tally.BlockTally, "add", counted)
    return lambda: (sum(counts), counts.clear())[0]


@pytest.fixture
def one_width(monkeypatch):
    monkeypatch.setattr(machine.Machine, "block_size", lambda *_: 8)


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
    played()
    for left in (13 * 8, 0):
        assert_same(run(checkpoint=tmp_path), expected)
        assert played() == left


def test_only_what_is_new_is_computed(tmp_path, played, one_width):
    def grown(policies, **options):
        found = jaxrm.simulate(market(), policies, checkpoint=tmp_path, **options)
        count = played()
        assert_same(found, jaxrm.simulate(market(), policies, **options))
        return (count, played())[0]

    one, two = Reinforcing(1), Reinforcing(2)
    assert grown({"a": one}, seasons=5, trials=6) == 30
    assert grown({"a": one}, seasons=5, trials=10) == 20
    assert grown({"a": one}, seasons=8, trials=10) == 30
    assert grown({"new": two, "renamed": one}, seasons=8, trials=10) == 80
    assert grown({"a": two}, seasons=3, trials=range(2, 9), keep="summary", against="lp") == 0
    assert len(list(tmp_path.glob("*/[0-9]*.npz"))) == 4  # what was overtaken is gone
    assert grown({"a": one}, seasons=5, trials=6, seed=1) == 30


def test_a_grid_grows(tmp_path, played, one_width):
    def case(stock):
        return market(stock), jaxrm.ts_dp(DemandModel(priors.independent_gamma()), exploration=1)

    jaxrm.sweep(case, {"stock": [3]}, seasons=4, trials=5, checkpoint=tmp_path)
    played()
    grown = jaxrm.sweep(case, {"stock": [20, 3]}, seasons=6, trials=5, checkpoint=tmp_path)
    assert played() == 5 * (6 + 2)
    fresh = jaxrm.sweep(
        case, {"stock": [20, 3]}, seasons=6, trials=5, checkpoint=tmp_path / "other"
    )
    for pair in zip(grown.results, fresh.results, strict=True):
        assert_same(*pair)


def walk(key, season, level):
    mean = jnp.exp(level) * 4 / np.array([[1.0, 2, 3]])
    return Season(dist.Poisson(mean), memory=level + 0.3 * jax.random.normal(key))


MARKETS = {
    "fixed": market(),
    "random": RandomMarket(
        market().problem, lambda key: dist.Poisson(2 + jax.random.uniform(key, (1, 3)))
    ),
    "seasonal": SeasonalMarket(market().problem, walk, memory=0.0),
}


class KilledError(Exception):
    pass


@pytest.mark.parametrize("kind", MARKETS)
def test_any_growing_sharding_killing_and_merging_gives_the_single_run(
    kind, tmp_path, monkeypatch, one_width
):
    random, add = np.random.default_rng(0), tally.BlockTally.add
    policies = {"a": Reinforcing(1), "b": Reinforcing(2)}
    monkeypatch.setattr(runner, "_CHUNK_SECONDS", 0)
    monkeypatch.setattr(runner, "_SAVING_SHARE", np.inf)

    def simulate(names, trials, **options):
        chosen = {name: policies[name] for name in names}
        return jaxrm.simulate(MARKETS[kind], chosen, trials=trials, **usual, **options)

    for _ in range(4):
        seasons, first, cut, stop = (
            *random.integers([2, 0], [9, 4]).tolist(),
            *sorted(random.choice(range(4, 20), 2, replace=False).tolist()),
        )
        usual = {"seasons": seasons, "keep": str(random.choice(["summary", "seasons"]))}
        fuse = iter(range(random.integers(1, 12)))

        def fragile(*chunk, fuse=fuse):
            if next(fuse, None) is None:
                raise KilledError
            add(*chunk)

        with monkeypatch.context() as patch, pytest.raises(KilledError):  # noqa: PT012
            patch.setattr(tally.BlockTally, "add", fragile)
            simulate("ba", range(first, stop), checkpoint=tmp_path)
            raise KilledError
        shards = [("a", range(cut, stop)), ("ab", range(first, cut)), ("b", range(cut, stop))]
        merged = jaxrm.merge(simulate(*each, checkpoint=tmp_path) for each in shards)
        assert_same(merged, simulate("ab", range(first, stop)))


def test_a_belief_that_keeps_its_rows_grows_to_more_seasons(tmp_path, played, one_width):
    def simulate(**options):
        policy = jaxrm.ts_fixed(DemandModel(priors.exponential(pooled=True), level=True))
        return jaxrm.simulate(market(), policy, trials=3, **options)

    simulate(seasons=3, checkpoint=tmp_path)
    played()
    grown = simulate(seasons=40, checkpoint=tmp_path)
    assert played() == 3 * 37
    assert_same(grown, simulate(seasons=40, checkpoint=tmp_path / "other"))


def test_a_huge_run_keeps_sums_which_grow_but_cannot_be_cut(tmp_path, monkeypatch, played):
    monkeypatch.setattr(workload, "_RECORDED_SEASONS", 0)
    run(seasons=5, checkpoint=tmp_path)
    for seasons, new in (20, 15), (20, 0), (4, 4):
        expected, _ = run(seasons=seasons), played()
        assert_same(run(seasons=seasons, checkpoint=tmp_path), expected)
        assert played() == 13 * new


class Declared(Reinforcing):
    uses_run_length = True


class Undeclared(Reinforcing):
    def for_setting(self, setting):
        return self.replace(step=np.float64(setting.seasons))


class Indifferent(Reinforcing):
    def for_setting(self, setting):
        return self.replace(step=np.float64(setting.problem.periods))


@pytest.mark.parametrize("policy", [Declared(), Undeclared()])
def test_a_policy_whose_horizon_is_the_runs_length_runs_again(policy, tmp_path, played):
    policies, options = {"mine": policy, "other": Indifferent()}, {"checkpoint": tmp_path}
    jaxrm.simulate(market(), policies, seasons=5, trials=13, **options)
    played()
    with pytest.warns(UserWarning, match="'mine' runs again, because its horizon.*5 s") as caught:
        jaxrm.simulate(market(), policies, seasons=7, trials=13, **options)
    assert (played(), len(caught), caught[0].filename) == (13 * (7 + 2), 1, __file__)


@pytest.mark.parametrize(("name", "horizon"), [("ferreira-logit", 7), ("three-substitutes", None)])
def test_the_default_policy_has_no_horizon_where_customers_choose(name, horizon):
    chosen = jaxrm.markets.named(name, periods=3)
    request = Request.checked(chosen, jaxrm.ts_dp(), seasons=7, trials=1, seed=0, against="lp")
    case = Case(request, *[chosen.problem.stock] * 2, by_season=True)
    assert identity.Identity(case, case.policies[0]).horizon == horizon


def stored_run(**options):
    """The stored checkpoints hold all 20 seasons of its first policy, and 6 of its second."""
    policies = {
        "learner": Reinforcing(),
        "fixed": jaxrm.ts_fixed(DemandModel(priors.independent_gamma())),
    }
    return jaxrm.simulate(market(), policies, **{"seasons": 20, "trials": 13, "seed": 5} | options)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_each_format_opens_and_a_policy_that_has_changed_runs_again(
    version, tmp_path, monkeypatch, played
):
    expected, _ = stored_run(), played()
    shutil.copytree(FIXTURES / f"checkpoint-v{version}", tmp_path, dirs_exist_ok=True)
    monkeypatch.setattr(identity, "libraries", lambda: {"jaxrm": "a later release"})
    changed = algorithms._ALGORITHMS["the LP"]._replace(version=99)
    monkeypatch.setitem(algorithms._ALGORITHMS, "the LP", changed)
    with pytest.warns(UserWarning, match="the checkpoint in") as caught:
        assert_same(stored_run(checkpoint=tmp_path), expected, exact=version == 3)
    assert played() == 13 * 20
    assert "'fixed' runs again, because jaxrm has changed" in str(caught[-1].message)
    assert ("could not be checked" in str(caught[0].message)) == (version == 1)


def test_the_algorithms_that_a_users_policy_calls_are_recorded():
    class Solving(jaxrm.Policy):
        def act(self, problem, state, period, stock, key):
            return state, jaxrm.solve_lp(jnp.ones((4, 3)), problem.prices, stock).x[0]

    used = (
        algorithms.used_by(x.prepare(market().problem, seasons=1), None)
        for x in (Reinforcing(), Solving())
    )
    assert list(map(list, used)) == [["selling"], ["selling", "the LP"]]


def with_slope(slope):
    def prior(problem):
        return jnp.exp(
            numpyro.sample("level", dist.Normal()) - np.array([[1, 2, slope]]) @ np.eye(3)
        )

    return market(), jaxrm.ts_fixed(DemandModel(prior))


def with_chance(chance):
    class Sometimes(jaxrm.Policy):
        def act(self, problem, state, period, stock, key):
            return state, jnp.array([0, 0, jnp.where(stock < 2, chance / 10, 1)])

    return market(), Sometimes()


def with_shock(size):
    def draw(key, season):
        return Season(dist.Poisson(jnp.ones((1, 3)) * jnp.where(season > 40, size, 1)))

    return SeasonalMarket(market().problem, draw), Reinforcing()


def with_gamma(likelihood=None, inference=None, shape=1):
    model = DemandModel(priors.independent_gamma(shape), likelihood)
    return market(), jaxrm.ts_fixed(model, inference)


def with_units(units):
    planner = jaxrm.planners.DynamicProgramme(exact_units=round(500 * units))
    return market(), jaxrm.thompson(
        DemandModel(priors.independent_gamma()), planner=planner, name="mine"
    )


PAIR = jaxrm.Problem(prices=[[1, 2]], periods=2, stock=[1, 1], usage=np.eye(2), ladders="own")


def logit(appeal, arrivals=1):
    return jaxrm.Logit(arrivals, np.array([[[appeal, -np.inf]], [[0, 0]], [[1, 1]]]))


def with_choosers(of_market=3, of_prior=3):
    def prior(problem):
        return logit(of_prior, numpyro.sample("rate", dist.LogNormal()))

    return jaxrm.Market(PAIR, logit(of_market)), jaxrm.ts_dp(DemandModel(prior))


def with_memory(level=3, step=3):
    def demand(state, period):
        return dist.Poisson(jnp.ones(3) * level + state)

    reactive = ReactiveMarket(market().problem, demand, lambda state, *_: state + step, start=0.0)
    return reactive, Reinforcing()


CASES = {
    "a logit": lambda x: with_choosers(of_market=x),
    "a prior's logit": lambda x: with_choosers(of_prior=x),
    "a season's logit": lambda x: (
        SeasonalMarket(PAIR, lambda key, season: Season(logit(x))),
        jaxrm.baselines.optimum(),
    ),
    "demand with a memory": lambda x: with_memory(level=x),
    "its update": lambda x: with_memory(step=x),
    "demand": lambda x: (market(level=x), Reinforcing()),
    "a late season": with_shock,
    "a prior": with_slope,
    "a policy": with_chance,
    "a likelihood": lambda x: with_gamma(likelihoods.negative_binomial(dist.Gamma(x))),
    "an optimiser": lambda x: with_gamma(inference=jaxrm.SVI(optax.sgd(x))),
    "a hidden planner": with_units,
    "a shipped prior": lambda x: with_gamma(shape=x),
}


@pytest.mark.parametrize("edited", CASES)
def test_one_changed_number_is_other_work_in_this_release_and_the_next(
    edited, tmp_path, monkeypatch
):
    def folders(number):
        request = Request.checked(*CASES[edited](number), seasons=50, trials=1, seed=0)
        (work,) = workload.workloads([request], machine.Machine.here(), Checkpoint(tmp_path))
        return set(work.series[0].folders)

    first = folders(3.0)
    assert folders(3.0) == first
    assert not first & folders(3.003 if edited == "a hidden planner" else 3.00001)
    monkeypatch.setattr(identity, "libraries", lambda: {"jaxrm": "a later release"})
    assert first < folders(3.0)
    assert not first & folders(3.003)


def test_a_damaged_file_says_what_to_delete(tmp_path):
    expected, block = run(checkpoint=tmp_path), next(tmp_path.glob("*/0-*.npz"))
    block.write_bytes(block.read_bytes()[:-50])
    with pytest.raises(ValueError, match=f"{block.name} is truncated.*delete it"):
        run(checkpoint=tmp_path)
    block.unlink()
    assert_same(run(checkpoint=tmp_path), expected)
