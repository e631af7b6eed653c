"""Numbers as an analyst reads them."""

import math


def money(price: float | None) -> str:
    """A price with all of its digits, or "close"."""
    return "close" if price is None or math.isnan(price) else f"{price:,.10g}"


def rounded(amount: float) -> str:
    """An estimate: three digits, or all of its whole part."""
    return f"{amount:,.0f}" if abs(amount) >= 99.95 else f"{amount:.3g}" if amount >= 5e-4 else "0"
