"""Experiment files: a command's flags as TOML. The keys are read off the command itself."""

import difflib
import functools
import importlib.util
import os
import re
import tomllib
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import tomli_w
from click.core import ParameterSource

from jaxsketch._migrations.experiments import decode_escapes
from jaxsketch._version import __version__
from jaxsketch.cli import _options
from jaxsketch.cli._own_code import Word

NAME = "experiment.toml"
FORMAT_VERSION = 1
_VERSION = "format_version"
_RIVALS = {"data": "env", "env": "data"}  # Either of them, as a flag, replaces the other.

Move = Callable[[str], str]  # From a path as one folder sees it to the same as another does.

_ONLY_FLAGS = ("config", "allow_code")  # No file can set these.

flags = _options.together(
    click.option(
        "--config",
        type=click.Path(dir_okay=False, path_type=Path),
        metavar="FILE",
        help="An experiment file, with flags as TOML keys. Flags beside it override it.",
    ),
    click.option(
        "--allow-code",
        is_flag=True,
        help="Run the code that the experiment file names. Otherwise it can name only built-ins.",
    ),
)


class Command(click.Command):
    """A command that takes from `--config` whatever its flags leave unsaid."""

    def invoke(self, ctx: click.Context) -> Any:
        allow_code = ctx.params.pop("allow_code")
        if path := ctx.params["config"]:
            try:
                ctx.params |= _read(ctx, path, allow_code)
            except ValueError as error:
                raise ValueError(f"{path}: {error}") from None
            except FileNotFoundError:
                raise ValueError(f"There is no file {path}.") from None
        return super().invoke(ctx)


def _keys(ctx: click.Context) -> dict[str, click.Parameter]:
    """A flag's key is its long name, and an argument's is what the usage line calls it."""

    def key(param: click.Parameter) -> str:
        if isinstance(param, click.Argument):
            return param.human_readable_name.strip("[]").lower()
        return max(param.opts, key=len).lstrip("-")

    return {key(p): p for p in ctx.command.params if p.expose_value and p.name not in _ONLY_FLAGS}


def _flagged(ctx: click.Context) -> dict[str, Any]:
    """What the command line gave, by key."""
    return {
        key: ctx.params[str(param.name)]
        for key, param in _keys(ctx).items()
        if ctx.get_parameter_source(str(param.name)) is ParameterSource.COMMANDLINE
    }


def _read(ctx: click.Context, path: Path, allow_code: bool) -> dict[str, Any]:
    """The file's values for the parameters of the command."""
    params, flagged = _keys(ctx), _flagged(ctx)
    move = functools.partial(_from_folder, path.parent)
    values: dict[str, Any] = {"import-from": Path(move("."))}
    for key, value in _by_key(_load(path), params).items():
        try:
            values[key] = _moved(params[key], _parsed(ctx, params[key], value), move)
        except click.BadParameter as error:
            raise ValueError(f"{key}: {error.message}") from None
    # An axis is overridden by name, whether a flag of its own gives it or `--set` does.
    axes = [name.replace("_", "-") for name, _ in flagged.get("set", ())]
    replaced = {*flagged, *axes, *map(_RIVALS.get, flagged)}
    kept = [pair for pair in values.get("set", ()) if pair[0].replace("_", "-") not in replaced]
    values = {key: value for key, value in values.items() if key not in replaced}
    values["set"] = (*kept, *flagged.get("set", ()))
    folder = values.get("import-from")
    if not allow_code:
        _refuse_code(values)
        values.pop("import-from", None)  # A file there could stand in for any library.
    if "policy" in flagged and folder:
        values["policy"] = [_as_seen_from_here(word, folder) for word in flagged["policy"]]
    if "env" in flagged and folder:
        values["env"] = _as_seen_from_here(flagged["env"], folder)
    return {str(params[key].name): value for key, value in values.items()}


def _load(path: Path) -> dict[str, Any]:
    content = path.read_bytes()
    try:
        text = content.decode("utf-8-sig")
        return decode_escapes(tomllib.loads(text))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not UTF-8. Save the file in that encoding.") from None
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        wrong = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().split("\n")[-1]
        raise ValueError(
            f"this is not TOML: {error}.\n  {wrong.strip()}\n"
            'Lines look like seeds = 20, tune = true or policy = ["oful", "soful"]. '
            "A path with a backslash goes in single quotes."
        ) from None


def _code(values: dict[str, Any]) -> list[str]:
    """The words that name a module or a file."""
    words = [*(values.get("policy") or ()), values.get("env") or ""]
    return [word for word in words if Word.of(word).place]


def _refuse_code(values: dict[str, Any]) -> None:
    remedy = "If you trust the file as you would a script, add --allow-code to the command."
    if code := _code(values):
        raise ValueError(f"it names code to run: {', '.join(code)}. {remedy}")
    if "scheduler" in values:  # Dask's client unpickles what it is sent.
        raise ValueError(
            f"it names the scheduler {values['scheduler']}, which would get your data and could "
            f"run code here. {remedy}"
        )


def _as_seen_from_here(text: str, folder: Path) -> str:
    """A module that a flag names is the current folder's, or installed, or else the file's."""
    word = Word.of(text)
    file = Path(f"{word.place}.py")
    is_module = word.place.isidentifier() and not file.is_file()
    if is_module and not (os.path.isdir(word.place) or importlib.util.find_spec(word.place)):
        file = folder / file
    return str(word._replace(place=str(file))) if word.place and file.is_file() else text


