"""Collect Vowpal Wabbit's examples into a `Log`, hashing their features in batches."""

import array
import collections
import dataclasses
import itertools
import math
import re
from collections.abc import Callable, Collection, Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxsketch.data import _limits, _screening
from jaxsketch.data._encoding import Action, Encoding
from jaxsketch.data._errors import DataError, count, quote, quoted
from jaxsketch.data._hashed import Pairs, hashed
from jaxsketch.data._log import Log
from jaxsketch.data._logs import requests
from jaxsketch.data._units import Units

Lines = Iterable[tuple[int, str]]
ABSENT = -1  # In a list of actions: one that was not on offer.

_ROWS_AT_ONCE = 2**13
_CACHED_ACTIONS = 2**17  # This many distinct actions are parsed only once.
_USER_ID = re.compile(rf"((?:.*=)?{_screening.USER_ID})(=.*)?", re.IGNORECASE)


class Outcome(NamedTuple):
    action: int
    cost: float
    propensity: float


def outcome_of(action: int, cost: Any, propensity: Any) -> Outcome:
    outcome = Outcome(action, as_float(cost), as_float(propensity))
    if not math.isfinite(outcome.cost):
        raise DataError(f"the cost {quote(str(cost))} is not a finite number.")
    if not 0 < outcome.propensity <= 1 + 1e-6:  # Sums in float32 may pass 1.
        raise DataError(f"the probability {quote(str(propensity))} is not above 0 and at most 1.")
    return outcome._replace(propensity=1.0) if outcome.propensity > 1 else outcome


