"""The checks of a log, in words that a page or a warning can show.

Their levels are strict, since a sound log must raise no alarm.
"""

import warnings
from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np

from jaxsketch.envs.logged import Replay
from jaxsketch.offline._columns import Columns
from jaxsketch.offline._estimators import Judge
from jaxsketch.offline._intervals import effective_size, mean_weight
from jaxsketch.offline._leaks import find_leak, surely_exceeds_one
from jaxsketch.offline._patterns import Tally, is_sorted
from jaxsketch.offline._reading import AnyLog, read
from jaxsketch.offline._words import counted, listed, rounded

Kind = Literal["overlap", "weights", "actions", "order", "effective_sample_size", "leak"]
Level = Literal["ok", "caution", "fault"]

_ERRORS = 4.0  # The standard errors by which a mean weight must miss 1,
_TOLERANCE = 0.1  # and the least miss that matters.
_STRETCHES = 10
_FEW_CLICKS, _FEW_ROWS, _SOME_ROWS = 5, 30, 100
_HEAVY = 0.1  # One row's share of all the weight.
_ADVICE = " To temper it, clip the weights"


class Finding(NamedTuple):
    """What one check made of a log.

    Attributes:
        kind: "overlap", "weights", "actions", "order", "effective_sample_size" or "leak".
        level: "ok"; "caution", where the log says little; or "fault", where estimates may be
            wrong by more than their intervals allow.
        message: what was found and what to do, which `str` gives too.
    """

    kind: Kind
    level: Level
    message: str

    def __str__(self) -> str:
        return self.message


def check(log: AnyLog, *, in_order: bool = False) -> tuple[Finding, ...]:
    """Check whether a log can be trusted to judge policies.

    Args:
        log: from `envs.replay` or `data.load_log`.
        in_order: whether policies are going to learn from the rows in the log's order.

    Returns:
        A finding for each of five checks: overlap, weights, actions, order and the effective
        sample size. The weights are those of uniform play. A sixth follows if a column of the
        context was known only after the decision.

    Examples:
        >>> actions = np.arange(400) % 2
        >>> log = js.envs.replay(np.ones((400, 1)), actions, actions, 1.0)
        >>> [found.kind for found in js.offline.check(log) if found.level == "fault"]
        ['overlap', 'weights']
    """
    return of_log(*read(log), in_order)


def of_log(log: Replay, columns: Columns, in_order: bool = False) -> tuple[Finding, ...]:
    weights = columns.uniform_weights
    return (
        _overlap(log, columns),
        _weights(log, columns),
        _actions(log, columns),
        _order(log, columns, in_order),
        _size(weights, "uniform play", columns.rewards),
        *_leak(log, columns),
    )


def with_policy(
    findings: Iterable[Finding], weights: np.ndarray, who: str = "this policy"
) -> tuple[Finding, ...]:
    """Where the log has passed a check, put one policy's weights to it too."""
    own = [_size(weights, who)]
    if miss := _miss(weights):
        cause = "It plays what the logger seldom or never did, and its interval allows for that."
        if miss > 1:
            cause = "The propensities of the actions that it plays look too small."
        message = f"The weights of {who} average {miss:.2g}, where they should average 1. {cause}"
        own.append(Finding("weights", "fault" if miss > 1 else "caution", message))
    worse = {found.kind: found for found in own if found.level != "ok"}
    return tuple(worse.get(old.kind, old) if old.level == "ok" else old for old in findings)


def cap_for_strays(columns: Columns) -> float | None:
    """A clip for the few weights that could each decide an estimate, if the log can spare them."""
    weights = columns.uniform_weights
    is_stray = weights > max(_HEAVY * len(weights), np.sqrt(len(weights)))
    if not is_stray.any() or weights[~is_stray].sum() < (1 - _TOLERANCE) * len(weights):
        return None
    return float(np.ceil(max(np.sqrt(len(weights)), 1 / columns.propensities[~is_stray].min())))


def with_clip(findings: Iterable[Finding], clip: float | None) -> tuple[Finding, ...]:
    """Say that the weights were clipped, in place of the advice to."""

    def told(found: Finding) -> Finding:
        if found.kind != "effective_sample_size" or clip in (None, np.inf):
            return found
        done = f"The weights were clipped at {clip:g}, and the intervals allow for that."
        return found._replace(message=f"{found.message.partition(_ADVICE)[0]} {done}")

    return tuple(map(told, findings))


