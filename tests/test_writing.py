"""A write keeps what the user set up: permissions, links and the home folder. Several writes
happen together or not at all, and writers take turns."""

import os
import signal
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from jaxrm._core import writing


@pytest.mark.skipif(os.name == "nt", reason="POSIX permissions")
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666])
def test_a_replaced_file_keeps_its_permissions_and_its_link(tmp_path, mode):
    path, link = tmp_path / "p.json", tmp_path / "link.json"
    path.write_text("old")
    path.chmod(mode)
    link.symlink_to(path)
    with writing.atomically(link) as file:
        assert stat.S_IMODE(os.fstat(file.fileno()).st_mode) == mode
        file.write(b"new")
    assert (path.read_text(), stat.S_IMODE(path.stat().st_mode)) == ("new", mode)
    assert link.is_symlink()


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    writing.write_text(Path("~/a/p.json"), "text")
    assert writing.as_path("path", "~/a/p.json").read_text() == "text"
    assert [each.name for each in tmp_path.iterdir()] == ["home"]


def test_output_that_its_encoding_lacks_is_escaped():
    script = (
        "from jaxrm import _cli; from jaxrm._cli import bench;"
        "bench.run = lambda _: print('\\u20b9 80'); raise SystemExit(_cli.main(['bench']))"
    )
    environment = os.environ | {"PYTHONIOENCODING": "cp1252", "JAX_COMPILATION_CACHE_DIR": ""}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert (done.returncode, done.stdout.strip()) == (0, rb"\u20b9 80")


def contents(folder):
    return {each.name: each.read_text() for each in folder.iterdir()}


@pytest.mark.parametrize("step", ["fsync", "replace"])
@pytest.mark.parametrize("failing", range(3))
def test_files_change_together_or_not_at_all(tmp_path, monkeypatch, step, failing):
    def write():
        with writing.together():
            for name in "abc":
                writing.write_text(tmp_path / name, "new")

    def fail_once(*arguments):
        if next(calls) == failing:
            raise OSError(28, "No space left on device")
        return real(*arguments)

    for name in "ab":
        (tmp_path / name).write_text("old")
    real, calls = getattr(os, step), iter(range(99))
    monkeypatch.setattr(os, step, fail_once)
    with pytest.raises(OSError, match=r"cannot write .*No space"):
        write()
    assert contents(tmp_path) == dict.fromkeys("ab", "old")
    write()
    assert contents(tmp_path) == dict.fromkeys("abc", "new")


def test_ctrl_c_between_two_renames_waits_for_the_second(tmp_path, monkeypatch):
    real = os.replace
    monkeypatch.setattr(os, "replace", lambda *a: (real(*a), signal.raise_signal(signal.SIGINT)))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt), writing.together():
        [writing.write_text(tmp_path / name, "new") for name in "ab"]
    signal.signal(signal.SIGINT, before)
    assert contents(tmp_path) == dict.fromkeys("ab", "new")


def test_writers_take_turns(tmp_path):
    def add_one(_):
        with writing.together(), writing.locked(path), writing.locked(path):
            writing.write_text(path, str(int(path.read_text()) + 1))

    (path := tmp_path / "count").write_text("0")
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(add_one, range(12)))
    assert contents(tmp_path) == {"count": "12"}


@pytest.mark.skipif(os.name == "nt", reason="POSIX signals")
def test_a_writer_that_waits_says_so_obeys_ctrl_c_and_gives_up(tmp_path, monkeypatch):
    script = (
        "import pathlib, signal, sys; from jaxrm._core import writing;"
        "signal.signal(signal.SIGINT, signal.default_int_handler);"
        "writing.locked(pathlib.Path(sys.argv[1])).__enter__()"
    )
    command = [sys.executable, "-c", script, path := tmp_path / "file"]
    with writing.locked(path):
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as waiting:
            assert "waiting for another writer" in waiting.stderr.readline()
            waiting.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in waiting.communicate(timeout=60)[1]
        monkeypatch.setattr(writing, "_WAIT_SECONDS", 0)
        with ThreadPoolExecutor(1) as pool, pytest.raises(ValueError, match="another writer"):
            pool.submit(writing.locked(path).__enter__).result()
