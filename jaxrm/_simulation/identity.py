"""What a policy computes in a market, whatever its label and however many trials or seasons run."""

import functools
import hashlib
import importlib.metadata
import json
import platform

import jax
import numpy as np

import jaxrm
from jaxrm._core import pytrees
from jaxrm._core.tracing import is_sealed, without_addresses
from jaxrm._core.type_aliases import Json
from jaxrm._policies.planner import Planner
from jaxrm._policies.policy import FrozenPolicy, Policy, declares
from jaxrm._simulation import algorithms, fingerprint
from jaxrm._simulation.case import Case, PreparedPolicy
from jaxrm._simulation.fingerprint import Fingerprint, Numbers
from jaxrm._simulation.parts import may_read_the_setting, parts

_USUAL_SEASONS = 100  # for which a policy is prepared to be compared, whatever the run's length


class Identity:
    """Make it with its case, while a user's code still stands as it did.

    Attributes:
        horizon: The run's seasons if the policy depends on them, and otherwise None.
    """

    def __init__(self, case: Case, prepared: PreparedPolicy) -> None:
        given, ready, request = prepared.given, prepared.ready, case.request
        self.case, self.prepared, self._place = case, prepared, _place()
        self.algorithms = algorithms.used_by(ready, case.example.sampler)
        # A policy may withdraw its declaration once it has seen the setting.
        declaring = prepared.for_setting if type(prepared.for_setting) is type(given) else given
        self.horizon = request.seasons if declares(declaring, "uses_run_length") else None
        self._programs = fingerprint.users_programs(given, case.setting.problem)
        usual: Policy = Policy()
        if isinstance(ready, FrozenPolicy):
            seasons = self.horizon or _USUAL_SEASONS
            setting = case.setting._replace(seasons=seasons, largest_stock=case.own_stock)
            usual = case.prepare(given, setting)[1]
        self.digest = self._digest(usual)
        if not self.horizon and may_read_the_setting(given) and self._digest(ready) != self.digest:
            self.horizon, self.digest = request.seasons, self._digest(ready)
        self._shown = {"policy": shown(given), "planners": shipped_planners(given)}

    def settings(self) -> Json:
        """Work that differs in any of these has nothing in common."""
        request, own = self.case.request, not self.prepared.is_oracle
        return self._shown | {
            "problem": repr(request.market.problem),
            "seed": request.seed,
            "censored": request.censored,
            "precision": str(jax.dtypes.canonicalize_dtype(float)),
            "is_oracle": not own,
            "periods": own and request.keep == "periods",
            "decision_regret": own and request.decision_regret,
            "against": self.case.kind if own and self.case.setting.seasons_differ else None,
        }

    def header(self) -> Json:
        return {
            "settings": self.settings(),
            "horizon": self.horizon,
            "algorithms": self.algorithms,
            "libraries": libraries(),
            "policy": self.digest,
            "market": list(self.case.market_print),
            "place": self._place,
        }

    def names(self) -> tuple[str, str]:
        """One for its settings, and one for all else."""
        return _short_digest(self.settings()), _short_digest(self.header())

    def market_outputs(self, seasons: int) -> Numbers:
        return fingerprint.market_outputs(
            self.case.example.market, self.case.environment(), seasons
        )

    def policy_outputs(self, seasons: int) -> Numbers:
        trial, problem = self.case.trial(self.prepared), self.case.setting.problem
        return fingerprint.policy_outputs(
            self.prepared.given, self._programs, trial, problem, seasons
        )

    def has_market_of(self, header: Json, outputs: Numbers) -> bool:
        if header["libraries"] != libraries():
            return fingerprint.same_outputs(outputs, self.market_outputs(header["seasons"]))
        own, other = self.case.market_print, Fingerprint(*header["market"])
        return own == other if header["place"] == self._place else own.matches(other)

    def has_policy_of(self, header: Json, outputs: Numbers) -> bool:
        if header["libraries"] != libraries():
            return fingerprint.same_outputs(outputs, self.policy_outputs(header["seasons"]))
        return header["policy"] == self.digest

    def _digest(self, ready: Policy) -> str:
        given = self.prepared.given
        # A user's own preparation may compute its arrays from anything.
        arrays = pytrees.split(ready)[1] if may_read_the_setting(given, "for_market") else ()
        return fingerprint.digest_of(given, ready, self._programs, arrays)


@functools.cache
def _versions() -> tuple[tuple[str, str], ...]:
    others = ((name, importlib.metadata.version(name)) for name in ("jax", "numpyro", "numpy"))
    return ("jaxrm", jaxrm.__version__), *others


def libraries() -> dict[str, str]:
    return dict(_versions())


def shown(policy: Policy) -> str:
    return without_addresses(repr(policy))


def shipped_planners(policy: Policy) -> list[str]:
    """`thompson(name=...)` hides its planner."""
    return [repr(x) for x in parts(policy) if isinstance(x, Planner) and is_sealed(type(x))]


def _place() -> str:
    """Within one, equal inputs give equal numbers to the last bit."""
    return _short_digest([platform.node(), jax.local_devices()[0].device_kind])


def _short_digest(value: object) -> str:
    text = json.dumps(value, sort_keys=True, default=np.generic.item)
    return hashlib.sha256(text.encode()).hexdigest()[:16]
