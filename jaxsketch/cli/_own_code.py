"""Imports the user's code that `module:function` or `file.py:function` names."""

import collections
import contextlib
import difflib
import functools
import importlib
import importlib.util
import inspect
import os
import re
import sys
import sysconfig
import traceback
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import click

from jaxsketch.sweeps import own_modules

_KEY = "jaxsketch.own_code"


class CodeName(NamedTuple):
    """A parsed `[name=]place:attribute`, or `[name=]attribute` for a built-in policy."""

    name: str
    place: str  # A module or a file.
    attribute: str

    @classmethod
    def of(cls, text: str) -> "CodeName":
        # A name or a path may hold an "=" too. A path that starts with ./ or / is taken whole.
        name, _, rest = text.rpartition("=")
        if marked := re.fullmatch(r"(?:(.*?)=)??(\.{0,2}/.*)", text, re.DOTALL):
            name, rest = marked[1] or "", marked[2]
        elif os.path.isfile(text.rpartition(":")[0]):
            name, rest = "", text
        place, _, attribute = rest.rpartition(":")
        return cls(name.strip(), place.strip(), attribute.strip())

    @property
    def is_file(self) -> bool:
        return self.place.endswith(".py") or Path(self.place).name != self.place

    @property
    def short(self) -> str:
        """The default name, such as mine:make."""
        place = Path(self.place).stem if self.is_file else self.place
        return str(CodeName("", place, self.attribute))

    @property
    def longer(self) -> str:
        """The name to use if two `short` names clash. An absolute path keeps its last folder."""
        path = Path(self.place)
        return str(self._replace(place="/".join(path.parts[-2:])) if path.is_absolute() else self)

    def __str__(self) -> str:
        return (
            f"{self.name}=" * bool(self.name) + f"{self.place}:" * bool(self.place) + self.attribute
        )


def policies(specs: Sequence[str], folder: Path | None = None) -> list[dict[str, Any]]:
    """Turn the values of `--policy` into configurations for `sweep`. See `load`."""
    parsed = list(dict.fromkeys(map(CodeName.of, specs)))
    uses = collections.Counter(spec.name or spec.short for spec in parsed)
    entries: list[dict[str, Any]] = []
    for spec in parsed:
        if uses[spec.name] > 1:
            raise ValueError(f"Two policies are named {spec.name!r}.")
        if spec.place or spec.attribute.endswith(".py"):
            name = spec.name or (spec.short if uses[spec.short] == 1 else spec.longer)
            entries.append({"policy": load(spec, folder), "name": name})
        else:
            entries.append({"policy": spec.attribute} | ({"name": spec.name} if spec.name else {}))
    return entries


def load(spec: CodeName, folder: Path | None = None) -> Any:
    """Import an object. Its module is looked for in `folder`, the current folder and sys.path.

    Until the command ends, the module counts as the user's own: it is sent to workers by value,
    and `explain` shows its lines in an error.
    """
    if not (spec.place and spec.attribute):
        raise ValueError(f"{str(spec)!r} is not of the form module:function or file.py:function.")
    root = click.get_current_context().find_root()
    if _KEY not in root.meta:
        root.meta[_KEY] = []
        root.with_resource(own_modules.scope())
    module = _import(spec, [path.resolve() for path in (folder, Path()) if path])
    try:
        found = functools.reduce(getattr, spec.attribute.split("."), module)
    except AttributeError:
        names = [name for name in dir(module) if not name.startswith("_")]
        near = difflib.get_close_matches(spec.attribute, names, 1)
        hint = f" Did you mean {near[0]!r}?" if near else ""
        raise ValueError(f"{spec.place} has no {spec.attribute!r}.{hint}") from None
    if not (callable(found) or hasattr(found, "init")):
        raise ValueError(f"{spec} must be a function or a class, but is {type(found).__name__}.")
    if own_modules.is_own(module):
        root.meta[_KEY].append(f"{spec.attribute} ({_definition(found, module)})")
    return found


def explain(error: BaseException, context: click.Context) -> str | None:
    """Describe an error with its place in the user's code. Return None for any other error."""
    if _KEY not in context.meta:
        return None
    message = error.msg if isinstance(error, SyntaxError) else str(error).strip()
    message = f"{type(error).__name__}: {message}"
    if lines := _own_traceback(error):
        return "\n".join(["Your code failed.", *lines, message])
    if isinstance(error, ValueError | OSError) or not context.meta[_KEY]:
        return None
    return (
        f"The run of {', '.join(context.meta[_KEY])} failed, outside your own lines.\n{message}\n"
        "jaxsketch.testing.check_policy and check_environment say what breaks the contract."
    )


