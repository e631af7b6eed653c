"""The simulated hotel, the planner of stays, and the calendar as a policy."""

import datetime

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import optimize

import jaxrm
from jaxrm import baselines, markets
from jaxrm._pricing.calendar import stays
from jaxrm._pricing.calendar.plan import Bounds, Posted, StayPlanner

ROOMS = {"Standard": 16, "Superior": 8}
SETTINGS = {"longest": 3, "window": 35, "history": 370, "closed": ("02-20", "03-05")}


@pytest.fixture(scope="module")
def hotel():
    return markets.Hotel(ROOMS, demand=1.0, cancel=0.01, **SETTINGS)


def by_night(export):
    rows = export.loc[export.index.repeat(export["nights"])]
    after = pd.to_timedelta(rows.groupby(level=0).cumcount(), "D")
    return rows.assign(night=pd.to_datetime(rows["arrival"]) + after).query("status == 'confirmed'")


def test_the_export_keeps_capacities_and_closures(hotel):
    nights = by_night(hotel.export())
    assert nights.groupby(["room_type", "night"]).size().groupby(level=0).max().to_dict() == ROOMS
    assert not nights["night"].dt.strftime("%m-%d").between("02-20", "03-05").any()
    stock = jaxrm.Environment(hotel).reset(jax.random.key(0))[1].stock
    dates = pd.date_range(hotel.as_of + datetime.timedelta(1), periods=35)
    assert (24 - stock).tolist() == nights["night"].value_counts().reindex(
        dates, fill_value=0
    ).tolist()


def test_bookings_cancel_at_the_stated_rate(hotel):
    past = hotel.export().query("arrival <= @hotel.as_of.isoformat()")
    lead = (pd.to_datetime(past["arrival"]) - pd.to_datetime(past["booked_on"])).dt.days
    expected = (1 - 0.99**lead).sum()
    assert abs((past["status"] == "cancelled").sum() - expected) < 3 * np.sqrt(expected)


def test_a_day_sells_as_its_demand_says_and_keeps_minimum_stays():
    hotel = markets.Hotel({"Standard": 16, "Superior": 8}, demand=0.1, cancel=0, **SETTINGS)
    env, truth = jaxrm.Environment(hotel), hotel.guests.outlook(hotel.ledger.day)
    world, keys = env.reset(jax.random.key(0))[1], jax.random.split(jax.random.key(1), 3000)
    step = jax.jit(jax.vmap(env.step, (0, None, None)))
    for offer, share in ((30, 1), (54, 1), (56, truth.lengths[2])):
        _, after, reward, _, _, info = step(keys, world, np.full(35, offer))
        ratio = hotel.problem.prices[offer, 0] / truth.list_rates
        mean = share * (truth.arrivals * truth.profile * np.exp(-1.6 * (ratio - 1)))[:30].sum()
        # A stay's price is its nights' mean, which the first night's gives within 3%.
        assert (
            abs(info["sales"][:, :30].sum(1).mean() - mean) < 0.03 * mean + 3 * (mean / 3000) ** 0.5
        )
    assert ((world.stock[2:] - after.stock[:, 1:-1])[:, 0] >= info["sales"][:, 0]).all()
    paid = by_night(hotel.export()).groupby("night")["nightly_rate"].sum()
    tonight = paid.get(pd.Timestamp(hotel.as_of) + pd.Timedelta(1, "D"), 0)
    assert reward.min() == pytest.approx(tonight, abs=0.1)


@pytest.fixture(scope="module")
def week():
    """Nine nights of 20 rooms. Guests stay up to three, and many more arrive on the fifth."""
    arrivals = np.full((9, 4), 1.0)
    arrivals[4] = 25
    lengths, ones = np.tile([0.5, 0.25, 0.25], (9, 1)), np.ones(9)
    demand = stays.Stays(arrivals, -np.ones((9, 4)), lengths, 100 * ones, ones > 0, np.ones((9, 4)))
    planner = StayPlanner(9, 20, np.arange(50.0, 200), jaxrm.Terms(), 3, 3)
    plan = jax.jit(planner.plan)

    def run(previous=np.nan, direction=0, held=0, ahead=0, **changes):
        posted = Posted(previous * ones, direction * ones, ones, 0 * ones, ones < 0)
        bounds = Bounds(85 * ones, 115 * ones, 0 * ones, np.inf * ones, ahead * ones)
        return plan(demand._replace(**changes), np.full(9, held), bounds, posted)

    return demand, run


