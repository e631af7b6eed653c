"""Write files whole or not at all, and find out early whether that will be possible."""

import contextlib
import os
import secrets
import stat
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

if TYPE_CHECKING:
    import pandas as pd

_FORMULA_STARTS = ("=", "+", "-", "@")


def as_path(name: str, value: object) -> Path:
    if not isinstance(value, str | os.PathLike) or value == "":
        raise ValueError(f"{name} must be a path, not {value!r}")
    return _expanded(Path(value))


def _expanded(path: Path) -> Path:
    """A leading ~ is the home folder. Python leaves it, and so does a shell in --out=~/a."""
    return Path(os.path.expanduser(path))


def make_folder(folder: Path) -> None:
    """Create a folder if need be, and check that it takes files."""
    folder = _expanded(folder)
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"cannot write in {folder}: it is a file, not a folder")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise ValueError(f"cannot write in {folder}: {error.strerror}") from None


def check_writable(path: Path) -> None:
    path = _expanded(path)
    if path.is_dir():
        raise ValueError(f"cannot write {path}: it is a folder; name a file")
    if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
        raise ValueError(f"cannot write {path}: it is read-only, or not an ordinary file")
    if (target := Path(os.path.realpath(path))).is_symlink():
        raise ValueError(f"cannot write {path}: it is a link that leads back to itself")
    make_folder(target.parent)


@contextlib.contextmanager
def atomically(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once all of it is on disk.

    It keeps the permissions of the file that it replaces, and a link stays a link.
    """
    check_writable(path)
    target = _expanded(path).resolve()
    partial = target.with_name(f".{target.name[:40]}.{secrets.token_hex(8)}.partial")
    try:
        old = target.stat() if target.exists() else None
        # Private from the start, since a file that was opened stays open whatever its mode becomes.
        mode = 0o666 if old is None else 0o600
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if old is not None:
                _copy_permissions(old, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
        _sync_folder(target.parent)
    except OSError as error:
        raise OSError(error.errno, f"cannot write {path}: {error.strerror}") from None
    finally:
        partial.unlink(missing_ok=True)


def _copy_permissions(old: os.stat_result, path: Path) -> None:
    mode = stat.S_IMODE(old.st_mode)
    if hasattr(os, "chown"):
        with contextlib.suppress(OSError):  # only root may give a file away
            os.chown(path, old.st_uid, -1)
        with contextlib.suppress(OSError):
            os.chown(path, -1, old.st_gid)
        if path.stat().st_gid != old.st_gid:  # another group must not get the old one's rights
            mode &= ~stat.S_IRWXG
    with contextlib.suppress(OSError):  # some file systems have no permissions
        path.chmod(mode)


def _sync_folder(folder: Path) -> None:
    """Make a rename outlast a power cut, where the system allows that."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_text(path: Path, text: str) -> None:
    with atomically(path) as file:
        file.write(text.encode(errors="backslashreplace"))  # a file's name may be no valid text


def write_csv(path: Path, table: "pd.DataFrame") -> None:
    """Write the columns. Text that a spreadsheet would run as a formula gets an apostrophe."""

    def inert(cell: object) -> object:
        runs = isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_STARTS)
        return f"'{cell}" if runs else cell

    # With this line ending, the writer quotes any cell that holds a CR or an LF.
    text = table.map(inert).rename(columns=inert).to_csv(index=False, lineterminator="\r\n")
    write_text(path, text)
