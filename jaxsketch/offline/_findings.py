"""The checks of a log, with messages that a page or a warning can show.

Their thresholds are strict, because a valid log must raise no alarm.
"""

import math
import warnings
from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from jaxsketch.data._errors import listing
from jaxsketch.offline import _intervals
from jaxsketch.offline._estimators import Sample
from jaxsketch.offline._leaks import FALSE_ALARMS, find_leak, surely_exceeds_one
from jaxsketch.offline._log import AnyLog, LogData, read_log

Kind = Literal["overlap", "weights", "actions", "order", "effective_sample_size", "leak"]
Level = Literal["ok", "caution", "fault"]

# A mean weight is wrong if it misses 1 by both this many standard errors and this tolerance.
_ERRORS, _TOLERANCE = 4.0, 0.1
_PARTS = 10
_SLACK = 0.2  # A smaller relative error in an action's count is not reported.
_FEW_CLICKS, _FEW_ROWS, _SOME_ROWS = 5, 30, 100
_HEAVY = 0.1  # A row is heavy if it holds this share of all the weight.


class Finding(NamedTuple):
    """The result of one check of a log.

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
    return check_log(read_log(log), in_order)


def check_log(
    log: LogData, in_order: bool = False, clip: float | None = None
) -> tuple[Finding, ...]:
    found = (
        Finding("overlap", *_overlap(log)),
        Finding("weights", *_weights(log)),
        Finding("actions", *_actions(log)),
        Finding("order", *_order(log, in_order)),
        _sample_size(log.uniform_weights, "uniform play", clip, log.rewards),
    )
    return (*found, Finding("leak", "fault", leak)) if (leak := find_leak(log)) else found


def check_target(
    log: LogData, weights: np.ndarray, name: str, in_order: bool = False, clip: float | None = None
) -> tuple[Finding, ...]:
    """Check the log, and where it passes a check of weights, check a target's weights too."""
    own = [_sample_size(weights, name, clip)]
    if mean := _wrong_mean(weights):
        cause = "It plays what the logger seldom or never did, and its interval allows for that."
        if mean > 1:
            cause = "The propensities of the actions that it plays look too small."
        message = f"The weights of {name} average {mean:.2g}, where they should average 1. {cause}"
        own.append(Finding("weights", "fault" if mean > 1 else "caution", message))
    failed = {found.kind: found for found in own if found.level != "ok"}
    findings = check_log(log, in_order, clip)
    return tuple(failed.get(one.kind, one) if one.level == "ok" else one for one in findings)


def clip_for_outliers(log: LogData) -> float | None:
    """Choose a clip for weights that could each decide an estimate, if the other rows suffice."""
    weights = log.uniform_weights
    is_outlier = weights > max(_HEAVY * len(weights), np.sqrt(len(weights)))
    if not is_outlier.any() or weights[~is_outlier].sum() < (1 - _TOLERANCE) * len(weights):
        return None
    return float(np.ceil(max(np.sqrt(len(weights)), 1 / log.propensities[~is_outlier].min())))


def check_replay(log: LogData, in_order: bool) -> list[Finding]:
    """Check the log, and also whether rejection sampling keeps too few rows or is biased."""
    findings, propensities = list(check_log(log, in_order)), np.asarray(log.env.propensities, float)
    acceptance, least = float(log.env.acceptance), int(propensities.argmin())
    kept = acceptance * log.env.horizon
    # The share of all rounds that is lost because some propensities are below the acceptance.
    lost = np.mean(np.maximum(1 / propensities - 1 / acceptance, 0) / log.num_offered)
    usual = np.quantile(propensities, 0.01)
    if is_short(log) or acceptance < _HEAVY * usual:
        cause = f"the smallest propensity, {propensities[least]:.3g} in row {least} (from 0)"
        if not np.isclose(acceptance, propensities[least], atol=0):
            cause = f"the acceptance, {acceptance:.3g}"
        message = (
            f"A replay keeps only about {_counted(kept, 'row')} of {log.env.horizon:,}, because "
            f"{cause}, is the share that it can keep. More runs do not help. Importance weights "
            "use every row: see jaxsketch evaluate, or offline.evaluate in Python."
        )
        findings.append(Finding("effective_sample_size", "caution", message))
    if (share := np.mean(propensities < acceptance * (1 - 1e-6))) > 0.01 and lost > 0.01:
        message = (
            f"The acceptance, {acceptance:.3g}, is above the propensity in {share:.0%} of the "
            "rows, so a replay sees too few of their actions and is biased."
        )
        findings.append(Finding("overlap", "fault", message))
    return findings


def is_short(log: LogData) -> bool:
    """Whether a replay keeps too few rows, or too few clicks, for their spread to be known."""
    kept, rewards = float(log.env.acceptance) * log.env.horizon, log.rewards
    unusual = np.mean(rewards != np.median(rewards))
    return bool(kept < _FEW_ROWS or kept * unusual < _FEW_CLICKS)


