"""Three synthetic markets whose seasons differ. docs/simulating.md gives their formulas."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxrm._core import rng
from jaxrm._core.arrays import Numbers
from jaxrm._core.problem import Problem
from jaxrm._core.seasonal import Season, SeasonalMarket
from jaxrm._core.terms import Terms

NAMES = ("weekdays", "drift", "shock")
_PRICES, _PERIODS, _STOCK, _DISPERSION = np.linspace(100, 325, 10), 30, 60, 4.0
_WEEKDAY_EFFECTS = np.array([0.1, -0.3, -0.25, 0, 0.35, 0.3, -0.2])


def named(
    name: str, stock: Numbers | None, periods: int | None, terms: Terms | None
) -> SeasonalMarket:
    problem = Problem(
        prices=_PRICES,
        periods=_PERIODS if periods is None else periods,
        stock=_STOCK if stock is None else stock,
        terms=terms,
    )
    kinds: dict[str, type] = {"weekdays": Weekdays, "drift": Drift, "shock": Shock}
    draw = kinds[name](problem.periods)
    return SeasonalMarket(problem, draw, memory=0.0 if name == "drift" else None)


# These are values and not closures, so that equal markets share compiled code, and can be pickled.
@dataclasses.dataclass(frozen=True)
class _Draw:
    periods: int

    def demand(self, shift: Float[Array, ""]) -> dist.Distribution:
        t = np.arange(1, self.periods + 1)[:, None]
        base = 2.2 * np.exp((t - 15) / 25 - (_PRICES - 190) / (70 + 1.5 * t))
        return dist.NegativeBinomial2(base * jnp.exp(shift), _DISPERSION)


class Weekdays(_Draw):
    def __call__(self, key: PRNGKeyArray, season: Int[Array, ""]) -> Season:
        weekday = jax.nn.one_hot(season % 7, 7)
        event = (rng.to_uniform(rng.bits(key, 1, 0)[0]) < 0.1).astype(float)
        shift = (weekday * _WEEKDAY_EFFECTS).sum() + 0.7 * event + 0.3 * rng.normal(key, ())
        return Season(self.demand(shift), {"weekday": weekday, "event": event})


class Drift(_Draw):
    def __call__(self, key: PRNGKeyArray, season: Int[Array, ""], walk: Float[Array, ""]) -> Season:
        level, step = rng.normal(key, (2,))
        return Season(self.demand(walk + 0.15 * level), memory=walk + 0.05 * step)


class Shock(_Draw):
    def __call__(self, key: PRNGKeyArray, season: Int[Array, ""]) -> Season:
        return Season(self.demand(np.log(0.5) * (season >= 100) + 0.15 * rng.normal(key, ())))
