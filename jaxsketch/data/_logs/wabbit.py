"""Build a `Log` from Vowpal Wabbit's examples, whose features are hashed in batches."""

import array
import collections
import dataclasses
import functools
import itertools
import re
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jaxsketch.data import _limits, _screening
from jaxsketch.data._encoding import Encoding
from jaxsketch.data._errors import DataError, count, quote, quoted
from jaxsketch.data._hashed import DEFAULT_DIM, hashed
from jaxsketch.data._log import Log
from jaxsketch.data._logs import dsjson, requests
from jaxsketch.data._logs.examples import ABSENT, Example, Reader, cb, cb_adf
from jaxsketch.data._logs.late_rewards import LateRewards
from jaxsketch.data._options import LOG_FORMATS, Options
from jaxsketch.data._readers import sources
from jaxsketch.data._units import Units

_BATCH = 2**9  # The most examples that are held as Python objects at once.
_NAMED_ROWS = 2**13  # The names of the features are collected from this many examples.
_USER_ID = re.compile(rf"((?:.*=)?{_screening.USER_ID})(=.*)?", re.IGNORECASE)
_TABLE_FLAGS = ("separator", "decimal", "header", "skip_rows", "sheet", "categorical", "missing")


def read(
    file: sources.File,
    roles: dict[str, Any],
    dim: int | None,
    options: Options,
    late: LateRewards | None,
    keep_requests: bool,
) -> Log:
    """Build the log. Of the `roles` of a table's columns, only "user" applies."""
    what = f"Vowpal Wabbit's {LOG_FORMATS[file.format]}"
    unused = [role for role in roles if role not in ("user", "id")]
    unused += [name for name in _TABLE_FLAGS if getattr(options, name) not in (None, ())]
    unused += [f"scale {options.scale}"] if options.scale in ("unit", "longest") else []
    unused += ["rewards"] if late and file.format != "dsjson" else []
    if unused:
        raise DataError(f"--{unused[0].replace('_', '-')} does not apply to {what}.")
    dropped, kept = list(map(str, options.drop)), list(map(str, options.feature))
    notes = [f"Read as {what}. A reward is the negative of a cost."]
    for name in dropped:
        is_seen = all(part in file.contents[: 2**18] for part in name.split("="))
        doubt = "." if is_seen else ", which the first lines do not have. Is it misspelt?"
        notes.append(f"Dropped {quote(name)}{doubt}")

    costs = _late_costs(file.contents, late, notes) if late else {}
    from_json = functools.partial(dsjson.example, late_costs=costs)
    parsers: dict[str, Any] = {"cb": cb, "cb_adf": cb_adf, "dsjson": from_json}
    reader = Reader(file.contents)
    examples = reader.parse(parsers[file.format], blocks=file.format == "cb_adf")
    if (first := next(examples, None)) is None:
        hint = " --rewards FILE joins rewards by EventId." * (file.format == "dsjson")
        raise DataError(f"No example in {what} has a cost and its probability.{hint}")
    usual = (match[1] for name, _ in first.shared if (match := _USER_ID.fullmatch(name)))
    user = str(roles.get("user", "")) or next(usual, "")
    dropped += [user] if user and user not in kept else []
    encoding = Encoding.hashing((), DEFAULT_DIM if dim is None else dim, dropped)

    log = _collect(itertools.chain([first], examples), reader, encoding, user, keep_requests)
    for why, lines in reader.skipped.items():
        entries = count(len(lines), "entry", "entries")
        notes.append(f"Left out {entries} {why} (first at line {lines[0]}).")
    if user:
        notes.append(_screening.user_note(quote(user), user in kept))
    if log.weights is not None:
        notes.append("Each row has the weight 1 / (1 - pdrop).")
    encoding = log.encoding if options.scale == "none" else _scale(log, kept, notes)
    return dataclasses.replace(log, name=file.name, encoding=encoding, notes=tuple(notes))


def _late_costs(text: str, late: LateRewards, notes: list[str]) -> dict[int, float]:
    """Join rewards by EventId. Return each decision's cost by its line, or NaN if it is recent."""
    table = pd.DataFrame(Reader(text).parse(dsjson.identity), columns=["n", "EventId", "Timestamp"])
    if table.empty:
        return {}
    raw = sources.read(table, Options.with_ids({}))
    raw.lines, raw.unit, raw.notes = table["n"].to_numpy(), "line", notes
    values = late.join(raw, 1, 2 if any(table["Timestamp"]) else None)
    return dict(zip(table["n"], values if late.are_costs else -values, strict=True))


