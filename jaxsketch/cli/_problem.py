"""From DATA and its flags to an environment."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from jaxsketch.cli import _options, _ratings
from jaxsketch.cli._options import FLOATS, INTS, SCALES, WORDS, together

if TYPE_CHECKING:
    from jaxsketch.data import Table

_PROTOCOLS = ("classes", "per-arm", "numeric", "logged", "ratings", "embeddings")

flags = together(
    click.option("--label", metavar="COLUMN", help="By name, or position from 1.  [default: last]"),
    click.option("--target", metavar="CLASS", help="The class that pays.  [default: by seed]"),
    click.option("--scale", type=click.Choice(SCALES), help="How to scale.  [default: unit]"),
    click.option(
        "--intercept/--no-intercept",
        default=None,
        help="Add a constant feature after scaling.  [default: except for classes and embeddings]",
    ),
    click.option(
        "--protocol",
        type=click.Choice(_PROTOCOLS),
        help="classes: a row of each class, and one class pays (default). per-arm: guess a row's "
        "label. numeric: random rows pay their label. logged: replay; the label is the action. "
        "ratings: users' ratings of items, none shown twice. embeddings: no label; random rows "
        "pay x'w* for a drawn w* (default for a .npy matrix).",
    ),
    click.option("--numeric-label", is_flag=True, default=None, help="Same as --protocol numeric."),
    click.option("--reward", metavar="COLUMN", help="logged: the rewards."),
    click.option("--propensity", metavar="COLUMN", help="logged: the logger's probabilities."),
    click.option("--acceptance", type=float, help="logged: the share of rounds to keep."),
    click.option(
        "--in-order",
        is_flag=True,
        default=None,
        help="logged: keep the log's order.  [default: each seed shuffles the rows]",
    ),
    _ratings.flags,
    click.option("--arms", type=INTS, help="Arms a round, where they are drawn.  [default: 10]"),
    _options.columns,
    click.option("--categories", metavar="one-hot|integer", help="How to code categories."),
    _options.layout("csv, tsv, arff, libsvm, parquet, xlsx, npy, npz."),
    click.option("--dim", type=INTS, help="synthetic: features.  [default: 128]"),
    click.option(
        "--rank",
        type=INTS,
        help="synthetic: of the arms' span [default: dim]. ratings: the factors [default: 32].",
    ),
    click.option("--decay", type=FLOATS, help="synthetic: eigenvalue i is i^-decay.  [default: 0]"),
    click.option(
        "--noise-type",
        type=WORDS,
        metavar="gaussian|bounded|bernoulli",
        help="synthetic: its kind.",
    ),
    click.option("--base-rate", type=FLOATS, help="bernoulli: the mean reward.  [default: 0.5]"),
    click.option("--signal", type=FLOATS, help="bernoulli: the logit's deviation.  [default: 1]"),
    click.option("--fixed-arms", is_flag=True, default=None, help="synthetic: never new arms."),
    click.option("--drift", type=FLOATS, help="synthetic: radians that w* turns a round."),
    click.option("--switch-every", type=INTS, help="synthetic: rounds between two draws of w*."),
)
_LAYOUT = ("missing", "format", "separator", "decimal", "encoding", "header", "skip_rows", "sheet")
_READING = ("label", "scale", "intercept", "drop", "categorical", "feature", "categories", *_LAYOUT)
_OWN = {
    "classes": ("target",),
    "numeric": ("num_arms", "numeric_label"),
    "logged": ("reward", "propensity", "acceptance", "in_order"),
    "embeddings": ("num_arms",),
}
_SHAPING = (
    *("dim", "rank", "decay", "noise_type", "base_rate", "signal", "fixed_arms", "drift"),
    "switch_every",
)


class Problem(NamedTuple):
    env: Any
    per_arm: bool
    attrs: dict[str, Any]  # data, description, protocol; scale, intercept and target if they apply
    # The problem without its intercept, if the user did not ask for that.
    without_intercept: Callable[[], "Problem"] | None = None
    feature_names: tuple[str, ...] = ()


def read_problem(
    source: str | None, noise: float | None, horizon: int | None = None, **flags: Any
) -> Problem:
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
    what = f"--protocol ratings with --item-features {given.get('item_features', 'low-rank')}"
    _refuse_others(given, (*_LAYOUT, *_ratings.own_flags(given)), what)
    layout = {name: given[name] for name in _LAYOUT if name in given}
    env, attrs = _ratings.read(source, horizon, layout, given)
    return Problem(env, False, attrs)


def _synthetic(noise: float | None, given: dict[str, Any]) -> Problem:
    from jaxsketch import envs

    _refuse_others(given, (*_SHAPING, "num_arms"), "synthetic data")
    settings = {"dim": 128, "num_arms": 10, "noise": 0.1 if noise is None else noise, **given}
    if given.get("noise_type") == "bernoulli":
        del settings["noise"]
    shown = ", ".join(f"{name.replace('_', ' ')} {value}" for name, value in settings.items())
    attrs = {"data": "synthetic", "description": f"synthetic: {shown}", "protocol": "synthetic"}
    return Problem(envs.linear(**settings), False, attrs)


def _tabular(
    source: str | None, protocol: str | None, noise: float | None, given: dict[str, Any]
) -> Problem:
    """With no protocol, it is classes, or embeddings if the source turns out to have no label."""
    from jaxsketch import data

    def check_flags(protocol: str, *others: str) -> None:
        allowed = (*_READING, *_OWN.get(protocol, ()), *others)
        _refuse_others(given, allowed, f"--protocol {protocol}")

    protocol = protocol or ("classes" if "target" in given else None)
    check_flags(*([protocol] if protocol else ["classes", *_OWN["embeddings"]]))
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


def _without_intercept(table: "Table", protocol: str, given: dict[str, Any]) -> Problem:
    features, names = table.features[:, :-1], table.feature_names[:-1]
    table = dataclasses.replace(table, features=features, feature_names=names, intercept=False)
    # The release that had no intercept also kept a log's order.
    return _from_table(table, protocol, given | {"in_order": True})


def _from_table(table: "Table", protocol: str, given: dict[str, Any]) -> Problem:
    from jaxsketch import envs
    from jaxsketch.data._labels import SETS_THE_HORIZON

    if protocol == "logged":  # A rare action shortens nothing, and a log has checks of its own.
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
        env = envs.classification(table.features, table.labels, target)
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
    return Problem(env, protocol in ("per-arm", "logged"), attrs, None, table.feature_names)


def _refuse_others(given: dict[str, Any], allowed: tuple[str, ...], what: str) -> None:
    for name in given:
        if name not in allowed:
            flag = name.removeprefix("num_").replace("_", "-")
            raise ValueError(f"--{flag} does not apply to {what}.")