def warn(findings: Iterable[Finding], stacklevel: int) -> None:
    for found in findings:
        if found.level != "ok":
            warnings.warn(found.message, UserWarning, stacklevel=stacklevel + 1)


def rounded(value: float, spread: float, sign: str = "") -> str:
    """Format `value` to the second significant digit of `spread`."""
    if not 0 < spread < math.inf:
        return f"{value:{sign}.3g}"
    return f"{value:{sign}z,.{max(0, 1 - math.floor(math.log10(spread)))}f}"


def _counted(count: float, noun: str) -> str:
    shown = f"{count:,.0f}" if count >= 9.95 else f"{count:.2g}"
    return f"{shown} {noun}{'' if shown == '1' else 's'}"


def _overlap(log: LogData) -> tuple[Level, str]:
    if log.fault:
        return "fault", log.fault
    if (forced := np.mean((log.propensities > 1 - 1e-7) & (log.num_offered > 1))) > 0.01:
        where = "every row" if forced == 1 else f"{forced:.0%} of the rows"
        return "fault" if forced > _TOLERANCE / 2 else "caution", (
            f"The propensity is 1 in {where}, though other actions were on offer. So there is no "
            "overlap: the log cannot say what those would have paid. Either the logger did not "
            "explore, or these are not the probabilities of its choices."
        )
    length, count = log.shape
    unseen = np.bincount(log.actions, minlength=count) == 0
    if log.env.offered is not None:
        unseen &= np.asarray(log.env.offered).any(axis=0)
    by_chance = count * np.exp(-length / count)  # Of thousands of actions, some go unplayed.
    if log.env.has_contexts and unseen.sum() > 2 * by_chance:
        return "caution", (
            f"The logger never played {unseen.sum():,} of the {count:,} actions "
            f"({_names(log, unseen)}), so there is no overlap for a policy that does."
        )
    least, most = log.propensities.min(), log.propensities.max()
    span = f"are all {least:.3g}" if least == most else f"run from {least:.3g} to {most:.3g}"
    return "ok", f"The logger explored: its propensities {span}."


def _names(log: LogData, mask: np.ndarray) -> str:
    return listing([str(log.env.labels[action]) for action in np.flatnonzero(mask)], 5)


def _wrong_mean(weights: np.ndarray) -> float | None:
    """Return the weights' mean if it is significantly far from 1, and otherwise None."""
    mean, (low, high) = float(weights.mean()), _intervals.mean_weight_interval(weights, _ERRORS)
    is_sure = surely_exceeds_one(weights) if low > 1 else high < 1
    return mean if abs(mean - 1) > _TOLERANCE and is_sure else None


def _weights(log: LogData) -> tuple[Level, str]:
    weights = log.uniform_weights
    start = f"The weights of uniform play average {weights.mean():.2f}"
    if (mean := _wrong_mean(weights)) is None:
        return "ok", f"{start}, which agrees with the 1 that they should."
    if mean < 1 and log.has_items and log.env.offered is None:
        played, count = len(np.unique(log.actions)), log.shape[1]
        if _wrong_mean(weights * count / played) is None:
            return "ok", f"{start}, as they should if the logger had {played:,} of {count:,} items."
    start += ", where they should average 1."
    if mean < 1 and 0 < (others := np.sum(1 - log.propensities)) < _FEW_ROWS:
        rows = _counted(others, "row")
        return "caution", f"{start} The logger left its first choice in only about {rows}."
    cause = "rows were dropped unevenly" if mean > 1 else "some actions could not always be chosen"
    return "fault", f"{start} Either the propensities are not the logger's, or {cause}."


