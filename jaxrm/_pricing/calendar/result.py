"""`Calendar`: the rates for the open dates, and the files that they are written to."""

import datetime
import os
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from jaxrm._core import writing
from jaxrm._core.type_aliases import Json
from jaxrm._files.cells import plural
from jaxrm._pricing.calendar.pace_chart import PaceCurves

FILES = ("rates.csv", "rates.xlsx", "calendar.html", "rates-wide.csv")


@dataclass(frozen=True, eq=False, repr=False)
class Calendar:
    """A rate for each open date and product.

    Attributes:
        dates: One row a date and product: `date`, `product`, `price` (NaN if closed), `min_stay`
            (for a guest who arrives then), `previous_price` (the last morning's), `bid_price`,
            `usual_price`, `capacity`, `booked`, `usual_booked` (by now, on like dates),
            `house_booked`, the house's `pace` ("ahead", "on", "behind", or "unknown" beyond the
            export's end), `forecast`, `forecast_low`, `forecast_high` (80%), `event`,
            `change_reason`, `reason` and `warnings`.
        as_of: The last day whose bookings were used.
        elasticity: The one that the rates rest on, at the usual rates.
        elasticity_from: "data", "stated" or "default".
        elasticity_interval: What the data say of it (90%), or None if they hold no usable rates.
        warnings: What may make the rates wrong, the gravest first.
        notes: What was read, assumed and left out.
        curves: For each row of `dates`, the rooms `held` and the `usual` ones at some `leads`.
        rooms: The house's.
        base_product: The one whose rate the others follow.
        months: Each month's occupancy, average rate and revenue per room: on the books, by now last
            year, and last year in the end.
        backtest: If asked for, by days out, the mean absolute errors in rooms of the forecast and
            of two pickup forecasts, and the share of outcomes that the 80% interval `covered`.
        synthetic: Whether the hotel is the made-up example.
    """

    dates: pd.DataFrame
    as_of: datetime.date
    elasticity: float
    elasticity_from: str
    elasticity_interval: tuple[float, float] | None
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    curves: PaceCurves
    rooms: int
    base_product: str | None
    months: pd.DataFrame
    backtest: pd.DataFrame | None
    synthetic: bool = False

    def wide(self) -> pd.DataFrame:
        """For upload: a row a date, with each product's rate, and the minimum stay."""
        dates = self.dates.assign(product=self.dates["product"].fillna("price"))
        rates = dates.pivot(index="date", columns="product", values="price")
        stay = dates.groupby("date")["min_stay"].max()
        return pd.concat([rates, stay], axis=1).reset_index(allow_duplicates=True)

    def save(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Write rates.csv, rates.xlsx, calendar.html and rates-wide.csv, and return their paths."""
        from jaxrm._pricing.calendar import page  # Jinja is slow to import

        csv, xlsx, html, upload = paths = [
            writing.as_path("folder", folder) / name for name in FILES
        ]
        for path in paths:
            writing.check_writable(path)
        if self.synthetic and any(path.exists() for path in paths) and not _is_synthetic(csv):
            raise ValueError(
                f"{csv.parent} holds real rates, which the synthetic example would replace; "
                "give a booking export, or name another folder"
            )
        table = self.dates.assign(warnings=self.dates["warnings"].map(" ".join), as_of=self.as_of)
        if table["product"].isna().all():
            table = table.drop(columns="product")
        wide = self.wide()
        if self.synthetic:
            table, wide = table.assign(data="synthetic"), wide.assign(data="synthetic")
        content = page.Content(*(getattr(self, name) for name in page.Content._fields))
        with writing.together():
            writing.write_csv(csv, table)
            writing.write_csv(upload, wide)
            _write_workbook(xlsx, table, [*self.warnings, *self.notes])
            writing.write_text(html, page.page(content))
        return paths

    def to_dict(self) -> Json:
        """What `jaxrm calendar --json` prints."""
        rows = _records(self.dates)
        for row in rows:
            row["date"], row["warnings"] = str(row["date"]), list(row["warnings"])
            row["forecast_interval"] = [row.pop("forecast_low"), row.pop("forecast_high")]
            for name in ("price", "previous_price"):
                if row[name] is not None and row[name].is_integer():
                    row[name] = int(row[name])
        return {
            "warnings": list(self.warnings),
            "synthetic": self.synthetic,
            "as_of": str(self.as_of),
            "elasticity": self.elasticity,
            "elasticity_from": self.elasticity_from,
            "elasticity_interval": self.elasticity_interval and list(self.elasticity_interval),
            "rooms": self.rooms,
            "dates": rows,
            "months": _records(self.months),
            "backtest": None if self.backtest is None else _records(self.backtest),
            "notes": list(self.notes),
        }

    def __repr__(self) -> str:
        return f"Calendar({plural(len(self.dates), 'rate')}, as of {self.as_of})"


def _records(table: pd.DataFrame) -> list[Json]:
    return table.astype(object).where(table.notna(), None).to_dict("records")  # type: ignore[return-value]


def _is_synthetic(csv: Path) -> bool:
    return csv.exists() and csv.read_bytes().rstrip().endswith(b",synthetic")


def _write_workbook(path: Path, table: pd.DataFrame, remarks: list[str]) -> None:
    import openpyxl  # slow to import
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
    from openpyxl.styles import Font

    book = openpyxl.Workbook()
    rates, notes = book.active, book.create_sheet("Notes")
    rates.title, rates.freeze_panes = "Rates", "B2"
    rows = table.astype(object).where(table.notna(), None).itertuples(index=False)
    for sheet, content in ((rates, [table.columns, *rows]), (notes, zip(remarks))):
        for number, values in enumerate(content, start=1):
            for column, value in enumerate(values, start=1):
                cell = sheet.cell(number, column)
                if isinstance(value, str):
                    cell.value = ILLEGAL_CHARACTERS_RE.sub("\ufffd", value)
                    cell.data_type = "s"  # openpyxl takes text that starts with = for a formula
                else:
                    cell.value = value
    for cell in rates[1]:
        cell.font = Font(bold=True)
        rates.column_dimensions[cell.column_letter].width = 90 if cell.value == "reason" else 14
    with writing.atomically(path) as file:
        book.save(file)
