"""`evaluate`: trains and compares several policies on one log."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxsketch._core import _checks
from jaxsketch._core._pytree import size_in_bytes
from jaxsketch.agent import Agent
from jaxsketch.offline import _candidates, _findings
from jaxsketch.offline._cross_fitting import HeldOut, random_folds, shuffled, time_folds
from jaxsketch.offline._estimators import Estimate, Sample, Target, check_settings
from jaxsketch.offline._findings import Finding
from jaxsketch.offline._log import AnyLog, RowFunction, read_log
from jaxsketch.offline._targets import PolicyRunner, from_agent
from jaxsketch.offline._verdict import Comparison, Verdict, smallest_sketch
from jaxsketch.sweeps.grid import Policies

_ESTIMATORS = ("importance_weighted", "self_normalised", "doubly_robust")
_FEWEST_ROWS = 10


@dataclasses.dataclass(frozen=True, eq=False)
class Evaluation:
    """The result of `evaluate`. `str` gives `sentence` followed by `size_sentence`.

    Attributes:
        sentence: the best policy's lift over the logger, or why the log cannot tell.
        verdict: "better" if a policy beats the logger, "worse" if all are worse than it,
            "untrusted" if a finding is a fault, and otherwise "cannot_tell".
        best: the label of the policy with the highest doubly robust value, among those that are
            shown to beat the logger if any is.
        lift: how much more `best` earns a round than the logger. The interval allows for `best`
            having been picked among several.
        rows_needed: if the log cannot tell, about how many rows of such a log could.
        size_sentence: what can be said of how small a sketch will do.
        smallest: the label of the smallest sketch that is shown to be enough, if any.
        estimates: a row for each policy and estimator: `policy`, `estimator`, `value`, `low`,
            `high` and `effective_sample_size`. The first policies are "logger" and "uniform".
        lifts: a row for each policy that learns: `policy`, `sketch_size` (0 for none),
            `state_bytes`, `lift`, `low`, `high` and `mean_weight`. The intervals are simultaneous.
        findings: one for each check of the log.
        policy: the best policy as it was judged: under `per_arm` if the log has only contexts,
            and without an optimist's bonus.
        state: its state once it has learnt from the whole log.
        floor: the `Agent`'s floor with which the policy was judged and should be served. It is 1,
            for uniform play, if the policy is shown to lose to uniform play or the log has a leak.
        clip: the most that a weight counted for, if there was a limit.
        agent: the best, if it is one of the given `agents`. `policy` and `state` are then its own.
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
    agent: Agent | None = None

    def __str__(self) -> str:
        return f"{self.sentence} {self.size_sentence}"