def _actions(log: LogData) -> tuple[Level, str]:
    """Check that in any span of rows that offer action k, 1{action = k} / propensity averages 1."""
    if not log.env.has_contexts:
        return "ok", "Each row lists the actions that it had on offer."
    # Test every span of consecutive parts. A log that is sorted by action is tested only whole.
    length, count = log.shape
    num_parts = 1 if _is_sorted(log.actions) else min(_PARTS, length)
    edges = np.arange(num_parts + 1) * length // num_parts
    parts, (firsts, lasts) = list(map(slice, edges[:-1], edges[1:])), np.triu_indices(len(edges), 1)
    lengths = (edges[lasts] - edges[firsts])[:, None]

    def over_spans(sums: list[np.ndarray]) -> np.ndarray:
        """Turn a row of sums for each part into a row for each span."""
        totals = np.cumsum([np.zeros_like(sums[0]), *sums], axis=0)
        return totals[lasts] - totals[firsts]

    weights = log.row_weights / log.propensities
    played = over_spans([np.bincount(log.actions[part], weights[part], count) for part in parts])
    offered = np.ones((length, 1)) if log.env.offered is None else np.asarray(log.env.offered)
    expected = over_spans([log.row_weights[part] @ offered[part] for part in parts])
    ratios = np.where(expected > 0, played / np.maximum(expected, 1), 1)

    # If no propensity is below c, a sum is at most as noisy as a Poisson count in steps of 1 / c.
    least = np.full(count, np.inf)
    np.minimum.at(least, log.actions, log.propensities / log.row_weights)
    least[least > 1] = 0
    # The log does not show an action's propensity where it was not played, so guess a low one.
    unplayed = (1 - log.propensities) / np.maximum(log.num_offered - 1, 1)
    unplayed = over_spans([unplayed[part].sum(keepdims=True) for part in parts]) / lengths
    low, level = np.minimum(least, unplayed) / 2, FALSE_ALARMS / played.size
    too_few = (special.gammaincc(played * low + 1, expected * low) < level) & (ratios < 1 - _SLACK)
    too_many = (special.gammainc(played * least, expected * least) < level) & (ratios > 1 + _SLACK)

    comes_and_goes = too_few & (ratios < ratios[lengths.argmax()] / 2)
    if not (wrong := comes_and_goes | ((too_few | too_many) & (lengths == length))).any():
        return "ok", "No action comes or goes, as far as its plays can show."
    errors = wrong * lengths * abs(np.log(ratios.clip(1e-9)))
    span, action = np.unravel_index(errors.argmax(), errors.shape)
    return "fault", (
        f"Plays and propensities disagree ({_names(log, wrong.any(axis=0))}): in rows "
        f"{edges[firsts[span]]:,} to {edges[lasts[span]] - 1:,} (from 0), {log.env.labels[action]} "
        f"is played {ratios[span, action]:.2g} times as often as they say. If it was not always on "
        "offer, say so by offered= or jaxsketch evaluate --offered. Otherwise the propensities are "
        "not the logger's, or rows were dropped unevenly."
    )


def _order(log: LogData, in_order: bool) -> tuple[Level, str]:
    harm = "Estimates that ignore the order are valid, but do not learn from this log in its order."
    if in_order:
        harm = "A policy that learns in this order would be misled by it, so shuffle the rows."
    if (by_reward := _is_sorted(log.rewards)) or (log.env.has_contexts and _is_sorted(log.actions)):
        name = "reward" if by_reward else "action"
        return "fault" if in_order else "caution", f"The log is sorted by its {name}. {harm}"
    # A logger that learns earns more over time, so look for drift in the value of uniform play.
    weights, parts = log.uniform_weights, np.array_split(np.arange(log.env.horizon), 5)
    if len(parts[-1]) >= _FEW_ROWS:
        found = [_mean_and_interval(log.rewards[part], weights[part]) for part in parts]
        values, lows, highs = np.transpose(found)
        if lows.max() > highs.min():
            return "caution", (
                "The order of the rows matters: over the log's fifths, uniform play would earn "
                f"{', '.join(rounded(value, np.ptp(values)) for value in values)}. Either the log "
                "is sorted, or the world changed, and estimates are then averages over its past."
            )
    return "ok", "The order of the rows shows no sorting and no drift."


def _is_sorted(values: np.ndarray) -> bool:
    """Whether the values are monotone, or equal ones are adjacent, beyond what chance explains."""
    counts, steps = np.unique(values, return_counts=True)[1], np.diff(values)
    log_chance = special.gammaln(counts + 1).sum() - special.gammaln(len(values) + 1)
    if (steps >= 0).all() or (steps <= 0).all():
        return bool(log_chance + np.log(2) < np.log(FALSE_ALARMS))
    is_grouped = np.count_nonzero(steps) == len(counts) - 1
    return bool(is_grouped and log_chance + special.gammaln(len(counts) + 1) < np.log(FALSE_ALARMS))


def _mean_and_interval(rewards: np.ndarray, weights: np.ndarray) -> tuple[float, float, float]:
    sample = Sample(rewards, confidence=0.998)
    value, curve = sample.weighted_mean(weights)
    if rewards.min() == rewards.max():  # Equal rewards do not prove that the variance is 0.
        return value, -np.inf, np.inf
    return value, *curve.interval(value, sample.critical_value(weights))


def _sample_size(
    weights: np.ndarray, who: str, clip: float | None, rewards: np.ndarray | None = None
) -> Finding:
    size, count, heaviest = _intervals.effective_size(weights), len(weights), weights.argmax()
    message = f"The effective sample size for {who} is {size:,.0f}, of {_counted(count, 'row')}."
    if rewards is not None and np.isin(rewards, (0, 1)).all():
        message += f" At the log's rate, that is about {_counted(size * rewards.mean(), 'click')}."
    is_heavy = weights[heaviest] > max(_HEAVY * weights.sum(), np.sqrt(count))
    if is_heavy:
        message += f" One row holds {weights[heaviest] / weights.sum():.0%} of the weight."
    if clip not in (None, np.inf):
        message += f" The weights were clipped at {clip:g}, and the intervals allow for that."
    elif is_heavy:
        message += f" To limit its effect, clip the weights at {np.sqrt(count):.0f} or so."
    if is_heavy or size < _FEW_ROWS or size < min(_SOME_ROWS, count / 10):
        return Finding("effective_sample_size", "caution", f"Estimates are rough. {message}")
    return Finding("effective_sample_size", "ok", message)
