"""What a run notes down: each round's outcome, its diagnostics, and whether it can be trusted."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch import _hashing
from jaxsketch._linalg import squared_norm, working_dtype
from jaxsketch._optional import offer
from jaxsketch._pytree import pytree, static
from jaxsketch.arms import Arms, SparseArms, are_finite, dense, entries
from jaxsketch.envs.base import Round
from jaxsketch.sketches._basis import may_overlook

Diagnostic: TypeAlias = Callable[..., Array]
Diagnostics: TypeAlias = str | Diagnostic | Iterable[str | Diagnostic] | Mapping[str, Diagnostic]
Asked: TypeAlias = Mapping[str, Diagnostic | None]  # None for one that the run or policy offers.

ALWAYS = ("action", "reward", "regret", "failed")
TOTALS = ("uniform_reward", "observed")  # Of these, a sweep keeps only the sum.


def read_diagnostics(diagnostics: Diagnostics) -> dict[str, Diagnostic | None]:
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
        taken = (
            *ALWAYS,
            *TOTALS,
            "imprecise",
            "rerun_in_float64",
            "seconds",
            "round",
            "seed",
            "config",
        )
        if asked.setdefault(name, function) is not function or (function and name in taken):
            raise ValueError(f"The name {name!r} is taken; give the diagnostic another.")
    return asked


def outcome(round_: Round, action: Array, finite_arms: bool) -> dict[str, Array]:
    dtype = working_dtype(round_.arms.dtype)
    allowed = jnp.ones(len(round_.arms), bool) if round_.mask is None else round_.mask
    chosen = allowed & (jnp.arange(len(allowed)) == action)
    shown = chosen if round_.observed is None else chosen & round_.observed
    reward = jnp.sum(jnp.where(shown, round_.rewards, 0), dtype=dtype)
    sound = jnp.isfinite(reward) & (chosen.any() | ~allowed.any())
    if round_.expected is None:
        regret = uniform = jnp.full_like(reward, jnp.nan)
    else:
        expected = round_.expected.astype(working_dtype(round_.expected.dtype))
        best = jnp.max(jnp.where(allowed, expected, -jnp.inf))
        regret = jnp.sum(jnp.where(chosen, best - expected, 0), dtype=dtype)
        uniform = jnp.sum(jnp.where(allowed, expected, 0)) / jnp.maximum(allowed.sum(), 1)
        sound &= jnp.isfinite(regret)
    if not finite_arms:
        sound &= (are_finite(round_.arms) | ~allowed).all()
    return {
        "action": jnp.asarray(action, jnp.int32),
        "reward": reward,
        "regret": regret,
        "failed": ~sound,
        "observed": shown.any(),
        "uniform_reward": uniform,
    }


def select(
    record: dict[str, Array], asked: Asked, policy: Any, state: Any, round_: Round
) -> "Record":
    """The outcome and the diagnostics asked for. The others are never computed."""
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
    """Those that every sweep keeps share one array, since each array is several more kernels."""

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


def is_finite(state: Any) -> Array:
    floats = [x for x in jax.tree.leaves(state) if jnp.issubdtype(jnp.result_type(x), jnp.floating)]
    return jnp.all(jnp.array([jnp.isfinite(leaf).all() for leaf in floats]))


def rounding(policy: Any, state: Any, arms: Arms) -> Array:
    """How far a policy's means and widths move, relatively, if the arms change in their last bit.

    Where that is large, so is the error of any method in this precision.
    """
    arms = arms.astype(working_dtype(arms.dtype))
    columns = arms.indices if isinstance(arms, SparseArms) else jnp.arange(arms.shape[1])[None]
    signs = (_hashing.mix(jnp.uint32(1), columns) >> 31).astype(arms.dtype) * 2 - 1
    moved = entries(arms) * (1 + jnp.finfo(arms.dtype).eps * signs)
    other = SparseArms(columns, moved, arms.dim) if isinstance(arms, SparseArms) else moved
    both = jax.tree.map(lambda *pair: jnp.stack(pair), arms, other)
    means, widths = jnp.nan_to_num(jnp.stack(jax.vmap(policy.predict, (None, 0))(state, both)))
    # Means count against their differences, which is what a choice turns on.
    scale = jnp.ptp(means[0]) + widths[0].max() + 1e-4 * jnp.abs(means[0]).max()
    tiny = jnp.finfo(arms.dtype).tiny
    errors = (
        jnp.abs(means[1] - means[0]) / (scale + tiny),
        jnp.abs(widths[1] - widths[0]) / (widths[0] + tiny),
    )
    return jnp.maximum(*errors).max()


def overlooks(policy: Any, state: Any, arms: Arms) -> Array | bool:
    """Whether the arms are so long that a sketch may take their small features for rounding."""
    shrinkage, ridge = policy.summarise(state).get("shrinkage"), policy.settings().get("ridge")
    if shrinkage is None or ridge is None:
        return False
    squares = jnp.nan_to_num(squared_norm(entries(arms).astype(shrinkage.dtype)), posinf=0)
    return may_overlook(squares.max(), policy.count(state), shrinkage, ridge)


def warn_of_rounding(who: str, dtype: Any, stacklevel: int) -> None:
    wider = "" if dtype == "float64" else " Or enable float64 (JAX_ENABLE_X64=1)."
    warnings.warn(
        f"In {dtype}, rounding decides the choices of {who}: it can move the estimate by over a "
        "tenth. Scale the features, raise the ridge, or give a sketch a larger block if it runs "
        f"for millions of rounds.{wider}",
        stacklevel=stacklevel + 1,
    )
