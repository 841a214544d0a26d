"""Turn a table's feature columns into a scaled matrix, and record how in an `Encoder`."""

from collections.abc import Collection

import numpy as np

from jaxsketch.data import _cleaning, _indicators, _scaling, _screening
from jaxsketch.data._encoder import Encoder, Nominal
from jaxsketch.data._errors import DataError, count, listing, quote
from jaxsketch.data._options import Options
from jaxsketch.data._raw import Raw, among
from jaxsketch.data._text_columns import TextColumns


def fit(
    raw: Raw, label: int | None, aside: set[int], options: Options
) -> tuple[_scaling.Rows, Encoder]:
    """Make features of every column but the label and those set `aside`. This modifies `raw`."""
    # The columns that the caller keeps are never left out, pooled or clipped.
    kept = raw.find_all(options.feature, "--feature")
    categorical = raw.find_all(options.categorical, "--categorical")
    columns = _without(np.arange(len(raw.names)), aside if label is None else {label, *aside})
    reader, is_dense = TextColumns(raw, options), isinstance(raw.numbers, np.ndarray)
    ids = _cleaning.convert_text(raw, columns, categorical, kept, reader, options.missing)
    columns = _without(columns, ids)
    raw.mark_missing(_without(columns, raw.levels), options.missing)

    pooled: set[int] = set()
    # A table of items is not screened: it gets no new rows, and it has no label to leak.
    if options.is_log or not options.has_ids:
        counters = _cleaning.find_counters(raw, _without(columns, kept | categorical))
        columns = _without(columns, counters)
        if options.categories == "one-hot":
            pooled, ids = _cleaning.pool_rare_categories(raw, _without(columns, kept), categorical)
            columns = _without(columns, ids)
    has_limits = (
        options.scale in ("unit", "standard")
        and is_dense
        and len(raw.lines) >= _screening.ENOUGH_ROWS
    )
    ranges = dict.fromkeys(kept, (-np.inf, np.inf))
    if has_limits and options.is_log:
        ranges |= _cleaning.clip_outliers(raw, _without(columns, {*kept, *raw.levels}))
    fills, empty = _cleaning.fill_missing(raw, columns)
    columns = _without(columns, empty)

    encoder = Encoder(
        columns=tuple(raw.names),
        label=label,
        aside=tuple(sorted(aside)),
        inputs=columns,
        notations={new: reader.notations[old] for new, old in among(columns, reader.notations)},
        nominals={
            new: Nominal(
                raw.levels[old],
                old in categorical and old in raw.texts,
                old in fills,
                old in pooled,
            )
            for new, old in among(columns, raw.levels)
        },
        missing=options.missing,
        one_hot=options.categories == "one-hot",
        sparse=not is_dense,
        means=np.empty(0),
        scale=options.scale,
        standardiser=None,
        intercept=options.intercept,
    )
    _describe(raw, encoder)
    matrix, starts = _indicators.one_hot(encoder, raw.numbers[:, columns]), encoder.starts()
    means = np.full(len(raw.lines), 1 / len(raw.lines)) @ matrix
    for new, old in among(columns, fills.keys() - raw.levels.keys()):
        means[starts[new]] = fills[old]  # So that a new row is filled with exactly the same bits.
    limits = _limits_of(matrix) if has_limits else None
    if limits is not None:
        for new, old in among(columns, ranges):
            limits[:, starts[new]] = ranges[old]
    scale = options.scale
    if scale == "unit" and matrix.shape[1] == 1:
        raw.notes.append("A lone feature is only standardised: at length 1 only its sign is left.")
        scale = "standard"
    features, fitted = _scaling.fit(matrix, scale, options.intercept)
    return features, encoder._replace(means=means, scale=scale, standardiser=fitted, limits=limits)


def _without(columns: np.ndarray, unwanted: Collection[int]) -> np.ndarray:
    return columns[~np.isin(columns, list(unwanted))]


def _describe(raw: Raw, encoder: Encoder) -> None:
    """Add notes on how the columns are encoded, and refuse a table that has no feature."""
    if len(encoder.inputs) == 0:
        if not encoder.intercept:
            remedy = "--intercept reads the table with a constant as its only feature."
            raise DataError(" ".join(["No column is left to be a feature.", *raw.notes, remedy]))
        raw.notes.append("No column is a feature, so the intercept is the only one.")
    if nominals := encoder.nominals:
        names = encoder.input_names()
        sizes = listing([f"{quote(names[c])} ({len(n.names):,})" for c, n in nominals.items()])
        what = f"{count(len(nominals), 'column')} of categories"
        done = f"One-hot encoded {what}" if encoder.one_hot else f"Coded {what} as integers"
        raw.notes.append(f"{done}: {sizes}.")


def _limits_of(matrix: np.ndarray) -> np.ndarray:
    """The range of each feature, widened by its own length on both sides."""
    with np.errstate(over="ignore"):
        span = np.ptp(matrix, axis=0)
        return np.stack([matrix.min(axis=0) - span, matrix.max(axis=0) + span])
