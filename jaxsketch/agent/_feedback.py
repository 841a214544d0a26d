"""Checks what `learn` and `fit` are given, and converts it to batches of feedback."""

import functools
from collections.abc import Callable, Iterator, Sized
from typing import Any

import jax
import numpy as np

from jaxsketch._core._transforms import compiled
from jaxsketch.agent import _rows
from jaxsketch.agent._actions import ActionIndex, listed
from jaxsketch.agent._choice import Choice, flat
from jaxsketch.agent._learner import Learner
from jaxsketch.agent._model import BATCH, FeedbackBatch
from jaxsketch.agent._setup import Setup, encoding_id
from jaxsketch.policies.base import checked_probabilities


def from_choices(learner: Learner, choices: Any, rewards: Any) -> list[FeedbackBatch]:
    """Convert the arguments of `learn`. Each round is its own batch, so one shape is compiled."""
    setup, known, capacity, rounds = learner.setup, learner.actions, learner.model.capacity, []
    for choice, reward in zip(*pair_with_rewards(setup, choices, rewards), strict=True):
        index, count = choice._place if setup.is_user_object else (0, 1)
        if capacity and known:
            index, count = known.index_for_feedback(choice.action), capacity
        outcome = np.array([(index, reward, choice.probability)], setup.dtype)
        rounds.append(FeedbackBatch(setup.rows(choice._arm), outcome, count))
    return rounds


def pair_with_rewards(setup: Setup, choices: Any, rewards: Any) -> tuple[list[Choice], list[float]]:
    """List the single choices, and check that each has a valid reward."""
    singles = list(flat(choices))
    found = _rewards(setup, rewards, len(singles), "choice")
    if isinstance(choices, Sized) and np.ndim(rewards) == 2 and len(rewards) != len(choices):
        raise ValueError(
            f"Rewards need a row for each of the {len(choices)} answers, got {np.shape(rewards)}."
        )
    return singles, found


def from_log(
    learner: Learner, log: Any, rewards: Any, actions: Any, probabilities: Any
) -> Iterator[FeedbackBatch]:
    """Convert the arguments of `fit`, in batches, so that a long log is never copied whole."""
    setup, known, capacity = learner.setup, learner.actions, learner.model.capacity
    if hasattr(log, "propensities") and not hasattr(log, "columns"):
        if any(column is not None for column in (rewards, actions, probabilities)):
            raise ValueError("A log has its own rewards, actions and probabilities.")
        played, actions, count = _read_log(setup, log)
        rewards, probabilities, length = log.rewards, log.propensities, len(actions)
    elif rewards is None:
        raise ValueError("fit needs a log, such as envs.replay makes; or rows and their rewards.")
    else:
        actions = None if actions is None else listed(actions, "actions must be a list")
        rows, count = _played_arms(setup, known, log, actions)
        played, length = functools.partial(_rows.take, rows), rows.shape[0]
    outcomes = np.ones((length, 3), setup.dtype)
    outcomes[:, 0] = _action_indices(learner, actions, length)
    outcomes[:, 1] = _rewards(setup, rewards, length, "row")
    if probabilities is not None:
        given = _rows.as_numbers("probabilities", probabilities)
        rounds = np.zeros(length if given.ndim else ())  # One number stands for every row.
        outcomes[:, 2] = checked_probabilities(given, rounds)
    elif setup.adapted.weighs_rewards:
        raise ValueError("This policy divides each reward by its probability: give probabilities=.")
    if setup.is_user_object and not capacity:
        capacity = len(known) if known else max(count, int(outcomes[:, 0].max(initial=0)) + 1)
    for start in range(0, length, BATCH):
        rows = setup.rows(played(batch := slice(start, start + BATCH)))
        _rows.check_finite(rows, range(start, length))
        yield FeedbackBatch(rows, outcomes[batch], capacity or 1)


def _read_log(setup: Setup, log: Any) -> tuple[Callable[[slice], Any], list[Any], int]:
    """Return a function that slices the played arms, each row's action, and the number of arms."""
    codes, rows = np.asarray(log.actions), np.arange(len(log.actions))

    def replayed(batch: slice) -> Any:
        return jax.device_get(compiled(type(log).features, log, rows[batch], codes[batch]))

    if not hasattr(log, "encoding"):
        played, names = replayed, log.labels
    elif not setup.encoding or encoding_id(setup.encoding) == encoding_id(log.encoding):
        played, names = log.arms, log.encoding.actions or range(log.num_actions)
    else:
        raise ValueError(
            "This log was encoded and scaled by its own rows, and not as this agent's were. "
            "Give fit the raw rows, with their rewards and actions."
        )
    return played, [names[code] for code in codes.tolist()], len(names)


def _played_arms(
    setup: Setup, known: ActionIndex | None, rows: Any, actions: list[Any] | None
) -> tuple[Any, int]:
    """Return the played arms among the rows, and how many arms each round is known to have had."""
    if (encoding := setup.encoding) is not None:
        if encoding.per_arm:
            return encoding.contexts(rows), 1
        if actions is None:
            raise ValueError("This agent's arms depend on the action, so fit needs actions=.")
        return encoding.played(rows, actions)[0], 1
    if hasattr(rows, "tocsr"):
        rows = rows.tocsr()
    elif not _rows.is_sparse(rows):
        rows = _rows.as_numbers("The rows", rows)
    if rows.ndim == 2:
        return rows, 1
    if rows.ndim != 3 or actions is None or len(actions) != len(rows):
        raise ValueError(
            f"fit takes the played rows (n, {setup.dim}), or all arms (n, K, {setup.dim}) with "
            f"their actions (n,); got shape {rows.shape}."
        )
    known = known or ActionIndex(range(rows.shape[1]))
    if len(known) != rows.shape[1]:
        raise ValueError(f"This agent has {len(known)} actions, got {rows.shape[1]} arms a round.")
    indices = np.array([known.index(action) for action in actions], int)
    return _rows.take(rows, (np.arange(len(rows)), indices)), rows.shape[1]


def _action_indices(learner: Learner, actions: list[Any] | None, length: int) -> Any:
    """Find the index of each row's action, or 0 if the policy ignores it."""
    setup, known, capacity = learner.setup, learner.actions, learner.model.capacity
    if actions is None:
        if capacity:
            raise ValueError("This agent keeps a model for each action, so fit needs actions=.")
        return 0
    if len(actions) != length:
        raise ValueError(f"There are {length} rows, but {len(actions)} actions.")
    if known and (capacity or setup.is_user_object):
        return [known.index_for_feedback(action) for action in actions]
    are_indices = setup.is_user_object and all(isinstance(a, int) and a >= 0 for a in actions)
    return actions if are_indices else 0


def _rewards(setup: Setup, given: Any, count: int, each: str) -> list[float]:
    is_number = isinstance(given, float | np.floating)
    rewards = [float(given)] if is_number else _rows.as_numbers("Rewards", given).ravel().tolist()
    if len(rewards) != count:
        raise ValueError(f"Give one reward for each {each}: {count}, not {len(rewards)}.")
    (least, most), limit = setup.adapted.reward_range, _rows.largest(setup.dtype)
    least, most = max(least, -limit), min(most, limit)
    for index, reward in enumerate(rewards):
        if not least <= reward <= most:
            where = f" for {each} {index} (from 0)" * (count > 1)
            raise ValueError(
                f"A reward must be a finite number from {least:.0g} to {most:.0g}, "
                f"got {reward}{where}."
            )
    return rewards
