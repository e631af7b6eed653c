"""Every name of each release, called with its released arguments. Add to this file; never edit it.

Calls that would compile a new program use the shapes of other tests, which share it.
"""

import inspect
import json

import golden
import jax
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from matplotlib.figure import Figure
from runner_cases import Reinforcing, market

import jaxrm
from jaxrm import baselines, likelihoods, markets, priors
from jaxrm._cli import build_parser
from jaxrm._files.flags import EXAMPLE

# Version 0.1.0. A signature may gain optional arguments, and nothing else about it may change.
SIGNATURES = {
    "Belief": "model=None, inference=None",
    "Belief.draw": "self, problem, state, key",
    "Belief.init": "self, problem, key",
    "Belief.observe": "self, problem, state, seen",
    "Belief.update": "self, problem, state",
    "DemandModel": "prior=None, likelihood=None",
    "Market": "problem, demand",
    "NUTS": "*, transitions=4, warmup=50, max_tree_depth=7, target_acceptance=ANY",
    "Observation": "period, offer, demand, censored",
    "Policy.act": "self, problem, state, period, stock, key",
    "Policy.init": "self, problem, key",
    "Policy.observe": "self, problem, state, seen",
    "Policy.start_season": "self, problem, state, key",
    "Posterior.plot": "self, ax=None, *, period=None, price=None, product=0",
    "Pricer": "sales, model=None, *, prices=None, periods=None, elasticity=None",
    "Pricer.load": "path, model=None",
    "Pricer.observe": "self, *, season, period, price, sales, stock=None",
    "Pricer.recommend": "self, period=None, stock=None, *, season=None, days_to_go=None, "
    "explore=True, seed=None, floor=None, ceiling=None, last_price=None, max_step=None",
    "Problem": "*, prices, periods, stock, usage=None",
    "Result.plot": "self, ax=None, *, absolute=False",
    "SVI": "optimiser=None, *, steps=20, particles=8",
    "baselines.explore_then_commit": "model=None, inference=None, *, seasons=10",
    "baselines.greedy": "model=None, inference=None, *, redraw='season'",
    "baselines.ucb": "model=None, inference=None, *, redraw='season', optimism=1",
    "design": "posterior, *, offers=None, unit_cost=None",
    "fit": "model, problem, observations=None, inference=None, *, draws=1000, seed=0",
    "markets.RandomMarket": "problem, draw",
    "markets.from_prior": "problem, model",
    "markets.named": "name, *, stock=None, periods=None",
    "priors.gaussian_process": "time_scale=3, price_scale=2.5, *, amplitude=1, mean=0, "
    "kernel='rbf', rank=200",
    "priors.independent_beta": "alpha=1, beta=1, *, pooled=False",
    "priors.independent_gamma": "shape=10, rate=1, *, pooled=False",
    "simulate": "market, policies, *, seasons, trials=100, seed=0, censored=False, "
    "keep='seasons', split_regret=False, checkpoint=None, progress=True",
    "solve_lp": "mean, prices, stock, *, start=1, usage=None, temperature=None",
    "sweep": "case, grid, *, seasons, trials=100, seed=0, censored=False, split_regret=False, "
    "checkpoint=None, progress=True",
    "ts_dp": "model=None, inference=None, *, redraw='season', exploration=0.5",
    "ts_dynamic": "model=None, inference=None, *, exploration=1",
    "ts_episodic": "model=None, inference=None, *, exploration=1",
    "ts_fixed": "model=None, inference=None, *, redraw='season', exploration=1",
    "ts_update": "model=None, inference=None, *, redraw='season', exploration=1",
}
READING = """--column price=Fare --date-order dmy --decimal , --encoding cp1251 --sheet S --json
    --missing-price previous --missing-rows zero --one-sale-per-row --open-season A --periods 9
    --repeated-rows sum --stock-at end --elasticity -2 --elasticity-sd 1 --prices 1 2 3 --seed 1
    --report r.html --stock 5"""
COMMANDS = [
    f"backtest f.csv {READING} --no-simulation --test t.csv",
    f"recommend f.csv {READING} --ceiling 9 --floor 1 --days-to-go 2 --period 1 --season A "
    "--last-price 5 --max-step 10% --no-explore",
    "bench --json --prior gamma --seconds 1 --trials 8",
    "reproduce --json --out results --seed 1 --size 0.5",
    "run study.toml --checkpoint c --json --out t.csv",
    "simulate --censored --checkpoint c --exploration 0.5 --inference nuts --json --keep periods "
    "--market ferreira-logit --out r.npz --periods 5 --policy ucb --prior gp --redraw period "
    "--prior-setting rank=9 --seasons 2 --seed 1 --split-regret --stock 1 2 3 --trials 4",
]


