"""Give each column its role, and put the table together."""

import numpy as np
import pyarrow as pa

from jaxsketch.data import _features, _labels
from jaxsketch.data._categories import Categories
from jaxsketch.data._errors import DataError, count, quote, quoted
from jaxsketch.data._options import Options
from jaxsketch.data._raw import Raw, default_name
from jaxsketch.data._scaling import rescale
from jaxsketch.data._table import Table
from jaxsketch.data._text_columns import TextColumns


def assemble(name: str, raw: Raw, options: Options) -> Table:
    if len(raw.lines) == 0:
        raise DataError("There are no rows of data.")
    dropped = {raw.find(column, "--drop") for column in options.drop}
    extra = {column: raw.find(column, "An extra column") for column in options.extra}
    categorical = {raw.find(column, "--categorical") for column in options.categorical}
    aside = dropped | set(extra.values())
    label = _label_column(raw, aside, options)
    if dropped:
        raw.notes.append(f"Dropped {quoted([raw.names[column] for column in sorted(dropped)])}.")

    classes: tuple[str, ...] = ()
    if options.numeric_label:
        labels = _quantities(raw, label, options, "--numeric-label")
        labels = labels[_keep_labelled(raw, label, labels)]
    else:
        exact = label in categorical
        found = _labels.read_classes(raw, label, options, exact=exact)
        found = Categories(found.codes[_keep_labelled(raw, label, found.codes)], found.levels)
        labels, classes = _labels.check_classes(raw, label, found, exact=exact)

    extra_values = {key: _complete(raw, column, options) for key, column in extra.items()}
    columns = [c for c in range(len(raw.names)) if c != label and c not in aside]
    features, feature_names = _features.build(raw, columns, categorical, options)
    if options.scale == "unit" and len(feature_names) == 1:
        raw.notes.append("A lone feature keeps only its sign at length 1; use --scale standard.")
    return Table(
        name=name,
        features=rescale(features, options.scale),
        labels=labels,
        classes=classes,
        feature_names=tuple(feature_names),
        label=raw.names[label],
        extra=extra_values,
        notes=tuple(raw.notes),
    )


def _label_column(raw: Raw, aside: set[int], options: Options) -> int:
    label = raw.label if options.label is None else raw.find(options.label, "--label")
    if label is None:
        last = len(raw.names) - 1
        label = next((column for column in range(last, -1, -1) if column not in aside), last)
    if label in aside:
        raise DataError(
            f"{quote(raw.names[label])} is the label, so it cannot be dropped or set aside."
            " Name another column with --label."
        )
    return label


def _keep_labelled(raw: Raw, label: int, values: np.ndarray) -> np.ndarray:
    """Take the rows with no label out of `raw`, and say which rows stay."""
    keep = ~np.isnan(values)
    lost, name = len(keep) - int(keep.sum()), quote(raw.names[label])
    if lost == len(keep) or (2 * lost > len(keep) and raw.names[label] == default_name(label)):
        raise DataError(
            f"The label {name} is missing in {lost:,} of {count(len(keep), 'row')}."
            " Name another column with --label."
        )
    if lost:
        first = raw.place(int(keep.argmin()))
        raw.notes.append(f"Left out {count(lost, 'row')} with no label (first at {first}).")
        raw.keep_rows(keep)
    return keep


def _quantities(raw: Raw, column: int, options: Options, user: str) -> np.ndarray:
    """A column that must hold numbers, with NaN for the missing ones."""
    if column in raw.levels:  # Nominal values such as {0, 1} mean themselves, not their indices.
        codes, levels = raw.column(column), raw.levels[column]
        indices = np.nan_to_num(codes, nan=len(levels)).astype(int)
        raw.texts[column] = pa.array([*levels, ""], pa.large_string()).take(indices)
    if column in raw.texts:
        values = TextColumns(raw, options).numbers(column, required=user)
        assert values is not None
    else:
        values = raw.column(column)
    return raw.screen(values, column, options.missing)


def _complete(raw: Raw, column: int, options: Options) -> np.ndarray:
    values = _quantities(raw, column, options, "this column")
    if np.isnan(values).any():
        problem = "the value is missing, and this column cannot be filled in."
        raise raw.cell_error(int(np.isnan(values).argmax()), column, problem)
    return values
