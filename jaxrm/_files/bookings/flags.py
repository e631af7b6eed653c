"""The booking reader's options as flags. Standard library only, so `--help` is instant."""

import argparse

from jaxrm._core.type_aliases import Keywords
from jaxrm._files import flags

KEYWORDS = (
    *("columns", "where", "sheet", "encoding", "decimal", "date_order", "time_zone"),
    *("event_date", "status", "repeated_rows"),
)
ROLES = (
    *("id", "booked_on", "lead_time", "arrival", "departure", "nights", "price", "total_price"),
    *("quantity", "product", "status", "status_date", "cancelled_on", "night", "snapshot", "held"),
)
MEANINGS = ("live", "cancelled", "no-show", "skip")


def add_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the export")
    group.add_argument(
        "--column",
        action="append",
        metavar="ROLE=NAME",
        help=f"read column NAME as one of {', '.join(ROLES)}. A+B joins the parts of a date, or "
        "adds numbers; ROLE= reads none. May be repeated",
    )
    group.add_argument(
        "--status",
        action="append",
        metavar="WORD=MEANING",
        help=f"what a status means: {', '.join(MEANINGS)}. May be repeated",
    )
    group.add_argument("--event-date", metavar="DATE", help="the date of use, if all rows share it")
    group.add_argument(
        "--repeated-rows",
        choices=("sum", "once"),
        help="whether equal rows are several rooms, or copies",
    )
    flags.add_table_flags(group)


def options(args: argparse.Namespace) -> Keywords:
    """The keywords for `read_export` that the parsed flags ask for."""
    own = {
        "columns": flags.column_options(args),
        "status": dict(pair.rpartition("=")[::2] for pair in args.status or ()),
    } | {name: getattr(args, name) for name in ("event_date", "repeated_rows")}
    return flags.table_options(args) | {name: value for name, value in own.items() if value}
