"""The value of one policy: by importance weights if it is fixed, and by replay if it learns."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxsketch._core import _checks
from jaxsketch._core._pytree import Packed
from jaxsketch._simulation._advance import RunSetup
from jaxsketch.envs.logged import Replay
from jaxsketch.offline import _findings
from jaxsketch.offline._cross_fitting import HeldOut, random_folds, shuffled
from jaxsketch.offline._estimators import Estimate, Sample, Target, check_settings
from jaxsketch.offline._intervals import critical_value, effective_size
from jaxsketch.offline._log import AnyLog, LogData, read_log
from jaxsketch.offline._targets import PolicyRunner, from_array, is_table
from jaxsketch.policies.base import Policy
from jaxsketch.simulation import simulate, warn_if_guessing

_AT_ONCE = 8  # The runs of a replay that are played together.
_FEWEST_RUNS = 32  # Fewer would too often miss the one run in ten that settles on a wrong arm.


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
        normalise: divide by the sum of the weights, and not by T. This adds a little bias, and
            usually lowers the variance.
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
    if table is not None and not (is_table(table, data) and np.isfinite(table).all()):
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
        probabilities = from_array(np.asarray(target), log)
    folds = random_folds(shuffled(key, log.env.horizon), log.users)
    held_out = HeldOut(log, folds, settings, predictions)
    sample, found = held_out.sample, held_out.target([probabilities] * len(folds))
    if not found.weights.any():
        raise ValueError("No row of the log counts for this policy, so nothing can be estimated.")
    weights = found.weights * sample.row_weights
    _findings.warn(_findings.check_target(log, weights, "this policy"), stacklevel=3)
    return sample, found


def replay(
    key: Array,
    policy: Policy,
    log: AnyLog,
    *,
    runs: int = 8,
    confidence: float = 0.95,
    in_order: bool = False,
) -> Estimate:
    """Estimate the mean reward of a policy that learns as it plays, by rejection sampling.

    It warns of any problem that `check` finds in the log, and if few rows can be kept.

    Args:
        key: decides which rounds are kept, their order, and the policy's draws.
        policy: any policy. It starts afresh in each run, and learns from the kept rounds alone.
        log: from `envs.replay` or `data.load_log`.
        runs: the least number of passes over the log. At least 32 are made, to measure how much
            the policy varies between runs. A row that several keep is still one observation.
        confidence: the level of the interval.
        in_order: meet the rows in the log's order, as a world that changes needs. All the runs
            then see the same order, so the interval is wider.

    Returns:
        The mean reward of a kept round, with its interval. `rounds` is the number that a run kept.

    References:
        Li et al., *Unbiased Offline Evaluation of Contextual-bandit-based News Article
        Recommendation Algorithms*, arXiv:1003.5956.

    Examples:
        >>> actions = np.arange(400) % 2
        >>> log = js.envs.replay(np.ones((400, 1)), actions, actions, np.full(400, 0.5))
        >>> js.offline.replay(jax.random.key(0), js.per_arm(js.oful()), log).value > 0.9
        True
    """
    data = read_log(log)
    sample, env = data.sample(**check_settings(confidence, None)), data.env
    if np.ptp(data.row_weights):  # A row that stands for more decisions is kept more often.
        chances = jnp.asarray(data.propensities * data.row_weights.min() / data.row_weights)
        env = dataclasses.replace(env, propensities=chances, acceptance=chances.min())
    runs, in_order = _checks.count("runs", runs), _checks.flag("in_order", in_order)
    findings = _findings.check_replay(data._replace(env=env), in_order)
    _findings.warn(findings, stacklevel=2)

    kept, means = _play(key, policy, env, max(runs, _FEWEST_RUNS), data.rewards, shuffle=True)
    run_variance = float(np.var(means, ddof=1)) if len(means) > 1 else 0.0
    if in_order:  # Runs in one order vary together, so their number does not lower the variance.
        kept, _ = _play(key, policy, env, runs, data.rewards, shuffle=False)
    if not kept.any():
        reasons = "".join(f" {found}" for found in findings if found.level != "ok")
        raise ValueError(f"No row of the log counts for this policy.{reasons}")

    # A row's weight is the share of runs that kept it. All runs learn from the same noisy rewards,
    # so the variance is at least that of one run, less the part that rejecting rows causes.
    value, curve = sample.weighted_mean(kept)
    thinning = np.minimum(float(env.acceptance) / np.asarray(env.propensities), 1)
    of_one_run = (kept / kept.sum() * thinning) @ (sample.rewards - value) ** 2 / kept.sum()
    run_variance /= 1 if in_order else len(means)
    curve = curve._replace(variance=max(curve.variance, of_one_run) + run_variance)
    critical = sample.critical_value(kept)
    if run_variance > 0:
        critical = max(critical, critical_value(sample.confidence, _FEWEST_RUNS - 1))
    low, high = sample.clip_to_range(curve.interval(value, critical))
    return Estimate(value, (low, high), effective_size(kept), float(kept.sum()))


def _play(
    key: Array, policy: Policy, env: Replay, runs: int, rewards: np.ndarray, shuffle: bool
) -> tuple[np.ndarray, list[float]]:
    """Return the share of runs that kept each row, and the mean reward of each run that kept any.

    The number of runs is rounded up to whole batches.
    """
    env, packed = dataclasses.replace(env, shuffle=shuffle), Packed.of(policy)
    counts, means, num_batches = np.zeros(env.horizon), [], -(-runs // _AT_ONCE)
    for batch in range(num_batches):
        orders, observed, failed = map(np.asarray, _runs(key, batch, packed, env))
        if failed.any():
            raise ValueError("A run failed: a context or the policy's state was not finite.")
        for order, is_kept in zip(orders, observed, strict=True):
            if len(rows := order[is_kept]):
                counts[rows] += 1
                means.append(rewards[rows].mean())
    return counts / (num_batches * _AT_ONCE), means


@jax.jit
def _runs(key: Array, batch: Array, policy: Packed, log: Replay) -> tuple[Array, Array, Array]:
    def run(key: Array) -> tuple[Array, Array, Array]:
        trace = simulate(key, policy.unpack(), log, diagnostics=["observed"])
        rows = log.order(RunSetup.of(key, log).world, jnp.arange(log.horizon, dtype=jnp.int32))
        return rows, trace.diagnostics["observed"], trace.failed

    return jax.vmap(run)(jax.random.split(jax.random.fold_in(key, batch), _AT_ONCE))
