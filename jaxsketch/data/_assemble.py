"""Give each column its role, and put the table together."""

from collections.abc import Collection

import numpy as np
import pyarrow as pa
from scipy import sparse

from jaxsketch.data import _features, _labels, _scaling
from jaxsketch.data._categories import Categories
from jaxsketch.data._encoder import Encoder
from jaxsketch.data._errors import DataError, count, quote, quoted
from jaxsketch.data._options import Options
from jaxsketch.data._raw import Raw, default_name
from jaxsketch.data._table import Table
from jaxsketch.data._text_columns import TextColumns


def assemble(name: str, raw: Raw, options: Options, used: Collection[int] = ()) -> Table:
    """`used` are columns that the caller has read already."""
    if len(raw.lines) == 0:
        raise DataError("There are no rows of data.")
    dropped = {raw.find(column, "--drop") for column in options.drop}
    extra = {column: raw.find(column, "An extra column") for column in options.extra}
    categorical = {raw.find(column, "--categorical") for column in options.categorical}
    kept = {raw.find(column, "--feature") for column in options.feature}
    aside = {*dropped, *extra.values(), *used}
    labelled = raw.has_label if options.labelled is None else options.labelled
    label = _label_column(raw, aside, options) if labelled else None
    if dropped:
        raw.notes.append(f"Dropped {quoted([raw.names[column] for column in sorted(dropped)])}.")
    if taken := kept & {label, *aside}:
        name = quote(raw.names[taken.pop()])
        raise DataError(f"--feature cannot keep {name}, which is dropped or has another role.")
    aside |= _not_features(raw, label, aside | categorical | kept)

    classes: tuple[str, ...] = ()
    if label is None:
        labels = np.empty(0)
    elif options.numeric_label:
        _labels.check_quantity(raw, label, options)
        labels = quantities(raw, label, options, "--numeric-label")
        labels = labels[_keep_labelled(raw, label, labels)]
    else:
        exact = label in categorical
        found = _labels.read_classes(raw, label, options, exact=exact)
        found = Categories(found.codes[_keep_labelled(raw, label, found.codes)], found.levels)
        labels, classes = _labels.check_classes(raw, label, found, exact=exact)

    extra_values = {key: complete(raw, column, options) for key, column in extra.items()}
    columns = np.delete(np.arange(len(raw.names)), [*aside] if label is None else [label, *aside])
    built = _features.build(raw, columns, categorical, kept, options)
    if options.scale == "unit" and len(built.names) == 1:
        raw.notes.append("A lone feature is only standardised: at length 1 only its sign is left.")
        options.scale = "standard"
    features, standardiser = _scaling.fit(built.matrix, options.scale, options.intercept)
    encoder = Encoder(
        columns=tuple(raw.names),
        label=label,
        aside=tuple(sorted(aside)),
        inputs=built.inputs,
        notations=built.notations,
        nominals=built.nominals,
        missing=tuple(options.missing),
        one_hot=options.categories == "one-hot",
        sparse=sparse.issparse(features),
        means=built.means,
        scale=options.scale,
        standardiser=standardiser,
        intercept=options.intercept,
        limits=built.limits,
    )
    return Table(
        name=name,
        features=features,
        labels=labels,
        classes=classes,
        feature_names=(*built.names, "intercept") if options.intercept else tuple(built.names),
        label="" if label is None else raw.names[label],
        extra=extra_values,
        notes=tuple(raw.notes),
        scale=options.scale,
        intercept=options.intercept,
        encoder=encoder,
    )


def _label_column(raw: Raw, aside: set[int], options: Options) -> int:
    if options.label is None:
        columns = raw.targets or range(len(raw.names))
        unfit = aside.union(() if raw.targets else raw.ignored)
        label = next((column for column in reversed(columns) if column not in unfit), columns[-1])
    else:
        label = raw.find(options.label, "--label")
    if label in aside:
        raise DataError(
            f"{quote(raw.names[label])} is the label, so it cannot be dropped or set aside."
            " Name another column with --label."
        )
    return label


def _not_features(raw: Raw, label: int | None, claimed: set[int]) -> set[int]:
    """The columns that the source rules out, unless the caller has a use for them."""
    ignored = set(raw.ignored) - claimed - {label}
    if ignored:
        names = quoted([raw.names[column] for column in sorted(ignored)])
        raw.notes.append(f"Left out {names}, which the source marks as a row id or to be ignored.")
    others = set(raw.targets) - claimed - {label} if label in raw.targets else set()
    if others:
        names = quoted([raw.names[column] for column in sorted(others)])
        raw.notes.append(f"Left out the source's other targets, {names}; --label chooses one.")
    if label is None and (others := set(raw.targets) - claimed):
        names = quoted([raw.names[column] for column in sorted(others)])
        raw.notes.append(f"Left out {names}, which the source gives as its label.")
    return ignored | others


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


def quantities(
    raw: Raw, column: int, options: Options, user: str, *, fractions: bool = False
) -> np.ndarray:
    """A column that must hold numbers, with NaN for the missing ones."""
    if column in raw.levels:  # Nominal values such as {0, 1} mean themselves, not their indices.
        codes, levels = raw.column(column), raw.levels[column]
        indices = np.nan_to_num(codes, nan=len(levels)).astype(int)
        raw.texts[column] = pa.array([*levels, ""], pa.large_string()).take(indices)
    if column in raw.texts:
        values = TextColumns(raw, options).numbers(column, required=user, fractions=fractions)
        assert values is not None
    else:
        values = raw.column(column)
    return raw.screen(values, column, options.missing)


def complete(raw: Raw, column: int, options: Options) -> np.ndarray:
    values = quantities(raw, column, options, "this column", fractions=True)
    if np.isnan(values).any():
        problem = "the value is missing, and this column cannot be filled in."
        raise raw.cell_error(int(np.isnan(values).argmax()), column, problem)
    return values
