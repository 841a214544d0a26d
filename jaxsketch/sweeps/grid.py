"""From names and axes to a list of configurations."""

import dataclasses
import functools
import inspect
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxsketch import _checks
from jaxsketch._fingerprint import fingerprint
from jaxsketch.policies.catalogue import NAMED
from jaxsketch.policies.radii import RADIUS_NAMES, Radius, radius

Constructor = Callable[..., Any]
Entry = str | Constructor | Mapping[str, Any]
Policies = str | Sequence[Entry] | Mapping[str, Any]

# These may be given to a sweep in which no policy takes them.
COMMON_AXES = ("sketch_size", "block", "ridge", "beta")


@dataclasses.dataclass(frozen=True, eq=False)
class Config:
    name: str
    constructor: Constructor
    wrappers: tuple[Constructor, ...]
    arguments: Mapping[str, Any]

    def build(self, **overrides: Any) -> Any:
        arguments = {**self.arguments, **overrides}
        policy = self.constructor(**_named_by(self.constructor, arguments))
        for wrapper in self.wrappers:
            policy = wrapper(policy, **_named_by(wrapper, arguments))
        return policy

    @functools.cached_property
    def defaults(self) -> dict[str, Any]:
        """Every argument that can be set, with its default or `inspect.Parameter.empty`."""
        defaults = _parameters(self.constructor)
        for wrapper in self.wrappers:
            defaults |= dict(list(_parameters(wrapper).items())[1:])
        return defaults

    @functools.cached_property
    def changed(self) -> dict[str, Any]:
        """The arguments that differ from their defaults."""
        return {
            name: value
            for name, value in self.arguments.items()
            if fingerprint(value) != fingerprint(self.defaults[name])
        }

    @functools.cached_property
    def id(self) -> str:
        """The same for two configurations that must give the same results."""
        return fingerprint((self.name, self.constructor, self.wrappers, self.changed))

    def get(self, name: str, otherwise: Any = None) -> Any:
        value = self.arguments.get(name, self.defaults.get(name))
        return otherwise if value is None else value

    def with_arguments(self, arguments: Mapping[str, Any]) -> "Config":
        return dataclasses.replace(self, arguments=arguments)


def expand(
    policies: Policies,
    axes: Mapping[str, Any],
    wrap: Constructor | Sequence[Constructor],
    dim: int,
    bounds: Callable[[], Mapping[str, float]],
) -> list[Config]:
    """Cross each policy with the axes that it names. Every point is built, and so checked."""
    entries = read_entries(policies, wrap)
    read = functools.partial(_read, dim=dim, bounds=bounds)
    grid = {name: [read(name, v) for v in as_list(name, values)] for name, values in axes.items()}
    for name in grid:
        if name not in COMMON_AXES and not any(name in entry.defaults for entry in entries):
            known = sorted({name for entry in entries for name in entry.defaults})
            raise ValueError(f"No policy here takes {name!r}. They take: {', '.join(known)}.")

    configs: dict[str, Config] = {}
    for entry in entries:
        own = {name: values for name, values in grid.items() if name in entry.defaults}
        own |= {name: [read(name, value)] for name, value in entry.arguments.items()}
        for name, default in entry.defaults.items():
            if default is inspect.Parameter.empty and name not in own:
                raise ValueError(f"The policy {entry.name} needs a {name}.")
        for point in itertools.product(*own.values()):
            arguments = {
                name: _like(entry.defaults[name], value)
                for name, value in zip(own, point, strict=True)
            }
            config = entry.with_arguments(arguments)
            config.build()
            configs.setdefault(config.id, config)
    return list(configs.values())


def read_entries(policies: Policies, wrap: Constructor | Sequence[Constructor]) -> list[Config]:
    """The policies as given, before any axis."""
    wrappers = (wrap,) if callable(wrap) else tuple(wrap)
    if isinstance(policies, Mapping):
        policies = [{"name": name, "policy": policy} for name, policy in policies.items()]
    entries = []
    for given in as_list("policies", policies):
        arguments = dict(given) if isinstance(given, Mapping) else {"policy": given}
        policy = arguments.pop("policy", None)
        name = arguments.pop("name", None) or getattr(policy, "__name__", policy)
        if isinstance(policy, str) and policy in NAMED:
            policy = NAMED[policy]
        elif hasattr(policy, "select") and not isinstance(policy, type):
            policy = functools.partial(_itself, policy)
        if not callable(policy):
            raise ValueError(f"Unknown policy {policy!r}. There are: {', '.join(NAMED)}.")
        if not isinstance(name, str):
            raise ValueError("Give this policy a name, as in sweep({'mine': policy}, ...).")
        entry = Config(name, policy, wrappers, arguments)
        if unknown := set(arguments) - set(entry.defaults):
            raise ValueError(f"The policy {name} takes no {unknown.pop()!r}.")
        entries.append(entry)
    return entries


def as_list(name: str, values: Any) -> list[Any]:
    if hasattr(values, "tolist"):
        values = values.tolist()
    # A NamedTuple, such as an Optax optimiser, is one value.
    single = isinstance(values, str | Mapping) or hasattr(values, "_fields")
    values = [values] if single or not isinstance(values, Iterable) else list(values)
    if not values:
        raise ValueError(f"{name} is empty; give at least one value.")
    return values


def sketch_rows(size: Any, dim: int) -> int:
    """A sketch size given as rows, or as a share of d such as "20%"."""
    if isinstance(size, str) and size.endswith("%"):
        try:
            percent = _checks.positive("sketch_size", float(size[:-1]))
        except ValueError:
            raise ValueError(f"sketch_size must be a share above 0%, got {size!r}.") from None
        return max(2, round(percent * dim / 100))
    return _checks.count("sketch_size", size)


def _read(name: str, value: Any, dim: int, bounds: Callable[[], Mapping[str, float]]) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if name == "sketch_size":
        return sketch_rows(value, dim)
    if name == "block" and value != "size":
        return _checks.count("block", value)
    if name == "ridge":
        return float(_checks.positive("ridge", value))
    if name == "beta" and value in ("theory", *RADIUS_NAMES):
        return _radius("own" if value == "theory" else value, bounds())
    if name == "beta" and not callable(value):
        return float(_checks.non_negative("beta", value))
    return value


def _radius(name: str, bounds: Mapping[str, float]) -> Radius:
    if missing := [key for key in ("noise", "parameter_norm", "arm_norm") if key not in bounds]:
        flags = " and ".join("--" + key.replace("_", "-") for key in missing)
        raise ValueError(
            f"A radius from the theory needs {' and '.join(missing)}, which this environment "
            f"does not know. Give bounds=, or in the command, {flags}."
        )
    return radius(name, **bounds)


def _like(default: Any, value: Any) -> Any:
    """Let 1 stand for 1.0, so that it is traced along with the floats beside it."""
    return float(value) if isinstance(default, float) and type(value) is int else value


def _itself(policy: Any, /) -> Any:
    return policy


def _parameters(function: Constructor) -> dict[str, Any]:
    return {
        name: parameter.default
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
    }


def _named_by(function: Constructor, arguments: Mapping[str, Any]) -> dict[str, Any]:
    return {name: arguments[name] for name in _parameters(function) if name in arguments}
