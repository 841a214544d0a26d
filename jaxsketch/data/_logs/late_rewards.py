"""Join a table of rewards to a log's decisions, by their ids."""

import collections
import math
import re

import numpy as np
import pandas as pd

from jaxsketch.data._errors import DataError, count, fold, quote, quoted
from jaxsketch.data._ids import USUAL_NAMES, drop_index
from jaxsketch.data._logs.actions import normalised
from jaxsketch.data._options import Column
from jaxsketch.data._raw import Raw, default_name
from jaxsketch.data._text_columns import required_numbers
from jaxsketch.data._times import read_seconds

_SCIENTIFIC = re.compile(r"[0-9]([.,][0-9]+)?e\+[0-9]+", re.IGNORECASE)
_ON_TIME = 0.99  # By default, the wait is this quantile of the rewards' delays.
_SIGNIFICANT = 4.0  # The standard errors by which the latest decisions must lack rewards.


def id_column(raw: Raw, given: Column | None) -> int:
    """The column that `--id` names, or else the only one with a usual name."""
    if given is not None:
        return raw.find(given, "--id")
    if len(found := raw.matching("((choice|decision|event|request)[ _-]?)?id")) != 1:
        raise DataError(f"Name the column of the decisions' ids with --id: {quoted(raw.names)}.")
    return found[0]


class LateRewards:
    """The rewards that came, one for each id, and the settings for decisions that have none.

    Attributes:
        values: The rewards or the costs, indexed by id. A cost is not negated.
        times: When each came, in seconds, if that is known.
        names: The names that a column of the same rewards could have in the log.
    """

    def __init__(
        self,
        raw: Raw,
        id: Column | None,
        reward: Column | None,
        cost: Column | None,
        no_reward: float | None,
        wait: float | None,
    ) -> None:
        if no_reward is not None and not math.isfinite(no_reward):
            raise DataError(f"--no-reward must be a finite number, not {no_reward}.")
        if wait is not None and not 0 <= wait < math.inf:
            raise DataError(f"--wait must be a number of seconds from 0, not {wait}.")
        if raw.names == [default_name(0), default_name(1)]:
            key = 0
        else:
            key = id_column(raw, id if fold(str(id)) in map(fold, raw.names) else None)
        ids, clocks = _ids(raw, key), raw.matching(USUAL_NAMES["timestamp"])[:1]
        raw.aside.update([key, *clocks])
        column = _value_column(raw, cost if reward is None else reward)
        values = required_numbers(raw.only(column), column, "a reward", fractions=True)
        table = pd.DataFrame({"id": ids, "value": values}).dropna()
        if table.empty:
            raise DataError(f"Every value in {quote(raw.names[column])} is missing.")
        if (differs := table["value"] != table.groupby("id")["value"].transform("first")).any():
            row = int(differs.idxmax())
            other = raw.place(int((table["id"] == ids[row]).idxmax()))
            problem = f"{quote(ids[row])} has another value in {other}. Keep one, or add them up."
            raise raw.cell_error(row, column, problem)
        if clocks:
            table["time"] = read_seconds(raw, clocks[0], table.index)
        first = table.groupby("id").min()
        self.values, self.times, self._rows = first["value"], first.get("time"), len(ids)
        self.names = {"reward", "cost", name := fold(raw.names[column])}
        self.are_costs = cost is not None or (reward is None and name == "cost")
        self.no_reward, self.wait = no_reward, wait

    def join(self, log: Raw, key: int, clock: int | None) -> np.ndarray:
        """Return each decision's value, or NaN if it is too recent, and add to the log's notes."""
        times = None if clock is None else read_seconds(log, clock)
        ids, notes = _ids(log, key), log.notes
        problem = "the id {} comes twice. Log each decision once."
        log.refuse(pd.Index(ids).duplicated(), key, problem, ids)
        places = _places(ids, self.values.index)
        has_reward, values = places >= 0, self.values.to_numpy()[places]
        if not has_reward.any():
            raise DataError(
                f"No reward has the id of a decision. They are like {quote(self.values.index[0])}, "
                f"and the log's are like {quote(ids[0])}."
            )
        notes.append(f"Joined {count(int(has_reward.sum()), 'reward')} by id.")
        if repeats := self._rows - len(self.values):
            notes.append(f"Left out {count(repeats, 'blank or repeated reward')}.")
        if unknown := len(self.values) - int(has_reward.sum()):
            notes.append(f"Left out {count(unknown, 'reward')} whose id is not in the log.")
        if has_reward.all():
            return values
        is_recent, why = self._are_recent(places, times)
        if is_recent.all():
            raise DataError(f"Every decision is too recent to have a reward: {why}.")
        if is_recent.any():
            recent = count(int(is_recent.sum()), "decision")
            notes.append(f"Left out {recent} as too recent: {why}. --wait sets how long to allow.")
        if len(lacking := ids[~has_reward & ~is_recent]):
            what = f"No reward came for {count(len(lacking), 'decision')}"
            if self.no_reward is None:
                remedy = "Say what that is worth, as in --no-reward 0."
                raise DataError(f"{what}, such as {quote(lacking[0])}. {remedy}")
            notes.append(f"{what}, which count as {self.no_reward:g}.")
        return np.where(is_recent, np.nan, np.where(has_reward, values, self.no_reward or 0))

    def _are_recent(self, places: np.ndarray, times: np.ndarray | None) -> tuple[np.ndarray, str]:
        """Return a mask of the decisions whose rewards may still come, and the reason in words.

        It holds all decisions after a cutoff, since keeping the rewarded ones would cause bias.
        """
        has_reward, wait = places >= 0, self.wait
        if times is None and wait is not None:
            raise DataError("--wait needs the decisions' times, from --timestamp COLUMN.")
        if times is None or (self.times is None and wait is None):
            order = np.arange(len(places)) if times is None else np.argsort(times, kind="stable")
            is_recent = np.zeros(len(places), bool)
            is_recent[order[::-1][: _count_pending(has_reward[order[::-1]])]] = True
            return is_recent, "the share that has a reward falls at the end of the log"
        end = times.max() if self.times is None else self.times.max()
        if self.times is not None:
            delays = (self.times.to_numpy()[places] - times)[has_reward]
            if np.median(delays) < -1:
                raise DataError("Most rewards are dated before their decisions. Use one time zone.")
            wait = max(float(np.quantile(delays, _ON_TIME)), 0) if wait is None else wait
        last = "decision" if self.times is None else "reward"
        return times > end - wait, f"they are from after {wait:,.6g} s before the last {last}"


