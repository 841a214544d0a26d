"""From names and axes to a list of configurations."""

import dataclasses
import functools
import inspect
import itertools
import math
import numbers
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxsketch._core import _checks
from jaxsketch._core._digest import digest
from jaxsketch.policies.adapter import adapt
from jaxsketch.policies.catalogue import NAMED
from jaxsketch.policies.radii import RADIUS_NAMES, Radius, radius
from jaxsketch.sweeps import limits

Constructor = Callable[..., Any]
Wrap = Constructor | Sequence[Constructor]
Entry: TypeAlias = "str | Constructor | Mapping[str, Any] | Config"
Bounds = Callable[[], Mapping[str, float]]  # Lazy, since they may take a pass over the data.
Policies = str | Sequence[Entry] | Mapping[str, Any]

# These may be given to a sweep in which no policy takes them.
COMMON_AXES = ("sketch_size", "block", "ridge", "beta")
PER_PROBLEM = "per_problem"  # In a configuration: further arguments, by the problem's label.
_BOUNDS = ("noise", "parameter_norm", "arm_norm")


class Tuned(dict[str, Any]):
    """A configuration that a search chose. The results of a sweep say so."""


class Part(NamedTuple):
    """A constructor or a wrapper, as one configuration calls it."""

    function: Constructor
    defaults: dict[str, Any]  # By argument; `inspect.Parameter.empty` if it has no default.
    resolved: dict[str, Any]  # The same arguments, with the values that were set.


@dataclasses.dataclass(frozen=True, eq=False)
class Config:
    """A policy with the values of its arguments: one point of a grid.

    Attributes:
        name: what the results call the policy.
        constructor: returns the policy.
        wrappers: applied to the policy in order.
        arguments: those that were set, for the constructor and the wrappers alike.
        tuned: whether a search chose them.
        per_problem: further arguments for each problem, by its label.
    """

    name: str
    constructor: Constructor
    wrappers: tuple[Constructor, ...]
    arguments: Mapping[str, Any]
    tuned: bool = False
    per_problem: Mapping[str, Mapping[str, Any]] | None = None

    def build(self, **overrides: Any) -> Any:
        arguments = {**self.arguments, **overrides}
        made: tuple[Any, ...] = ()
        for function, defaults, _ in self.parts:
            made = (function(*made, **{n: arguments[n] for n in defaults if n in arguments}),)
        return made[0]

    @functools.cached_property
    def parts(self) -> list[Part]:
        """The constructor and then the wrappers. `**keywords` get the unnamed arguments."""
        functions = (self.constructor, *self.wrappers)
        named = [parameters(function, skip=i > 0) for i, function in enumerate(functions)]
        spare = dict.fromkeys(n for n in self.arguments if not any(n in own for own in named))
        parts = []
        for function, own in zip(functions, named, strict=True):
            defaults = own | spare if is_open(function) else own
            resolved = {name: self.arguments.get(name, value) for name, value in defaults.items()}
            parts.append(Part(function, defaults, resolved))
        return parts

    @functools.cached_property
    def defaults(self) -> dict[str, Any]:
        """Every argument that can be set, with its default or `inspect.Parameter.empty`."""
        return {name: value for part in self.parts for name, value in part.defaults.items()}

    def takes(self, name: str) -> bool:
        return name in self.defaults or any(is_open(part.function) for part in self.parts)

    @functools.cached_property
    def id(self) -> str:
        """Equal for equal points within this process. It is never stored."""
        return value_id((self.name, self.id_without(())))

    def id_without(self, names: Collection[str]) -> str:
        return value_id(
            [
                (function, sorted(item for item in resolved.items() if item[0] not in names))
                for function, _, resolved in self.parts
            ]
        )

    def get(self, name: str) -> Any:
        """An argument's value or its default, or None if the policy has no such argument."""
        return self.arguments.get(name, self.defaults.get(name))

    def with_arguments(self, arguments: Mapping[str, Any]) -> "Config":
        """Replace the arguments. An int becomes a float if its default is one, so it is traced."""
        floats = {name for name, default in self.defaults.items() if isinstance(default, float)}
        given = {n: float(v) if n in floats and type(v) is int else v for n, v in arguments.items()}
        return dataclasses.replace(self, arguments=given)


def value_id(value: Any) -> str:
    """Hash plain data by its value, and any other object by its address."""

    def otherwise(value: Any) -> Any:
        if type(value) is functools.partial:
            return value.func, value.args, value.keywords
        return radius_fields(value) if type(value) is Radius else id(value)

    return digest(value, otherwise)


