"""Numbers as an analyst reads them."""

import math

from jaxrm._files.cells import quote


def money(price: float | None) -> str:
    """A price with all of its digits, or "close"."""
    return "close" if price is None or math.isnan(price) else f"{price:,.10g}"


def rounded(amount: float) -> str:
    """An estimate: three digits, or all of its whole part."""
    size = abs(amount)
    return f"{amount:,.0f}" if size >= 99.95 else f"{amount:.3g}" if size >= 5e-4 else "0"


def shown(value: float | str) -> str:
    """A covariate's value."""
    return quote(value) if isinstance(value, str) else f"{value:g}"
