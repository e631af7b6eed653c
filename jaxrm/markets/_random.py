"""Markets that are drawn anew in each trial."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import PRNGKeyArray

from jaxrm._core import checks
from jaxrm._core.market import RandomMarket
from jaxrm._core.problem import Problem
from jaxrm._model.model import DemandModel
from jaxrm._model.program import Program


def from_prior(
    problem: Problem, model: DemandModel, *, single_request: bool = False
) -> RandomMarket:
    """A market whose true demand is drawn from a model's prior in each trial.

    `single_request` is as for `Market`, where the prior returns a `Logit`.
    """
    checks.instance("problem", problem, Problem, "a jaxrm.Problem")
    return _FromPrior(
        problem, checks.instance("model", model, DemandModel, "a jaxrm.DemandModel"), single_request
    )


def hard_instance(*, periods: int, offers: int, seasons: int) -> RandomMarket:
    """A random market on which every policy's regret grows like periods · √(seasons · offers).

    Stock never binds and demand is Bernoulli. Prices run from 1 to 2, and each earns 0.5 a period,
    except one at random in each period that earns √(offers / seasons) / 2 more, up to 1.
    """
    offers = checks.whole_number("offers", offers, least=2)
    edge = min(np.sqrt(offers / checks.whole_number("seasons", seasons)), 1) / 2
    problem = Problem(prices=np.linspace(1, 2, offers), periods=periods, stock=periods)
    return RandomMarket(problem, functools.partial(_one_better_price, problem, edge))


class _FromPrior(RandomMarket):
    """It binds the model for each run, so it follows the same edits as a policy of that model."""

    def __init__(self, problem: Problem, model: DemandModel, single_request: bool) -> None:
        super().__init__(
            problem,
            functools.partial(_from_program, model.bind(problem), problem),
            single_request=single_request,
        )
        self._model = model

    def frozen(self) -> RandomMarket:
        return RandomMarket.frozen(_FromPrior(self.problem, self._model, self.single_request))


def _from_program(program: Program, problem: Problem, key: PRNGKeyArray) -> dist.Distribution:
    return program.sample(problem, key).distribution


def _one_better_price(problem: Problem, edge: float, key: PRNGKeyArray) -> dist.Distribution:
    offers = len(problem.prices)
    better = jax.random.randint(key, (problem.periods, 1), 0, offers) == jnp.arange(offers)
    return dist.Bernoulli((0.5 + edge * better) / problem.prices)
