"""The results of `Agent.choose`. A choice carries everything that `Agent.learn` needs."""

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
        action: the action's name, or the arm's index if actions have no names.
        probability: the probability with which it was drawn. In a slate, that is conditional on
            the earlier slots.

    Examples:
        >>> choice = js.Agent(js.uniform(), dim=1, actions=["mail", "call"]).choose([1.0])
        >>> js.agent.Choice.from_json(choice.to_json()).probabilities
        {'mail': 0.5, 'call': 0.5}
    """

    action: Action
    probability: float
    _arm: _rows.Rows  # (1, d): the arm that was chosen
    _actions: Sequence[Action]  # All of the request's actions, on offer or not.
    _offered: Sequence[int]  # The indices in `_actions` of those that could be drawn.
    _probabilities: Sequence[float]  # One for each of `_offered`.
    _tag: int | None = None  # Set if the agent counts this choice as pending.

    def __repr__(self) -> str:
        return f"Choice(action={self.action!r}, probability={self.probability!r})"

    @property
    def probabilities(self) -> dict[Action, float]:
        """The probability of each action that was on offer."""
        actions = (self._actions[index] for index in self._offered)
        return dict(zip(actions, self._probabilities, strict=True))

    def to_json(self) -> str:
        """Serialise the choice, so that `from_json` can restore it in any process."""
        arm = {"dim": self._arm.shape[1], "values": _rows.values(self._arm)[0].tolist()}
        if isinstance(self._arm, SparseArms):
            arm["indices"] = self._arm.indices[0].tolist()
        draw = {"action": self.action, "probability": self.probability, "arm": arm}
        offer = {"offered": list(self._offered), "probabilities": list(self._probabilities)}
        actions = {"actions": list(self._actions), "tag": self._tag}
        return json.dumps({"format_version": _FORMAT_VERSION} | draw | actions | offer)

    @classmethod
    def from_json(cls, text: str | bytes) -> "Choice":
        """Restore a choice from the text of `to_json`."""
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
            _rows.check_finite(row)
            offer = list(map(int, found["offered"])), list(map(float, found["probabilities"]))
            return cls(action, probability, row, actions, *offer, found.get("tag"))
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
        """The actions: (k,) for a slate, (n,) for a batch, and (n, k) for a batch of slates."""
        are_numbers = all(isinstance(choice.action, int) for choice in flat(self))
        return np.array([choice.action for choice in self], int if are_numbers else object)

    @property
    def probability(self) -> np.ndarray:
        """The probabilities of the actions, in the same shape."""
        return np.array([choice.probability for choice in self])

    def __getitem__(self, index: Any) -> Any:
        found = super().__getitem__(index)
        return Choices(found) if isinstance(index, slice) else found


def flat(choices: Any) -> Iterator[Choice]:
    """Yield the single choices in a choice, a slate, a batch, or lists of these."""
    if isinstance(choices, Choice):
        yield choices
    elif np.iterable(choices) and not isinstance(choices, str | bytes):
        for choice in choices:
            yield from flat(choice)
    else:
        raise ValueError(
            f"This needs what choose returned, or a list of that; got {choices!r:.60}."
        )
