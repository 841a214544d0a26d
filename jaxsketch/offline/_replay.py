"""The value of a policy that learns as it plays, by rejection sampling."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch._core import _checks
from jaxsketch._core._pytree import Packed
from jaxsketch._simulation._advance import Stage
from jaxsketch.envs.logged import Replay
from jaxsketch.offline import _findings
from jaxsketch.offline._estimators import Estimate, check_settings
from jaxsketch.offline._intervals import critical_value, effective_size
from jaxsketch.offline._log import AnyLog, read_log
from jaxsketch.policies.base import Policy
from jaxsketch.simulation import simulate

_AT_ONCE = 8
_FEWEST_RUNS = 32  # Fewer would too often miss the one run in ten that settles on a wrong arm.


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

    # A row's weight is the share of runs that kept it. Each run has learnt from the log's noise, so
    # more runs do not lower that part of the variance below one run's without thinning.
    value, curve = sample.weighted_mean(kept)
    thinning = np.minimum(float(env.acceptance) / np.asarray(env.propensities), 1)
    of_one_run = (kept / kept.sum() * thinning) @ (sample.rewards - value) ** 2 / kept.sum()
    run_variance /= 1 if in_order else len(means)
    curve = curve._replace(variance=max(curve.variance, of_one_run) + run_variance)
    critical = sample.critical_value(kept)
    if run_variance > 0:
        critical = max(critical, critical_value(sample.confidence, _FEWEST_RUNS - 1))
    low, high = sample.possible(curve.interval(value, critical))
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
        rows = log.order(Stage.of(key, log).world, jnp.arange(log.horizon, dtype=jnp.int32))
        return rows, trace.diagnostics["observed"], trace.failed

    return jax.vmap(run)(jax.random.split(jax.random.fold_in(key, batch), _AT_ONCE))
