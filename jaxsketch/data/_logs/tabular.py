"""Build a `Log` from a table that has a row for each decision."""

import dataclasses
import re
from fractions import Fraction
from typing import Any

import numpy as np

from jaxsketch.data import _screening
from jaxsketch.data._encoding import Encoding
from jaxsketch.data._errors import DataError, count, fold, quote, quoted
from jaxsketch.data._ids import drop_index
from jaxsketch.data._load import assemble
from jaxsketch.data._log import Log
from jaxsketch.data._logs import requests
from jaxsketch.data._logs.actions import read_actions
from jaxsketch.data._logs.late_rewards import LateRewards, id_column
from jaxsketch.data._numbers import MISSING, as_float
from jaxsketch.data._raw import Raw
from jaxsketch.data._table import Items
from jaxsketch.data._text_columns import complete_numbers
from jaxsketch.data._times import read_ranks

_OPEN_BANDIT = {
    "action": "item_id",
    "reward": "click",
    "propensity": "propensity_score",
    "timestamp": "timestamp",
}
# The columns that `Agent.records` writes.
_RECORDS = ("action", "reward", "propensity", "offered", "timestamp", "id")
_NEEDED = {"action": "COLUMN", "reward": "COLUMN (or --cost)", "propensity": "COLUMN|NUMBER"}
_NOT_A_PROBABILITY = "{} is not a probability: above 0, and at most 1"
_NAMED_USER = re.compile(rf"(u|{_screening.PERSON})[ _-]?[0-9]+", re.IGNORECASE)
_USERS = re.compile(rf"{_screening.PERSON}([ _-]?name)?|login|e-?mail", re.IGNORECASE)
_ANONYMOUS = (*MISSING, "none", "unknown", "guest", "anonymous", "-1")
_FEWEST_USERS = 20  # Fewer values in a column called "customer" may be types of customer.


