"""From the words `module:function` and `file.py:function` to the user's own code."""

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

from jaxsketch import _own_modules

_KEY = "jaxsketch.own_code"


class Word(NamedTuple):
    """`[name=]place:attribute`, or `[name=]attribute` for a built-in policy."""

    name: str
    place: str  # A module or a file.
    attribute: str

    @classmethod
    def of(cls, text: str) -> "Word":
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
        place = Path(self.place).stem if self.is_file else self.place
        return str(Word("", place, self.attribute))

    @property
    def longer(self) -> str:
        """Of a path that is given in full, it has only the file and its own folder."""
        path = Path(self.place)
        return str(self._replace(place="/".join(path.parts[-2:])) if path.is_absolute() else self)

    def __str__(self) -> str:
        return (
            f"{self.name}=" * bool(self.name) + f"{self.place}:" * bool(self.place) + self.attribute
        )


def policies(words: Sequence[str], folder: Path | None = None) -> list[dict[str, Any]]:
    """The configurations that `sweep` takes, for the words of `--policy`. See `load`."""
    parsed = list(dict.fromkeys(map(Word.of, words)))
    uses = collections.Counter(word.name or word.short for word in parsed)
    entries: list[dict[str, Any]] = []
    for word in parsed:
        if uses[word.name] > 1:
            raise ValueError(f"Two policies are named {word.name!r}.")
        if word.place or word.attribute.endswith(".py"):
            name = word.name or (word.short if uses[word.short] == 1 else word.longer)
            entries.append({"policy": load(word, folder), "name": name})
        else:
            entries.append({"policy": word.attribute} | ({"name": word.name} if word.name else {}))
    return entries


def load(word: Word, folder: Path | None = None) -> Any:
    """What a word names. Modules are looked for in `folder`, in the current one, and as installed.

    Until the running command ends, this code is sent to workers whole, and `explain` knows it.
    """
    if not (word.place and word.attribute):
        raise ValueError(f"{str(word)!r} is not of the form module:function or file.py:function.")
    root = click.get_current_context().find_root()
    if _KEY not in root.meta:
        root.meta[_KEY] = []
        root.with_resource(_own_modules.scope())
    module = _import(word, [path.resolve() for path in (folder, Path()) if path])
    try:
        found = functools.reduce(getattr, word.attribute.split("."), module)
    except AttributeError:
        names = [name for name in dir(module) if not name.startswith("_")]
        near = difflib.get_close_matches(word.attribute, names, 1)
        hint = f" Did you mean {near[0]!r}?" if near else ""
        raise ValueError(f"{word.place} has no {word.attribute!r}.{hint}") from None
    if not (callable(found) or hasattr(found, "init")):
        raise ValueError(f"{word} must be a function or a class, but is {type(found).__name__}.")
    if _own_modules.is_own(module):
        root.meta[_KEY].append(f"{word.attribute} ({_definition(found, module)})")
    return found


def explain(error: BaseException, context: click.Context) -> str | None:
    """An error with its place in the user's code. None if it needs none, or has none."""
    if _KEY not in context.meta:
        return None
    message = error.msg if isinstance(error, SyntaxError) else str(error).strip()
    message = f"{type(error).__name__}: {message}"
    if lines := places(error):
        return "\n".join(["Your code failed.", *lines, message])
    if isinstance(error, ValueError | OSError) or not context.meta[_KEY]:
        return None
    return (
        f"The run of {', '.join(context.meta[_KEY])} failed, outside your own lines.\n{message}\n"
        "jaxsketch.testing.check_policy and check_environment say what breaks the contract."
    )


def places(error: BaseException) -> list[str]:
    """The user's own lines on the way to an error."""
    every = traceback.extract_tb(error.__traceback__)
    frames = [frame for frame in every if _own_modules.is_own_file(frame.filename)][-5:]
    found = [(frame.filename, f"{frame.lineno}, in {frame.name}", frame.line) for frame in frames]
    if isinstance(error, SyntaxError) and error.filename:
        found.append((error.filename, str(error.lineno), (error.text or "").strip()))
    return [f"  {_shown(file)}, line {line}\n    {text}" for file, line, text in found]


def _import(word: Word, folders: list[Path]) -> ModuleType:
    importlib.invalidate_caches()
    if word.is_file:
        file = Path(word.place).expanduser()
        if not file.is_file():
            raise ValueError(f"There is no file {word.place}.")
        return _import_file(file.resolve(), folders)
    if not all(part.isidentifier() for part in word.place.replace("-", "_").split(".")):
        raise ValueError(f"{word.place!r} is neither a module's name nor a .py file.")
    for folder in folders:
        if (file := folder / f"{word.place}.py").is_file():  # Even if a library has its name.
            return _import_file(file, folders)
    with _searching(folders):
        try:
            module = importlib.import_module(word.place)
        except ModuleNotFoundError as error:
            if not f"{word.place}.".startswith(f"{error.name}."):  # It is one that theirs imports.
                raise
            raise ValueError(
                f"There is no module {word.place!r} in {folders[0]}, and none is installed."
            ) from None
    home = _own_modules.home(module)
    if home and not _is_installed(home) and word.place.partition(".")[0] != "jaxsketch":
        _own_modules.add(home, word.place.partition(".")[0])
    return module


def _import_file(file: Path, folders: list[Path]) -> ModuleType:
    """As Python would run it, with its siblings in reach; as part of its package, if it has one."""
    top = file.with_suffix("")
    while (top.parent / "__init__.py").is_file() and top.parent.name.isidentifier():
        top = top.parent
    with _searching([file.parent, top.parent, *folders]):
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
def _searching(folders: list[Path]) -> Iterator[None]:
    """These folders come first, and afterwards last, lest a file there hide a library from us."""
    for name, module in _own_modules.loaded().items():
        top = name.partition(".")[0]
        hidden = (folders[0] / f"{top}.py").exists() or (folders[0] / top / "__init__.py").exists()
        if hidden and _own_modules.home(module) != folders[0]:  # Two folders each have a helper.
            del sys.modules[name]
    before, bytecode = sys.path[:], sys.dont_write_bytecode
    sys.dont_write_bytecode = True  # Cached bytecode would miss an edit within the same second.
    sys.path[:0] = map(str, folders)
    try:
        yield
    finally:
        # Their code may have added folders of its own.
        added = [entry for entry in dict.fromkeys(sys.path) if entry not in before]
        sys.path[:], sys.dont_write_bytecode = [*before, *added], bytecode
        for folder in (*folders, *(Path(entry).resolve() for entry in added)):
            if not _is_installed(folder):
                _own_modules.add(folder)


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
