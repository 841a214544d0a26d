"""The ids by which a folder knows that two runs are the same, in any process and any release.

A built-in part is identified by its name, its revision and its resolved arguments, so a refactor
changes no id. Anything that holds a user's code is identified by its trace.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core._digest import NotPlainError, digest, refuse
from jaxsketch._core._pytree import Packed
from jaxsketch.envs import catalogue as environments
from jaxsketch.envs.base import Environment, next_world, reacts
from jaxsketch.policies import catalogue as policies
from jaxsketch.policies.radii import Radius
from jaxsketch.sweeps import traces
from jaxsketch.sweeps.grid import Config, radius_fields


class EnvironmentCode(NamedTuple):
    """What an environment computes, beyond what `environment_id` says of it."""

    program: str  # A hash of the code alone.
    id: str  # For a user's environment, it includes the values in its arrays too.
    is_built_in: bool

    @property
    def cache_tag(self) -> str | None:
        """Keeps JAX from reusing its trace of a user's environment after an edit."""
        return None if self.is_built_in else self.program


def environment_id(env: Environment) -> str:
    """The id that a folder must match. Users' environments share one, so that edits are allowed."""
    recipe = environments.recipe(env)
    if recipe is None:
        return "the user's own"
    return digest((recipe.name, sorted(recipe.arguments.items())), str)


def rounds_of(env: Environment) -> EnvironmentCode:
    """Identify the code that makes an environment's rounds."""
    if name := environments.name_of(env):
        code = digest((name, environments.REVISIONS[name]))
        return EnvironmentCode(code, code, True)

    def draw(packed: Packed, init_key: Array, key: Array, t: Array) -> tuple[Any, ...]:
        env = packed.unpack()
        world = env.init(init_key)
        round_ = env.draw(key, world, t)
        if not reacts(env):
            return tuple(round_)
        # The world is in every checkpoint, so its shapes are hashed too. `t` stands for any action.
        return *round_, jax.tree.leaves(next_world(env, world, round_, t))

    packed, key = Packed.of(env), jax.random.key(0, impl="threefry2x32")
    with traces.uncached():
        code = traces.trace_id(draw, packed, key, key, jax.ShapeDtypeStruct((), jnp.int32))
    if not traces.is_opaque(code):
        code = digest((code, bool(getattr(env, "finite", False))))
    return EnvironmentCode(code, digest((code, packed.arrays)), False)


def built_in_id(config: Config, without: Collection[str] = ()) -> str | None:
    """Identify a configuration by its names and arguments, leaving out those in `without`.

    Returns None if the constructor, a wrapper or an argument is the user's own code.
    """
    parts = []
    for part in config.parts:
        name = policies.name_of(part.function)
        if name is None:
            return None
        arguments = {
            argument: value
            for argument, value in sorted(part.resolved.items())
            if argument not in without and not _is_off(value, part.defaults[argument])
        }
        parts.append((name, policies.revision(name, part.resolved), arguments))
    try:
        return digest(parts, _by_name)
    except NotPlainError:
        return None


def lineage(config: Config) -> str:
    """An id that survives an edit to the code. It serves only to say why runs are made again."""

    def loosely(value: Any) -> Any:
        return radius_fields(value) if type(value) is Radius else None

    parts = [policies.name_of(part.function) for part in config.parts]
    return digest((config.name, parts, sorted(config.arguments.items())), loosely)


def _is_off(value: Any, default: Any) -> bool:
    """Whether an option is off. Ids omit such options, so that adding one changes no stored id."""
    return value is default and (value is None or value is False)


def _by_name(value: Any) -> Any:
    if type(value) is Radius:
        return radius_fields(value)
    name = getattr(value, "__name__", None)
    if isinstance(name, str) and vars(jax.random).get(name) is value:
        return f"jax.random.{name}"
    return refuse(value)