def _by_key(document: dict[str, Any], params: dict[str, click.Parameter]) -> dict[str, Any]:
    if not document:
        raise ValueError("it has no keys.")
    found = {key.replace("_", "-"): value for key, value in document.items()}
    version = found.pop(_VERSION.replace("_", "-"), FORMAT_VERSION)
    if type(version) is not int or version < 1:
        raise ValueError(f"{_VERSION} must be {FORMAT_VERSION}, got {version!r}.")
    if version > FORMAT_VERSION:
        raise ValueError("it was written for a newer jaxsketch. Upgrade to use it.")
    for written in document:
        key = written.replace("_", "-")
        if key != written and key in document:
            raise ValueError(f"{key!r} and {written!r} are the same key. Give one of them.")
        if key == "allow-code":
            raise ValueError("a file cannot allow its own code. Give --allow-code as a flag.")
        if key in found and key not in params:
            near = difflib.get_close_matches(key.lower(), [*params, _VERSION], 1)
            hint = f"Did you mean {near[0]!r}?" if near else "The keys are the flags of --help."
            if isinstance(found[key], dict):
                hint += " Keys stand at the top of the file, and not in a table."
            else:
                hint += " An argument that has no flag goes under [set]."
            raise ValueError(f"there is no key {written!r}. {hint}")
    return found


def _parsed(ctx: click.Context, param: click.Parameter, value: Any) -> Any:
    """A value as the flag would have given it. It goes by its text, lest 2.5 seeds pass for 2."""
    items = value if isinstance(value, list) else [value]
    if isinstance(param.type, _options.Setting) and isinstance(value, dict):
        return tuple((name.replace("-", "_"), _axis(name, own)) for name, own in value.items())
    if getattr(param, "is_flag", False):
        if not isinstance(value, bool):
            raise click.BadParameter(f"give true or false, not {value!r}.")
        return value if value or param.secondary_opts else param.process_value(ctx, None)
    texts: Any = [_text(item) for item in items]
    if not (texts or param.multiple):
        raise click.BadParameter("the list is empty.")
    if isinstance(param.type, _options.Values) and isinstance(value, list):
        texts = texts if isinstance(param.type, _options.Setting) else [texts] * bool(texts)
    if not param.multiple and len(texts) > 1:
        raise click.BadParameter("give one value, not a list.")
    return param.process_value(ctx, tuple(texts) if param.multiple else texts[0])


def _text(value: Any) -> str:
    if type(value) not in (str, int, float):
        shown = "a table" if isinstance(value, dict) else str(value).lower()
        raise click.BadParameter(f"give a number, or text in quotes, not {shown}.")
    return str(value)


def _axis(name: str, values: Any) -> list[Any]:
    """In a table, values keep their types. TOML has no None, for which "none" stands."""

    def read(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(read, value))
        if type(value) not in (str, int, float, bool):
            raise click.BadParameter(f"{name} takes numbers, text, true, false, or lists of them.")
        return None if value == "none" else value

    return [read(value) for value in (values if isinstance(values, list) else [values])]


def _moved(param: click.Parameter, value: Any, move: Move) -> Any:
    """The same value, with the paths in it moved."""
    if isinstance(value, list | tuple) and isinstance(param.type, click.Path | _options.HasPaths):
        return type(value)(_moved(param, item, move) for item in value)
    if isinstance(param.type, click.Path):
        return type(value)(move(os.fspath(value)))
    return param.type.moved(value, move) if isinstance(param.type, _options.HasPaths) else value


def _from_folder(folder: Path, path: str) -> str:
    path = os.path.expanduser(path)
    return path if os.path.isabs(path) else _to_folder(Path(), os.path.join(folder, path))


def _to_folder(folder: Path, path: str) -> str:
    """Relative, so that a project can move, unless the two have only the root in common."""
    if os.path.isabs(path):
        return path
    # The system reads ".." after it has followed links. A file's own name stays, link or not.
    given, start = Path(path), folder.resolve()
    target = given.resolve() if given.is_dir() else given.parent.resolve() / given.name
    if target.parts[:2] != start.parts[:2]:
        return str(target)
    return Path(os.path.relpath(target, start)).as_posix()


def text(ctx: click.Context, folder: Path) -> str:
    """The file that repeats the running command, from within the folder of its results."""
    move = functools.partial(_to_folder, folder)
    document: dict[str, Any] = {_VERSION: FORMAT_VERSION}
    params = _keys(ctx)
    values = {key: ctx.params[str(param.name)] for key, param in params.items()}
    has_code = bool(_code(values))
    values["import-from"] = (values["import-from"] or Path()) if has_code else None
    values["out"] = None
    for key, value in values.items():
        if value is not None and value != ():
            document[key] = _plain(params[key], _moved(params[key], value, move))
    repeat = f"jaxsketch run --config {NAME}" + " --allow-code" * has_code
    head = f"# Written by jaxsketch {__version__}. To repeat: {repeat}\n"
    if "scheduler" in document:  # It is only a comment, since a cluster's address does not last.
        head += "# " + tomli_w.dumps({"scheduler": document.pop("scheduler")})
    return head + tomli_w.dumps({**document, "out": "."})


def _plain(param: click.Parameter, value: Any) -> Any:
    def plain(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        return "none" if value is None else value.as_posix() if isinstance(value, Path) else value

    if isinstance(param.type, _options.Setting):
        return {name: plain(values) for name, values in value}
    if isinstance(param.type, _options.Values) and param.multiple:
        return [plain(item) for items in value for item in items]
    return plain(value)


def write(ctx: click.Context, folder: Path) -> None:
    """Leave that file in the folder. One that is the user's own, or was edited, stays."""
    from jaxsketch.report._folder import publish

    config, own = ctx.params["config"], folder / NAME
    if config and own.exists() and own.samefile(config) and not _flagged(ctx):
        return
    try:
        publish(folder, {NAME: text(ctx, folder)})
    except UnicodeEncodeError:
        warnings.warn(f"{NAME} is not written, since a path in it is not UTF-8.", stacklevel=1)
