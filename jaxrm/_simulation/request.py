"""What `simulate` was asked for, checked before any work starts."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from jaxrm._core import checks
from jaxrm._core.samplers import AnyMarket
from jaxrm._core.seasonal import SeasonalMarket
from jaxrm._core.type_aliases import Json, Keywords
from jaxrm._policies.policy import MAX_SEASONS, Policy
from jaxrm._simulation import tally

KEEP = ("summary", "seasons", "periods")
AGAINST = ("optimum", "lp")
MAX_TRIALS = 10**7
MAX_TRIAL_NUMBER = 10**9  # it is an int32
MAX_TRIAL_PERIODS = 10**9  # a trial's counters are int32
MAX_ALL_PERIODS = 10**13
MAX_RESULT_BYTES = 4 * 10**9


class Request(NamedTuple):
    market: AnyMarket  # frozen
    policies: dict[str, Policy]
    seasons: int
    trials: range
    seed: int
    censored: bool
    keep: str
    split_regret: bool
    decision_regret: bool
    against: str | None

    @classmethod
    def checked(
        cls,
        market: AnyMarket,
        policies: Policy | Mapping[str, Policy],
        *,
        seasons: object,
        trials: object,
        seed: object,
        censored: object = False,
        keep: object = "summary",
        split_regret: object = False,
        decision_regret: object = False,
        against: object = None,
    ) -> "Request":
        return cls(
            checks.instance("market", market, AnyMarket, "a jaxrm.Market").frozen(),
            _named(policies),
            checks.whole_number("seasons", seasons, most=MAX_SEASONS),
            checked_trials(trials),
            checks.whole_number("seed", seed, least=0, most=2**63 - 1),
            checks.flag("censored", censored),
            checks.one_of("keep", keep, KEEP),
            checks.flag("split_regret", split_regret),
            checks.flag("decision_regret", decision_regret),
            None if against is None else checks.one_of("against", against, AGAINST),
        )

    def options(self) -> Keywords:
        return {name: getattr(self, name) for name in self._fields[2:]}

    def settings(self) -> Json:
        """Those of the result that are known before the policies are prepared."""
        trials = self.trials
        return {
            "market": repr(self.market),
            "seasons_differ": isinstance(self.market, SeasonalMarket),
            "policies": {name: repr(policy) for name, policy in self.policies.items()},
            **self.options(),
            "trials": len(trials),
            "trial_ranges": [[trials.start, trials.stop]],
            "metrics": [],
        }


def checked_trials(trials: object) -> range:
    if not isinstance(trials, range):
        return range(checks.whole_number("trials", trials, most=MAX_TRIALS))
    if trials.step != 1 or not 0 <= trials.start < trials.stop <= MAX_TRIAL_NUMBER:
        raise ValueError(
            f"trials must be a number, or a range in steps of 1 within 0 to {MAX_TRIAL_NUMBER:,} "
            f"that is not empty, like range(50, 100); not {trials}"
        )
    checks.whole_number("trials", len(trials), most=MAX_TRIALS)
    return trials


class Budget:
    """Adds up requests, and refuses what would not fit in memory or would never finish."""

    def __init__(self) -> None:
        self.seasons = self._periods = self._bytes = 0

    def add(self, request: Request) -> None:
        problem = request.market.problem
        if request.seasons * problem.periods > MAX_TRIAL_PERIODS:
            raise ValueError(
                f"seasons × periods is limited to {MAX_TRIAL_PERIODS:,}; lower one from "
                f"{request.seasons:,} × {problem.periods:,}"
            )
        seasons = request.seasons * len(request.trials) * len(request.policies)
        self.seasons += seasons
        self._periods += seasons * problem.periods
        arrays = tally.array_specs(problem, request.settings()).values()
        self._bytes += sum(math.prod(shape) * dtype.itemsize for shape, dtype in arrays)
        if self._periods > MAX_ALL_PERIODS:
            raise ValueError(
                f"policies × trials × seasons × periods is limited to {MAX_ALL_PERIODS:.0e}, and "
                f"this is {self._periods:.1e}; lower the trials or the seasons"
            )
        if self._bytes > MAX_RESULT_BYTES:
            less = "" if request.keep == "summary" else ', or pass keep="summary"'
            raise ValueError(
                f"results are limited to {MAX_RESULT_BYTES / 1e9:g} GB, and these would take "
                f"{self._bytes / 1e9:,.1f} GB; lower the trials, seasons or policies{less}"
            )


def _named(policies: Policy | Mapping[str, Policy]) -> dict[str, Policy]:
    named = {"policy": policies} if isinstance(policies, Policy) else policies
    if not checks.instance("policies", named, Mapping, 'a dict, like {"mine": jaxrm.ts_dp()}'):
        raise ValueError("policies is empty; give at least one")
    for name, policy in named.items():
        checks.instance("a policy's name", name, str, "text")
        checks.instance(f"policy {name!r}", policy, Policy, "a policy, like jaxrm.ts_dp()")
    return dict(named)
