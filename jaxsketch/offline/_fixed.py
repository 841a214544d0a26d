"""The value of a policy that does not learn."""

from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxsketch._core import _checks
from jaxsketch.envs.logged import positions
from jaxsketch.offline import _findings
from jaxsketch.offline._cross_fitting import HeldOut, random_folds, shuffled
from jaxsketch.offline._estimators import Estimate, Sample, Target, check_settings
from jaxsketch.offline._log import AnyLog, LogData, RowFunction, read_log
from jaxsketch.offline._runner import PolicyRunner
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
    """Estimate the mean reward of a fixed policy by importance weights.

    It warns of any problem that `check` finds in the log.

    Args:
        target: what the policy does in each row: (T, K) probabilities; (T,) actions, named as in
            the log; or a policy, whose `probabilities` are taken, and which does not learn.
        log: from `envs.replay` or `data.load_log`.
        state: the state of a `target` that is a policy. It must not have learned from this log.
        key: the PRNG key for a policy whose probabilities are sampled.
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
    data, normalise = read_log(log), _checks.flag("normalise", normalise)
    no_model = np.broadcast_to(0.0, data.shape)
    sample, found = _apply(target, data, state, key, no_model, check_settings(confidence, clip))
    return sample.self_normalised(found) if normalise else sample.importance_weighted(found)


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
    """Estimate the mean reward of a fixed policy by a reward model and importance weights.

    The weights correct the model's errors, so the estimate is unbiased if the propensities are
    right, however wrong the model is. A good model lowers the variance. It warns of any problem
    that `check` finds in the log.

    Args:
        target: what the policy does in each row, as for `importance_weighted`.
        log: from `envs.replay` or `data.load_log`.
        state: the state of a `target` that is a policy. It must not have learned from this log.
        key: the PRNG key for the folds, and for a policy whose probabilities are sampled.
        confidence: the level of the interval.
        clip: the most that a weight may be, 1 or more. The interval allows for the bias.
        predictions: (T, K): each action's reward by a model of your own, which has not learned
            from the row that it predicts. By default, a ridge regression is cross-fitted.

    Returns:
        The mean reward of a round, with its interval.

    References:
        Dudík, Langford and Li, *Doubly Robust Policy Evaluation and Learning*, 2011.

    Examples:
        >>> actions = np.arange(400) % 2
        >>> log = js.envs.replay(np.ones((400, 1)), actions, actions, np.full(400, 0.5))
        >>> round(js.offline.doubly_robust(np.ones(400, int), log).value, 2)
        1.0
    """
    data, table = read_log(log), None if predictions is None else np.asarray(predictions)
    if table is not None and not (_is_table(table, data) and np.isfinite(table).all()):
        raise ValueError(
            f"predictions must hold a finite number for each row and action, {data.shape}; "
            f"got {table.dtype} of shape {table.shape}."
        )
    sample, found = _apply(target, data, state, key, table, check_settings(confidence, clip))
    return sample.doubly_robust(found)


def _apply(
    target: Any, log: LogData, state: Any, key: Any, predictions: Any, settings: dict[str, Any]
) -> tuple[Sample, Target]:
    """Find the target's weights and predicted rewards in every row, and check them."""
    key = jax.random.key(0) if key is None else key
    if hasattr(target, "select"):
        if state is None:
            raise ValueError("To fix a policy, give its state, as state=.")
        warn_if_guessing(target, log.env)
        probabilities = PolicyRunner(target, log).fixed(key, state)
    else:
        probabilities = _from_array(np.asarray(target), log)
    folds = random_folds(shuffled(key, log.env.horizon), log.users)
    held_out = HeldOut(log, folds, settings, predictions)
    sample, found = held_out.sample, held_out.target([probabilities] * len(folds))
    if not found.weights.any():
        raise ValueError("No row of the log counts for this policy, so nothing can be estimated.")
    weights = found.weights * sample.row_weights
    _findings.warn(_findings.check_target(log, weights, "this policy"), stacklevel=3)
    return sample, found


def _is_table(array: np.ndarray, log: LogData) -> bool:
    return array.shape == log.shape and array.dtype.kind in "biuf"


def _from_array(target: np.ndarray, log: LogData) -> RowFunction:
    """Check a target that is given as (T,) actions or (T, K) probabilities."""
    labels, shape = log.env.labels, log.shape
    if target.shape == shape[:1]:
        codes, wanted = positions(target, labels), f"one of the log's actions, {list(labels[:20])}"
    elif _is_table(target, log):
        codes, wanted = None, "probabilities that sum to 1"
    else:
        raise ValueError(
            f"target must be a policy, {shape[:1]} actions or {shape} probabilities, "
            f"got {target.dtype} of shape {target.shape}."
        )

    def probabilities(rows: np.ndarray) -> np.ndarray:
        table = target[rows] if codes is None else codes[rows, None] == np.arange(shape[1])
        return table.astype(np.float64)

    for rows in log.batches(np.arange(len(target))):
        table = probabilities(rows)
        is_valid = (table >= 0).all(axis=1) & (abs(table.sum(axis=1) - 1) < 1e-3)
        if not (good := is_valid & (log.offered(rows) | (table == 0)).all(axis=1)).all():
            what = "only actions that were on offer" if is_valid[np.argmin(good)] else wanted
            row = rows[np.argmin(good)]
            raise ValueError(f"target must hold {what}, but row {row} (from 0) has {target[row]}.")
    return probabilities
