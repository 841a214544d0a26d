"""The `Log` that `load_log` returns."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from jaxsketch.data._encoding import Encoding
from jaxsketch.data._errors import count
from jaxsketch.data._scaling import Rows

Requests: TypeAlias = Callable[[Encoding | None, int], tuple[Any, Any]]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Log:
    """Past decisions, one per row. Arms are made on demand, since they may not all fit in memory.

    Attributes:
        name: The source's name, without folders or extensions.
        encoding: Turns a new request into arms like the log's, and has the actions' names.
        contexts: (T, p), dense or sparse: each row's context.
        actions: (T,): the index of the logged action among the row's K actions.
        rewards: (T,). A cost is a negative reward.
        propensities: (T,): the probability that the logger gave to the action that it took.
        offered: (T, K) of bool: the actions that could be taken. None if every action always could.
        items: The actions' features, which are crossed with the context. None if there are none.
        candidates: (T, K): each action's row in `items`, where rows list actions of their own.
        costs: Whether the source holds costs, which were negated to give the rewards.
        notes: Sentences on what was read, and on what was left out.
        users: (T,): a number for each row's user. None if the rows are independent.
        weights: (T,): the decisions that each row stands for, where only a sample was logged.
            None if all rows count alike.
        column_names: For each column of `contexts`, the name of its source, if that is known.
        fault: Why the log cannot support a verdict. Empty if reading it found no such cause.
        requests: Given an agent's encoding and `dim`, it returns the rows as that agent's requests,
            and any names of actions that each row lists. None unless `load_log` kept them.

    Examples:
        >>> import pandas as pd
        >>> rows = pd.DataFrame({"age": [20, 40], "shown": ["hat", "cap"], "click": [0, 1]})
        >>> js.data.load_log(rows, action="shown", reward="click", propensity=0.5)
        <Log DataFrame: 2 rows, 2 actions, arms of 2 features>
    """

    name: str
    encoding: Encoding
    contexts: Rows
    actions: np.ndarray
    rewards: np.ndarray
    propensities: np.ndarray
    offered: np.ndarray | None = None
    items: Rows | None = None
    candidates: np.ndarray | None = None
    costs: bool = False
    notes: tuple[str, ...] = ()
    users: np.ndarray | None = None
    weights: np.ndarray | None = None
    column_names: Mapping[int, str] = dataclasses.field(default_factory=dict)
    fault: str = ""
    requests: Requests | None = None

    def __len__(self) -> int:
        return len(self.actions)

    def __repr__(self) -> str:
        return f"<Log {self}>"

    def __str__(self) -> str:
        most = "up to " * (self.offered is not None)
        kind = "hashed feature" if self.encoding.hash_dim else "feature"
        return (
            f"{self.name}: {count(len(self), 'row')}, {most}{count(self.num_actions, 'action')}, "
            f"arms of {count(self.encoding.dim, kind)}"
        )

    @property
    def num_actions(self) -> int:
        """K, the largest number of actions in a row."""
        return len(self.encoding.actions) if self.candidates is None else self.candidates.shape[1]

    def describe(self) -> str:
        """Say what was read, and what was done to it."""
        return "\n  ".join([f"{self}.", *self.notes])

    def arms(self, rows: np.ndarray | slice, actions: np.ndarray | None = None) -> Rows:
        """Return the arm of one action per row, (n, d). The default is the logged action."""
        rows = np.arange(*rows.indices(len(self))) if isinstance(rows, slice) else np.asarray(rows)
        codes = self.actions[rows] if actions is None else np.asarray(actions)
        if self.candidates is not None:
            codes = self.candidates[rows, codes]
        return self.encoding.join(self.contexts[rows], self.items, codes)
