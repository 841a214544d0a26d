"""Reads and writes experiment files, which hold the flags of `jaxsketch run` as TOML keys.

A key is the name of its click parameter, and is written with dashes in place of underscores.
"""

import difflib
import functools
import importlib.util
import os
import re
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import tomli_w
from click.core import ParameterSource

from jaxsketch._migrations.experiments import decode_escapes
from jaxsketch._version import __version__
from jaxsketch.cli import _options, _text
from jaxsketch.cli._own_code import CodeName

NAME = "experiment.toml"
FORMAT_VERSION = 1
_EXCLUSIVE = {"data": "env", "env": "data"}  # A flag for either replaces the file's other key.


class Command(click.Command):
    """A command that reads from `--config` the flags that the command line does not give."""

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


def _parameters(ctx: click.Context) -> dict[str, Any]:
    """Return the parameters that a file can set, by name."""
    return {str(p.name): p for p in ctx.command.params if p.name not in ("config", "allow_code")}


def _given_as_flags(ctx: click.Context) -> dict[str, Any]:
    source, typed = ctx.get_parameter_source, ParameterSource.COMMANDLINE
    return {name: ctx.params[name] for name in _parameters(ctx) if source(name) is typed}


def _read(ctx: click.Context, path: Path, allow_code: bool) -> dict[str, Any]:
    """Return the file's values for the command's parameters, but for those that flags replace."""
    params, flagged = _parameters(ctx), _given_as_flags(ctx)
    move = functools.partial(_from_folder, path.parent)
    values: dict[str, Any] = {"import_from": Path(move("."))}
    for name, value in _checked_keys(_load(path), params).items():
        try:
            values[name] = _moved(params[name], _parsed(ctx, params[name], value), move)
        except click.BadParameter as error:
            raise ValueError(f"{name.replace('_', '-')}: {error.message}") from None
    # An axis is overridden by name, whether a flag of its own gives it or `--set` does.
    axes = flagged.get("set", ())
    replaced = {*flagged, *dict(axes), *map(_EXCLUSIVE.get, flagged)}
    kept = [pair for pair in values.get("set", ()) if pair[0] not in replaced]
    values = {name: value for name, value in values.items() if name not in replaced}
    values["set"] = (*kept, *axes)
    folder = values.get("import_from")
    if not allow_code:
        _refuse_code(values)
        values.pop("import_from", None)  # A file there could stand in for any library.
    if "policy" in flagged and folder:
        values["policy"] = [_locate_module(spec, folder) for spec in flagged["policy"]]
    if "env" in flagged and folder:
        values["env"] = _locate_module(flagged["env"], folder)
    return values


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


def _checked_keys(document: dict[str, Any], params: dict[str, Any]) -> dict[str, Any]:
    """Check the format's version and the keys, and return the values by parameter."""
    if not document:
        raise ValueError("it has no keys.")
    found = {key.replace("-", "_"): value for key, value in document.items()}
    version = found.pop("format_version", FORMAT_VERSION)
    if type(version) is not int or version < 1:
        raise ValueError(f"format_version must be {FORMAT_VERSION}, got {version!r}.")
    if version > FORMAT_VERSION:
        raise ValueError("it was written for a newer jaxsketch. Upgrade to use it.")
    if "allow_code" in found:
        raise ValueError("a file cannot allow its own code. Give --allow-code as a flag.")
    for key, value in document.items():
        name = key.replace("-", "_")
        if name != key and name in document:
            raise ValueError(f"{key!r} and {name!r} are the same key. Give one of them.")
        if name in found and name not in params:
            known = [*(name.replace("_", "-") for name in params), "format_version"]
            near = difflib.get_close_matches(key.lower(), known, 1)
            hint = f"Did you mean {near[0]!r}?" if near else "The keys are the flags of --help."
            if isinstance(value, dict):
                hint += " Keys stand at the top of the file, and not in a table."
            else:
                hint += " An argument that has no flag goes under [set]."
            raise ValueError(f"there is no key {key!r}. {hint}")
    return found


def _parsed(ctx: click.Context, param: Any, value: Any) -> Any:
    """Parse a value as its flag would. It is first turned into text, so that 2.5 is no integer."""
    if isinstance(param.type, _options.Setting) and isinstance(value, dict):
        return tuple((name.replace("-", "_"), _axis(name, own)) for name, own in value.items())
    if getattr(param, "is_flag", False):
        if not isinstance(value, bool):
            raise click.BadParameter(f"give true or false, not {value!r}.")
        return value if value or param.secondary_opts else param.process_value(ctx, None)
    texts: list[Any] = [_as_text(item) for item in (value if isinstance(value, list) else [value])]
    if texts and isinstance(value, list) and isinstance(param.type, _options.Values):
        texts = [texts]  # The list is one use of the flag.
    if param.multiple:
        return param.process_value(ctx, texts)
    if len(texts) != 1:
        raise click.BadParameter("give one value, not a list." if texts else "the list is empty.")
    return param.process_value(ctx, texts[0])


