"""A flag for each of a seller's terms. Nothing here imports JAX."""

import argparse
import math

from jaxrm._core.type_aliases import Keywords
from jaxrm._pricing import shares

_CANCEL = "the chance that a booking cancels in a period: one number, or one a period as 0.02,0.01"
_FLAGS = {
    "unit_cost": ("COST", "what serving a booking costs (default: 0)"),
    "salvage": ("VALUE", "what a unit left unused is worth (default: 0)"),
    "cancel": ("SHARE", _CANCEL + " (default: {cancel})"),
    "refund": ("SHARE", "the share of its price that a cancelled booking gets back (default: 1)"),
    "show": ("SHARE", "the chance that a booking still held at the end turns up (default: 1)"),
    "overbook": ("N", "the most bookings held beyond the stock (default: {overbook})"),
    "bump_cost": ("COST", "what it costs to turn away a booking that turns up"),
    "max_rise": ("SHARE", "the largest rise from {last}, in any period; 0 is a markdown"),
    "max_fall": ("SHARE", "the largest fall, likewise"),
}
NAMES = tuple(_FLAGS)


def add_flags(parser: argparse.ArgumentParser, from_file: bool = False) -> None:
    """`from_file` words the help for a command that learns from a seller's own file."""
    words = {"cancel": "0", "overbook": "0", "last": "the last price offered"}
    if from_file:
        words |= {
            "cancel": "learnt from the file",
            "overbook": "0, or chosen if --bump-cost is given",
        }
    group = parser.add_argument_group("terms", "A share is written as 0.1 or as 10%.")
    for name, (metavar, text) in _FLAGS.items():
        kind = _rise if name == "max_rise" else _shares if metavar == "SHARE" else _amounts
        flag = "--" + name.replace("_", "-")
        group.add_argument(flag, type=kind, metavar=metavar, help=text.format(**words))


def stated(args: argparse.Namespace) -> Keywords:
    """The terms that were given, as arguments for `Terms`."""
    return {name: value for name in NAMES if (value := getattr(args, name, None)) is not None}


def stock(text: str) -> float:
    """The type of a --stock flag: whole units, or infinity for "unlimited"."""
    if text.strip().lower() in ("unlimited", "inf"):
        return math.inf
    try:
        return int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"must be whole units, or 'unlimited', not {text!r}"
        ) from None


def _amounts(text: str) -> float | list[float]:
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be a number, such as 2.5, not {text!r}") from None
    return numbers if len(numbers) > 1 else numbers[0]


def _rise(text: str) -> float | list[float]:
    """A rise may pass 100%, but a bare 10 is far more likely to mean 10%."""
    share = _shares(text)
    if "%" not in text and isinstance(share, float) and share > 1:
        raise argparse.ArgumentTypeError(
            f"{text} would allow a rise of {100 * share:,.0f}%; write {text}% or {100 * share:g}%"
        )
    return share


def _shares(text: str) -> float | list[float]:
    try:
        found = [shares.share("it", part) for part in text.split(",")]
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error).removeprefix("it ")) from None
    return found if len(found) > 1 else found[0]
