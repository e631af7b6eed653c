"""The reader's options as command-line flags. Standard library only, so `--help` is instant."""

import argparse
from pathlib import Path

from jaxrm._core.type_aliases import Keywords

EXAMPLE = Path(__file__).with_name("example.csv")

ROLES = (
    *("season", "period", "days_to_go", "sale_date", "departure_date", "price", "sales", "stock"),
    *("sold_out", "revenue", "exposure", "discount", "product", "order", "status"),
)
CHOICES = {
    "decimal": (".", ","),
    "date_order": ("dmy", "mdy", "ymd"),
    "season_length": ("week", "month"),
    "stock_at": ("start", "end"),
    "sales_are": ("period", "running"),
    "discount_is": ("percent", "unit", "row", "order"),
    "repeated_rows": ("sum", "once"),
    "missing_rows": ("unknown", "zero"),
}
_TABLE_HELP = {
    "sheet": "the workbook's sheet, or the archive's file, to read",
    "encoding": "the text's encoding, such as cp1251 (default: detected)",
    "decimal": "the decimal mark, . or , (needed where a number such as 1.234 is ambiguous)",
    "date_order": "the order of day, month and year (needed where 03/04/2025 is ambiguous)",
    "time_zone": "where times in UTC are to be read, such as Europe/Rome",
}
_SALES_HELP = {
    "season_length": "take calendar weeks or months as seasons, in a file with one date a row",
    "first_period": "the number that the file gives a season's first period; or own, if each "
    "season starts with its first row",
    "stock_at": "whether stock was counted at the period's start or end",
    "sales_are": "whether a row holds its own period's sales, or the running total",
    "discount_is": "whether a discount is a percentage, or money off a unit, a row or an order",
    "repeated_rows": "add up rows of the same season and period, or count exact copies once",
    "missing_rows": "what a period without a row means: sales unknown, or zero sales",
    "missing_price": "the price where none is recorded: previous, next or a number",
}
# Those that users may pass.
KEYWORDS = (
    *("columns", "where", "covariates", *_TABLE_HELP, *_SALES_HELP),
    *("one_sale_per_row", "open_seasons"),
)


def add_table_flags(group: "argparse._ActionsContainer") -> None:
    """Add the flags that say how any table was saved, and which of its rows to read."""
    settings = 'a file that holds any of the flags, as lines such as date_order = "dmy"'
    group.add_argument("--settings", type=Path, metavar="FILE.toml", help=settings)
    _add(group, _TABLE_HELP)
    where = "read only the rows with that value. May be repeated"
    group.add_argument("--where", action="append", metavar="COLUMN=VALUE", help=where)


def add_reader_flags(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each option of `read_sales` that describes the file."""
    group = parser.add_argument_group("reading the sales file")
    for flag, metavar, text in (
        ("--column", "ROLE=NAME", f"read NAME as one of {', '.join(ROLES)}; ROLE= reads none"),
        ("--covariate", "NAME", "a column known before a season starts, such as an event flag"),
        ("--open-season", "ID", "a season still on sale, whose future is not filled with zeros"),
    ):
        group.add_argument(flag, action="append", metavar=metavar, help=f"{text}. May be repeated")
    add_table_flags(group)
    _add(group, _SALES_HELP)
    one = "each row is one unit sold, in a file with no sales column"
    group.add_argument("--one-sale-per-row", action="store_true", help=one)


def table_options(args: argparse.Namespace) -> Keywords:
    """The keywords that the flags of `add_table_flags` ask for."""
    values: dict[str, list[str]] = {}
    for pair in args.where or ():
        name, equals, value = pair.partition("=")
        if not (equals and name.strip()):
            raise ValueError(f"--where takes COLUMN=VALUE, such as room=double, not {pair!r}")
        values.setdefault(name.strip(), []).append(value.strip())
    where = {name: each if len(each) > 1 else each[0] for name, each in values.items()}
    return _given({key: getattr(args, key) for key in _TABLE_HELP} | {"where": where})


def reader_options(args: argparse.Namespace) -> Keywords:
    """The keywords for `read_sales` that the parsed flags ask for."""
    options = {key: getattr(args, key) for key in (*_SALES_HELP, "one_sale_per_row")}
    lists = {"covariates": args.covariate, "open_seasons": args.open_season}
    return table_options(args) | _given(options | lists | {"columns": column_options(args)})


def column_options(args: argparse.Namespace) -> dict[str, str | None]:
    """The name of each role's column, from --column."""
    columns: dict[str, str | None] = {}
    for pair in args.column or ():
        role, equals, name = pair.partition("=")
        if not equals:
            raise ValueError(f"--column takes ROLE=NAME, such as price=Fare, not {pair!r}")
        role = role.strip().lower().replace("-", "_")
        if role in columns:
            raise ValueError(f"--column names {role} twice")
        columns[role] = name.strip() or None
    return columns


def _add(group: "argparse._ActionsContainer", helps: dict[str, str]) -> None:
    for keyword, text in helps.items():
        metavar = "MARK" if keyword == "decimal" else None  # {.,,} is unreadable
        flag = "--" + keyword.replace("_", "-")
        group.add_argument(flag, choices=CHOICES.get(keyword), metavar=metavar, help=text)


def _given(options: Keywords) -> Keywords:
    return {keyword: value for keyword, value in options.items() if value}
