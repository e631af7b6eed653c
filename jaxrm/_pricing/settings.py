"""What a seller states beside the sales, checked."""

from collections.abc import Mapping
from typing import NamedTuple

import pandas as pd

from jaxrm._core import checks
from jaxrm._core.arrays import Numbers
from jaxrm._core.terms import Terms
from jaxrm._core.type_aliases import Json
from jaxrm._inference.base import Inference
from jaxrm._model.model import DemandModel
from jaxrm._pricing import grid
from jaxrm._pricing.terms import as_stated

_MAX_RUNGS, _MAX_CELLS = 200, 250_000  # the ladder's prices, and those × periods


class Estimate(NamedTuple):
    mean: float
    deviation: float

    def interval(self) -> tuple[float, float]:
        """The central 90%."""
        return self.mean - 1.645 * self.deviation, self.mean + 1.645 * self.deviation

    def without(self, belief: "Estimate") -> "Estimate | None":
        """What is left of a posterior once a belief is taken out. None if it was nearly all."""
        share = (self.deviation / belief.deviation) ** 2
        if not 0 < share < 0.99:
            return None
        mean = (self.mean - share * belief.mean) / (1 - share)
        return Estimate(mean, self.deviation / (1 - share) ** 0.5)


class Settings(NamedTuple):
    ladder: grid.Prices
    model: DemandModel | None
    inference: Inference | None
    elasticity: Estimate | None  # with a deviation of 0 if it is to be obeyed exactly
    terms: Json
    horizon: int | None
    past_prices: bool  # whether the ladder was taken from the sales, and not stated

    @classmethod
    def checked(
        cls,
        periods: int,
        prices: object,
        model: DemandModel | None = None,
        inference: Inference | None = None,
        elasticity: object = None,
        terms: Terms | Mapping[str, Numbers | None] | None = None,
        horizon: object = None,
        past_prices: bool = False,
    ) -> "Settings":
        methods = "an Inference, such as jaxrm.Laplace(), NUTS() or SVI()"
        return cls(
            checked_ladder(prices, periods),
            checks.instance("model", model, DemandModel | None, "a jaxrm.DemandModel"),
            checks.instance("inference", inference, Inference | None, methods),
            _elasticity(elasticity),
            as_stated(terms),
            None if horizon is None else checks.whole_number("horizon", horizon),
            past_prices,
        )

    def as_json(self) -> Json:
        """A model and an inference method are code, so they are only described."""
        stated = self.elasticity
        return {
            "prices": self.ladder.tolist(),
            "elasticity": stated.mean if stated and not stated.deviation else stated,
            "model": self.model and repr(self.model),
            "inference": self.inference and repr(self.inference),
            "terms": self.terms,
            "horizon": self.horizon,
            "past_prices": self.past_prices,
        }


def checked_ladder(prices: object, periods: int) -> grid.Prices:
    rungs = checks.numeric_array("prices", prices)
    if rungs.ndim != 1 or not rungs.size or not rungs.all():
        raise ValueError("prices must be a list of one or more numbers above 0")
    rungs = pd.unique(rungs)
    if len(rungs) > _MAX_RUNGS or len(rungs) * periods > _MAX_CELLS:
        raise ValueError(
            f"the ladder is limited to {_MAX_RUNGS} prices and {_MAX_CELLS:,} prices × periods; "
            f"this one has {len(rungs):,} × {periods:,}"
        )
    return rungs


def _elasticity(given: object) -> Estimate | None:
    if given is None:
        return None
    centre, deviation = given, 0.0
    if isinstance(given, tuple | list):
        if len(given) != 2:
            raise ValueError(
                f"elasticity must be a number, or that and its deviation, not {given!r}"
            )
        centre = given[0]
        deviation = float(checks.number("the elasticity's deviation", given[1], 1e-3, 100))
    if (mean := float(checks.number("elasticity", centre, -20, 20))) > 0:
        raise ValueError(
            f"an elasticity of {mean:g} has demand rising with price; write it as {-mean:g}"
        )
    return Estimate(mean, deviation)
