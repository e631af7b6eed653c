"""Percentages as a seller types them. Standard library only, since parsing flags uses it."""

import math
import numbers
from typing import NamedTuple


class Change(NamedTuple):
    """An amount of money, or a share of a price."""

    amount: float = 0.0
    share: float = 0.0

    def of(self, price: float) -> float:
        return self.amount + self.share * price


def share(name: str, typed: object) -> float:
    """From 0.1 or "10%"."""
    number, is_percent = _parse(name, typed, "a share, such as 0.1 or '10%'")
    return number / 100 if is_percent else number


def change(name: str, typed: object, price: float = math.inf) -> Change:
    """From 5 or "10%". A bare 0.1 may mean either, unless it is a fair part of a known `price`."""
    number, is_percent = _parse(name, typed, "an amount, or a share such as '10%'")
    if not is_percent and 0 < abs(number) < min(1, price / 50):
        raise ValueError(
            f"{name} of {number:g} could be a share or an amount; write '{100 * number:g}%' for "
            "the share, and an amount this small as a percentage too"
        )
    return Change(share=number / 100) if is_percent else Change(amount=number)


def _parse(name: str, typed: object, expected: str) -> tuple[float, bool]:
    text = str(typed).strip() if isinstance(typed, str | numbers.Real) else ""
    try:
        number = float(text.removesuffix("%"))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{name} must be {expected}, not {typed!r}")
    return number, text.endswith("%")