def as_float(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def error_at(number: int, line: str, error: Exception) -> DataError:
    return DataError(f"Line {number}, {quote(line.strip(), 60)}: {error}")


class _HashedRows:
    """A growing matrix, of which only the last few rows are Python objects."""

    def __init__(self, hash: Callable[[list[Pairs]], Any]) -> None:
        self._hash, self._count, self._entries = hash, 0, 0
        self._waiting: list[Pairs] = []
        self._blocks: list[Any] = []
        self.names: list[str] = []  # The names of the features in the first block.

    def add(self, pairs: Pairs) -> int:
        """Append a row, and return its index."""
        self._waiting.append(pairs)
        self._count += 1
        self._entries += len(pairs)
        if len(self._waiting) == _ROWS_AT_ONCE:
            self._flush()
        return self._count - 1

    def matrix(self) -> sparse.csr_array:
        self._flush()
        return sparse.vstack(self._blocks, format="csr")

    def _flush(self) -> None:
        _limits.check_cells(self._entries)
        if not self._blocks:
            self.names = sorted({name for pairs in self._waiting for name, _ in pairs})
        self._blocks.append(self._hash(self._waiting))
        self._waiting = []


class Examples:
    """The examples read so far. `user` names the feature that identifies the user, if known."""

    def __init__(
        self, encoding: Encoding, user: str | None, kept: Collection[str], keep_requests: bool
    ) -> None:
        self.sources: list[Any] | None = [] if keep_requests else None
        self.encoding, self.user, self.kept = encoding, user, kept
        self.contexts, self.items = (
            _HashedRows(lambda rows: self.encoding.hash(rows)) for _ in "ab"
        )
        self.actions, self.sizes, self.listed, self.users = (array.array("i") for _ in range(4))
        self.costs, self.propensities, self.weights = (array.array("d") for _ in range(3))
        self.names: dict[Action, int] = collections.defaultdict(itertools.count().__next__)
        self.left_out: dict[str, tuple[int, int]] = {}
        self.fault = ""
        self._user_codes: dict[Hashable, int] = collections.defaultdict(itertools.count().__next__)
        self._seen: dict[Hashable, int] = {}

    def add(
        self, source: Any, shared: Pairs, outcome: Outcome, listed: list[int], weight: float = 1.0
    ) -> None:
        if self.sources is not None:
            self.sources.append(source)
        if not self.costs:
            self._find_user(shared)
        if self.user:
            own = tuple(pair for pair in shared if f"{pair[0]}=".startswith(f"{self.user}="))
            self.users.append(self._user_codes[own or len(self.costs)])
        self.contexts.add(shared)
        self.actions.append(outcome.action)
        self.costs.append(outcome.cost)
        self.propensities.append(outcome.propensity)
        self.weights.append(weight)
        self.sizes.append(len(listed))
        self.listed.extend(listed)

    def item(self, key: Hashable, parse: Callable[[Any], Pairs], source: Any) -> int:
        """The row in `items` of an action's features."""
        if (row := self._seen.get(key)) is None:
            row = self.items.add(parse(source))
            if len(self._seen) < _CACHED_ACTIONS:
                self._seen[key] = row
        return row

    def skip(self, why: str, number: int) -> None:
        total, first = self.left_out.get(why, (0, number))
        self.left_out[why] = total + 1, first

    def log(self, name: str, notes: list[str], is_scaled: bool) -> Log:
        for why, (total, first) in self.left_out.items():
            notes.append(
                f"Left out {count(total, 'entry', 'entries')} {why} (first at line {first})."
            )
        if self.user:
            if all(isinstance(key, int) for key in self._user_codes):
                raise DataError(f"--user: no example has the feature {quote(self.user)}.")
            notes.append(_screening.user_note(quote(self.user), self.user in self.kept))
        weights = np.array(self.weights)
        if is_sampled := np.ptp(weights) > 0:
            notes.append("Each row has the weight 1 / (1 - pdrop).")
        contexts = self.contexts.matrix()
        log = Log(
            name=name,
            contexts=contexts,
            rewards=0 - np.array(self.costs),
            propensities=np.array(self.propensities),
            costs=True,
            notes=tuple(notes),
            users=np.array(self.users) if self.user else None,
            weights=weights if is_sampled else None,
            column_names=self._columns(self.contexts.names),
            fault=self.fault,
            requests=None
            if self.sources is None
            else requests.of_examples(self.sources, not self.names),
            **(self._named_actions() if self.names else self._listed_actions()),
        )
        if log.offered is not None and log.offered.all():
            log = dataclasses.replace(log, offered=None)
        return self._scaled(log) if is_scaled else log

    def _find_user(self, shared: Pairs) -> None:
        matches = filter(None, (_USER_ID.fullmatch(name) for name, _ in shared))
        self.user = self.user or next((match[1] for match in matches), None)
        if self.user and self.user not in self.kept:
            ignored = (*self.encoding.ignored, self.user)
            self.encoding = dataclasses.replace(self.encoding, ignored=ignored)

    def _columns(self, names: Collection[str]) -> dict[int, str]:
        columns = hashed(([(name, 1.0)] for name in names), self.encoding.dim).indices
        return dict(zip(columns.tolist(), names, strict=True))

    def _named_actions(self) -> dict[str, Any]:
        """The fields of a --cb log, whose actions have names but no features."""
        names = sorted(self.names, key=lambda name: (isinstance(name, str), name))
        if len(names) < 2:
            raise DataError(f"A log needs two actions or more, but every one is {names[0]!r}.")
        encoding = Encoding.hashing(names, self.encoding.dim, self.encoding.ignored)
        places = np.argsort([self.names[name] for name in names]).astype(np.int32)
        sizes, offered = np.array(self.sizes), None
        if sizes.any():
            _limits.check_cells(len(sizes) * len(names) // 8)
            offered = np.repeat((sizes == 0)[:, None], len(names), axis=1)
            offered[np.repeat(np.arange(len(sizes)), sizes), places[self.listed]] = True
        actions = places[self.actions]
        return {
            "encoding": encoding,
            "actions": actions,
            "offered": offered,
            "items": encoding.items,
        }

    def _listed_actions(self) -> dict[str, Any]:
        """The fields of a log in which each example lists its actions with their features."""
        sizes = np.array(self.sizes)
        if sizes.max() < 2:
            raise DataError("No example has two actions. If each line is one, give --format cb.")
        _limits.check_cells(len(sizes) * int(sizes.max()))
        candidates = np.full((len(sizes), sizes.max()), ABSENT, np.int32)
        candidates[np.arange(sizes.max()) < sizes[:, None]] = self.listed
        return {
            "encoding": self.encoding,
            "actions": np.array(self.actions, np.int32),
            "offered": candidates != ABSENT,
            "items": self.items.matrix(),
            "candidates": candidates.clip(min=0),
        }

    def _scaled(self, log: Log) -> Log:
        """Scale the features in place. Vowpal Wabbit needs no scaling, so its logs have none."""
        kept, notes = self._columns(self.kept), list(log.notes)
        units = [Units.of(log.contexts, log.column_names, kept)]
        if log.candidates is not None:
            units.append(Units.of(log.items, {}, kept))
        for own, table in zip(units, (log.contexts, log.items), strict=False):
            own.apply(table)
        if total := sum(len(own.columns) for own in units):
            notes.append(
                f"Brought {count(total, 'feature')} to about ±1, and clipped outliers;"
                " --scale none does not."
            )
        if clocks := units[0].columns[np.isinf(units[0].scales[:-1, -1])].tolist():
            notes.append(_screening.counter_note(quoted([log.column_names[c] for c in clocks])))
        encoding = dataclasses.replace(log.encoding, units=tuple(units))
        return dataclasses.replace(log, encoding=encoding, notes=tuple(notes))
