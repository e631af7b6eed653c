"""Each row under each draw: its log likelihood, and the counts that it might have had."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxrm._core import rng
from jaxrm._core.compiling import cached_jit
from jaxrm._core.problem import Problem, updated
from jaxrm._data.rows import EMPTY, Block, block_length, take
from jaxrm._inference import reports
from jaxrm._inference.draws import Drawn
from jaxrm._inference.preparing import Room, packed
from jaxrm._model.bound import SCALE_PRIORS, Counts
from jaxrm._model.history import History
from jaxrm._model.likelihood import Likelihood, Parameters
from jaxrm._model.model import prior_program
from jaxrm._model.program import Program

BySlot = Float[np.ndarray, "draw N M"]  # each row has a slot for each product

_BATCH = 2**14  # numbers a call, so that one compilation serves any size
_LARGEST_MEAN = 1e8  # of a count that is drawn, so that it stays inside int32


def counts_of(posterior: Drawn, history: History) -> Counts:
    model = posterior.belief.parts.model
    return model.counts(history.rows, model.problem.prices, True)


def linked(posterior: Drawn, history: History, count: int | None) -> BySlot:
    """Before any level."""
    if posterior.draws.latents is not None:
        return reports.linked_draws(posterior, history, count)
    means = posterior.draws.mean[posterior.some(count)]
    cells = counts_of(posterior, history).cells.index
    return np.asarray(posterior.likelihood.link(means.reshape(len(means), -1)))[:, cells]


def with_levels(posterior: Drawn, count: int | None, history: History | None = None) -> BySlot:
    """The linked mean at a draw of each season's level. Default: of the posterior's own rows."""
    history = posterior.history if history is None else history
    found = linked(posterior, history, count)
    if not posterior.belief.has_level:
        return found
    if "season_level" in posterior.sites:
        level = posterior.sites["season_level"][posterior.some(count)]
    else:
        mean, variance = reports.season_draws(posterior, count)[:2]
        level = np.random.default_rng(0).normal(mean, variance**0.5)
    return found + level[:, history.season, None].astype(found.dtype)


def log_likelihood(posterior: Drawn, counts: Counts, linked: BySlot) -> Float[np.ndarray, "draw N"]:
    """Of each row. A sell-out has the probability of at least its count."""
    parameters = _parameters(posterior, len(linked))
    found, seen = np.zeros(linked.shape, np.float32), np.asarray(counts.cells.index) != EMPTY
    censored = seen & (False if counts.censored is None else counts.censored)
    for is_tail, slots in enumerate((seen & ~censored, censored)):
        given = linked[:, slots], np.asarray(counts.count)[slots], parameters
        found[:, slots] = _in_batches(
            functools.partial(_log_probs, posterior.likelihood, bool(is_tail)), *given
        )
    return found.sum(axis=-1)


def replicated(posterior: Drawn, linked: BySlot, parameters: Parameters, seed: int) -> np.ndarray:
    """Sales for the posterior's own rows, which stop at each row's stock."""
    history, flat = posterior.history, linked.reshape(len(linked), -1)
    random = np.random.default_rng(seed)
    seeds = random.integers(2**31, size=flat.shape).astype(np.int32)
    columns = {name: values[:, None] for name, values in parameters.items()}
    found = _in_batches(functools.partial(_drawn, posterior.likelihood), flat, seeds, columns)
    seen = np.asarray(history.rows.demand).reshape(len(history), -1)
    found = found.reshape(linked.shape)[..., : seen.shape[1]]
    closed = np.broadcast_to(history.rows.offer.reshape(len(history), -1) < 0, seen.shape)
    censored, period = np.reshape(history.rows.censored, seen.shape) & ~closed, history.rows.period
    for when, product in {(period[row], m) for row, m in np.argwhere(censored)}:
        rows = np.flatnonzero((period == when) & ~closed[:, product])
        stock = _stocks(seen[rows, product], censored[rows, product], len(found), random)
        found[:, rows, product] = np.minimum(found[:, rows, product], stock)
    return np.where(closed, seen, found).reshape(-1, *history.rows.demand.shape).astype(int)


def _stocks(
    sold: Float[np.ndarray, " N"],
    censored: Bool[np.ndarray, " N"],
    count: int,
    random: np.random.Generator,
) -> Float[np.ndarray, "count N"]:
    """A sell-out shows its stock. Other rows draw a larger one than they sold, by Kaplan-Meier.

    To cut off only the rows that did sell out would predict too few sell-outs.
    """
    stocks, sell_outs = np.unique(sold[censored], return_counts=True)
    hazard = sell_outs / (len(sold) - np.searchsorted(np.sort(sold), stocks))
    cumulative = np.append(0, -np.log(np.maximum(1 - hazard, 1e-30))).cumsum()
    passed = cumulative[np.searchsorted(stocks, sold, "right")]
    drawn = np.searchsorted(cumulative[1:], passed + random.exponential(size=(count, len(sold))))
    return np.where(censored, sold, np.append(stocks, np.inf)[drawn])


def posterior_counts(posterior: Drawn, count: int | None) -> Int[np.ndarray, "draw N *M"]:
    parameters = {name: x[posterior.some(count)] for name, x in posterior.draws.parameters.items()}
    return replicated(posterior, with_levels(posterior, count), parameters, 0)


def prior_counts(posterior: Drawn, count: int) -> Int[np.ndarray, "draw N *M"]:
    """What the rows might have been under the prior alone, at the same offers."""
    model, history = posterior.bound, posterior.history
    room = Room(0, 0, block_length(history.season, model.problem.periods))
    rows, slots = packed(model, history, history.time, True, room)
    keys = jax.random.split(rng.seed_key(0), count)
    drawn = _prior_rows(prior_program(model), model.problem, rows.blocks, keys)
    found, parameters = jax.device_get(drawn)
    random, prepared = np.random.default_rng(1), posterior.belief.parts.model
    own, step = (np.abs(random.normal(0, x, (count, 1))) for x in SCALE_PRIORS.values())
    noise, order = random.standard_normal((2, count, history.seasons)), np.argsort(history.time)
    gap = np.diff(history.time[order], prepend=history.time.min())
    walk = (gap**0.5 * noise[1]).cumsum(axis=1)[:, np.argsort(order)]
    level = prepared.level * own * noise[0] + prepared.drift * step * walk
    found = found.reshape(count, -1)[:, slots] + level[:, history.season, None]
    return replicated(posterior, found.astype(np.float32), parameters, 1)


@cached_jit
def _prior_rows(
    program: Program, problem: Problem, blocks: Block, keys: PRNGKeyArray
) -> tuple[Float[Array, "draw B W"], Parameters]:
    def draw(key: PRNGKeyArray) -> tuple[Array, Parameters]:
        def block(block: Block) -> tuple[Array, Parameters]:
            drawn = program.sample(updated(problem, covariates=block.covariates), key)
            found, shift = (
                take(program.likelihood.link(drawn.mean).ravel(), block.cells),
                block.cells.shift,
            )
            return found if shift is None else found + shift, drawn.parameters

        found, parameters = jax.lax.map(block, blocks, batch_size=64)
        return found, jax.tree.map(lambda each: each[0], parameters)

    return jax.lax.map(draw, keys)


def _parameters(posterior: Drawn, count: int) -> Parameters:
    return {name: x[posterior.some(count), None] for name, x in posterior.draws.parameters.items()}


def _in_batches(function: Callable[..., Array], *arrays: PyTree[np.ndarray]) -> np.ndarray:
    """An elementwise function of arrays that broadcast to the shape of the first."""
    shape, size = np.shape(arrays[0]), np.size(arrays[0])
    found = np.empty(size, np.float32)
    for first in range(0, size, _BATCH):
        index = np.unravel_index(np.arange(first, first + _BATCH).clip(max=size - 1), shape)
        batch = jax.tree.map(lambda x, at=index: np.broadcast_to(x, shape)[at], arrays)
        found[first : first + _BATCH] = np.asarray(function(*batch))[: size - first]
    return found.reshape(shape)


@cached_jit
def _log_probs(
    likelihood: Likelihood, is_tail: bool, linked: Array, count: Array, parameters: Parameters
) -> Float[Array, " N"]:
    log_prob = likelihood.log_tail if is_tail else likelihood.log_pmf
    return jax.vmap(lambda x, n, own: log_prob(n, likelihood.inverse_link(x), **own))(
        linked, count, parameters
    )


@cached_jit
def _drawn(
    likelihood: Likelihood, linked: Array, seeds: Array, parameters: Parameters
) -> Int[Array, " N"]:
    mean = jnp.minimum(likelihood.inverse_link(linked), _LARGEST_MEAN)
    key = jax.random.key(seeds[0], impl="threefry2x32")
    return likelihood.distribution(mean, **parameters).sample(key)