def has(thing, names):
    return all(hasattr(thing, name) for name in names.split())


@pytest.mark.parametrize("name", SIGNATURES)
def test_order_and_defaults(name):
    released = inspect.signature(eval(f"lambda {SIGNATURES[name]}: 0", {"ANY": ...})).parameters
    now = inspect.signature(eval(name, {}, {each: getattr(jaxrm, each) for each in jaxrm.__all__}))
    for place, (argument, old) in enumerate(released.items()):
        new = now.parameters[argument]
        assert old.default in (new.default, old.empty, ...)
        if old.kind is old.POSITIONAL_OR_KEYWORD:
            assert (list(now.parameters)[place], new.kind) == (argument, old.kind)
    now.bind(**{each: 0 for each, old in released.items() if old.default is old.empty})


@pytest.mark.parametrize("line", COMMANDS)
def test_flags(line):
    assert callable(build_parser().parse_args(line.split()).run)


def test_problems_markets_and_solvers():
    problem = jaxrm.Problem(prices=[[1, 2]], periods=3, stock=[4], usage=[[1], [1]])
    assert problem.shape == problem.grid()[0].shape == (3, 1, 2)
    assert has(
        jaxrm.Market(problem=problem, demand=dist.Poisson(np.ones((1, 1, 2)))), "mean demand"
    )
    assert jaxrm.Observation(period=1, offer=0, demand=2, censored=False) == (1, 0, 2, False)
    for name in markets.NAMES[:8]:
        assert isinstance(markets.named(name=name, stock=None, periods=2), jaxrm.Market)
    for random in (
        markets.RandomMarket(problem=problem, draw=lambda key: dist.Poisson(np.ones((1, 1, 2)))),
        markets.hard_instance(periods=2, offers=2, seasons=4),
        markets.from_prior(problem=golden.SMALL.problem, model=golden.GAMMA),
    ):
        assert isinstance(random.sample(key=jax.random.key(0)), jaxrm.Market)
    assert has(jaxrm.solve_dp(market=market()), "value values offers prices bid_prices")
    lp = jaxrm.solve_lp(
        mean=[[4, 1], [4, 1]], prices=[1, 2], stock=5, start=1, usage=None, temperature=None
    )
    _, value, bid_price, converged = lp
    assert (value, bid_price, converged) == (6, pytest.approx(2 / 3), True)
    assert has(lp, "x value bid_price converged")


def test_models_and_policies():
    curves = priors.constant_elasticity, priors.exponential, priors.linear, priors.logit
    made = [each(pooled=True) for each in (*curves, priors.monotone)] + [
        priors.hierarchical(),
        priors.trend_with_residual(),
        priors.independent_beta(alpha=1, beta=2, pooled=True),
        priors.independent_gamma(shape=1, rate=2, pooled=True),
        priors.gaussian_process(
            time_scale=1, price_scale=2, amplitude=1, mean=0, kernel="rbf", rank=9
        ),
    ]
    families = [
        likelihoods.poisson(),
        likelihoods.bernoulli(),
        likelihoods.binomial(trials=3),
        likelihoods.negative_binomial(dispersion=2),
        likelihoods.custom(distribution=lambda mean, a: dist.Poisson(mean), largest_count=9, a=1),
    ]
    methods = [
        jaxrm.Laplace(),
        jaxrm.NUTS(transitions=1, warmup=1, target_acceptance=0.9, max_tree_depth=3),
        jaxrm.SVI(optimiser=optax.adam(0.1), steps=1, particles=1),
    ]
    for index, prior in enumerate(made):
        model = jaxrm.DemandModel(prior=prior, likelihood=families[index % 5])
        parts = {"model": model, "inference": methods[index % 3]}
        policies = [
            *(each(**parts, exploration=1) for each in (jaxrm.ts_episodic, jaxrm.ts_dynamic)),
            *(
                each(**parts, redraw="period", exploration=0)
                for each in (jaxrm.ts_fixed, jaxrm.ts_update, jaxrm.ts_dp)
            ),
            baselines.greedy(**parts, redraw="period"),
            baselines.ucb(**parts, redraw="period", optimism=2),
            baselines.explore_then_commit(**parts, seasons=2),
        ]
        policies += [baselines.oracle(policy=each) for each in policies]
        policies += [baselines.optimum(), baselines.best_fixed_price()]
        assert all(isinstance(each, jaxrm.Policy) for each in policies)


