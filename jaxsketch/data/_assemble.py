"""Give each column its role, and build the `Table`."""

from collections.abc import Collection

import numpy as np

from jaxsketch.data import _features, _labels
from jaxsketch.data._errors import DataError, quote
from jaxsketch.data._options import Options
from jaxsketch.data._raw import Raw
from jaxsketch.data._table import Table
from jaxsketch.data._text_columns import complete_numbers


def assemble(name: str, raw: Raw, options: Options, used: Collection[int] = ()) -> Table:
    """Build the table. `used` are columns that the caller has read, and that are not features."""
    raw.require_rows()
    dropped = raw.find_all(options.drop, "--drop")
    extra = {column: raw.find(column, "An extra column") for column in options.extra}
    categorical = raw.find_all(options.categorical, "--categorical")
    kept = raw.find_all(options.feature, "--feature")
    aside = {*dropped, *extra.values(), *used}
    labelled = raw.has_label if options.labelled is None else options.labelled
    label = _label_column(raw, aside, options) if labelled else None
    if dropped:
        raw.notes.append(f"Dropped {raw.quoted(dropped)}.")
    if taken := kept & {label, *aside}:
        raise DataError(
            f"--feature cannot keep {raw.quoted(taken)}, which is dropped or has another role."
        )
    aside |= _excluded_by_source(raw, label, aside | categorical | kept)

    labels: np.ndarray = np.empty(0)
    classes: tuple[str, ...] = ()
    if label is not None:
        labels, classes = _labels.read(raw, label, options, exact=label in categorical)
    extra_values = {key: complete_numbers(raw, column, options) for key, column in extra.items()}
    features, encoder = _features.fit(raw, label, aside, options)
    return Table(
        name=name,
        features=features,
        labels=labels,
        classes=classes,
        feature_names=encoder.feature_names(),
        label="" if label is None else raw.names[label],
        extra=extra_values,
        notes=tuple(dict.fromkeys(raw.notes)),
        scale=encoder.scale,
        intercept=encoder.intercept,
        encoder=encoder,
    )


def _label_column(raw: Raw, aside: set[int], options: Options) -> int:
    if options.label is None:
        columns = raw.targets or range(len(raw.names))
        unusable = aside.union(() if raw.targets else raw.ignored)
        label = next((c for c in reversed(columns) if c not in unusable), columns[-1])
    else:
        label = raw.find(options.label, "--label")
    if label in aside:
        raise DataError(
            f"{quote(raw.names[label])} is the label, so it cannot be dropped or set aside."
            " Name another column with --label."
        )
    return label


def _excluded_by_source(raw: Raw, label: int | None, claimed: set[int]) -> set[int]:
    """The columns that the source says are not features, less those that the caller has named."""
    if ignored := set(raw.ignored) - claimed - {label}:
        raw.notes.append(
            f"Left out {raw.quoted(ignored)}, which the source marks as a row id or to be ignored."
        )
    targets = set(raw.targets) - claimed - {label} if label in (None, *raw.targets) else set()
    if targets and label is None:
        raw.notes.append(f"Left out {raw.quoted(targets)}, which the source gives as its label.")
    elif targets:
        raw.notes.append(
            f"Left out the source's other targets, {raw.quoted(targets)}; --label chooses one."
        )
    return ignored | targets
