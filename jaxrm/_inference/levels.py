"""The seasons' levels, given the shared latents: a random walk, plus each season's own noise.

To second order, a season's rows are one noisy observation of its level, whose value is linear in
the latents. A Kalman filter then integrates all the levels out (Durbin and Koopman, 2012, section
6.2). A line is such a linear function: its value at latents of zero, and then its slopes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

LEVEL, DRIFT = range(2)  # where each is among the scales

Scales = Float[Array, " 2"]
Seasons = Float[Array, " S"]
Lines = Float[Array, "*S X"]
Run = tuple[Array, ...]  # what some consecutive seasons do to the drift

_DIFFUSE = 1e4  # the variance of a walk that has seen nothing
_LEAST_WEIGHT = 1e-4  # stands in for a season with no rows, where noise is divided by its root


class Timeline(NamedTuple):
    order: Int[Array, " S"]  # of the seasons, by time
    gap: Seasons  # in that order, from the season before; 0 for the first and for unopened ones

    @classmethod
    def of(cls, time: Seasons) -> "Timeline":
        order = jnp.argsort(time)
        ordered = time[order]
        return cls(order, jnp.where(ordered < jnp.inf, jnp.diff(ordered, prepend=ordered[0]), 0))


class Normal(NamedTuple):
    mean: Lines
    variance: Float[Array, "*S"]

    def at(self, latents: Float[Array, " D"]) -> Float[Array, "*S"]:
        return value_of(self.mean, latents)

    def given(self, observed: Lines, weight: Float[Array, "*S"]) -> "Normal":
        kept = 1 / (1 + weight * self.variance)
        # A season that sold out at once has a tiny weight and a huge value: add, never cancel.
        gain = (weight * self.variance * kept)[..., None]
        return Normal(self.mean + gain * (observed - self.mean), self.variance * kept)


class Levels(NamedTuple):
    """What each season's own rows say of its level, and what all the others say of its drift.

    Attributes:
        observed: The observation that stands for a season's rows.
        weight: Its precision.
        drift: Given every other season. None if levels do not drift.
        scales: Of a season's own noise, and of the drift in one usual gap.
    """

    observed: Lines
    weight: Float[Array, "*S"]
    drift: Normal | None
    scales: Scales

    @classmethod
    def of(
        cls, observed: Lines, weight: Seasons, scales: Scales, timeline: Timeline | None
    ) -> "Levels":
        if timeline is None:
            return cls(observed, weight, None, scales)
        # Forward from a drift of 0 and backward from ignorance, as one batch.
        order, steps = timeline.order, timeline.gap * scales[DRIFT] ** 2
        orders = jnp.stack([order, order[::-1]])
        steps = jnp.stack([steps, jnp.append(0, steps[:0:-1])])
        alone, first = _alone(weight, scales)[orders], jnp.array([0, _DIFFUSE])
        both = jax.vmap(_predicted)(observed[orders], alone, steps, first)
        earlier = jax.tree.map(lambda each: each[0], both)
        drift = earlier.given(both.mean[1, ::-1], 1 / both.variance[1, ::-1])
        return cls(observed, weight, jax.tree.map(lambda x: x[jnp.argsort(order)], drift), scales)

    def season(self, index: Int[Array, "*N"]) -> "Levels":
        return Levels(*jax.tree.map(lambda each: each[index], self[:3]), self.scales)  # type: ignore[call-arg]

    def with_season(self, index: Int[Array, ""], one: "Levels") -> "Levels":
        """An index past the end changes nothing."""
        arrays = jax.tree.map(lambda x, new: x.at[index].set(new, mode="drop"), self[:3], one[:3])
        return Levels(*arrays, self.scales)  # type: ignore[call-arg]

    def with_observation(self, index: Int[Array, ""], one: "Levels") -> "Levels":
        """`with_season`, where only what its own rows say has changed."""
        weight = jnp.where(jnp.arange(len(self.weight)) == index, one.weight, self.weight)
        observed = self.observed.at[index].set(one.observed, mode="drop")
        return self._replace(observed=observed, weight=weight)

    @property
    def before(self) -> Normal:
        """Each level, without its own rows."""
        mean, variance = self.drift or (0 * self.observed, 0 * self.weight)
        return Normal(mean, variance + self.scales[LEVEL] ** 2)

    @property
    def level(self) -> Normal:
        return self.before.given(self.observed, self.weight)

    @property
    def walk(self) -> Normal | None:
        """Each season's drift, with its own rows too."""
        return self.drift and self.drift.given(self.observed, _alone(self.weight, self.scales))

    def after(self, gap: Float[Array, ""]) -> "Levels":
        """From one season: another that is `gap` away in time, and has sold nothing."""
        walk = self.walk
        drift = walk and Normal(walk.mean, walk.variance + gap * self.scales[DRIFT] ** 2)
        return Levels(0 * self.observed, 0 * self.weight, drift, self.scales)