def test_a_policy_that_holds_a_belief(tmp_path):
    class Cheapest(jaxrm.Policy):
        """Its attributes have names that the base class may since have given to methods."""

        def __init__(self):
            self.belief = jaxrm.Belief(model=golden.GAMMA, inference=None)
            self.prepare = self.replace = self.oracle = "mine"

        def init(self, problem, key):
            return self.belief.init(problem=problem, key=key)

        def start_season(self, problem, state, key):
            return self.belief.update(problem=problem, state=state)

        def act(self, problem, state, period, stock, key):
            state, demand = self.belief.draw(problem=problem, state=state, key=key)
            assert (demand.distribution.mean.shape, demand.parameters) == (demand.mean.shape, {})
            return state, jax.nn.one_hot(0, 3)

        def observe(self, problem, state, seen):
            return self.belief.observe(problem=problem, state=state, seen=seen)

    options = {"seasons": 2, "trials": 3, "seed": 1, "censored": False, "progress": False}
    result = jaxrm.simulate(
        market=market(), policies={"a": Cheapest(), "b": baselines.optimum()}, keep="periods",
        split_regret=True, checkpoint=None, **options,
    )  # fmt: skip
    result.save(path=tmp_path / "r.npz")
    result = jaxrm.load(path=tmp_path / "r.npz")
    assert (result.policies, result.revenue.shape) == (("a", "b"), (2, 3, 2))
    assert has(result, "optimum problem settings")
    columns = "regret regret_se against revenue sell_out_rate stock_left planning learning_se"
    assert has(result.summary(), f"{columns} acceptance unconverged divergences failed_plans")
    assert has(result.periods(), "offer price demand sales stock")
    assert has(result.curves(absolute=True), "regret regret_se")
    assert has(result.compare(baseline="a"), "difference difference_se")
    assert has(result.diagnostics(), "nonfinite_draws lost_observations")
    assert len(result.plot(ax=Figure().subplots(), absolute=True).lines) == 2
    table = jaxrm.sweep(
        case=lambda stock: (market(stock), Reinforcing()), grid={"stock": [6]},
        split_regret=False, checkpoint=None, **options | {"trials": 13},
    )  # fmt: skip
    assert has(table, "stock policy optimum regret")


def test_fitting_and_design():
    seen = {"period": [1], "price": [2], "demand": [3], "censored": [False]}
    posterior = jaxrm.fit(
        model=golden.GAMMA,
        problem=golden.SMALL.problem,
        observations=seen,
        inference=None,
        draws=9,
        seed=1,
    )
    assert has(posterior, "model problem demand sites diagnostics")
    assert list(posterior.summary()) == ["mean", "std", "5%", "95%"]
    assert posterior.plot(ax=Figure().subplots(), period=1, price=None, product=0).lines
    assert posterior.to_arviz().posterior["mean_demand"].shape == (1, 9, 4, 4)
    designed = jaxrm.design(posterior=posterior, offers=None, unit_cost=1)
    assert has(designed, "problem profit profit_interval unit_value unit_value_interval")


def test_the_pricer(tmp_path):
    reading = {"columns": {}, "sheet": None, "encoding": None, "decimal": ".", "date_order": "ymd"}
    reading |= {"stock_at": "start", "repeated_rows": "sum", "missing_rows": "unknown"}
    reading |= {"missing_price": "previous", "one_sale_per_row": False, "open_seasons": []}
    pricer = jaxrm.Pricer(
        sales=EXAMPLE, model=None, prices=None, periods=None, elasticity=None, **reading
    )
    price = pricer.prices[1]
    pricer.observe(season="new", period=1, price=price, sales=1, stock=40)
    pricer.save(path=tmp_path / "p.json")
    assert json.loads((tmp_path / "p.json").read_text())["format"] == "jaxrm-pricer"
    assert jaxrm.Pricer.load(path=tmp_path / "p.json", model=None).periods == pricer.periods
    answer = pricer.recommend(
        period=2, stock=39, season="new", days_to_go=None, explore=True, seed=1,
        floor=price, ceiling=price, last_price=price, max_step="10%",
    )  # fmt: skip
    assert (answer.period, answer.stock, answer.season, answer.seed) == (2, 39, "new", 1)
    assert has(answer, "price best_price bid_price chance_close elasticity elasticity_interval")
    assert has(answer, "expected_revenue expected_sales ladder notes plan usual_price warnings")