def _collect(
    examples: Iterator[Example], reader: Reader, encoding: Encoding, user: str, keep_requests: bool
) -> Log:
    numbers, listed, users = array.array("d"), array.array("i"), array.array("i")
    user_codes: dict[Hashable, int] = collections.defaultdict(itertools.count().__next__)
    names: set[str] = set()
    contexts, items, kept, entries = [], [], [], 0
    while batch := list(itertools.islice(examples, _BATCH)):
        for example in batch:
            if len(numbers) < 5 * _NAMED_ROWS:
                names.update(name for name, _ in example.shared)
            numbers.extend((*example.label, example.weight, len(example.listed)))
            listed.extend(example.listed)
            if user:  # An example that lacks the feature is its own user.
                own = tuple(p for p in example.shared if f"{p[0]}=".startswith(f"{user}="))
                users.append(user_codes[own or len(users)])
            if keep_requests:
                kept.append(example.source)
        contexts.append(encoding.hash(example.shared for example in batch))
        items.append(encoding.hash(reader.items))
        reader.items.clear()
        entries += max(contexts[-1].size, items[-1].size)
        _limits.check_cells(entries)
    if user and all(isinstance(key, int) for key in user_codes):
        raise DataError(f"--user: no example has the feature {quote(user)}.")

    actions, costs, propensities, weights, sizes = np.reshape(numbers, (-1, 5)).T
    actions, sizes, candidates = actions.astype(np.int32), sizes.astype(int), None
    if reader.names:
        encoding, places, offered = _named_actions(reader, encoding, sizes, listed)
        actions = places[actions]
    else:
        candidates = _candidates(sizes, listed)
        offered, candidates = candidates != ABSENT, candidates.clip(min=0)
    return Log(
        name="",
        encoding=encoding,
        contexts=sparse.vstack(contexts, format="csr"),
        actions=actions,
        rewards=0 - costs,
        propensities=propensities.copy(),
        offered=None if offered.all() else offered,
        items=encoding.items if reader.names else sparse.vstack(items, format="csr"),
        candidates=candidates,
        costs=True,
        users=np.array(users) if user else None,
        weights=weights.copy() if np.ptp(weights) > 0 else None,
        column_names=_columns(sorted(names), encoding.dim),
        fault=reader.fault,
        requests=requests.of_examples(kept, not reader.names) if keep_requests else None,
    )


def _named_actions(
    reader: Reader, encoding: Encoding, sizes: np.ndarray, listed: Any
) -> tuple[Encoding, np.ndarray, np.ndarray]:
    """Sort a --cb log's actions. Return their encoding, each code's place, and the offers."""
    names = sorted(reader.names, key=lambda name: (isinstance(name, str), name))
    if len(names) < 2:
        raise DataError(f"A log needs two actions or more, but every one is {names[0]!r}.")
    places = np.argsort([reader.names[name] for name in names]).astype(np.int32)
    offered = (sizes == 0)[:, None]
    if sizes.any():
        _limits.check_cells(len(sizes) * len(names) // 8)
        offered = np.repeat(offered, len(names), axis=1)
        offered[np.repeat(np.arange(len(sizes)), sizes), places[listed]] = True
    return Encoding.hashing(names, encoding.dim, encoding.ignored), places, offered


def _candidates(sizes: np.ndarray, listed: Any) -> np.ndarray:
    """Put the actions that each example lists in a row of a matrix."""
    if sizes.max() < 2:
        raise DataError("No example has two actions. If each line is one, give --format cb.")
    _limits.check_cells(len(sizes) * int(sizes.max()))
    candidates = np.full((len(sizes), sizes.max()), ABSENT, np.int32)
    candidates[np.arange(sizes.max()) < sizes[:, None]] = listed
    return candidates


def _columns(names: list[str], dim: int) -> dict[int, str]:
    columns = hashed(([(name, 1.0)] for name in names), dim).indices
    return dict(zip(columns.tolist(), names, strict=True))


def _scale(log: Log, kept: list[str], notes: list[str]) -> Encoding:
    """Scale the log's features in place, and return the encoding that does so to requests."""
    unclipped = _columns(kept, log.encoding.dim)
    units = [Units.of(log.contexts, log.column_names, unclipped)]
    if log.candidates is not None:
        units.append(Units.of(log.items, {}, unclipped))
    for own, table in zip(units, (log.contexts, log.items), strict=False):
        own.apply(table)
    if total := sum(len(own.columns) for own in units):
        notes.append(
            f"Brought {count(total, 'feature')} to about ±1, and clipped outliers;"
            " --scale none turns this off."
        )
    if clocks := units[0].columns[np.isinf(units[0].scales[:-1, -1])].tolist():
        notes.append(_screening.counter_note(quoted([log.column_names[c] for c in clocks])))
    return dataclasses.replace(log.encoding, units=tuple(units))
