"""The fit of seasons that differ, against dense algebra, quadrature and known truths."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import seasons_cases as cases
from nuts_cases import assert_few_diverged, may_diverge
from scipy import special, stats

import jaxrm
from jaxrm._core.compiling import cached_jit
from jaxrm._core.problem import Observation, updated
from jaxrm._data.rows import EMPTY, Block, Cells, block_length, pack
from jaxrm._inference import levels, reports

Z = 1.645
KEY = jax.random.key(0)


def test_the_levels_match_dense_algebra_in_any_order_of_time():
    @jax.jit
    def smoothed(data, weight, scales, time):
        timeline = levels.Timeline.of(time)
        found = levels.Levels.of(data, weight, scales, timeline)
        evidence = levels.innovations(data, weight, scales, timeline).log_evidence()
        return found.level, found.walk, evidence

    for seed in range(5):
        random = np.random.default_rng(seed)
        time = random.permutation(np.append(0, random.choice([0, 1, 3.5], 11)).cumsum())
        weight = random.gamma(1, 20, 12) * (random.random(12) < 0.8)
        data, (own, step) = random.normal(size=(12, 2)), random.uniform(0.02, 0.5, 2)
        weight[3], data[3] = 1e-4, 1e3  # as a season that sold out at once gives
        level, drift, evidence = smoothed(data, weight, np.array([own, step]), time)
        walk = step**2 * np.minimum.outer(time, time)
        whole = walk + own**2 * np.eye(12)
        spread = np.eye(12) + weight[:, None] * whole
        inverse = np.linalg.solve(spread, np.diag(weight))
        for found, prior in ((level, whole), (drift, walk)):
            np.testing.assert_allclose(found.mean, prior @ inverse @ data, 1e-3, 1e-4)
            np.testing.assert_allclose(
                found.variance, np.diag(prior - prior @ inverse @ prior), 1e-3, 1e-6
            )
        expected = -(np.trace(data.T @ inverse @ data) + np.linalg.slogdet(spread)[1]) / 2
        assert evidence == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("longest", [1, 30, 365])
def test_packing_keeps_every_row_in_linear_room(longest):
    random = np.random.default_rng(longest)
    season = random.permutation(
        np.repeat(np.arange(20_000), random.integers(0, longest + 1, 20_000) ** 4 // longest**3)
    )
    count, length = np.arange(1.0, len(season) + 1)[:, None], block_length(season, 365)
    given = Block(Cells(season[:, None] % 7), count, None, season, {})
    rows, slots = pack(given, np.arange(20_000), length, 0, 0)
    assert (rows.blocks.count.ravel()[slots] == count).all()
    assert (rows.blocks.season[slots[:, 0] // length] == season).all()
    assert (rows.blocks.cells.index != EMPTY).sum() == len(season) > rows.blocks.count.size / 7


def one_rate(problem):
    return jnp.exp(numpyro.sample("log_rate", dist.Normal(0.5, 1))) * jnp.ones((1, 1))


def exact_moments(table, log_pmf, log_tail):
    """Of the log rate and the level's scale, by quadrature over them and every season's level."""
    rate, scale = np.meshgrid(np.linspace(-2, 3, 81), np.linspace(0.01, 2, 60), indexing="ij")
    nodes, weights = np.polynomial.hermite_e.hermegauss(41)
    linked = rate[..., None] + scale[..., None] * nodes
    density = stats.norm.logpdf(rate, 0.5) + stats.norm.logpdf(scale, 0, 0.5)
    for season in np.unique(table["season"]):
        rows = zip(
            *(table[name][table["season"] == season] for name in ("demand", "censored")),
            strict=True,
        )
        total = sum((log_tail if cut else log_pmf)(count, linked) for count, cut in rows)
        density += special.logsumexp(total, axis=-1, b=weights)
    chance = special.softmax(density)
    means = [(chance * each).sum() for each in (rate, scale)]
    deviations = [
        (chance * (x - m) ** 2).sum() ** 0.5 for x, m in zip((rate, scale), means, strict=True)
    ]
    return zip(("log_rate", "level_scale"), means, deviations, strict=True)


@may_diverge
@pytest.mark.parametrize("method", [jaxrm.Laplace(), jaxrm.NUTS()], ids=["laplace", "nuts"])
def test_a_censored_fit_matches_quadrature(method):
    random = np.random.default_rng(0)
    season = np.repeat(np.arange(24), 3)
    demand = random.poisson(np.exp(0.8 + 0.6 * random.standard_normal(24))[season])
    table = {"season": season, "period": np.tile([1, 2, 3], 24), "offer": 0 * season}
    table |= {"demand": np.minimum(demand, 6), "censored": demand >= 6}
    problem = jaxrm.Problem(prices=[1], periods=3, stock=6)
    fit = jaxrm.fit(jaxrm.DemandModel(one_rate, level=True), problem, table, method, draws=800)
    assert_few_diverged(fit, 1)
    for name, mean, deviation in exact_moments(
        table,
        lambda count, linked: count * linked - np.exp(linked),
        lambda count, linked: np.log(special.gammainc(count, np.exp(linked)) + 1e-300),
    ):
        # Four standard errors of 400 effective draws.
        assert abs(fit.sites[name].mean() - mean) < 0.2 * deviation, name
        assert 0.85 < fit.sites[name].std() / deviation < 1.15, name


def test_each_scale_is_reported_with_the_other_integrated_out():
    """With counts this large each season's log mean is normal, so dense algebra is exact."""
    random, seasons = np.random.default_rng(4), 16
    walk = np.append(0, random.normal(0, 0.1, seasons - 1).cumsum())
    count = random.poisson(np.exp(5.5 + walk + random.normal(0, 0.05, seasons)))
    season, ones = np.arange(seasons), np.ones(seasons, int)
    fit = cases.fit(
        jaxrm.DemandModel(large_rate, level=True, drift=True),
        cases.Sales(season, ones, ones, count, count < 0),
        jaxrm.Problem(prices=[1], periods=1, stock=9),
        draws=20_000,
    )
    axis = np.linspace(0.001, 0.4, 200)
    own, step = (each.reshape(-1, 1, 1) for each in np.meshgrid(axis, axis, indexing="ij"))
    prior = own**2 * np.eye(seasons) + step**2 * np.minimum.outer(season, season)
    inverse, seen = np.linalg.inv(1 + prior + np.diag(1 / count)), np.log(count) - 5
    density = np.linalg.slogdet(inverse)[1] - inverse @ seen @ seen
    chance = special.softmax((density - (own / 0.5).ravel() ** 2 - (step / 0.1).ravel() ** 2) / 2)
    for name, other in (("level", 1), ("drift", 0)):
        below = chance.reshape(200, 200).sum(axis=other).cumsum()
        ends = np.interp(np.quantile(fit.sites[f"{name}_scale"], [0.05, 0.95]), axis + 0.001, below)
        np.testing.assert_allclose(ends, [0.05, 0.95], atol=0.01, err_msg=name)


