"""Hold rows of text cells, of any lengths, in one Arrow array."""

import dataclasses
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
    used: np.ndarray  # The length of each row without the empty cells at its end.
    lines: np.ndarray

    @classmethod
    def collect(cls, rows: Iterable[tuple[int, Sequence[str]]]) -> "Cells":
        """Gather (line, cells) pairs, and trim each cell."""
        chunks, total = [], 0
        sizes: list[int] = []
        batch: list[str] = []
        for line, row in rows:
            used = len(row)
            while used and not row[used - 1].strip():
                used -= 1
            sizes += total, len(row), used, line
            total += len(row)
            batch += row
            if len(batch) >= _BATCH:
                _limits.check_cells(total)
                chunks.append(trimmed(batch))
                batch = []
        return cls(
            pa.concat_arrays([*chunks, trimmed(batch)]), *np.array(sizes, int).reshape(-1, 4).T
        )

    def __len__(self) -> int:
        return len(self.lines)

    def select(self, rows: np.ndarray | slice) -> "Cells":
        parts = (self.starts, self.lengths, self.used, self.lines)
        return Cells(self.values, *(part[rows] for part in parts))

    def row(self, index: int) -> list[str]:
        return self.values.slice(self.starts[index], self.lengths[index]).to_pylist()

    def column(self, index: int) -> pa.Array:
        """One cell from each row, all of which must be long enough."""
        return self.values.take(self.starts + index)


def trimmed(cells: Sequence[str]) -> pa.Array:
    return pc.utf8_trim_whitespace(pa.array(cells, pa.large_string()))


def lines_of(text: str) -> Iterator[str]:
    """The lines of `text` with their ends. `splitlines` would also cut at form feeds and more."""
    start = 0
    while start < len(text):
        end = text.find("\n", start) + 1 or len(text)
        yield text[start:end]
        start = end
