"""What the caller says of a sales file. `flags` has the meaning of each of the user's options."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

from jaxrm._files.axis import PeriodAxis
from jaxrm._files.flags import CHOICES
from jaxrm._files.spans import Today


@dataclass
class Options:
    """One that is left out is inferred where the file proves it, and otherwise asked for.

    Attributes:
        today: one more open season, whose zero rows run up to the period being priced.
        axis: another history's `.axis`, to read this file on the same periods.
    """

    columns: Mapping[str, str | None] | None = None
    where: Mapping[str, object] | None = None
    covariates: Collection[str] = ()
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    time_zone: str | None = None
    season_length: str | None = None
    first_period: int | str | None = None
    stock_at: str | None = None
    sales_are: str | None = None
    discount_is: str | None = None
    repeated_rows: str | None = None
    missing_rows: str | None = None
    missing_price: str | float | None = None
    one_sale_per_row: bool = False
    open_seasons: Collection[object] = ()
    today: Today | None = None
    axis: PeriodAxis | None = None

    def __post_init__(self) -> None:
        for keyword, choices in CHOICES.items():
            if (value := getattr(self, keyword)) not in (None, *choices):
                raise ValueError(f"Use {keyword}={' or '.join(map(repr, choices))}, not {value!r}.")
        for keyword in ("columns", "where"):
            if not isinstance(getattr(self, keyword), Mapping | None):
                raise TypeError(f"{keyword} must be a mapping, such as {{'price': 'Fare'}}.")
        for keyword in ("covariates", "open_seasons"):
            if isinstance(given := getattr(self, keyword), Mapping):
                raise TypeError(f"{keyword} must be a list of names, not a mapping.")
            is_one = isinstance(given, str) or not isinstance(given, Iterable)
            setattr(self, keyword, [given] * (given is not None) if is_one else list(given))
        if self.first_period not in (None, "own"):
            if not str(self.first_period).isdecimal():
                raise ValueError(f"Use first_period=N or 'own', not {self.first_period!r}.")
            self.first_period = int(self.first_period)
        if self.missing_price not in (None, "previous", "next"):
            try:
                price = float(self.missing_price)
            except (TypeError, ValueError):
                price = math.nan
            if not 0 < price < math.inf:
                raise ValueError(
                    f"{self.missing_price!r} is no positive price. Use missing_price='previous', "
                    "'next' or a number."
                )
            self.missing_price = price
