"""Each season's first and last period in which a sale would have left a row in an export."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxrm._files.axis import PeriodAxis
from jaxrm._files.cells import Remarks, plural, quote

Spans = tuple[NDArray[np.int64], NDArray[np.int64]]  # by season number


class Today(NamedTuple):
    """The open season that is being priced, and its period or days to go if either was given."""

    season: object
    period: int | None
    days_to_go: int | None


def dated_spans(
    seasons: NDArray[np.int64], dates: dict[str, NDArray[np.int64]], axis: PeriodAxis
) -> Spans:
    """The export knows nothing of days before its first sale or after its last."""
    departure = np.zeros(seasons.max() + 1, np.int64)
    departure[seasons] = dates["departure_date"]
    first = axis.periods_of(departure - dates["sale_date"].min())
    last = axis.periods_of(departure - dates["sale_date"].max())
    return np.maximum(first, 1), np.minimum(last, axis.periods)


def undated_spans(
    rows: pd.DataFrame,
    names: list[str],
    still_open: list[str],
    today: Today | None,
    axis: PeriodAxis,
    remarks: Remarks,
) -> Spans:
    """Without dates, only the caller can tell a season that is on sale from one that went quiet.

    `still_open` and `today` spell seasons as `names` does.
    """
    final = rows.drop_duplicates("season", keep="last")
    is_open = np.isin(names, still_open)[final["season"]]
    last = np.full(len(names), axis.periods)
    last[final["season"][is_open]] = final["period"][is_open]
    if today is not None and today.season in names:
        now = today.period if today.days_to_go is None else axis.period_for(today.days_to_go)
        season = names.index(str(today.season))
        last[season] = max(last[season], min((now or 0) - 1, axis.periods))
        if last[season] < axis.periods:
            remarks.notes.append(
                f"Season {quote(names[season])} is taken as still on sale, so its periods after "
                f"{last[season]} are unknown and not zero. That can move the fit a little."
            )
    quiet = ~is_open & (final["period"] < axis.periods) & (final["sales"] != final["stock"])
    if quiet.any():
        remarks.warnings.append(
            f"Took {plural(quiet.sum(), 'season')} as finished, with no sales after the last row. "
            "Name any that is still on sale with open_seasons=."
        )
    return np.ones(len(names), np.int64), last
