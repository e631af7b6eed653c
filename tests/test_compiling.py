"""Programs kept between processes: found again, never stale, bounded, and safe from damage."""

import functools
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from runner_cases import Reinforcing, finish, market, python

import jaxrm
from jaxrm._core import cache, compiling, pytrees

_RUN = """
import jax, jaxrm, runner_cases
from jaxrm._simulation.trial import Trial
traced, run = [], Trial.run
Trial.run = lambda *given: (traced.append(1), run(*given))[1]
policy = jaxrm.ts_fixed(jaxrm.DemandModel(jaxrm.priors.gaussian_process(rank=4)))
print(jaxrm.simulate(runner_cases.market(), policy, seasons=3, trials=2).revenue.sum(), len(traced))
"""


@functools.cache
def remembered(problem):
    return problem


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXRM_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def test_a_second_process_gets_the_same_result_without_tracing(folder):
    first, second = (finish(python(_RUN))[0].split() for _ in range(2))
    assert (first[1], second[1]) == ("1", "0")
    assert first[0] == second[0]


def test_a_users_function_is_found_by_what_it_computes(folder):
    def scaled(factor, which=0):
        table = np.where(np.arange(50_000) == 777, factor, 1.0)
        return compiling.cached_jit(lambda *x: x[which] * table)(np.ones(()), np.zeros(()))[777]

    assert [scaled(2), scaled(3), scaled(2), scaled(2, which=1)] == [2, 3, 2, 0]
    assert len(list(folder.iterdir())) == 3


def test_a_key_follows_settings_and_refuses_foreign_code(folder):
    def key(policy):
        return compiling.key_of(pytrees.split(policy)[0])

    assert key(Reinforcing()) is None
    assert compiling.holds_users_code(remembered)
    usual = key(jaxrm.planners.PeriodLP())
    assert usual == key(jaxrm.planners.PeriodLP()) != key(jaxrm.planners.PeriodLP(stock="opening"))
    with jax.enable_x64(True):
        assert key(jaxrm.planners.PeriodLP()) != usual


@pytest.mark.parametrize(
    "damage", [lambda x: x[: len(x) // 2], lambda x: x[:-1] + b"?", lambda x: b""]
)
def test_a_damaged_entry_is_replaced(folder, damage):
    def sine():
        return compiling.cached_jit(lambda x: jnp.sin(x))(np.float32(1))

    sine()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert cache.read(entry.stem) is None
    assert sine() == pytest.approx(np.sin(1))
    assert cache.read(entry.stem) is not None


def test_the_folder_is_bounded_and_keeps_what_was_used_last(folder, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 1000)
    for number in range(4):
        cache.write(str(number), bytes(200))
        os.utime(folder / f"{number}.jaxrm", (number, number))
    (folder / "notes.txt").write_bytes(bytes(5000))
    assert cache.read("0") == bytes(200)
    cache.write("4", bytes(200))
    assert sorted(each.stem for each in folder.iterdir()) == ["0", "2", "3", "4", "notes"]


@pytest.mark.parametrize("place", ["", __file__, "open to all"])
def test_no_folder_or_an_unsafe_one_is_not_used(place, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "open to all").mkdir()
    (tmp_path / "open to all").chmod(0o777)
    monkeypatch.setenv("JAXRM_CACHE_DIR", place)
    assert compiling.cached_jit(lambda x: x + 1)(np.ones(())) == 2
    assert [each.name for each in tmp_path.rglob("*")] == ["open to all"]


def test_larger_demand_does_not_compile_again(caplog):
    jaxrm.simulate(market(), Reinforcing(), seasons=1, trials=13)
    larger = market(stock=900, level=5000.0)
    with jax.log_compiles():
        jaxrm.simulate(larger, Reinforcing(), seasons=1, trials=13)
    assert not caplog.records
