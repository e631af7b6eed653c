"""Tables from DataFrames and Parquet files."""

import io

import numpy as np
import pandas as pd

from jaxrm._files import limits
from jaxrm._files.cells import Locate, TextColumn, quote
from jaxrm._files.tables.archives import decoding
from jaxrm._files.tables.table import Table


def from_frame(frame: pd.DataFrame, max_rows: int) -> Table:
    if len(frame) > max_rows:
        raise limits.too_large("The DataFrame", max_rows, "rows")
    index = frame.index
    return _table(
        frame, "DataFrame", lambda row: f"index {quote(index[row : row + 1].tolist()[0])}"
    )


def from_parquet(data: bytes, max_rows: int, max_bytes: int) -> Table:
    try:
        import pyarrow.parquet
    except ImportError:
        raise ValueError(
            "The file is Parquet, which needs pyarrow: pip install 'jaxrm[parquet]'."
        ) from None
    with decoding("a Parquet file"):
        # Text stays coded, so a long value that every row repeats is held once.
        schema = pyarrow.parquet.read_schema(io.BytesIO(data))
        texts = [field.name for field in schema if str(field.type).endswith(("string", "binary"))]
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data), read_dictionary=texts)
        groups = [file.metadata.row_group(i) for i in range(file.num_row_groups)]
        rows = sum(group.num_rows for group in groups)
    if rows > max_rows:
        raise limits.too_large("The file", max_rows, "rows")
    # As text, a value takes a byte or more.
    if max(rows * file.metadata.num_columns, sum(g.total_byte_size for g in groups)) > max_bytes:
        raise limits.too_large("The unpacked file", max_bytes, "bytes")
    with decoding("a Parquet file"):
        arrow = file.read(use_threads=False)
        arrow.validate(full=True)
        frame = arrow.to_pandas(use_threads=False)
    return _table(frame, "file", lambda row: f"row {row + 1}")


def _table(frame: pd.DataFrame, kind: str, locate: Locate) -> Table:
    if len(frame.columns) > limits.MAX_COLUMNS:
        raise limits.too_large("The table", limits.MAX_COLUMNS, "columns")
    filled = frame.notna().any(axis=1).to_numpy()
    if not filled.any():
        raise ValueError(f"The {kind} has no rows.")
    names = [_name(name) for name in frame.columns]
    columns = [_cells(name, frame.iloc[:, i], locate) for i, name in enumerate(names)]
    for level, name in enumerate(frame.index.names):
        if name is not None and _name(name) not in names:
            columns.append(_cells(_name(name), frame.index.get_level_values(level), locate))
    return Table(columns) if filled.all() else Table(columns).take(filled)


def _name(name: object) -> str:
    """A name of several levels, as a grouping leaves them, is joined."""
    return " ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name)


def _cells(name: str, values: pd.Series | pd.Index, locate: Locate) -> TextColumn:
    try:
        codes, stored = pd.factorize(values)
    except (TypeError, NotImplementedError):  # cells that hold lists or the like
        codes, stored = pd.factorize(pd.Series([str(cell) for cell in values], dtype=object))
    array = np.asarray(stored)
    # Widened as it is, a float32 of 29.9 would become 29.899999618.
    narrow = array.dtype.kind == "f" and array.dtype.itemsize < 8
    distinct = [float(str(cell)) for cell in array] if narrow else map(_plain, stored.tolist())
    # A missing value's code is -1.
    cells: list[object] = [*distinct, *[""] * bool((codes < 0).any())]
    return TextColumn(name, cells, codes % len(cells), locate)


def _plain(cell: object) -> object:
    """True is kept from passing for the number 1."""
    if isinstance(cell, bytes):
        return cell.decode(errors="replace")
    if isinstance(cell, float) and np.isnan(cell):
        return ""
    return str(cell) if isinstance(cell, bool | np.bool_) else cell
