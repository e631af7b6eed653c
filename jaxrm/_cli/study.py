"""Read a study file. docs/studies.md describes the format."""

import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import jaxrm
from jaxrm._cli import names, terms
from jaxrm._core import checks
from jaxrm._core.type_aliases import Json

if TYPE_CHECKING:
    from jaxrm._core.samplers import AnyMarket

_VERSION = 1
_RUN = ("seasons", "trials", "seed", "censored", "split_regret", "decision_regret", "against")
_MARKET = ("market", "stock", "periods", *terms.NAMES)
_OPTIONS = ("inference", "redraw", "exploration", "horizon")
_LEARNER = ("prior", *_OPTIONS)
_SETTINGS = "prior_settings"


class Study(NamedTuple):
    """Settings of a prior are flattened, to keys like "prior_settings.shape"."""

    folder: Path
    shared: Json
    policies: dict[str, Json] | None
    grid: dict[str, list[object]]
    options: Json

    @classmethod
    def read(cls, path: Path) -> "Study":
        try:
            file = tomllib.loads(path.read_text(encoding="utf-8-sig"))
        except ValueError as error:
            raise ValueError(f"{path} is not valid TOML: {error}") from None
        if (version := checks.whole_number("version", file.pop("version", 1))) > _VERSION:
            raise ValueError(
                f"{path} has format version {version}, which is newer than this jaxrm reads "
                f"({_VERSION}); upgrade jaxrm"
            )
        shared = _table(str(path), file, (*_MARKET, *_LEARNER, *_RUN, "policies", "sweep"))
        grid = _table("[sweep]", shared.pop("sweep", {}), (*_MARKET, *_LEARNER))
        if twice := sorted(shared.keys() & grid.keys()):
            raise ValueError(f"{twice[0]} is both set and swept; remove one")
        if "market" not in shared | grid:
            raise ValueError(f'{path} names no market; add one, like market = "poisson-falling"')
        if "seasons" not in shared:
            raise ValueError(f"{path} does not give the seasons; add them, like seasons = 200")
        options = {name: shared.pop(name) for name in _RUN if name in shared}
        return cls(path.parent, shared, _policies(shared.pop("policies", None)), grid, options)

    def case(self, **point: object) -> tuple["AnyMarket", dict[str, "jaxrm.Policy"]]:
        """The market and policies at one point of the sweep."""
        given: Json = self.shared | point
        stated = {name: given[name] for name in terms.NAMES if name in given}
        market = names.market(given["market"], given.get("stock"), given.get("periods"), **stated)
        published = names.published_policies(given["market"], stated)
        policies = self.policies or _policies(list(published))
        assert policies is not None
        return market, {label: self._policy(given, own) for label, own in policies.items()}

    def _policy(self, shared: Json, own: Json) -> "jaxrm.Policy":
        prefix = f"{_SETTINGS}."
        if "prior" in own:  # the shared settings belong to another prior
            shared = {key: value for key, value in shared.items() if not key.startswith(prefix)}
        given = shared | own
        settings = {k.removeprefix(prefix): v for k, v in given.items() if k.startswith(prefix)}
        model = names.model(given["market"], given.get("prior"), settings, self.folder)
        options = {name: given.get(name) for name in _OPTIONS}
        return names.policy(own["policy"], given["market"], model, **options)


def _table(where: str, table: Json, known: tuple[str, ...]) -> Json:
    flat = dict(checks.instance(where, table, dict, "a table"))
    for key in flat:
        checks.one_of(f"key in {where},", key, (*known, _SETTINGS))
    settings = checks.instance(_SETTINGS, flat.pop(_SETTINGS, {}), dict, "a table")
    return flat | {f"{_SETTINGS}.{name}": value for name, value in settings.items()}


def _policies(given: list[str] | Json | None) -> dict[str, Json] | None:
    if given is None:
        return None
    if not checks.instance("policies", given, list | dict, "a list of names, or a table"):
        raise ValueError("policies is empty; give at least one")
    if isinstance(given, list):
        given = {checks.one_of("policy", name, names.POLICIES): {} for name in given}
    return {
        label: {"policy": label} | _table(f"policy {label!r}", own, ("policy", *_LEARNER))
        for label, own in given.items()
    }
