"""Each date's rows: the rates after the rules, the pace, the forecast and the reasons in a line."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxrm._core.type_aliases import Json
from jaxrm._files.bookings.records import as_date
from jaxrm._files.cells import Remarks, plural, quote
from jaxrm._pricing.calendar import posting
from jaxrm._pricing.calendar.by_type import TypeBooks
from jaxrm._pricing.calendar.house import House
from jaxrm._pricing.calendar.pricing import Morning, is_ahead
from jaxrm._pricing.calendar.rules import Limits, Rules
from jaxrm._pricing.wording import rounded

_PACE_WORDS = {"ahead": "ahead of", "behind": "behind", "on": "near"}


class RateTable(NamedTuple):
    house: House
    morning: Morning
    books: TypeBooks
    previous: Float[np.ndarray, "H P"]
    activity: Float[np.ndarray, "2 H"]  # rooms booked and cancelled since those rates were set
    rules: Rules
    limits: Limits
    terms: Json

    def rows(self, days: int, remarks: Remarks) -> pd.DataFrame:
        """By date, then type. Rules that conflict are also summed up in the warnings."""
        nights, names = self.house.nights, self.house.types.names
        dates = nights.days[nights.coming][:days]
        closing = [(rule, rule.covers(dates, names)) for rule in self.rules.of("closed")]
        planned = self.house.types.rates(np.asarray(self.morning.plan.rate, float).round(4))
        table, conflicts, losing = [], defaultdict(set), set()
        for night in np.flatnonzero(~self.house.coverage.off_sale[nights.coming][:days]):
            rows, least = {}, 0.0
            for index in np.argsort(planned[night], kind="stable"):
                at = int(night), int(index)
                rule = next((rule.label for rule, on in closing if on[at]), None)
                rows[index], broken = self._row(at, planned[at], least, rule)
                if self.limits.override[at] is None and not math.isnan(rows[index]["price"]):
                    least = rows[index]["price"]
                    losing |= {night} if self.morning.plan.losing[night] else set()
                for conflict in broken:
                    conflicts[conflict].add(rows[index]["date"])
            table += [rows[index] for index in range(len(names))]
        if not table:
            raise ValueError(f"no date from {as_date(dates[0])} to {as_date(dates[-1])} is on sale")
        if losing:
            remarks.warnings.append(
                f"On {plural(len(losing), 'date')} the rate does not cover the bid price, which "
                "includes costs. Each has a warning."
            )
        for conflict, when in conflicts.items():
            remarks.warnings.append(
                f"Rules conflict on {plural(len(when), 'date')}, from {min(when)}: {conflict}."
            )
        return pd.DataFrame(table)

    def _row(
        self, at: tuple[int, int], planned: float, least: float, closed_by: str | None
    ) -> tuple[Json, list[str]]:
        night, plan, covered = at[0], self.morning.plan, self.house.coverage
        row, limits, warnings = self._facts(at, planned), self.limits.at(*at), []
        if closed_by or covered.shut[self.house.nights.past + night]:
            why = f"Closed by {closed_by}" if closed_by else "Shut, as in the past"
            rate = posting.Rate(np.nan, [why], [])
            if limits.override:
                closure = closed_by or "the regular closure"
                rate.conflicts.append(f"{closure} conflicts with {limits.override.label}, and wins")
            if row["booked"]:
                warnings.append(f"Closed, but with {plural(row['booked'], 'room')} booked.")
            row |= {"bid_price": 0.0, "min_stay": 1, "forecast": float(row["booked"])}
            row |= dict.fromkeys(("forecast_low", "forecast_high"), row["booked"])
        else:
            previous, base = self.previous[at], self.house.types.base
            if row["pace"] == "ahead":
                least = max(least, np.nan_to_num(previous) * (previous < 1.25 * planned))
            # With no base rate of its own to follow, a type keeps its rate while that is near.
            stands = plan.stands[night] or self.limits.override[night, base] is not None
            stands |= np.isnan(self.previous[night, base])
            moves = self._largest_moves(previous)
            rate = posting.post(planned, self.rules.endings, limits, moves, previous, stands, least)
            if rate.price != previous and not np.isnan(previous):
                row["change_reason"] = self._why_moved(night, rate, rate.price < previous)
            fixed = limits.override and limits.override.price is not None
            rate.reasons[:0] = [self._pace(row, night), *self._occasions(night)]
            rate.reasons[1:1] = [] if fixed else self._why(row, night)
            warnings += self._cautions(row, night)
        if covered.cut_off[self.house.nights.past + night]:
            warnings.append("Beyond the export's last arrival, so bookings may be missing.")
        warnings += [f"{each[0].upper()}{each[1:]}." for each in rate.conflicts]
        said = {"reason": "; ".join(rate.reasons) + ".", "warnings": tuple(warnings)}
        return row | {"price": rate.price} | said, rate.conflicts

    def _facts(self, at: tuple[int, int], planned: float) -> Json:
        (night, index), house, books, plan = at, self.house, self.books, self.morning.plan
        types, day = house.types, house.nights.past + night
        booked, usual, capacity = books.booked[at], books.usual_booked[at], types.capacity[index]
        # Types share a rate, so they share the house's pace.
        held = house.books.held[day, 0], self.morning.dates.usual_held[night], types.rooms
        pace = "ahead" if is_ahead(*held) else "behind" if is_ahead(*held, side=-1) else "on"
        events = [name for name, on in house.events.items() if on[day]]
        holidays = [
            n for n, on in house.holidays.items() if on[day] and not n.startswith("the eve")
        ]
        return {
            "date": as_date(house.nights.days[day]),
            "product": types.names[index] or None,
            "price": np.nan,
            "min_stay": int(plan.min_stay[night]),
            "previous_price": float(self.previous[at]),
            "bid_price": round(float(plan.bid_price[night] * planned / plan.rate[night]), 2),
            "usual_price": round(float(types.rates(house.usual[[day]])[0, index]), 2),
            "capacity": int(capacity),
            "booked": int(booked),
            "usual_booked": round(float(usual), 1),
            "house_booked": int(held[0]),
            "pace": "unknown"
            if house.coverage.cut_off[day]
            else "on"
            if house.coverage.shut[day]
            else pace,
            "forecast": float(books.forecast[at]),
            "forecast_low": int(books.low[at]),
            "forecast_high": int(books.high[at]),
            "event": ", ".join(events + holidays) or None,
            "change_reason": None,
        }

    def _largest_moves(self, previous: float) -> tuple[float, float]:
        change = np.inf if self.rules.max_change is None else self.rules.max_change.of(previous)
        fall, rise = (self.terms.get(name, np.inf) * previous for name in ("max_fall", "max_rise"))
        return min(change, fall), min(change, rise)

    def _pace(self, row: Json, night: int) -> str:
        text, usual = (
            f"Usual rate {rounded(row['usual_price'])}; ",
            self.morning.dates.usual_held[night],
        )
        if row["pace"] == "unknown":
            return text + "the export ends before this date, so it is priced as at the usual pace"
        text += f"{row['house_booked']:,} booked{' in the house' * bool(row['product'])}"
        if math.isnan(usual):
            return text
        return f"{text}, {_PACE_WORDS[row['pace']]} the usual {usual:,.0f}"

    def _occasions(self, night: int) -> list[str]:
        day = self.house.nights.past + night
        found = [f"event {quote(name)}" for name, on in self.house.events.items() if on[day]]
        if self.morning.dates.is_dear[night]:
            names = [name for name, on in self.house.holidays.items() if on[day]]
            found.append(f"{names[0] if names else 'this date'} has been dear before")
        return found

    def _why(self, row: Json, night: int) -> list[str]:
        plan, bounds = self.morning.plan, self.morning.bounds
        if (left := self.house.types.rooms - row["house_booked"]) <= 0:
            return ["sold out"]
        wanted = plural(round(float(plan.to_come[night])), "more booking")
        reasons = (
            [] if row["pace"] == "unknown" else [f"{plural(left, 'room')} left for about {wanted}"]
        )
        if plan.bid_price[night] >= 0.05 * plan.rate[night]:
            reasons.append(f"the last room is worth {rounded(row['bid_price'])}")
        drawn, slope = self.morning.drawn[night], self.morning.slope[night]
        if abs(slope - drawn + 1) > 0.05:
            mind = "mind price" if slope - drawn < -1 else "mind price little"
            reasons.append(f"guests {mind} (elasticity {slope - drawn:.1f})")
        if row["min_stay"] > 1:
            reasons.append(f"a stay of under {row['min_stay']} nights would keep out a longer one")
        best = plan.best[night]
        if plan.stands[night]:
            reasons.append("no change is worth making")
        elif best > bounds.high[night]:
            reasons.append("capped, to stay near this kind of date's past rates")
        elif best < bounds.if_ahead[night]:
            reasons.append("not lowered while it is ahead")
        elif best < bounds.low[night]:
            reasons.append("held up, to stay near this kind of date's past rates")
        elif abs(drawn / slope**2) > 0.02:
            reasons.append(f"this week tries a {'higher' if drawn > 0 else 'lower'} rate")
        return reasons

    def _why_moved(self, night: int, rate: posting.Rate, fell: bool) -> str:
        booked, cancelled = self.activity[:, night].astype(int)
        found = [f"{'only ' * bool(fell)}{plural(booked, 'room')} booked"] * bool(booked)
        found += [f"{plural(cancelled, 'room')} cancelled"] * bool(cancelled)
        if not (found or rate.reasons):
            moved = not self.morning.plan.stands[night]
            found = ["the outlook for this date has moved" if moved else "to keep its supplement"]
        text = ", ".join(found + rate.reasons)
        return f"{text[0].upper()}{text[1:]}."

    def _cautions(self, row: Json, night: int) -> list[str]:
        types = self.house.types
        is_full = row["booked"] >= row["capacity"]
        if row["house_booked"] >= types.rooms or (is_full and types.is_capacity_known):
            return ["Sold out: the rate is for a room that a cancellation frees."]
        if is_full:
            return ["It may be sold out: it has never had more rooms booked."]
        if self.morning.plan.losing[night]:
            return ["A sale at this rate loses money: stop selling, or override it."]
        return []
