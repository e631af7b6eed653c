"""Keep the demand that is planned for, its table and its elasticity in agreement."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxrm._pricing import grid
from jaxrm._pricing.planning import Outlook
from jaxrm._pricing.wording import money

_NOTABLE_RISE = 0.02  # in log demand
_NOTABLE_GAP = 0.5  # between two elasticities; or a third of the season's, if that is more


class Shape(NamedTuple):
    correction: Float[np.ndarray, "T K"]  # to the linked mean; zero unless demand rises with price
    elasticity: float  # across the ladder in the period being priced, once corrected
    warnings: list[str]


def examine(
    outlook: Outlook, ladder: grid.Prices, period: int, rows: pd.DataFrame, elasticity: float
) -> Shape:
    """The outlook's first entry is the posterior's average, and `elasticity` is the season's.

    A stretch where mean demand rises with price is nearly always noise, or past prices that
    followed demand. It is levelled, working outward from the usual price, where the data are.
    """
    if len(ladder) == 1:
        return Shape(np.zeros(()), elasticity, [])
    assert outlook.deviation is not None
    order = np.argsort(ladder)
    prices = ladder[order]
    fitted = (outlook.linked[0] + outlook.deviation[0] ** 2 / 2)[:, order].astype(float)
    usual = np.abs(np.log(prices / (rows["price"] if len(rows) else pd.Series(prices)).median()))
    start, levelled = int(usual.argmin()), fitted.copy()
    if elasticity <= 0:
        levelled[:, start:] = np.minimum.accumulate(fitted[:, start:], axis=1)
        levelled[:, start::-1] = np.maximum.accumulate(fitted[:, start::-1], axis=1)
    slope = float(np.polyfit(np.log(prices), levelled[period - 1], 1)[0])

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
            f"{money(prices[high])} in period {period + when}. The table and the plan take it as "
            "level there, which still favours the higher price, so test that before you trust it."
        )
    if len(rows) and abs(slope - elasticity) > max(_NOTABLE_GAP, abs(elasticity) / 3):
        warnings.append(
            f"Across the ladder in this period the elasticity is {slope:.2f}, and the table and "
            f"the price follow that. The season's {elasticity:.2f} is an average over past rows."
        )
    return Shape((levelled - fitted)[:, np.argsort(order)], slope, warnings)
