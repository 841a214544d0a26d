"""The value of a policy that learns as it plays, by rejection sampling."""

import dataclasses
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch import _checks
from jaxsketch._advance import Stage
from jaxsketch._pytree import Packed
from jaxsketch.envs.logged import Replay
from jaxsketch.offline import _findings
from jaxsketch.offline._estimators import Estimate, Judge
from jaxsketch.offline._fixed import read_settings
from jaxsketch.offline._intervals import critical, effective_size
from jaxsketch.offline._reading import AnyLog, read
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
    """A learning policy's mean reward over its first `rounds` rounds, by rejection sampling.

    It warns of what `check` finds, and where few rows can be kept.

    Args:
        key: decides which rounds are kept, their order, and the policy's draws.
        policy: any policy. It starts afresh in each run, and learns from the kept rounds alone.
        log: from `envs.replay` or `data.load_log`.
        runs: the least number of passes. It makes 32 or more, to see how much luck there is in
            what the policy learns. A row that several keep still counts as one observation.
        confidence: the level of the interval.
        in_order: meet the rows in the log's order, as a world that changes needs. All the runs
            then share their luck, so the interval is wider.

    Returns:
        The mean reward of a kept round, with its interval.

    Examples:
        >>> actions = np.arange(400) % 2
        >>> log = js.envs.replay(np.ones((400, 1)), actions, actions, np.full(400, 0.5))
        >>> js.offline.replay(jax.random.key(0), js.per_arm(js.oful()), log).value > 0.9
        True
    """
    log, columns = read(log)
    judge = columns.judge(**read_settings(confidence, None))
    if np.ptp(columns.weights):  # A row that stands for more decisions is kept more often.
        chances = jnp.asarray(columns.propensities * columns.weights.min() / columns.weights)
        log = dataclasses.replace(log, propensities=chances, acceptance=chances.min())
    runs, in_order = _checks.count("runs", runs), _checks.flag("in_order", in_order)
    findings = _findings.of_replay(log, columns, in_order)
    _findings.warn(findings, stacklevel=2)
    counts: np.ndarray = np.zeros(log.horizon)
    means = []
    for rows in _kept(key, policy, log, max(runs, _FEWEST_RUNS), shuffle=True):
        counts[rows] += 1
        means.append(columns.rewards[rows].mean() if len(rows) else np.nan)
    made, means = len(means), [mean for mean in means if not np.isnan(mean)]
    luck = float(np.var(means, ddof=1)) if len(means) > 1 else 0.0
    if in_order:
        passes = list(_kept(key, policy, log, runs, shuffle=False))
        counts, made = np.bincount(np.concatenate(passes), minlength=log.horizon), len(passes)
    if not counts.any():
        reasons = "".join(f" {found}" for found in findings if found.level != "ok")
        raise ValueError(f"No row of the log counts for this policy.{reasons}")
    thinning = np.minimum(float(log.acceptance) / np.asarray(log.propensities), 1)
    return estimate(judge, counts / made, thinning, luck / (1 if in_order else len(means)))


def estimate(judge: Judge, kept: np.ndarray, thinning: np.ndarray, luck: float) -> Estimate:
    """From the share of runs that kept each row, and the variance that their luck leaves.

    Runs that play different rows do not average the log's noise away, since each has learnt from
    that noise. So the log's part in the error is that of one run, were its rows not thinned.
    """
    value, spread = judge.weighted_mean(kept)
    shares = kept / kept.sum()
    of_one_run = (shares * thinning) @ (judge.rewards - value) ** 2 / kept.sum()
    spread = spread._replace(variance=max(spread.variance, of_one_run) + luck)
    level = max(judge.critical(kept), critical(judge.confidence, _FEWEST_RUNS - 1) * (luck > 0))
    interval = judge.within(*spread.around(value, level))
    return Estimate(value, interval, effective_size(kept), float(kept.sum()))


def _kept(
    key: Array, policy: Policy, log: Replay, runs: int, shuffle: bool
) -> Iterator[np.ndarray]:
    """The rows that each run kept. The runs are rounded up to whole batches."""
    log, packed = dataclasses.replace(log, shuffle=shuffle), Packed.of(policy)
    for batch in range(-(-runs // _AT_ONCE)):
        rows, observed, failed = map(np.asarray, _runs(key, batch, packed, log))
        if failed.any():
            raise ValueError("A run failed: a context or the policy's state was not finite.")
        yield from (own[seen] for own, seen in zip(rows, observed, strict=True))


@jax.jit
def _runs(key: Array, batch: Array, policy: Packed, log: Replay) -> tuple[Array, Array, Array]:
    def run(key: Array) -> tuple[Array, Array, Array]:
        trace = simulate(key, policy.unpack(), log, diagnostics=["observed"])
        rows = log.order(Stage.of(key, log).world, jnp.arange(log.horizon, dtype=jnp.int32))
        return rows, trace.diagnostics["observed"], trace.failed

    return jax.vmap(run)(jax.random.split(jax.random.fold_in(key, batch), _AT_ONCE))
