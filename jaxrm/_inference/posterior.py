"""Fit a model to observations, outside a simulation."""

from __future__ import annotations

import html
import re
import warnings
from collections.abc import Collection, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Float

from jaxrm._core import checks, rng
from jaxrm._core.lazy import pandas as pd
from jaxrm._core.problem import Problem, Setting, updated
from jaxrm._core.untyped import Keywords
from jaxrm._inference.base import Inference
from jaxrm._inference.belief import Belief, method_of, posterior_draws
from jaxrm._inference.seasons import SeasonFit
from jaxrm._inference.seasons.observations import fit_history
from jaxrm._model.history import History, Observations
from jaxrm._model.model import DemandModel, Fitted, prior_draws

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLUMNS = ("season", "period", "price", "offer", "demand", "censored")
_MAX_VALUES = 5 * 10**8  # draws × cells


class Posterior(Fitted):
    """What `fit` returns. Pass it to a policy in place of a model to go on learning from it.

    Attributes:
        model: The demand model.
        problem: The prices and periods that it was fitted on.
        demand: Draws of mean demand, [draw, T, K], or [draw, T, K, M] on a network. Where seasons
            differ it is the next season's, with the problem's covariates or else the average ones.
        sites: Draws of the prior's sample and deterministic sites, and of the likelihood's learnt
            parameters, such as "demand_dispersion". Exact conjugate fits have none. A level and a
            drift add "level_scale", "drift_scale" and "season_level".
        diagnostics: Counts of trouble, and NUTS's mean acceptance.
    """

    demand: Float[np.ndarray, "draw T K *M"]
    sites: dict[str, np.ndarray]
    diagnostics: dict[str, float]
    _method: str
    _seasons: SeasonFit | None = None

    def summary(self) -> pd.DataFrame:
        """The mean, standard deviation and 90% interval of each site that has at most 12 values."""
        columns = {
            name + (str(list(index)) if index else ""): draws[:, *index]
            for name, draws in self.sites.items()
            if draws[0].size <= 12
            for index in np.ndindex(draws.shape[1:])
        }
        columns["mean demand over the grid"] = self.demand.reshape(len(self.demand), -1).mean(
            axis=1
        )
        return pd.DataFrame(columns).describe([0.05, 0.95]).T[["mean", "std", "5%", "95%"]]

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        period: int | None = None,
        price: float | None = None,
        product: int = 0,
    ) -> "Axes":
        """The prior's and the posterior's bands of mean demand, over the data.

        Args:
            ax: Where to draw.
            period: Show this period, against price. Default: the average over periods.
            price: Show this price, against period, instead.
            product: On a network, the index of the product to show.
        """
        from jaxrm import _plots  # matplotlib is slow to import

        problem, rows = self.problem, self.history.rows
        product = checks.whole_number("product", product, 0, problem.prices[0].size - 1)
        pick: tuple = (...,) if problem.usage is None else (..., product)
        prices = np.asarray(problem.prices)[pick]
        if self._seasons is not None:
            usual = self._seasons.problem.covariates
            problem = updated(problem, covariates=usual | problem.covariates)
        draws = {"posterior": self.demand, "prior": prior_draws(self.model, problem, 500)}
        draws = {name: values[pick] for name, values in draws.items()}
        seen = pd.DataFrame({"count": rows.demand[pick], "censored": rows.censored[pick]})
        if price is None:
            periods = np.arange(problem.periods)
            if period is not None:
                periods = periods[[checks.whole_number("period", period, most=problem.periods) - 1]]
            draws = {name: values[:, periods].mean(axis=1) for name, values in draws.items()}
            seen = seen.assign(x=prices[rows.offer])[np.isin(rows.period - 1, periods)]
            title = "average over periods" if period is None else f"period {period}"
            return _plots.demand(prices, draws, seen, {"xlabel": "price", "title": title}, ax)
        offers = np.flatnonzero(np.isclose(prices, checks.number("price", price)))
        if period is not None or not offers.size:
            raise ValueError(f"give either a period or one of the prices {prices.tolist()}")
        draws = {name: values[:, :, offers[0]] for name, values in draws.items()}
        seen = seen.assign(x=rows.period)[rows.offer == offers[0]]
        labels = {"xlabel": "period", "title": f"price {price:g}"}
        return _plots.demand(np.arange(1, problem.periods + 1), draws, seen, labels, ax)

    def plot_seasons(self) -> "Figure":
        """Each season's level, the drift, and the covariates' effects, with 90% intervals."""
        if self._seasons is None:
            raise ValueError("this model's seasons do not differ; fit DemandModel(level=True)")
        return self._seasons.plot()

    def to_arviz(self) -> Any:
        """The draws, as one chain, for ArviZ. It needs `pip install 'jaxrm[arviz]'`.

        A site named "chain", "draw" or "mean_demand" gains an underscore. So does the dimension
        "period", "offer" or "product" if a site has its name.
        """
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", FutureWarning)  # its notice of a coming rewrite
                import arviz
        except ImportError:
            raise ImportError("to_arviz needs ArviZ: pip install 'jaxrm[arviz]'") from None
        # xarray drops a variable that has the name of a dimension, so one of the two is renamed.
        chain = {"mean_demand": self.demand[None]}
        for name, draws in self.sites.items():
            reserved = name in ("chain", "draw", "mean_demand") or re.search(r"_dim_\d+$", name)
            chain[_unused(name, {name, *self.sites}) if reserved else name] = draws[None]
        dims = [_unused(name, chain) for name in ("period", "offer", "product")]
        labels: Keywords = {
            "coords": {dims[0]: np.arange(1, self.problem.periods + 1)},
            "dims": {"mean_demand": dims[: self.demand.ndim - 1]},
        }
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=chain, **labels)
        return arviz.from_dict({"posterior": chain}, **labels)

    def __repr__(self) -> str:
        return f"Posterior({self.model}, {self._method}, {len(self.history):,} observations)"

    def _repr_html_(self) -> str:
        table = self.summary().to_html(float_format="{:.3g}".format)
        return f"<p>{html.escape(repr(self))}</p>{table}"


