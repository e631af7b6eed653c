"""Which rows are live, which were cancelled and when, and which never held a room."""

import re
import tomllib
from collections.abc import Mapping
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from jaxrm._files.bookings.flags import MEANINGS
from jaxrm._files.cells import Mask, fold, label, listing, name_key, quote
from jaxrm._files.matching import Column, Match
from jaxrm._files.questions import column_answer
from jaxrm._files.words import tokens_in, words_in

_MOST_STATUSES = 30
_YES = re.compile(r"1|x|y|yes|true|t|j|ja|wahr|oui|vrai|s|si|sim|vero|verdadero|waar|tak|ano")
_NO = re.compile(r"0|n|no|false|f|nein|falsch|non|faux|nao|falso|nee|nej|nei|onwaar|nie|ne")
_FLAG = re.compile(r"(?:is)?(noshow|void|deleted|active|valid)\w{0,2}")
_GONE_FLAG = re.compile(r"(?:is)?(?:noshow|void|deleted)\w{0,2}")
_OF_CANCELLING = {"cancel", "booking", "flag", "status", "reason", "date"}
_OF_ONE_CANCELLATION = [{"cancel", word} for word in ("reason", "number", "id")]
_OF_OTHER_DATES = {"birth", "paid", "payment", "arrival", "departure", "modified", "end", "policy"}

Meanings = NDArray[np.str_]  # for each row, one of `MEANINGS`, or "unknown"


@cache
def _patterns() -> list[tuple[re.Pattern[str], str]]:
    entries = tomllib.loads(Path(__file__).with_name("statuses.toml").read_text("utf-8"))["status"]
    return [(re.compile("|".join(each["patterns"].split())), each["meaning"]) for each in entries]


def _meaning(words: list[str]) -> str:
    """Words after those of a live status must be live too: "Option expired" is not."""
    for pattern, meaning in _patterns():
        if found := pattern.search("".join(words)):
            rest = [w for i, w in enumerate(words) if len("".join(words[:i])) >= found.end()]
            return _meaning(rest) if meaning == "live" and rest else meaning
    return "unknown"


def meanings_of(column: Column, stated: Mapping[str, str]) -> Meanings:
    stated = {name_key(label(word)): meaning for word, meaning in stated.items()}
    flag = _FLAG.fullmatch(name_key(column.name))
    yes = "cancelled" if {"cancel"} <= column.words <= _OF_CANCELLING else flag and flag[1]

    def meaning(text: str) -> str:
        key = re.sub(r"[\W_]", "", fold(text[:100]))
        if yes and _YES.fullmatch(key):
            key = yes
        elif yes and _NO.fullmatch(key):
            key = "cancelled" if yes in ("active", "valid") else ""
        else:
            key = " ".join(tokens_in(text[:100]))
        return stated.get(name_key(text)) or _meaning(key.split())

    found = np.array([meaning(label(cell)) for cell in column.cells.distinct], "U9")
    return np.where(column.filled, found[column.cells.codes], stated.get("", "live"))


def read(match: Match, stated: Mapping[str, str]) -> Meanings:
    """Each row's meaning. This also picks the column that dates a cancellation."""
    if wrong := [each for each in stated.values() if each not in MEANINGS]:
        raise ValueError(f"a status means one of {', '.join(MEANINGS)}, not {wrong[0]!r}")
    status = _pick_status(match, stated)
    meanings = np.full(len(match.table), "live") if status is None else meanings_of(status, stated)
    cancelled, live = meanings == "cancelled", meanings == "live"

    def dates_cancellations(column: Column) -> bool | None:
        dated = ~np.isnan(column.days)
        if not dated.any() or (cancelled.any() and live.any() and dated[live].mean() > 0.5):
            return False  # a deadline, or the day of the last change
        return (cancelled.sum() >= 3 and dated[cancelled].all() and not dated[live].any()) or None

    cancelled_on = match.pick("cancelled_on", dates_cancellations)
    dated = np.zeros_like(live) if cancelled_on is None else ~np.isnan(cancelled_on.days)
    if status is None:
        dated = dated | _explained(match)
        _ask_without_status(match, dated)
        return np.where(dated, "cancelled", meanings)
    if (meanings == "unknown").any():
        _resolve_codes(match, status, meanings, dated)
    for flag in (c for c in match.free() if _GONE_FLAG.fullmatch(name_key(c.name))):
        own = meanings_of(flag, {})
        if "unknown" not in own:
            meanings = np.where(meanings == "live", own, meanings)
            match.reserved.add(flag.position)
    is_mixed = 0.05 < status.filled.mean() < 0.95 and "" not in stated
    if is_mixed and cancelled_on is None and (meanings == "live").all():
        text = f"Column {quote(status.name)} marks no cancellation. What does a blank there mean?"
        match.remarks.ask(text, *({"status": {"": each}} for each in MEANINGS[:2]))
    if cancelled_on is None and (meanings == "cancelled").any():
        for column in match.named("status_date")[:1]:
            match.take("status_date", column)
    return meanings


