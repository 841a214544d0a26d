"""From DATA and its flags to an environment."""

from typing import Any, NamedTuple

import click

from jaxsketch.cli._options import SCALES, Values, together

_PROTOCOLS = ("classes", "per-arm", "numeric", "logged")
_TEXTS = Values(str)

flags = together(
    click.option("--label", metavar="COLUMN", help="By name, or position from 1.  [default: last]"),
    click.option("--target", metavar="CLASS", help="The class that pays.  [default: by seed]"),
    click.option("--scale", type=click.Choice(SCALES), help="How to scale.  [default: unit]"),
    click.option(
        "--protocol",
        type=click.Choice(_PROTOCOLS),
        help="classes: a row of each class, and one class pays (default). per-arm: guess a row's "
        "label. numeric: random rows pay their label. logged: replay; the label is the action.",
    ),
    click.option("--numeric-label", is_flag=True, default=None, help="Same as --protocol numeric."),
    click.option("--reward", metavar="COLUMN", help="logged: the rewards."),
    click.option("--propensity", metavar="COLUMN", help="logged: the logger's chances."),
    click.option("--acceptance", type=float, help="logged: the share of rounds to keep."),
    click.option("--arms", type=int, help="numeric, synthetic: arms a round.  [default: 10]"),
    click.option("--drop", type=_TEXTS, multiple=True, metavar="COLUMNS", help="Leave these out."),
    click.option(
        "--categorical", type=_TEXTS, multiple=True, metavar="COLUMNS", help="These are categories."
    ),
    click.option("--categories", metavar="one-hot|integer", help="How to code categories."),
    click.option("--missing", multiple=True, metavar="WORD", help="This marks a missing value."),
    click.option("--format", metavar="NAME", help="csv, tsv, arff, libsvm, parquet, xlsx or npz."),
    click.option("--separator", metavar="CHAR", help="Between cells; or tab, or space."),
    click.option("--decimal", metavar="point|comma", help="The decimal mark."),
    click.option("--encoding", metavar="NAME", help="Of a text file."),
    click.option("--header/--no-header", default=None, help="Whether a row names the columns."),
    click.option("--skip-rows", type=int, metavar="N", help="Lines above the table."),
    click.option("--sheet", metavar="NAME", help="Of a workbook, by name or position."),
    click.option("--dim", type=int, help="synthetic: features.  [default: 128]"),
    click.option("--rank", type=int, help="synthetic: of the arms' span.  [default: dim]"),
    click.option("--decay", type=float, help="synthetic: eigenvalue i is i^-decay.  [default: 0]"),
    click.option("--noise-type", metavar="gaussian|bounded", help="synthetic: the kind of noise."),
    click.option("--fixed-arms", is_flag=True, default=None, help="synthetic: never new arms."),
    click.option("--drift", type=float, help="synthetic: radians that w* turns a round."),
    click.option("--switch-every", type=int, help="synthetic: rounds between two draws of w*."),
)
_READING = (
    *("label", "scale", "drop", "categorical", "categories", "missing", "format"),
    *("separator", "decimal", "encoding", "header", "skip_rows", "sheet"),
)
_SHAPING = ("dim", "rank", "decay", "noise_type", "fixed_arms", "drift", "switch_every")


class Problem(NamedTuple):
    env: Any
    per_arm: bool
    attrs: dict[str, str]  # data, description, protocol, and scale and target where they apply


def read_problem(source: str | None, noise: float | None, **flags: Any) -> Problem:
    given = {name: value for name, value in flags.items() if value is not None and value != ()}
    if "arms" in given:
        given["num_arms"] = given.pop("arms")
    return _synthetic(noise, given) if source == "synthetic" else _tabular(source, given)


def _synthetic(noise: float | None, given: dict[str, Any]) -> Problem:
    from jaxsketch import envs

    _refuse_others(given, (*_SHAPING, "num_arms"), "synthetic data")
    settings = {"dim": 128, "num_arms": 10, "noise": 0.1 if noise is None else noise, **given}
    shown = ", ".join(f"{name.replace('_', ' ')} {value}" for name, value in settings.items())
    attrs = {"data": "synthetic", "description": f"synthetic: {shown}", "protocol": "synthetic"}
    return Problem(envs.linear(**settings), False, attrs)


def _tabular(source: str | None, given: dict[str, Any]) -> Problem:
    from jaxsketch import data

    protocol = given.pop("protocol", "numeric" if "numeric_label" in given else "classes")
    own = {
        "classes": ("target",),
        "numeric": ("num_arms", "numeric_label"),
        "logged": ("reward", "propensity", "acceptance"),
    }
    _refuse_others(given, (*_READING, *own.get(protocol, ())), f"--protocol {protocol}")
    if protocol == "logged" and not {"reward", "propensity"} <= given.keys():
        raise ValueError("--protocol logged needs --reward COLUMN and --propensity COLUMN.")
    reading = {name: given[name] for name in _READING if name in given}
    for name in {"drop", "categorical"} & reading.keys():
        reading[name] = [column for columns in reading[name] for column in columns]
    extra = [given[name] for name in ("reward", "propensity") if name in given]
    table = data.load(source, extra=extra, numeric_label=protocol == "numeric", **reading)

    attrs = {"data": table.name, "description": table.describe(), "protocol": protocol}
    attrs["scale"] = given.get("scale", "unit")
    target = None
    if "target" in given:
        target = table.class_index(given["target"])
        attrs["target"] = table.classes[target]

    from jaxsketch import envs

    env: Any
    if protocol == "classes":
        env = envs.classification(table.features, table.labels, target)
    elif protocol == "per-arm":
        env = envs.multiclass(table.features, table.labels)
    elif protocol == "numeric":
        env = envs.regression(table.features, table.labels, given.get("num_arms", 10))
    else:
        logged = (table.extra[column] for column in extra)
        env = envs.replay(table.features, table.labels, *logged, acceptance=given.get("acceptance"))
    return Problem(env, protocol in ("per-arm", "logged"), attrs)


def _refuse_others(given: dict[str, Any], allowed: tuple[str, ...], what: str) -> None:
    for name in given:
        if name not in allowed:
            flag = name.removeprefix("num_").replace("_", "-")
            raise ValueError(f"--{flag} does not apply to {what}.")
