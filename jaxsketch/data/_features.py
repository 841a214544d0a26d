"""Turn a table's feature columns into a scaled matrix, and record how in an `Encoder`."""

from collections.abc import Iterable

import numpy as np

from jaxsketch.data import _scaling, _screening
from jaxsketch.data._cleaning import Cleaner
from jaxsketch.data._encoder import Encoder, Nominal
from jaxsketch.data._errors import DataError, count, listing, quote
from jaxsketch.data._indicators import OneHot
from jaxsketch.data._raw import Raw


def fit(raw: Raw, label: int | None) -> tuple[_scaling.Rows, Encoder]:
    """Make features of every column but the label and those set aside. This modifies `raw`."""
    options, is_dense = raw.options, isinstance(raw.numbers, np.ndarray)
    has_enough = len(raw.lines) >= _screening.ENOUGH_ROWS
    has_limits = options.scale in ("unit", "standard") and is_dense and has_enough
    cleaner = Cleaner(raw, raw.aside.union([] if label is None else [label]))
    cleaner.convert_text()
    # A table of items is not screened: it gets no new rows, and it has no label to leak.
    if options.is_log or not options.has_ids:
        cleaner.drop_counters()
        if options.categories == "one-hot":
            cleaner.pool_rare_categories()
    if has_limits and options.is_log:
        cleaner.clip_outliers()
    cleaner.fill_missing()
    inputs = np.delete(np.arange(len(raw.names)), list(cleaner.unused))

    def placed(columns: Iterable[int]) -> list[tuple[int, int]]:
        """Pair each column that makes features with its index among the inputs."""
        return [(int(inputs.searchsorted(c)), c) for c in sorted({*columns} - cleaner.unused)]

    exact, notations = cleaner.categorical & raw.texts.keys(), cleaner.reader.notations
    encoder = Encoder(
        columns=tuple(raw.names),
        label=label,
        aside=tuple(sorted(raw.aside)),
        inputs=inputs,
        notations={place: notations[column] for place, column in placed(notations)},
        nominals={
            place: Nominal(raw.levels[c], c in exact, c in cleaner.fills, c in cleaner.pooled)
            for place, c in placed(raw.levels)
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
    matrix, starts = OneHot(encoder)(raw.numbers[:, inputs]), encoder.starts()
    means, limits = np.full(len(raw.lines), 1 / len(raw.lines)) @ matrix, None
    for place, column in placed(cleaner.fills.keys() - raw.levels.keys()):
        means[starts[place]] = cleaner.fills[column]  # So a new row is filled with the same bits.
    if has_limits:  # Each feature's range is widened by its own length on both sides.
        with np.errstate(over="ignore"):
            low, high = matrix.min(axis=0), matrix.max(axis=0)
            limits = np.stack([low - (high - low), high + (high - low)])
        for place, column in placed(cleaner.ranges):
            limits[:, starts[place]] = cleaner.ranges[column]
    scale = options.scale
    if scale == "unit" and matrix.shape[1] == 1:
        raw.notes.append("A lone feature is only standardised: at length 1 only its sign is left.")
        scale = "standard"
    fitted = _scaling.fit(matrix, scale)
    features = _scaling.apply(matrix, fitted, scale, options.intercept)
    return features, encoder._replace(means=means, scale=scale, standardiser=fitted, limits=limits)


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
