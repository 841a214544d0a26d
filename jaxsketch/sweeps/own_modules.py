"""Which modules are the user's own, and must therefore be sent to workers whole.

The command adds each folder from which it imports the user's code.
"""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

# A folder on the import path, and the user's package in it (None if every module is the user's).
_places: set[tuple[Path, str | None]] = set()


@contextlib.contextmanager
def scope() -> Iterator[None]:
    """At the end, forget the folders and their modules, so that the next command sees an edit."""
    path, modules = sys.path[:], set(sys.modules)
    try:
        yield
    finally:
        for name in loaded().keys() - modules:
            del sys.modules[name]
        _places.clear()
        sys.path[:] = path


def add(folder: Path, package: str | None = None) -> None:
    _places.add((folder, package))


def loaded() -> dict[str, ModuleType]:
    """The user's modules that have been imported, by name."""
    modules = sys.modules.copy() if _places else {}
    return {name: module for name, module in modules.items() if is_own(module)}


def is_own(module: ModuleType) -> bool:
    folder = home(module)
    top = module.__name__.partition(".")[0] if folder else ""
    named = (folder, None) in _places or (folder, top) in _places
    return named and top not in ("jaxsketch", "__main__", "__mp_main__")


def is_own_file(file: str) -> bool:
    """Whether a source file is the user's, even if its module failed to import."""
    path = Path(file)
    for folder, package in _places:
        if path.is_relative_to(folder) and path != folder:
            *parents, _ = parts = path.relative_to(folder).with_suffix("").parts
            # This leaves out a virtual environment, since site-packages is no identifier.
            importable = all(part.isidentifier() for part in parents)
            ours = path.is_relative_to(Path(__file__).parents[1])
            if importable and not ours and package in (None, parts[0]):
                return True
    return False


def home(module: ModuleType) -> Path | None:
    """The folder on the import path in which a module of Python source was found."""
    # `getattr` would make a lazy module load.
    names = object.__getattribute__(module, "__dict__") if isinstance(module, ModuleType) else {}
    file = names.get("__file__")
    if file is None and type(names.get("__path__")).__name__ == "_NamespacePath":
        file = next((os.path.join(path, "__init__.py") for path in names["__path__"]), None)
    if not (isinstance(file, str) and file.endswith(".py")):
        return None
    depth = names["__name__"].count(".") + file.endswith("__init__.py")
    parents = Path(os.path.abspath(file)).parents
    return parents[depth] if depth < len(parents) else None
