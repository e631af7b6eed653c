"""Currencies, from babel, as they are written beside a number or in a column's name."""

import unicodedata
from functools import cache

from babel import Locale, numbers
from babel.core import get_global

from jaxrm._files.cells import fold
from jaxrm._files.months import LANGUAGES

# Words that babel does not list. Several countries share most of them.
_WORDS = (
    "euro euros dollar dollars pound pounds franc francs fr sfr rs rmb tl kr kroner kronor yen "
    "yuan 円 元 원 руб $ us$ ¥"
)
_OF_WORD = {"euro": "EUR", "euros": "EUR", "円": "JPY", "元": "CNY", "원": "KRW", "us$": "USD"}
_POINT_SIGNS = ("$", "¥", "RS")


@cache
def codes() -> dict[str, str]:
    """The country of each currency in use, by its code of ISO 4217."""
    return {
        currency: country
        for country, held in sorted(get_global("territory_currencies").items())
        for currency, _, end, is_tender in held
        if is_tender and (end is None or end >= (2020,))
    }


@cache
def code(sign: str) -> str | None:
    """One spelling for the currency that a sign, code or word stands for, or None if none."""
    text = fold(sign).rstrip(".")
    if text.upper() in codes() or text in _WORDS.split():
        return _OF_WORD.get(text, text.upper())
    if len(text) == 1 and text.isalpha():  # R1 and F24 are likelier to be names
        return None
    for language in (*LANGUAGES.split(), "th") if len(text) <= 4 else ():
        for currency, symbol in Locale.parse(language).currency_symbols.items():
            if currency in codes() and fold(symbol).rstrip(".") == text:
                return currency
    return text.upper() if text and unicodedata.category(text[-1]) == "Sc" else None


@cache
def thousands_marks(currency: str) -> str:
    """The marks that before three digits can only group them: nobody writes $1,234 for about $1."""
    if currency in _POINT_SIGNS or currency in ("USD", "GBP"):
        return ","
    if currency not in codes():
        return ""
    if numbers.get_currency_precision(currency) == 0 or currency in ("IDR", "COP", "HUF"):
        return ",."
    home = Locale.parse(f"und_{currency[:2]}") if currency[:2] == codes()[currency] else None
    has_point = home is not None and numbers.get_decimal_symbol(home) == "."
    return "," if has_point and numbers.get_currency_precision(currency) == 2 else ""
