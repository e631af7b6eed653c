"""`jaxrm reproduce`: Figure 1 of Shimizu, Honda, Ito and Nakadai (2024)."""

import argparse
import math
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import jaxrm
from jaxrm._cli import names
from jaxrm._cli.output import regret_table, to_json
from jaxrm._core import writing

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class _Panel(NamedTuple):
    name: str
    prior: str
    stock: int
    seasons: int


_MARKET = "poisson-falling"
_PANELS = (
    _Panel("A1", "gp", 50, 200),
    _Panel("A2", "gp", 1000, 200),
    _Panel("B1", "gamma", 50, 5000),
    _Panel("B2", "gamma", 1000, 5000),
)
_TRIALS, _ORACLE_TRIALS = 100, 10_000
_MILESTONES = (25, 200)  # seasons that the saved table reports besides the last
_PRIOR_TITLES = {"gp": "Gaussian-process prior", "gamma": "independent Gamma prior"}
_OVERLAP = "stock never binds, so TS-episodic,\nTS-fixed* and TS-update* coincide"
# The paper's labels.
_LEARNERS = {
    "TS-episodic": "ts-episodic",
    "TS-dynamic": "ts-dynamic",
    "TS-fixed*": "ts-fixed",
    "TS-update*": "ts-update",
}
_ORACLES = {"TS-episodic*": "ts-episodic-oracle", "TS-dynamic*": "ts-dynamic-oracle"}


def add_parser(subparsers: "argparse._SubParsersAction") -> None:
    parser = subparsers.add_parser(
        "reproduce",
        help="redraw the paper's Figure 1",
        description="Run the four panels of Figure 1 of Shimizu et al. (2024) at full size: 100 "
        "trials, of 200 seasons with the GP prior and 5000 with the Gamma prior. Writes "
        "figure1.png and regret.csv.",
    )
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("--out", type=Path, default=Path("results"), metavar="DIR", help="default: results")
    add(
        "--size",
        type=float,
        default=1.0,
        metavar="SHARE",
        help="run this share of the seasons, like 0.05 for a quick look (default: 1)",
    )
    add("--seed", type=int, default=0, metavar="N", help="default: 0")
    add("--json", action="store_true", help="print one JSON object in place of the table")


def run(arguments: argparse.Namespace) -> None:
    if not 0 < arguments.size <= 1:
        raise ValueError(f"--size must be above 0 and at most 1, not {arguments.size:g}")
    picture, numbers = arguments.out / "figure1.png", arguments.out / "regret.csv"
    writing.make_folder(arguments.out)
    for path in (picture, numbers):
        writing.check_writable(path)
    learnt, known = _simulate(arguments.size, arguments.seed)
    table = _table(learnt, known)
    writing.write_csv(numbers, table)
    with writing.atomically(picture) as file:
        _figure(learnt, known).savefig(file, format="png", dpi=150)
    if arguments.json:
        print(to_json({"figure": str(picture), "rows": table.to_dict("records")}))
        return
    last = table.drop_duplicates(["panel", "policy"], keep="last")
    print(regret_table(last, ["panel", "prior", "stock", "policy", "seasons"]))
    print(f"\nWrote {picture} and {numbers}")


def _simulate(size: float, seed: int) -> tuple[list["jaxrm.Result"], dict[int, "jaxrm.Result"]]:
    """The learners in each panel, and the oracles at each stock."""
    from jaxrm._simulation.request import Request
    from jaxrm._simulation.result import result_advice
    from jaxrm._simulation.simulate import run_all

    def request(labels: dict[str, str], panel: _Panel, seasons: int, trials: int) -> Request:
        model = names.model(_MARKET, panel.prior, {})
        policies = {label: names.policy(name, _MARKET, model) for label, name in labels.items()}
        market = jaxrm.markets.named(_MARKET, stock=panel.stock)
        return Request.checked(market, policies, seasons=seasons, trials=trials, seed=seed)

    stocks = {panel.stock: panel for panel in _PANELS}
    requests = [request(_LEARNERS, p, math.ceil(p.seasons * size), _TRIALS) for p in _PANELS]
    requests += [request(_ORACLES, panel, 1, _ORACLE_TRIALS) for panel in stocks.values()]
    results = run_all(requests)
    for result in results:
        if advice := result_advice(result):
            warnings.warn(advice, stacklevel=1)
    return results[: len(_PANELS)], dict(zip(stocks, results[len(_PANELS) :], strict=True))


def _table(learnt: list["jaxrm.Result"], known: dict[int, "jaxrm.Result"]) -> "pd.DataFrame":
    import pandas as pd

    parts = []
    for panel, learners in zip(_PANELS, learnt, strict=True):
        for prior, result in ((panel.prior, learners), ("oracle", known[panel.stock])):
            curves = result.curves().reset_index().rename(columns={"season": "seasons"})
            rows = curves[curves["seasons"].isin([*_MILESTONES, result.settings["seasons"]])]
            labels = {"panel": panel.name, "prior": prior, "stock": panel.stock}
            labels |= {
                name: result.settings[name] for name in ("trials", "against", "market", "seed")
            }
            labels["versions"] = curves.attrs["versions"]
            rows = rows.assign(**labels, optimum=result.optimum)
            last = "trials", "against", "optimum", "market", "seed", "versions"
            parts.append(rows[["panel", "prior", "stock", *curves, *last]])
    return pd.concat(parts, ignore_index=True)


def _figure(learnt: list["jaxrm.Result"], known: dict[int, "jaxrm.Result"]) -> "Figure":
    from matplotlib.figure import Figure

    from jaxrm import _plots

    figure = Figure(figsize=(10, 7.5))
    figure.set_layout_engine("constrained", wspace=0.05, hspace=0.05)
    styles = _plots.styles([*_LEARNERS, *_ORACLES])
    for ax, panel, result in zip(figure.subplots(2, 2).flat, _PANELS, learnt, strict=True):
        result.plot(ax)
        for name, regret in known[panel.stock].summary()["regret"].items():
            ax.axhline(
                regret,
                label=f"{name} (knows demand)",
                linewidth=1.2,
                **styles[name] | {"marker": ""},
            )
        ax.set_title(f"{panel.name}: {_PRIOR_TITLES[panel.prior]}, {panel.stock} units", loc="left")
        ax.set_ylabel("relative regret")
        ax.margins(x=0)
        if panel.stock == max(known):
            ax.text(0.98, 0.95, _OVERLAP, transform=ax.transAxes, ha="right", va="top", color="0.4")
        ax.get_legend().remove()
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    return figure
