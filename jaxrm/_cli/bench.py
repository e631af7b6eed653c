"""`jaxrm bench`."""

import argparse
import math
import time

import jaxrm
from jaxrm._cli import names
from jaxrm._cli.output import to_json

_MARKET, _POLICY = "poisson-falling", "ts-dynamic"
_MOST_GROWTH = 30
_MOST_SECONDS = 600


def add_parser(subparsers: "argparse._SubParsersAction") -> None:
    parser = subparsers.add_parser(
        "bench",
        help="measure this machine's speed",
        description="Print the devices, and how many seasons a second they simulate of "
        f"{_POLICY} on {_MARKET} (10 periods, 9 prices, 50 units).",
    )
    parser.set_defaults(run=run)
    add = parser.add_argument
    add(
        "--prior",
        action="append",
        choices=names.PRIORS,
        help="repeat for several (default: gamma and gp)",
    )
    add(
        "--trials",
        type=int,
        metavar="N",
        help="default: 128 a core, or 32,768 an accelerator",
    )
    add("--seconds", type=float, default=3.0, metavar="S", help="to time each prior (default: 3)")
    add("--json", action="store_true", help="print one JSON object in place of the table")


def run(arguments: argparse.Namespace) -> None:
    if not 0 < arguments.seconds <= _MOST_SECONDS:
        raise ValueError(f"--seconds must be above 0 and at most {_MOST_SECONDS}")
    import jax

    from jaxrm._simulation.machine import Machine

    machine = Machine.here()
    trials = arguments.trials
    if trials is None:
        trials = machine.limits.trials // 2 * machine.limits.shares * machine.mesh.size
    priors = arguments.prior or ("gamma", "gp")
    speeds = {prior: _measure(prior, trials, arguments.seconds) for prior in priors}
    kind = machine.mesh.devices.flat[0].device_kind
    if arguments.json:
        found = {"device": kind, "devices": machine.mesh.size, "cores": machine.cores}
        print(to_json(found | {"jax": jax.__version__, "trials": trials, "priors": speeds}))
        return
    print(f"device: {machine.mesh.size} × {kind}; cores: {machine.cores}; JAX {jax.__version__}")
    print(f"{_POLICY} on {_MARKET}, {trials:,} trials")
    print(f"{'prior':<8}{'seasons a second':>18}{'seconds to start':>18}")
    for prior, speed in speeds.items():
        print(f"{prior:<8}{speed['seasons_per_second']:>18,.0f}{speed['start_seconds']:>18.1f}")


def _measure(prior: str, trials: int, seconds: float) -> dict[str, float]:
    """Time whole calls of `simulate`: one that compiles, then longer ones until one lasts."""
    from jaxrm._simulation.request import MAX_SEASONS

    market = jaxrm.markets.named(_MARKET)
    policy = names.policy(_POLICY, _MARKET, names.model(_MARKET, prior, {}))

    def timed(seasons: int) -> float:
        began = time.perf_counter()
        jaxrm.simulate(market, policy, seasons=seasons, trials=trials, keep="summary")
        return time.perf_counter() - began

    start, seasons = timed(1), 1
    while (taken := timed(seasons)) < 0.7 * seconds and seasons < MAX_SEASONS:
        seasons = min(math.ceil(seasons * min(seconds / taken, _MOST_GROWTH)), MAX_SEASONS)
    return {"seasons_per_second": trials * seasons / taken, "start_seconds": start}
