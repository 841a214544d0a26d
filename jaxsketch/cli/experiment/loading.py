"""Builds an environment from DATA and the flags that describe it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxsketch import data, envs
from jaxsketch.cli._options import take
from jaxsketch.data._labels import SETS_THE_HORIZON
from jaxsketch.envs.logged import Replay
from jaxsketch.offline import _findings
from jaxsketch.offline._log import read_log

_DEFAULT_HORIZON = 1000
_LAYOUT = ("missing", "format", "separator", "decimal", "encoding", "header", "skip_rows", "sheet")
_READING = ("label", "scale", "intercept", "drop", "categorical", "feature", "categories", *_LAYOUT)
# The flags that each protocol takes, beside those for reading its file.
_FLAGS = {
    "classes": ("target", "replace"),
    "per-arm": (),
    "numeric": ("num_arms", "numeric_label"),
    "logged": ("reward", "propensity", "acceptance", "in_order"),
    "embeddings": ("num_arms",),
    "ratings": ("num_arms", "rank", "min_ratings", "intercept"),
    "synthetic": (
        *("num_arms", "dim", "rank", "decay", "noise_type", "base_rate", "signal", "fixed_arms"),
        *("drift", "switch_every"),
    ),
}


class LoadedProblem(NamedTuple):
    """An environment, and what the results say about it.

    Attributes:
        attrs: `data`, `description` and `protocol`, and `scale`, `intercept` and `target` if they
            apply.
        per_arm: whether each policy keeps one model for each arm.
        without_intercept: builds the same problem with no intercept. It is None unless an
            intercept was added by default.
    """

    env: Any
    attrs: dict[str, Any]
    per_arm: bool = False
    feature_names: tuple[str, ...] = ()
    without_intercept: Callable[[], "LoadedProblem"] | None = None

    def horizon(self, given: int | None) -> int | None:
        """Return the rounds to play, or None for the environment's own length."""
        if given is not None or getattr(self.env, "horizon", None):
            return given
        return min(getattr(self.env, "limit", None) or _DEFAULT_HORIZON, _DEFAULT_HORIZON)


def load_problem(
    source: str | None, noise: float | None = None, horizon: int | None = None, **flags: Any
) -> LoadedProblem:
    """Read the data and build the environment. A flag that does not apply to it is refused."""
    if "arms" in flags:
        flags["num_arms"] = flags.pop("arms")
    for name in {"drop", "categorical", "feature"} & flags.keys():
        flags[name] = [column for columns in flags[name] for column in columns]
    if source == "synthetic":
        return _synthetic(noise, flags)
    implied = "numeric" if "numeric_label" in flags else "classes" if "target" in flags else None
    protocol = flags.pop("protocol", implied)
    if protocol == "ratings":
        return _ratings(source, horizon, flags)
    return _tabular(source, protocol, noise, flags)


def _refuse_others(flags: dict[str, Any], allowed: tuple[str, ...], what: str) -> None:
    for name in flags:
        if name not in allowed:
            flag = name.removeprefix("num_").replace("_", "-")
            raise ValueError(f"--{flag} does not apply to {what}.")


def _synthetic(noise: float | None, flags: dict[str, Any]) -> LoadedProblem:
    _refuse_others(flags, _FLAGS["synthetic"], "synthetic data")
    settings = {"dim": 128, "num_arms": 10, "noise": 0.1 if noise is None else noise, **flags}
    if flags.get("noise_type") == "bernoulli":
        del settings["noise"]
    shown = ", ".join(f"{name.replace('_', ' ')} {value}" for name, value in settings.items())
    attrs = {"data": "synthetic", "description": f"synthetic: {shown}", "protocol": "synthetic"}
    return LoadedProblem(envs.linear(**settings), attrs)


