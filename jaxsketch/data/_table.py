"""The `Table`, `Ratings` and `Items` that the loaders return."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from jaxsketch.data._categories import Lookup
from jaxsketch.data._encoder import Encoder
from jaxsketch.data._errors import DataError, count, quote, quoted
from jaxsketch.data._scaling import Numbers, Rows

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Table:
    """A data set, ready to use.

    Attributes:
        name: The source's name, without folders or extensions.
        features: (rows, features), float64 and finite. Sparse if the source was.
        labels: (rows,) indices into `classes`, or the values of a numeric label. Empty if there
            is no label.
        classes: The classes' names; empty for a numeric label.
        feature_names: A name for each feature; `column=category` for a one-hot one.
        label: The name of the label's column; empty if there is none.
        extra: The columns that were set aside, unscaled, each under the key that asked for it.
        notes: Sentences on what was changed, and on what looks wrong.
        scale: How the features were scaled: "unit", "standard", "longest" or "none".
        intercept: Whether the last feature is a constant 1, appended after scaling.
        encoder: What `transform` applies, as plain data. Its fields are not a public interface.

    Examples:
        >>> js.data.from_arrays(np.eye(4), ["a", "b", "a", "b"], name="toy")
        <Table toy: 4 rows, 4 features, 2 classes, label 'label'>
    """

    name: str
    features: np.ndarray | sparse.csr_array
    labels: np.ndarray
    classes: tuple[str, ...]
    feature_names: tuple[str, ...]
    label: str
    extra: Mapping[str | int, np.ndarray] = dataclasses.field(default_factory=dict)
    notes: tuple[str, ...] = ()
    scale: str = "none"
    intercept: bool = False
    encoder: Encoder | None = None

    def __repr__(self) -> str:
        return f"<Table {self._summary()}>"

    def describe(self) -> str:
        """Say what was read, and what was done to it.

        Returns:
            A line on the size and the label, one on the scaling and the intercept, and one for
            each note.

        Examples:
            >>> print(js.data.from_arrays(np.eye(4), ["a", "b"] * 2, scale="none").describe())
            arrays: 4 rows, 4 features, 2 classes, label 'label'.
              Scale: none (values as they are). No intercept.
        """
        lines = (self._preparation(), *self.notes)
        return "\n".join([f"{self._summary()}.", *(f"  {line}" for line in lines)])

    def transform(
        self, rows: "pd.DataFrame | Mapping[str, object] | Sequence[Mapping[str, object]] | Numbers"
    ) -> np.ndarray | sparse.csr_array:
        """Encode and scale new rows as the table's own were.

        A missing value is filled as in the table; where its column had none, it takes the mean
        of the column's features. A category that the table does not have joins the pooled rare
        categories, if the column has them. Otherwise it also takes the mean, with a warning.

        Args:
            rows: Values as the source holds them. A DataFrame, a mapping (one row) or a list of
                mappings is matched by name, and other columns are ignored. An array or a sparse
                matrix, (n, columns) or (columns,), is matched by position. It holds the columns
                that make features, or all of the source's, with or without the label.

        Returns:
            (n, features) in float64, and so (1, features) for one row. Sparse if `features` is.

        Raises:
            DataError: If a column is absent, or a numeric column holds something that is no number.

        Examples:
            >>> import pandas as pd
            >>> people = pd.DataFrame({"age": [20, 40], "city": ["Oslo", "Rome"], "y": [0, 1]})
            >>> table = js.data.load(people, scale="standard", intercept=True)
            >>> table.transform({"city": "oslo", "age": 35}).round(3).tolist()
            [[0.5, 1.0, -1.0, 1.0]]
        """
        return self._transform(rows)

    def class_index(self, name: str | float) -> int:
        """Find a class by its name.

        Args:
            name: The class, in any case, or a number written in any way.

        Returns:
            Its index in `classes`, which is its value in `labels`.

        Examples:
            >>> js.data.from_arrays(np.eye(2), ["cat", "dog"]).class_index("Dog")
            1
        """
        if not self.label:
            raise DataError("The data has no label; give --label, or leave out --target.")
        if not self.classes:
            raise DataError("A numeric label has no classes; leave out --target.")
        if (code := Lookup(self.classes).find(str(name))) is not None:
            return code
        raise DataError(
            f"There is no class {quote(str(name))}. Give --target one of {quoted(self.classes)}."
        )

    @functools.cached_property
    def _transform(self) -> Callable[[Any], Rows]:
        from jaxsketch.data._transform import Transform  # It imports pandas, which is slow.

        if self.encoder is None:
            raise DataError("Only a table made by `load` or `from_arrays` can transform rows.")
        return Transform(self.encoder._replace(limits=None))

    def _preparation(self) -> str:
        columns = "columns standardised"
        if sparse.issparse(self.features):
            columns = "columns of variance 1, not centred"
        done = {"unit": f"{columns}, then rows of length 1", "standard": columns}
        done["longest"] = "all rows divided by the length of the longest"
        intercept = "The last feature is an intercept." if self.intercept else "No intercept."
        return f"Scale: {self.scale} ({done.get(self.scale, 'values as they are')}). {intercept}"

    def _summary(self) -> str:
        rows, width = self.features.shape
        kind = "sparse feature" if sparse.issparse(self.features) else "feature"
        classes = f"{len(self.classes):,} classes," if self.classes else "numeric"
        size = f"{count(rows, 'row')}, {count(width, kind)}"
        label = f"{classes} label {quote(self.label)}" if self.label else "no label"
        return f"{self.name}: {size}, {label}"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Ratings:
    """Users' ratings of items, at most one for each pair.

    Attributes:
        name: The source's name, without folders or extensions.
        users: (rows,) ids, as strings.
        items: (rows,) ids, as strings.
        ratings: (rows,), float64 and finite.
        notes: Sentences on which columns were read, and on what was left out.

    Examples:
        >>> import pandas as pd
        >>> js.data.load_ratings(pd.DataFrame({"user": [1], "item": ["a"], "rating": [4]}))
        <Ratings DataFrame: 1 rating from 4 to 4, by 1 user, of 1 item>
    """

    name: str
    users: np.ndarray
    items: np.ndarray
    ratings: np.ndarray
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"<Ratings {self}>"

    def __str__(self) -> str:
        span = f"from {self.ratings.min():g} to {self.ratings.max():g}"
        users, items = count(len(set(self.users)), "user"), count(len(set(self.items)), "item")
        return f"{self.name}: {count(len(self.ratings), 'rating')} {span}, by {users}, of {items}"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Items:
    """Items' features.

    Attributes:
        name: The source's name, without folders or extensions.
        ids: (items,), as strings, which all differ.
        features: (items, features), as in a `Table`.
        feature_names: A name for each feature.
        notes: Sentences on what was changed.

    Examples:
        >>> import pandas as pd
        >>> js.data.load_items(pd.DataFrame({"id": ["a", "b"], "tags": ["x|y", "y|z"]}))
        <Items DataFrame: 2 items, 3 features>
    """

    name: str
    ids: np.ndarray
    features: np.ndarray | sparse.csr_array
    feature_names: tuple[str, ...]
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"<Items {self}>"

    def __str__(self) -> str:
        items, features = self.features.shape
        return f"{self.name}: {count(items, 'item')}, {count(features, 'feature')}"
