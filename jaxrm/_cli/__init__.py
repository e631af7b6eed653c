"""The command line. Each command is a module, which imports JAX only when it runs."""

import argparse
import atexit
import contextlib
import gc
import importlib
import io
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import jaxrm
from jaxrm._cli import settings

_COMMANDS = ("simulate", "run", "merge", "reproduce", "bench", "recommend", "backtest", "calendar")
_BAD_INPUT, _INTERRUPTED, _PIPE_CLOSED = 2, 130, 141
_CACHE_BYTES = 500 * 10**6
_OBJECTS_BETWEEN_COLLECTIONS = 100_000  # importing and tracing make many, and little garbage


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        options["allow_abbrev"] = False
        super().__init__(**options)

    def error(self, message: str) -> NoReturn:
        self.exit(_BAD_INPUT, f"jaxrm: error: {message} (see {self.prog} --help)\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxrm", description=jaxrm.__doc__)
    parser.add_argument("--version", action="version", version=f"jaxrm {jaxrm.__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in _COMMANDS:
        importlib.import_module(f"{__name__}.{name}").add_parser(subparsers)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    _print_any_text()
    try:
        arguments = settings.parse(build_parser(), argv)
        if "jax" not in sys.modules:  # otherwise the process is a caller's, and not ours to set up
            _choose_cache_folder()
            _exit_on_ctrl_c()
            os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # only for profilers
            gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
            atexit.register(gc.freeze)  # the collections at exit would take half a second
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            warnings.simplefilter("default", UserWarning)
            warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation")
            status = arguments.run(arguments)
        sys.stdout.flush()
        return status or 0
    except BrokenPipeError:
        # Python flushes stdout at exit, which would raise again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except (ValueError, OSError) as error:
        print(f"jaxrm: error: {settings.explain(error)}", file=sys.stderr)
        return _BAD_INPUT
    except KeyboardInterrupt:
        print("jaxrm: interrupted", file=sys.stderr)
        return _INTERRUPTED


def _print_any_text() -> None:
    """Escape what the output's encoding lacks, such as ₹ in a redirect on Windows."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"jaxrm: warning: {message}", file=sys.stderr)


def _choose_cache_folder() -> None:
    """Turn on JAX's cache of compiled programs, unless the user has set it up."""
    given = os.environ.get("JAXRM_CACHE_DIR")
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    if given is None and os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    if given != "" and (folder := _private_folder(given)):
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder / "programs")
        os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(_CACHE_BYTES))


def _private_folder(given: str | None) -> Path | None:
    """None unless only this user may write in it, since it holds code that will be run."""
    try:
        caches = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        path = (
            Path(given).expanduser() if given else Path(caches or Path.home() / ".cache", "jaxrm")
        )
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = path.stat()
    except (OSError, RuntimeError):  # no home folder, or one that is read-only
        return None
    exposed = hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022)
    return None if exposed or not os.access(path, os.W_OK) else path


def _exit_on_ctrl_c() -> None:
    """JAX's garbage-collection hook can swallow KeyboardInterrupt, and exit waits for compilers."""

    def leave(*_: object) -> NoReturn:
        os.write(2, b"\njaxrm: interrupted\n")
        os._exit(_INTERRUPTED)

    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        with contextlib.suppress(ValueError):  # not the main thread
            signal.signal(signal.SIGINT, leave)
