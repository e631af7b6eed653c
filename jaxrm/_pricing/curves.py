"""Say where the demand that is planned for rises with price, or departs from its elasticity."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrm._pricing import grid
from jaxrm._pricing.wording import money

_NOTABLE_RISE = 0.02  # in log demand
_NOTABLE_GAP = 0.5  # between two elasticities; or a third of the season's, if that is more


class Shape(NamedTuple):
    elasticity: float  # across the ladder in the period being priced
    warnings: list[str]


def examine(
    mean: Float[np.ndarray, "T K"],
    ladder: grid.Prices,
    period: int,
    elasticity: float,
    has_rows: bool,
) -> Shape:
    """`mean` is the demand that the table shows, and `elasticity` is the season's."""
    if len(ladder) == 1:
        return Shape(elasticity, [])
    order = np.argsort(ladder)
    prices, fitted = ladder[order], np.log(mean[:, order].astype(float).clip(1e-30))
    slope = float(np.polyfit(np.log(prices), fitted[period - 1], 1)[0])

    warnings, later = [], fitted[period - 1 :]
    rise = later - np.minimum.accumulate(later, axis=1)
    if elasticity > 0:
        warnings.append(
            f"The fitted demand rises with price (elasticity {elasticity:+.2f}). Past prices have "
            "probably followed demand, so do not rely on this price. State the elasticity with "
            "--elasticity (in Python, elasticity=), or try prices at random."
        )
    elif rise.max() > _NOTABLE_RISE:
        when = 0 if rise[0].max() > _NOTABLE_RISE else int(rise.max(axis=1).argmax())
        high = int(rise[when].argmax())
        low = int(later[when, : high + 1].argmin())
        warnings.append(
            f"The fitted demand rises with price from {money(prices[low])} to "
            f"{money(prices[high])} in period {period + when}. That is usually noise, or past "
            "prices that followed demand. The plan favours the higher price there, so test it "
            "before you trust it."
        )
    if has_rows and abs(slope - elasticity) > max(_NOTABLE_GAP, abs(elasticity) / 3):
        warnings.append(
            f"Across the ladder in this period the elasticity is {slope:.2f}, and the table and "
            f"the price follow that. The season's {elasticity:.2f} is an average over past rows."
        )
    return Shape(slope, warnings)
