"""The words of a header or a status, in any major European language, as English head words."""

import re
import tomllib
from functools import cache, lru_cache
from pathlib import Path

from jaxrm._files import currencies
from jaxrm._files.cells import fold

MONEY = "money"  # the head word of every currency
_CAMEL = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})")
_TOKEN = re.compile(r"[^\W\d_]+|\d+|[%#$¢-¥\u20a0-\u20c0]")
_ENDINGS = ("", "s", "es", "e", "en", "n", "er")  # of plurals, and between a compound's parts


@cache
def _lexicon() -> dict[str, tuple[str, ...]]:
    entries = tomllib.loads(Path(__file__).with_name("words.toml").read_text("utf-8"))
    lexicon: dict[str, tuple[str, ...]] = {h: (h,) for heads in entries for h in heads.split()}
    for heads, forms in entries.items():
        lexicon |= dict.fromkeys(fold(forms).split(), tuple(heads.split()))
    return lexicon


def is_known(word: str) -> bool:
    return word in _lexicon()


def tokens_in(text: str) -> list[str]:
    return _TOKEN.findall(fold(_CAMEL.sub(" ", text[:200])))


@lru_cache(maxsize=4096)
def words_in(text: str) -> frozenset[str]:
    """The head words of a text, without such as 'of'. A word that has none stays as it is."""
    tokens = tokens_in(text)
    words: set[str] = set()
    while tokens:
        # "Check in" and "on the books" are one word.
        size = next((n for n in (4, 3, 2) if "".join(tokens[:n]) in _lexicon()), 1)
        token, tokens = "".join(tokens[:size]), tokens[size:]
        heads = _parts(token[:40])
        words.update((MONEY if _is_currency(token) else token,) if heads is None else heads)
    return frozenset(words)


def _is_currency(token: str) -> bool:
    """Also in thousands, as in kEUR. Three codes are likelier to be words."""
    is_code = bool({token.upper(), token.removeprefix("k").upper()} & currencies.codes().keys())
    return (is_code and token not in ("all", "cup", "top")) or not token.isalnum()


@lru_cache(maxsize=4096)
def _parts(token: str, shortest: int = 1) -> tuple[str, ...] | None:
    """The head words of a word or of a compound such as Buchungsdatum, if all of it is known."""
    for length in range(len(token), shortest - 1, -1):
        heads, rest = _lexicon().get(token[:length]), token[length:]
        if heads is not None and not rest:
            return heads
        for ending in _ENDINGS if heads and length >= 3 else ():
            if rest == ending:
                return heads
            if rest.startswith(ending) and (more := _parts(rest[len(ending) :], 2)):
                return (*(heads or ()), *more)
    return None
