"""One run: one policy over one environment, compiled whole."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._pytree import Packed, choose
from jaxsketch.envs.base import Environment, Round, check_horizon, probe
from jaxsketch.policies.base import (
    Policy,
    check_policy,
    compact_if,
    offer,
    period_of,
    select_with_mask,
)

_ROUNDS_IN_A_BLOCK = 32  # For a policy with no period of its own.


class Trace(NamedTuple):
    action: Array  # (horizon,): -1 where the mask allowed no arm
    reward: Array  # (horizon,): 0 where no reward was revealed
    regret: Array  # (horizon,): the best allowed arm's mean less the chosen one's; NaN if unknown
    state: Any  # The policy's last state.
    failed: Array  # (): whether a reward, an arm or the state was not finite
    diagnostics: dict[str, Array]  # (horizon,) for each that was asked for


class _Carry(NamedTuple):
    state: Any
    records: dict[str, Array]
    sound: Array


class Stage(NamedTuple):
    """What a key fixes for a whole run. The environment's streams are apart from the policy's."""

    world: Any
    init_key: Array
    streams: Array  # (3,) keys: for each round's draw, `select` and `update`

    @classmethod
    def of(cls, key: Array, env: Environment) -> "Stage":
        keys = _fold_each(key, jnp.arange(5))
        return cls(env.init(keys[0]), keys[1], keys[2:])


_fold_each = jax.vmap(jax.random.fold_in, in_axes=(None, 0))


def simulate(
    key: Array,
    policy: Policy,
    env: Environment,
    horizon: int | None = None,
    *,
    state: Any = None,
    start: Any = 0,
    diagnostics: Sequence[str] = (),
) -> Trace:
    """Play `horizon` rounds.

    Args:
        key: decides the rounds and the policy's draws. A sweep's seed s is `jax.random.key(s)`.
        policy: any object with `init`, `select` and `update`.
        env: any object with `init` and `draw`.
        horizon: the number of rounds; by default, the environment's natural length.
        state: a state to go on from, in place of a fresh one.
        start: the number of rounds that were played before, with the same key.
        diagnostics: what else to record each round, such as "width" or "shrinkage".
    """
    check_policy(policy)
    horizon = check_horizon(env, horizon, start)
    names = (diagnostics,) if isinstance(diagnostics, str) else tuple(diagnostics)
    return _simulate(key, Packed.of((policy, env)), state, start, horizon, names)


@functools.partial(jax.jit, static_argnames=("horizon", "diagnostics"))
def _simulate(
    key: Array, parts: Packed, state: Any, start: Array, horizon: int, diagnostics: tuple[str, ...]
) -> Trace:
    policy, env = parts.unpack()
    stage = Stage.of(key, env)
    if state is None:
        state = first_state(stage.init_key, policy, env, start + horizon)
    elif period := period_of(policy, state):
        # A state from another loop may hold more rows than this clock leaves room for.
        state = compact_if(policy.pending(state) > start % period, policy, state)
    trace = advance(stage, policy, env, state, start, start + horizon, horizon, diagnostics)
    return trace._replace(failed=trace.failed | ~is_finite(trace.state))


def is_finite(state: Any) -> Array:
    floats = [x for x in jax.tree.leaves(state) if jnp.issubdtype(x.dtype, jnp.floating)]
    return jnp.all(jnp.array([jnp.isfinite(leaf).all() for leaf in floats]))


def first_state(key: Array, policy: Any, env: Environment, horizon: Any) -> Any:
    arms = probe(env).arms
    known = {"num_arms": len(arms), "horizon": horizon, "dtype": arms.dtype}
    return offer(policy.init, key=key, **known)(arms.shape[1])


def offered_diagnostics(policy: Any, env: Environment) -> tuple[str, ...]:
    def record(key: Array) -> dict[str, Array]:
        round_, action = env.draw(key, env.init(key), jnp.int32(0)), jnp.int32(0)
        state = first_state(key, policy, env, 1)
        return _diagnose(policy, state, round_, action)

    return tuple(jax.eval_shape(record, jax.random.key(0)))


def rounds(key: Array, env: Environment, horizon: int | None = None) -> Round:
    """The rounds that `simulate` would meet with this key, stacked along a first axis."""
    world, _, streams = Stage.of(key, env)
    times = jnp.arange(check_horizon(env, horizon), dtype=jnp.int32)
    return lax.map(lambda t: env.draw(jax.random.fold_in(streams[0], t), world, t), times)


def advance(
    stage: Stage,
    policy: Any,
    env: Environment,
    state: Any,
    start: Array,
    stop: Array,
    length: int,
    diagnostics: Sequence[str],
) -> Trace:
    """Play from round `start` up to `stop`, into a trace with room for `length` rounds.

    The policy is compacted between blocks, on a clock that a whole batch shares. A `cond` on each
    run's own counter would take both branches under `vmap`, and decompose in every round.
    `failed` covers the rounds; the last state is the caller's to check.
    """
    world, _, streams = stage
    period = period_of(policy, state)
    block = period or _ROUNDS_IN_A_BLOCK
    start, stop = jnp.asarray(start, jnp.int32), jnp.asarray(stop, jnp.int32)

    def play(state: Any, t: Array, round_keys: Array) -> tuple[Any, dict[str, Array]]:
        draw_key, select_key, update_key = round_keys
        round_ = env.draw(draw_key, world, t)
        action = select_with_mask(policy, select_key, state, round_.arms, round_.mask)
        record = _outcome(round_, action, getattr(env, "finite", False))
        if diagnostics:
            record = _diagnose(policy, state, round_, action) | record
        learn = offer(policy.append if period else policy.update, key=update_key)
        learned = learn(state, round_.arms, action, record["reward"])
        if round_.mask is not None or round_.observed is not None:
            learned = choose(record["observed"], learned, state)
        return learned, _keep(record, ("action", "reward", "regret", "sound", *diagnostics))

    play = jax.jit(play)  # Traced once, for its shapes and for the loop.

    def play_block(carry: _Carry, end: Array) -> tuple[_Carry, None]:
        # A block's keys are made together, which is several times faster than round by round.
        times = end - block + jnp.arange(block, dtype=jnp.int32)
        block_keys = jax.vmap(_fold_each, (0, None), 1)(streams, times)

        def play_and_record(t: Array, carry: _Carry) -> _Carry:
            state, record = play(carry.state, t, block_keys[t - times[0]])
            sound = carry.sound & record.pop("sound")
            write = functools.partial(lax.dynamic_update_index_in_dim, index=t - start, axis=0)
            return _Carry(state, jax.tree.map(write, carry.records, record), sound)

        first, last = jnp.maximum(times[0], start), jnp.minimum(end, stop)
        carry = lax.fori_loop(first, last, play_and_record, carry)
        if period:
            carry = carry._replace(state=compact_if(end <= stop, policy, carry.state))
        return carry, None

    shapes = jax.eval_shape(play, state, start, streams)[1]
    del shapes["sound"]
    records = jax.tree.map(lambda shape: jnp.zeros(length, shape.dtype), shapes)
    ends = (start // block + jnp.arange(1, (length - 1) // block + 3, dtype=jnp.int32)) * block
    (state, records, sound), _ = lax.scan(play_block, _Carry(state, records, jnp.bool_(True)), ends)
    action, reward, regret = (records.pop(name) for name in ("action", "reward", "regret"))
    return Trace(action, reward, regret, state, ~sound, records)


def _outcome(round_: Round, action: Array, finite_arms: bool) -> dict[str, Array]:
    allowed = jnp.ones(len(round_.arms), bool) if round_.mask is None else round_.mask
    chosen = allowed & (jnp.arange(len(allowed)) == action)
    shown = chosen if round_.observed is None else chosen & round_.observed
    reward = jnp.sum(jnp.where(shown, round_.rewards, 0), dtype=round_.arms.dtype)
    sound = jnp.isfinite(reward) & (chosen.any() | ~allowed.any())
    if round_.expected is None:
        regret = uniform = jnp.full_like(reward, jnp.nan)
    else:
        best = jnp.max(jnp.where(allowed, round_.expected, -jnp.inf))
        regret = jnp.sum(jnp.where(chosen, best - round_.expected, 0), dtype=reward.dtype)
        uniform = jnp.sum(jnp.where(allowed, round_.expected, 0)) / jnp.maximum(allowed.sum(), 1)
        sound &= jnp.isfinite(regret)
    if not finite_arms:
        sound &= (jnp.isfinite(round_.arms) | ~allowed[:, None]).all()
    action = jnp.asarray(action, jnp.int32)
    return {
        "action": action,
        "reward": reward,
        "regret": regret,
        "sound": sound,
        "observed": shown.any(),
        "uniform_reward": uniform,
    }


def _diagnose(policy: Any, state: Any, round_: Round, action: Array) -> dict[str, Array]:
    if not hasattr(policy, "diagnose"):
        return {}
    return offer(policy.diagnose, parameter=round_.parameter)(state, round_.arms, action)


def _keep(record: dict[str, Array], names: Sequence[str]) -> dict[str, Array]:
    """What is not kept is never computed: the compiler drops it."""
    if unknown := [name for name in names if name not in record]:
        offered = sorted(set(record) - {"action", "reward", "regret", "sound"})
        raise ValueError(f"No diagnostic {unknown[0]!r} here; there are: {', '.join(offered)}.")
    return {name: record[name] for name in names}