def evaluate(
    log: AnyLog,
    policies: Policies | None = None,
    *,
    agents: Mapping[str, Agent] | None = None,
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

    It warns of any problem that `check` finds in the log.

    Args:
        log: from `envs.replay` or `data.load_log`.
        policies: as `sweep` takes them: names, constructors, configurations or `{name: policy}`.
            Where the log has only contexts, each is put under `per_arm`. By default, `auto` at a
            few sizes. An optimistic policy is judged without its bonus, unless `beta` is an axis.
        agents: agents to judge as they stand, by name. They must not have learnt from this log,
            which `load_log` must have read with `keep_requests`. To judge only these, give `[]` as
            the `policies`.
        in_order: judge each tenth of the log by what was learnt before it. By default the rows
            are cross-fitted, in five random parts.
        floor: as for `Agent`: a policy is judged as if it gave each of K actions at least
            `floor` / K.
        clip: the most that a weight may be, 1 or more. The intervals allow for the bias. By
            default only weights of over T / 10 are clipped, and only if the other rows' weights
            already average about 1.
        confidence: the level of the intervals.
        keep: the share of the gain over uniform play that a sketch must keep to be enough.
        key: the PRNG key for the folds and for the policies' own draws.
        progress: a function that is called with the number of finished steps and their total.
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
    data, settings = read_log(log), check_settings(confidence, clip)
    floor = float(_checks.number("floor", floor, "from 0 to 1", lambda x: 0 <= x <= 1))
    keep, in_order = float(_checks.fraction("keep", keep)), _checks.flag("in_order", in_order)
    if (length := data.env.horizon) < _FEWEST_ROWS:
        raise ValueError(f"An evaluation needs {_FEWEST_ROWS} rows or more, got {length}.")
    clip = settings["clip"] = settings["clip"] or _findings.clip_for_outliers(data)
    key = jax.random.key(0) if key is None else key
    agents = dict(agents or {})
    trains = axes or not (agents and policies == [])
    named = _candidates.candidates(data.env, policies, axes) if trains else {}
    if taken := {*agents, *named} & {"logger", "uniform"} or agents.keys() & named:
        raise ValueError(f"The name {taken.pop()!r} is taken; give the policy or agent another.")
    runners = {name: PolicyRunner(policy, data) for name, policy in named.items()}
    # This also refuses a state that is too large, before anything is trained.
    sizes = {name: size_in_bytes(jax.eval_shape(one.init, key)) for name, one in runners.items()}
    sizes |= {name: size_in_bytes(agent.state) for name, agent in agents.items()}

    order = np.arange(length) if in_order else shuffled(key, length)
    folds = time_folds(length) if in_order else random_folds(order, data.users)
    steps, total = itertools.count(1), len(sizes) * len(folds) + 2

    def step_done(result: Any = None) -> Any:  # It passes on the result, for use with `map`.
        if progress:
            progress(next(steps), total)
        return result

    held_out, targets = HeldOut(data, folds, settings), {}
    step_done()
    sample, uniform = held_out.sample, held_out.target([data.uniform_probabilities] * len(folds))
    for name in (*agents, *runners):
        try:
            served: Iterable[RowFunction]
            if name in agents:
                served = [from_agent(agents[name], log, data)] * len(folds)
            else:
                served = runners[name].trained(key, folds, in_order, floor)
            targets[name] = held_out.target(map(step_done, served))
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from error

    comparison = Comparison(sample, targets)
    best = comparison.best
    weights = targets[best].weights * sample.row_weights
    findings = _findings.check_target(data, weights, best, in_order, clip)
    _findings.warn(findings, stacklevel=2)
    verdict = comparison.verdict(findings)
    needed = comparison.rows_needed(length) if verdict == "cannot_tell" else None
    size_sentence, smallest = "Nor can it tell how small a sketch will do.", None
    if verdict != "untrusted":
        compared = _candidates.sizes_to_compare(named, best)
        size_sentence, smallest = smallest_sketch(sample, targets, uniform, compared, keep)
    has_leak = any(found.kind == "leak" for found in findings)
    is_harmful = has_leak or sample.difference(targets[best], uniform).interval[1] < 0
    if agent := agents.get(best):
        state = agent.state
    else:
        state = jax.block_until_ready(runners[best].learn(runners[best].init(key), order))
    named |= {name: own.policy for name, own in agents.items()}
    step_done()
    return Evaluation(
        sentence=comparison.sentence(findings, length),
        verdict=verdict,
        best=best,
        lift=comparison.lifts[best],
        rows_needed=needed[1] if needed else None,
        size_sentence=size_sentence,
        smallest=smallest,
        estimates=_estimates(sample, {"logger": sample.logger, "uniform": uniform, **targets}),
        lifts=_lifts(comparison, named, sizes),
        findings=findings,
        policy=named[best],
        state=state,
        floor=1.0 if is_harmful else floor,
        clip=clip,
        agent=agent,
    )


def _estimates(sample: Sample, targets: Mapping[str, Target]) -> pd.DataFrame:
    rows = []
    for (name, target), estimator in itertools.product(targets.items(), _ESTIMATORS):
        # The logger's own mean needs no weights, so all three estimators give the same value.
        found = getattr(sample, "self_normalised" if name == "logger" else estimator)(target)
        rows.append((name, estimator, found.value, *found.interval, found.effective_sample_size))
    names = ["policy", "estimator", "value", "low", "high", "effective_sample_size"]
    return pd.DataFrame(rows, columns=names)


def _lifts(found: Comparison, policies: dict[str, Any], sizes: dict[str, int]) -> pd.DataFrame:
    rows, sketches = [], _candidates.sketch_sizes(policies)
    for name, (lift, interval, *_) in found.lifts.items():
        weight = np.mean(found.targets[name].weights * found.sample.row_weights)
        rows.append((name, sketches.get(name) or 0, sizes[name], lift, *interval, weight))
    names = ["policy", "sketch_size", "state_bytes", "lift", "low", "high", "mean_weight"]
    return pd.DataFrame(rows, columns=names)
