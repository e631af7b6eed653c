"""`Pricer`: ask for a price, and tell it what sold."""

import os
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import jaxrm
from jaxrm._core import checks, writing
from jaxrm._core.arrays import Numbers
from jaxrm._core.problem import Problem
from jaxrm._core.terms import Terms
from jaxrm._core.type_aliases import Keywords
from jaxrm._files.cells import plural
from jaxrm._inference.base import Inference
from jaxrm._model.model import DemandModel
from jaxrm._pricing import saved
from jaxrm._pricing.answer import answer
from jaxrm._pricing.calendar.job import calendar
from jaxrm._pricing.ledger import Ledger, Row
from jaxrm._pricing.opening import Sales, opened
from jaxrm._pricing.question import Question
from jaxrm._pricing.recommendation import Recommendation
from jaxrm._pricing.run import Run
from jaxrm._pricing.settings import Settings
from jaxrm._pricing.wording import money

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _OnTheClass(staticmethod):
    """Refuses a call on an instance, whose sales, model and terms it would silently ignore."""

    def __get__(self, instance: object, owner: type | None = None) -> Callable[..., Any]:
        def refuse(*_: object, **__: object) -> None:
            raise ValueError(
                "a calendar uses none of a pricer's sales or settings; call it on the class, as "
                "jaxrm.Pricer.calendar(bookings, capacity, terms=..., elasticity=...)"
            )

        return self.__func__ if instance is None else refuse


