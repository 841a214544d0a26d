"""What a run records of each round: its outcome, and the diagnostics that were asked for."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxsketch._core._linalg import working_dtype
from jaxsketch._core._optional import offer
from jaxsketch._core._pytree import pytree, static
from jaxsketch.arms import are_finite, dense
from jaxsketch.envs.base import Round

Diagnostic: TypeAlias = Callable[..., Array]
Diagnostics: TypeAlias = str | Diagnostic | Iterable[str | Diagnostic] | Mapping[str, Diagnostic]
Asked: TypeAlias = Mapping[str, Diagnostic | None]  # None for one that the run or policy offers.

ALWAYS = ("action", "reward", "regret", "failed")
TOTALS = ("uniform_reward", "observed")  # A sweep keeps only the sums of these.
_RESERVED = (
    *ALWAYS,
    *TOTALS,
    "imprecise",
    "rerun_in_float64",
    "seconds",
    "seconds_std",
    "backend",
    "native",
    "timings",
    "round",
    "seed",
    "config",
)


def read_diagnostics(diagnostics: Diagnostics) -> dict[str, Diagnostic | None]:
    """Map each diagnostic's name to the user's function, or to None if it is built in."""
    given: Any = (
        [diagnostics] if isinstance(diagnostics, str) or callable(diagnostics) else diagnostics
    )
    if not isinstance(given, Mapping):
        given = [
            (d, None) if isinstance(d, str) else (getattr(d, "__name__", None), d) for d in given
        ]
    asked: dict[str, Diagnostic | None] = {}
    for name, function in given.items() if isinstance(given, Mapping) else given:
        if function is not None and not (callable(function) and str(name).isidentifier() and name):
            raise ValueError(
                "A diagnostic is a name, or a function that has one: give a lambda as "
                f"{{'name': function}}. Got {function!r}."
            )
        if asked.setdefault(name, function) is not function or (function and name in _RESERVED):
            raise ValueError(f"The name {name!r} is taken; give the diagnostic another.")
    return asked


def outcome(round_: Round, action: Array, finite_arms: bool) -> dict[str, Array]:
    """The reward and regret of an action. `finite_arms` says that the arms need no check."""
    dtype = working_dtype(round_.arms.dtype)
    allowed = jnp.ones(len(round_.arms), bool) if round_.mask is None else round_.mask
    chosen = allowed & (jnp.arange(len(allowed)) == action)
    shown = chosen if round_.observed is None else chosen & round_.observed
    reward = jnp.sum(jnp.where(shown, round_.rewards, 0), dtype=dtype)
    is_valid = jnp.isfinite(reward) & (chosen.any() | ~allowed.any())
    if round_.expected is None:
        regret = uniform = jnp.full_like(reward, jnp.nan)
    else:
        expected = round_.expected.astype(working_dtype(round_.expected.dtype))
        best = jnp.max(jnp.where(allowed, expected, -jnp.inf))
        regret = jnp.sum(jnp.where(chosen, best - expected, 0), dtype=dtype)
        uniform = jnp.sum(jnp.where(allowed, expected, 0)) / jnp.maximum(allowed.sum(), 1)
        is_valid &= jnp.isfinite(regret)
    if not finite_arms:
        is_valid &= (are_finite(round_.arms) | ~allowed).all()
    return {
        "action": jnp.asarray(action, jnp.int32),
        "reward": reward,
        "regret": regret,
        "failed": ~is_valid,
        "observed": shown.any(),
        "uniform_reward": uniform,
    }


def select(
    record: dict[str, Array], asked: Asked, policy: Any, state: Any, round_: Round
) -> "Record":
    """Keep the outcome and the diagnostics that were asked for. No others are computed."""
    action = record["action"]
    if any(name not in record and own is None for name, own in asked.items()):
        record = policy.diagnose(state, round_.arms, action, round_.parameter) | record
    kept = {name: record[name] for name in ALWAYS}
    for name, own in asked.items():
        if own is not None:
            seen = round_._replace(arms=dense(round_.arms))  # It costs nothing if it is not read.
            known = {"policy": policy, "round": seen, "reward": record["reward"]}
            kept[name] = jnp.asarray(offer(own, **known)(state, seen.arms, action))
            if kept[name].ndim:
                raise ValueError(
                    f"The diagnostic {name} must give one number, got shape {kept[name].shape}."
                )
        elif name in record:
            kept[name] = record[name]
        else:
            offered = ", ".join(sorted(set(record) - set(ALWAYS)))
            raise ValueError(f"No diagnostic {name!r} here; there are: {offered}.")
    return _pack(kept)


@pytree
class Record:
    """A round's values. The usual ones share an array, since a GPU launches a kernel for each."""

    packed: Array
    others: dict[str, Array]
    kinds: tuple[tuple[str, Any], ...] = static()  # The name and type of each that is packed.


def _pack(record: dict[str, Array]) -> Record:
    dtype = record["reward"].dtype
    names = [name for name in (*ALWAYS[1:], *TOTALS) if name in record]
    kinds = tuple((n, record[n].dtype) for n in names if record[n].dtype in (dtype, bool))
    return Record(jnp.stack([record.pop(name).astype(dtype) for name, _ in kinds]), record, kinds)


def unpack(records: Record) -> dict[str, Array]:
    columns = enumerate(records.kinds)
    return records.others | {name: records.packed[:, i].astype(kind) for i, (name, kind) in columns}
