"""Find a table's columns in new rows: by name if the rows have names, or else by position."""

import difflib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jaxsketch.data._encoder import Encoder
from jaxsketch.data._errors import DataError, count, fold, quote, quoted
from jaxsketch.data._hashed import is_record
from jaxsketch.data._readers import memory

_SCALARS = {str, float, int, type(None)}


def as_records(encoder: Encoder, rows: Any) -> list[dict[str, Any]]:
    """Each row's feature columns by name. The others are left out, since one may leak a reward."""
    names, found = [encoder.columns[i] for i in encoder.inputs.tolist()], select(encoder, rows)
    if isinstance(found, list):
        found = pd.DataFrame(found, columns=range(len(names)), dtype=object).infer_objects()
    cells = pd.DataFrame(found.toarray() if hasattr(found, "toarray") else found).astype(object)
    plain = cells.where(cells.notna(), None).to_numpy().tolist()
    return [dict(zip(names, row, strict=True)) for row in plain]


def select(encoder: Encoder, rows: Any) -> list[Any] | pd.DataFrame | np.ndarray | sparse.csc_array:
    """The columns of `rows` that make features, in the table's order.

    They come as a DataFrame, as a matrix of numbers, or else as a list of cells for each row.
    """
    if is_record(rows):
        return _from_records(encoder, [rows])
    if isinstance(rows, Sequence) and not isinstance(rows, str) and all(map(is_record, rows[:1])):
        return _from_records(encoder, rows)
    if hasattr(rows, "to_pandas"):  # a table of Arrow or Polars
        rows = rows.to_pandas()
    elif isinstance(rows, np.ndarray | np.void) and rows.dtype.names:
        rows = pd.DataFrame(np.atleast_1d(rows))
    if isinstance(rows, pd.DataFrame):
        return _from_frame(encoder, rows)
    if not sparse.issparse(rows) and not isinstance(rows, np.ndarray):
        # As objects, since NumPy would turn the numbers of a mixed row into text.
        rows = np.array(rows, object if isinstance(rows, Sequence) else None)
        if all(type(cell) is float for cell in rows.flat):
            rows = rows.astype(float)  # An embedding would be slow to read cell by cell.
        elif rows.ndim == 1 and any(map(_is_vector, rows)):
            raise DataError("The rows are not all of one length.")
    if rows.ndim not in (1, 2):
        given = (
            f"an array of shape {rows.shape}" if rows.ndim else f"a {type(rows.item()).__name__}"
        )
        raise DataError(
            f"Give rows as a DataFrame, a mapping, a list of mappings or a matrix, not {given}."
        )
    matrix = rows.reshape(1, rows.shape[0]) if rows.ndim == 1 else rows
    columns = _by_position(encoder, matrix.shape[1])
    if sparse.issparse(matrix):
        return sparse.csc_array(matrix)[:, columns]
    matrix = (np.asarray(matrix) if isinstance(matrix, np.matrix) else matrix)[:, columns]
    return matrix if matrix.dtype.kind in "biuf" else matrix.tolist()


def _from_records(encoder: Encoder, records: Sequence[Any]) -> list[Any]:
    names, known, rows = encoder.input_names(), set(encoder.columns), []
    places: dict[tuple[str, ...], list[int]] = {}
    wanted, is_unambiguous = set(names), len(known) == len(encoder.columns)
    for row, record in enumerate(records, 1):
        if not is_record(record):
            raise DataError(f"Row {row} is a {type(record).__name__}, not a mapping.")
        fields = record._asdict() if hasattr(record, "_asdict") else record
        if is_unambiguous and isinstance(fields, dict) and fields.keys() >= wanted:
            cells = [fields[name] for name in names]
        else:
            pairs = [
                pair for key, value in fields.items() for pair in _flat(str(key), value, known)
            ]
            if (given := tuple(name for name, _ in pairs)) not in places:
                places[given] = _by_name(encoder, given, f"Row {row} has")
            cells = [pairs[place][1] for place in places[given]]
        if not _SCALARS.issuperset(map(type, cells)) and any(vectors := [*map(_is_vector, cells)]):
            raise DataError(
                f"Row {row} holds several values for {quote(names[vectors.index(True)])}. A mapping"
                " is one row; give several as a list of mappings or a DataFrame."
            )
        rows.append(cells)
    return rows


