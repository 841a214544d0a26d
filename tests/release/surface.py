"""The public names of jaxsketch and the flags of its command, as plain data."""

import inspect

import jaxsketch as js
from jaxsketch.cli import main


def parameters(function):
    """[name, kind, default] for each. The default is "..." if it is not a plain value."""

    def shown(default):
        if default is inspect.Parameter.empty:
            return "required"
        return repr(default) if isinstance(default, int | float | str | tuple | None) else "..."

    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, shown(p.default)] for p in found]


def names():
    """Each name in an `__all__`, with its parameters if it is a function."""
    found = {}
    for name in js.__all__:
        value = getattr(js, name)
        inside = {f"{name}.{n}": getattr(value, n) for n in getattr(value, "__all__", ())}
        for path, member in {name: value, **inside}.items():
            found[path] = parameters(member) if inspect.isfunction(member) else None
    return found


def flags():
    """For each flag: whether it takes a value, whether it repeats, and its choices."""
    return {
        f"{name} {flag if flag.startswith('-') else 'ARGUMENT'}": [
            not getattr(option, "is_flag", False),
            option.multiple,
            list(getattr(option.type, "choices", ())),
        ]
        for name, command in main.commands.items()
        for option in command.params
        for flag in (*option.opts, *option.secondary_opts)
    }
