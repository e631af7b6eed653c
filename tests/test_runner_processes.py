"""Runs in other processes: on several devices, on two hosts, killed and interrupted."""

import signal
import socket
import time

from runner_cases import assert_same, finish, python, run

import jaxrm
from jaxrm._simulation import archive

_ON_DEVICES = """
import sys, jax, runner_cases
from jaxrm._simulation.tally import BlockTally
add, used = BlockTally.add, set()
def watched(part, count, played, counters):
    used.update(shard.device for shard in played.revenue.addressable_shards)
    add(part, count, played, counters)
BlockTally.add = watched
runner_cases.run(checkpoint=sys.argv[2]).save(sys.argv[1])
assert len(used) == 3
"""

_ON_HOSTS = """
import sys, jax
address, host, out = sys.argv[1:]
jax.distributed.initialize(
    address, 2, int(host), coordinator_bind_address=address, cluster_detection_method="deactivate"
)
import pytest, runner_cases
runner_cases.run().save(out)
with pytest.raises(ValueError, match="every host must"):
    runner_cases.run(seed=int(host))
"""

_KILLED_WHILE_WRITING = """
import os, signal, stat, sys, runner_cases
from jaxrm._simulation import machine, runner
machine._cores, runner._CHUNK_SECONDS, runner._SAVING_SHARE = lambda: 1, 0, float("inf")
writes = []
def fsync(file):
    writes.extend([file] * stat.S_ISREG(os.fstat(file).st_mode))  # folders are flushed too
    if len(writes) == 9:
        os.ftruncate(file, 100)
        os.kill(os.getpid(), signal.SIGKILL)
os.fsync = fsync
runner_cases.run(checkpoint=sys.argv[1])
"""

_COMMAND = """
import signal, sys
from jaxrm._cli import main
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
sys.exit(main())
"""


def test_a_killed_run_resumes_on_three_devices(tmp_path):
    folder, out = tmp_path / "checkpoint", tmp_path / "result.npz"
    finish(python(_KILLED_WHILE_WRITING, folder), status=-signal.SIGKILL)
    _, arrays = archive.read(next(folder.glob("*/0-12-20-*.npz")), {"checkpoint": 3})
    assert arrays["revenue"].shape == (13, 7)  # the settings, seven chunks, and the one lost
    finish(python(_ON_DEVICES, out, folder, JAX_NUM_CPU_DEVICES="3"))
    assert_same(jaxrm.load(out), run())
    assert not any(folder.glob("*/*.partial"))


def test_two_hosts_with_two_devices_each_get_the_whole_result(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    outs = [tmp_path / f"{host}.npz" for host in range(2)]
    finish(
        *(
            python(_ON_HOSTS, address, host, out, JAX_NUM_CPU_DEVICES="2")
            for host, out in enumerate(outs)
        )
    )
    for out in outs:
        assert_same(jaxrm.load(out), run())


def test_ctrl_c_ends_a_command_cleanly_and_leaves_its_compilations(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    monkeypatch.delenv("JAXRM_CACHE_DIR", raising=False)
    folder, caches = tmp_path / "checkpoint", tmp_path / "caches"
    flags = ["--policy", "optimum", "--seasons", 10**6, "--trials", 10**5, "--checkpoint", folder]
    process = python(_COMMAND, "simulate", *flags, XDG_CACHE_HOME=str(caches))
    while process.poll() is None and not any(folder.glob("*/0-*.npz")):
        time.sleep(0.05)
    process.send_signal(signal.SIGINT)
    out, err = finish(process, status=130)
    assert not out
    assert err.endswith("jaxrm: interrupted\n")
    assert "Traceback" not in err
    assert any((caches / "jaxrm").iterdir())
