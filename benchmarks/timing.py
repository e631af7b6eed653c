"""What the benchmarks share: timing a simulation, and choosing parts from the command line."""

import argparse
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jaxrm


class Timing(NamedTuple):
    season: float  # seconds of wall time for one season of one trial, once compiled
    compiling: float
    result: jaxrm.Result


def timed(
    market: Any, policy: Any, *, seasons: int, trials: int, repeats: int = 3, **rest: Any
) -> Timing:
    """The best of some whole `simulate` calls, after a first call that compiles."""
    times = []
    for seed, length in enumerate([1] + [seasons] * repeats):
        start = time.perf_counter()
        result = jaxrm.simulate(
            market, policy, seasons=length, trials=trials, seed=seed, progress=False, **rest
        )
        times.append(time.perf_counter() - start)
    return Timing(min(times[1:]) / (seasons * trials), times[0], result)


def main(description: str | None, *parts: Callable[[], None]) -> None:
    named = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(named)}; default: all")
    for name in parser.parse_args().parts or named:
        if name not in named:
            parser.error(f"unknown part {name!r}")
        print(f"\n== {name}: {named[name].__doc__}", flush=True)
        named[name]()