def _unused(name: str, taken: Collection[str]) -> str:
    return _unused(name + "_", taken) if name in taken else name


def fit(
    model: DemandModel,
    problem: Problem,
    observations: Observations | None = None,
    inference: Inference | None = None,
    *,
    draws: int = 1000,
    seed: int = 0,
    covariates: Sequence[str] = (),
) -> Posterior:
    """The posterior of a demand model, given observations on a problem's grid.

    Args:
        model: The prior and likelihood.
        problem: Its prices must include every price observed.
        observations: A DataFrame or dict with a row for each period seen: "period" from 1 to T,
            "price" (or "offer", its index), "demand", and optionally "censored", true where stock
            ran out and demand was at least the figure given. On a network, a row's price, demand
            and censored each hold one value per product. For a level, a drift or covariates,
            "season" labels the seasons; without it, one begins wherever the period does not rise.
        inference: `Laplace()`, `NUTS()` or `SVI()`. Default: exact where the model is conjugate,
            and otherwise Laplace.
        draws: How many posterior draws to keep.
        seed: Decides the draws.
        covariates: The columns that the default prior should use, besides those that the problem
            has. Each holds a number or a vector. A prior of your own gets the ones that it names.

    Example:
        >>> import jaxrm
        >>> model = jaxrm.DemandModel(jaxrm.priors.independent_gamma(shape=1, rate=1))
        >>> problem = jaxrm.Problem(prices=[5, 8], periods=1, stock=20)
        >>> seen = {"period": [1, 1], "price": [5, 5], "demand": [12, 14]}
        >>> fit(model, problem, seen).demand.mean(axis=0).round().tolist()
        [[9.0, 1.0]]
    """
    checks.instance("model", model, DemandModel, "a jaxrm.DemandModel")
    checks.instance("problem", problem, Problem, "a jaxrm.Problem")
    draws = checks.whole_number("draws", draws, most=_MAX_VALUES // int(np.prod(problem.shape)))
    key = rng.seed_key(checks.whole_number("seed", seed, least=0, most=2**63 - 1))
    belief, listed = (
        Belief(model, inference),
        [covariates] if isinstance(covariates, str) else covariates,
    )
    columns: Iterable[object] = () if model.is_default else getattr(observations, "keys", tuple)()
    others = [str(name) for name in columns if name not in _COLUMNS]
    available = [*problem.covariates, *listed, *others]
    history = History.read(problem, observations, model.covariates_used(dict.fromkeys(available)))
    samples = {name: value[None] for name, value in problem.covariates.items()}
    setting = Setting(problem, False, 0, problem.stock, 0, covariate_samples=samples)
    posterior = Posterior(model, problem, history)
    if model.needs_rows(setting, history):
        seasons, demand, sites = fit_history(model, problem, history, inference, draws, seed)
        posterior._seasons, counts, method = seasons, seasons.diagnostics, inference or "Laplace()"
    else:
        belief = belief.for_setting(setting, history, keep_sites=True)
        demand, sites, counts = jax.device_get(posterior_draws(belief, problem, draws, key))
        method = method_of(belief)
    posterior.demand = np.broadcast_to(demand, (draws, *problem.shape))
    posterior.sites, posterior._method = dict(sites), str(method)
    posterior.diagnostics = {name: count.item() for name, count in counts.report().items()}
    if advice := counts.advice():
        warnings.warn(f"{advice}.", stacklevel=2)
    return posterior
