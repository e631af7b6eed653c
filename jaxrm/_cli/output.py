"""Tables as JSON, for programs that read a command's output."""

import json
import math
from typing import Any


def to_json(value: Any) -> str:
    """Strict JSON: a number that is not defined, like the error of one trial, is null."""
    return json.dumps(_plain(value), indent=2, allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
