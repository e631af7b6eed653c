"""A seller's price is the decision of the policy that `simulate` runs."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import jaxrm
from jaxrm._files.flags import EXAMPLE

PRICES, PERIODS, STOCK = np.array([60.0, 80, 100, 120, 150]), 5, 9
MEAN = np.linspace(1.5, 3, PERIODS)[:, None] * (PRICES / 100) ** -2


def test_a_simulated_history_gives_the_policys_prices_however_often_it_is_saved(tmp_path):
    """Twenty seasons cross several refits, and outgrow the room that a pricer starts with."""
    terms, seasons = jaxrm.Terms(unit_cost=10, max_rise=0.3), 20
    problem = jaxrm.Problem(prices=PRICES, periods=PERIODS, stock=STOCK, terms=terms)
    model, random = jaxrm.DemandModel(level=True, drift=True), np.random.default_rng(0)
    policy = jaxrm.ts_dp(model, redraw="period", horizon=30)
    policy = policy.prepare(problem, seasons=seasons, censored=True)
    env = jaxrm.Environment(jaxrm.Market(problem, dist.Poisson(MEAN)), censored=True)
    pricer, path = jaxrm.Pricer(problem, model, horizon=30), tmp_path / "pricer.json"
    world, state = env.reset(jax.random.key(0))[1], policy.init(problem, jax.random.key(0))
    names, charged, explored = random.permutation(seasons), [], 0
    for season in range(seasons):
        state = policy.start_season(problem, state, jax.random.key(0))
        for period in range(1, PERIODS + 1):
            seed, stock = int(random.integers(2**31)), int(world.stock)
            state, offers = policy.act(problem, state, period, stock, jax.random.key(seed))
            offer = int(np.argmax(np.append(offers, 1 - offers.sum())))
            price = [*PRICES, None][offer]
            _, world, *_, info = env.step(jax.random.key(seed + 1), world, offer)
            state = policy.observe(problem, state, info["seen"])
            if not stock:  # a seller records nothing after a sell-out
                continue
            now = {"season": names[season], "period": period, "stock": stock}
            answer = pricer.recommend(**now, seed=seed)
            assert answer.price == price
            assert answer.plan.iloc[0, -1] == price or price is None
            charged, explored = [*charged, price], explored + (price != answer.best_price)
            pricer.observe(**now, price=price, sales=int(info["sales"]))
            if random.random() < 0.08:
                pricer.save(path)
                pricer = jaxrm.Pricer.load(path, model)
    assert len(set(charged)) >= 4
    assert explored >= 3
    assert path.exists()


def test_a_loaded_pricer_answers_exactly_as_one_that_kept_running(tmp_path):
    """Seasons overlap, and one brings a price beyond the grid, so the pricer fits afresh."""
    rows = pd.read_csv(EXAMPLE)
    running = jaxrm.Pricer(rows[rows["season"] <= 33])
    later = rows[rows["season"].between(33, 36) & (rows["period"] <= 12)].query("season > 33")
    later = later.sort_values(["period", "season"]).reset_index(drop=True)
    later.loc[20, ["price", "sales"]] = 260, 0
    for index, row in enumerate(later.to_dict("records")):
        running.observe(**row)
        if index % 9 == 8:
            running.save(tmp_path / "pricer.json")
            others = (
                jaxrm.Pricer.load(tmp_path / "pricer.json"),
                pickle.loads(pickle.dumps(running)),
            )
            answers = [each.recommend(season=35, seed=index) for each in (running, *others)]
            assert len({(each.price, each.bid_price, each.elasticity) for each in answers}) == 1


def test_asking_changes_nothing():
    asked, left = jaxrm.Pricer(EXAMPLE), jaxrm.Pricer(EXAMPLE)
    for period in (1, 2, 3):
        asked.recommend(season=f"never opened {period}")
        for each in (asked, left):
            each.observe(season="June", period=period, price=100, sales=period, stock=40)
    first, second = (each.recommend(season="June", seed=0) for each in (asked, left))
    assert first.bid_price == second.bid_price


class Resampling(jaxrm.Inference):
    """Draws from the prior, weighed once at each update."""

    def init(self, target, key):
        return jax.random.normal(key, (4000, target.size)), jnp.zeros(4000)

    def update(self, target, state):
        weights = jax.vmap(target.log_density)(state[0]) + (state[0] ** 2).sum(axis=1) / 2
        return (state[0], weights), jaxrm.Diagnostics()

    def sample(self, target, state, key):
        chosen = state[0][jax.random.categorical(key, state[1])]
        return state, target.forecast(chosen), jaxrm.Diagnostics()


def test_a_users_inference_prices_a_file_as_quadrature_does():
    def prior(problem):
        return 2 * (problem.grid()[1] / 100) ** numpyro.sample("slope", dist.Normal(-1, 1))

    rows = pd.read_csv(EXAMPLE).query("season <= 6 and period <= 5").drop(columns="stock")
    pricer = jaxrm.Pricer(rows, jaxrm.DemandModel(prior, level=False), inference=Resampling())
    slopes = np.linspace(-6, 4, 1001)
    means = 2 * (rows["price"].to_numpy() / 100) ** slopes[:, None]
    density = stats.poisson.pmf(rows["sales"], means).prod(axis=1) * stats.norm.pdf(slopes, -1)
    mean = np.average(slopes, weights=density)
    deviation = np.average((slopes - mean) ** 2, weights=density) ** 0.5
    answer = pricer.recommend(1, 5, explore=False)
    assert answer.elasticity == pytest.approx(mean, abs=4 * deviation / 500**0.5)
    assert np.ptp(answer.elasticity_interval) == pytest.approx(3.29 * deviation, rel=0.15)
