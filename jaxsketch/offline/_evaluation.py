"""Which policy, how small, and is it better than the logger?"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxsketch import _checks
from jaxsketch._pytree import size_in_bytes
from jaxsketch.offline import _findings, _folds
from jaxsketch.offline._candidates import (
    LOGGER,
    UNIFORM,
    candidates,
    sizes_to_compare,
    sketch_sizes,
)
from jaxsketch.offline._estimators import Estimate, Judge, Target
from jaxsketch.offline._findings import Finding
from jaxsketch.offline._fixed import read_settings
from jaxsketch.offline._panel import Law, Panel
from jaxsketch.offline._playing import Player, evenly, with_floor
from jaxsketch.offline._reading import AnyLog, read
from jaxsketch.offline._verdict import Contest, Sizing, Verdict
from jaxsketch.sweeps.grid import Policies

_ESTIMATORS = ("importance_weighted", "self_normalised", "doubly_robust")
_FEWEST_ROWS = 10


@dataclasses.dataclass(frozen=True, eq=False)
class Evaluation:
    """What a log says of some policies. `str` gives the two sentences.

    Attributes:
        sentence: the best policy's lift over the logger, or why the log cannot tell.
        verdict: "better"; "worse", if every policy is; "cannot_tell"; or "untrusted", if a
            finding is a fault.
        best: the label of the policy with the highest doubly robust value, among those that are
            shown to beat the logger if any is.
        lift: what it earns a round more than the logger. The interval allows for the choice.
        rows_needed: where the log cannot tell, about how many such rows could.
        size_sentence: what can be said of how small a sketch will do.
        smallest: the label of the smallest sketch that is shown to be enough, if any.
        estimates: a row for each policy and estimator: `policy`, `estimator`, `value`, `low`,
            `high` and `effective_sample_size`. The first policies are "logger" and "uniform".
        lifts: a row for each policy that learns: `policy`, `sketch_size` (0 for none),
            `state_bytes`, `lift`, `low`, `high` and `mean_weight`. These intervals hold at once.
        findings: one for each check of the log.
        policy: the best, as it was judged: under `per_arm` if the log has only contexts, and an
            optimist without its bonus.
        state: its state once it has learnt from the whole log.
        floor: that with which to serve it, and with which it was judged. But it is 1, which is
            uniform play, if the log shows the policy to be worse than that, or has a leak.
        clip: the most that a weight counted for, if there was a limit.
    """

    sentence: str
    verdict: Verdict
    best: str
    lift: Estimate
    rows_needed: int | None
    size_sentence: str
    smallest: str | None
    estimates: pd.DataFrame
    lifts: pd.DataFrame
    findings: tuple[Finding, ...]
    policy: Any = dataclasses.field(repr=False)
    state: Any = dataclasses.field(repr=False)
    floor: float
    clip: float | None

    def __str__(self) -> str:
        return f"{self.sentence} {self.size_sentence}"


def evaluate(
    log: AnyLog,
    policies: Policies | None = None,
    *,
    in_order: bool = False,
    floor: float = 0.02,
    clip: float | None = None,
    confidence: float = 0.95,
    keep: float = 0.95,
    key: Array | None = None,
    progress: Callable[[int, int], None] | None = None,
    **axes: Any,
) -> Evaluation:
    """Train each policy on some of a log, judge it on the rest, and compare it with the logger.

    It warns of what `check` finds.

    Args:
        log: from `envs.replay` or `data.load_log`.
        policies: as `sweep` takes them: names, constructors, configurations or `{name: policy}`.
            Where the log has only contexts, each is put under `per_arm`. By default, `auto` at a
            few sizes. An optimist is judged without its bonus, unless `beta` is among the axes.
        in_order: judge each tenth of the log by what was learnt before it. By default the rows
            are cross-fitted, in five random parts.
        floor: as for `Agent`: a policy is judged as if it gave each of K actions at least
            `floor` / K.
        clip: the most that a weight may be, 1 or more. The intervals allow for the bias. By
            default only stray weights are clipped: those of over T / 10, where the other rows'
            already average about 1.
        confidence: the level of the intervals.
        keep: the share of the gain over uniform play that a sketch must keep to be enough.
        key: for the parts, and for the policies' own draws.
        progress: it is called with the steps that are done and their total.
        **axes: values of the policies' arguments, as for `sweep`: `sketch_size=[8, 32]`.

    Returns:
        The estimates, the verdict in words, and the best policy, trained on the whole log.

    Examples:
        >>> actions = np.arange(400) % 2
        >>> log = js.envs.replay(np.ones((400, 1)), actions, actions, 0.5)
        >>> found = js.offline.evaluate(log, "oful")
        >>> found.verdict, round(found.lift.value, 1)
        ('better', 0.5)
    """
    (log, columns), settings = read(log), read_settings(confidence, clip)
    floor = float(_checks.number("floor", floor, "from 0 to 1", lambda x: 0 <= x <= 1))
    keep, in_order = float(_checks.fraction("keep", keep)), _checks.flag("in_order", in_order)
    if log.horizon < _FEWEST_ROWS:
        raise ValueError(f"An evaluation needs {_FEWEST_ROWS} rows or more, got {log.horizon}.")
    clip = settings["clip"] = settings["clip"] or _findings.cap_for_strays(columns)
    key = jax.random.key(0) if key is None else key
    named = candidates(log, policies, axes)
    players = {name: Player(policy, log) for name, policy in named.items()}
    # What is too large is refused before anything is trained.
    sizes = {name: size_in_bytes(jax.eval_shape(own.init, key)) for name, own in players.items()}

    order = np.arange(log.horizon) if in_order else _folds.shuffled(key, log.horizon)
    folds = _folds.in_time(log.horizon) if in_order else _folds.crossed(order, columns.users)
    steps = _Steps(progress, total=len(players) * len(folds) + 2)
    panel = Panel.fitted(log, columns, folds)
    steps.done()
    judge = columns.judge(panel.rows, panel.predicted, **settings)
    uniform = panel.target([functools.partial(evenly, log)] * len(folds))
    targets = {}
    for name, player in players.items():
        try:
            targets[name] = panel.target(_laws(key, player, folds, in_order, floor, steps))
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from error

    contest = Contest.of(judge, targets)
    best, sketches = contest.best, sketch_sizes(named)
    findings = _findings.of_log(log, columns, in_order)
    findings = _findings.with_policy(findings, targets[best].weights * judge.sampled, best)
    findings = _findings.with_clip(findings, clip)
    _findings.warn(findings, stacklevel=2)
    verdict = contest.verdict(findings)
    needed = contest.rows_needed(log.horizon) if verdict == "cannot_tell" else None
    sizing = Sizing("Nor can it tell how small a sketch will do.")
    if verdict != "untrusted":
        sizing = Sizing.of(judge, targets, uniform, sizes_to_compare(named, best), keep)
    has_leak = any(found.kind == "leak" for found in findings)
    is_harmful = has_leak or judge.difference(targets[best], uniform).interval[1] < 0
    state = jax.block_until_ready(players[best].learn(players[best].init(key), order))
    steps.done()
    return Evaluation(
        sentence=contest.sentence(findings, log.horizon),
        verdict=verdict,
        best=best,
        lift=contest.lifts[best],
        rows_needed=needed[1] if needed else None,
        size_sentence=sizing.sentence,
        smallest=sizing.smallest,
        estimates=_estimates(judge, {LOGGER: judge.logger, UNIFORM: uniform, **targets}),
        lifts=_lifts(contest, targets, sketches, sizes),
        findings=findings,
        policy=named[best],
        state=state,
        floor=1.0 if is_harmful else floor,
        clip=clip,
    )


@dataclasses.dataclass
class _Steps:
    progress: Callable[[int, int], None] | None
    total: int
    count: int = 0

    def done(self) -> None:
        self.count += 1
        if self.progress:
            self.progress(self.count, self.total)


def _laws(
    key: Array,
    player: Player,
    folds: list[_folds.Fold],
    in_order: bool,
    floor: float,
    steps: _Steps,
) -> Iterator[Law]:
    """What the policy would serve after each fold's lessons. One state is held at a time."""

    log = player.log

    def law(state: Any, played: np.ndarray | None, rows: np.ndarray) -> np.ndarray:
        return with_floor(player.probabilities(key, state, rows, played), log, rows, floor)

    state, known = player.init(key), 0
    for fold in folds:
        state = player.learn(state if in_order else player.init(key), fold.taught[known:])
        known = len(fold.taught) if in_order else 0
        # An agent only tries an item that its log never played, until rewards show it to be good.
        played = np.isin(np.arange(len(log.labels)), np.asarray(log.actions)[fold.taught])
        is_partial = (
            log.has_contexts and log.items is not None and played.any() and not played.all()
        )
        yield functools.partial(law, state, played if is_partial else None)
        steps.done()


def _estimates(judge: Judge, targets: Mapping[str, Target]) -> pd.DataFrame:
    rows = []
    for name, target in targets.items():
        for estimator in _ESTIMATORS:
            # The logger's own mean needs no weights, so all three are one figure.
            found = getattr(judge, "self_normalised" if name == LOGGER else estimator)(target)
            rows.append(
                (name, estimator, found.value, *found.interval, found.effective_sample_size)
            )
    names = ["policy", "estimator", "value", "low", "high", "effective_sample_size"]
    return pd.DataFrame(rows, columns=names)


def _lifts(
    contest: Contest,
    targets: Mapping[str, Target],
    sketches: Mapping[str, int | None],
    sizes: Mapping[str, int],
) -> pd.DataFrame:
    rows = [
        (name, sketches.get(name) or 0, sizes[name], lift.value, *lift.interval)
        for name, lift in contest.lifts.items()
    ]
    table = pd.DataFrame(
        rows, columns=["policy", "sketch_size", "state_bytes", "lift", "low", "high"]
    )
    return table.assign(
        mean_weight=[np.mean(own.weights * contest.judge.sampled) for own in targets.values()]
    )
