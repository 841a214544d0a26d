"""What loading returns."""

import contextlib
import dataclasses
import unicodedata
from collections.abc import Callable, Mapping

import numpy as np
from scipy import sparse

from jaxsketch.data._errors import DataError, count, quote, quoted


def fold(text: str) -> str:
    """What is left of a name once case, spacing and Unicode's equivalent forms are ignored."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Table:
    """A data set, ready to use.

    Attributes:
        name: The source's name, without folders or extensions.
        features: (rows, features), float64 and finite. Sparse if the source was.
        labels: (rows,) indices into `classes`, or the values of a numeric label.
        classes: The classes' names; empty for a numeric label.
        feature_names: A name for each feature; `column=category` for a one-hot one.
        label: The name of the label's column.
        extra: The columns that were set aside, unscaled, each under the key that asked for it.
        notes: Sentences on what was changed, and on what looks wrong.
    """

    name: str
    features: np.ndarray | sparse.csr_array
    labels: np.ndarray
    classes: tuple[str, ...]
    feature_names: tuple[str, ...]
    label: str
    extra: Mapping[str | int, np.ndarray] = dataclasses.field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"<Table {self._summary()}>"

    def describe(self) -> str:
        """A line on what was read, and then a line for each note."""
        return "\n".join([f"{self._summary()}.", *(f"  {note}" for note in self.notes)])

    def class_index(self, name: str | float) -> int:
        """The code of the class called `name`, whatever its case or way to write a number."""
        if not self.classes:
            raise DataError("A numeric label has no classes; leave out --target.")
        spellings: tuple[Callable[[str], object], ...] = (str, fold, _as_number)
        for spell in spellings:
            wanted = spell(str(name))
            found = [code for code, known in enumerate(self.classes) if spell(known) == wanted]
            if len(found) == 1:
                return found[0]
        raise DataError(
            f"There is no class {quote(str(name))}. Give --target one of {quoted(self.classes)}."
        )

    def _summary(self) -> str:
        rows, width = self.features.shape
        kind = "sparse feature" if sparse.issparse(self.features) else "feature"
        classes = f"{len(self.classes):,} classes," if self.classes else "numeric"
        size = f"{count(rows, 'row')}, {count(width, kind)}"
        return f"{self.name}: {size}, {classes} label {quote(self.label)}"


def _as_number(text: str) -> float | str:
    with contextlib.suppress(ValueError):
        return float(text)
    return text
