"""Turn a request into one arm for each action, in a way that can be stored without pickle."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from jaxsketch._migrations import encodings
from jaxsketch.data import _hashed, _namespaces
from jaxsketch.data._encoder import Encoder
from jaxsketch.data._errors import DataError, count, listing
from jaxsketch.data._scaling import Rows
from jaxsketch.data._table import Items, Table
from jaxsketch.data._units import Units

Action: TypeAlias = str | int

_FORMAT_VERSION = 2
_CONSTANT = ("(constant)", 1.0)
_MAX_DENSE = 2048  # A cross with more columns than this is hashed.
_SETTINGS = ("unplayed", "actions", "hash_dim", "ignored")
_CSR = ("data", "indices", "indptr", "shape")


class Offer(NamedTuple):
    """The actions that one request can choose from."""

    arms: Rows  # (K, d)
    actions: tuple[Action, ...]  # (K,): each arm's name


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Encoding:
    """Turns requests into arms. `load_log`, `from_table` and `hashing` each make one.

    A request's features are its context. The context is either a table's row, encoded and scaled
    as the table was, or named features, hashed as by `hash_features`. If the actions have no
    features, every arm is the context, and the policy must be `per_arm`. Otherwise an arm is the
    cross (the Kronecker product) of the context and the action's features. Arms are NumPy arrays,
    or SciPy CSR arrays if `sparse` is true. A bad request raises `DataError`.

    Attributes:
        actions: The actions' names. Empty if each request lists its own, under "_multi".

    Examples:
        >>> import pandas as pd
        >>> people = pd.DataFrame({"age": [20, 40], "city": ["Oslo", "Rome"]})
        >>> table = js.data.load(people, labelled=False, scale="standard", intercept=True)
        >>> encoding = js.data.Encoding.from_table(table, ["mail", "call"])
        >>> (offer,) = encoding.offers({"age": 30, "city": "Oslo"})
        >>> offer.actions, offer.arms.round(3).tolist()[0]
        (('mail', 'call'), [0.0, 1.0, -1.0, 1.0])
    """

    actions: tuple[Action, ...]
    table: Encoder | None = None  # None if the context is hashed.
    items: Rows | None = None  # (K, q): the actions' features, which the context is crossed with.
    hash_dim: int | None = None  # None if the cross is not hashed.
    ignored: tuple[str, ...] = ()  # Namespaces that are left out.
    units: tuple[Units, ...] = ()  # The scaling of a hashed context, then of its listed actions.
    unplayed: tuple[Action, ...] = ()  # The items that the log never played.

    @classmethod
    def from_table(
        cls,
        table: Table,
        actions: Iterable[Action],
        items: Items | None = None,
        dim: int | None = None,
    ) -> "Encoding":
        """Make the encoding of requests that have the columns of a table.

        Args:
            table: From `load` or `from_arrays`.
            actions: The actions' names, each text or a whole number.
            items: From `load_items`, with a row for each action. An arm is then the cross of the
                context with its item's features, a constant and an indicator of the item.
            dim: Hash the cross into this many columns. By default only a sparse or a very wide
                cross is hashed, into 2¹⁸. With no items, the context is crossed with the indicator.

        Returns:
            The encoding.
        """
        if table.encoder is None:
            raise DataError("Only a table made by `load` or `from_arrays` can encode rows.")
        names = _names(actions)
        if items is None and dim is None:
            return cls(names, table.encoder)
        parts = [np.ones((len(names), 1)), sparse.eye_array(len(names))]
        if items is not None:
            rows = _indices(items.ids)
            if absent := [repr(name) for name in names if str(name) not in rows]:
                raise DataError(f"{items.name} has no row for the action {listing(absent)}.")
            parts.insert(0, items.features[[rows[str(name)] for name in names]])
        own = sparse.hstack([sparse.csr_array(part) for part in parts], format="csr")
        is_wide = table.features.shape[1] * own.shape[1] > _MAX_DENSE
        if dim is None and not (is_wide or table.encoder.sparse or sparse.issparse(parts[0])):
            return cls(names, table.encoder, own.toarray())
        dim = _hashed.DEFAULT_DIM if dim is None else dim
        _hashed.check_dim(dim)
        return cls(names, table.encoder, own, int(dim))

    @classmethod
    def hashing(
        cls, actions: Iterable[Action] = (), dim: int = 2**18, drop: Iterable[str] = ()
    ) -> "Encoding":
        """Make the encoding of requests that are nested mappings or Vowpal Wabbit's text.

        Args:
            actions: The actions' names. With none, each request lists its actions' features under
                "_multi": in a mapping by name, or in a list, named by "_tag" or by position.
            dim: The columns into which features and their crosses are hashed.
            drop: Namespaces or features to leave out.

        Returns:
            The encoding.
        """
        _hashed.check_dim(dim)
        names = _names(actions) if (actions := list(actions)) else ()
        items = cls((), hash_dim=int(dim)).hash([[(f"(action)={name}", 1.0)] for name in names])
        return cls(names, None, items if names else None, int(dim), tuple(drop))

    def __repr__(self) -> str:
        actions = count(len(self.actions), "action") if self.actions else "each request's actions"
        return f"<Encoding: {actions}, {count(self.dim, 'feature')}>"

    @property
    def per_arm(self) -> bool:
        """Whether all arms of a request are alike, so that each action needs a model of its own."""
        return self.items is None and self.hash_dim is None

    @property
    def sparse(self) -> bool:
        """Whether the arms are sparse."""
        return self.hash_dim is not None or (self.table is not None and self.table.sparse)

    @property
    def dim(self) -> int:
        """The length of an arm."""
        if self.hash_dim is not None:
            return self.hash_dim
        assert self.table is not None
        width = len(self.table.means) + self.table.intercept
        return width if self.items is None else width * self.items.shape[1]

    def is_batch(self, requests: Any) -> bool:
        """Whether `requests` is a collection of requests, and not a single request."""
        if _hashed.is_record(requests) or isinstance(requests, str):
            return False
        if self.table is None or hasattr(requests, "columns"):
            return True
        if hasattr(requests, "ndim"):
            return requests.ndim + bool(requests.dtype.names) > 1
        first = requests[:1] if isinstance(requests, Sequence) else ()
        return all(np.iterable(row) and not isinstance(row, str) for row in first)

    def contexts(self, requests: Any) -> Rows:
        """Return the context of each request, (n, p)."""
        return self._read(requests)[0]

    def offers(self, requests: Any) -> list[Offer]:
        """Return for each request its `arms`, (K, d), and the names of their `actions`."""
        contexts, items, listed = self._read(requests)
        sizes = [len(names) for names in listed]
        owners = np.repeat(np.arange(len(sizes)), sizes)
        codes = np.arange(len(owners))
        if all(names is self.actions for names in listed):
            codes %= len(self.actions) or 1
        elif self.actions:
            places = _indices(self.actions)
            codes = np.array([places[str(name)] for names in listed for name in names])
        arms, ends = self.join(contexts[owners], items, codes), np.cumsum(sizes).tolist()
        return [
            Offer(arms[end - len(names) : end], names)
            for end, names in zip(ends, listed, strict=True)
        ]

    def played(self, requests: Any, actions: Iterable[Action]) -> tuple[Rows, np.ndarray]:
        """Return the arm of each request's action, (n, d), and that action's index, (n,)."""
        contexts, items, listed = self._read(requests)
        if len(actions := list(actions)) != len(listed):
            found = f"{count(len(listed), 'request')}, but {count(len(actions), 'action')}"
            raise DataError(f"There are {found}.")
        places, fixed = np.zeros(len(listed), int), _indices(self.actions)
        for row, (action, names) in enumerate(zip(actions, listed, strict=True)):
            place = (fixed or _indices(names)).get(str(action))
            if place is None:
                known = listing([repr(name) for name in names])
                raise DataError(f"Request {row + 1}: {action!r} is none of the actions, {known}.")
            places[row] = place
        starts = 0 if self.actions else np.cumsum([0, *map(len, listed)])[:-1]
        return self.join(contexts, items, starts + places), places

    def join(self, contexts: Rows, items: Rows | None, codes: np.ndarray) -> Rows:
        """Cross each context with the row of `items` that its code selects."""
        if items is None:
            return contexts
        if self.hash_dim is not None:
            return _hashed_cross(contexts, items[codes], self.hash_dim)
        return (contexts[:, :, None] * items[codes][:, None, :]).reshape(len(codes), self.dim)

    def hash(self, rows: Iterable[_hashed.Pairs]) -> Rows:
        """Hash one side of a cross. A constant is added, so the other side also appears alone."""
        assert self.hash_dim is not None
        if self.ignored:
            spaces = tuple(f"{name}=" for name in self.ignored)
            rows = ([p for p in row if not f"{p[0]}=".startswith(spaces)] for row in rows)
        return _hashed.hashed(([*row, _CONSTANT] for row in rows), self.hash_dim, np.float32)

    def parse(self, requests: Any) -> list[_namespaces.Request]:
        """Return the named features of each request and of its actions, before hashing."""
        return [self._parse(n, request) for n, request in enumerate(_hashed.records(requests), 1)]

    def stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Split the encoding into settings for JSON and named arrays for an .npz archive."""
        table, arrays = self.table.stored() if self.table else (None, {})
        if isinstance(self.items, np.ndarray):
            arrays["items"] = self.items
        elif self.items is not None:
            arrays |= {f"items_{part}": np.asarray(getattr(self.items, part)) for part in _CSR}
        for side, units in enumerate(self.units):
            arrays |= {f"unit_columns_{side}": units.columns, f"unit_scales_{side}": units.scales}
        settings = {name: getattr(self, name) for name in _SETTINGS}
        return {"format_version": _FORMAT_VERSION, "table": table, **settings}, arrays

    @classmethod
    def restore(cls, settings: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> "Encoding":
        """Rebuild an encoding from what `stored` returned. It gives the same arms, bit for bit."""
        settings, arrays = encodings.upgrade(settings, arrays)
        if (version := settings.get("format_version")) != _FORMAT_VERSION:
            raise DataError(f"The encoding has format {version!r}; a newer jaxsketch may read it.")
        try:
            table = settings["table"] and Encoder.restore(settings["table"], arrays)
            items = arrays.get("items")
            if "items_data" in arrays:
                *parts, shape = (arrays[f"items_{part}"] for part in _CSR)
                items = sparse.csr_array(tuple(parts), shape=tuple(shape))
                items.check_format()
            actions, ignored = tuple(settings["actions"]), tuple(settings["ignored"])
            unplayed = tuple(settings["unplayed"])
            units = tuple(
                Units(arrays[f"unit_columns_{side}"], arrays[f"unit_scales_{side}"])
                for side in range(sum(name.startswith("unit_columns_") for name in arrays))
            )
            return cls(actions, table, items, settings["hash_dim"], ignored, units, unplayed)
        except (KeyError, TypeError, ValueError) as error:
            raise DataError(f"The stored encoding is damaged: {error!r}.") from error

    @functools.cached_property
    def _transform(self) -> Callable[[Any], Rows]:
        from jaxsketch.data._transform import Transform  # It imports pandas, which is slow.

        assert self.table is not None
        return Transform(self.table)

    def _read(self, requests: Any) -> tuple[Rows, Rows | None, list[tuple[Action, ...]]]:
        """The contexts, the features of the actions, and the names of each request's actions."""
        if self.table is not None:
            contexts = self._transform(requests)
            return contexts, self.items, [self.actions] * contexts.shape[0]
        parsed = self.parse(requests)
        contexts = self.hash(request.shared for request in parsed)
        listed = (pairs for request in parsed for pairs in request.actions.values())
        items = self.items if self.actions else self.hash(listed)
        for units, matrix in zip(self.units, (contexts, items), strict=False):
            units.apply(matrix)
        names = [own.offered or self.actions or tuple(own.actions) for own in parsed]
        return contexts, items, names

    def _parse(self, number: int, request: Any) -> _namespaces.Request:
        try:
            shared, actions, offered = _namespaces.read_request(request)
            if self.actions and isinstance(request, str) and len(actions) == 1 and not shared:
                (shared,), actions = actions.values(), {}  # A lone line is the context.
                offered = self._on_offer(_namespaces.split_line(request.strip())[0])
            if self.actions and actions:
                raise DataError("it lists actions, but this encoding has its own.")
            if not self.actions and not actions:
                raise DataError('it lists no actions. Give their features under "_multi".')
        except DataError as error:
            raise DataError(f"Request {number}: {error}") from None
        return _namespaces.Request(shared, actions, offered)

    def _on_offer(self, words: list[str]) -> tuple[Action, ...]:
        """The actions that a line lists before its bar. A lone label or tag lists none."""
        places, names = _indices(self.actions), [_namespaces.action_of(word) for word in words]
        if len(words) == 1 and (
            ":" in words[0] or not (words[0].isdecimal() or words[0] in places)
        ):
            return ()
        if unknown := [name for name in names if str(name) not in places]:
            known = listing([repr(name) for name in self.actions])
            raise DataError(f"{unknown[0]!r} is none of the actions, {known}.")
        return tuple(self.actions[place] for place in sorted({places[str(n)] for n in names}))


def _names(actions: Iterable[Any]) -> tuple[Action, ...]:
    names = tuple(name.item() if isinstance(name, np.generic) else name for name in actions)
    if odd := [name for name in names if not isinstance(name, str | int)]:
        raise DataError(f"An action's name must be text or a whole number, not {odd[0]!r}.")
    if not names or len(_indices(names)) < len(names):
        raise DataError("The actions need names that all differ, and there must be one or more.")
    return names


def _indices(names: Iterable[Any]) -> dict[str, int]:
    return {str(name): place for place, name in enumerate(names)}


def _hashed_cross(left: Rows, right: Rows, dim: int) -> sparse.csr_array:
    """`features.cross` for each pair of rows, in NumPy so that no shape needs compiling."""
    from jaxsketch._core._hashing import hash_pairs

    first, second = sparse.csr_array(left), sparse.csr_array(right)
    owners = np.repeat(np.arange(first.shape[0]), np.diff(first.indptr))
    partners = second[owners]  # For each entry on the left, the row that multiplies it.
    own = np.repeat(np.arange(len(owners)), np.diff(partners.indptr))
    columns, signs = hash_pairs(first.indices[own], partners.indices, dim)
    with np.errstate(over="ignore"):
        values = (first.data[own] * partners.data * signs).astype(np.float32)
    if not np.isfinite(values).all():
        raise DataError("The product of a context's feature and an action's is too large.")
    arms = sparse.csr_array((values, columns, partners.indptr[first.indptr]), (first.shape[0], dim))
    arms.sum_duplicates()
    return arms
