"""Grouping the configurations that one compiled program can run together."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax

from jaxsketch._core._digest import digest
from jaxsketch._kernels import library
from jaxsketch._simulation._records import Asked
from jaxsketch.envs.base import Environment
from jaxsketch.simulation import first_state, offered_diagnostics
from jaxsketch.sweeps import identity, program, traces
from jaxsketch.sweeps.footprints import Footprint
from jaxsketch.sweeps.grid import Config

# What Python raises when it is given a tracer in place of a number.
_NEEDS_A_NUMBER = (TypeError, IndexError, ValueError)


@dataclasses.dataclass(frozen=True, eq=False)
class Group:
    """Configurations that differ only in arguments that are traced.

    Attributes:
        id: identifies the program together with the environment.
        code: identifies the program alone.
        spec: what is compiled.
        footprint: what one run costs in memory.
        values: the traced arguments of each of its configurations, by key.
    """

    id: str
    code: str
    spec: program.Spec
    footprint: Footprint
    values: dict[str, dict[str, float]] = dataclasses.field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.spec.template.name


def group(
    configs: Sequence[Config],
    env: Environment,
    diagnostics: Asked,
    horizon: int,
    env_code: identity.EnvironmentCode,
    footprint: Footprint,
) -> tuple[dict[str, Group], dict[str, list[int]]]:
    """Group configurations. Floats are traced, and so are sketch sizes that have a capacity.

    Configurations that must give the same results have the same key in every sweep, and run once.

    Returns:
        The groups by their ids, and for each key, the places in `configs` that it stands for.
    """
    alike: dict[Any, list[int]] = {}
    for row, config in enumerate(configs):
        traced = _traceable(config)
        alike.setdefault((traced, config.id_without(traced)), []).append(row)

    # Whoever chooses a backend wants its times, so runs that were stored by another are not used.
    setting = (env_code.id, *filter(None, [library.chosen()]))
    groups: dict[str, Group] = {}
    rows: dict[str, list[int]] = {}
    offered = {name for name, function in diagnostics.items() if function}
    for (traced, _), places in alike.items():
        members = [configs[row] for row in places]
        spec = program.Spec(members[0], traced, diagnostics, None)
        with traces.cached_for(env_code.cache_tag) if spec.is_built_in else traces.uncached():
            names = offered_diagnostics(members[0].build(), env) if diagnostics else ()
            offered |= set(names)
            kept = {name: own for name, own in diagnostics.items() if own or name in names}
            fixed = None if spec.is_built_in or _takes_any_horizon(members[0], env) else horizon
            spec = spec._replace(diagnostics=kept, horizon=fixed)
            programs = _programs(spec, members, env)
            for row, config, (own, code) in zip(places, members, programs, strict=True):
                if (id_ := digest((code, *setting))) not in groups:
                    cost = footprint.with_policy(own.template, env, horizon)
                    groups[id_] = Group(id_, code, own, cost)
                values = {name: config.get(name) for name in own.traced}
                traced_id = code, list(values.values())
                known = identity.built_in_id(config) if own.is_built_in else traced_id
                key = digest((known, *setting))
                groups[id_].values.setdefault(key, values)
                rows.setdefault(key, []).append(row)
    if unknown := [name for name in diagnostics if name not in offered]:
        raise ValueError(
            f"No policy here has the diagnostic {unknown[0]!r}; there are: "
            f"{', '.join(sorted(offered))}."
        )
    return groups, rows


def code_of(spec: program.Spec, env: Environment) -> str:
    """Identify a program: by its names if it is built in, and otherwise by its trace."""
    if spec.is_built_in:
        return digest((identity.built_in_id(spec.template, without=spec.traced), spec.traced))
    return program.trace_id(spec, env)


def _programs(
    spec: program.Spec, members: Sequence[Config], env: Environment
) -> list[tuple[program.Spec, str]]:
    """Each member's program and its code. They share one, unless they branch on a float."""
    try:
        return [(spec, code_of(spec, env))] * len(members)
    except _NEEDS_A_NUMBER:
        specs = [spec._replace(template=member, traced=()) for member in members]
        return [(alone, code_of(alone, env)) for alone in specs]


def _takes_any_horizon(config: Config, env: Environment) -> bool:
    """A user's `init` may size an array by the horizon. Then each horizon is compiled apart."""
    try:
        jax.eval_shape(lambda t: first_state(jax.random.key(0), config.build(), env, t), 1)
    except _NEEDS_A_NUMBER:
        return False
    return True


def _traceable(config: Config) -> tuple[str, ...]:
    def is_one_float(name: str) -> bool:  # A wrapper may have another default for the same name.
        values = [part.resolved[name] for part in config.parts if name in part.resolved]
        return all(isinstance(value, float) and value == values[0] for value in values)

    names = [name for name in config.defaults if is_one_float(name)]
    padded = "capacity" in config.defaults and config.get("capacity")
    # A block of "size" rounds differs between sizes, and a batch must compact in step.
    if padded and config.get("block") != "size" and config.arguments.get("sketch_size"):
        names.append("sketch_size")
    return tuple(sorted(names))
