"""The reader's options as command-line flags. Standard library only, so `--help` is instant."""

import argparse
from pathlib import Path
from typing import Any

EXAMPLE = Path(__file__).with_name("example.csv")

ROLES = ("season", "period", "days_to_go", "sale_date", "departure_date", "price", "sales", "stock")

CHOICES = {
    "decimal": (".", ","),
    "date_order": ("dmy", "mdy", "ymd"),
    "stock_at": ("start", "end"),
    "repeated_rows": ("sum", "once"),
    "missing_rows": ("unknown", "zero"),
}

_HELP = {
    "sheet": "the workbook's sheet to read",
    "encoding": "the text's encoding, such as cp1251 (default: detected)",
    "decimal": "the decimal mark, . or , (needed where a number such as 1.234 is ambiguous)",
    "date_order": "the order of day, month and year (needed where 03/04/2025 is ambiguous)",
    "stock_at": "whether stock was counted at the period's start (the default) or end",
    "repeated_rows": "add up rows of the same season and period, or count exact copies once",
    "missing_rows": "what a period without a row means: sales unknown, or zero sales",
    "missing_price": "the price where none is recorded: that of the previous row, or of the next "
    "row, or a number",
}
_METAVARS = {"sheet": "NAME", "encoding": "NAME", "decimal": "MARK"}
_METAVARS["missing_price"] = "{previous,next,PRICE}"

KEYWORDS = ("columns", *_HELP, "one_sale_per_row", "open_seasons")  # those that users may pass


def add_reader_flags(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each option of `read_sales` that describes the file."""
    group = parser.add_argument_group("reading the sales file")
    group.add_argument(
        "--column",
        action="append",
        metavar="ROLE=NAME",
        help=f"read column NAME as one of {', '.join(ROLES)}; ROLE= reads none. May be repeated",
    )
    for keyword, text in _HELP.items():
        group.add_argument(
            _flag(keyword), choices=CHOICES.get(keyword), metavar=_METAVARS.get(keyword), help=text
        )
    group.add_argument(
        "--one-sale-per-row",
        action="store_true",
        help="each row is one unit sold, in a file with no sales column",
    )
    group.add_argument(
        "--open-season",
        action="append",
        metavar="ID",
        help="a season still on sale, whose future is not filled with zeros. May be repeated",
    )


def reader_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords for `read_sales` that the parsed flags ask for."""
    options = {key: getattr(args, key) for key in _HELP if getattr(args, key) is not None}
    if args.one_sale_per_row:
        options["one_sale_per_row"] = True
    if args.open_season:
        options["open_seasons"] = args.open_season
    for pair in args.column or ():
        role, equals, name = pair.partition("=")
        if not equals:
            raise ValueError(f"--column takes ROLE=NAME, such as price=Fare, not {pair!r}")
        role = role.strip().lower().replace("-", "_")
        if role in options.setdefault("columns", {}):
            raise ValueError(f"--column names {role} twice")
        options["columns"][role] = name.strip() or None
    return options


def setting(keyword: str, *values: str) -> str:
    """How to set an option, on the command line and in Python, for a message."""
    flags = " or ".join(f"{_flag(keyword)} {v if v.isalnum() else repr(v)}" for v in values)
    return f"{flags} (in Python, {keyword}={' or '.join(map(repr, values))})"


def column_setting(role: str, name: str | None = "NAME") -> str:
    """How to map a column, on the command line and in Python, for a message."""
    pair = f"{role}={name or ''}"
    if name and not name.isidentifier():
        pair = repr(pair)
    return f"--column {pair} (in Python, columns={{{role!r}: {name!r}}})"


def _flag(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")