def read(
    raw: Raw,
    roles: dict[str, Any],
    items: Items | None,
    dim: int | None,
    late: LateRewards | None,
    keep_requests: bool,
) -> Log:
    """Build the log. `roles` holds those keywords of `load_log` that were given a column."""
    roles = (usual := _usual_roles(raw)) | roles
    has, has_costs = {*roles}, late.are_costs if late else "cost" in roles
    if late or has_costs:
        has.add("reward")
        roles.pop("reward", None)
    if lacking := [f"--{role} {what}" for role, what in _NEEDED.items() if role not in has]:
        hint = " --rewards FILE joins rewards by id." * ("reward" not in has)
        raise DataError(f"A table needs {', '.join(lacking)}. There are {quoted(raw.names)}.{hint}")
    if late:
        roles["id"] = id_column(raw, roles.get("id")) + 1
    if constant := _constant_propensity(raw, roles["propensity"]):
        del roles["propensity"]
    columns, lists = _find_columns(raw, roles)

    if late:
        values = late.join(raw, columns["id"], columns.get("timestamp"))
        raw.keep_rows(~np.isnan(values))
        values = values[~np.isnan(values)]
    order = _order(raw, columns["timestamp"]) if "timestamp" in columns else slice(None)
    names, actions, offered, items = read_actions(raw, columns["action"], lists, items)
    written, user = raw.texts, columns.pop("user", None)
    raw.set_aside({*lists, *(columns[r] for r in ("id", "timestamp", "action") if r in columns)})
    raw.set_aside(raw.matching("user-item_affinity_.*") if usual is _OPEN_BANDIT else ())
    raw.aside.update(columns.values())
    if late:  # As features, the log's own rewards would leak the joined ones.
        stale = {c for c, name in enumerate(raw.names) if fold(name) in late.names} - raw.aside
        raw.set_aside(stale, "Left out the log's own {}, for the joined rewards.")
    else:
        values = complete_numbers(raw, columns["cost" if has_costs else "reward"])
    if constant:
        propensities = np.full(len(actions), constant)
    else:
        propensities = complete_numbers(raw, columns["propensity"])
        wrong = (propensities <= 0) | (propensities > 1)
        problem = f"{_NOT_A_PROBABILITY} ({count(int(wrong.sum()), 'such row')})."
        raw.refuse(wrong, columns["propensity"], problem, propensities)
    drop_index(raw, unless={user, *raw.flagged("feature")})
    users = _take_users(raw, user)

    raw_requests = requests.of_table(raw, written, order) if keep_requests else None
    del written  # The text of the ids takes much memory.
    table = assemble(raw)
    assert table.encoder is not None
    inputs = table.encoder.input_names()
    notes = [*table.notes, f"The context is made of {quoted(inputs)}."] if inputs else table.notes
    encoding = Encoding.from_table(table, names, items, dim)
    if items is not None:
        notes = [*notes, f"The actions' features are from {items}.", *items.notes]
        unplayed = np.setdiff1d(np.arange(len(names)), actions).tolist()
        encoding = dataclasses.replace(encoding, unplayed=tuple(names[k] for k in unplayed))
    return Log(
        name=raw.name,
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


def _usual_roles(raw: Raw) -> dict[str, str]:
    """The roles in an agent's records, or in the Open Bandit Dataset (Saito et al., 2021)."""
    if {*_RECORDS} <= {*raw.names, "reward"}:
        return {role: role for role in _RECORDS if role in raw.names}
    if not {*_OPEN_BANDIT.values(), "position", "user_feature_0"} <= {*raw.names}:
        return {}
    raw.options.categorical = (*raw.options.categorical, "position")
    raw.notes.append(
        "Read as the Open Bandit Dataset, without its user-item affinities. A row is one slot of a"
        " page: its position is part of the context, and its propensity is the item's in that slot."
    )
    return _OPEN_BANDIT


def _constant_propensity(raw: Raw, propensity: Any) -> float | None:
    """The propensity, if it is a number such as 0.25, 1/4 or 25%, and not a column."""
    text = str(propensity).strip()
    is_name = isinstance(propensity, str) and text in raw.names
    if is_name or (text.isdecimal() and int(text) > 1):
        return None
    try:
        number = Fraction(text.removesuffix("%").strip().replace(",", "."))
        value = float(number) / (100 if "%" in text else 1)
    except (ValueError, ArithmeticError):
        if not isinstance(propensity, float):
            return None
        value = propensity
    if not 0 < value <= 1:
        raise DataError(f"--propensity {_NOT_A_PROBABILITY.format(text)}.")
    raw.notes.append(f"Every row has the propensity {value:.6g}.")
    return value


def _find_columns(raw: Raw, roles: dict[str, Any]) -> tuple[dict[str, int], list[int]]:
    """Return each role's column, and the columns that list the actions on offer."""
    found: dict[str, int] = {}
    lists = []
    if "offered" in roles and roles["offered"] not in raw.names:
        # The Parquet reader expands lists of equal length into columns.
        lists = raw.matching(re.escape(str(roles["offered"])) + r"\[[0-9]+\]")
    for role, column in (roles | {"offered": lists[0] + 1} if lists else roles).items():
        place = raw.find(column, f"--{role}")
        if other := next((other for other in found if found[other] == place), None):
            raise DataError(f"--{other} and --{role} both name {quote(raw.names[place])}.")
        found[role] = place
    shown = ", ".join(f"{role} {quote(raw.names[column])}" for role, column in found.items())
    raw.notes.append(f"Columns: {shown}.")
    return found, lists or [found[role] for role in found if role == "offered"]


def _order(raw: Raw, column: int) -> np.ndarray | slice:
    times = read_ranks(raw, column)
    if times is None or (np.diff(times) >= 0).all():
        return slice(None)
    raw.notes.append(f"Put the rows in the order of {quote(raw.names[column])}.")
    return np.argsort(times, kind="stable")


def _take_users(raw: Raw, given: int | None) -> np.ndarray | None:
    """Number each row's user. A row with no id, or with a very common id 0, is a separate user."""
    column = given
    if column is None:
        column = next((c for c in range(len(raw.names)) if _holds_users(raw, c)), None)
    if column is None:
        return None
    ids, codes = raw.distinct(column)
    counts, markers = np.bincount(codes), {*_ANONYMOUS, *map(fold, raw.options.missing)}
    is_anonymous = np.array([fold(id_) in markers for id_ in ids])
    is_anonymous |= (np.array(ids, object) == "0") & (counts > 10 * np.median(counts))
    is_feature = column in raw.flagged("feature") | raw.flagged("categorical")
    raw.set_aside(() if is_feature else {column})
    raw.notes.append(_screening.user_note(quote(raw.names[column]), is_feature))
    return np.where(is_anonymous[codes], len(ids) + np.arange(len(codes)), codes)


def _holds_users(raw: Raw, column: int) -> bool:
    name, text = raw.names[column], raw.texts.get(column)
    if column in raw.aside:
        return False
    if re.fullmatch(_screening.USER_ID, name, re.IGNORECASE):
        return True
    are_named = text is not None and all(map(_NAMED_USER.fullmatch, text[:50].to_pylist()))
    ids = raw.distinct(column)[0] if are_named or _USERS.fullmatch(name) else []
    return len(ids) >= _FEWEST_USERS and not any(as_float(id_) % 1 > 0 for id_ in ids)
