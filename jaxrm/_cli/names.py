"""From the names used in flags and study files to markets, models and policies."""

import copy
import functools
import inspect
import runpy
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import jaxrm
from jaxrm._cli.prior_settings import PriorWithSettings

if TYPE_CHECKING:
    from jaxrm._core.arrays import Numbers
    from jaxrm._core.samplers import AnyMarket

_Made = TypeVar("_Made")

MARKETS = (
    *("poisson-falling", "poisson-rising", "negbin-falling", "negbin-rising"),
    *("ferreira-single", "ferreira-linear", "ferreira-exponential", "ferreira-logit"),
    *(SEASONAL_MARKETS := ("weekdays", "drift", "shock")),
    *(CHOICE_MARKETS := ("parallel-flights", "small-network", "three-substitutes")),
    "reference-price",
)
_BY_DEFAULT = (*SEASONAL_MARKETS, *CHOICE_MARKETS, "reference-price")  # ts-dp, the default prior
PRIORS = ("gamma", "gp", "beta", "default")
INFERENCES = {"laplace": "Laplace", "nuts": "NUTS", "svi": "SVI"}
PAPER_POLICIES = ("ts-episodic", "ts-dynamic", "ts-fixed", "ts-update")
_THOMPSON = (*PAPER_POLICIES, "ts-dp")
POLICIES = (
    *_THOMPSON,
    *(f"{name}-oracle" for name in PAPER_POLICIES),
    *("optimum", "best-fixed-price", "greedy", "ucb", "explore-then-commit"),
    *("besbes-zeevi", "primal-dual"),
)
_PAPER_DISPERSION = 10


def is_one_long_season(market: str) -> bool:
    """Whether this is a market of Ferreira, Simchi-Levi and Wang, whose periods are all alike."""
    return market.startswith("ferreira")


def published_policies(market: str, terms: Collection[str] = ()) -> tuple[str, ...]:
    """Or ts-dp, where the terms named include a price rule, which the published ones refuse."""
    if market in _BY_DEFAULT or "max_rise" in terms or "max_fall" in terms:
        return ("ts-dp",)
    return ("ts-fixed", "ts-update") if is_one_long_season(market) else PAPER_POLICIES


def published_seasons(market: str) -> int:
    return 1 if is_one_long_season(market) else 200


def market(
    name: str, stock: int | list[int] | None, periods: int | None, **terms: "Numbers"
) -> "AnyMarket":
    usual = jaxrm.markets.named(name, periods=periods)
    needed = usual.problem.stock.size
    if stock is not None and (len(stock) if isinstance(stock, list) else 1) != needed:
        count = f"{needed} numbers, one per resource" if needed > 1 else "one number"
        raise ValueError(f"the stock of {name} must be {count}, not {stock}")
    units = stock[0] if isinstance(stock, list) and needed == 1 else stock
    chosen = usual if stock is None else jaxrm.markets.named(name, stock=units, periods=periods)
    if terms:
        plain, chosen = chosen.problem, copy.copy(chosen)
        kept = ("prices", "periods", "stock", "usage", "ladders", "covariates")
        settings = {each: getattr(plain, each) for each in kept}
        chosen.problem = jaxrm.Problem(**settings, terms=jaxrm.Terms(**terms))
    return chosen


def model(
    market: str, prior: str | None, settings: Mapping[str, object], folder: Path = Path()
) -> "jaxrm.DemandModel":
    """A prior by name. What is left out is as in the paper that the market comes from."""
    from jaxrm import likelihoods, priors
    from jaxrm._core import checks

    single, pooled = market == "ferreira-single", is_one_long_season(market)
    if prior is None:
        prior = "default" if market in _BY_DEFAULT else "beta" if single else "gamma"
    if isinstance(prior, str) and ".py:" in prior:
        return _own_model(prior, settings, folder)
    if prior == "default":
        return _call("the default prior", lambda: jaxrm.DemandModel(), settings)
    checks.one_of("prior", prior, (*PRIORS, "FILE.py:NAME"))
    if "pooled" in settings:
        checks.instance("pooled", settings["pooled"], bool, "true or false")
    makers: dict[str, Callable[..., Callable]] = {
        "gamma": functools.partial(priors.independent_gamma, shape=1 if pooled else 10),
        "beta": priors.independent_beta,
        "gp": priors.gaussian_process,
    }
    make = makers[prior]
    defaults = {} if prior == "gp" else {"pooled": pooled}
    likelihood = likelihoods.poisson()
    if prior == "beta":
        counts = likelihoods.negative_binomial(_PAPER_DISPERSION)
        likelihood = likelihoods.bernoulli() if single else counts
    return jaxrm.DemandModel(_call(f"the {prior} prior", make, defaults | {**settings}), likelihood)


def policy(
    name: str,
    market: str,
    belief: "jaxrm.DemandModel",
    *,
    inference: str | None = None,
    redraw: str | None = None,
    exploration: float | None = None,
    horizon: int | None = None,
) -> "jaxrm.Policy":
    """A policy by name. It ignores the options that it does not have."""
    from jaxrm import baselines
    from jaxrm._core import checks

    recipe = checks.one_of("policy", name, POLICIES).removesuffix("-oracle")
    make = getattr(jaxrm if recipe in _THOMPSON else baselines, recipe.replace("-", "_"))
    options: dict[str, object] = {"model": belief}
    if inference is not None:
        method = INFERENCES[checks.one_of("inference", inference, INFERENCES)]
        options["inference"] = getattr(jaxrm, method)()
    if redraw is not None:
        options["redraw"] = checks.one_of("redraw", redraw, ("season", "period"))
    elif is_one_long_season(market):
        options["redraw"] = "period"
    if exploration is not None:
        options["exploration"] = checks.number("exploration", exploration, 0, 1)
    if horizon is not None:
        options["horizon"] = checks.whole_number("horizon", horizon)
    taken = inspect.signature(make).parameters
    made = make(**{option: value for option, value in options.items() if option in taken})
    return made if recipe == name else baselines.oracle(made)


def _call(what: str, make: Callable[..., _Made], settings: Mapping[str, object]) -> _Made:
    known = inspect.signature(make).parameters
    if unknown := [name for name in settings if name not in known]:
        has = f"choose from {', '.join(known)}" if known else "it has none"
        raise ValueError(f"{what} has no setting {unknown[0]!r}; {has}")
    return make(**settings)


def _own_model(reference: str, settings: Mapping[str, object], folder: Path) -> "jaxrm.DemandModel":
    relative, _, name = reference.rpartition(":")
    file = folder / relative
    if not file.is_file():
        raise ValueError(f"the prior's file {file} does not exist")
    found = _definitions(file.resolve(), file.read_bytes()).get(name)
    if isinstance(found, jaxrm.DemandModel):
        return _call(reference, lambda: found, settings)
    if not callable(found):
        raise ValueError(f"{file} defines no prior or DemandModel called {name!r}")
    try:
        inspect.signature(found).bind_partial("problem", **settings)  # the rest are covariates
    except TypeError as error:
        raise ValueError(f"{reference} must take the problem and its settings: {error}") from None
    if not settings:
        return jaxrm.DemandModel(found)
    return jaxrm.DemandModel(PriorWithSettings(found, name, settings))


@functools.cache
def _definitions(file: Path, source: bytes) -> dict[str, object]:
    """Each version of a file runs once, so that its functions keep their compiled code."""
    try:
        return runpy.run_path(str(file), run_name=file.stem)
    except Exception as error:
        raise ValueError(f"{file} failed to run: {type(error).__name__}: {error}") from None
