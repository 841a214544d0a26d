"""Build a `Log` from a table that has a row for each decision."""

import dataclasses
import functools
import re
from collections.abc import Iterable
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsketch.data import _assemble, _numbers, _screening
from jaxsketch.data._encoding import Encoding
from jaxsketch.data._errors import DataError, count, fold, quote, quoted
from jaxsketch.data._ids import read_ids, row_numbers
from jaxsketch.data._log import Log
from jaxsketch.data._logs import requests
from jaxsketch.data._logs.actions import read_actions
from jaxsketch.data._logs.late_rewards import LateRewards, id_column
from jaxsketch.data._options import Column, Options
from jaxsketch.data._raw import Raw
from jaxsketch.data._table import Items
from jaxsketch.data._text_columns import complete_numbers
from jaxsketch.data._times import read_seconds, read_times

_OPEN_BANDIT = {"action": "item_id", "reward": "click", "propensity": "propensity_score"}
_RECORDS = ("id", "timestamp", "action", "propensity", "offered")  # As `Agent.records` has them.
_NAMED_USER = re.compile(rf"(u|{_screening.PERSON})[ _-]?[0-9]+", re.IGNORECASE)
_USERS = re.compile(rf"{_screening.PERSON}([ _-]?name)?|login|e-?mail", re.IGNORECASE)
_ANONYMOUS = (*_numbers.MISSING, "none", "unknown", "guest", "anonymous", "-1")
_FEWEST_USERS = 20  # Fewer values in a column called "customer" may be types of customer.


class Roles(NamedTuple):
    """The keywords of `load_log` that name a table's columns."""

    action: Column | None
    reward: Column | None
    cost: Column | None
    propensity: Column | float | None
    offered: Column | None
    timestamp: Column | None
    user: Column | None
    id: Column | None


def assemble(
    name: str,
    raw: Raw,
    roles: Roles,
    items: Items | None,
    dim: int | None,
    options: Options,
    late: LateRewards | None,
    keep_requests: bool,
) -> Log:
    raw.require_rows()
    unused: set[int] = set()
    if {*_OPEN_BANDIT.values(), "position", "timestamp", "user_feature_0"} <= set(raw.names):
        roles, unused = _open_bandit(raw, roles, options)
    if {*_RECORDS} <= set(raw.names):
        has_reward = "reward" in raw.names and roles.cost is None and late is None
        usual = (*_RECORDS, *["reward"] * has_reward)
        roles = roles._replace(**{role: role for role in usual if getattr(roles, role) is None})
    if late is not None:
        roles = roles._replace(id=id_column(raw, roles.id) + 1, reward=None)
    constant = _constant_propensity(raw, roles.propensity)
    listed = _list_columns(raw, roles.offered)
    columns = _role_columns(
        raw, roles, skip={"propensity": constant, "offered": listed}, is_late=late is not None
    )
    if late is not None:
        values, has_costs = _joined(raw, columns, late), late.are_costs
        unused |= _stale_rewards(raw, late, columns.values())
    if "id" in columns:  # Its text must not decide the decimal mark.
        raw.texts.pop(columns["id"], None)
    order = _order(raw, columns["timestamp"]) if "timestamp" in columns else slice(None)

    lists = listed or ([columns["offered"]] if "offered" in columns else [])
    names, ids, actions, offered = read_actions(raw, columns["action"], lists, items, options)
    if late is None:
        has_costs = "cost" in columns
        values = complete_numbers(raw, columns["cost" if has_costs else "reward"], options)
    if constant is None:
        propensities = _propensities(raw, columns["propensity"], options)
    else:
        propensities = np.full(len(actions), constant)
        raw.notes.append(f"Every row has the propensity {constant:.6g}.")

    kept = raw.find_all(options.feature, "--feature")
    unused |= row_numbers(raw, exclude={*columns.values(), *kept})
    user, users = _users(
        raw, columns.pop("user", None), {*columns.values(), *lists, *unused}, options.missing
    )
    if user is not None:
        is_feature = user in kept | raw.find_all(options.categorical, "--categorical")
        unused |= set() if is_feature else {user}
        raw.notes.append(_screening.user_note(quote(raw.names[user]), is_feature))
    for column in unused:  # Their text must not decide the decimal mark, and it takes memory.
        raw.texts.pop(column, None)
    used = {*columns.values(), *lists, *unused}
    raw_requests = requests.of_table(raw, used, order, options) if keep_requests else None
    table = _assemble.assemble(name, raw, options, used)
    assert table.encoder is not None
    inputs = table.encoder.input_names()
    notes = [*table.notes, f"The context is made of {quoted(inputs)}."] if inputs else table.notes
    if items is not None:  # An id such as 7.0 is the action 7.
        name_of = dict(zip(ids, map(str, names), strict=True))
        items = dataclasses.replace(
            items, ids=np.array([name_of[id_] for id_ in items.ids], object)
        )
        notes = [*notes, f"The actions' features are from {items}.", *items.notes]
    encoding = Encoding.from_table(table, names, items, dim)
    if items is not None:
        unplayed = np.setdiff1d(np.arange(len(names)), actions).tolist()
        encoding = dataclasses.replace(encoding, unplayed=tuple(names[k] for k in unplayed))
    return Log(
        name=name,
        encoding=encoding,
        contexts=table.features[order],
        actions=actions[order],
        rewards=(0 - values if has_costs else values)[order],
        propensities=propensities[order],
        offered=None if offered is None else offered[order],
        items=encoding.items,
        costs=has_costs,
        notes=tuple(notes),
        users=None if users is None else users[order],
        column_names=dict(enumerate(np.repeat(inputs, np.diff(table.encoder.starts())).tolist())),
        requests=raw_requests,
    )


