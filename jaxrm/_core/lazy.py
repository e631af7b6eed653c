"""Libraries that are slow to import and that many runs never call. Each loads on first use.

A module that names one in an annotation needs `from __future__ import annotations`.
"""

import importlib
from typing import TYPE_CHECKING

__all__ = ["optax", "pandas"]


class _OnFirstUse:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> object:
        return getattr(importlib.import_module(self._name), attribute)


if TYPE_CHECKING:
    import optax
    import pandas
else:
    optax, pandas = _OnFirstUse("optax"), _OnFirstUse("pandas")
