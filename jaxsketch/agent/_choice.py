"""What an agent answers with. A choice carries all that its feedback needs."""

import dataclasses
import json
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

from jaxsketch.agent import _rows
from jaxsketch.arms import SparseArms

Action: TypeAlias = str | int

_FORMAT_VERSION = 1


@dataclasses.dataclass(frozen=True, eq=False, repr=False, slots=True)
class Choice:
    """An action that an agent drew. It holds its own arm, so keep it for `learn`.

    Attributes:
        action: the action's name, or else the arm's index.
        probability: that with which it was drawn; in a slate, given the slots before it.

    Examples:
        >>> choice = js.Agent(js.uniform(), dim=1, actions=["mail", "call"]).choose([1.0])
        >>> js.agent.Choice.from_json(choice.to_json()).probabilities
        {'mail': 0.5, 'call': 0.5}
    """

    action: Action
    probability: float
    _row: _rows.Rows  # (1, d): the arm that was chosen
    _actions: Sequence[Action]  # All of the request's, on offer or not.
    _offered: Sequence[int]  # The places in `_actions` of those that could be drawn.
    _law: Sequence[float]  # Over `_offered`.
    _tag: int | None = None  # If the agent counts it as waiting.

    def __repr__(self) -> str:
        return f"Choice(action={self.action!r}, probability={self.probability!r})"

    @property
    def probabilities(self) -> dict[Action, float]:
        """The probability of each action that was on offer."""
        actions = (self._actions[place] for place in self._offered)
        return dict(zip(actions, self._law, strict=True))

    def to_json(self) -> str:
        """Text that `from_json` turns into the same choice, in any process."""
        arm = {"dim": self._row.shape[1], "values": _rows.values(self._row)[0].tolist()}
        if isinstance(self._row, SparseArms):
            arm["indices"] = self._row.indices[0].tolist()
        draw = {"action": self.action, "probability": self.probability, "arm": arm}
        law = {"offered": list(self._offered), "probabilities": list(self._law)}
        actions = {"actions": list(self._actions), "tag": self._tag}
        return json.dumps({"format_version": _FORMAT_VERSION} | draw | actions | law)

    @classmethod
    def from_json(cls, text: str | bytes) -> "Choice":
        """The choice that `to_json` described."""
        try:
            found = json.loads(text)
            if (version := found["format_version"]) != _FORMAT_VERSION:
                raise ValueError(f"it has format {version}, which a newer jaxsketch may read")
            arm, actions = found["arm"], tuple(found["actions"])
            row: Any = np.array([arm["values"]], np.float64)
            if "indices" in arm:
                indices: Any = np.array([arm["indices"]], np.int32)
                if indices.shape != row.shape or indices.min() < 0 or indices.max() >= arm["dim"]:
                    raise ValueError("its arm's columns do not fit")
                row = SparseArms(indices, row, int(arm["dim"]))
            action, probability = actions[actions.index(found["action"])], found["probability"]
            if row.ndim != 2 or not 0 < probability <= 1:
                raise ValueError("its arm or its probability is impossible")
            _rows.check_finite(row, "row")
            law = list(map(int, found["offered"])), list(map(float, found["probabilities"]))
            return cls(action, probability, row, actions, *law, found.get("tag"))
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            raise ValueError(f"This is not the JSON of a choice: {error}.") from None


class Choices(tuple[Any, ...]):
    """A tuple of choices: a slate's slots, or a batch's answers, which may be slates.

    Examples:
        >>> slate = js.Agent(js.uniform(), dim=4).choose(np.eye(4), k=2)
        >>> slate.probability.round(2).tolist(), slate[0].probability
        ([0.25, 0.33], 0.25)
    """

    __slots__ = ()

    @property
    def action(self) -> np.ndarray:
        """(k,) for a slate, (n,) for a batch, and (n, k) for a batch of slates."""
        are_numbers = all(isinstance(choice.action, int) for choice in flat(self))
        return np.array([choice.action for choice in self], int if are_numbers else object)

    @property
    def probability(self) -> np.ndarray:
        """In the shape of `action`."""
        return np.array([choice.probability for choice in self])

    def __getitem__(self, index: Any) -> Any:
        found = super().__getitem__(index)
        return Choices(found) if isinstance(index, slice) else found


def flat(choices: Any) -> Iterator[Choice]:
    if isinstance(choices, Choice):
        yield choices
    elif np.iterable(choices) and not isinstance(choices, str | bytes):
        for choice in choices:
            yield from flat(choice)
    else:
        raise ValueError(
            f"This needs what choose returned, or a list of that; got {choices!r:.60}."
        )
