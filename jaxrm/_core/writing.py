"""Write files whole or not at all, and find out early whether that will be possible."""

import contextlib
import os
import secrets
import shutil
import signal
import stat
import sys
import threading
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, NamedTuple

if TYPE_CHECKING:
    import pandas as pd

_FORMULA_STARTS = ("=", "+", "-", "@")
_SILENT_SECONDS, _WAIT_SECONDS = 0.5, 600


class _Batch(NamedTuple):
    partials: dict[Path, Path]  # by the file that each will replace
    locked: set[Path]
    cleanup: contextlib.ExitStack


_batch: ContextVar[_Batch | None] = ContextVar("batch", default=None)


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
        # Not `tempfile`, which on Windows tries name after name if writing is denied.
        with contextlib.ExitStack() as cleanup:
            _scratch(folder / "probe", cleanup).touch()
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
def together() -> Iterator[None]:
    """The files written inside take their places at its end: all of them, or none.

    Locks taken inside are held until then. The first file written is the last to be replaced, so
    write a record of the others first: even a power cut then never records what was not written.
    """
    if _batch.get() is not None:
        yield
        return
    with contextlib.ExitStack() as cleanup:
        batch = _Batch({}, set(), cleanup)
        cleanup.callback(_batch.reset, _batch.set(batch))
        yield
        with _uninterrupted():
            _replace_all(batch)


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """As `together`, and other writers of `path` wait. A killed process loses its lock."""
    import filelock  # slow to import

    check_writable(path)  # on Windows a folder that denies writing looks like a lock that is held
    target = _expanded(path).resolve()
    with together():
        batch = _current_batch()
        if target not in batch.locked:
            lock = filelock.FileLock(target.with_name(f".{target.name[:200]}.lock"))
            try:
                try:
                    lock.acquire(timeout=_SILENT_SECONDS)
                except filelock.Timeout:
                    print(f"jaxrm: waiting for another writer of {path}", file=sys.stderr)
                    lock.acquire(timeout=_WAIT_SECONDS)
            except filelock.Timeout:
                raise ValueError(
                    f"another writer has held {path} for {_WAIT_SECONDS} seconds; try again later"
                ) from None
            batch.cleanup.callback(lock.release)
            batch.cleanup.callback(_remove_lock_file, lock.lock_file)
            batch.locked.add(target)
        yield


@contextlib.contextmanager
def atomically(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once all of it is on disk.

    It keeps the permissions of the file that it replaces, and a link stays a link.
    """
    check_writable(path)
    target = _expanded(path).resolve()
    with together(), _naming(path):
        batch = _current_batch()
        partial = _scratch(target, batch.cleanup)
        old = target.stat() if target.exists() else None
        # Private from the start, since a file that was opened stays open whatever its mode becomes.
        mode = 0o666 if old is None else 0o600
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if old is not None:
                _copy_permissions(old, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        batch.partials[target] = partial


def _remove_lock_file(name: str) -> None:
    """Safe while the lock is held: filelock tries again if it has locked a file that is gone."""
    with contextlib.suppress(OSError):  # Windows removes no open file
        os.unlink(name)


def _current_batch() -> _Batch:
    batch = _batch.get()
    assert batch is not None
    return batch


def _scratch(target: Path, cleanup: contextlib.ExitStack) -> Path:
    """An unused name beside the target, removed on cleanup."""
    path = target.with_name(f".{target.name[:40]}.{secrets.token_hex(8)}.partial")
    cleanup.callback(path.unlink, missing_ok=True)
    return path


def _replace_all(batch: _Batch) -> None:
    """A rename can fail too, as on Windows when a spreadsheet has the file open."""
    targets = list(reversed(batch.partials))
    copies = {each: _scratch(each, batch.cleanup) for each in targets[:-1] if each.exists()}
    for target, copy in copies.items():
        with _naming(target):
            copy.touch(0o600)
            shutil.copy2(target, copy)
    with contextlib.ExitStack() as undo:
        for target in targets:
            with _naming(target):
                batch.partials[target].replace(target)
            if target in copies:
                undo.callback(copies[target].replace, target)
            else:
                undo.callback(target.unlink)
        undo.pop_all()
    for folder in {target.parent for target in targets}:
        _sync_folder(folder)


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, f"cannot write {path}: {error.strerror}") from None


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put Ctrl-C off until the end. Only the main thread gets it."""
    handler, pressed = signal.getsignal(signal.SIGINT), []
    if threading.current_thread() is not threading.main_thread() or handler is None:
        yield
        return
    signal.signal(signal.SIGINT, lambda *_: pressed.append(True))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if pressed:
            signal.raise_signal(signal.SIGINT)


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
