"""Flags that several commands share, and the values that they take."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

SCALES = ("unit", "standard", "none")
FOLDER = click.Path(file_okay=False, path_type=Path)

_WORDS = {"true": True, "false": False, "none": None}


def read_value(text: str) -> Any:
    """A number, true, false or none if it spells one, and otherwise the text."""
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
        parts = [part.strip() for part in value.split(",")]
        if not all(parts):
            self.fail(f"{value!r} has an empty item.", param, ctx)
        return [self._read(part) for part in parts]


class Setting(Values):
    """NAME=V1,V2"""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        name, equals, values = value.partition("=")
        if not (name and equals):
            self.fail(f"{value!r} is not of the form NAME=V1,V2.", param, ctx)
        return name.strip().replace("-", "_"), super().convert(values, param, ctx)


def together(*options: Callable[..., Any]) -> Callable[..., Any]:
    def apply(command: Callable[..., Any]) -> Callable[..., Any]:
        for option in reversed(options):
            command = option(command)
        return command

    return apply


placement = together(
    click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster."),
    click.option("--memory", metavar="SIZE", help="The most that running chunks may use: 2GB."),
)
keep = click.option(
    "--keep",
    type=click.FloatRange(0, 1, min_open=True),
    metavar="SHARE",
    help="The share of the exact policy's gain that a sketch must keep.  [default: 0.95]",
)
