"""The reader's options as command-line flags. Standard library only, so `--help` is instant."""

import argparse
from pathlib import Path

from jaxrm._core.untyped import Keywords

EXAMPLE = Path(__file__).with_name("example.csv")

ROLES = (
    *("season", "period", "days_to_go", "sale_date", "departure_date"),
    *("price", "sales", "stock", "revenue", "product"),
)

CHOICES = {
    "decimal": (".", ","),
    "date_order": ("dmy", "mdy", "ymd"),
    "stock_at": ("start", "end"),
    "repeated_rows": ("sum", "once"),
    "missing_rows": ("unknown", "zero"),
    "season_length": ("week", "month"),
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
    "stock_at": "whether stock was counted at the period's start (the default) or end",
    "repeated_rows": "add up rows of the same season and period, or count exact copies once",
    "missing_rows": "what a period without a row means: sales unknown, or zero sales",
    "missing_price": "the price where none is recorded: that of the previous row, or of the next "
    "row, or a number",
}
_METAVARS = {"sheet": "NAME", "encoding": "NAME", "decimal": "MARK", "time_zone": "ZONE"}
_METAVARS["missing_price"] = "{previous,next,PRICE}"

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
    group.add_argument(
        "--where",
        action="append",
        metavar="COLUMN=VALUE",
        help="read only the rows with that value. May be repeated",
    )


def add_reader_flags(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each option of `read_sales` that describes the file."""
    group = parser.add_argument_group("reading the sales file")
    group.add_argument(
        "--column",
        action="append",
        metavar="ROLE=NAME",
        help=f"read column NAME as one of {', '.join(ROLES)}; ROLE= reads none. May be repeated",
    )
    group.add_argument(
        "--covariate",
        action="append",
        metavar="NAME",
        help="a column known before a season starts, such as an event flag. May be repeated",
    )
    add_table_flags(group)
    _add(group, _SALES_HELP)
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


def table_options(args: argparse.Namespace) -> Keywords:
    """The keywords that the flags of `add_table_flags` ask for."""
    options = _given(args, _TABLE_HELP)
    values: dict[str, list[str]] = {}
    for pair in args.where or ():
        name, equals, value = pair.partition("=")
        if not (equals and name.strip()):
            raise ValueError(f"--where takes COLUMN=VALUE, such as room=double, not {pair!r}")
        values.setdefault(name.strip(), []).append(value.strip())
    if values:
        options["where"] = {name: v if len(v) > 1 else v[0] for name, v in values.items()}
    return options


def reader_options(args: argparse.Namespace) -> Keywords:
    """The keywords for `read_sales` that the parsed flags ask for."""
    options = table_options(args) | _given(args, _SALES_HELP)
    if args.covariate:
        options["covariates"] = args.covariate
    if args.one_sale_per_row:
        options["one_sale_per_row"] = True
    if args.open_season:
        options["open_seasons"] = args.open_season
    if columns := column_options(args):
        options["columns"] = columns
    return options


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


def check_choices(**options: str | None) -> None:
    for keyword, value in options.items():
        if value is not None and value not in CHOICES[keyword]:
            raise ValueError(f"Use {setting(keyword, *CHOICES[keyword])}, not {value!r}.")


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


def where_setting(column: str, value: str) -> str:
    """How to keep some rows, on the command line and in Python, for a message."""
    pair = f"{column}={value}"
    pair = pair if f"{column}{value}".isidentifier() else repr(pair)
    return f"--where {pair} (in Python, where={{{column!r}: {value!r}}})"


def covariate_setting(name: str) -> str:
    shown = name if name.isidentifier() else repr(name)
    return f"--covariate {shown} (in Python, covariates=[{name!r}])"


def _add(group: "argparse._ActionsContainer", helps: dict[str, str]) -> None:
    for keyword, text in helps.items():
        group.add_argument(
            _flag(keyword), choices=CHOICES.get(keyword), metavar=_METAVARS.get(keyword), help=text
        )


def _given(args: argparse.Namespace, keywords: dict[str, str]) -> Keywords:
    return {key: getattr(args, key) for key in keywords if getattr(args, key) is not None}


def _flag(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")