def _as_text(value: Any) -> str:
    if type(value) not in (str, int, float):
        shown = "a table" if isinstance(value, dict) else str(value).lower()
        raise click.BadParameter(f"give a number, or text in quotes, not {shown}.")
    return str(value)


def _axis(name: str, values: Any) -> list[Any]:
    """Read an axis under [set], whose values keep their types. The text "none" means None."""

    def read(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(read, value))
        if type(value) not in (str, int, float, bool):
            raise click.BadParameter(f"{name} takes numbers, text, true, false, or lists of them.")
        return None if value == "none" else value

    return [read(value) for value in (values if isinstance(values, list) else [values])]


def _named_code(values: dict[str, Any]) -> list[str]:
    """Return the values of `policy` and `env` that name a module or a file."""
    specs = [*(values.get("policy") or ()), values.get("env") or ""]
    return [spec for spec in specs if CodeName.of(spec).place]


def _refuse_code(values: dict[str, Any]) -> None:
    remedy = "If you trust the file as you would a script, add --allow-code to the command."
    if code := _named_code(values):
        raise ValueError(f"it names code to run: {', '.join(code)}. {remedy}")
    if "scheduler" in values:  # Dask's client unpickles what it is sent.
        raise ValueError(
            f"it names the scheduler {values['scheduler']}, which would get your data and could "
            f"run code here. {remedy}"
        )


def _locate_module(text: str, folder: Path) -> str:
    """Replace the module that a flag names by the path of its file, where it has one.

    The experiment file's `folder` is searched last, after the current one and installed modules.
    """
    spec = CodeName.of(text)
    file = Path(f"{spec.place}.py")
    is_module = spec.place.isidentifier() and not file.is_file()
    if is_module and not (os.path.isdir(spec.place) or importlib.util.find_spec(spec.place)):
        file = folder / file
    return str(spec._replace(place=str(file))) if spec.place and file.is_file() else text


def _moved(param: click.Parameter, value: Any, move: Callable[[str], str]) -> Any:
    """Apply `move` to each path in a parameter's value."""
    if isinstance(param.type, click.Path):
        return Path(move(os.fspath(value)))
    return param.type.moved(value, move) if hasattr(param.type, "moved") else value


def _from_folder(folder: Path, path: str) -> str:
    path = os.path.expanduser(path)
    return path if os.path.isabs(path) else _to_folder(Path(), os.path.join(folder, path))


def _to_folder(folder: Path, path: str) -> str:
    """Make a path relative to `folder`, unless the two have only the root in common."""
    if os.path.isabs(path):
        return path
    # The system follows links before it reads "..", so folders are resolved. File names are kept.
    given, start = Path(path), folder.resolve()
    target = given.resolve() if given.is_dir() else given.parent.resolve() / given.name
    if target.parts[:2] != start.parts[:2]:
        return str(target)
    return Path(os.path.relpath(target, start)).as_posix()


def write(folder: Path) -> None:
    """Write the running command's experiment.toml, unless it was run from that very file alone."""
    from jaxsketch.report._folder import publish

    ctx, move = click.get_current_context(), functools.partial(_to_folder, folder)
    config, own = ctx.params["config"], folder / NAME
    if config and own.exists() and own.samefile(config) and not _given_as_flags(ctx):
        return
    has_code = bool(_named_code(ctx.params))
    modules = (ctx.params["import_from"] or Path()) if has_code else None
    values: dict[str, Any] = ctx.params | {"import_from": modules, "out": None}
    document: dict[str, Any] = {"format_version": FORMAT_VERSION}
    for name, param in _parameters(ctx).items():
        if (value := values[name]) not in (None, ()):
            if isinstance(param.type, _options.Setting):
                value = dict(value)
            elif isinstance(param.type, _options.Values) and param.multiple:
                value = [item for items in value for item in items]
            document[name.replace("_", "-")] = _as_toml(_moved(param, value, move))
    repeat = f"jaxsketch run --config {NAME}" + " --allow-code" * has_code
    head = f"# Written by jaxsketch {__version__}. To repeat: {repeat}\n"
    if "scheduler" in document:  # It is only a comment, since a cluster's address does not last.
        head += "# " + tomli_w.dumps({"scheduler": document.pop("scheduler")})
    try:
        publish(folder, {NAME: head + tomli_w.dumps({**document, "out": "."})})
    except UnicodeEncodeError:
        _text.note(f"{NAME} is not written, since a path in it is not UTF-8.")


def _as_toml(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _as_toml(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_toml(item) for item in value]
    return "none" if value is None else value.as_posix() if isinstance(value, Path) else value