def _ratings(source: str | None, horizon: int | None, flags: dict[str, Any]) -> LoadedProblem:
    features = flags.pop("item_features", "low-rank")
    has_file = features not in ("low-rank", "sparse")
    reading = take(flags, "user", "item", "rating", "timestamp", *_LAYOUT)
    of_items = take(flags, "item_id", "drop", "categorical", "scale") if has_file else {}
    _refuse_others(flags, _FLAGS["ratings"], f"--protocol ratings with --item-features {features}")
    if source is None:
        raise ValueError("--protocol ratings needs DATA: a table of users, items and ratings.")
    table = data.load_ratings(source, **reading)
    lines = [f"{table}.", *table.notes]
    attrs: dict[str, Any] = {"data": table.name, "protocol": "ratings"}
    kind = f"{features}, learnt from the users who do not play"
    if has_file:
        try:
            items = data.load_items(features, item=of_items.pop("item_id", None), **of_items)
        except data.DataError as error:
            takes = "--item-features takes low-rank, sparse or a file, whose layout is detected."
            raise ValueError(f"{takes} {error}") from None
        features, kind = (items.ids, items.features), f"from {items}"
        lines += [f"{items.name}: {note}" for note in items.notes]
        attrs |= {"scale": of_items.get("scale", "unit")}
    env = envs.ratings(table.users, table.items, table.ratings, features, horizon=horizon, **flags)
    intercept = flags.get("intercept", True)
    lines += [
        f"Features: {kind}; {env.rows.shape[1]:,} in all, with {'an' if intercept else 'no'} "
        "intercept.",
        f"Each seed plays one of {len(env.counts):,} users, who have {int(env.counts.min()):,} "
        "ratings or more. No item is shown twice.",
    ]
    attrs |= {"description": "\n  ".join(lines), "intercept": int(intercept)}
    return LoadedProblem(env, attrs)


def _tabular(
    source: str | None, protocol: str | None, noise: float | None, flags: dict[str, Any]
) -> LoadedProblem:
    """Load a table. The default protocol is classes, or embeddings if it has no label."""
    reading = take(flags, *_READING)
    possible = _FLAGS[protocol] if protocol else _FLAGS["classes"] + _FLAGS["embeddings"]
    _refuse_others(flags, possible, f"--protocol {protocol or 'classes'}")
    if protocol == "embeddings" and "label" in reading:
        raise ValueError("--protocol embeddings has no label. To leave a column out, give --drop.")
    extra = [flags[name] for name in ("reward", "propensity") if name in flags]
    if protocol == "logged" and len(extra) < 2:
        raise ValueError("--protocol logged needs --reward COLUMN and --propensity COLUMN.")
    # Under classes, one model scores every arm, so a constant would move them all alike.
    adds_intercept = "intercept" not in reading and protocol in ("per-arm", "numeric", "logged")
    reading.setdefault("intercept", adds_intercept)
    reading["labelled"] = protocol and protocol != "embeddings"
    table = data.load(source, extra=extra, numeric_label=protocol == "numeric", **reading)
    protocol = protocol or ("classes" if table.label else "embeddings")
    _refuse_others(flags, _FLAGS[protocol], f"--protocol {protocol}")
    if protocol == "embeddings" and noise is not None:
        flags["noise"] = noise
    problem = _from_table(table, protocol, flags)
    if adds_intercept and table.features.shape[1] > 1:
        plain = functools.partial(_without_intercept, table, protocol, flags)
        return problem._replace(without_intercept=plain)
    return problem


def _without_intercept(table: data.Table, protocol: str, flags: dict[str, Any]) -> LoadedProblem:
    features, names = table.features[:, :-1], table.feature_names[:-1]
    table = dataclasses.replace(table, features=features, feature_names=names, intercept=False)
    # A folder that was stored with no intercept also kept a log's order.
    return _from_table(table, protocol, flags | {"in_order": True})


def _from_table(table: data.Table, protocol: str, flags: dict[str, Any]) -> LoadedProblem:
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
    env: Any
    features, labels = table.features, table.labels
    if protocol == "classes":
        target = table.class_index(flags["target"]) if "target" in flags else None
        env = envs.classification(features, labels, target, replace="replace" in flags)
        attrs |= {} if target is None else {"target": table.classes[target]}
        attrs["description"] += "\n  Rows are drawn with replacement." * ("replace" in flags)
    elif protocol == "per-arm":
        env = envs.multiclass(features, labels)
    elif protocol == "numeric":
        env = envs.regression(features, labels, flags.get("num_arms", 10))
    elif protocol == "embeddings":
        env = envs.embeddings(features, **flags)
        attrs["description"] += (
            f"\n  Each seed draws a w*, and a row pays x'w* with noise of {env.noise:g} times the "
            "means' spread."
        )
    else:
        logged = (table.extra[flags[name]] for name in ("reward", "propensity"))
        how: Any = {"acceptance": flags.get("acceptance"), "shuffle": "in_order" not in flags}
        env = envs.replay(features, labels, *logged, **how)
    return LoadedProblem(env, attrs, protocol in ("per-arm", "logged"), table.feature_names)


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
