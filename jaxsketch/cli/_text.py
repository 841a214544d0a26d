"""Print text safely on any terminal, and keep the user's folders out of stored text."""

import contextlib
import os
import re
import shlex
import sys
import warnings
from collections.abc import Iterator
from typing import TextIO

import click

# ASCII for an output that cannot encode these characters. Any other is shown as an escape.
_PLAIN = {
    **{"µ": "u", "μ": "u", "±": "+/-", "×": "x", "·": "*", "–": "-", "−": "-", "…": "..."},
    **{"“": '"', "”": '"', "≤": "<=", "≥": ">=", "²": "^2", "³": "^3", "¹": "1", "√": "sqrt "},
    **{"β": "beta", "γ": "gamma", "δ": "delta", "ε": "epsilon", "λ": "lambda", "ρ": "rho"},
}
# A terminal would interpret control characters, so all but the line feed are escaped.
_CONTROLS = {code: f"\\x{code:02x}" for code in (*range(32), *range(127, 160)) if code != ord("\n")}
# The folders of an absolute path, which stands alone or after NAME=.
_FOLDERS = re.compile(r"(?:^|(?<==))(?:(?:~[^/]*|\.\.)?/|[A-Za-z]:\\)(?:.*[/\\])?(?=.)", re.DOTALL)

_notes: list[str] = []


def printable(text: str, stream: TextIO) -> str:
    """Spell in ASCII the control characters, and any character that `stream` cannot encode."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    lacking = {ord(sign): _PLAIN[sign] for sign in _PLAIN if not sign.encode(encoding, "ignore")}
    return text.translate(_CONTROLS | lacking).encode(encoding, "backslashreplace").decode(encoding)


def show(message: str) -> None:
    """Print a result."""
    click.echo(printable(message, sys.stdout))


def say(message: str) -> None:
    """Print progress, a note or an error."""
    click.echo(printable(message, sys.stderr), err=True)


def command_line() -> str:
    """The running command, with each full path cut to its last part."""

    def cut(word: str) -> str:
        paths = word.split(",") if ".py:" in word else [word]  # Only policies come in lists.
        return ",".join(_FOLDERS.sub("", path, count=1) for path in paths)

    return shlex.join(["jaxsketch", *map(cut, sys.argv[1:])])


def note(*notes: str) -> None:
    """Print each note, unless the running command has printed it already."""
    for text in notes:
        if text not in _notes:
            _notes.append(text)
            say(f"Note: {text}")


@contextlib.contextmanager
def taking_notes() -> Iterator[None]:
    """Begin with no notes, and print each warning as one, without its place in the source."""
    _notes.clear()
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: note(str(message))
        yield


def notes() -> list[str]:
    """The notes so far, with each full path that the command was given cut to its last part."""
    given, found = click.get_current_context().params.values(), list(_notes)
    paths = (os.fspath(value) for value in given if isinstance(value, str | os.PathLike))
    for path in sorted(paths, key=len, reverse=True):
        found = [text.replace(path, _FOLDERS.sub("", path, count=1)) for text in found]
    return found