def large_rate(problem):
    return jnp.exp(numpyro.sample("log_rate", dist.Normal(5, 1))) * jnp.ones((1, 1))


@pytest.mark.usefixtures("optimised")
def test_intervals_cover_truths_from_the_prior():
    inside = []
    for seed in range(100):
        random = np.random.default_rng(seed)
        true = cases.truth(random, 16)
        fit = cases.fit(cases.MODEL, cases.history_of(random, true), draws=400)
        assert not fit.diagnostics["unconverged"]
        mean, deviation = fit.sites["b"].mean(axis=0), fit.sites["b"].std(axis=0)
        (low, high), last = (
            np.quantile(fit.sites["level_scale"], [0.05, 0.95]),
            reports.levels(fit).iloc[-1],
        )
        level = (
            abs(last["level"] - true["level"][-1] + true["level"].mean()) / last["level_deviation"]
        )
        held = low < true["level_scale"] < high
        inside.append([*(np.abs(mean - true["b"]) < Z * deviation), level < Z, held])
    assert np.mean(inside, axis=0).min() > 0.9 - 4 * 0.03
    assert abs(np.mean(inside) - 0.9) < 4 * 0.3 / np.size(inside) ** 0.5


@cached_jit
def moments(belief, state, events, late):
    """Of every season, after a filter step for each late row, in whichever season it is."""

    def problem_of(season):
        return updated(cases.PROBLEM, covariates={"event": events[season]})

    def of(season):
        return belief.moments(problem_of(season), belief.turn_to(state, season), KEY)[1][1:]

    state = jax.lax.scan(
        lambda state, row: (belief.observe(problem_of(row.season), state, row), ()), state, late
    )[0]
    return jax.lax.map(of, jnp.arange(len(events)))


def test_filtering_several_open_seasons_agrees_with_a_refit():
    random = np.random.default_rng(1)
    sales = cases.history_of(random, cases.truth(random, 60, level_scale=0.3, drift_scale=0.0))
    late = (sales.season % 20 == 19) & (sales.period > 2)
    before, after = cases.fit(cases.MODEL, sales.only(~late)), cases.fit(cases.MODEL, sales)
    season, period, price, count, censored, known = sales.only(late)
    rows = Observation(period, 0 * period, count, censored, season, None, price)
    closed = rows._replace(offer=rows.offer - 1)
    mean, deviation = moments(after.belief, after.state, known["event"], closed)
    filtered, stale = (
        moments(before.belief, before.state, known["event"], x) for x in (rows, closed)
    )
    assert (np.abs(filtered[0] - mean) / deviation).max() < 0.4
    np.testing.assert_allclose(filtered[1], deviation, rtol=0.15)
    assert (stale[1][19] > 1.25 * deviation[19]).any()


