"""The policies that an evaluation compares."""

from collections.abc import Mapping
from typing import Any

from jaxsketch.envs.logged import Replay
from jaxsketch.estimators.recursive import Recursive
from jaxsketch.estimators.ridge import Ridge
from jaxsketch.estimators.self_tuning import SLOTS
from jaxsketch.policies.adapter import adapt
from jaxsketch.policies.auto import auto, auto_ts
from jaxsketch.policies.greedy_form import innermost, without_bonus
from jaxsketch.policies.per_arm import per_arm
from jaxsketch.sweeps import driver, grid, labels

LOGGER, UNIFORM = "logger", "uniform"

_SIZES = (8, 32)
_WIDEST_EXACT = 256


def candidates(log: Replay, given: grid.Policies | None, axes: Mapping[str, Any]) -> dict[str, Any]:
    """Each policy by its label, in the form that would be served."""
    configs = driver.configure(_default(log, axes) if given is None else given, log, axes, (), None)
    configs = [config for config in configs if config.constructor is not grid.NAMED[UNIFORM]]
    if not configs:
        raise ValueError("Uniform play is always judged. Give a policy that learns, too.")
    found = {
        name: _served(own, log) for name, own in zip(labels.labels(configs), configs, strict=True)
    }
    # Beside another method's exact form, a sketch of `auto` is measured against its own.
    exact = {_method(found[name]) for name, size in sketch_sizes(found).items() if size is None}
    for config, policy in zip(configs, list(found.values()), strict=True):
        if (
            config.constructor in (auto, auto_ts)
            and exact
            and _method(policy) not in exact
            and log.dim <= _WIDEST_EXACT
        ):
            whole = config.with_arguments({**config.arguments, "sketch_size": None})
            found.setdefault(f"{config.name} exact", _served(whole, log))
    if taken := found.keys() & {LOGGER, UNIFORM}:
        raise ValueError(f"The name {taken.pop()!r} is taken; give the policy another.")
    return found


def sketch_sizes(policies: Mapping[str, Any]) -> dict[str, int | None]:
    """Of those that have a size, or None for those that are exact."""
    settings = {name: adapt(policy).settings() for name, policy in policies.items()}
    return {
        name: None if own.get("exact") else int(own["sketch_size"])
        for name, own in settings.items()
        if own.get("exact") or own.get("sketch_size")
    }


def sizes_to_compare(policies: Mapping[str, Any], best: str) -> dict[str, int | None]:
    """The `sketch_sizes` of one method that has several: that of `best`, if it has."""
    methods: dict[Any, dict[str, int | None]] = {}
    for name, size in sketch_sizes(policies).items():
        methods.setdefault(_method(policies[name]), {})[name] = size
    several = [sizes for sizes in methods.values() if len(set(sizes.values())) > 1]
    return max(several, key=lambda sizes: best in sizes, default={})


def _method(policy: Any) -> tuple[Any, ...]:
    """What a sketch and its exact form have in common."""
    kind = type(getattr(innermost(policy), "estimator", None))
    settings = adapt(policy).settings()
    return (
        Ridge if kind is Recursive else kind,
        settings.get("exploration"),
        settings.get("features"),
    )


def _served(config: grid.Config, log: Replay) -> Any:
    """An optimist that does not learn picks what the logger avoided, so it loses its bonus."""
    policy = _with_columns(config, log).build()
    policy = policy if "beta" in config.arguments else without_bonus(policy)
    is_apart = adapt(policy).settings().get("per_arm")
    return per_arm(policy) if log.shared_context and not is_apart else policy


def _with_columns(config: grid.Config, log: Replay) -> grid.Config:
    """Held by the policy, so that its state fits wherever that is served."""
    is_auto = config.constructor in (auto, auto_ts) and config.get("sketch_size")
    if not (log.is_sparse and is_auto):
        return config
    return config.with_arguments({"columns": SLOTS, **config.arguments})


def _default(log: Replay, axes: Mapping[str, Any]) -> list[dict[str, Any]]:
    """`auto`, which needs no tuning, at each size that could save anything."""
    whole = {"policy": "auto", "name": "auto exact", "sketch_size": None}
    exact = [whole] if log.dim <= _WIDEST_EXACT else []
    if "sketch_size" in axes:
        return [{"policy": "auto"}, *exact]
    sizes = [size for size in _SIZES if 2 * size < log.dim]
    return [*({"policy": "auto", "sketch_size": size} for size in sizes), *exact]
