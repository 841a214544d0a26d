"""Reads and writes experiment files, which hold the flags of `jaxsketch run` as TOML keys.

A key is the name of its click parameter, and is written with dashes in place of underscores.
"""

import difflib
import importlib.util
import os
import re
import tomllib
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
_EXCLUSIVE = {"data": "env", "env": "data"}  # A flag for one also overrides the other's key.
# The value of one of these parameters is a path, unless it matches the pattern here.
_NOT_PATHS = {
    "data": "synthetic|(?i:openml:).*|",
    "item_features": "low-rank|sparse|(?i:openml:).*|",
}


class Command(click.Command):
    """A command that reads from `--config` the flags that the command line does not give."""

    def invoke(self, ctx: click.Context) -> Any:
        allow_code = ctx.params.pop("allow_code")
        if path := ctx.params["config"]:
            try:
                ctx.params |= _not_overridden(ctx, _read(ctx, path), allow_code)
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


def _read(ctx: click.Context, path: Path) -> dict[str, Any]:
    """Return each value that the file sets. `import_from` defaults to the file's folder."""
    params, values = _parameters(ctx), dict[str, Any]()
    for key, value in _load(path).items():
        name = key.replace("-", "_")
        if name == "allow_code":
            raise ValueError("a file cannot allow its own code. Give --allow-code as a flag.")
        if name in values:
            raise ValueError(f"{name.replace('_', '-')!r} and {name!r} are the same key. Give one.")
        if name not in params:
            near = difflib.get_close_matches(name.lower(), params, 1)
            hint = f" Did you mean {near[0].replace('_', '-')!r}?" if near else ""
            raise ValueError(
                f"there is no key {key!r}.{hint} The keys are the flags of --help, at the top of "
                "the file and not in a table. An argument that has no flag goes under [set]."
            )
        try:
            values[name] = _parsed(ctx, params[name], value)
        except click.BadParameter as error:
            raise ValueError(f"{key}: {error.message}") from None
    values.setdefault("import_from", Path())
    return {name: _rebased(name, value, path.parent, Path()) for name, value in values.items()}


def _load(path: Path) -> dict[str, Any]:
    """Return a file's keys and values, without `format_version`, which is checked here."""
    content = path.read_bytes()
    try:
        text = content.decode("utf-8-sig")
        document = decode_escapes(tomllib.loads(text))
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
    if not document:
        raise ValueError("it has no keys.")
    for key in ("format_version", "format-version"):
        version = document.pop(key, FORMAT_VERSION)
        if type(version) is not int or version != FORMAT_VERSION:  # In Python, True equals 1.
            raise ValueError(
                f"format_version must be {FORMAT_VERSION}, got {version!r}. If the file was "
                "written for a newer jaxsketch, upgrade to use it."
            )
    return document


def _parsed(ctx: click.Context, param: Any, value: Any) -> Any:
    """Parse a value as its flag would. It is first turned into text, so that 2.5 is no integer."""
    if isinstance(param.type, _options.Setting) and isinstance(value, dict):
        axes = ((name, own if isinstance(own, list) else [own]) for name, own in value.items())
        return tuple((name.replace("-", "_"), list(_argument(name, own))) for name, own in axes)
    if getattr(param, "is_flag", False):
        if not isinstance(value, bool):
            raise click.BadParameter(f"give true or false, not {value!r}.")
        return value if value or param.secondary_opts else param.process_value(ctx, None)
    items = value if isinstance(value, list) else [value]
    if not all(type(item) in (str, int, float) for item in items):
        raise click.BadParameter(f"give a number, or text in quotes, not {value}.")
    texts: list[Any] = list(map(str, items))
    if texts and isinstance(value, list) and isinstance(param.type, _options.Values):
        texts = [texts]  # The list is one use of the flag.
    if not param.multiple and len(texts) != 1:
        raise click.BadParameter("give one value, not a list." if texts else "the list is empty.")
    return param.process_value(ctx, texts if param.multiple else texts[0])


def _argument(name: str, value: Any) -> Any:
    """Read a value under [set]. It keeps its type, but a list is a tuple and "none" is None."""
    if isinstance(value, list):
        return tuple(_argument(name, item) for item in value)
    if type(value) not in (str, int, float, bool):
        raise click.BadParameter(f"{name} takes numbers, text, true, false, or lists of them.")
    return None if value == "none" else value


def _not_overridden(ctx: click.Context, values: dict[str, Any], allow_code: bool) -> dict[str, Any]:
    """Return those of the file's values that no flag replaces, and refuse any that run code."""
    flagged = _given_as_flags(ctx)
    # An axis is overridden by name, whether a flag of its own gives it or `--set` does.
    axes = flagged.get("set", ())
    replaced = {*flagged, *dict(axes), *map(_EXCLUSIVE.get, flagged)}
    kept = [pair for pair in values.get("set", ()) if pair[0] not in replaced]
    values = {name: value for name, value in values.items() if name not in replaced}
    values["set"] = (*kept, *axes)
    folder = values.get("import_from")
    if not allow_code:
        remedy = "If you trust the file as you would a script, add --allow-code to the command."
        if code := _named_code(values):
            raise ValueError(f"it names code to run: {', '.join(code)}. {remedy}")
        if "scheduler" in values:  # Dask's client unpickles what it is sent.
            raise ValueError(
                f"it names the scheduler {values['scheduler']}, which would get your data and "
                f"could run code here. {remedy}"
            )
        values.pop("import_from", None)  # A module in that folder could shadow any library.
    if "policy" in flagged and folder:
        values["policy"] = [_locate_module(spec, folder) for spec in flagged["policy"]]
    if "env" in flagged and folder:
        values["env"] = _locate_module(flagged["env"], folder)
    return values


def _named_code(values: dict[str, Any]) -> list[str]:
    """Return the values of `policy` and `env` that name a module or a file."""
    specs = [*(values.get("policy") or ()), values.get("env") or ""]
    return [spec for spec in specs if CodeName.of(spec).place]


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


def _rebased(name: str, value: Any, old: Path, new: Path) -> Any:
    """Make each path in a parameter's value relative to the folder `new` instead of `old`."""
    if isinstance(value, Path):
        return Path(_rebased_path(str(value), old, new))
    if name in _NOT_PATHS and not re.fullmatch(_NOT_PATHS[name], value):
        path = _rebased_path(value, old, new)
        return f"./{path}" if re.fullmatch(_NOT_PATHS[name], path) else path
    if name == "policy":
        return [_rebased("env", spec, old, new) for spec in value]
    if name == "env" and (spec := CodeName.of(value)).is_file:
        path = _rebased_path(spec.place, old, new)
        return str(spec._replace(place=os.path.join(".", path) if "=" in path else path))
    return value


def _rebased_path(path: str, old: Path, new: Path) -> str:
    """The result is absolute if `path` is, or if it shares only the root folder with `new`."""
    if os.path.isabs(path := os.path.join(old, os.path.expanduser(path))):
        return path
    # The system follows links before it reads "..", so folders are resolved. File names are kept.
    given, start = Path(path), new.resolve()
    target = given.resolve() if given.is_dir() else given.parent.resolve() / given.name
    if target.parts[:2] != start.parts[:2]:
        return str(target)
    return Path(os.path.relpath(target, start)).as_posix()


def write(folder: Path) -> None:
    """Write the running command's experiment.toml, unless the command came wholly from it."""
    from jaxsketch.report._folder import publish

    ctx = click.get_current_context()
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
            document[name.replace("_", "-")] = _as_toml(_rebased(name, value, Path(), folder))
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