class Pricer:
    """Prices for one product from its past sales, in any number of open seasons.

    It runs `ts_dp(redraw="period")`, as a simulation would. Threads may share one, and it pickles.

    Args:
        sales: A sales file, or a DataFrame. To start with no sales, a `Problem`.
        model: A `DemandModel`. It gains a demand level per season unless it has `level=False`.
            Default: the default model, which also drifts if seasons are dates.
        prices: The ladder to choose from, at most 200 prices. Default: from the past prices.
        periods: A season's length, if it is longer than the file's last period.
        elasticity: A number such as -1.5, which is obeyed. With a standard deviation, as in
            (-1.5, 0.4), the sales may refine it. Either way a conflict with them is reported.
        covariates: The columns that describe a season in advance. Text is a set of categories.
        inference: `Laplace()`, the default, `NUTS()`, `SVI()` or your own.
        terms: A `Terms`, or a dict of its arguments. Cancellation is learnt from stock that came
            back, unless it is stated; only a dict can state that it is 0.
        horizon: The number of seasons still to come, which sets how much it explores. Default: 100.
        **reading: How to read the file: `columns`, `where`, `decimal`, `missing_rows` and the
            other options in the manual's page on sales files.
    """

    calendar = _OnTheClass(calendar)

    def __init__(
        self,
        sales: Sales | Problem,
        model: DemandModel | None = None,
        *,
        prices: Numbers | None = None,
        periods: int | None = None,
        elasticity: float | tuple[float, float] | None = None,
        covariates: Sequence[str] = (),
        inference: Inference | None = None,
        terms: Terms | Mapping[str, Numbers | None] | None = None,
        horizon: int | None = None,
        **reading: Any,
    ) -> None:
        stated = {"model": model, "inference": inference, "elasticity": elasticity, "terms": terms}
        self.__setstate__(
            opened(sales, prices, periods, covariates, reading, horizon=horizon, **stated)
        )

    @property
    def prices(self) -> tuple[float, ...]:
        """The ladder."""
        return tuple(self._run.settings.ladder.tolist())

    @property
    def periods(self) -> int:
        """The number of periods in a season."""
        return self._run.ledger.periods

    def recommend(
        self,
        period: int | None = None,
        stock: float | None = None,
        *,
        season: object = None,
        days_to_go: int | None = None,
        explore: bool = True,
        seed: int | None = None,
        floor: float | None = None,
        ceiling: float | None = None,
        last_price: float | None = None,
        max_step: float | str | None = None,
        covariates: Mapping[str, object] | None = None,
        booked: int | None = None,
    ) -> Recommendation:
        """The price to offer now, and the plan for the rest of the season.

        Args:
            period: From 1. Default: the one after the season's last row, or else 1.
            stock: Units left, or `math.inf` for no limit. Default: what the season's last row
                left, or else the usual stock.
            season: The open season's name. Its sales so far inform its demand level.
            days_to_go: In place of `period`, if the file has days to go or dates.
            explore: Favour prices that are less known, as `ts_dp` does. False plans against the
                posterior's centre, and gives the same answer every time.
            seed: Decides how it explores. Default: fresh entropy, which the answer reports.
            floor: The lowest price allowed.
            ceiling: The highest price allowed.
            last_price: The price from which `max_step` and the terms' price rules count.
                Default: the season's last.
            max_step: The largest change in this period: an amount, or a share such as "10%".
            covariates: This season's, such as {"event": 1}. Default: those recorded for it, or
                else the past average, with a warning.
            booked: The bookings held, which matter if they can cancel or fail to show. Default:
                the season's largest stock, or the usual one, less `stock`.
        """
        situation = period, stock, season, days_to_go, covariates, booked
        question = Question(*situation, explore, seed, floor, ceiling, last_price, max_step)
        with self._lock:
            return answer(self._run, question)

    def observe(
        self,
        *,
        season: object,
        period: int,
        price: float | None,
        sales: int,
        stock: int | None = None,
        covariates: Mapping[str, object] | None = None,
        exposure: float | None = None,
    ) -> None:
        """Record one period, which the policy takes in at the next `recommend`.

        Args:
            season: Any name. A new one opens a season.
            period: From 1. Each period of a season is recorded once.
            price: The price offered, on the ladder or not. None if the period was closed.
            sales: Units sold.
            stock: Units left at the period's start. Sales equal to it are a sell-out.
            covariates: The season's, if the pricer has any. Its first row needs them.
            exposure: How many were offered the price, such as visitors. Default: the usual number.
        """
        ledger, model = self._run.ledger, self._run.settings.model
        if model is not None:
            model.likelihood.check_possible(checks.whole_number("sales", sales, least=0))
        with self._lock:
            where = ledger.name(season), ledger.period(period)
            ledger.record(Row(*where, price, sales, stock, exposure, covariates))  # type: ignore[arg-type]

    def plot_seasons(self) -> "Figure":
        """Each season's level, the drift, and the covariates' effects, with 90% intervals."""
        from jaxrm._pricing import figures  # matplotlib is slow to import

        with self._lock:
            return figures.seasons(self._run.catch_up())

    def write_report(
        self, path: str | os.PathLike[str], answer: Recommendation, *, source: str = "the sales"
    ) -> None:
        """Write one self-contained page: an answer, its notes, and the fit over the data.

        `source` is what the page calls the sales.
        """
        from jaxrm._pricing import report  # matplotlib is slow to import

        target = writing.as_path("path", path)
        checks.instance("answer", answer, Recommendation, "what recommend returned")
        with self._lock:
            writing.write_text(target, report.page(source, self._run.catch_up(), answer))

    def save(self, path: str | os.PathLike[str], *, replace: bool = False) -> None:
        """Write the sales and settings as JSON, whole or not at all.

        Rows that another copy of this pricer has saved there are kept. If the two disagree on a
        row, or the file holds anything else that would be lost, this raises and writes nothing,
        unless `replace` is set.
        """
        target, run = writing.as_path("path", path), self._run
        with self._lock:
            saved.write(target, run.ledger, run.settings.as_json(), replace=replace)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        model: DemandModel | None = None,
        inference: Inference | None = None,
    ) -> Self:
        """Read what `save` wrote. The file holds no code, so pass your own `model` again.

        So too an `inference` that had settings of its own.
        """
        ledger, stored = saved.read(writing.as_path("path", path))
        if inference is None and stored["inference"] is not None:
            shipped = (jaxrm.Laplace(), jaxrm.NUTS(), jaxrm.SVI())
            inference = next((each for each in shipped if repr(each) == stored["inference"]), None)
        for name, given in (("model", model), ("inference", inference)):
            if stored[name] is not None and given is None:
                raise ValueError(
                    f"{path} was saved with {stored[name]}; pass that {name} as {name}="
                )
        stated: Keywords = stored | {"model": model, "inference": inference}
        pricer = cls.__new__(cls)
        pricer.__setstate__((ledger, Settings.checked(ledger.periods, **stated)))
        return pricer

    def __getstate__(self) -> tuple[Ledger, Settings]:
        with self._lock:
            return self._run.ledger.copy(), self._run.settings

    def __setstate__(self, state: tuple[Ledger, Settings]) -> None:
        self._run, self._lock = Run(*state), threading.Lock()

    def __repr__(self) -> str:
        with self._lock:
            rows = self._run.ledger.history().rows
        sizes = (
            plural(rows["season"].nunique(), "season"),
            plural(len(rows), "row"),
            plural(self.periods, "period"),
        )
        span = f"prices {money(min(self.prices))} to {money(max(self.prices))}"
        return f"Pricer({', '.join(sizes)}, {span})"