def of_replay(log: Replay, columns: Columns, in_order: bool) -> list[Finding]:
    """What `check` finds, and what rejection sampling loses."""
    findings, propensities = (
        list(of_log(log, columns, in_order)),
        np.asarray(log.propensities, float),
    )
    acceptance, least = float(log.acceptance), int(propensities.argmin())
    kept = acceptance * log.horizon
    # What the rows that fall below the acceptance would have added, as a share of all rounds.
    lost = np.mean(np.maximum(1 / propensities - 1 / acceptance, 0) / columns.choices)
    usual = np.quantile(propensities, 0.01)
    if is_short(log, columns) or acceptance < _HEAVY * usual:
        cause = f"the smallest propensity, {propensities[least]:.3g} in row {least} (from 0)"
        if not np.isclose(acceptance, propensities[least], atol=0):
            cause = f"the acceptance, {acceptance:.3g}"
        message = (
            f"A replay keeps only about {counted(kept, 'row')} of {log.horizon:,}, because {cause}"
            ", is the share that it can keep. More runs do not help. Weights use every "
            "row: see jaxsketch evaluate, or offline.evaluate in Python."
        )
        findings.append(Finding("effective_sample_size", "caution", message))
    if (share := np.mean(propensities < acceptance * (1 - 1e-6))) > 0.01 and lost > 0.01:
        message = (
            f"The acceptance, {acceptance:.3g}, is above the propensity in {share:.0%} of the "
            "rows, so a replay sees too few of their actions and is biased."
        )
        findings.append(Finding("overlap", "fault", message))
    return findings


def is_short(log: Replay, columns: Columns) -> bool:
    """Whether a replay keeps too few rows, or too few clicks, for their spread to be known."""
    kept, rewards = float(log.acceptance) * log.horizon, columns.rewards
    unusual = np.mean(rewards != np.median(rewards))
    return bool(kept < _FEW_ROWS or kept * unusual < _FEW_CLICKS)


def warn(findings: Iterable[Finding], stacklevel: int) -> None:
    for found in findings:
        if found.level != "ok":
            warnings.warn(found.message, UserWarning, stacklevel=stacklevel + 1)


def _overlap(log: Replay, columns: Columns) -> Finding:
    if columns.fault:
        return Finding("overlap", "fault", columns.fault)
    forced = np.mean((columns.propensities > 1 - 1e-7) & (columns.choices > 1))
    if forced > 0.01:
        where = "every row" if forced == 1 else f"{forced:.0%} of the rows"
        message = (
            f"The propensity is 1 in {where}, though other actions were on offer. So there is no "
            "overlap: the log cannot say what those would have paid. Either the logger did not "
            "explore, or these are not the probabilities of its choices."
        )
        return Finding("overlap", "fault" if forced > _TOLERANCE / 2 else "caution", message)
    unseen = np.bincount(columns.actions, minlength=len(log.labels)) == 0
    if log.offered is not None:
        unseen &= np.asarray(log.offered).any(axis=0)
    # Of thousands of actions, some go unplayed by chance.
    by_chance = len(unseen) * np.exp(-log.horizon / len(unseen))
    if log.has_contexts and unseen.sum() > 2 * by_chance:
        names = listed([log.labels[action] for action in np.flatnonzero(unseen)])
        message = (
            f"The logger never played {unseen.sum():,} of the {len(unseen):,} actions ({names}), "
            "so there is no overlap for a policy that does."
        )
        return Finding("overlap", "caution", message)
    least, most = columns.propensities.min(), columns.propensities.max()
    span = f"are all {least:.3g}" if least == most else f"run from {least:.3g} to {most:.3g}"
    return Finding("overlap", "ok", f"The logger explored: its propensities {span}.")


def _miss(weights: np.ndarray) -> float | None:
    """The weights' mean, if it is surely far from 1."""
    mean, (low, high) = float(weights.mean()), mean_weight(weights, _ERRORS)
    is_sure = surely_exceeds_one(weights) if low > 1 else high < 1
    return mean if abs(mean - 1) > _TOLERANCE and is_sure else None


def _weights(log: Replay, columns: Columns) -> Finding:
    weights = columns.uniform_weights
    start = f"The weights of uniform play average {weights.mean():.2f}"
    if (miss := _miss(weights)) is None:
        return Finding("weights", "ok", f"{start}, which agrees with the 1 that they should.")
    if miss < 1 and log.has_contexts and log.items is not None and log.offered is None:
        played = len(np.unique(columns.actions))
        if _miss(weights * len(log.labels) / played) is None:
            cause = (
                f"the logger had only {played:,} of the {len(log.labels):,} items to choose from"
            )
            return Finding("weights", "ok", f"{start}, as they should where {cause}.")
    start += ", where they should average 1."
    if miss < 1 and 0 < (others := np.sum(1 - columns.propensities)) < _FEW_ROWS:
        cause = f"The logger left its first choice in only about {counted(others, 'row')}."
        return Finding("weights", "caution", f"{start} {cause}")
    cause = "The propensities are too small to be the logger's, or rows were dropped unevenly."
    if miss < 1:
        cause = (
            "Either the propensities are not the logger's, or it gave some actions no probability, "
            "or they were not always on offer."
        )
    return Finding("weights", "fault", f"{start} {cause}")


