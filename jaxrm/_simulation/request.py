"""What `simulate` was asked for, checked before any work starts."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxrm._core import checks
from jaxrm._core.samplers import AnyMarket
from jaxrm._core.seasonal import SeasonalMarket
from jaxrm._core.untyped import Json, Keywords
from jaxrm._policies.policy import MAX_SEASONS, Policy
from jaxrm._simulation import tally

KEEP = ("summary", "seasons", "periods")
MAX_TRIALS = 10**7
MAX_TRIAL_PERIODS = 10**9  # a trial's counters are int32
MAX_ALL_PERIODS = 10**13
MAX_RESULT_BYTES = 4 * 10**9


class Request(NamedTuple):
    market: AnyMarket
    policies: dict[str, Policy]
    seasons: int
    trials: int
    seed: int
    censored: bool
    keep: str
    split_regret: bool
    decision_regret: bool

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
    ) -> "Request":
        return cls(
            checks.instance("market", market, AnyMarket, "a jaxrm.Market").frozen(),
            _named(policies),
            checks.whole_number("seasons", seasons, most=MAX_SEASONS),
            checks.whole_number("trials", trials, most=MAX_TRIALS),
            checks.whole_number("seed", seed, least=0, most=2**63 - 1),
            checks.flag("censored", censored),
            checks.one_of("keep", keep, KEEP),
            checks.flag("split_regret", split_regret),
            checks.flag("decision_regret", decision_regret),
        )

    def options(self) -> Keywords:
        return {name: getattr(self, name) for name in self._fields[2:]}

    def settings(self) -> Json:
        policies = {name: repr(policy) for name, policy in self.policies.items()}
        market = {
            "market": repr(self.market),
            "seasons_differ": isinstance(self.market, SeasonalMarket),
        }
        return market | {"policies": policies} | self.options()


def check_size(requests: Sequence[Request]) -> None:
    """Refuse what would not fit in memory, or would never finish."""
    work = size = 0
    for request in requests:
        problem = request.market.problem
        if (periods := request.seasons * problem.periods) > MAX_TRIAL_PERIODS:
            raise ValueError(
                f"seasons × periods is limited to {MAX_TRIAL_PERIODS:,}; lower one from "
                f"{request.seasons:,} × {problem.periods:,}"
            )
        work += periods * request.trials * len(request.policies)
        arrays = tally.array_specs(problem, request.settings()).values()
        size += sum(math.prod(shape) * dtype.itemsize for shape, dtype in arrays)
    if work > MAX_ALL_PERIODS:
        raise ValueError(
            f"policies × trials × seasons × periods is limited to {MAX_ALL_PERIODS:.0e}, and this "
            f"is {work:.1e}; lower the trials or the seasons"
        )
    if size > MAX_RESULT_BYTES:
        less = "" if requests[0].keep == "summary" else ', or pass keep="summary"'
        raise ValueError(
            f"results are limited to {MAX_RESULT_BYTES / 1e9:g} GB, and these would take "
            f"{size / 1e9:,.1f} GB; lower the trials, seasons or policies{less}"
        )


def _named(policies: Policy | Mapping[str, Policy]) -> dict[str, Policy]:
    named = {"policy": policies} if isinstance(policies, Policy) else policies
    if not checks.instance("policies", named, Mapping, 'a dict, like {"mine": jaxrm.ts_dp()}'):
        raise ValueError("policies is empty; give at least one")
    for name, policy in named.items():
        checks.instance("a policy's name", name, str, "text")
        checks.instance(f"policy {name!r}", policy, Policy, "a policy, like jaxrm.ts_dp()")
    return dict(named)
