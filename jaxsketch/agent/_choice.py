"""A request and the answers to it. A choice carries everything that `learn` needs."""

import dataclasses
import json
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsketch._migrations.agents import upgrade_choice
from jaxsketch.agent import _rows
from jaxsketch.agent._actions import Action, is_collection
from jaxsketch.arms import SparseArms, entries

_FORMAT_VERSION = 2
_MOST_LISTED = 100  # The JSON of a choice among more actions leaves out their probabilities.


class Request(NamedTuple):
    """A request in the shape that the policy sees."""

    arms: _rows.Rows  # One for each action, and then any padding.
    actions: Sequence[Action]
    offered: Sequence[int]  # The indices of the actions that may be drawn, in ascending order.
    needs_mask: bool  # False for a user's policy object, whose `select` may take no mask.

    def mask(self) -> np.ndarray | None:
        mask, count = np.zeros(len(self.arms), bool), len(self.offered)
        mask[slice(count) if count == len(self.actions) else self.offered] = True
        return mask if self.needs_mask or count < len(mask) else None

    def names(self) -> Sequence[Action]:
        offers_all = len(self.offered) == len(self.actions)
        return self.actions if offers_all else [self.actions[i] for i in self.offered]

    def without(self, indices: set[int]) -> "Request":
        return self._replace(offered=[index for index in self.offered if index not in indices])


@dataclasses.dataclass(frozen=True, eq=False, repr=False, slots=True)
class Choice:
    """An action that an agent drew. It holds its own arm, so keep it for `learn`.

    Attributes:
        action: the action's name, or the arm's index if actions have no names.
        probability: the probability with which it was drawn. In a slate, that is conditional on
            the earlier slots.
        id: a random UUID, by which a late reward is joined to this decision in a log.
        timestamp: when it was drawn, in seconds since 1970.

    Examples:
        >>> choice = js.Agent(js.uniform(), dim=1, actions=["mail", "call"]).choose([1.0])
        >>> js.agent.Choice.from_json(choice.to_json()).probabilities
        {'mail': 0.5, 'call': 0.5}
    """

    action: Action
    probability: float
    id: str
    timestamp: float
    _arm: _rows.Rows  # (1, d): the arm that was chosen
    _place: tuple[int, int]  # That arm's index, and the request's number of arms.
    _offered: Sequence[Action]  # Empty if the JSON left them out.
    _probabilities: Sequence[float]  # One for each of `_offered`.
    _tag: int | None = None  # Its `tag_of`, if it is one of the agent's `PendingChoices`.

    def __repr__(self) -> str:
        return f"Choice(action={self.action!r}, probability={self.probability!r})"

    @property
    def probabilities(self) -> dict[Action, float]:
        """The probability of each action that was on offer."""
        if not self._offered:
            raise ValueError(
                f"The JSON of a choice among over {_MOST_LISTED} actions has only its own "
                "probability. Read the others, and call records, before to_json."
            )
        return dict(zip(self._offered, self._probabilities, strict=True))

    def to_json(self) -> str:
        """Serialise the choice, so that `from_json` can restore it in any process."""
        arm = {"dim": self._arm.shape[1], "values": entries(self._arm)[0].tolist()}
        if isinstance(self._arm, SparseArms):
            arm["indices"] = self._arm.indices[0].tolist()
        draw = {name: getattr(self, name) for name in ("action", "probability", "id", "timestamp")}
        offer = {"offered": self._offered, "probabilities": self._probabilities}
        offer = {name: list(x) if len(x) <= _MOST_LISTED else [] for name, x in offer.items()}
        details = {"arm": arm, "place": self._place, "tag": self._tag}
        return json.dumps({"format_version": _FORMAT_VERSION} | draw | details | offer)

    @classmethod
    def from_json(cls, text: str | bytes) -> "Choice":
        """Restore a choice from the text of `to_json`."""
        try:
            found = upgrade_choice(json.loads(text))
            if (version := found["format_version"]) != _FORMAT_VERSION:
                raise ValueError(f"it has format {version}, which a newer jaxsketch may read")
            arm, (index, count) = found["arm"], map(int, found["place"])
            row: Any = np.array([arm["values"]], np.float64)
            if "indices" in arm:
                indices: Any = np.array([arm["indices"]], np.int32)
                if indices.shape != row.shape or indices.min() < 0 or indices.max() >= arm["dim"]:
                    raise ValueError("its arm's columns do not fit")
                row = SparseArms(indices, row, int(arm["dim"]))
            if row.ndim != 2 or not (0 < found["probability"] <= 1 and 0 <= index < count):
                raise ValueError("its arm or its probability is impossible")
            _rows.check_finite(row, range(len(row)))
            draw = found["action"], found["probability"], found["id"], float(found["timestamp"])
            offer = list(found["offered"]), list(map(float, found["probabilities"]))
            return cls(*draw, row, (index, count), *offer, found["tag"])
        except (LookupError, TypeError, ValueError, OverflowError) as error:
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


class Prediction(NamedTuple):
    """What an agent expects of the K actions on offer.

    Attributes:
        actions: their names, or their indices if they have none.
        mean: (K,): the expected reward of each.
        width: (K,): the uncertainty of that mean, in units of the rewards' noise.
    """

    actions: tuple[Action, ...]
    mean: np.ndarray
    width: np.ndarray


def flat(choices: Any) -> Iterator[Choice]:
    """Yield the single choices in a choice, a slate, a batch, or lists of these."""
    if isinstance(choices, Choice):
        yield choices
    elif is_collection(choices):
        for choice in choices:
            yield from flat(choice)
    else:
        raise ValueError(f"This needs what choose returned, or a list of it; got {choices!r:.60}.")
