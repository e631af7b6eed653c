"""`Posterior`: draws from a belief's state, and what can be read from them."""

from __future__ import annotations

import html
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrm._core import checks
from jaxrm._core.arrays import Numbers
from jaxrm._core.lazy import pandas as pd
from jaxrm._inference import export, predictive, reports, substitutes
from jaxrm._inference.draws import Drawn
from jaxrm._model.model import prior_draws

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_CHECK_DRAWS = 200


class Posterior(Drawn):
    """What `fit` returns. Pass it to a policy in place of a model to go on learning from it.

    Attributes:
        model: The demand model.
        problem: The prices and periods that it was fitted on.
        demand: Draws of mean demand, [draw, T, K], or [draw, T, K, M] on a network. Where seasons
            differ it is the next season's, with the problem's covariates or else the average ones.
        sites: Draws of the prior's sample and deterministic sites, and of the likelihood's learnt
            parameters, such as "demand_dispersion". Exact conjugate fits have none. A level and a
            drift add "level_scale", "drift_scale" and "season_level", and come on top of the
            prior's own sites.
        diagnostics: Counts of trouble, and NUTS's mean acceptance.
    """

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

    def sales(self, prices: Numbers, period: int | None = None) -> np.ndarray:
        """Where customers choose: draws of each product's mean sales at any prices, [draw, M].

        Args:
            prices: One for each product, or NaN to close it. Utility is taken as linear between the
                prices of a ladder, and beyond its ends.
            period: From 1 to T. Default: the average period.
        """
        return substitutes.sales(self, prices, period)

    def elasticities(
        self, prices: Numbers | None = None, period: int | None = None
    ) -> pd.DataFrame:
        """Where customers choose: of each product's `sales` in each product's price.

        It has the mean, deviation and 90% interval of each pair, by default at the ladders' middle
        prices. `elasticities()["mean"].unstack()` is the matrix.
        """
        return substitutes.elasticities(self, prices, period)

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
        draws = {"posterior": self.demand, "prior": prior_draws(self.bound, 500)}
        draws = {name: values[pick] for name, values in draws.items()}
        seen = pd.DataFrame({"count": rows.demand[pick], "censored": rows.censored[pick]})
        offered = self.offered_prices()[:, product]
        if price is None:
            periods = np.arange(problem.periods)
            if period is not None:
                periods = periods[[checks.whole_number("period", period, most=problem.periods) - 1]]
            draws = {name: values[:, periods].mean(axis=1) for name, values in draws.items()}
            seen = seen.assign(x=offered)[np.isin(rows.period - 1, periods)]
            title = "average over periods" if period is None else f"period {period}"
            return _plots.demand(prices, draws, seen, {"xlabel": "price", "title": title}, ax)
        offers = np.flatnonzero(np.isclose(prices, checks.number("price", price)))
        if period is not None or not offers.size:
            raise ValueError(f"give either a period or one of the prices {prices.tolist()}")
        draws = {name: values[:, :, offers[0]] for name, values in draws.items()}
        seen = seen.assign(x=rows.period)[(offered == prices[offers[0]])]
        labels = {"xlabel": "period", "title": f"price {price:g}"}
        return _plots.demand(np.arange(1, problem.periods + 1), draws, seen, labels, ax)

    def plot_seasons(
        self,
        seasons: Sequence[object] | None = None,
        columns: Mapping[str, Sequence[str]] | None = None,
    ) -> Figure:
        """Each season's level, the drift, and the covariates' effects, with 90% intervals.

        Args:
            seasons: Their places on the x axis, such as dates.
            columns: By covariate, the names of its columns.
        """
        from jaxrm._plots.seasons import figure  # matplotlib is slow to import

        if self.state.place is None:
            raise ValueError("this model's seasons do not differ; fit DemandModel(level=True)")
        levels = reports.levels(self)
        levels = levels if seasons is None else levels.set_axis(seasons)
        return figure(reports.effects(self), levels, self.belief.parts.model.drift, columns)

    def plot_check(self) -> Figure:
        """The counts seen, against those that the fit predicts: their spread, and their means."""
        from jaxrm._plots.checks import predictive_check  # matplotlib is slow to import

        if not len(self.history):
            raise ValueError("there is nothing to check; fit some observations")
        prices = self.offered_prices()
        seen = np.asarray(self.history.rows.demand).reshape(prices.shape)
        predicted = predictive.posterior_counts(self, _CHECK_DRAWS).reshape(-1, *prices.shape)
        is_open, period = ~np.isnan(prices), self.history.rows.period[:, None] + 0 * seen
        by = {"period": period[is_open], "price": prices[is_open]}
        return predictive_check(seen[is_open], predicted[:, is_open], by)

    def to_arviz(self) -> Any:
        """For ArviZ, which needs `pip install 'jaxrm[arviz]'`.

        It holds the draws in four chains, the observations, each row's log likelihood, and the
        counts that the prior and the posterior predict. Those stop at each row's stock, which is
        estimated from its period's sell-outs. A name that ArviZ would confuse with another, such
        as "chain", gains an underscore.
        """
        return export.to_arviz(self)

    def __repr__(self) -> str:
        method = self.belief.parts.method
        return f"Posterior({self.model}, {method}, {len(self.history):,} observations)"

    def _repr_html_(self) -> str:
        table = self.summary().to_html(float_format="{:.3g}".format)
        return f"<p>{html.escape(repr(self))}</p>{table}"
