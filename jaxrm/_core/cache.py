"""A bounded folder of bytes by key, shared between processes. Any failure is only a miss."""

import contextlib
import hashlib
import os
import secrets
import time
from pathlib import Path

MAX_BYTES = 500 * 10**6
_DIGEST_BYTES = 32
_STALE_SECONDS = 3600  # after which a half-written file has no writer


def folder() -> Path | None:
    """None if the cache is off, or cannot be kept where only this user may write."""
    given = os.environ.get("JAXRM_CACHE_DIR")
    if given == "":
        return None
    try:
        caches = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        path = (
            Path(given).expanduser() if given else Path(caches or Path.home() / ".cache", "jaxrm")
        )
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = path.stat()
    except (OSError, RuntimeError):  # no home folder, or one that is read-only
        return None
    # It holds code that will be run.
    exposed = hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022)
    return None if exposed else path


def read(key: str) -> bytes | None:
    if (path := _path(key)) is None:
        return None
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    content = stored[_DIGEST_BYTES:]
    if hashlib.sha256(content).digest() != stored[:_DIGEST_BYTES]:
        return None  # the caller's write replaces it
    with contextlib.suppress(OSError):
        path.touch()  # eviction goes by this time
    return content


def write(key: str, content: bytes) -> None:
    if (path := _path(key)) is None or len(content) > MAX_BYTES // 4:
        return
    # The digest catches a torn write, so nothing needs to be flushed to disk.
    partial = path.with_name(f".{secrets.token_hex(8)}.partial")
    with contextlib.suppress(OSError):
        partial.write_bytes(hashlib.sha256(content).digest() + content)
        partial.replace(path)
        _evict(path.parent)


def _path(key: str) -> Path | None:
    return None if (parent := folder()) is None else parent / f"{key}.jaxrm"


def _evict(parent: Path) -> None:
    """Delete the entries that were used longest ago, and never a file of another kind."""
    for partial in parent.glob(".*.partial"):
        if partial.stat().st_mtime < time.time() - _STALE_SECONDS:
            partial.unlink(missing_ok=True)
    # JAX's own entries count too, because earlier releases put them in this folder.
    paths = [*parent.glob("*.jaxrm"), *parent.glob("jit_*-cache")]
    entries = [(path.stat(), path) for path in paths]
    total = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        total += status.st_size
        if total > MAX_BYTES:
            path.unlink(missing_ok=True)
