"""How large a file may be."""

MAX_ROWS = 1_000_000
MAX_BYTES = 100_000_000  # of a file, also once unpacked
MAX_COLUMNS = 1_000
MAX_CELLS = 100_000_000  # rows times columns, empty cells included
MAX_LINE_BYTES = 1_000_000
MAX_PERIODS = 10_000
MAX_COUNT = 1_000_000_000  # of sales or stock in one row; fits 32-bit integers
MAX_CATEGORIES = 100  # of one covariate
MAX_LINES_TO_HEADER = 100


def too_large(what: str, limit: int, unit: str) -> ValueError:
    return ValueError(
        f"{what} is over the limit of {limit:,} {unit}. Keep only recent seasons, or only the "
        "columns that are read."
    )
