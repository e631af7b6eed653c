"""The library's messages name Python keywords, as in "give stock=". A command names its flags."""

import argparse
import contextlib
import dataclasses
import re
from collections.abc import Iterator
from typing import TypeVar

from jaxrm._files.questions import Unclear

_Result = TypeVar("_Result")
_OTHER_NAMES = {
    "Pricer(covariates=)": "--covariate",
    "covariates=": "--set NAME=VALUE",
    "inference=jaxrm.NUTS()": "--inference nuts",
}
# Text in quotes is the user's own.
_KEYWORD = re.compile(
    "|".join([r"(?<!\w)'[^']*'", *map(re.escape, _OTHER_NAMES), r"\b[a-z_]+=(?=[\s.,;]|$)"])
)


def as_flags(message: str, args: argparse.Namespace) -> str:
    def flag(match: re.Match[str]) -> str:
        name = match[0].removesuffix("=")
        return _OTHER_NAMES.get(
            match[0], "--" + name.replace("_", "-") if name in args else match[0]
        )

    return _KEYWORD.sub(flag, message)


def reworded(result: _Result, args: argparse.Namespace) -> _Result:
    """A copy of a dataclass, with flags in its `warnings` and `notes`."""
    said = {
        kind: tuple(as_flags(text, args) for text in getattr(result, kind))
        for kind in ("warnings", "notes")
    }
    return dataclasses.replace(result, **said)  # type: ignore[type-var]


@contextlib.contextmanager
def errors_as_flags(args: argparse.Namespace) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if not isinstance(error, Unclear):  # which has answers of its own
            error.args = (as_flags(str(error), args),)
        raise
