"""Flags that several commands share, and the values that they take."""

import functools
import inspect
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import click

SCALES = ("unit", "standard", "longest", "none")
FOLDER = click.Path(file_okay=False, path_type=Path)

_WORDS = {"true": True, "false": False, "none": None}


def read_value(text: str) -> Any:
    """Read a number, true, false or none. Any other text stays text."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            pass
    return _WORDS.get(text.lower(), text)


class Values(click.ParamType):
    """A list, separated by commas."""

    name = "list"

    def __init__(self, read: Callable[[str], Any] = read_value) -> None:
        self._read = read

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        # An experiment file gives a list, whose items may hold commas.
        parts = value if isinstance(value, list) else [part.strip() for part in value.split(",")]
        if not all(parts):
            self.fail(f"{value!r} has an empty item.", param, ctx)
        return [self._read(part) for part in parts]


class Setting(click.ParamType):
    """An argument's name and its values, as NAME=V1,V2."""

    name = "NAME=V1,V2"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        name, equals, values = value.partition("=")
        if not (name and equals):
            self.fail(f"{value!r} is not of the form {self.name}.", param, ctx)
        return name.strip().replace("-", "_"), Values().convert(values, param, ctx)


class OneOrMany(Values):
    """A flag with one value, or with a list of several, each of which makes a problem."""

    def __init__(self, kind: click.ParamType) -> None:
        super().__init__(kind)
        self.name = kind.name

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        values = list(dict.fromkeys(super().convert(value, param, ctx)))
        return values if len(values) > 1 else values[0]


INTS, FLOATS, WORDS = OneOrMany(click.INT), OneOrMany(click.FLOAT), OneOrMany(click.STRING)


def take(flags: dict[str, Any], *names: str) -> dict[str, Any]:
    """Remove these names from `flags`, and return those of them that were given."""
    return {name: value for name in names if (value := flags.pop(name, None)) is not None}


def take_axes(flags: dict[str, Any], more: Iterable[tuple[str, Any]] = ()) -> dict[str, Any]:
    """Remove from `flags` the axes that have flags of their own and those of `--set`."""
    found = take(flags, "sketch_size", "block", "ridge", "beta")
    for name, values in (*flags.pop("set"), *more):
        if name in found:
            raise ValueError(f"{name} is set twice. Give all its values at once, as in 1,2.")
        found[name] = values
    return found


def refuse_own_arguments(axes: dict[str, Any], function: Callable[..., Any]) -> None:
    """Refuse axes that `function` would take for its own arguments, and not pass to policies."""
    if taken := axes.keys() & inspect.signature(function).parameters:
        raise ValueError(f"--set is for the policies' arguments, and cannot set {taken.pop()}.")


def together(*options: Callable[..., Any]) -> Callable[..., Any]:
    """Combine several options into one decorator."""

    def apply(command: Callable[..., Any]) -> Callable[..., Any]:
        for option in reversed(options):
            command = option(command)
        return command

    return apply


def policy(default: str) -> Callable[..., Any]:
    help = "Such as oful,soful; or your own, module:function or file.py:function."
    help += f"  [default: {default}]"
    return click.option("--policy", type=Values(str), metavar="NAMES", help=help)


def named_values(flag: str, help: str) -> Callable[..., Any]:
    return click.option(flag, type=Setting(), multiple=True, help=help)


def axes(sizes: str, others: str, betas: str = "") -> Callable[..., Any]:
    """The flags that `take_axes` reads. The arguments are the help of three of them.

    They are --sketch-size, --set and --beta. Without `betas`, there is no --beta and no --ridge.
    """
    ridge = click.option("--ridge", type=Values(), help="Values of the regulariser: 0.1,1.")
    return together(
        click.option("--sketch-size", type=Values(), help=sizes),
        click.option("--block", type=Values(), help="Rows between two shrinks: 1,16,size."),
        *((ridge, click.option("--beta", type=Values(), help=betas)) if betas else ()),
        named_values("--set", others),
    )


def column(flag: str, help: str) -> Callable[..., Any]:
    return click.option(flag, metavar="COLUMN", help=help)


def switch(flag: str, help: str) -> Callable[..., Any]:
    """A flag that takes no value, and is None if it is not given."""
    return click.option(flag, is_flag=True, default=None, help=help)


def out(default: str) -> Callable[..., Any]:
    return click.option("--out", type=FOLDER, metavar="DIR", help=f"[default: {default}]")


def data(holds: str) -> Callable[..., Any]:
    folder = click.Path(exists=True, file_okay=False, path_type=Path)
    help = f"Holds {holds}, gzipped or not.  [default: from OpenML]"
    return click.option("--data", type=folder, metavar="DIR", help=help)


figures = click.option(
    "--figures",
    is_flag=True,
    help="Also write PDFs of time, memory, their frontiers and diagnostics, and a table of times.",
)
placement = together(
    click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster."),
    click.option("--memory", metavar="SIZE", help="The most that running chunks may use: 2GB."),
    click.option(
        "--backend",
        type=click.Choice(["native", "jax"]),
        help="The compiled kernels, or the JAX form.  [default: the kernels, where they exist]",
    ),
)
keep = click.option(
    "--keep",
    type=click.FloatRange(0, 1, min_open=True),
    metavar="SHARE",
    help="The share of the exact policy's gain that a sketch must keep.  [default: 0.95]",
)
_columns = functools.partial(click.option, type=Values(str), multiple=True, metavar="COLUMNS")
columns = together(
    _columns("--drop", help="Leave these columns out."),
    _columns("--categorical", help="Treat these columns as categories."),
    _columns("--feature", help="Keep these as they are, even ids, times and rare values."),
)


def layout(formats: str) -> Callable[..., Any]:
    return together(
        click.option(
            "--missing", multiple=True, metavar="WORD", help="This marks a missing value."
        ),
        click.option("--format", metavar="NAME", help=formats),
        click.option(
            "--separator",
            metavar="CHAR",
            help="The cells' separator: a character, tab, space or ::.",
        ),
        click.option("--decimal", metavar="point|comma", help="The decimal mark."),
        click.option("--encoding", metavar="NAME", help="The encoding of a text file."),
        click.option("--header/--no-header", default=None, help="Whether a row names the columns."),
        click.option("--skip-rows", type=int, metavar="N", help="Lines above the table."),
        click.option("--sheet", metavar="NAME", help="A workbook's sheet, by name or position."),
    )
