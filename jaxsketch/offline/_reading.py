"""From a log as it was read to the one that policies are judged on."""

import dataclasses
from typing import TYPE_CHECKING, TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxsketch.envs import _rows
from jaxsketch.envs.logged import Replay, replay
from jaxsketch.offline._columns import Columns

if TYPE_CHECKING:
    from jaxsketch.data import Log

AnyLog: TypeAlias = "Replay | Log"


def read(log: AnyLog) -> tuple[Replay, Columns]:
    """The log as an environment, and its columns on the host."""
    replayed = as_replay(log)
    return replayed, Columns.of(replayed, log)


def as_replay(log: AnyLog) -> Replay:
    """Its arms are those that the log's encoding makes, so a state carries over to an agent."""
    if isinstance(log, Replay):
        return log
    from jaxsketch.data import Log

    if not isinstance(log, Log):
        raise ValueError(
            f"log must come from envs.replay or data.load_log, got {type(log).__name__}."
        )
    columns, places = (log.actions, log.rewards, log.propensities), np.arange(log.num_actions)
    plain = replay(log.contexts, *columns, offered=log.offered, labels=places)
    return dataclasses.replace(
        plain,
        labels=log.encoding.actions or plain.labels,
        items=None if log.items is None else _rows.as_rows(log.items),
        candidates=None if log.candidates is None else jnp.asarray(log.candidates),
        hash_dim=log.encoding.hash_dim,
    )
