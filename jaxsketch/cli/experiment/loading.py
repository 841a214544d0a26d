"""Builds an environment from DATA and the flags that describe it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxsketch import data, envs
from jaxsketch.cli._options import refuse_others, take
from jaxsketch.cli.experiment import ratings
from jaxsketch.data._labels import SETS_THE_HORIZON
from jaxsketch.envs.logged import Replay
from jaxsketch.offline import _findings
from jaxsketch.offline._log import read_log

_DEFAULT_HORIZON = 1000
_LAYOUT = ("missing", "format", "separator", "decimal", "encoding", "header", "skip_rows", "sheet")
_READING = ("label", "scale", "intercept", "drop", "categorical", "feature", "categories", *_LAYOUT)
_OF_PROTOCOL = {
    "classes": ("target", "replace"),
    "numeric": ("num_arms", "numeric_label"),
    "logged": ("reward", "propensity", "acceptance", "in_order"),
    "embeddings": ("num_arms",),
}
_SYNTHETIC = (
    *("dim", "rank", "decay", "noise_type", "base_rate", "signal", "fixed_arms", "drift"),
    "switch_every",
)


class LoadedProblem(NamedTuple):
    """An environment, and what the results say about it.

    Attributes:
        per_arm: whether each policy keeps one model for each arm.
        attrs: `data`, `description` and `protocol`, and `scale`, `intercept` and `target` if they
            apply.
        without_intercept: builds the same problem with no intercept. It is None if there is none,
            or if the user asked for it.
    """

    env: Any
    per_arm: bool
    attrs: dict[str, Any]
    without_intercept: Callable[[], "LoadedProblem"] | None = None
    feature_names: tuple[str, ...] = ()

    def horizon(self, given: int | None) -> int | None:
        """Return the rounds to play, or None for the environment's own length."""
        if given is not None or getattr(self.env, "horizon", None):
            return given
        return min(getattr(self.env, "limit", None) or _DEFAULT_HORIZON, _DEFAULT_HORIZON)


def load_problem(
    source: str | None, noise: float | None, horizon: int | None = None, **flags: Any
) -> LoadedProblem:
    """Read the data and build the environment. A flag that does not apply to it is refused."""
    given = {name: value for name, value in flags.items() if value is not None and value != ()}
    if "arms" in given:
        given["num_arms"] = given.pop("arms")
    for name in {"drop", "categorical", "feature"} & given.keys():
        given[name] = [column for columns in given[name] for column in columns]
    if source == "synthetic":
        return _synthetic(noise, given)
    protocol = given.pop("protocol", "numeric" if "numeric_label" in given else None)
    if protocol != "ratings":
        return _tabular(source, protocol, noise, given)
    env, attrs = ratings.load(source, horizon, take(given, *_LAYOUT), given)
    return LoadedProblem(env, False, attrs)


def _synthetic(noise: float | None, given: dict[str, Any]) -> LoadedProblem:
    refuse_others(given, (*_SYNTHETIC, "num_arms"), "synthetic data")
    settings = {"dim": 128, "num_arms": 10, "noise": 0.1 if noise is None else noise, **given}
    if given.get("noise_type") == "bernoulli":
        del settings["noise"]
    shown = ", ".join(f"{name.replace('_', ' ')} {value}" for name, value in settings.items())
    attrs = {"data": "synthetic", "description": f"synthetic: {shown}", "protocol": "synthetic"}
    return LoadedProblem(envs.linear(**settings), False, attrs)


