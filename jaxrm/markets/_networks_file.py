"""Read the hub-and-spoke instances of Topaloglu (2009)."""

import gzip
import math
import os
import re
import zlib
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float

from jaxrm._core import checks
from jaxrm._core.market import Market
from jaxrm._core.problem import MAX_CELLS, MAX_PRICE, MAX_STOCK, Problem
from jaxrm.markets._networks import route

MAX_BYTES = 2**28  # once unpacked
_GZIP = b"\x1f\x8b"
_ENTRY = re.compile(r"\s*\[\s*(\d+)\s+(\d+)\s+(\d+)\s*\]\s*([^\s\[\]]+)")

_Product = tuple[int, ...]  # from, to, class


def hub_and_spoke(path: str | os.PathLike[str]) -> Market:
    """An instance of the airline test set of Topaloglu (2009), from its text file or a gzip of it.

    Each product has one fare, which is offered or closed, and at most one request arrives in a
    period. Products and legs keep the file's order. Apart from `#` comments and blank lines, the
    file holds:

    1. the number of periods;
    2. the number of legs, then `from to capacity` for each, where 0 is the hub;
    3. the number of products, then `from to class fare` for each;
    4. a line a period: its number from 0, then `[ from to class ] chance` for each product.

    Raises:
        ValueError: If the file is damaged, naming the line, or unpacks to over 256 MB.
    """
    path = Path(checks.instance("path", path, str | os.PathLike, "the name of a file")).expanduser()
    lines = _Lines(path)
    periods = lines.count("periods")
    legs = _legs(lines)
    fares, usage = _products(lines, list(legs))
    if periods * len(fares) > MAX_CELLS:
        raise lines.error(f"periods × products is limited to {MAX_CELLS:,}")
    chance = np.array([_chances(lines, period, list(fares)) for period in range(periods)])
    lines.finish(f"the file goes on after its {periods} periods")
    problem = Problem(
        prices=[list(fares.values())],
        periods=periods,
        stock=list(legs.values()),
        usage=usage,
        ladders="own",
    )
    return Market(problem, dist.Bernoulli(chance[:, None]), single_request=True)


class _Lines:
    """The lines that hold data, one at a time."""

    def __init__(self, path: Path) -> None:
        self._path, self._number = path, 0
        stripped = (line.partition("#")[0].strip() for line in _text(path).split("\n"))
        self._rest = ((number, line) for number, line in enumerate(stripped, 1) if line)

    def error(self, message: str) -> ValueError:
        return ValueError(f"{self._path}, line {self._number}: {message}")

    def next(self, wanted: str) -> str:
        try:
            self._number, line = next(self._rest)
        except StopIteration:
            raise ValueError(f"{self._path} is cut short: it ends before {wanted}") from None
        return line

    def finish(self, message: str) -> None:
        if extra := next(self._rest, None):
            self._number = extra[0]
            raise self.error(message)

    def fields(self, wanted: str, names: str) -> list[str]:
        line = self.next(wanted)
        if len(line.split()) != len(names.split()):
            raise self.error(f"expected {wanted} as `{names}`, but found {line[:40]!r}")
        return line.split()

    def number(self, text: str, name: str, most: float) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not 0 <= value <= most:
            raise self.error(f"{name} must be a number from 0 to {most:g}, not {text[:40]!r}")
        return value

    def whole(self, text: str, name: str) -> int:
        if not (value := self.number(text, name, MAX_STOCK)).is_integer():
            raise self.error(f"{name} must be a whole number, not {text[:40]!r}")
        return int(value)

    def count(self, things: str) -> int:
        name = f"the number of {things}"
        if not (count := self.whole(self.fields(name, "number")[0], name)):
            raise self.error(f"{name} must be at least 1")
        return count


def _text(path: Path) -> str:
    with path.open("rb") as file:
        packed = file.peek(2).startswith(_GZIP)
        try:
            data = (gzip.GzipFile(fileobj=file) if packed else file).read(MAX_BYTES + 1)
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise ValueError(f"{path} is a damaged gzip file: {error}") from None
    if len(data) > MAX_BYTES:
        raise ValueError(f"{path} holds over {MAX_BYTES >> 20} MB, which is the limit")
    if b"\0" in data:
        raise ValueError(f"{path} is not a plain text file, or a gzip of one")
    return data.decode("utf-8-sig", errors="replace").replace("\r\n", "\n").replace("\r", "\n")


def _legs(lines: _Lines) -> dict[tuple[int, ...], int]:
    legs: dict[tuple[int, ...], int] = {}
    for index in range(count := lines.count("legs")):
        *ends, capacity = lines.fields(f"leg {index + 1} of {count}", "from to capacity")
        leg = tuple(lines.whole(each, "an airport") for each in ends)
        if leg in legs:
            raise lines.error(f"the leg from {leg[0]} to {leg[1]} is listed twice")
        legs[leg] = lines.whole(capacity, "a capacity")
    return legs


def _products(
    lines: _Lines, legs: list[tuple[int, ...]]
) -> tuple[dict[_Product, float], list[list[int]]]:
    fares: dict[_Product, float] = {}
    usage = []
    for index in range(count := lines.count("products")):
        *name, fare = lines.fields(f"product {index + 1} of {count}", "from to class fare")
        product = tuple(lines.whole(each, "an airport or class") for each in name)
        if product in fares:
            raise lines.error(f"the product {_shown(product)} is listed twice")
        flown = route(*product[:2])
        if missing := [leg for leg in flown if leg not in legs]:
            raise lines.error(
                f"the product {_shown(product)} needs a leg from {missing[0][0]} to "
                f"{missing[0][1]}, which is not listed"
            )
        fares[product] = lines.number(fare, "a fare", MAX_PRICE)
        usage.append([int(leg in flown) for leg in legs])
    return fares, usage


def _chances(lines: _Lines, period: int, products: list[_Product]) -> Float[np.ndarray, " M"]:
    line = lines.next(f"the chances of period {period}")
    label = line.partition("[")[0].strip()
    if label != str(period):
        raise lines.error(f"expected the chances of period {period}, but found {line[:40]!r}")
    chances: dict[_Product, float | None] = dict.fromkeys(products)
    position = len(label)
    while position < len(line):
        if not (entry := _ENTRY.match(line, position)):
            found = line[position:].strip()[:40]
            raise lines.error(f"expected `[ from to class ] chance`, but found {found!r}")
        product = tuple(int(each[:20]) for each in entry.groups()[:3])
        if product not in chances:
            raise lines.error(f"{_shown(product)} is not among the products")
        if chances[product] is not None:
            raise lines.error(f"{_shown(product)} has two chances")
        chances[product], position = lines.number(entry[4], "a chance", 1), entry.end()
    if missing := [product for product, chance in chances.items() if chance is None]:
        raise lines.error(f"{_shown(missing[0])} has no chance in period {period}")
    row = np.array(list(chances.values()))
    if row.sum() > 1 + 1e-4:
        raise lines.error(f"the chances of period {period} add up to {row.sum():.4g}, above 1")
    return row


def _shown(product: _Product) -> str:
    return f"[ {' '.join(map(str, product))} ]"
