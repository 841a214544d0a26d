"""Read NumPy's .npy and .npz files. Pickled objects in them are never loaded."""

import contextlib
import io
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from jaxsketch.data import _limits
from jaxsketch.data._errors import DataError, decoding, listing, quote, quoted
from jaxsketch.data._options import Options
from jaxsketch.data._raw import Raw
from jaxsketch.data._readers import files, memory
from jaxsketch.data._screening import FEW_CATEGORIES

_LABEL_NAMES = ("y", "label", "labels", "target", "targets")
_SPARSE_PARTS = {"format", "shape", "data", "indices", "indptr", "row", "col", "coords", "offsets"}


def read_npy(data: bytes, options: Options) -> Raw:
    stream = io.BytesIO(data)
    with _loading("a .npy array"):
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
    # Nothing in a matrix of numbers marks one column as the label.
    raw.has_label = array.dtype.kind not in "biuf"
    if not raw.has_label and options.labelled is None:
        last = np.unique(raw.numbers[:, -1])
        if 1 < len(last) <= FEW_CATEGORIES and not np.any(last % 1):
            raw.notes.append(
                f"The last column has only {len(last)} whole values, and is taken as a feature."
                f" If it is the label, give --label {len(raw.names)}."
            )
    return raw


def read_npz(data: bytes, options: Options) -> Raw:
    with _loading("a .npz archive"):
        _limits.check_bytes(files.unzipped_size(data))
        arrays = _arrays(data)
    named = options.label if options.label in arrays else None
    label = named or next((name for name in arrays if name.lower() in _LABEL_NAMES), None)
    sized = {name: array for name, array in arrays.items() if array.ndim}
    lengths = {array.shape[0] for name, array in sized.items() if label in (None, name)}
    if len(lengths) != 1:
        shapes = listing([f"{quote(name)} {array.shape}" for name, array in arrays.items()])
        raise DataError(
            f"The arrays do not make one table: {shapes}. Name the array of labels with --label."
        )
    # The label goes last, so that positions count the features.
    names = [name for name in sized if sized[name].shape[0] in lengths]
    names.sort(key=lambda name: name == label)
    parts = [_columns(name, arrays[name]) for name in names]
    needs_label = label or (len(parts) > 1 and options.labelled is not False)
    if len(parts[-1].names) > 1 and needs_label:
        raise DataError(
            f"The labels need one value a row, but {quote(names[-1])} has shape"
            f" {arrays[names[-1]].shape}. Name the array of labels with --label."
        )
    raw = memory.join(parts)
    if label and options.labelled is False and not options.has_ids:
        raw.targets = [len(raw.names) - 1]
    if len(names) > 2:
        raw.notes.append(f"Put side by side the arrays {quoted(names)}.")
    if unused := [name for name in arrays if name not in names]:
        if len(raw.names) == 1:
            raise DataError(
                "No column is left to be a feature: the labels have another length than"
                f" {quoted(unused)}."
            )
        raw.notes.append(f"Left out arrays of another length: {quoted(unused)}.")
    return raw


@contextlib.contextmanager
def _loading(kind: str) -> Iterator[None]:
    """Like `decoding`, but without NumPy's advice to allow pickles, which users cannot follow."""
    with decoding(kind):
        try:
            yield
        except ValueError as error:
            if "allow_pickle" not in str(error):
                raise
            raise DataError(
                "An array holds pickled objects, which are not safe to load. Save it as numbers"
                " or strings."
            ) from error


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
        return memory.from_vector(array.ravel(), name)
    raw = memory.from_matrix(array.reshape(array.shape[0], width))
    raw.names = [f"{name}[{index + 1}]" for index in range(width)]
    return raw
