"""Read Parquet files, and NumPy's .npy and .npz files. Pickled objects are never loaded."""

import io
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from jaxsketch.data import _limits
from jaxsketch.data._errors import DataError, decoding, listing, quote, quoted
from jaxsketch.data._options import Options
from jaxsketch.data._raw import Raw
from jaxsketch.data._readers import files, memory
from jaxsketch.data._screening import FEW_CATEGORIES

_LABEL_NAMES = ("y", "label", "labels", "target", "targets")
_SPARSE_PARTS = {"format", "shape", "data", "indices", "indptr", "row", "col", "coords", "offsets"}


def read_parquet(data: bytes, options: Options) -> Raw:
    import pyarrow.parquet as pq

    with decoding("Parquet"):
        file = pq.ParquetFile(pa.BufferReader(data))
        groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
        chunks = [group.column(index) for group in groups for index in range(group.num_columns)]
        _limits.check_cells(sum(chunk.num_values for chunk in chunks))
        _limits.check_bytes(sum(chunk.total_uncompressed_size for chunk in chunks))
        table = file.read()
        # pandas stores its index as last columns, where one would be taken for the label.
        stored = (table.schema.pandas_metadata or {}).get("index_columns", [])
        if index := [name for name in stored if name in table.column_names]:
            named = [name for name in index if not name.startswith("__index_level_")]
            table = table.select(named + table.drop_columns(index).column_names)
        flat = list(_flat_columns(table.flatten()))
        frame = pa.table([column for _, column in flat], [name for name, _ in flat]).to_pandas()
    return memory.from_frame(frame)


def _flat_columns(table: pa.Table) -> Iterator[tuple[str, pa.ChunkedArray]]:
    """Give each entry of a vector, such as an embedding, a column of its own."""
    for name, column in zip(table.column_names, table.columns, strict=True):
        is_list = hasattr(column.type, "value_field")
        lengths = pc.list_value_length(column).unique().to_pylist() if is_list else []
        if len(lengths) == 1 and lengths[0]:
            yield from ((f"{name}[{i + 1}]", pc.list_element(column, i)) for i in range(lengths[0]))
        else:
            yield name, column


def read_npy(data: bytes, options: Options) -> Raw:
    stream = io.BytesIO(data)
    with decoding("a .npy array"):
        array = np.lib.format.read_array(stream, allow_pickle=False)
    if stream.read(6) == np.lib.format.MAGIC_PREFIX:
        raise DataError("The file holds several arrays in a row. Save them with numpy.savez.")
    if array.dtype.names and array.ndim == 1:
        return _columns("", array)
    if array.ndim < 2 or not array.size:
        raise DataError(f"The array has shape {array.shape}; a table needs (rows, features).")
    raw = memory.from_matrix(array.reshape(len(array), -1))
    if array.ndim > 2:
        raw.notes.append(f"Flattened each row, of shape {array.shape[1:]}.")
    if array.dtype.kind in "biuf" and options.labelled is None:
        options.labelled = False  # Nothing in a matrix of numbers marks one column as the label.
        last = np.unique(raw.numbers[:, -1])
        if 1 < len(last) <= FEW_CATEGORIES and not np.any(last % 1):
            raw.notes.append(
                f"The last column has only {len(last)} whole values, and is taken as a feature."
                f" If it is the label, give --label {len(raw.names)}."
            )
    return raw


def read_npz(data: bytes, options: Options) -> Raw:
    with decoding("a .npz archive"):
        _limits.check_bytes(files.unzipped_size(data))
        arrays = _arrays(data)
    named = options.label if options.label in arrays else None
    label = named or next((name for name in arrays if name.lower() in _LABEL_NAMES), None)
    rows = {name: array.shape[0] for name, array in arrays.items() if array.ndim}
    lengths = {rows[name] for name in rows if label in (None, name)}
    # The label goes last, so that positions count the features.
    names = sorted((name for name in rows if rows[name] in lengths), key=lambda name: name == label)
    needs_label = label or (len(names) > 1 and options.labelled is not False)
    lacks_features = names == [label] and len(arrays) > 1
    parts = [_columns(name, arrays[name]) for name in names]
    if len(lengths) != 1 or lacks_features or (needs_label and len(parts[-1].names) > 1):
        shapes = listing([f"{quote(name)} {array.shape}" for name, array in arrays.items()])
        raise DataError(
            f"The arrays do not make one table: {shapes}. They need the same length, and the labels"
            " need one value a row. Name the array of labels with --label."
        )
    raw = memory.join(parts)
    if label and options.labelled is False and not options.has_ids:
        raw.targets = [len(raw.names) - 1]
    if len(names) > 2:
        raw.notes.append(f"Put side by side the arrays {quoted(names)}.")
    if unused := [name for name in arrays if name not in names]:
        raw.notes.append(f"Left out arrays of another length: {quoted(unused)}.")
    return raw


def _arrays(data: bytes) -> dict[str, Any]:
    """An archive's arrays by name. A matrix from `scipy.sparse.save_npz` counts as one array."""
    with np.load(io.BytesIO(data), allow_pickle=False) as archive:
        if not {"format", "shape", "data"} <= set(archive.files):
            return dict(archive)
        matrix = sparse.load_npz(io.BytesIO(data))
        if hasattr(matrix, "check_format"):  # SciPy does not check the indices unless asked.
            matrix.check_format()
        others = [name for name in archive.files if name not in {*_SPARSE_PARTS, "_is_array"}]
        return {"features": matrix} | {name: archive[name] for name in others}


def _columns(name: str, array: Any) -> Raw:
    """One column for each field of a record, and for each entry of a flattened row."""
    if fields := array.dtype.names:
        return memory.join([_columns(field, array[field]) for field in fields])
    width = math.prod(array.shape[1:])
    if width == 1 and not sparse.issparse(array):
        return memory.from_vector(array, name)
    raw = memory.from_matrix(array.reshape(array.shape[0], width))
    raw.names = [f"{name}[{index + 1}]" for index in range(width)]
    return raw
