"""The policies that an evaluation compares."""

from collections.abc import Mapping
from typing import Any

from jaxsketch.envs.logged import Replay
from jaxsketch.estimators.recursive import Recursive
from jaxsketch.estimators.revisiting import Revisiting
from jaxsketch.estimators.ridge import Ridge
from jaxsketch.estimators.self_tuning import SLOTS
from jaxsketch.policies.adapter import adapt
from jaxsketch.policies.auto import auto, auto_ts
from jaxsketch.policies.greedy_form import innermost, without_bonus
from jaxsketch.policies.per_arm import per_arm
from jaxsketch.sweeps import driver, grid, labels

_SIZES = (8, 32)
_WIDEST_EXACT = 256


def candidates(log: Replay, given: grid.Policies | None, axes: Mapping[str, Any]) -> dict[str, Any]:
    """Build each policy in the form that would be served, and key it by its label."""
    configs = driver.configure(_default(log, axes) if given is None else given, log, axes, (), None)
    configs = [config for config in configs if config.constructor is not grid.NAMED["uniform"]]
    if not configs:
        raise ValueError("Uniform play is always judged. Give a policy that learns, too.")
    names = labels.labels(configs)
    found = {name: _served(config, log) for name, config in zip(names, configs, strict=True)}
    # If another method is exact, add exact `auto`, so that its sketches have a fair reference.
    exact = {_method(found[name]) for name, size in sketch_sizes(found).items() if size is None}
    for name, config in zip(names, configs, strict=True):
        may_be_exact = config.constructor in (auto, auto_ts) and log.dim <= _WIDEST_EXACT
        if may_be_exact and exact and _method(found[name]) not in exact:
            whole = config.with_arguments({**config.arguments, "sketch_size": None})
            found.setdefault(f"{config.name} exact", _served(whole, log))
    return found


def sketch_sizes(policies: Mapping[str, Any]) -> dict[str, int | None]:
    """Each policy's sketch size, or None if it is exact. Other policies are left out."""
    settings = {name: adapt(policy).settings() for name, policy in policies.items()}
    return {
        name: None if own.get("exact") else int(own["sketch_size"])
        for name, own in settings.items()
        if own.get("exact") or own.get("sketch_size")
    }


def sizes_to_compare(policies: Mapping[str, Any], best: str) -> dict[str, int | None]:
    """The `sketch_sizes` of a method that is tried at several sizes: that of `best`, if it is."""
    methods: dict[Any, dict[str, int | None]] = {}
    for name, size in sketch_sizes(policies).items():
        methods.setdefault(_method(policies[name]), {})[name] = size
    several = [sizes for sizes in methods.values() if len(set(sizes.values())) > 1]
    return max(several, key=lambda sizes: best in sizes, default={})


def _method(policy: Any) -> tuple[Any, ...]:
    """A key that is equal for a sketched policy and for its exact form."""
    kind, settings = type(getattr(innermost(policy), "estimator", None)), adapt(policy).settings()
    kind = Ridge if kind in (Recursive, Revisiting) else kind
    return kind, settings.get("exploration"), settings.get("features")


def _served(config: grid.Config, log: Replay) -> Any:
    """Remove the exploration bonus, which would favour the actions that the logger avoided."""
    if log.is_sparse and config.constructor in (auto, auto_ts) and config.get("sketch_size"):
        # With a fixed number of columns, the state fits in any agent.
        config = config.with_arguments({"columns": SLOTS, **config.arguments})
    policy = config.build()
    policy = policy if "beta" in config.arguments else without_bonus(policy)
    is_per_arm = adapt(policy).settings().get("per_arm")
    return per_arm(policy) if log.shared_context and not is_per_arm else policy


def _default(log: Replay, axes: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Use `auto`, which needs no tuning, at each size that could save memory."""
    whole = {"policy": "auto", "name": "auto exact", "sketch_size": None}
    exact = [whole] if log.dim <= _WIDEST_EXACT else []
    if "sketch_size" in axes:
        return [{"policy": "auto"}, *exact]
    sizes = [size for size in _SIZES if 2 * size < log.dim]
    return [*({"policy": "auto", "sketch_size": size} for size in sizes), *exact]
