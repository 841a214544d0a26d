"""The actions' names. As in a log, 7 and "7" are one name."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxsketch.agent._choice import Action

_LISTED = 8


class Roster:
    """Names in the order of their places, and how often each has been removed. It never changes."""

    def __init__(self, names: Iterable[Any], removals: Mapping[str, int] | None = None) -> None:
        if isinstance(names, str) or not np.iterable(names):
            raise ValueError(f"The actions must be a list of names, got {names!r}.")
        self.names: tuple[Action, ...] = tuple(map(_as_name, names))
        self.places = {str(name): place for place, name in enumerate(self.names)}
        self.removals = dict(removals or {})
        self.retired = self.removals.keys() - self.places.keys()
        if not self.names:
            raise ValueError("There must be one action or more.")
        for place, name in enumerate(self.names):
            if self.places[str(name)] != place:
                raise ValueError(f"There would be two actions called {name!r}.")

    def __len__(self) -> int:
        return len(self.names)

    def place(self, name: Any) -> int:
        if (place := self.places.get(str(name))) is None:
            known = ", ".join(map(repr, self.names[:_LISTED])) + ", ..." * (len(self) > _LISTED)
            raise ValueError(f"There is no action {_plain(name)!r}. The actions are {known}.")
        return place

    def place_to_learn(self, name: Any) -> int:
        """-1 for an action that has been removed: its late feedback has no model to go to."""
        return -1 if str(name) in self.retired else self.place(name)

    def plus(self, names: Iterable[Any]) -> "Roster":
        return Roster([*self.names, *names], self.removals)

    def minus(self, names: Iterable[Any]) -> "Roster":
        gone = {str(self.names[self.place(name)]) for name in names}
        removals = self.removals | {name: self.removals.get(name, 0) + 1 for name in gone}
        return Roster([name for name in self.names if str(name) not in gone], removals)

    def merged(self, other: "Roster") -> "Roster":
        """With the other's new actions. One that was removed here returns if it was added since."""
        names = [
            name
            for name in other.names
            if str(name) not in self.places
            and other.removals.get(str(name), 0) >= self.removals.get(str(name), 0)
        ]
        theirs = {
            name: max(count, self.removals.get(name, 0))
            for name, count in other.removals.items()
            if name not in self.places
        }
        return Roster([*self.names, *names], self.removals | theirs)


def _plain(name: Any) -> Any:
    return name.item() if isinstance(name, np.generic) else name


def _as_name(name: Any) -> Action:
    if not isinstance(name := _plain(name), str | int):
        raise ValueError(f"An action's name must be text or a whole number, got {name!r}.")
    return name