def _tabular(
    source: str | None, protocol: str | None, noise: float | None, given: dict[str, Any]
) -> LoadedProblem:
    """Load a table. The default protocol is classes, or embeddings if it has no label."""

    def check_flags(protocol: str, *others: str) -> None:
        allowed = (*_READING, *_OF_PROTOCOL.get(protocol, ()), *others)
        refuse_others(given, allowed, f"--protocol {protocol}")

    protocol = protocol or ("classes" if "target" in given else None)
    check_flags(*([protocol] if protocol else ["classes", *_OF_PROTOCOL["embeddings"]]))
    if protocol == "embeddings" and "label" in given:
        raise ValueError("--protocol embeddings has no label. To leave a column out, give --drop.")
    if protocol == "logged" and not {"reward", "propensity"} <= given.keys():
        raise ValueError("--protocol logged needs --reward COLUMN and --propensity COLUMN.")
    reading = {name: given[name] for name in _READING if name in given}
    extra = [given[name] for name in ("reward", "propensity") if name in given]
    # Under classes, one model scores every arm, so a constant would move them all alike.
    reading.setdefault("intercept", protocol not in (None, "classes", "embeddings"))
    reading["labelled"] = protocol and protocol != "embeddings"
    table = data.load(source, extra=extra, numeric_label=protocol == "numeric", **reading)
    protocol = protocol or ("classes" if table.label else "embeddings")
    check_flags(protocol)
    if protocol == "embeddings" and noise is not None:
        given["noise"] = noise
    problem = _from_table(table, protocol, given)
    if table.intercept and "intercept" not in given and table.features.shape[1] > 1:
        plain = functools.partial(_without_intercept, table, protocol, given)
        return problem._replace(without_intercept=plain)
    return problem


def _without_intercept(table: data.Table, protocol: str, given: dict[str, Any]) -> LoadedProblem:
    features, names = table.features[:, :-1], table.feature_names[:-1]
    table = dataclasses.replace(table, features=features, feature_names=names, intercept=False)
    # A folder that was stored with no intercept also kept a log's order.
    return _from_table(table, protocol, given | {"in_order": True})


def _from_table(table: data.Table, protocol: str, given: dict[str, Any]) -> LoadedProblem:
    if protocol == "logged":  # A rare action does not limit the horizon, as a rare class does.
        notes = tuple(note for note in table.notes if SETS_THE_HORIZON not in note)
        table = dataclasses.replace(table, notes=notes)
    attrs: dict[str, Any] = {
        "data": table.name,
        "description": table.describe(),
        "protocol": protocol,
        "scale": table.scale,
        "intercept": int(table.intercept),
    }
    target = None
    if "target" in given:
        target = table.class_index(given["target"])
        attrs["target"] = table.classes[target]

    env: Any
    if protocol == "classes":
        env = envs.classification(table.features, table.labels, target, replace="replace" in given)
        attrs["description"] += "\n  Rows are drawn with replacement." * ("replace" in given)
    elif protocol == "per-arm":
        env = envs.multiclass(table.features, table.labels)
    elif protocol == "numeric":
        env = envs.regression(table.features, table.labels, given.get("num_arms", 10))
    elif protocol == "embeddings":
        settings = {name: given[name] for name in ("num_arms", "noise") if name in given}
        env = envs.embeddings(table.features, **settings)
        attrs["description"] += (
            f"\n  Each seed draws a w*, and a row pays x'w* with noise of {env.noise:g} times the "
            "means' spread."
        )
    else:
        logged = (table.extra[given[name]] for name in ("reward", "propensity"))
        how: Any = {"acceptance": given.get("acceptance"), "shuffle": "in_order" not in given}
        env = envs.replay(table.features, table.labels, *logged, **how)
    return LoadedProblem(env, protocol in ("per-arm", "logged"), attrs, None, table.feature_names)


def with_log_checks(problem: LoadedProblem) -> LoadedProblem:
    """Check a log and warn of its faults. The outcome and the logger's reward go in `attrs`."""
    log = problem.env
    if not isinstance(log, Replay):
        return problem
    columns = read_log(log)._replace(column_names=dict(enumerate(problem.feature_names)))
    findings = _findings.check_replay(columns, in_order=not log.shuffle)
    _findings.warn(findings, stacklevel=2)
    faults = [found.message for found in findings if found.level == "fault"]
    attrs = {
        "logger_reward": columns.rewards.mean(),
        "logger_variance": columns.rewards.var(),
        "log_rows": log.horizon,
        "log_fault": faults[0] if faults else "",
        "log_is_short": int(_findings.is_short(columns)),
    }
    return problem._replace(attrs=problem.attrs | attrs)