def _pick_status(match: Match, stated: Mapping[str, str]) -> Column | None:
    if "status" in match.given:
        return match.found.get("status")
    named = [c for c in match.named("status") if c.filled.any() and not c.holds("date")]
    few = [c for c in (*named, *match.free()) if len(c.cells.distinct) <= _MOST_STATUSES]
    meanings = {column: meanings_of(column, stated) for column in few}
    known = [c for c in few if (meanings[c] != "unknown").mean() >= 0.8]
    # Then one that shows no cancellation is the payment's status, whatever it is called.
    if proved := [c for c in known if {"live", "cancelled"} <= set(np.unique(meanings[c]))]:
        agree = all((meanings[c] == meanings[proved[0]]).all() for c in proved)
        if agree or proved[0] in named[:1]:
            return match.take("status", proved[0])
        return match.pick("status", lambda column: column in proved)

    def could_be(column: Column) -> bool | None:
        """A "State" of many unknown values is where the guest lives."""
        is_few = len(column.cells.distinct) <= 8 and not column.holds("date")
        if column in named:
            return None if is_few or column in known or "status" in fold(column.name) else False
        return None if is_few and len(column.cells.distinct) > 1 else False

    return match.pick("status", could_be)


def _explained(match: Match) -> Mask:
    """The rows with the reason or the number of a cancellation, which live rows leave empty."""
    marked = np.zeros(len(match.table), bool)
    for column in match.free() if match.given.get("status", "") is not None else ():
        if column.words - {"booking"} in _OF_ONE_CANCELLATION and column.filled.mean() < 0.9:
            is_count = "number" in column.words and (column.numbers == 0).any()
            marked |= column.filled & (not is_count)
    return marked


def _ask_without_status(match: Match, dated: Mask) -> None:
    is_guessed = "cancelled_on" in match.found.keys() - match.given.keys()
    if is_guessed and dated.mean() > 0.9 and len(dated) > 10:
        name = match.found["cancelled_on"].name
        text = f"Nearly every row has a date in column {quote(name)}. Were they all cancelled?"
        match.remarks.ask(text, *(column_answer("cancelled_on", each) for each in (name, None)))
    if dated.any() or "cancelled_on" in match.found or "status" in match.given:
        return
    for column in match.free():
        role = "status"
        is_sign = {"cancel"} <= column.words - {"number", "id"} <= _OF_CANCELLING
        if column.holds("date") and not column.holds("count"):
            role = "cancelled_on"
            is_sign = not column.words & _OF_OTHER_DATES and 0 < np.isnan(column.days).mean() < 1
        elif is_sign or len(column.cells.distinct) <= _MOST_STATUSES:
            meanings = meanings_of(column, {})
            is_sign = any(np.isin(meanings, ["cancelled", "no-show", *["unknown"] * is_sign]))
            keys = [fold(label(cell)) or "0" for cell in column.cells.distinct]
            is_yes_or_no = all(_YES.fullmatch(key) or _NO.fullmatch(key) for key in keys)
            is_sign |= column.is_unknown and is_yes_or_no and len(keys) == 2
        elif not column.holds("money"):  # remarks in free text
            says = column.cells.where("cancel" in words_in(str(c)) for c in column.cells.distinct)
            is_sign = 0.02 < says.mean() < 0.7 and "policy" not in column.words
        if is_sign and role not in match.given:
            text = f"No column gives a status, but {quote(column.name)} could mark cancellations."
            match.remarks.ask(text, column_answer(role, column.name), column_answer("status", None))
    match.remarks.notes.append("No column gives a status, so every booking is live.")


def _resolve_codes(match: Match, status: Column, meanings: Meanings, dated: Mask) -> None:
    """A code is a cancellation if its rows have the date or the reason of one, and others not."""
    marked = dated | _explained(match)
    codes, labels = status.cells.labels()
    share = np.bincount(codes, marked) / np.bincount(codes).clip(1)
    if share.min() < 0.1 and marked.any():
        meanings[(meanings == "unknown") & (share[codes] > 0.9)] = "cancelled"
        # Of the others, the commonest at least is no waiting list.
        usual = np.bincount(codes[share[codes] < 0.1]).argmax()
        meanings[(meanings == "unknown") & (codes == usual)] = "live"
    if unknown := [labels[code] for code in np.unique(codes[meanings == "unknown"])]:
        match.remarks.ask(
            f"Column {quote(status.name)} has unknown statuses: {listing(map(quote, unknown))}. "
            f"Say of each whether it means {', '.join(MEANINGS[:-1])}, or {MEANINGS[-1]} the row.",
            {"status": dict.fromkeys(unknown[:_MOST_STATUSES], "MEANING")},
            column_answer("status", None),
        )
