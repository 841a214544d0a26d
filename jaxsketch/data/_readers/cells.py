"""Hold rows of text cells, of any lengths, in one Arrow array."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxsketch.data import _limits

_BATCH = 2**16  # At most about this many cells are Python strings at once, to save memory.


@dataclasses.dataclass(frozen=True)
class Cells:
    """Row i is `values[starts[i]:][:lengths[i]]`, and began on line `lines[i]` of its file."""

    values: pa.Array
    starts: np.ndarray
    lengths: np.ndarray
    lines: np.ndarray

    @classmethod
    def collect(cls, rows: Iterable[tuple[int, Sequence[str | None]]]) -> "Cells":
        """Gather (line, cells) pairs, and trim each cell."""
        chunks, lines, lengths, total = [], [], [], 0
        batch: list[str | None] = []
        for line, row in rows:
            lines.append(line)
            lengths.append(len(row))
            batch += row
            if len(batch) >= _BATCH:
                total += len(batch)
                _limits.check_cells(total)
                chunks.append(trimmed(batch))
                batch = []
        values = pa.concat_arrays([*chunks, trimmed(batch)])
        sizes = np.array(lengths, int)
        return cls(values, np.cumsum(sizes) - sizes, sizes, np.array(lines, int))

    def __len__(self) -> int:
        return len(self.lines)

    def select(self, rows: np.ndarray | slice) -> "Cells":
        return Cells(self.values, self.starts[rows], self.lengths[rows], self.lines[rows])

    def row(self, index: int) -> list[str]:
        return self.values.slice(self.starts[index], self.lengths[index]).to_pylist()

    def column(self, index: int) -> pa.Array:
        """One cell from each row, all of which must be long enough."""
        return self.values.take(self.starts + index)

    @functools.cached_property
    def used(self) -> np.ndarray:
        """The length of each row without the empty cells at its end."""
        filled = pc.not_equal(self.values, "").to_numpy(zero_copy_only=False)
        used = self.lengths.copy()
        rows = np.flatnonzero(used)
        while len(rows):
            rows = rows[~filled[self.starts[rows] + used[rows] - 1]]
            used[rows] -= 1
            rows = rows[used[rows] > 0]
        return used


def trimmed(cells: Sequence[str | None]) -> pa.Array:
    return pc.utf8_trim_whitespace(pa.array(cells, pa.large_string()))


def lines_of(text: str) -> Iterator[str]:
    """The lines of `text` with their ends. `splitlines` would also cut at form feeds and more."""
    start = 0
    while start < len(text):
        end = text.find("\n", start) + 1 or len(text)
        yield text[start:end]
        start = end