def radius_fields(value: Radius) -> dict[str, Any]:
    return {name: getattr(value, name) for name in ("name", *_BOUNDS, "delta")}


def expand(
    policies: Policies, axes: Mapping[str, Any], wrap: Wrap, dim: int, bounds: Bounds
) -> list[Config]:
    """The distinct configurations of a grid, for one problem."""
    points = cross(read_entries(policies, wrap), axes, dim)
    return unique([resolve(point, dim, bounds) for point in points])[0]


def cross(
    entries: Sequence[Config],
    axes: Mapping[str, Any],
    dim: int,
    check_count: Callable[[int], object] = limits.check,
) -> Iterator[Config]:
    """Cross each policy with the axes that it takes. Values such as "20%" stay as they are.

    `check_count` may refuse the number of points, before any is made.
    """
    given = {name: as_list(name, values) for name, values in axes.items()}
    if _is_one_prior(given.get("prior_mean"), entries, dim):
        given["prior_mean"] = [given["prior_mean"]]
    check_taken(given, entries)
    crossed = [[n for n in given if e.takes(n) and n not in e.arguments] for e in entries]
    check_count(sum(math.prod(len(given[name]) for name in names) for names in crossed))
    for name, values in given.items():
        for value in values:  # A bad value is refused even if no policy takes it.
            _read_value(name, value, dim)
    for entry in entries:
        own = {name: values for name, values in given.items() if entry.takes(name)}
        own |= {name: [value] for name, value in entry.arguments.items()}
        for point in itertools.product(*own.values()):
            yield entry.with_arguments(dict(zip(own, point, strict=True)))


def resolve(point: Config, dim: int, bounds: Bounds) -> Config:
    """Turn a point's values into those for one problem, and check it by building it."""
    if point.per_problem is not None:
        raise ValueError(
            f"A configuration with {PER_PROBLEM} needs problems that have names: give the "
            "environments as they were tuned, or as {name: env}."
        )
    for name, default in point.defaults.items():
        if default is inspect.Parameter.empty and name not in point.arguments:
            raise ValueError(f"The policy {point.name} needs a {name}.")
    values = {name: _read_value(name, value, dim) for name, value in point.arguments.items()}
    if isinstance(values.get("beta"), str):
        values["beta"] = _radius(values["beta"], bounds())
    config = point.with_arguments(values)
    try:
        policy = config.build()
    except TypeError as error:
        if not any(is_open(part.function) for part in config.parts):
            raise
        raise ValueError(
            f"The policy {config.name} takes **keywords, so it is given every axis "
            f"({', '.join(config.arguments)}), and it failed: {error}"
        ) from error
    try:
        adapt(policy)
    except ValueError as error:
        raise ValueError(f"{config.name} did not give a policy. {error}") from None
    return config


def check_taken(axes: Iterable[str], entries: Sequence[Config], envs: Collection[str] = ()) -> None:
    """Refuse an axis that no policy takes. `envs` names the arguments that environments take."""
    for name in axes:
        if name not in COMMON_AXES and not any(entry.takes(name) for entry in entries):
            known = sorted({*envs, *(argument for entry in entries for argument in entry.defaults)})
            raise ValueError(
                f"No policy{' or environment' if envs else ''} here takes {name!r}. "
                f"They take: {', '.join(known) or 'nothing'}."
            )


def _is_one_prior(values: list[Any] | None, entries: Sequence[Config], dim: int) -> bool:
    """Whether the numbers given as `prior_mean` are one vector, and not the values of an axis."""
    if values is None or not all(isinstance(value, numbers.Real) for value in values):
        return False
    ours = (entry for entry in entries if entry.constructor in NAMED.values())
    return len(values) == dim or any(entry.takes("prior_mean") for entry in ours)


def unique(configs: Sequence[Config]) -> tuple[list[Config], list[int]]:
    """Return each configuration once, and the place in that list of each of `configs`."""
    first: dict[str, tuple[int, Config]] = {}
    places = [first.setdefault(config.id, (len(first), config))[0] for config in configs]
    return [config for _, config in first.values()], places


def as_wrappers(wrap: Wrap | Mapping[str, Wrap]) -> tuple[Constructor, ...]:
    """The wrappers as a tuple. A mapping gives those of all problems, whose arguments are axes."""
    if isinstance(wrap, Mapping):
        return tuple(dict.fromkeys(itertools.chain(*map(as_wrappers, wrap.values()))))
    return (wrap,) if callable(wrap) else tuple(wrap)


