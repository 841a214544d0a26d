"""Configurations that one compiled program can run together."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jax

from jaxsketch._digest import digest
from jaxsketch._pytree import size_in_bytes
from jaxsketch._records import Asked
from jaxsketch.envs.base import Environment
from jaxsketch.policies.adapter import adapt
from jaxsketch.simulation import first_state, offered_diagnostics
from jaxsketch.sweeps import identity, program, traces
from jaxsketch.sweeps.grid import Config

# What Python raises when it is handed a tracer in place of a number.
_NEEDS_A_NUMBER = (TypeError, IndexError, ValueError)


@dataclasses.dataclass(frozen=True, eq=False)
class Group:
    """A run's key is the same wherever and whenever the run must give the same results."""

    id: str
    code: str  # Names the program, whatever the environment's data.
    play: program.Play
    configs: dict[str, list[Config]]  # By key. Points that compute the same are run once.
    state_bytes: int
    own_bytes: dict[str, int]  # By key: of a state, were it not padded.
    skips_zeros: bool = False  # A round of sparse arms would cost the same at any d.


def group(
    configs: Sequence[Config],
    env: Environment,
    diagnostics: Asked,
    horizon: int = 1,
    rounds: identity.Rounds | None = None,
) -> list[Group]:
    """Floats are traced, and so are sketch sizes that are given a capacity."""
    rounds = rounds or identity.rounds_of(env)
    alike: dict[Any, list[Config]] = {}
    for config in configs:
        traced = _traceable(config)
        alike.setdefault((traced, config.id_without(traced)), []).append(config)

    groups: dict[str, Group] = {}
    diagnostics = dict(diagnostics)
    offered = {name for name, own in diagnostics.items() if own}
    for (traced, _), members in alike.items():
        built_in = identity.recipe_id(members[0]) is not None and not any(diagnostics.values())
        own_rounds = rounds.code if rounds.revision is None else None
        with traces.only_for(own_rounds) if built_in else traces.afresh():
            names = offered_diagnostics(members[0].build(), env) if diagnostics else ()
            offered |= set(names)
            kept = {name: own for name, own in diagnostics.items() if own or name in names}
            fixed = None if built_in or _takes_any_horizon(members[0], env) else horizon
            play = program.Play(members[0], traced, kept, fixed)
            for found in _programs(play, members, env, rounds, horizon):
                first = groups.setdefault(found.id, found)
                if first is not found:
                    first.own_bytes.update(found.own_bytes)
                    for key, same in found.configs.items():
                        first.configs.setdefault(key, []).extend(same)
    if unknown := [name for name in diagnostics if name not in offered]:
        raise ValueError(
            f"No policy here has the diagnostic {unknown[0]!r}; there are: "
            f"{', '.join(sorted(offered))}."
        )
    return list(groups.values())


def code_of(play: program.Play, env: Environment) -> str:
    recipe = play.recipe_id(play.template, without=play.traced)
    return program.trace_id(play, env) if recipe is None else digest((recipe, play.traced))


def _programs(
    play: program.Play,
    members: Sequence[Config],
    env: Environment,
    rounds: identity.Rounds,
    horizon: int,
) -> Iterator[Group]:
    """One for all, or else one each: a user's constructor may branch on a float."""
    try:
        batches = [(play, code_of(play, env), members)]
    except _NEEDS_A_NUMBER:
        plays = [play._replace(template=member, traced=()) for member in members]
        batches = [(one, code_of(one, env), [one.template]) for one in plays]
    for one, code, batch in batches:
        size, *traits = _measure(one.template, env, horizon)
        found = Group(digest((code, rounds.id)), code, one, {}, size, {}, *traits)
        for config in batch:
            values = [config.get(name) for name in one.traced]
            key = digest((one.recipe_id(config) or (code, values), rounds.id))
            found.configs.setdefault(key, []).append(config)
            alone = unpadded(config)
            found.own_bytes[key] = _measure(alone, env, horizon)[0] if alone else size
        yield found


def unpadded(config: Config) -> Config | None:
    """The configuration with no more room than its sketch size needs, if it has more."""
    size, capacity = config.arguments.get("sketch_size"), config.get("capacity")
    if not (isinstance(size, int) and isinstance(capacity, int) and size < capacity):
        return None
    arguments = {name: value for name, value in config.arguments.items() if name != "capacity"}
    needs_one = config.defaults["capacity"] is not None
    alone = config.with_arguments(arguments | {"capacity": size} if needs_one else arguments)
    try:
        alone.build()
    except ValueError:  # A user's constructor may need the room.
        return None
    return alone


def _measure(config: Config, env: Environment, horizon: Any) -> tuple[Any, ...]:
    """The bytes of a state, and what a `Group` calls `skips_zeros`."""
    found = []

    def trace() -> None:
        policy, state = config.build(), _first_state(config, env, horizon)
        skips_zeros = adapt(policy).takes_sparse_arms and adapt(policy).skips_zeros(state)
        found.append((size_in_bytes(jax.eval_shape(lambda: state)), skips_zeros))

    jax.eval_shape(trace)
    return found[0]


def _first_state(config: Config, env: Environment, horizon: Any) -> Any:
    return first_state(jax.random.key(0), config.build(), env, horizon)


def _takes_any_horizon(config: Config, env: Environment) -> bool:
    """A user's `init` may size an array by the horizon. Then each horizon is compiled apart."""
    try:
        jax.eval_shape(lambda horizon: _first_state(config, env, horizon), 1)
    except _NEEDS_A_NUMBER:
        return False
    return True


def _traceable(config: Config) -> tuple[str, ...]:
    def is_one_float(name: str) -> bool:  # A wrapper may have another default for the same name.
        values = [part.resolved[name] for part in config.parts if name in part.resolved]
        return all(isinstance(value, float) and value == values[0] for value in values)

    names = [name for name in config.defaults if is_one_float(name)]
    padded = "capacity" in config.defaults and config.get("capacity")
    # Sizes that each set their own block cannot share a clock.
    shares_clock = config.get("block") != "size"
    if padded and shares_clock and config.arguments.get("sketch_size"):
        names.append("sketch_size")
    return tuple(sorted(names))
