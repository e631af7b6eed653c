"""A user's prior, with settings from a flag or a study file."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any


class PriorWithSettings:
    """Its other arguments are covariates. A setting wins over a covariate of its name."""

    def __init__(
        self, function: Callable[..., Any], name: str, settings: Mapping[str, object]
    ) -> None:
        shown = ", ".join(f"{key}={value!r}" for key, value in settings.items())
        self.__name__, self._function, self._settings = f"{name}({shown})", function, dict(settings)
        bound = inspect.signature(functools.partial(function, **settings))
        others = [each for key, each in bound.parameters.items() if key not in settings]
        self.__signature__ = bound.replace(parameters=others)

    def __call__(self, problem: object, **covariates: object) -> Any:
        return self._function(problem, **covariates | self._settings)
