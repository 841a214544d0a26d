"""Flags that several commands share, and the values that they take."""

import inspect
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from jaxsketch.cli._own_code import CodeName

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


class Setting(Values):
    """An argument's name and its values, as NAME=V1,V2."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        name, equals, values = value.partition("=")
        if not (name and equals):
            self.fail(f"{value!r} is not of the form NAME=V1,V2.", param, ctx)
        return name.strip().replace("-", "_"), super().convert(values, param, ctx)


class Each(Values):
    """A flag with one value, or with a list of several, each of which makes a problem."""

    def __init__(self, kind: click.ParamType) -> None:
        super().__init__(kind)
        self.name = kind.name

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        values = list(dict.fromkeys(super().convert(value, param, ctx)))
        return values if len(values) > 1 else values[0]


INTS, FLOATS, WORDS = Each(click.INT), Each(click.FLOAT), Each(click.STRING)


class HasPaths(click.ParamType):
    """Text that may name a file. An experiment file counts such paths from its own folder."""

    name = "text"

    def moved(self, value: str, move: Callable[[str], str]) -> str:
        """Apply `move` to the path in the value, if it has one."""
        raise NotImplementedError


class FileOr(HasPaths):
    """A file, or a word that matches a pattern."""

    def __init__(self, words: str) -> None:
        self._is_word = re.compile(words).fullmatch

    def moved(self, value: str, move: Callable[[str], str]) -> str:
        if self._is_word(value) or not value:
            return value
        path = move(value)
        return f"./{path}" if self._is_word(path) else path


class Code(HasPaths):
    """The name of the user's code, as module:function or file.py:function."""

    def moved(self, value: str, move: Callable[[str], str]) -> str:
        spec = CodeName.of(value)
        if not spec.is_file:
            return value
        path = move(spec.place)
        return str(spec._replace(place=os.path.join(".", path) if "=" in path else path))


class Codes(Values, Code):
    """A list of built-in names and names of the user's code."""


def axes(flags: dict[str, Any], settings: tuple[tuple[str, list[Any]], ...]) -> dict[str, Any]:
    """Merge the axes that have flags of their own with those of `--set`."""
    found = {name: values for name, values in flags.items() if values is not None}
    for name, values in settings:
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
    return click.option(
        "--policy", type=Codes(str), metavar="NAMES", help=f"{help}  [default: {default}]"
    )


def named_values(*names: str, help: str) -> Callable[..., Any]:
    return click.option(*names, type=Setting(), multiple=True, metavar="NAME=V1,V2", help=help)


figures = click.option(
    "--figures",
    is_flag=True,
    help="Also write PDFs of time, memory, their frontiers and diagnostics, and a table of times.",
)
block = click.option("--block", type=Values(), help="Rows between two shrinks: 1,16,size.")
placement = together(
    click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster."),
    click.option("--memory", metavar="SIZE", help="The most that running chunks may use: 2GB."),
    click.option(
        "--backend",
        type=click.Choice(["native", "jax"]),
        help="The compiled kernels, or the JAX form.  [default: the kernels, where they serve]",
    ),
)
keep = click.option(
    "--keep",
    type=click.FloatRange(0, 1, min_open=True),
    metavar="SHARE",
    help="The share of the exact policy's gain that a sketch must keep.  [default: 0.95]",
)
columns = together(
    click.option(
        "--drop", type=Values(str), multiple=True, metavar="COLUMNS", help="Leave these out."
    ),
    click.option(
        "--categorical",
        type=Values(str),
        multiple=True,
        metavar="COLUMNS",
        help="These are categories.",
    ),
    click.option(
        "--feature",
        type=Values(str),
        multiple=True,
        metavar="COLUMNS",
        help="Keep these as they are, though they look like ids or times, or have rare values.",
    ),
)


def layout(formats: str) -> Callable[..., Any]:
    return together(
        click.option(
            "--missing", multiple=True, metavar="WORD", help="This marks a missing value."
        ),
        click.option("--format", metavar="NAME", help=formats),
        click.option("--separator", metavar="CHAR", help="Between cells; or tab, space, or ::."),
        click.option("--decimal", metavar="point|comma", help="The decimal mark."),
        click.option("--encoding", metavar="NAME", help="Of a text file."),
        click.option("--header/--no-header", default=None, help="Whether a row names the columns."),
        click.option("--skip-rows", type=int, metavar="N", help="Lines above the table."),
        click.option("--sheet", metavar="NAME", help="Of a workbook, by name or position."),
    )
