"""The value of a policy that does not learn."""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxsketch import _checks
from jaxsketch.envs.logged import Replay, positions
from jaxsketch.offline import _findings, _folds
from jaxsketch.offline._columns import Columns, on_offer, pieces
from jaxsketch.offline._estimators import Estimate, Target
from jaxsketch.offline._panel import Law, Panel, Seat
from jaxsketch.offline._playing import Player
from jaxsketch.offline._reading import AnyLog, read
from jaxsketch.policies.base import Policy
from jaxsketch.simulation import warn_if_guessing


def importance_weighted(
    target: Policy | ArrayLike,
    log: AnyLog,
    *,
    state: Any = None,
    key: Array | None = None,
    confidence: float = 0.95,
    normalise: bool = True,
    clip: float | None = None,
) -> Estimate:
    """The mean reward of a fixed policy, by importance weights. It warns of what `check` finds.

    Args:
        target: what the policy does in each row: (T, K) probabilities; (T,) actions, named as in
            the log; or a policy, whose `probabilities` are taken, and which does not learn.
        log: from `envs.replay` or `data.load_log`.
        state: the state of a `target` that is a policy. It must not have learned from this log.
        key: for such a policy, if its probabilities are sampled.
        confidence: the level of the interval.
        normalise: divide by the sum of the weights, and not by T. That has a little bias, and
            usually less variance.
        clip: the most that a weight may be, 1 or more. The interval allows for the bias.

    Returns:
        The mean reward of a round, with its interval.

    Examples:
        >>> actions = np.arange(400) % 2
        >>> log = js.envs.replay(np.ones((400, 1)), actions, actions, np.full(400, 0.5))
        >>> js.offline.importance_weighted(np.ones(400, int), log).value
        1.0
    """
    (log, columns), settings = read(log), read_settings(confidence, clip)
    law = _law(target, log, state, key)
    probabilities = [columns.logged(rows, law(rows)) for rows in pieces(log)]
    found = Target(np.concatenate(probabilities) / columns.propensities)
    _vouch(log, columns, found.weights * columns.weights)
    judge = columns.judge(**settings)
    is_normalised = _checks.flag("normalise", normalise)
    return judge.self_normalised(found) if is_normalised else judge.importance_weighted(found)


def doubly_robust(
    target: Policy | ArrayLike,
    log: AnyLog,
    *,
    state: Any = None,
    key: Array | None = None,
    confidence: float = 0.95,
    clip: float | None = None,
    predictions: ArrayLike | None = None,
) -> Estimate:
    """The mean reward of a fixed policy: what a model expects, and its errors by their weights.

    It is unbiased if the propensities are right, however wrong the model. A good model lowers the
    variance. It warns of what `check` finds.

    Args:
        target: what the policy does in each row, as for `importance_weighted`.
        log: from `envs.replay` or `data.load_log`.
        state: the state of a `target` that is a policy. It must not have learned from this log.
        key: for the folds, and for a policy whose probabilities are sampled.
        confidence: the level of the interval.
        clip: the most that a weight may be, 1 or more. The interval allows for the bias.
        predictions: (T, K): each action's reward by a model of your own, which has not learned
            from the row that it predicts. By default, a ridge regression is cross-fitted.

    Returns:
        The mean reward of a round, with its interval.

    Examples:
        >>> actions = np.arange(400) % 2
        >>> log = js.envs.replay(np.ones((400, 1)), actions, actions, np.full(400, 0.5))
        >>> round(js.offline.doubly_robust(np.ones(400, int), log).value, 2)
        1.0
    """
    (log, columns), settings = read(log), read_settings(confidence, clip)
    law = _law(target, log, state, key)
    if predictions is None:
        order = _folds.shuffled(jax.random.key(0) if key is None else key, log.horizon)
        panel = Panel.fitted(log, columns, _folds.crossed(order, columns.users))
    else:
        table = _read_predictions(predictions, log)
        panel = Panel(columns, [Seat(pieces(log), table.__getitem__)])
    found = panel.target([law] * len(panel.seats))
    _vouch(log, columns, found.weights * columns.weights[panel.rows])
    return columns.judge(panel.rows, panel.predicted, **settings).doubly_robust(found)


def read_settings(confidence: float, clip: float | None) -> dict[str, Any]:
    _checks.number("confidence", confidence, "between 0 and 1", lambda x: 0 < x < 1)
    if clip is not None:
        clip = float(_checks.number("clip", clip, "1 or more", lambda x: x >= 1))
    return {"confidence": float(confidence), "clip": clip}


def _vouch(log: Replay, columns: Columns, weights: np.ndarray) -> None:
    if not weights.any():
        raise ValueError("No row of the log counts for this policy, so nothing can be estimated.")
    _findings.warn(_findings.with_policy(_findings.of_log(log, columns), weights), stacklevel=3)


def _law(target: Any, log: Replay, state: Any, key: Array | None) -> Law:
    if hasattr(target, "select"):
        if state is None:
            raise ValueError("To fix a policy, give its state, as state=.")
        warn_if_guessing(target, log)
        key = jax.random.key(0) if key is None else key
        return functools.partial(Player(target, log).probabilities, key, state)
    target, shape = np.asarray(target), (log.horizon, len(log.labels))
    if target.shape == shape[:1]:
        codes = positions(target, log.labels)
        wanted = f"one of the log's actions, {list(log.labels[:20])}"
    elif target.shape == shape and target.dtype.kind in "biuf":
        codes, wanted = None, "probabilities that sum to 1"
    else:
        raise ValueError(
            f"target must be a policy, {shape[:1]} actions or {shape} probabilities, "
            f"got {target.dtype} of shape {target.shape}."
        )

    def law(rows: np.ndarray) -> np.ndarray:
        table = target[rows] if codes is None else codes[rows, None] == np.arange(shape[1])
        return table.astype(np.float64)

    for rows in pieces(log):
        table = law(rows)
        for good, what in (
            ((table >= 0).all(axis=1) & (abs(table.sum(axis=1) - 1) < 1e-3), wanted),
            ((on_offer(log, rows) | (table == 0)).all(axis=1), "only actions that were on offer"),
        ):
            if not good.all():
                row = rows[np.argmin(good)]
                raise ValueError(
                    f"target must hold {what}, but row {row} (from 0) has {target[row]}."
                )
    return law


def _read_predictions(predictions: ArrayLike, log: Replay) -> np.ndarray:
    table, shape = np.asarray(predictions), (log.horizon, len(log.labels))
    if table.shape != shape or table.dtype.kind not in "biuf" or not np.isfinite(table).all():
        raise ValueError(
            f"predictions must hold a finite number for each row and action, {shape}; "
            f"got {table.dtype} of shape {table.shape}."
        )
    return table