def _from_frame(encoder: Encoder, frame: pd.DataFrame) -> pd.DataFrame | list[Any]:
    try:
        return frame.iloc[:, _by_name(encoder, memory.names_of(frame), "The rows have")]
    except DataError:
        if list(frame.columns) == list(range(frame.shape[1])):  # pandas numbers unnamed columns.
            return frame.iloc[:, _by_position(encoder, frame.shape[1])]
        if any(map(_is_nested, frame.iloc[:1].to_numpy(object).flat)):
            return _from_records(encoder, frame.to_dict("records"))
        raise


def _flat(name: str, value: Any, known: set[str]) -> Iterator[tuple[str, Any]]:
    """Flatten vectors and nested records into columns, named as the readers name them."""
    if name in known or not _is_nested(value):
        yield name, value
    elif isinstance(value, Mapping):
        for key, field in value.items():
            yield from _flat(f"{name}.{key}", field, known)
    else:
        entries = np.array(value, object).ravel()
        if f"{name}[{len(entries)}]" not in known and f"{name}[1]" in known:
            raise DataError(f"{quote(name)} has {len(entries):,} entries, unlike the table's.")
        yield from ((f"{name}[{index}]", entry) for index, entry in enumerate(entries, 1))


def _is_vector(value: Any) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def _is_nested(value: Any) -> bool:
    return isinstance(value, Mapping) or _is_vector(value)


def _by_position(encoder: Encoder, width: int) -> np.ndarray | slice:
    """Find the feature columns in unnamed rows, whose width shows which other columns they hold."""
    if width == len(encoder.inputs):
        return slice(None)
    label = [] if encoder.label is None else [encoder.label]
    for absent in ([*label, *encoder.aside], label, []):
        if len(layout := np.delete(np.arange(len(encoder.columns)), absent)) == width:
            return np.searchsorted(layout, encoder.inputs)
    names = encoder.input_names()
    raise DataError(
        f"The rows have {count(width, 'column')}. Give the {len(names):,} that make features"
        f" ({quoted(names, 6)}), or all {len(encoder.columns):,} of the source, with or without"
        " the label."
    )


def _by_name(encoder: Encoder, names: Sequence[str], subject: str) -> list[int]:
    given, source = _places(names), _places(encoder.columns)
    unknown = [name for name in given if name not in source]
    folded = _places([None if name in source else fold(name) for name in names])
    places, absent = np.zeros(len(encoder.inputs), int), []
    for name, columns in _places(encoder.input_names()).items():
        found = given.get(name) or folded.pop(fold(name), [])
        if len(found) == len(source[name]) > len(columns):  # Columns of one name go in order.
            found = [found[source[name].index(encoder.inputs[column])] for column in columns]
        if not found:
            absent.append(name)
        elif len(found) == len(columns):
            places[columns] = found
        else:
            raise DataError(
                f"{subject} {count(len(found), 'column')} called {quote(name)}, where the table"
                f" has {len(source[name]):,}."
            )
    if absent:
        close = difflib.get_close_matches(absent[0], unknown[:10_000], n=1)
        hint = f"Is {quote(close[0])} misspelt?" if close else "Give None for a missing value."
        raise DataError(f"{subject} no column {quoted(absent)}. {hint}")
    return places.tolist()


def _places(names: Sequence[Any]) -> dict[Any, list[int]]:
    places: dict[Any, list[int]] = {}
    for place, name in enumerate(names):
        places.setdefault(name, []).append(place)
    return places
