"""How the time and memory of reading a sales file grow when it has ten times the rows.

python benchmarks/reading.py --rows 50000

Time is the least CPU time of three runs, and memory is the peak that Python and NumPy allocate.
"""

import argparse
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

from jaxrm._files.reader import read_sales


def synthetic(rows: int) -> dict[str, pd.DataFrame]:
    """Files by name: plain, with dates and unread columns, and with one row an offer."""
    rng, (season, period) = np.random.default_rng(0), np.divmod(np.arange(rows), 100)
    price, sales = rng.integers(5000, 20000, rows) / 100, rng.poisson(2, rows)
    stock = 900 - pd.Series(sales).groupby(season).cumsum() + sales
    amounts = {"price": price, "sales": sales, "stock": stock}
    plain = pd.DataFrame({"season": season, "period": period + 1, **amounts})
    end = pd.Timestamp("2000-01-01") + pd.to_timedelta(season, "D")
    dates = {"departure": end, "booked": end - pd.to_timedelta(99 - period, "D")}
    dated = pd.DataFrame({**dates, **amounts, "note": [f"n{row}" for row in range(rows)]})
    offers = pd.DataFrame(
        {"rate": price // 10 + season % 3, "taken": sales % 2, "risk": season % 3}
    )
    return {"plain.csv": plain, "dated.csv": dated, "offers.csv": offers, "plain.xlsx": plain}


def cost(path: Path) -> tuple[float, float]:
    """Seconds and megabytes."""
    times = []
    for _ in range(3):
        start = time.process_time()
        read_sales(path)
        times.append(time.process_time() - start)
    tracemalloc.start()
    read_sales(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return min(times), peak / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=50_000, help="of the smaller files")
    rows = parser.parse_args().rows
    with tempfile.TemporaryDirectory() as folder:
        for name in synthetic(100):
            path, costs = Path(folder, name), []
            fewer = rows // 10 if path.suffix == ".xlsx" else rows  # slow to write
            for size in (fewer, 10 * fewer):
                frame = synthetic(size)[name]
                (frame.to_excel if path.suffix == ".xlsx" else frame.to_csv)(path, index=False)
                costs.append(cost(path))
            (seconds, megabytes), growth = costs[1], np.divide(*costs[::-1])
            print(
                f"{name}: {10 * fewer:,} rows take {seconds:.2f} s and {megabytes:.0f} MB, "
                f"{growth[0]:.1f} and {growth[1]:.1f} times what a tenth of them take"
            )


if __name__ == "__main__":
    main()