def _value_column(raw: Raw, given: Column | None) -> int:
    if given is not None:
        return raw.find(given, "--reward or --cost")
    drop_index(raw, unless=())
    others = [column for column in range(len(raw.names)) if column not in raw.aside]
    found = [column for column in others if fold(raw.names[column]) in ("reward", "cost")] or others
    if len(found) != 1:
        raise DataError(f"Name the rewards' column with --reward or --cost: {quoted(raw.names)}.")
    return found[0]


def _ids(raw: Raw, column: int) -> np.ndarray:
    ids = raw.strings(column)
    raw.refuse(ids == "", column, "the id is missing.")
    return ids


def _places(ids: np.ndarray, rewarded: pd.Index) -> np.ndarray:
    """Find each decision's place among the rewards, or -1. 7 matches 7.0, and A matches a."""
    places = rewarded.get_indexer(ids)
    if not len(unknown := np.setdiff1d(np.arange(len(rewarded)), places)):
        return places
    spelt, waiting = collections.defaultdict(list), np.flatnonzero(places < 0)
    for row in waiting:
        spelt[normalised(ids[row])].append(row)
    for place in unknown:
        if len(rows := spelt.get(normalised(rewarded[place]), [])) == 1:
            places[rows.pop()] = place
    _refuse_damaged(rewarded[np.setdiff1d(unknown, places)], ids[places < 0])
    return places


def _refuse_damaged(unknown: pd.Index, waiting: np.ndarray) -> None:
    """Refuse ids of which a spreadsheet has dropped leading zeros, or digits after the 15th."""
    damaged = {_spreadsheet_form(id_): id_ for id_ in waiting if id_.isdecimal()}
    for id_ in unknown:
        own = damaged.get(_spreadsheet_form(id_)) if id_[-1] == "0" or len(id_) <= 15 else None
        if own or (damaged and _SCIENTIFIC.fullmatch(id_)):
            raise DataError(
                f"The reward of {quote(id_)} may be that of a decision such as "
                f"{quote(own or next(iter(damaged.values())))}. If a spreadsheet took the ids for "
                "numbers, save them again as text."
            )


def _spreadsheet_form(id_: str) -> str:
    digits = id_.removesuffix(".0").lstrip("0")
    return digits[:15].ljust(len(digits), "0")


def _count_pending(has_reward: np.ndarray) -> int:
    """Count the decisions that still await rewards, given which have one, newest first."""
    rate, total = has_reward.mean(), len(has_reward)
    lacking, sizes = np.cumsum(rate - has_reward)[:-1], np.arange(1, total)
    errors = np.sqrt(rate * (1 - rate) * sizes * (1 - sizes / total))
    is_sure = (lacking > _SIGNIFICANT * errors).any()
    return max(int(has_reward.argmax()), int(lacking.argmax()) + 1 if is_sure else 0)