def test_the_default_learns_the_covariates_that_matter_in_any_units():
    random = np.random.default_rng(2)
    true = cases.truth(
        random, 120, b=np.array([1.2, 0.4, 0, 0.6]), level_scale=0.2, drift_scale=0.0
    )
    sales, noise = cases.history_of(random, true), random.normal(size=(120, 5))
    fits = [
        cases.fit(None, sales._replace(covariates={"event": x, "noise": y}))
        for x, y in ((true["event"], noise), (2e7 + 1 + 50 * true["event"], noise * 1e-6))
    ]
    plain, scaled = (
        reports.effects(each).set_index(["covariate", "on"]).sort_index() for each in fits
    )
    event = plain.xs("event").xs("level")
    assert abs(event["mean"] - 0.6) < 4 * event["deviation"] < 0.4
    np.testing.assert_allclose(scaled["mean"]["event"] * 50, plain["mean"]["event"], atol=2e-3)
    assert np.abs(plain["mean"]["noise"] / plain["deviation"]["noise"]).max() < 4
    left, right = fits[0].plot_seasons(columns={"noise": "abcde"}).axes
    assert [each.get_text() for each in left.get_yticklabels()][:2] == ["event", "noise: a"]
    np.testing.assert_allclose(
        right.lines[0].get_ydata().astype(float), reports.levels(fits[0])["level"]
    )


def test_a_learnt_scale_in_a_users_prior_is_not_judged_at_the_joint_mode():
    def prior(problem, group):
        spread = numpyro.sample("spread", dist.HalfNormal(2))
        effects = numpyro.sample("effects", dist.Normal(jnp.zeros(20), spread))
        return 40 * jax.nn.sigmoid(effects @ group) * jnp.ones((1, 1))

    random = np.random.default_rng(3)
    effects, season = random.normal(0, 0.5, 20), np.repeat(np.arange(100), 4)
    linked = effects[season % 20] + random.normal(0, 0.1, 100)[season]
    count = random.binomial(40, special.expit(linked))
    groups = {"group": np.eye(20)[np.arange(100) % 20]}
    sales = cases.Sales(
        season, np.tile([1, 2, 3, 4], 100), 1.0 + 0 * season, count, count < 0, groups
    )
    model = jaxrm.DemandModel(prior, jaxrm.likelihoods.binomial(40), level=True)
    fit = cases.fit(model, sales, jaxrm.Problem(prices=[1], periods=4, stock=9))
    mean, deviation = fit.sites["spread"].mean(), fit.sites["spread"].std()
    assert not fit.diagnostics["unconverged"]
    assert abs(mean - effects.std()) < 0.1
    assert 0.5 < deviation / (effects.std() / 40**0.5) < 1.5


TABLE = {"season": [0, 0, 1], "period": [1, 2, 1], "price": [2, 3, 4], "demand": [5, 3, 1]}


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({}, "covariate 'event', which is missing"),
        ({"event": [0, 0, np.nan]}, "'event' is not finite in row 2"),
        ({"event": ["a", "a", "b"]}, "'event' must have a number"),
        ({"event": [[0, 1], [0, 1], [1]]}, "'event' must have a number"),
        ({"event": np.eye(3)[[0, 0, 1]]}, r"'event' \(3,\)"),
        ({"event": [0, 0, 1], "season": [0, None, 1]}, "season must have one label"),
    ],
)
def test_a_bad_covariate_is_named(columns, message):
    with pytest.raises(ValueError, match=message):
        jaxrm.fit(cases.MODEL, cases.PROBLEM, TABLE | columns)


class _Importance(jaxrm.Inference):
    def init(self, target, key):
        return ()

    def sample(self, target, state, key):
        first, second = jax.random.split(key)
        latents = jax.random.normal(first, (300, target.size))
        weights = jax.vmap(target.log_density)(latents) + (latents**2).sum(axis=1) / 2
        chosen = latents[jax.random.categorical(second, weights)]
        return state, target.forecast(chosen), jaxrm.Diagnostics()


def test_a_users_inference_works_with_a_level_and_a_covariate():
    def prior(problem, event):
        return jnp.exp(1.5 + event * numpyro.sample("lift", dist.Normal(0, 0.5))) * jnp.ones((1, 5))

    random, season = np.random.default_rng(0), np.arange(80) // 10
    mean = np.exp(1.5 + 0.6 * (season % 2) + random.normal(0, 0.2, 8)[season])
    seen = {"period": np.arange(80) % 10 + 1, "offer": 0 * season, "event": season % 2}
    seen["demand"], model = random.poisson(mean), jaxrm.DemandModel(prior, level=True)
    mine = jaxrm.fit(model, cases.PROBLEM, seen, _Importance(), draws=400).sites["lift"]

    lift, scale = np.meshgrid(np.linspace(-0.5, 1.6, 85), np.linspace(0.005, 1.2, 60))
    nodes, weights = np.polynomial.hermite_e.hermegauss(101)
    density = stats.norm.logpdf(lift, 0, 0.5) + stats.norm.logpdf(scale, 0, 0.5)
    for index, total in enumerate(np.bincount(season, seen["demand"])):
        linked = 1.5 + index % 2 * lift[..., None] + scale[..., None] * nodes
        density += special.logsumexp(total * linked - 10 * np.exp(linked), axis=-1, b=weights)
    exact = stats.rv_discrete(values=(lift[0], special.softmax(density).sum(axis=0)))
    assert abs(mine.mean() - exact.mean()) < 4 * exact.std() / 400**0.5
    assert mine.std() == pytest.approx(exact.std(), rel=0.2)
