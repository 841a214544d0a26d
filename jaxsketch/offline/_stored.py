"""The probabilities with which an agent would have answered a log's requests."""

import copy
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsketch.agent import Agent
from jaxsketch.data._logs.actions import normalised
from jaxsketch.envs.logged import Replay
from jaxsketch.offline._log import AnyLog, LogData, RowFunction

_ROWS_AT_ONCE = 256
_contexts, _arms = jax.jit(Replay.features), jax.jit(jax.vmap(Replay.arms, (None, 0)))


def as_it_stands(agent: Agent, log: AnyLog, data: LogData) -> RowFunction:
    """Return a function from n rows to (n, K) probabilities. A copy answers, and learns nothing."""
    agent, (requests, listed) = copy.copy(agent), _requests(agent, log)
    known = {str(name) for name in agent.actions or ()}
    labels = data.env.labels if known else range(len(data.env.labels))
    # A log's reader trims names and merges their spellings, so the agent may spell one otherwise.
    unmatched = {normalised(name): name for name in sorted(known - set(map(str, labels)))}

    @functools.cache
    def own_name(name: str) -> str:
        return name if name in known else unmatched.get(normalised(name), name)

    def offer(row: int, mask: np.ndarray) -> dict[str, int]:
        """The log's index of each action that the row offered and the agent has, by its name."""
        names = labels if listed is None else listed[row]
        found = {own_name(str(names[index])): index for index in np.flatnonzero(mask).tolist()}
        if known and not (found := {name: found[name] for name in found.keys() & known}):
            raise ValueError(
                f"Row {row} (from 0) offers none of its actions, such as {min(known)!r}."
            )
        return found

    def probabilities(rows: np.ndarray) -> np.ndarray:
        table = np.zeros((len(rows), len(labels)))
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            batch = rows[start : start + _ROWS_AT_ONCE]
            offers = list(map(offer, batch, data.offered(batch)))
            choices = agent.choose(requests(batch), offered=offers)
            for own, indices, choice in zip(table[start:], offers, choices, strict=False):
                found = choice.probabilities
                own[[indices[str(name)] for name in found]] = list(found.values())
        return table

    return probabilities


def _requests(agent: Agent, log: Any) -> tuple[Callable[[np.ndarray], Any], Any]:
    """Return a function from n rows to a batch for `choose`, and any names that each row lists."""
    if isinstance(log, Replay):
        if agent.encoding is not None:
            raise ValueError("It takes raw requests, so the log must come from data.load_log.")
        if log.shared_context and agent.actions:
            return lambda rows: jax.device_get(_contexts(log, rows, np.zeros_like(rows))), None
        return lambda rows: jax.device_get(_arms(log, rows)), None
    if log.requests is None:
        raise ValueError("It needs the raw requests: give load_log keep_requests=True.")
    kept, listed = log.requests(agent.encoding, agent.dim)
    if listed is None and not agent.actions:
        raise ValueError("It needs each action's features, but this log has only contexts.")
    if isinstance(kept, list):
        return lambda rows: [kept[row] for row in rows], listed
    return kept.__getitem__, listed