class Innovations(NamedTuple):
    """The observations against what earlier seasons predict, in time order."""

    values: Lines
    precision: Seasons
    log_spread: Seasons  # the log of their variance, over what it would be with no levels

    def log_evidence(self) -> Float[Array, ""]:
        """The observations' log probability with the levels integrated out, up to a constant."""
        return -(self.precision @ (self.values**2).sum(axis=1) + self.log_spread.sum()) / 2


def innovations(
    observed: Lines, weight: Seasons, scales: Scales, timeline: Timeline | None
) -> Innovations:
    alone, log_spread = _alone(weight, scales), jnp.log1p(weight * scales[LEVEL] ** 2)
    if timeline is None:
        return Innovations(observed, alone, log_spread)
    observed, alone, log_spread = (x[timeline.order] for x in (observed, alone, log_spread))
    mean, variance = _predicted(observed, alone, timeline.gap * scales[DRIFT] ** 2)
    return Innovations(
        observed - mean, alone / (1 + alone * variance), log_spread + jnp.log1p(alone * variance)
    )


def drawn(
    observed: Seasons,
    weight: Seasons,
    scales: Scales,
    timeline: Timeline | None,
    noise: Float[Array, "N S"],
) -> Seasons:
    """Levels from two rows of standard normal noise, or three with a drift.

    This is the simulation smoother of Durbin and Koopman (2002). It follows the scales, so a
    sampler that moves the noise meets no funnel.
    """
    levels, weight = scales[LEVEL] * noise[1], floored(weight)
    if timeline is not None:
        walk = scales[DRIFT] * jnp.cumsum(timeline.gap**0.5 * noise[2])
        levels += walk[jnp.argsort(timeline.order)]
    rest = observed - levels - noise[0] / weight**0.5
    return levels + Levels.of(rest[:, None], weight, scales, timeline).level.mean[:, 0]


def floored(weight: Seasons) -> Seasons:
    return jnp.maximum(weight, _LEAST_WEIGHT)


def value_of(lines: Lines, latents: Float[Array, " D"]) -> Float[Array, "*S"]:
    """The shared latents are the last of a position."""
    return lines[..., 0] + lines[..., 1:] @ latents[len(latents) - lines.shape[-1] + 1 :]


def _alone(weight: Float[Array, "*S"], scales: Scales) -> Float[Array, "*S"]:
    """The precision with which a season observes the drift."""
    return weight / (1 + weight * scales[LEVEL] ** 2)


@jax.jit
def _predicted(observed: Lines, weight: Seasons, steps: Seasons, first: ArrayLike = 0.0) -> Normal:
    """The drift of each season, given those before it. It starts at 0, with variance `first`.

    A run of seasons maps the variance v before it to low + kept² · v / (1 + seen · v), and the mean
    m to kept · m + added. Two runs make one of the same form (Särkkä and García-Fernández, 2021).
    """

    def variances(earlier: Run, later: Run) -> Run:
        (kept, low, seen), (later_kept, later_low, later_seen) = earlier, later
        share = 1 / (1 + low * later_seen)
        low, seen = later_low + later_kept**2 * low * share, seen + kept**2 * later_seen * share
        return kept * later_kept * share, low, seen

    def means(earlier: Run, later: Run) -> Run:
        return earlier[0] * later[0], later[0] * earlier[1] + later[1]

    # Each season's link is the observation of the one before, and then its own step.
    seen, before = (jnp.concatenate([0 * x[:1], x[:-1]]) for x in (weight, observed))
    kept, low, total = _cumulative(variances, (jnp.ones_like(seen), steps, seen))
    variance = low + kept**2 * first / (1 + total * first)
    odds = (seen * jnp.roll(variance, 1))[:, None]
    return Normal(_cumulative(means, (1 / (1 + odds), odds / (1 + odds) * before))[1], variance)


def _cumulative(join: Callable[[Run, Run], Run], links: Run) -> Run:
    """Each link joined to all before it, in log S steps. (1, 0, ...) must join to no effect."""
    size = len(links[0])

    def double(power: Int[Array, ""], runs: Run) -> Run:
        padded = (jnp.concatenate([jnp.full_like(x, at == 0), x]) for at, x in enumerate(runs))
        earlier = (jax.lax.dynamic_slice_in_dim(x, size - (1 << power), size) for x in padded)
        return join(tuple(earlier), runs)

    return jax.lax.fori_loop(0, (size - 1).bit_length(), double, links)
