"""The settings file, which may hold any flag of a command that reads a seller's files.

Its keys are the command's own flags, so it is turned into arguments, and the parser checks those.
"""

import argparse
import datetime
import json
import re
import shlex
import sys
import tomllib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from jaxrm._core.type_aliases import Json, Keywords
from jaxrm._files.questions import Unclear

COMMANDS = ("recommend", "backtest", "calendar")

_Value = str | int | float
# The library's keywords for flags that are repeated.
_FLAG_OF = {"columns": "column", "covariates": "covariate", "open_seasons": "open_season"}
_MAX_BYTES = 1_000_000


def parse(parser: argparse.ArgumentParser, argv: Sequence[str] | None) -> argparse.Namespace:
    """The arguments, with those of the settings file wherever the command line has none."""
    argv = list(sys.argv[1:] if argv is None else argv)
    args = parser.parse_args(argv)
    if (path := getattr(args, "settings", None)) is None:
        return args
    (commands,) = (a for a in parser._actions if isinstance(a, argparse._SubParsersAction))
    actions = {
        (action.option_strings or [action.dest])[-1].lstrip("-").replace("-", "_"): action
        for action in commands.choices[argv[0]]._actions
        if action.dest not in ("help", "settings")
    }
    typed = {word.partition("=")[0] for word in argv}
    words: list[str] = []
    for key, value in _validated(path, argv[0], actions).items():
        action, given = actions[key], getattr(args, actions[key].dest)
        if action.type is Path:
            value = path.parent / Path(value).expanduser()
        if not action.option_strings:
            words[:0] = [str(value)] * (given is None)
        elif isinstance(value, dict):  # its entries yield to the command line's one by one
            names = {
                each[0] if isinstance(each, tuple) else str(each).partition("=")[0]
                for each in given or ()
            }
            words += _words(action, {name: v for name, v in value.items() if name not in names})
        elif typed.isdisjoint(action.option_strings):
            words += _words(action, value)
    # The last flag ends any list of values before the command line's own words.
    return parser.parse_args([argv[0], *words, f"--settings={path}", *argv[1:]])


def explain(error: Exception) -> str:
    """An error's message. Questions come with their answers as lines of settings, and as flags."""
    if not isinstance(error, Unclear):
        return str(error)
    advice = "Put the lines that apply in a file for --settings, or pass their flags."
    return f"{error.worded(_lines)}\n{advice}"


def _validated(path: Path, command: str, actions: dict[str, argparse.Action]) -> Json:
    """The file's settings for a command: those at its top, and those in the command's own table."""
    import msgspec

    fields = [(key, _type_of(action), None) for key, action in actions.items()]
    shape = msgspec.defstruct("Settings", fields, forbid_unknown_fields=True)
    try:
        with path.expanduser().open("rb") as file:
            if len(data := file.read(_MAX_BYTES + 1)) > _MAX_BYTES:
                raise ValueError(f"it is over the limit of {_MAX_BYTES:,} bytes")
        top = tomllib.loads(data.decode("utf-8-sig"))
        own = msgspec.convert({each: top.pop(each, {}) for each in COMMANDS}, dict[str, Json])
        settings = {
            _FLAG_OF.get(key, key).replace("-", "_"): (
                value.isoformat() if isinstance(value, datetime.date) else value
            )
            for key, value in (*top.items(), *own[command].items())
        }
        msgspec.convert(settings, shape)
    except (ValueError, RecursionError, msgspec.ValidationError) as error:
        advice = f". The keys are the flags of {command}; put another command's under its [name]"
        raise ValueError(f"in {path}: {error}{advice * ('unknown field' in str(error))}") from None
    return settings


def _type_of(action: argparse.Action) -> Any:
    if action.nargs == 0:
        return bool
    if isinstance(action, argparse._AppendAction):
        return _Value | list[_Value] | dict[str, _Value | list[_Value]]
    if action.nargs in ("+", "*"):
        return _Value | list[_Value]
    return action.type if action.type in (int, float) else str if action.type is Path else _Value


def _words(action: argparse.Action, value: object) -> list[str]:
    flag = action.option_strings[-1]
    if action.nargs == 0:
        return [flag] if value else []
    if action.nargs in ("+", "*"):
        return [flag, *_values(value)]
    return [f"{flag}={each}" for each in _values(value)]


def _values(value: object) -> Iterator[str]:
    if isinstance(value, dict):
        yield from (f"{name}={each}" for name, one in value.items() for each in _values(one))
    else:
        yield from (
            "" if v is None else str(v) for v in (value if isinstance(value, list) else [value])
        )


def _lines(answer: Keywords) -> list[str]:
    lines = []
    for keyword, value in answer.items():
        flag = "--" + _FLAG_OF.get(keyword, keyword).replace("_", "-")
        for name, each in value.items() if isinstance(value, dict) else [(None, value)]:
            key = keyword if name is None else f"{keyword}.{_toml_key(name)}"
            given = _values(each if name is None else {name: each})
            flags = flag if each is True else " ".join(f"{flag} {shlex.quote(v)}" for v in given)
            line = f"{key} = {json.dumps('' if each is None else each, ensure_ascii=False)}"
            lines.append(f"{line:<36}  # {flags if flags.isprintable() else ascii(flags)}")
    return lines


def _toml_key(name: str) -> str:
    return name if re.fullmatch(r"[\w-]+", name, re.ASCII) else json.dumps(name, ensure_ascii=False)