def _actions(log: Replay, columns: Columns) -> Finding:
    if not log.has_contexts:
        return Finding("actions", "ok", "Each row lists the actions that it had on offer.")
    fine = Finding("actions", "ok", "No action comes or goes, as far as its plays can show.")
    if is_sorted(columns.actions):  # Then only the whole log is a fair stretch.
        tally = Tally.of(log, columns, 1)
    else:
        tally = Tally.of(log, columns, min(_STRETCHES, log.horizon))
    scarce, plenty = tally.surprises()
    whole = tally.means()[tally.whole]
    if (fickle := (scarce & (tally.means() < whole / 2)).any(axis=0)).any():
        actions = np.flatnonzero(fickle)
        spans = scarce & (tally.means() < whole / 4)
        spans = (spans if spans[:, actions[0]].any() else scarce)[:, actions[0]]
        first, last = tally.spans[np.argmax(np.ptp(tally.spans, axis=1) * spans)]
        message = (
            f"Actions come and go ({listed([log.labels[action] for action in actions])}): "
            f"{log.labels[actions[0]]} is all but absent from rows {first:,} to {last - 1:,} (from "
            "0), so estimates mistake what a policy could have played there. Say which actions "
            "were on offer in each row, by offered= or jaxsketch evaluate --offered."
        )
        return Finding("actions", "fault", message)
    if (wrong := (scarce | plenty)[tally.whole]).any():
        action = int(np.argmax(wrong * abs(np.log(whole.clip(1e-9)))))
        message = (
            f"Action {log.labels[action]} is played {whole[action]:.2g} times as often as its "
            "propensities say. Either they are not the logger's, or it was not always on offer, or "
            "rows were dropped unevenly."
        )
        return Finding("actions", "fault", message)
    return fine


def _leak(log: Replay, columns: Columns) -> list[Finding]:
    if (leak := find_leak(log, columns)) is None:
        return []
    column, told = leak
    name = columns.column_names.get(column)
    subject = f"Feature {column} (from 0)" if name is None else f"The column {name!r}"
    evidence, doubt = "whether the row paid, whatever the action was", ""
    if told == "action":
        evidence = "the action better than the logged propensities allow"
        doubt = (
            " If it was known beforehand, then either these propensities are not the logger's, or "
            "each user was kept on one action and --user must name them."
        )
    message = (
        f"{subject} tells {evidence}, so it was known only after the decision. Leave it out, as "
        f"--drop does.{doubt}"
    )
    return [Finding("leak", "fault", message)]


def _order(log: Replay, columns: Columns, in_order: bool) -> Finding:
    harm = "Estimates that ignore the order stand, but do not learn from this log in its order."
    if in_order:
        harm = "A policy that learns in this order meets a world that never was: shuffle the rows."
    for name in ("reward", "action")[: 1 + log.has_contexts]:
        if is_sorted(getattr(columns, f"{name}s")):
            message = f"The log is sorted by its {name}. {harm}"
            return Finding("order", "fault" if in_order else "caution", message)
    # A logger that learns earns ever more, so look at a policy that stays the same.
    weights, parts = columns.uniform_weights, np.array_split(np.arange(log.horizon), 5)
    if len(parts[-1]) >= _FEW_ROWS:
        found = [_level(columns.rewards[part], weights[part]) for part in parts]
        values, lows, highs = np.transpose(found)
        if lows.max() > highs.min():
            message = (
                "The order of the rows matters: over the log's fifths, uniform play would earn "
                f"{', '.join(rounded(value, np.ptp(values)) for value in values)}. Either the log "
                "is sorted, or the world changed, and estimates are then averages over its past."
            )
            return Finding("order", "caution", message)
    return Finding("order", "ok", "The order of the rows shows no sorting and no drift.")


def _level(rewards: np.ndarray, weights: np.ndarray) -> tuple[float, float, float]:
    judge = Judge(rewards, confidence=0.998)
    value, spread = judge.weighted_mean(weights)
    if rewards.min() == rewards.max():  # They show no spread, which is not to have none.
        return value, -np.inf, np.inf
    return value, *spread.around(value, judge.critical(weights))


def _size(weights: np.ndarray, who: str, rewards: np.ndarray | None = None) -> Finding:
    size, count, heaviest = effective_size(weights), len(weights), int(weights.argmax())
    message = f"The effective sample size for {who} is {size:,.0f}, of {counted(count, 'row')}."
    if rewards is not None and np.isin(rewards, (0, 1)).all():
        message += f" At the log's rate, that is about {counted(size * rewards.mean(), 'click')}."
    is_heavy = weights[heaviest] > max(_HEAVY * weights.sum(), np.sqrt(count))
    if is_heavy:
        message += (
            f" One row holds {weights[heaviest] / weights.sum():.0%} of the weight."
            f"{_ADVICE} at {np.sqrt(count):.0f} or so."
        )
    if is_heavy or size < _FEW_ROWS or size < min(_SOME_ROWS, count / 10):
        return Finding("effective_sample_size", "caution", f"Estimates are rough. {message}")
    return Finding("effective_sample_size", "ok", message)
