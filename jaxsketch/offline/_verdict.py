"""The conclusions of an evaluation: which policy beats the logger, and which sketch suffices."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Literal

import numpy as np

from jaxsketch.offline._estimators import Sample, Target
from jaxsketch.offline._findings import Finding, rounded
from jaxsketch.offline._intervals import critical_value, simultaneous_confidence

Verdict = Literal["better", "worse", "cannot_tell", "untrusted"]

_POWER = 0.8416  # The normal quantile for a test's power of 80%.
_WORTHWHILE = 0.1  # If no lift shows, plan for this one, as a share of the logger's reward.


class Comparison:
    """Each target's lift over another, which by default is the logger.

    Attributes:
        level: the confidence of each interval, raised so that all hold simultaneously. The best
            target's interval is therefore valid although it was picked among several.
    """

    def __init__(
        self, sample: Sample, targets: Mapping[str, Target], other: Target | None = None
    ) -> None:
        self.sample, self.targets, other = sample, targets, other or sample.logger
        errors = np.array([sample.errors(target, other) for target in targets.values()])
        self.level = simultaneous_confidence(errors, sample.confidence)
        at_once = dataclasses.replace(sample, confidence=self.level)
        self.lifts = {name: at_once.difference(own, other) for name, own in targets.items()}
        shown = [name for name, lift in self.lifts.items() if lift.interval[0] > 0]
        self.best = max(shown or self.lifts, key=lambda name: self.lifts[name].value)

    def verdict(self, findings: tuple[Finding, ...]) -> Verdict:
        if any(found.level == "fault" for found in findings):
            return "untrusted"
        if self.lifts[self.best].interval[0] > 0:
            return "better"
        return "worse" if all(x.interval[1] < 0 for x in self.lifts.values()) else "cannot_tell"

    def rows_needed(self, rows: int) -> tuple[float, int] | None:
        """Return a lift, and how many rows of such a log would show it four times in five."""
        (value, (low, _), *_), rewards = self.lifts[self.best], self.sample.rewards
        weights = np.minimum(self.targets[self.best].weights, self.sample.clip or np.inf)
        # The standard error is at least that of rows with the log's average noise.
        variance = np.mean((weights - 1) ** 2) * np.var(rewards - self.sample.predicted)
        critical = critical_value(self.level)
        error = max((value - low) / critical, math.sqrt(variance / len(weights)))
        # A share of the mean would depend on the rewards' offset, if that were large.
        usual = min(abs(rewards.mean()), rewards.std()) or rewards.std()
        lift = value if value > error / 2 else min(_WORTHWHILE * usual, error)
        if not (lift > 0 and np.isfinite(error)):
            return None
        count = rows * ((critical + _POWER) * error / lift) ** 2
        step = 10 ** max(0, math.floor(math.log10(count)) - 1)  # Two digits are enough.
        return lift, math.ceil(count / step) * step

    def sentence(self, findings: tuple[Finding, ...], rows: int) -> str:
        value, (low, high), *_ = self.lifts[self.best]
        width = min(value - low, high - value)
        earned = float(np.mean(self.sample.row_weights * self.sample.rewards))
        verdict, base = self.verdict(findings), rounded(earned, width)
        interval = f"{100 * self.sample.confidence:g}% interval {rounded(low, width, '+')} to "
        interval += rounded(high, width, "+")
        if len(self.lifts) > 1:
            interval += f", allowing for the choice among {len(self.lifts)} policies"
        lift = f"{rounded(value, width, '+')} a round on the logger's {base}"
        if verdict == "better":
            has_share = self.sample.least >= 0 and value > 0.01 * earned > 0
            share = f", or {value / earned:+.0%}" if has_share else ""
            return f"{self.best} beats the logger, with a lift of {lift}{share} ({interval})."
        found = f"{self.best}, has a lift of {lift} ({interval})."
        if verdict == "worse":
            return f"No policy tried is as good as the logger: the best, {found}"
        start = "This log cannot tell whether any policy beats the logger"
        if verdict == "untrusted":
            fault = next(found for found in findings if found.level == "fault")
            return f"{start}, because it fails a check. {fault}"
        if needed := self.rows_needed(rows):
            size, count = needed
            start += f"; about {count:,} rows could show a lift of {rounded(size, size)}"
            start += f", and it has {rows:,}"
        elif np.ptp(self.sample.rewards) == 0:
            start += f", since all its {len(self.sample.rewards):,} rewards are the same"
        return f"{start}. The best, {found}"


def smallest_sketch(
    sample: Sample,
    targets: Mapping[str, Target],
    uniform: Target,
    sizes: Mapping[str, int | None],
    keep: float,
) -> tuple[str, str | None]:
    """Return a sentence, and the smallest sketch that is shown to keep enough of the gain, if any.

    `sizes` holds the forms of one method: each one's sketch size, or None if it is exact.
    """
    largest = max(sizes.values(), key=lambda size: size or np.inf, default=None)
    references = [name for name, size in sizes.items() if size == largest]
    sketches = {name: size for name, size in sizes.items() if size and size != largest}
    if not sketches:
        return "No sketch was compared with a larger one or with its own exact form.", None
    gains = Comparison(sample, {name: targets[name] for name in references}, uniform).lifts
    reference = max(references, key=lambda name: gains[name].value)
    gain, (least_gain, _), *_ = gains[reference]
    if not least_gain > 0:
        return (
            f"This log cannot tell how small a sketch will do: {reference} is not shown to "
            "earn more than uniform play, so there is no gain to keep."
        ), None
    losses = Comparison(sample, {n: targets[n] for n in sketches}, targets[reference]).lifts
    shares = {
        name: 1 + np.array([loss.value / gain, *np.divide(loss.interval, least_gain)])
        for name, loss in losses.items()
    }
    goal = f"{100 * keep:g}% of what {reference} gains over uniform play"

    def kept(name: str) -> str:
        return "{:.0%} ({:.0%} to {:.0%})".format(*shares[name])

    if enough := [name for name in sketches if shares[name][1] >= keep]:
        name = min(enough, key=lambda name: (sketches[name], -shares[name][0]))
        start = f"The smallest sketch that is shown to keep {goal} is {name}"
        return f"{start}, which keeps {kept(name)}.", name
    name = max(sketches, key=lambda name: shares[name][0])
    start = f"This log cannot tell whether a smaller sketch keeps {goal}"
    if all(share[2] < keep for share in shares.values()):
        start = f"No smaller sketch tried keeps {goal}"
    return f"{start}. The best, {name}, keeps {kept(name)}.", None
