"""Write api.md from the docstrings: `python docs/make_api.py`."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jaxrm
from jaxrm._core.environment import World
from jaxrm._planning.dp.exact import DPSolution
from jaxrm._planning.lagrangian.solve import NetworkSolution
from jaxrm._planning.lp import LPSolution
from jaxrm._pricing.backtest import Backtest
from jaxrm._pricing.calendar.result import Calendar
from jaxrm._pricing.design import Design
from jaxrm._pricing.recommendation import Recommendation

PAGE = Path(__file__).with_name("api.md")
# These are met only as results.
RETURNED = (
    LPSolution,
    DPSolution,
    NetworkSolution,
    World,
    Design,
    Recommendation,
    Backtest,
    Calendar,
)
_GIVEN = (jaxrm.Forecast, jaxrm.Setting, jaxrm.Target)  # to users' code, which never builds them
# The package's modules call these on one another. They are no part of its promise to users.
_INTERNAL = {
    "Belief": "for_setting has_level holding level moments refit turn_to",
    "DemandModel": "bind with_seasons",
    "Diagnostics": "advice report",
    "Forecast": "for_each_period survival_by_period",
    "Logit": "faults on",
    "Market": "frozen",
    "markets.RandomMarket": "frozen",
    "markets.ReactiveMarket": "demand_in frozen seen_in",
    "markets.SeasonalMarket": "frozen",
    "NUTS": "draws log_weight",
    "planners.DynamicProgramme": "lot_sizes restricted tables",
    "SVI": "draws",
    "Target": "cells level linked log_data shape",
    "World": "bookings demand_grid last_offer memory",
}
INTERNAL = {f"{kind}.{name}" for kind, names in _INTERNAL.items() for name in names.split()}


def public() -> Iterator[tuple[str, Any]]:
    """Every public module, class, function, method and property, with its dotted name."""

    def walk(name: str, thing: Any) -> Iterator[tuple[str, Any]]:
        yield name, thing
        if inspect.ismodule(thing):
            for each in thing.__all__:
                yield from walk(f"{name}.{each}", getattr(thing, each))
        elif inspect.isclass(thing):
            for each, member in vars(thing).items():
                kinds = (property, classmethod, staticmethod, type(public))
                listed = not each.startswith("_") and f"{name}.{each}" not in INTERNAL
                if listed and isinstance(member, kinds) and member.__doc__:
                    yield f"{name}.{each}", getattr(thing, each)

    for name in sorted(jaxrm.__all__, key=str.lower):
        yield from walk(name, getattr(jaxrm, name))
    for kind in RETURNED:
        yield from walk(kind.__name__, kind)


def arguments(thing: Any) -> str:
    """The signature without its types, or nothing for what users do not call."""
    if not callable(thing) or thing in (*RETURNED, jaxrm.Result, jaxrm.Posterior, *_GIVEN):
        return ""
    given = inspect.signature(thing).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in given if each.name != "self"]
    return str(inspect.Signature(bare))


def markdown(docstring: str) -> str:
    """Google-style sections as lists, and examples as code."""
    parts = re.split(r"^(Args|Attributes|Returns|Raises|Example):\n", docstring, flags=re.M)
    blocks = [parts[0].strip()]
    for title, body in zip(parts[1::2], parts[2::2], strict=True):
        body = re.sub(r"^    ", "", body.rstrip(), flags=re.M)
        if title == "Example":
            blocks.append(f"```pycon\n{body}\n```")
        else:
            listed = re.sub(r"^(\*{0,2}\w+): ", r"- `\1`: ", body, flags=re.M)
            blocks.append(f"**{title}**\n\n{listed}")
    return "\n\n".join(blocks)


def page() -> str:
    returned = ", ".join(f"`{kind.__name__}`" for kind in RETURNED)
    blocks = [
        "# API reference",
        f"Every name is under `jaxrm`, except {returned}, which are only returned.",
        "Anything not listed here is private. `make_api.py` writes this page.",
    ]
    for name, thing in public():
        text = f"`{thing}`" if isinstance(thing, tuple) else markdown(inspect.getdoc(thing) or "")
        blocks += [f"{'#' * (2 + name.count('.'))} `{name}{arguments(thing)}`", text]
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
