"""A write keeps what the user set up: permissions, links and the home folder."""

import os
import stat
import subprocess
import sys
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