def read_entries(policies: Policies, wrap: Wrap | Mapping[str, Wrap]) -> list[Config]:
    """Read the policies as they were given, before any axis is applied."""
    wrappers, entries = as_wrappers(wrap), []
    for given in as_list("policies", policies):
        # In a list, a mapping is one configuration if it has the key "policy".
        if isinstance(given, Mapping) and (given is policies or "policy" not in given):
            entries += [_read_entry(_named(*item), wrappers) for item in given.items()]
        else:
            entries.append(given if isinstance(given, Config) else _read_entry(given, wrappers))
    if not entries:
        raise ValueError("policies is empty; give at least one value.")
    return entries


def _read_entry(given: Any, wrappers: tuple[Constructor, ...]) -> Config:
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
    per_problem: Any = arguments.pop(PER_PROBLEM, None)
    each = per_problem.values() if isinstance(per_problem, Mapping) else [per_problem]
    if per_problem is not None and not all(isinstance(own, Mapping) for own in each):
        raise ValueError(f"{PER_PROBLEM} must be like {{'problem': {{'ridge': 0.1}}}}.")
    entry = Config(name, policy, wrappers, arguments, isinstance(given, Tuned), per_problem)
    for argument in itertools.chain(arguments, *filter(None, each)):
        if not entry.takes(argument):
            raise ValueError(f"The policy {name} takes no {argument!r}.")
    return entry


def _named(name: str, policy: Any) -> dict[str, Any]:
    """One configuration of `{name: policy}`, where the policy may itself be a configuration."""
    if isinstance(policy, Mapping):
        return (Tuned if isinstance(policy, Tuned) else dict)(policy, name=name)
    if isinstance(policy, str) or callable(policy) or hasattr(policy, "select"):
        return {"name": name, "policy": policy}
    raise ValueError(
        f"Unknown policy {policy!r}, under the name {name!r}. A configuration has the key "
        "'policy' and stands in a list: [{'policy': 'soful', 'sketch_size': 8}]."
    )


def as_list(name: str, values: Any) -> list[Any]:
    """The values of an axis, which may be one value or any iterable of them."""
    if hasattr(values, "tolist") and not np.ndim(values):
        values = values.tolist()
    values = [values] if is_one_value(values) else limits.listed(name, values)
    if not values:
        raise ValueError(f"{name} is empty; give at least one value.")
    return values


def is_one_value(values: Any) -> bool:
    # A NamedTuple, such as an Optax optimiser, is one value.
    single = isinstance(values, str | Mapping) or hasattr(values, "_fields")
    return single or not isinstance(values, Iterable) or getattr(values, "ndim", None) == 0


def sketch_rows(size: Any, dim: int) -> int:
    """A sketch size given as rows, or as a share of d such as "20%"."""
    if isinstance(size, str) and size.endswith("%"):
        try:
            percent = _checks.positive("sketch_size", float(size[:-1]))
        except ValueError:
            raise ValueError(f"sketch_size must be a share above 0%, got {size!r}.") from None
        return max(2, round(percent * dim / 100))
    return _checks.count("sketch_size", size)


def _read_value(name: str, value: Any, dim: int) -> Any:
    """Check the value of an argument, and turn a share of the dimension into rows."""
    if isinstance(value, np.generic):
        value = value.item()
    if name == "sketch_size" and value is not None:
        return sketch_rows(value, dim)
    if name == "block" and value != "size":
        return _checks.count("block", value)
    if name == "prior_mean" and np.ndim(value) == 1:
        return _checks.optional_vector(name, value)
    if name == "ridge":
        return float(_checks.positive("ridge", value))
    if name == "beta" and not (callable(value) or value in ("theory", *RADIUS_NAMES)):
        return float(_checks.non_negative("beta", value))
    return value


def _radius(name: str, bounds: Mapping[str, float]) -> Radius:
    if missing := [key for key in _BOUNDS if key not in bounds]:
        flags = " and ".join("--" + key.replace("_", "-") for key in missing)
        raise ValueError(
            f"A radius from the theory needs {' and '.join(missing)}, which this environment "
            f"does not know. Give bounds=, or in the command, {flags}."
        )
    return radius("own" if name == "theory" else name, **bounds)


def _itself(policy: Any, /) -> Any:
    return policy


def parameters(function: Constructor, skip: bool = False) -> dict[str, Any]:
    """The arguments that can be given by name. A wrapper's first, the policy, is skipped."""
    return {
        parameter.name: parameter.default
        for parameter in list(inspect.signature(function).parameters.values())[skip:]
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
    }


def is_open(function: Constructor) -> bool:
    """Whether the function takes `**keywords`."""
    found = inspect.signature(function).parameters.values()
    return any(parameter.kind is parameter.VAR_KEYWORD for parameter in found)
