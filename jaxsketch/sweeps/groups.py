"""Configurations that one compiled program can run together."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxsketch._fingerprint import fingerprint
from jaxsketch._pytree import size_in_bytes
from jaxsketch.envs.base import Environment
from jaxsketch.simulation import Stage, advance, first_state, offered_diagnostics
from jaxsketch.sweeps.grid import Config


@dataclasses.dataclass(frozen=True, eq=False)
class Group:
    id: str
    template: Config  # Holds the static arguments.
    traced: tuple[str, ...]
    configs: dict[str, Config]
    state_bytes: int
    own_bytes: dict[str, int]  # Of each configuration's state, were it not padded.
    diagnostics: tuple[str, ...]  # Those asked for that this policy offers.


def group(
    configs: Sequence[Config], env: Environment, diagnostics: Sequence[str], pad_sizes: bool
) -> list[Group]:
    """Floats are traced, and so are sketch sizes given a capacity or `pad_sizes`."""
    found: dict[str, list[Config]] = {}
    for config in configs:
        found.setdefault(_shape_id(config, _traceable(config, pad_sizes)), []).append(config)

    groups, offered = [], set()
    for members in found.values():
        template, traced = members[0], _traceable(members[0], pad_sizes)
        if "sketch_size" in traced and template.get("capacity") is None:
            capacity = max(member.arguments["sketch_size"] for member in members)
            template = template.with_arguments({**template.arguments, "capacity": capacity})
        if _is_ours(template.constructor) or _takes_tracers(template, traced, env):
            batches = [(template, traced, members)]
        else:
            batches = [(member, (), [member]) for member in members]
        for template, traced, batch in batches:
            names = offered_diagnostics(template.build(), env) if diagnostics else ()
            offered |= set(names)
            size, padded = state_bytes(template, env), "sketch_size" in traced
            groups.append(
                Group(
                    id=_shape_id(template, traced),
                    template=template,
                    traced=traced,
                    configs={config.id: config for config in batch},
                    state_bytes=size,
                    own_bytes={c.id: state_bytes(c, env) if padded else size for c in batch},
                    diagnostics=tuple(name for name in diagnostics if name in names),
                )
            )
    if unknown := [name for name in diagnostics if name not in offered]:
        raise ValueError(
            f"No policy here has the diagnostic {unknown[0]!r}; there are: "
            f"{', '.join(sorted(offered))}."
        )
    return groups


def state_bytes(config: Config, env: Environment) -> int:
    policy = config.build()
    return size_in_bytes(jax.eval_shape(lambda: first_state(jax.random.key(0), policy, env, 1)))


def _traceable(config: Config, pad_sizes: bool) -> tuple[str, ...]:
    names = [name for name in config.defaults if isinstance(config.get(name), float)]
    padded = "capacity" in config.defaults and (pad_sizes or config.get("capacity"))
    # Sizes that each set their own block cannot share a clock.
    shares_clock = config.get("block") != "size"
    if padded and shares_clock and "sketch_size" in config.arguments:
        names.append("sketch_size")
    return tuple(sorted(names))


def _shape_id(config: Config, traced: tuple[str, ...]) -> str:
    static = {name: value for name, value in config.changed.items() if name not in traced}
    return fingerprint((config.constructor, config.wrappers, static, traced))


def _is_ours(constructor: Any) -> bool:
    function = getattr(constructor, "func", constructor)
    return getattr(function, "__module__", "").startswith("jaxsketch.")


def _takes_tracers(config: Config, traced: tuple[str, ...], env: Environment) -> bool:
    """A user's constructor may branch on a float. Then each value is compiled apart."""

    def play(values: dict[str, Any]) -> Any:
        key, policy = jax.random.key(0), config.build(**values)
        state = first_state(key, policy, env, 1)
        return advance(Stage.of(key, env), policy, env, state, jnp.int32(0), jnp.int32(1), 1, ())

    try:
        jax.eval_shape(play, {name: config.get(name) for name in traced})
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        return False
    return True