def _joined(raw: Raw, columns: dict[str, int], late: LateRewards) -> np.ndarray:
    """Drop the decisions that are too recent to have a reward, and return the others' values."""

    def error(role: str, row: int, problem: str) -> DataError:
        return raw.cell_error(row, columns[role], problem)

    times = None
    if "timestamp" in columns:
        cells = read_ids(dataclasses.replace(raw, texts=dict(raw.texts)), columns["timestamp"])
        times = read_seconds(cells, functools.partial(error, "timestamp"))
    values = late.join(
        read_ids(raw, columns["id"]), times, functools.partial(error, "id"), raw.notes
    )
    raw.keep_rows(~np.isnan(values))
    return values[~np.isnan(values)]


def _stale_rewards(raw: Raw, late: LateRewards, taken: Iterable[int]) -> set[int]:
    """The log's own columns of rewards, which as context would give the late ones away."""
    names = {"reward", "cost", fold(late.column)}
    if found := {c for c, name in enumerate(raw.names) if fold(name) in names} - {*taken}:
        raw.notes.append(f"Left out the log's own {raw.quoted(found)}, for the joined rewards.")
    return found


def _open_bandit(raw: Raw, roles: Roles, options: Options) -> tuple[Roles, set[int]]:
    """The roles in the Open Bandit Dataset (Saito et al., 2021), and the columns to leave out."""
    usual = {**_OPEN_BANDIT, "timestamp": "timestamp"}
    if roles.cost is not None:
        del usual["reward"]
    roles = roles._replace(**{k: v for k, v in usual.items() if getattr(roles, k) is None})
    options.categorical = (*options.categorical, "position")
    raw.notes.append(
        "Read as the Open Bandit Dataset. A row is one slot of a page: its position is part of the"
        " context, and its propensity is that of the item in that slot."
    )
    affinities = {c for c, name in enumerate(raw.names) if name.startswith("user-item_affinity_")}
    if affinities:
        raw.notes.append(f"Left out {count(len(affinities), 'column')} of user-item affinities.")
    return roles, affinities


def _constant_propensity(raw: Raw, propensity: Column | float | None) -> float | None:
    """The propensity, if it is a number such as 0.25, 1/4 or 25%, and not a column."""
    text = str(propensity).strip()
    if propensity is None or (isinstance(propensity, str) and text in raw.names):
        return None
    if text.isdecimal() and int(text) > 1:
        return None  # It is a column's position.
    try:
        number = Fraction(text.removesuffix("%").strip().replace(",", "."))
        value = float(number) / (100 if "%" in text else 1)
    except (ValueError, ArithmeticError):
        if not isinstance(propensity, float):
            return None
        value = propensity
    if not 0 < value <= 1:
        raise DataError(f"--propensity {text} is not a probability: above 0, and at most 1.")
    return value


