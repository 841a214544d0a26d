"""Scale hashed numbers, so that a year or an income does not outweigh the indicators."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxsketch.data import _screening

_LARGEST = 3.0  # The bound, after scaling, of a feature with too few values to estimate one.


class Units(NamedTuple):
    """A stored value x becomes (clip(x, low, high) - centre) / size. An absent one stays 0."""

    columns: np.ndarray  # (n,), rising
    scales: np.ndarray  # (n + 1, 4): low, high, centre and size. The last is for all other columns.

    @classmethod
    def of(
        cls, matrix: sparse.csr_array, names: Mapping[int, str], kept: Collection[int]
    ) -> "Units":
        """Fit the scales. A clock time or a row number gets an infinite size, and becomes 0."""
        columns = np.unique(matrix.indices[abs(matrix.data) != 1])
        entries = np.flatnonzero(np.isin(matrix.indices, columns))
        entries = entries[np.argsort(matrix.indices[entries], kind="stable")]
        starts = np.searchsorted(matrix.indices[entries], columns)
        scales = np.tile([-_LARGEST, _LARGEST, 0, 1], (len(columns) + 1, 1))
        groups = np.split(matrix.data[entries].astype(float), starts)[1:]
        for scale, column, values in zip(scales, columns.tolist(), groups, strict=False):
            share = len(values) / matrix.shape[0]
            if (
                share > 0.9
                and column in names
                and column not in kept
                and _is_counter(names[column], values)
            ):
                scale[3] = np.inf
            else:
                scale[:] = _scale(values, is_full=share == 1, is_clipped=column not in kept)
        return cls(columns, scales)

    def apply(self, matrix: sparse.csr_array) -> None:
        """Scale `matrix` in place."""
        places = np.searchsorted(self.columns, matrix.indices)
        is_listed = np.concatenate([self.columns, [-1]])[places] == matrix.indices
        low, high, centre, size = self.scales.astype(matrix.dtype)[
            np.where(is_listed, places, -1)
        ].T
        matrix.data = (matrix.data.clip(low, high) - centre) / size


def _is_counter(name: str, values: np.ndarray) -> bool:
    sizes = abs(values)  # The hash gives each name a sign.
    is_long = len(values) >= _screening.MANY_ROWS
    return (is_long and _screening.is_row_number(name, sizes)) or _screening.is_clock(name, sizes)


def _scale(values: np.ndarray, *, is_full: bool, is_clipped: bool) -> tuple[float, ...]:
    """Return low, high, centre and size.

    Centring makes an absent value equal the mean, so it is done only if 0 is out of range.
    """
    has_enough = len(values) >= _screening.ENOUGH_ROWS
    low, high = _screening.usual_range(values) if is_clipped and has_enough else (-np.inf, np.inf)
    clipped = values.clip(low, high)
    least, most = clipped.min(), clipped.max()
    gap = max(least, -most)  # The distance from 0 to the nearest value.
    if least < most and gap > (0 if is_full and has_enough else most - least):
        centre = clipped.mean()
        size = max(most - centre, centre - least)
    else:  # A few values may all be small by chance, so their size is at least 1.
        low, high, centre = min(low, 0), max(high, 0), 0.0
        size = max(most, -least, not has_enough) or 1.0
    if is_clipped and high == np.inf:
        low, high = centre - _LARGEST * size, centre + _LARGEST * size
    return low, high, centre, size
