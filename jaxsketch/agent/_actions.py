"""The names of an agent's actions. As in a log, 7 and "7" are the same name."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np

Action: TypeAlias = str | int


class ActionIndex:
    """An immutable index of action names, which also counts how often each was removed."""

    def __init__(self, names: Iterable[Any], removals: Mapping[str, int] | None = None) -> None:
        self.names = tuple(listed(names, "The actions must be a list of names"))
        self.indices = {str(name): index for index, name in enumerate(self.names)}
        self.removals = dict(removals or {})
        if not self.names:
            raise ValueError("There must be one action or more.")
        for index, name in enumerate(self.names):
            if not isinstance(name, str | int):
                raise ValueError(f"An action's name must be text or a whole number, got {name!r}.")
            if self.indices[str(name)] != index:
                raise ValueError(f"There would be two actions called {name!r}.")

    def __len__(self) -> int:
        return len(self.names)

    def index(self, name: Any) -> int:
        if (index := self.indices.get(str(name))) is None:
            known = ", ".join(map(repr, self.names[:8])) + ", ..." * (len(self) > 8)
            raise ValueError(f"There is no action {name!r}. The actions are {known}.")
        return index

    def index_for_feedback(self, name: Any) -> int:
        """Return -1 for an action that has been removed, so that its late feedback is dropped."""
        is_removed = str(name) in self.removals and str(name) not in self.indices
        return -1 if is_removed else self.index(name)

    def minus(self, names: Iterable[Any]) -> "ActionIndex":
        gone = {str(self.names[self.index(name)]) for name in names}
        removals = self.removals | {name: self.removals.get(name, 0) + 1 for name in gone}
        return ActionIndex([name for name in self.names if str(name) not in gone], removals)

    def merged(self, other: "ActionIndex") -> "ActionIndex":
        """Add the other's new actions, unless they were removed here more often than there."""
        names = [
            name
            for name in other.names
            if str(name) not in self.indices
            and other.removals.get(str(name), 0) >= self.removals.get(str(name), 0)
        ]
        theirs = {
            name: max(count, self.removals.get(name, 0))
            for name, count in other.removals.items()
            if name not in self.indices
        }
        return ActionIndex([*self.names, *names], self.removals | theirs)


def is_collection(value: Any) -> bool:
    return np.iterable(value) and not isinstance(value, str | bytes)


def listed(values: Any, wanted: str) -> list[Any]:
    """Return a collection as a list of plain Python values. `wanted` begins the error message."""
    if not is_collection(values):
        raise ValueError(f"{wanted}, got {values!r}.")
    values = values.tolist() if hasattr(values, "tolist") else values
    return [value.item() if isinstance(value, np.generic) else value for value in values]