def _list_columns(raw: Raw, name: Column | None) -> list[int] | None:
    """The columns into which the Parquet reader has expanded lists of equal length."""
    entry = re.compile(re.escape(str(name)) + r"\[[0-9]+\]")
    found = [column for column, own in enumerate(raw.names) if entry.fullmatch(own)]
    return found if found and name is not None and name not in raw.names else None


def _role_columns(raw: Raw, roles: Roles, skip: dict[str, object], is_late: bool) -> dict[str, int]:
    given = {role: column for role, column in roles._asdict().items() if column is not None}
    if "reward" in given and "cost" in given:
        raise DataError("Give --reward or --cost, not both.")
    needed = {"action": "COLUMN", "reward": "COLUMN (or --cost)", "propensity": "COLUMN|NUMBER"}
    has = {"reward" if role == "cost" else role for role in (*given, *["reward"] * is_late)}
    if lacking := [f"--{role} {what}" for role, what in needed.items() if role not in has]:
        late = " --rewards FILE joins rewards by id." * ("reward" not in has)
        raise DataError(f"A table needs {', '.join(lacking)}. There are {quoted(raw.names)}.{late}")
    found: dict[str, int] = {}
    for role, column in given.items():
        if skip.get(role) is None:
            place = raw.find(column, f"--{role}")
            if other := next((other for other in found if found[other] == place), None):
                raise DataError(f"--{other} and --{role} both name {quote(raw.names[place])}.")
            found[role] = place
    shown = ", ".join(f"{role} {quote(raw.names[column])}" for role, column in found.items())
    raw.notes.append(f"Columns: {shown}.")
    return found


def _order(raw: Raw, column: int) -> np.ndarray | slice:
    times = read_times(raw, column, pd.RangeIndex(len(raw.lines)), "must tell when the row was")
    if times is None or (np.diff(times) >= 0).all():
        return slice(None)
    raw.notes.append(f"Put the rows in the order of {quote(raw.names[column])}.")
    return np.argsort(times, kind="stable")


def _users(
    raw: Raw, given: int | None, taken: set[int], missing: Iterable[str]
) -> tuple[int, np.ndarray] | tuple[None, None]:
    """Find the column of users' ids, unless it is given, and number each row's user."""
    others = [column for column in range(len(raw.names)) if column not in taken]
    for column in others if given is None else [given]:
        name, text = raw.names[column], raw.texts.get(column)
        is_sure = given is not None or re.fullmatch(_screening.USER_ID, name, re.IGNORECASE)
        may_be = _USERS.fullmatch(name) or (
            text is not None and all(map(_NAMED_USER.fullmatch, text[:50].to_pylist()))
        )
        if is_sure or may_be:
            ids = read_ids(dataclasses.replace(raw, texts=dict(raw.texts)), column)
            codes, distinct = pd.factorize(ids)
            has_fractions = np.any(pd.to_numeric(distinct, errors="coerce") % 1 > 0)
            if is_sure or (len(distinct) >= _FEWEST_USERS and not has_fractions):
                # Each row with no id is its own user. An unusually common 0 counts as no id.
                counts, markers = np.bincount(codes), {*_ANONYMOUS, *map(fold, missing)}
                is_anonymous = np.array([fold(id_) in markers for id_ in distinct])
                is_anonymous |= (distinct == "0") & (counts > 10 * np.median(counts))
                alone = len(distinct) + np.arange(len(ids))
                return column, np.where(is_anonymous[codes], alone, codes)
    return None, None


def _propensities(raw: Raw, column: int, options: Options) -> np.ndarray:
    values = complete_numbers(raw, column, options)
    if (bad := (values <= 0) | (values > 1)).any():
        row = int(bad.argmax())
        problem = f"{values[row]:g} is not a probability: above 0, and at most 1"
        raise raw.cell_error(row, column, f"{problem} ({count(int(bad.sum()), 'such row')}).")
    return values
