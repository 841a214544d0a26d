"""A log's requests as they were made, for an agent that has an encoding of its own."""

import dataclasses
from typing import Any

import numpy as np
from scipy import sparse

from jaxsketch.data._encoding import Encoding
from jaxsketch.data._errors import DataError, count
from jaxsketch.data._hashed import Pairs
from jaxsketch.data._log import Requests
from jaxsketch.data._namespaces import read_request
from jaxsketch.data._raw import Raw
from jaxsketch.data._text_columns import required_numbers


def of_table(table: Raw, written: dict[int, Any], order: Any) -> Requests:
    """Keep a copy of the table, whose columns are then read as each agent's own table was.

    `written` also has the text of the columns that were set aside, which an agent may use.
    """
    aside = table.aside | table.flagged("drop")
    kept = dataclasses.replace(table, numbers=table.numbers.copy(), levels=dict(table.levels))

    def requests(encoding: Encoding | None, dim: int) -> tuple[Any, None]:
        raw = dataclasses.replace(kept, texts=dict(kept.texts), notes=[])
        columns, nominals = [c for c in range(len(raw.names)) if c not in aside], set()
        if encoding is None and len(columns) != dim:
            raise DataError(
                f"The agent takes {count(dim, 'number')}, but the log's context has "
                f"{count(len(columns), 'column')}: {raw.quoted(columns)}."
            )
        if encoding is not None:
            if encoding.table is None:
                raise DataError("The agent takes hashed features, which a table does not hold.")
            columns = [
                raw.find(name, "The agent's request") for name in encoding.table.input_names()
            ]
            nominals = {columns[place] for place in encoding.table.nominals}
        raw.texts |= {column: written[column] for column in columns if column in written}
        if sparse.issparse(raw.numbers) and not {*columns} & {*raw.texts, *raw.levels}:
            return sparse.csr_array(raw.numbers[:, columns])[order], None
        cells = np.empty((len(raw.lines), len(columns)), object if nominals else float)
        for place, column in enumerate(columns):
            if column in nominals:
                cells[:, place] = raw.strings(column)
            else:
                cells[:, place] = required_numbers(raw, column, "the agent")
        return cells[order], None

    return requests


def of_examples(sources: list[Any], lists_actions: bool) -> Requests:
    """Keep each example's text or JSON, and return a function that gives them as requests."""

    def requests(encoding: Encoding | None, dim: int) -> tuple[list[Any], list[Any] | None]:
        if encoding is not None and encoding.table is not None:
            raise DataError(
                "The agent takes a table's rows, which Vowpal Wabbit's formats do not hold."
            )
        names = [list(read_request(own).actions) for own in sources] if lists_actions else None
        if encoding is None:
            return [_as_arms(source, dim) for source in sources], names
        if encoding.actions and isinstance(sources[0], dict):  # The agent has its own actions.
            return [{key: own[key] for key in own if key != "_multi"} for own in sources], names
        return sources, names

    return requests


def _as_arms(source: Any, dim: int) -> dict[Any, sparse.csr_array]:
    """Undo `Agent.records`, which calls an arm's or a context's features x1, x2 and so on."""
    shared, actions, _ = read_request(source)
    return {name: _as_row([*shared, *own], dim) for name, own in actions.items()}


def _as_row(pairs: Pairs, dim: int) -> sparse.csr_array:
    pairs = [pair for pair in pairs if not pair[0].startswith("action=")]
    for name, _ in pairs:
        if not (name[:1] == "x" and name[1:].isdecimal() and 1 <= int(name[1:]) <= dim):
            raise DataError(f"The agent takes the numbers x1 to x{dim}, but the log has {name!r}.")
    columns = [int(name[1:]) - 1 for name, _ in pairs]
    return sparse.csr_array(([x for _, x in pairs], columns, [0, len(pairs)]), (1, dim), float)
