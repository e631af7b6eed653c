"""`jaxrm recommend --substitutes`."""

import argparse
from typing import TYPE_CHECKING

import jaxrm
from jaxrm._cli import keywords, terms
from jaxrm._core.type_aliases import Json, Keywords
from jaxrm._files import flags

if TYPE_CHECKING:
    from jaxrm._model.model import DemandModel

_PASSED_ON = ("period", "days_to_go", "season", "seed", "floor", "ceiling")
_UNUSED = (
    *("booked", "set", "last_price", "max_step", "prices", "periods"),
    *("elasticity", "elasticity_sd", "horizon", "report"),
)


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("several products").add_argument
    add("--substitutes", action="store_true", help="price them together: customers choose one")
    each = "with --substitutes, one product's units left. May be repeated"
    add("--stock-of", type=_stock_of, action="append", default=[], metavar="NAME=N", help=each)


def _stock_of(text: str) -> tuple[str, float]:
    name, equals, units = text.rpartition("=")
    if not (name and equals):
        raise argparse.ArgumentTypeError(f"takes NAME=N, such as morning=40, not {text!r}")
    return name.strip(), terms.stock(units)


def answer(
    args: argparse.Namespace, model: "DemandModel | None", stated: Keywords
) -> tuple[Json, list[str]]:
    """For a program, and for a person."""
    if args.file is None or not args.substitutes:
        raise ValueError("--substitutes needs a sales file, and --stock-of needs --substitutes")
    if unused := [name for name in _UNUSED if vars(args)[name] not in (None, [])]:
        raise ValueError(f"--substitutes does not take --{unused[0].replace('_', '-')}")
    if args.stock is not None and args.stock_of:
        raise ValueError("give --stock for all the products or --stock-of for some, not both")
    found = jaxrm.price_substitutes(
        args.file,
        model,
        stated["inference"],
        stock=dict(args.stock_of) or args.stock,
        explore=not args.no_explore,
        terms=jaxrm.Terms(**stated["terms"]) if stated["terms"] else None,
        **{name: vars(args)[name] for name in _PASSED_ON},
        **flags.reader_options(args),
    )
    found = keywords.reworded(found, args)
    matrix = found.elasticities["mean"].unstack(sort=False)
    content = {
        "period": found.period,
        "products": found.table.to_dict("index"),
        "elasticities": found.elasticities.reset_index().to_dict("records"),
        "warnings": found.warnings,
        "notes": found.notes,
    }
    table = found.table.rename(columns={"expected_sales": "expected sales"})
    sections = [
        f"Prices for period {found.period}\n"
        + table.to_string(na_rep="closed", float_format=lambda x: f"{round(x, 2):,.10g}"),
        f"Elasticities at the usual prices\n{matrix.to_string(float_format='{:.2f}'.format)}",
    ]
    return content, sections