def _own_traceback(error: BaseException) -> list[str]:
    """Return the last lines of an error's traceback that are in the user's code."""
    every = traceback.extract_tb(error.__traceback__)
    frames = [frame for frame in every if own_modules.is_own_file(frame.filename)][-5:]
    found = [(frame.filename, f"{frame.lineno}, in {frame.name}", frame.line) for frame in frames]
    if isinstance(error, SyntaxError) and error.filename:
        found.append((error.filename, str(error.lineno), (error.text or "").strip()))
    return [f"  {_shown(file)}, line {line}\n    {text}" for file, line, text in found]


def _import(spec: CodeName, folders: list[Path]) -> ModuleType:
    importlib.invalidate_caches()
    if spec.is_file:
        file = Path(spec.place).expanduser()
        if not file.is_file():
            raise ValueError(f"There is no file {spec.place}.")
        return _import_file(file.resolve(), folders)
    if not all(part.isidentifier() for part in spec.place.replace("-", "_").split(".")):
        raise ValueError(f"{spec.place!r} is neither a module's name nor a .py file.")
    for folder in folders:
        if (file := folder / f"{spec.place}.py").is_file():  # It wins over a library of that name.
            return _import_file(file, folders)
    with _on_import_path(folders):
        try:
            module = importlib.import_module(spec.place)
        except ModuleNotFoundError as error:
            if not f"{spec.place}.".startswith(f"{error.name}."):  # One of its own imports failed.
                raise
            raise ValueError(
                f"There is no module {spec.place!r} in {folders[0]}, and none is installed."
            ) from None
    home = own_modules.home(module)
    if home and not _is_installed(home) and spec.place.partition(".")[0] != "jaxsketch":
        own_modules.add(home, spec.place.partition(".")[0])
    return module


def _import_file(file: Path, folders: list[Path]) -> ModuleType:
    """Import a file so that it can import its siblings, as part of its package if it has one."""
    top = file.with_suffix("")
    while (top.parent / "__init__.py").is_file() and top.parent.name.isidentifier():
        top = top.parent
    with _on_import_path([file.parent, top.parent, *folders]):
        if top.parent != file.parent:
            return importlib.import_module(
                ".".join(file.with_suffix("").relative_to(top.parent).parts)
            )
        name = file.stem
        if getattr(sys.modules.get(name), "__file__", None) == str(file):
            return sys.modules[name]
        if name in sys.modules or name in sys.stdlib_module_names or not name.isidentifier():
            name = f"_own_{uuid.uuid5(uuid.NAMESPACE_URL, file.as_uri()).hex}"
        if name not in sys.modules:
            spec = importlib.util.spec_from_file_location(name, file)
            if spec is None or spec.loader is None:
                raise ValueError(f"{_shown(file)} is not a .py file.")
            sys.modules[name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(sys.modules[name])
        return sys.modules[name]


@contextlib.contextmanager
def _on_import_path(folders: list[Path]) -> Iterator[None]:
    """Put folders first on the import path. Afterwards they go last, so they hide no library."""
    for name, module in own_modules.loaded().items():
        top = name.partition(".")[0]
        hidden = (folders[0] / f"{top}.py").exists() or (folders[0] / top / "__init__.py").exists()
        if hidden and own_modules.home(module) != folders[0]:  # Same name, from another folder.
            del sys.modules[name]
    before, bytecode = sys.path[:], sys.dont_write_bytecode
    sys.dont_write_bytecode = True  # Cached bytecode would miss an edit within the same second.
    sys.path[:0] = map(str, folders)
    try:
        yield
    finally:
        # The user's code may have added folders of its own.
        added = [entry for entry in dict.fromkeys(sys.path) if entry not in before]
        sys.path[:], sys.dont_write_bytecode = [*before, *added], bytecode
        for folder in (*folders, *(Path(entry).resolve() for entry in added)):
            if not _is_installed(folder):
                own_modules.add(folder)


def _is_installed(folder: Path) -> bool:
    standard = Path(sysconfig.get_path("stdlib")).resolve()
    return folder.is_relative_to(standard) or bool(
        {"site-packages", "dist-packages"} & {*folder.parts}
    )


def _definition(found: Any, module: ModuleType) -> str:
    try:
        return f"{_shown(inspect.getfile(found))}, line {inspect.getsourcelines(found)[1]}"
    except (OSError, TypeError):
        return _shown(module.__file__ or module.__name__)


def _shown(file: str | Path) -> str:
    path, here = Path(file), Path.cwd()
    return str(path.relative_to(here) if path.is_relative_to(here) else path)