def test_a_peak_night_is_kept_for_longer_stays_as_the_lp_would_keep_it(week):
    demand, run = week
    plan = run()
    first, length = (each.ravel() for each in np.indices((9, 3)))
    usage = (np.arange(9)[:, None] >= first) & (np.arange(9)[:, None] <= first + length)
    wanted = (demand.arrivals.sum(axis=1)[:, None] * demand.lengths).ravel() * np.exp(-0.15)
    bounds = np.column_stack([0 * wanted, wanted])
    lp = optimize.linprog(-115 * usage.sum(axis=0), usage, np.full(9, 20), bounds=bounds)
    assert lp.x.reshape(9, 3)[4, 0] == 0  # it takes no guest for the peak night alone
    bids = -lp.ineqlin.marginals
    assert plan.bid_price[4:7].sum() == pytest.approx(bids[4:7].sum(), rel=0.15)
    assert plan.min_stay[4] > 1
    assert (plan.min_stay[:2].tolist(), plan.rate[0], plan.rate[4]) == ([1, 1], 100, 115)


def test_a_rate_moves_only_for_a_gain_and_is_not_reversed(week):
    demand, run = week
    assert [run(previous).rate[0] for previous in (96, 104, 86, 114)] == [96, 104, 100, 100]
    assert [run(114, direction).rate[0] for direction in (1, -1)] == [114, 100]
    assert run(114, ahead=100).rate[0] == 114
    assert run(slope=3 * demand.slope, ahead=100).rate[0] == 100
    assert run(999, ahead=100).rate[0] == 100  # an override that was taken back
    assert run(100, held=20).rate[0] == 115


def test_the_policy_opens_with_the_commands_rates_and_nears_its_oracle(hotel):
    export, options = hotel.export(), {"as_of": hotel.as_of, "elasticity": -1.6}
    policy = jaxrm.ts_calendar(export, ROOMS, **options)
    policies = {"calendar": policy, "oracle": baselines.oracle(policy)}
    result = jaxrm.simulate(hotel, policies, seasons=1, trials=2, keep="periods")
    offers = result.arrays["offer"][0, 0, 0, 0]
    wide = jaxrm.Pricer.calendar(export, ROOMS, rules={"endings": [0, 5]}, **options).wide()
    # The command also sees the stays that run past the hotel's last date.
    assert hotel.problem.prices[offers[:28], 0].tolist() == wide["Standard"][:28].tolist()
    assert (1 + offers[:28] % 3).tolist() == wide["min_stay"][:28].tolist()
    revenue = result.revenue.mean(axis=(1, 2))
    assert revenue[0] > 0.9 * revenue[1]
    assert not result.diagnostics()[["failed_plans", "lost_observations"]].any(axis=None)


def test_a_policy_refuses_another_market_or_day(hotel):
    policy = jaxrm.ts_calendar(hotel.export(), ROOMS, as_of="2024-12-01")
    for market, message in ((hotel, "past ends on"), (markets.named("poisson-falling"), "Hotel")):
        with pytest.raises(ValueError, match=message):
            policy.prepare(market.problem, seasons=1)
    with pytest.raises(ValueError, match="month and day"):
        markets.Hotel(holidays={"31/12": 2})


def test_a_rate_history_tells_the_elasticity_under_any_prior():
    rng, dates = np.random.default_rng(0), pd.date_range("2024-01-01", periods=430)
    night, lead = (each.ravel() for each in np.indices((430, 60)))
    steps = rng.choice([85, 115], (430, 4))
    rate = steps[night, np.searchsorted([7, 21, 46], lead, side="right")]
    mean = np.exp(rng.normal(0, 0.2, 430)[night] - lead / 30 - 2 * (rate / 100 - 1))
    table = pd.DataFrame({"date": dates[night], "price": rate})
    table["from"] = table["date"] - pd.to_timedelta(lead, "D")
    sold = table.loc[table.index.repeat(rng.poisson(mean))]
    sold = sold.rename(columns={"date": "arrival", "from": "booked_on"})

    def own(problem, weekday):
        by_day = numpyro.sample("by_day", dist.Normal().expand([7])) @ weekday
        slope = numpyro.sample("slope", dist.Normal(-1, 1))
        return jax.numpy.exp(by_day + slope * (problem.grid()[1] - 1))

    for prior in (None, own):
        options = {"as_of": "2025-01-04", "rates": table, "days": 30, "explore": False}
        answer = jaxrm.Pricer.calendar(sold, 200, prior=prior, **options)
        assert (answer.elasticity_from, answer.warnings) == ("data", ())
        assert answer.elasticity == pytest.approx(-2, abs=0.25)
        assert answer.dates["price"].median() < 80  # since the best is 50, and it will not fill
