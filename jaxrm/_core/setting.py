"""Work out the `Setting` of a run from its market."""

import numpy as np

from jaxrm._core.market import Market
from jaxrm._core.problem import Problem, Setting, true_demand, updated, with_true_demand
from jaxrm._core.samplers import AnyMarket
from jaxrm._core.seasonal import SeasonalMarket, examples


def setting_of(problem: Problem, market: AnyMarket | None, seasons: int, censored: bool) -> Setting:
    """`problem` holds concrete numbers. One from a seasonal environment stands for its kind."""
    differ = market is None and true_demand(problem) is not None
    problem = with_true_demand(problem, None)
    samples = {name: np.asarray(value)[None] for name, value in problem.covariates.items()}
    stock = problem.booking_limit
    if isinstance(market, SeasonalMarket):
        differ, seen = True, examples(market)
        samples = seen.covariates
        stock = np.maximum(stock, updated(problem, stock=seen.stock.max(axis=0)).booking_limit)
        problem = updated(problem, covariates={name: each[0] for name, each in samples.items()})
    single_request = isinstance(market, Market) and market.single_request
    return Setting(problem, censored, seasons, stock, 0, differ, samples, single_request)
